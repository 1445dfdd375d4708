"""`optimize` with default settings, as a direct call.

A wait is a test of a `while_loop` or a `cond`, for which a GPU must copy a flag to the host. A solver call is a
factorisation or a triangular solve, which the compiler cannot fuse with the operations around it.
"""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, stacked
from benchmarks.speed.waits import waits_and_solver_calls
from benchmarks.timing import Rows, seconds, unit

KEY = jax.random.key(0)


def gibibytes(problem: jp.Problem) -> float:
    """Of a `vmap` over 256 designs, in the form that a GPU gets."""

    def default_side(*arguments: Any, default: Callable[..., Any], **_: Any) -> Any:
        return default(*arguments)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((256, *np.shape(x)), np.result_type(x)), problem)
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: "gpu"), mock.patch("jax.lax.platform_dependent", default_side):
        program: Any = jax.jit(jax.vmap(jp.optimize, (0, None))).lower(shapes, KEY)
    return program.compile().memory_analysis().temp_size_in_bytes / 2**30


def rows() -> Rows:
    problems = {f"`paper`, {snr} dB": jp.load_problem("paper", snr) for snr in (5, 10)}
    for name, snr in (("qpsk", -8), ("8psk", -4), ("16qam", -1)):
        problems[f"four users, 64×4, {name}"] = correlated(4, 64, 4, name, snr)
    for what, problem in problems.items():
        search = functools.partial(jp.optimize, problem, KEY)
        yield f"`optimize`: {what}", f"{seconds(search) / unit():.2g} units; {search().weighted_sum_rate:.3f} bit/s/Hz"

    cells = [jp.load_problem("paper", snr) for snr in range(8)]
    mapped = seconds(functools.partial(jax.jit(jax.vmap(jp.optimize, (0, None))), stacked(cells), KEY))
    looped = seconds(lambda: [jp.optimize(cell, KEY) for cell in cells])
    what = "a `vmap` of eight designs of `paper`, 0 to 7 dB, against a Python loop over them"
    yield what, f"{mapped / looped:.2f}× the time"

    large = "four users, 64×4, qpsk"
    for what in ("`paper`, 5 dB", large):
        waits, calls = waits_and_solver_calls(jp.optimize, problems[what], KEY)
        yield f"waits and solver calls: {what}", f"{waits} and {calls}"
    yield f"temporaries of a `vmap` of 256 designs: {large}", f"{gibibytes(problems[large]):.1f} GiB"
