"""Measurements. From the repository's root, `python -m benchmarks --help` lists them.

`speed/` times things, `results/` draws the manual's figures and measures accuracy, and `calibration/` measures
constants that the package uses. To add one, write a module whose `rows()` yields its table and which ends by
calling `runner.run(rows)`, and give it a line in `page.BENCHMARKS`.
"""

from pathlib import Path

ROOT = Path(__file__).parent.parent
GROUPS = ("speed", "results", "calibration")
__path__ += [str(ROOT / "benchmarks" / group) for group in GROUPS]  # so that each is `python -m benchmarks.NAME`
