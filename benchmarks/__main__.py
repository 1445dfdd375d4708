"""Run each benchmark in a fresh process, and write its table into docs/benchmarks.md."""

import argparse
import importlib
import subprocess
import sys

from benchmarks import timing
from benchmarks.page import FIGURES, NAMES, page_of, with_table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(NAMES + FIGURES)}; the default is all")
    names = parser.parse_args().names or NAMES + FIGURES
    if unknown := set(names) - set(NAMES + FIGURES):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    if len(names) == 1:
        run(*names)
    else:
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)


def run(name: str) -> None:
    lines = ["| what | measured |", "|---|---|"]
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    if name in FIGURES:
        return
    table = "\n".join([*lines, "", timing.machine()])
    page = timing.DOCS / page_of(name)
    page.write_text(with_table(page.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
