"""Run benchmarks, each in a fresh process, and print their tables. Nothing in docs/ changes without --write.

`--quick` measures the first rows of the main ones, which is meant to take under two minutes on two cores.
`python -m benchmarks.NAME` runs one alone, and its --help says more about it.
"""

import argparse
import subprocess
import sys

from benchmarks import GROUPS, ROOT
from benchmarks.page import BENCHMARKS
from benchmarks.runner import add_options

_OF_THE_MANUAL = [name for name, benchmark in BENCHMARKS.items() if benchmark.is_in_manual]
_QUICK = [name for name, benchmark in BENCHMARKS.items() if benchmark.quick]


def listing() -> str:
    def line(name: str) -> str:
        benchmark = BENCHMARKS[name]
        minutes = f"{'' if benchmark.timed else '~'}{benchmark.minutes}"
        return f"  {name:<18}{minutes:>3} min  {benchmark.measures}"

    def section(group: str) -> str:
        names = [name for name in BENCHMARKS if (ROOT / "benchmarks" / group / f"{name}.py").exists()]
        return "\n".join([f"\n{group.capitalize()}:", *map(line, names)])

    total = sum(BENCHMARKS[name].minutes for name in _OF_THE_MANUAL)
    return "\n".join(
        [
            "Times are for two cores, and ~ marks an estimate.",
            *map(section, GROUPS),
            f"\nWithout names, all run (~{total} min) but {', '.join(sorted(BENCHMARKS.keys() - _OF_THE_MANUAL))}.",
            f"These have a quick form: {', '.join(_QUICK)}.",
        ]
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="from the list below")
    add_options(parser, quick=True, write=True, figures=True)
    options = parser.parse_args()
    names = options.names or (_QUICK if options.quick else _OF_THE_MANUAL)
    for name in names:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark {name}; --help lists them")
        if options.quick and name not in _QUICK:
            parser.error(f"{name} has no quick form; these have one: {', '.join(_QUICK)}")
        if options.write and name not in _OF_THE_MANUAL:
            parser.error(f"{name} has nothing to write into the manual")

    failed = []
    for name in names:  # a process of its own keeps a benchmark's peak memory and compile times its own
        flags = ["--quick"] * options.quick + ["--write"] * options.write
        if options.figures and BENCHMARKS[name].draws:
            flags += ["--figures", str(options.figures.resolve())]
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *flags], cwd=ROOT):
            failed.append(name)
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
