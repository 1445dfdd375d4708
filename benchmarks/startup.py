"""The command line from start to exit, with an empty cache and then a warm one."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import Rows, once, unit


def rows() -> Rows:
    command = [sys.executable, "-m", "jaxprecode", "design", "paper", "--snr", "5"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        for run, target in (("first", 75), ("second", 20)):
            _, taken = once(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))
            yield f"the {run} `jaxprecode design paper --snr 5`", f"{taken / unit():.0f} units", f"{target} units"
