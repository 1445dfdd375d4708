"""The asymptotic sum rate beside the true one, without precoding."""

import jax

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.timing import Rows

KEY = jax.random.key(0)


def compared(problem: jp.Problem) -> str:
    plain = jp.no_precoding(problem)
    rate, true = jp.weighted_sum_rate(problem, plain), jp.rate_bounds(problem, plain, KEY, precision=0.02, budget=0.7)
    excess = rate / ((true.lower + true.upper) / 2) - 1
    return (
        f"asymptotic {rate:.2f}; true {true.lower:.2f} to {true.upper:.2f} (±{true.standard_error:.2f}): {excess:+.1%}"
    )


def rows() -> Rows:
    for name in ("qpsk", "8psk", "16qam"):
        for snr in (0, 10):
            yield f"four users, 4×4, {name}, {snr} dB", compared(correlated(4, 4, 4, name, snr))
    for size in (2, 4, 8):
        yield f"two users, {2 * size}×{size}, qpsk, 5 dB", compared(correlated(2, 2 * size, size, "qpsk", 5))
