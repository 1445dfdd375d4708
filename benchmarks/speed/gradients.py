"""What a gradient costs, on the paper's example at 5 dB. The two calls are timed in turn."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.timing import Rows, once

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)


def rows() -> Rows:
    cases: dict[str, tuple[Callable[[Any], Any], Any]] = {
        "`exact_rate`, in the precoders": (
            lambda blocks: jp.exact_rate(PAPER, blocks, KEY).sum_rate,
            jp.no_precoding(PAPER),
        ),
        "the optimum, in the SNR": (lambda snr: jp.optimize(PAPER.with_snr(snr), KEY).weighted_sum_rate, 5.0),
    }
    for what, (function, at) in cases.items():
        calls = [functools.partial(jax.jit(each), at) for each in (function, jax.value_and_grad(function))]
        alone, both = np.median([[once(call)[1] for call in calls] for _ in range(16)][1:], axis=0)
        yield f"{what}: value and gradient, against the value alone", f"{both / alone:.2f}× the time"
    for what, problem in (("`paper`", PAPER), ("four 16×4 users", correlated(4, 16, 4, "qpsk", 4))):
        functions = jp.weighted_sum_rate, jax.grad(jp.weighted_sum_rate, 1)
        programs = (jax.jit(each).lower(problem, jp.no_precoding(problem)).compile() for each in functions)
        value, gradient = (program.as_text().count(" fusion(") for program in programs)
        yield f"`weighted_sum_rate` on {what}: kernels of the gradient, and of the value", f"{gradient} and {value}"
