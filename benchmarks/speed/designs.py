"""Whole designs with default settings, compiled. NP is the rate without precoding.

The last row runs the paper's algorithm as a reader might write it, until it is within 0.005 bit of `optimize`.
"""

import jax

import jaxprecode as jp
from benchmarks import literal
from benchmarks.problems import correlated
from benchmarks.timing import Rows, once, peak_gigabytes, seconds, unit

KEY = jax.random.key(0)


def timed(problem: jp.Problem) -> str:
    design, compiling = once(lambda: jax.jit(jp.optimize).lower(problem, KEY).compile())
    solution, taken, one = design(problem, KEY), seconds(lambda: design(problem, KEY), 3), unit()
    assert solution.converged
    rates = f"{solution.weighted_sum_rate:.2f} bit/s/Hz (NP {solution.no_precoding_rate:.2f})"
    return f"{taken / one:.3g} units, and {compiling / one:.0f} to compile; {rates}"


def rows() -> Rows:
    paper = jp.load_problem("paper", snr_db=5)
    yield "`paper`, 5 dB", timed(paper)
    for name, snr in (("qpsk", -8), ("8psk", -4), ("16qam", -1), ("64qam", 3)):
        yield f"four users, 64×4, {name}, {snr} dB", timed(correlated(4, 64, 4, name, snr))
    yield "peak memory of the process, after these", f"{peak_gigabytes():.2f} GB"
    yield "one user, 32×32, 16qam in groups of two, 10 dB", timed(correlated(1, 32, 32, "16qam", 10))
    yield "two users, 4×2, 256qam, 15 dB", timed(correlated(2, 4, 2, "256qam", 15))

    for snr in (-8, -2):
        whole, grouped = (jp.optimize(correlated(4, 64, 4, "qpsk", snr, size), KEY) for size in (4, 2))
        rates = (
            f"{grouped.weighted_sum_rate:.2f} against {whole.weighted_sum_rate:.2f} (NP {whole.no_precoding_rate:.2f})"
        )
        yield f"groups of two against the full design, four users, 64×4, qpsk, {snr} dB", rates

    qam = correlated(2, 16, 3, "16qam", 5)
    real, full = (jp.optimize(qam, KEY, full_search=each).weighted_sum_rate for each in (False, True))
    yield "a real U_Tᴴ B against `full_search`, two users, 16×3, 16qam, 5 dB", f"{real:.2f} against {full:.2f}"

    ours, rate = seconds(lambda: jp.optimize(paper, KEY)), float(jp.optimize(paper, KEY).weighted_sum_rate)
    reached, theirs = once(lambda: literal.algorithm1(paper, rate - 0.005))
    measured = f"{theirs / ours:.0f}× as fast ({rate:.3f} against {reached:.3f} bit/s/Hz)"
    yield "`paper`, against one start of Algorithm 1 in NumPy on the literal sum", measured
