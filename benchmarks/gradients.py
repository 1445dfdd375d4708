"""What a gradient costs, on the paper's example at 5 dB."""

import functools

import jax

import jaxprecode as jp
from benchmarks.timing import Rows, seconds

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)


def rows() -> Rows:
    cases = {
        "the optimum, in the SNR": (lambda snr: jp.optimize(PAPER.with_snr(snr), KEY).weighted_sum_rate, 5.0),
        "`exact_rate`, in the precoders": (
            lambda blocks: jp.exact_rate(PAPER, blocks, KEY).sum_rate,
            jp.no_precoding(PAPER),
        ),
    }
    for what, (function, at) in cases.items():
        alone, both = (functools.partial(jax.jit(each), at) for each in (function, jax.value_and_grad(function)))
        yield f"{what}: with its gradient, against without", f"{seconds(both, 9) / seconds(alone, 9):.2f}× the time"
