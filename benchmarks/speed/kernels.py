"""`mutual_information` with `mmse_matrix`, at the default accuracy.

"16-QAM × 4" is four streams, at 8 dB. The literal sum is the paper's formula in NumPy. Errors are root mean squares
over random channels, against 2¹⁹ other nodes. "In a rate" is on the nodes that a user's asymptotic rate takes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprecode as jp
from benchmarks import literal, problems
from benchmarks.timing import UNIT_FLOPS, Rows, peak_gigabytes, seconds, unit


def both(name: str, channel: np.ndarray) -> Callable[[], Any]:
    function = jax.jit(lambda a: (jp.mutual_information(a, name), jp.mmse_matrix(a, name)))
    return functools.partial(function, jnp.asarray(channel))


def errors(name: str, streams: int, count: int, snrs_db: tuple[int, int]) -> str:
    """Against 2¹⁹ other nodes, for one sum and on the nodes of a user's rate."""
    rng = np.random.default_rng(0)
    channels = problems.complex_normal(rng, count, streams, streams)
    channels *= np.sqrt(10 ** (rng.uniform(*snrs_db, (count, 1, 1)) / 10) / streams)
    in_rates = jp.Sobol(len(jp.Sobol().build((jp.constellation(name),) * streams, 1).weights))
    truth, *found = (
        np.array([jp.mutual_information(channel, name, rule) for channel in channels])
        for rule in (jp.Sobol(2**19, seed=1), jp.Sobol(), in_rates)
    )
    alone, rates = (
        f"{np.sqrt(np.mean((each - truth) ** 2)):.4f}, at most {abs(each - truth).max():.4f}" for each in found
    )
    return f"in a rate {rates}; alone {alone}"


def rows() -> Rows:
    largest = both("16qam", problems.matrix(4, 8))
    one, plain = np.median([(unit(), seconds(largest, 3)) for _ in range(7)], axis=0)
    yield "16-QAM × 4", f"{plain / one:.2f} unit, {peak_gigabytes():.2f} GB in the process"
    products = 3 * 2 * 256 * 256 * len(jp.Sobol().build((jp.constellation("16qam"),) * 4).weights)
    share = products / plain / (UNIT_FLOPS / one)
    yield "its operations per second, against those of the unit's matrix product", f"{share:.0%}"
    for snr in (20, 22, 30):
        safe = seconds(both("16qam", problems.matrix(4, snr)), 3)
        yield f"the pruned form at {snr} dB, against the factorised form at 8 dB", f"{safe / plain:.1f}× the time"

    for streams, repeats in ((2, 500), (4, 30)):
        channel, noise = problems.matrix(streams, 5), literal.noise_nodes(streams)
        ours, theirs = both("qpsk", channel), functools.partial(literal.information_and_mmse, channel, noise)
        apart = abs(ours()[0] - theirs()[0])
        fast, slow = seconds(ours, repeats), seconds(theirs, max(repeats // 25, 3))
        measured = f"{slow / fast:.0f}× as fast ({1e3 * fast:.2f} ms; results {apart:.4f} bit apart)"
        yield f"QPSK × {streams}, against the literal NumPy sum with 1024 nodes", measured

    for name, streams, count, snrs in (("qpsk", 2, 100, (0, 15)), ("qpsk", 4, 40, (0, 15)), ("16qam", 4, 8, (5, 15))):
        what = f"error in bits of {name} × {streams}, on {count} channels from {snrs[0]} to {snrs[1]} dB"
        yield what, errors(name, streams, count, snrs)
