"""Runs one benchmark in this process: prints its table, and writes it where that is asked for."""

import argparse
import importlib
import itertools
import os

from benchmarks import ROOT
from benchmarks.page import BENCHMARKS, group_of, with_table

DOCS, FIGURES = ROOT / "docs", ROOT / "build" / "figures"


def run(name: str, options: argparse.Namespace) -> int:
    """Its exit code."""
    benchmark = BENCHMARKS[name]
    module = importlib.import_module(f"benchmarks.{group_of(name)}.{name}")
    if name == "gpu":  # a check, with a verdict
        return module.check(options.second_cpu, options.small, options.precision)
    from benchmarks.timing import machine  # which imports JAX, whose settings the module may have to choose first

    print(f"{name}: {benchmark.measures}\n\n{module.__doc__}")
    print("A unit is the time of one compiled product of two 2048×2048 float64 matrices, in the same process.")
    if options.quick:
        os.environ.setdefault("BENCHMARK_REPEATS", "1")
        print(f"This quick form stops after row {benchmark.quick}. The whole takes about {benchmark.minutes} min.")
    if benchmark.draws:
        figures = DOCS / "figures" if options.write else options.figures or FIGURES
        figures.mkdir(parents=True, exist_ok=True)
        print(f"Figures go to {figures}")
        found = module.rows(figures)
    else:
        found = module.rows(options.seed, options.only) if name == "survey" else module.rows()

    columns = getattr(module, "COLUMNS", ("what", "measured"))
    lines = [f"| {' | '.join(columns)} |", "|---" * len(columns) + "|"]
    print("", *lines, sep="\n", flush=True)
    for row in itertools.islice(found, benchmark.quick if options.quick else None):
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    lines += ["", machine()]
    print(*lines[-2:], "", sep="\n")
    if options.write and benchmark.page:
        page = DOCS / benchmark.page
        page.write_text(with_table(page.read_text("utf-8"), name, "\n".join(lines)), "utf-8")
        print(f"The table is now in {page}")
    return 0
