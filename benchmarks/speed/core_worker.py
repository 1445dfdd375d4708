"""Answers the questions of `core.py`, one to a line, with whichever release its interpreter has."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from waits import waits_and_solver_calls  # type: ignore[import-not-found]  # this runs as a script, beside that file

import jaxprecode as jp

jax.config.update("jax_enable_x64", True)
KEY, MAPPED = jax.random.key(0), jax.jit(jax.vmap(jp.optimize, (0, None)))
load = functools.cache(jp.load_problem)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def design(source: str, snr_db: float | None, seed: int = 0) -> list[float]:
    problem, key, start = load(source, snr_db), jax.random.key(seed), time.perf_counter()
    return [float(jp.optimize(problem, key).weighted_sum_rate), time.perf_counter() - start]


def counts(source: str, snr_db: float | None) -> tuple[int, int]:
    return waits_and_solver_calls(jp.optimize, load(source, snr_db), KEY)


def gibibytes(source: str, snr_db: float | None) -> list[float]:
    """Of a `vmap` over 256 designs."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((256, *np.shape(x)), np.result_type(x)), load(source, snr_db))
    with mock.patch("jax.default_backend", lambda: "gpu"), mock.patch("jax.lax.platform_dependent", _default_side):
        program: Any = jax.jit(jax.vmap(jp.optimize, (0, None))).lower(shapes, KEY)
    jax.clear_caches()
    return [program.compile().memory_analysis().temp_size_in_bytes / 2**30]


def _default_side(*arguments: Any, default: Callable[..., Any], **_: Any) -> Any:
    return default(*arguments)


def mapped_and_looped(source: str) -> list[float]:
    cells = [load(source, snr) for snr in range(8)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cells)
    return [seconds(lambda: MAPPED(batch, KEY)), seconds(lambda: [jp.optimize(cell, KEY) for cell in cells])]


if __name__ == "__main__":
    for line in sys.stdin:
        name, *given = json.loads(line)
        print(json.dumps(globals()[name](*given)), flush=True)
