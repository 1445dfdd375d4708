"""Whole processes from start to exit, with an empty cache and then a warm one. `release.py` adds an earlier release.

BENCHMARK_SAMPLES may name a file to use in place of the seeded 16×4 samples.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, sampled
from benchmarks.release import ENVIRONMENT, PYTHONS, REPEATS, compare
from benchmarks.timing import Rows, once

_SCRIPT = (
    "import sys, jax, jaxprecode as jp; jax.config.update('jax_enable_x64', True); jp.enable_cache(); "
    "float(jp.optimize(jp.load_problem(sys.argv[1]), jax.random.key(0)).weighted_sum_rate)"
)
_WITHOUT_THE_STORE = "import jaxprecode._jax.programs as p, jaxprecode.cli as c; p.stored = lambda *_: None; c.run()"
_COMMANDS = (
    "design paper --snr 5",
    "design SAMPLES --snr -5",
    "design SAMPLES --snr 3 --modulation 16qam",
    "adapt SAMPLES --snr 3 --codebook nr",
    "sweep paper --snr=-10:2.5:30",
    "--help",
)


def twice(python: str, arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"env": ENVIRONMENT | {"XDG_CACHE_HOME": folder}, "cwd": folder, "capture_output": True}
        return [once(lambda: subprocess.run([python, *arguments], check=True, **settings))[1] for _ in range(2)]


def rows() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        samples, statistics = Path(folder, "samples.npy"), Path(folder, "statistics.npz")
        np.save(samples, [user.channel.samples for user in sampled(4, 16, 4, 0, 500).users])
        jp.save_problem(statistics, correlated(4, 64, 4, "qpsk", -8))
        given = str(Path(os.environ.get("BENCHMARK_SAMPLES", samples)).resolve())
        cases = {
            f"`{text}`": ["-m", "jaxprecode", *(given if word == "SAMPLES" else word for word in text.split())]
            for text in _COMMANDS
        }
        cases["a script that designs 64×4, QPSK, with `enable_cache`"] = ["-c", _SCRIPT, str(statistics)]
        for what, arguments in cases.items():
            first, second = np.median([[twice(python, arguments) for python in PYTHONS] for _ in range(REPEATS)], 0).T
            yield what, f"{compare('first run', first):.1f} s, then {compare('second run', second):.1f} s"
            if what == f"`{_COMMANDS[0]}`":
                pair = arguments, ["-c", _WITHOUT_THE_STORE, *arguments[2:]]
                ours, plain = np.median([[twice(sys.executable, each)[1] for each in pair] for _ in range(REPEATS)], 0)
                yield "its second run with JAX's own cache alone, against that", f"{plain / ours:.1f}× the time"
