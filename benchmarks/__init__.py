"""Measurements of speed and accuracy. From the repository's root, `python -m benchmarks --help` lists them.

To add one, write a module whose `rows()` yields its table and which ends by calling `runner.run(rows)`, and give it a
line in `page.BENCHMARKS`.
"""
