"""The command line of one benchmark: its help, its table, and where it writes."""

import argparse
import inspect
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks import ROOT
from benchmarks.page import BENCHMARKS, with_table

DOCS, FIGURES = ROOT / "docs", ROOT / "build" / "figures"


def run(rows: Callable[..., Iterator[Sequence[str]]], columns: Sequence[str] = ("what", "measured")) -> None:
    """Print the table of the module that defines `rows`, as its command line asks."""
    name = Path(inspect.getfile(rows)).stem
    benchmark, parser = BENCHMARKS[name], parser_of(name, rows.__globals__["__doc__"])
    add_options(parser, benchmark.quick > 0, benchmark.is_in_manual, benchmark.draws)
    options = parser.parse_args()
    from benchmarks.timing import machine  # which imports JAX

    print(f"{name}: {benchmark.measures}")
    if options.quick:
        os.environ.setdefault("BENCHMARK_REPEATS", "1")
        print(f"This is the quick form, which stops after row {benchmark.quick}. The whole takes {duration(name)}.")
    if benchmark.draws:
        figures = DOCS / "figures" if options.write else options.figures or FIGURES
        try:
            figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write figures to {figures}: {error.strerror}")
        print(f"Figures go to {figures}")
    found = rows(figures) if benchmark.draws else rows()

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


def parser_of(name: str, details: str | None) -> argparse.ArgumentParser:
    """A parser whose help says what a benchmark measures, and how long it takes."""
    summary = f"Measures: {BENCHMARKS[name].measures}.\nTakes: {duration(name)} on two cores."
    return argparse.ArgumentParser(
        f"python -m benchmarks.{name}",
        description=f"{summary}\n\n{details}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_options(parser: argparse.ArgumentParser, quick: bool, write: bool, figures: bool) -> None:
    """They exclude one another, so that neither half a table nor a stray figure gets into the manual."""
    parser.set_defaults(quick=False, write=False, figures=None)
    if not (quick or write or figures):
        return  # argparse cannot print an empty group
    group = parser.add_mutually_exclusive_group()
    if quick:
        group.add_argument("--quick", action="store_true", help="measure only the first rows")
    if write:
        group.add_argument("--write", action="store_true", help="rewrite the manual's tables and figures in docs/")
    if figures:
        group.add_argument("--figures", type=Path, metavar="FOLDER", help="where figures go (default: build/figures)")


def duration(name: str) -> str:
    benchmark = BENCHMARKS[name]
    return f"{'about' if benchmark.timed else 'an estimated'} {benchmark.minutes} min"
