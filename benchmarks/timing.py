"""Clocks, the unit of time, the machine, and the peer that is timed beside us.

Importing this module turns on float64, in which the benchmarks compute.
"""

import functools
import importlib.metadata
import math
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import ROOT

jax.config.update("jax_enable_x64", True)

Rows = Iterator[tuple[str, ...]]  # what, measured
Point = dict[str, Any]  # of a figure, as `save_table` takes it
NO_SIONNA = "against Sionna", "not run: `sionna-no-rt` is not installed"
UNIT_FLOPS = 2 * 2048**3
_UNITS: list[float] = []


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time, after a first call that compiles."""
    once(work)
    return statistics.median(once(work)[1] for _ in range(repeats))


def unit() -> float:
    """One jitted 2048×2048 float64 product, timed now."""
    _UNITS.append(seconds(_product(), 3))
    return _UNITS[-1]


def peak_gigabytes(of_children: bool = False) -> float:
    """Of this whole process so far, or of the largest one that it has run. Windows does not keep the latter."""
    if sys.platform == "win32":
        return math.nan if of_children else importlib.import_module("psutil").Process().memory_info().peak_wset / 1e9
    import resource

    usage = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def in_a_new_home(folder: str) -> dict[str, Any]:
    """The settings of `subprocess.run` for this checkout, in a folder that also holds its cache."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "JAX", "XLA"))}
    environment = plain | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": folder}
    return {"env": environment, "cwd": folder, "capture_output": True, "check": True}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    hardware = f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"
    hardware += "" if device.platform == "cpu" else f", {device.device_kind}"
    return f"{hardware}; JAX {jax.__version__}; one unit took {statistics.median(_UNITS or [unit()]):.2f} s."


def sionna_release() -> str | None:
    """Its name and version, if it is installed."""
    try:
        return f"Sionna {importlib.metadata.version('sionna-no-rt')}"
    except importlib.metadata.PackageNotFoundError:
        return None


def process_repeats() -> int:
    """How often a measurement in another process is repeated."""
    return int(os.environ.get("BENCHMARK_REPEATS", 3))


@functools.cache
def _product() -> Callable[[], jax.Array]:
    return functools.partial(jax.jit(lambda matrix: matrix @ matrix), jnp.ones((2048, 2048)))
