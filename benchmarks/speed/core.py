"""`optimize` with default settings, as a direct call in a process of its own.

RELEASE_PYTHON may name an interpreter that has an earlier release, which is then timed in turn with this checkout.
BENCHMARK_REPEATS sets how many runs each median takes. BENCHMARK_CASES may name a folder of scenarios. Its `massive`,
`massive_8psk` and `massive_qam16` then replace the seeded 64×4 statistics, and every one's design is compared with the
release's.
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
from benchmarks.runner import run
from benchmarks.timing import Rows, against_release, interpreters, process_repeats, unit

_LARGE = {"massive": ("qpsk", -8), "massive_8psk": ("8psk", -4), "massive_qam16": ("16qam", -1)}


def ask(workers: list[subprocess.Popen[str]], *question: Any) -> np.ndarray:
    """Each release's answer, in turn."""
    answers = []
    for worker in workers:
        assert worker.stdout
        time.sleep(0.2)  # until the last one's threads have stopped spinning
        print(json.dumps(question), file=worker.stdin, flush=True)
        answers.append(json.loads(worker.stdout.readline()))
    return np.array(answers)


def median(workers: list[subprocess.Popen[str]], *question: Any) -> np.ndarray:
    """After a first answer, which compiles."""
    return np.median([ask(workers, *question) for _ in range(1 + process_repeats())][1:], axis=0)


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
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(subprocess.Popen([python, script], env=env, **pipes)) for python, env in interpreters()
        ]
        timed: dict[str, tuple[str, int | None]] = {f"`paper`, {snr} dB": ("paper", snr) for snr in (5, 10)}
        timed |= {f"four users, 64×4, {modulation}": (path, None) for modulation, path in large.items()}
        for what, problem in timed.items():
            rates, times = median(workers, "design", *problem).T
            yield f"`optimize`: {what}", f"{against_release(what, times) / unit():.2g} units; {rates[0]:.3f} bit/s/Hz"

        mapped, looped = median(workers, "mapped_and_looped", "paper").T
        against_release("the time of the vmap", mapped)
        what = "a `vmap` of eight designs of `paper`, 0 to 7 dB, against a Python loop over them"
        yield what, f"{against_release(what, mapped / looped):.2f}× the time"
        if len(workers) > 1:
            print_shortfalls(workers)

        for what in ("`paper`, 5 dB", "four users, 64×4, qpsk"):
            waits, calls = ask(workers, "counts", *timed[what]).T
            waits, calls = against_release("waits", waits), against_release("calls", calls)
            yield f"waits and solver calls: {what}", f"{waits} and {calls}"
        memory = against_release("GiB", ask(workers, "gibibytes", large["qpsk"], None)[:, 0])
        yield "temporaries of a `vmap` of 256 designs: four users, 64×4, qpsk", f"{memory:.1f} GiB"


if __name__ == "__main__":
    run(rows)
