"""`rate_bounds` with default settings, without precoding."""

import functools

import jax

import jaxprecode as jp
from benchmarks.problems import correlated, sampled
from benchmarks.timing import Rows, once, peak_gigabytes, unit

KEY = jax.random.key(0)


def rows() -> Rows:
    cases = {
        "four users, 16×4 samples, qpsk, -5 dB": sampled(4, 16, 4, -5, 500),
        "the same at 3 dB": sampled(4, 16, 4, 3, 500),
        "four users, 64×4, 16qam, -1 dB": correlated(4, 64, 4, "16qam", -1),
        "eight users, 64×4, 64qam, 0 dB": correlated(8, 64, 4, "64qam", 0),
    }
    for what, problem in cases.items():
        arguments = problem, jp.no_precoding(problem), KEY
        found, taken = once(functools.partial(jax.jit(jp.rate_bounds).lower(*arguments).compile(), *arguments))
        interval = f"{found.lower:.3f} to {found.upper:.3f} (±{found.standard_error:.3f})"
        yield what, f"{taken / unit():.0f} units; {interval}; {found.message}"
    yield "peak memory of the process, after these", f"{peak_gigabytes():.2f} GB"
