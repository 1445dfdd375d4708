"""The command line from start to exit, with an empty cache and then a warm one."""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.timing import Rows, once, unit


def rows() -> Rows:
    command = [sys.executable, "-m", "jaxprecode", "design", "paper", "--snr", "5"]
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {
                "XDG_CACHE_HOME": cache,
                "JAX_COMPILATION_CACHE_DIR": cache,
                "PYTHONDONTWRITEBYTECODE": "",
            }
            run = functools.partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            times.append([once(run)[1] / unit() for _ in range(2)])
    for name, taken in zip(("first", "second"), np.median(times, axis=0), strict=True):
        yield f"the {name} `jaxprecode design paper --snr 5`", f"{taken:.0f} units"
