"""Run each benchmark in a fresh process, and write its table into docs/benchmarks.md."""

import argparse
import importlib
import re
import subprocess
import sys

from benchmarks import timing

NAMES = ("kernels", "designs", "startup", "scaling", "studies", "link", "ber_figure")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(NAMES)}; the default is all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    if len(names) == 1:
        run(*names)
    else:
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)


def run(name: str) -> None:
    lines = ["| what | measured | target |", "|---|---|---|"]
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    table = "\n".join([*lines, "", timing.machine()])
    page = timing.DOCS / "benchmarks.md"
    between_markers = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    page.write_text(re.sub(between_markers, lambda _: table + "\n", page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
