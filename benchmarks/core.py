"""The search's waits, memory and time. `release.py` says how to compare them with an earlier release.

BENCHMARK_CASES may name a folder of scenarios. Its `massive`, `massive_8psk` and `massive_qam16` then replace the
seeded 64×4 statistics, and every one's design is compared with the release's.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.release import ENVIRONMENT, PYTHONS, REPEATS, compare
from benchmarks.timing import Rows, unit

_LARGE = {"massive": ("qpsk", -8), "massive_8psk": ("8psk", -4), "massive_qam16": ("16qam", -1)}


def ask(workers: list[subprocess.Popen[str]], *question: Any) -> np.ndarray:
    """Each release's answer, in turn."""
    answers = []
    for worker in workers:
        time.sleep(0.2)  # until the last one's threads have stopped spinning
        print(json.dumps(question), file=worker.stdin, flush=True)
        answers.append(json.loads(worker.stdout.readline()))
    return np.array(answers)


def median(workers: list[subprocess.Popen[str]], *question: Any) -> np.ndarray:
    """After a first answer, which compiles."""
    return np.median([ask(workers, *question) for _ in range(1 + REPEATS)][1:], axis=0)


def large_problems(folder: Path) -> dict[str, str]:
    if given := os.environ.get("BENCHMARK_CASES"):
        return {modulation: str(Path(given, f"{name}.toml").resolve()) for name, (modulation, _) in _LARGE.items()}
    for modulation, snr in _LARGE.values():
        jp.save_problem(folder / f"{modulation}.npz", correlated(4, 64, 4, modulation, snr))
    return {modulation: str(folder / f"{modulation}.npz") for modulation, _ in _LARGE.values()}


def print_shortfalls(workers: list[subprocess.Popen[str]]) -> None:
    cases = sorted(Path(given).resolve().glob("*.toml")) if (given := os.environ.get("BENCHMARK_CASES")) else []
    for source, snr in [("paper", snr / 2) for snr in range(-20, 61, 5)] + [(str(path), None) for path in cases]:
        ours, theirs = ask(workers, "design", source, snr)[:, 0]
        print(
            f"  {Path(source).stem} {'' if snr is None else snr}: {ours:.3f} bit/s/Hz, {ours - theirs:+.4f}",
            file=sys.stderr,
        )


def rows() -> Rows:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        large, script = large_problems(Path(folder)), Path(__file__).with_name("core_worker.py")
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": ENVIRONMENT}
        workers = [stack.enter_context(subprocess.Popen([python, script], **pipes)) for python in PYTHONS]
        timed = {f"`paper`, {snr} dB": ("paper", snr) for snr in (5, 10)}
        timed |= {f"four users, 64×4, {modulation}": (path, None) for modulation, path in large.items()}
        for what, problem in timed.items():
            rates, times = median(workers, "design", *problem).T
            yield f"`optimize`: {what}", f"{compare(what, times) / unit():.2g} units; {rates[0]:.3f} bit/s/Hz"

        mapped, looped = median(workers, "mapped_and_looped", "paper").T
        compare("the time of the vmap", mapped)
        what = "a `vmap` of `paper` at 0 to 7 dB, against a loop over the eight"
        yield what, f"{compare(what, mapped / looped):.2f}× the time"
        if len(workers) > 1:
            print_shortfalls(workers)

        for what in ("`paper`, 5 dB", "four users, 64×4, qpsk"):
            waits, calls = ask(workers, "counts", *timed[what]).T
            yield f"waits and solver calls: {what}", f"{compare('waits', waits)} and {compare('calls', calls)}"
        memory = compare("GiB", ask(workers, "gibibytes", large["qpsk"], None)[:, 0])
        yield "temporaries of a `vmap` over 256 of the latter", f"{memory:.1f} GiB"
