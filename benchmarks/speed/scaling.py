"""The growth of one rate evaluation, with QPSK on four antennas at equal weights."""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.timing import Rows, once, seconds


def costs(problem: jp.Problem) -> np.ndarray:
    """Time, the program's memory, and the time to trace and compile."""
    arguments = jax.device_put((problem, jp.no_precoding(problem)))
    jax.clear_caches()
    rate, compiling = once(lambda: jax.jit(jp.weighted_sum_rate).lower(*arguments).compile())
    memory = rate.memory_analysis()
    return np.array(
        [seconds(lambda: rate(*arguments)), memory.temp_size_in_bytes + memory.argument_size_in_bytes, compiling]
    )


def rows() -> Rows:
    small = correlated(4, 64, 4, "qpsk", -12)
    costs(small)  # the first trace also imports
    base, growth = costs(small), "time {:.1f}×, memory {:.1f}×, compiling {:.1f}×"
    yield (
        "40 users against 4, at 64 antennas",
        growth.format(*costs(correlated(40, 64, 4, "qpsk", -12)) / base),
    )
    yield (
        "640 antennas against 64, with 4 users",
        growth.format(*costs(correlated(4, 640, 4, "qpsk", -22)) / base),
    )
    yield (
        "distinct weights against equal ones, with 4 users",
        growth.format(*costs(small.with_weights([4, 3, 2, 1])) / base),
    )
