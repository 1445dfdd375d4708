"""Other processes, so that an earlier release can be timed in turn with this checkout.

Set RELEASE_PYTHON to an interpreter that has that release installed. The ratios to it are printed on standard error,
and never go into the manual.
"""

import os
import sys
from collections.abc import Sequence

REPEATS = int(os.environ.get("BENCHMARK_REPEATS", 3))
PYTHONS = [sys.executable, *filter(None, [os.environ.get("RELEASE_PYTHON")])]
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "JAX", "XLA"))}


def compare(what: str, figures: Sequence[float]) -> float:
    """This checkout's figure, of one for each of the `PYTHONS`."""
    ours, *release = figures
    for theirs in release:
        print(f"  {what}: {ours:.6g} against {theirs:.6g}, {ours / theirs:.2f} of the release", file=sys.stderr)
    return ours
