"""Each command runs from start to exit, first with an empty cache and then with the one that it left.

BENCHMARK_REPEATS sets how many runs each median takes: three, or one in the quick form. BENCHMARK_SAMPLES may name a
file to use in place of the seeded 16×4 samples.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, sampled
from benchmarks.timing import Rows, in_a_new_home, once, process_repeats

_SCRIPT = (
    "import sys, jax, jaxprecode as jp; jax.config.update('jax_enable_x64', True); jp.enable_cache(); "
    "float(jp.optimize(jp.load_problem(sys.argv[1]), jax.random.key(0)).weighted_sum_rate)"
)
_WITHOUT_THE_STORE = "import jaxprecode._jax.programs as p, jaxprecode.cli as c; p.stored = lambda *_: None; c.run()"
_COMMANDS = (
    "design paper --snr 5",
    "design SAMPLES --snr -5",
    "design SAMPLES --snr 4",
    "design SAMPLES --snr 3 --modulation 16qam",
    "adapt SAMPLES --snr 3 --codebook nr",
    "sweep paper --snr=-10:2.5:30",
    "--help",
)


def twice(arguments: list[str]) -> list[float]:
    """The seconds of a first run of this checkout, and of a second."""
    with tempfile.TemporaryDirectory() as folder:
        return [
            once(lambda: subprocess.run([sys.executable, *arguments], **in_a_new_home(folder)))[1] for _ in range(2)
        ]


def rows() -> Rows:
    repeats = range(process_repeats())
    with tempfile.TemporaryDirectory() as folder:
        samples, statistics = Path(folder, "samples.npy"), Path(folder, "statistics.npz")
        np.save(samples, [np.asarray(user.channel.samples) for user in sampled(4, 16, 4, 0, 500).users])
        jp.save_problem(statistics, correlated(4, 64, 4, "qpsk", -8))
        given = str(Path(os.environ.get("BENCHMARK_SAMPLES", samples)).resolve())
        cases = {
            f"`{text}`": ["-m", "jaxprecode", *(given if word == "SAMPLES" else word for word in text.split())]
            for text in _COMMANDS
        }
        cases["a script that designs 64×4, QPSK, with `enable_cache`"] = ["-c", _SCRIPT, str(statistics)]
        for what, arguments in cases.items():
            cold, warm = np.median([twice(arguments) for _ in repeats], axis=0)
            yield what, f"{cold:.1f} s, then {warm:.1f} s"
            if what == f"`{_COMMANDS[0]}`":
                pair = arguments, ["-c", _WITHOUT_THE_STORE, *arguments[2:]]
                ours, plain = np.median([[twice(each)[1] for each in pair] for _ in repeats], 0)
                yield (
                    "its second run with JAX's cache alone, against one with the package's stored programs",
                    f"{plain / ours:.1f}× the time",
                )
