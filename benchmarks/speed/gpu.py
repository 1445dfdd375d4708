"""Rates, gradients, designs, training, plans, the link and the stored programs, on both devices.

It needs no network and no installed package, and ends within eight minutes. It exits with 1 if a result differs, fails
or is not reached in that time. Each device has a process of its own. Both compile at once, and are then timed in turn.
"""

import contextlib
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.pool import Pool
from typing import Any

import jax
import numpy as np

from benchmarks import device_work
from benchmarks.device_work import WORK

# The relative error of a rate, a gradient and the link's count of wrong bits, and the bits by which a design may
# differ: a search or a decoder can take another path after the last digit of one comparison.
ALLOWED = {
    "float64": {"rate": 1e-8, "gradient": 1e-6, "errors": 0.02, "bits": 0.02},
    "float32": {"rate": 1e-4, "gradient": 5e-3, "errors": 0.02, "bits": 0.02},
}
_SECONDS = 460
_QUICKEST = 2  # pieces of work, which the small form takes
_NO_GPU = 'JAX finds no GPU. From the checkout: pip install ".[cuda13]", or ".[cuda]" for CUDA 12'


class Table:
    """Prints each row as it comes, and remembers whether all have held."""

    def __init__(self) -> None:
        self.holds = True
        self.deadline = time.monotonic() + _SECONDS

    def results(self, processes: list[Pool], function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Of all these processes at once."""
        pending = [process.apply_async(function, arguments) for process in processes]
        return [each.get(max(self.deadline - time.monotonic(), 0)) for each in pending]

    def compare(self, precision: str, what: str, ours: dict[str, Any], theirs: dict[str, Any], times: Any) -> None:
        for name, allowed in ((name, ALLOWED[precision][name]) for name in theirs):
            found = difference(ours[name], theirs[name], is_relative=name != "bits")
            self.holds &= found <= allowed
            verdict = f"{name} {found:.1e} of {allowed:.0e}: {'holds' if found <= allowed else 'DIFFERS'}"
            print(f"| {precision} | {what} | {verdict} | {times[0]:.3g} | {times[1]:.3g} |", flush=True)

    @contextlib.contextmanager
    def row(self, precision: str, what: str) -> Iterator[None]:
        """A failure is a row too, and the check goes on."""
        try:
            yield
        except Exception as error:
            is_late = isinstance(error, multiprocessing.TimeoutError)
            verdict = "NOT REACHED in eight minutes" if is_late else f"FAILS: {' '.join(repr(error).split())[:500]}"
            self.holds = False
            print(f"| {precision} | {what} | {verdict} | | |", flush=True)


def difference(found: Any, expected: Any, is_relative: bool) -> float:
    found, expected = (np.concatenate(list(map(np.ravel, jax.tree.leaves(each)))) for each in (found, expected))
    gaps = np.abs(found - expected)
    return float(np.linalg.norm(gaps) / np.linalg.norm(expected) if is_relative else gaps.max())


def check(second_cpu: bool, small: bool, only_precision: str | None) -> int:
    """Print the table, and give the exit code."""
    table = Table()
    with _process("second cpu" if second_cpu else "gpu") as card, _process("cpu") as cpu:
        ((platform, description),) = table.results([card], device_work.description)
        if platform == "cpu" and not second_cpu:
            raise SystemExit(_NO_GPU)
        name = "a second CPU device" if second_cpu else "the GPU"
        print(f"{name} against the CPU: {description}\n")
        print(f"| precision | what | difference | seconds on {name} | on the CPU |\n|---|---|---|---|---|")
        if not small:
            _stored_programs(table, "cpu" if second_cpu else "gpu")  # a process with two devices stores none
        for precision in [only_precision] if only_precision else ALLOWED:
            for number, work in enumerate(WORK[:_QUICKEST] if small else WORK):
                _work(table, [card, cpu], number, 2 if small else work.count, precision)
    return 0 if table.holds else 1


def _work(table: Table, processes: list[Pool], number: int, count: int, precision: str) -> None:
    what, task = f"{count} {WORK[number].what}", (device_work.run, number, count, precision)
    with table.row(precision, what):
        table.results(processes, *task)
        (ours, theirs), times = zip(*(table.results([process], *task)[0] for process in processes), strict=True)
        table.compare(precision, what, ours, theirs, times)


def _stored_programs(table: Table, device: str) -> None:
    """One process stores a design's programs. A second must load them all, and get the CPU's rate."""
    what = "a first `design` in a process that loads stored programs"

    def in_new_processes(*caches: str) -> list[Any]:
        with _process(device, caches[0]) as card, _process("cpu", caches[1]) as cpu:
            return table.results([card, cpu], device_work.stored_design)

    with table.row("float64", what), tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        (*_, stored), _ = in_new_processes(first, second)
        (ours, theirs), times, (loaded, _) = zip(*in_new_processes(first, second), strict=True)
        if not stored or loaded != stored:
            raise RuntimeError(f"{len(stored)} programs were stored, and {len(loaded.items() - stored.items())} again")
        table.compare("float64", what, ours, theirs, times)


def _process(device: str, cache: str | None = None) -> Pool:
    return multiprocessing.get_context("spawn").Pool(1, device_work.start, (device, cache))
