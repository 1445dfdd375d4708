"""`refine` from the paper's design, with default settings, against `rate_bounds` of the same problem."""

import functools

import jax

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.runner import run
from benchmarks.timing import Rows, peak_gigabytes, seconds, unit

KEY = jax.random.key(0)


def measured(problem: jp.Problem) -> tuple[float, float, jp.Refinement]:
    """The seconds of the climb with its test, and those of the bounds."""
    arguments = problem, jp.optimize(problem, KEY).precoders, KEY
    climb, bounds = (seconds(functools.partial(function, *arguments), 3) for function in (jp.refine, jp.rate_bounds))
    return climb, bounds, jp.refine(*arguments)


def rows() -> Rows:
    climb, bounds, found = measured(sampled(4, 16, 4, 3, 500))
    gain = f"it gains {found.gain:.3f} ± {found.gain_standard_error:.3f} on {found.rate_before:.2f}"
    yield "four users, 500 samples of 16×4, qpsk, 3 dB", f"{climb / unit():.0f} units; {gain}"
    yield "peak memory of the process, with the search and the bounds", f"{peak_gigabytes():.2f} GB"
    for what, problem in {"5000 samples": sampled(4, 16, 4, 3, 5000), "40 users": sampled(40, 16, 4, 3, 500)}.items():
        own, theirs, _ = measured(problem)
        yield f"the same with {what}", f"{own / climb:.1f}× the time; the bounds take {theirs / bounds:.1f}× theirs"


if __name__ == "__main__":
    run(rows)
