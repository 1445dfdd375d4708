"""Measurements. From the repository's root, `python -m benchmarks --help` lists them.

`speed/` times things, `results/` draws the manual's figures and measures accuracy, and `calibration/` measures
constants that the package uses. To add one, write a module whose `rows()` yields its table, with `COLUMNS` if it has
titles of its own, and give it a line in `page.BENCHMARKS`.
"""

from pathlib import Path

ROOT = Path(__file__).parent.parent
GROUPS = ("speed", "results", "calibration")
