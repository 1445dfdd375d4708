"""Speed, as ratios within one run. `python -m benchmarks` runs everything, from the repository's root."""
