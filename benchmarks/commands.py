"""Whole processes from start to exit, with an empty cache and then a warm one, in turn with an earlier release.

Set RELEASE_PYTHON to an interpreter that has that release installed. BENCHMARK_SAMPLES, BENCHMARK_QPSK and
BENCHMARK_8PSK may name files to use in place of the seeded 16×4 samples and 64×4 statistics.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, sampled
from benchmarks.timing import Rows

REPEATS = int(os.environ.get("BENCHMARK_REPEATS", 3))
_DESIGN = (
    "import sys, jax, jaxprecode as jp; jax.config.update('jax_enable_x64', True); {}"
    "problem = jp.load_problem(sys.argv[1]); design = lambda: float(jp.optimize(problem, jax.random.key(0))[1]); "
    "rate = design(); "
)
_CACHED = _DESIGN.format("getattr(jp, 'enable_cache', int)(); ")
_COMPILED = _DESIGN.format("import timeit; ") + "print(sorted(timeit.repeat(design, number=1, repeat=5))[2], rate)"


def run(python: str, arguments: list[str], folder: str) -> tuple[float, str]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "JAX", "XLA"))}
    start = time.perf_counter()
    done = subprocess.run(
        [python, *arguments],
        env=environment | {"XDG_CACHE_HOME": folder},
        cwd=folder,
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - start, done.stdout


def twice(python: str, arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [run(python, arguments, folder)[0] for _ in range(2)]


def inputs(folder: Path) -> list[str]:
    np.save(folder / "samples.npy", [user.channel.samples for user in sampled(4, 16, 4, 0, 500).users])
    jp.save_problem(folder / "qpsk.npz", correlated(4, 64, 4, "qpsk", -8))
    jp.save_problem(folder / "8psk.npz", correlated(4, 64, 4, "8psk", -4))
    return [
        os.environ.get(f"BENCHMARK_{name.split('.')[0].upper()}", str(folder / name))
        for name in ("samples.npy", "qpsk.npz", "8psk.npz")
    ]


def rows() -> Rows:
    pythons = [sys.executable, *filter(None, [os.environ.get("RELEASE_PYTHON")])]
    with tempfile.TemporaryDirectory() as folder:
        samples, qpsk, psk = inputs(Path(folder))
        commands = (
            "design paper --snr 5",
            "design SAMPLES --snr -5",
            "design SAMPLES --snr 3 --modulation 16qam",
            "adapt SAMPLES --snr 3 --codebook nr",
            "sweep paper --snr=-10:2.5:30",
            "--help",
        )
        cases = {
            f"`{text}`": ["-m", "jaxprecode", *(samples if word == "SAMPLES" else word for word in text.split())]
            for text in commands
        }
        for what, arguments in (
            cases | {"a script that designs 64×4, QPSK, with `enable_cache`": ["-c", _CACHED, qpsk]}
        ).items():
            ours, *release = np.median(
                [[twice(python, arguments) for python in pythons] for _ in range(REPEATS)], axis=0
            )
            yield (
                what,
                "{:.1f} s, then {:.1f} s".format(*ours)
                + "".join("; {:.2f} and {:.2f} of the release".format(*ours / each) for each in release),
            )
        printed = [
            [run(python, ["-c", _COMPILED, psk], folder)[1].split() for python in pythons] for _ in range(REPEATS)
        ]
        (taken, rate), *release = np.median(np.array(printed, float), axis=0)
        compared = "".join(f"; {taken / own:.2f} of the release, which finds {found:.3f}" for own, found in release)
        yield "`optimize` for 64×4, 8PSK, once compiled", f"{taken:.1f} s for {rate:.3f} bit/s/Hz{compared}"
