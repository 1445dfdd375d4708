"""Every public feature, through each interface, on a small and a large input that follow from `--seed`.

Each row has a process of its own. Compiling is the time by which a first call exceeds a second, and includes tracing.
A `vmap` is over four SNRs, and a `grad` is in the powers and the precoders. Both are jitted. `--only PATTERN` keeps the
rows that match it.
"""

import functools
import json
import multiprocessing
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import stacked
from benchmarks.surveyed import COMMANDS, FEATURES, SIZES, Cell
from benchmarks.timing import Rows, in_a_new_home, once, peak_gigabytes

COLUMNS = ("what", "interface", "input", "compiling, s", "running, s", "peak GB", "result")
_BATCH = 4
_MOST_SECONDS = 120  # of one row


class Cost(NamedTuple):
    compiling: float
    running: float
    gigabytes: float
    result: Any


def cost_of_a_call(name: str, interface: str, cell: Cell) -> Cost:
    call, problem, key = FEATURES[name].call, cell.problem(), jax.random.key(cell.seed)
    arguments: Any = problem, _plain(problem), key
    if interface == "direct":
        _, first = once(lambda: call(*arguments))
        result, second = once(lambda: call(*arguments))
        return Cost(first - second, second, peak_gigabytes(), np.mean(result))
    if interface == "vmap":
        members = [problem.with_snr(cell.snr_db + step) for step in range(_BATCH)]
        call, arguments = jax.vmap(call, (0, 0, None)), (stacked(members), stacked(list(map(_plain, members))), key)
    if interface == "grad":
        call = jax.value_and_grad(functools.partial(_in_powers, call))
        arguments = (np.asarray(problem.powers), _plain(problem)), problem, key
    program, compiling = once(lambda: jax.jit(call).lower(*arguments).compile())
    result, running = once(lambda: program(*arguments))
    running = running if running > 1 else once(lambda: program(*arguments))[1]
    return Cost(compiling, running, peak_gigabytes(), np.ravel(jax.tree.leaves(result)[0])[0])


def cost_of_a_command(name: str, _: str, cell: Cell) -> Cost:
    flags, figure = COMMANDS[name]
    with tempfile.TemporaryDirectory() as folder:
        channels = cell.channels()[: 2 if name == "region" else None]
        np.save(Path(folder, "cell.npy"), channels[..., : 2 if name == "adapt" else None])  # as NR's codebook has it
        line = f"{name} cell.npy --modulation {cell.modulation} --snr={cell.snr_db} {flags} --json"
        run = functools.partial(subprocess.run, [sys.executable, "-m", "jaxprecode", *line.split()])
        _, first = once(lambda: run(**in_a_new_home(folder)))
        done, second = once(lambda: run(**in_a_new_home(folder)))
    report = json.loads(done.stdout)
    result = report.get("rows", [report])[0][figure]
    return Cost(first - second, second, peak_gigabytes(of_children=True), np.mean(result))


def rows(seed: int = 0, only: str = "") -> Rows:
    cells = {size: Cell.drawn(seed, size) for size in SIZES}
    for size, cell in cells.items():
        yield str(cell), "", size, "", "", "", ""
    calls = [(name, interface) for name, feature in FEATURES.items() for interface in feature.interfaces]
    for name, interface in calls + [(name, "command") for name in COMMANDS]:
        measure = cost_of_a_command if interface == "command" else cost_of_a_call
        for size in (size for size in SIZES if re.search(only, f"{name} {interface} {size}")):
            yield f"`{name}`", interface, size, *_figures(measure, name, interface, cells[size])


def _figures(measure: Callable[..., Cost], *row: Any) -> list[str]:
    """One failure does not end a long survey."""
    with multiprocessing.get_context("spawn").Pool(1) as process:
        try:
            cost = process.apply_async(measure, row).get(_MOST_SECONDS)
        except multiprocessing.TimeoutError:
            return ["", "", "", f"takes over {_MOST_SECONDS} s"]
        except Exception as error:
            return ["", "", "", f"fails: {error!r}"]
    return [f"{cost.compiling:.1f}", f"{cost.running:.3g}", f"{cost.gigabytes:.2f}", f"{cost.result:.4g}"]


def _plain(problem: jp.Problem) -> Any:
    return tuple(np.sqrt(user.power / user.streams) * np.eye(user.streams, dtype=complex) for user in problem.users)


def _in_powers(call: Any, varied: Any, problem: jp.Problem, key: jax.Array) -> Any:
    powers, precoders = varied
    return call(problem.with_powers(powers), precoders, key)
