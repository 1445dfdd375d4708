"""`mutual_information` with `mmse_matrix`, at the default accuracy."""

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


def scatter(name: str, channel: np.ndarray) -> float:
    """The error in bits. Symmetries of the alphabet move the channel against the nodes, and keep the rate."""
    rng, streams = np.random.default_rng(0), len(channel)
    turned = [channel[:, rng.permutation(streams)] * 1j ** rng.integers(4, size=streams) for _ in range(24)]
    return float(np.std([jp.mutual_information(each, name) for each in turned], ddof=1))


def rows() -> Rows:
    one, plain = unit(), seconds(both("16qam", problems.matrix(4, 8)), 9)
    yield "16-QAM × 4", f"{plain / one:.2f} unit, {peak_gigabytes():.2f} GB in the process", "0.6 unit, 1 GB"
    products = 3 * 2 * 256 * 256 * len(jp.Sobol().build((jp.constellation("16qam"),) * 4).weights)
    yield "its share of the matrix-product peak", f"{products / plain / (UNIT_FLOPS / one):.0%}", ""
    for snr, target in ((30, "5×"), (22, "")):
        safe = seconds(both("16qam", problems.matrix(4, snr)), 3)
        yield f"the overflow-safe form at {snr} dB, against the plain one", f"{safe / plain:.1f}× the time", target

    for streams, repeats, target in ((2, 500, "40×"), (4, 30, "200×")):
        channel, noise = problems.matrix(streams, 5), literal.noise_nodes(streams)
        ours, theirs = both("qpsk", channel), functools.partial(literal.information_and_mmse, channel, noise)
        apart = abs(ours()[0] - theirs()[0])
        fast, slow = seconds(ours, repeats), seconds(theirs, max(repeats // 25, 2))
        measured = f"{slow / fast:.0f}× ({1e3 * fast:.2f} ms; results {apart:.4f} bit apart)"
        yield f"QPSK × {streams}, against the literal sum with 1024 nodes", measured, target

    for name, streams, snrs in (
        ("qpsk", 2, (0, 5, 10)),
        ("256qam", 2, (20, 25)),
        ("qpsk", 4, (0, 5, 10)),
        ("16qam", 4, (12,)),
    ):
        worst = max(scatter(name, problems.matrix(streams, snr)) for snr in snrs)
        yield f"scatter of {name} × {streams}, the worst of {', '.join(map(str, snrs))} dB", f"{worst:.4f} bit", ""
