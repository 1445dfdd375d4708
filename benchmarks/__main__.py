"""Run benchmarks, each in a fresh process, and print their tables. Nothing in docs/ changes without --write.

`--quick` measures the first rows of the main ones, which is meant to take under two minutes on two cores.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import GROUPS, ROOT
from benchmarks.page import BENCHMARKS, group_of
from benchmarks.runner import run

_OF_THE_MANUAL = [name for name, benchmark in BENCHMARKS.items() if benchmark.is_in_manual]
_QUICK = [name for name, benchmark in BENCHMARKS.items() if benchmark.quick]


def listing() -> str:
    def line(name: str) -> str:
        benchmark = BENCHMARKS[name]
        minutes = f"{'' if benchmark.timed else '~'}{benchmark.minutes}"
        return f"  {name:<18}{minutes:>3} min  {benchmark.measures}"

    def section(group: str) -> str:
        names = [name for name in BENCHMARKS if group_of(name) == group]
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


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="from the list below")
    # These exclude one another, so that neither half a table nor a stray figure gets into the manual.
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--quick", action="store_true", help="measure only the first rows")
    output.add_argument("--write", action="store_true", help="rewrite the manual's tables and figures in docs/")
    output.add_argument("--figures", type=Path, metavar="FOLDER", help="where figures go (default: build/figures)")
    survey = parser.add_argument_group("options of survey")
    survey.add_argument("--seed", type=int, default=0, metavar="N", help="from which its inputs follow")
    survey.add_argument("--only", default="", metavar="PATTERN", help='of the rows, such as "(direct|jit) large"')
    gpu = parser.add_argument_group("options of gpu")
    gpu.add_argument("--second-cpu", action="store_true", help="let a second CPU device stand in for the GPU")
    gpu.add_argument("--small", action="store_true", help="only the exact rate and the link, in batches of two")
    gpu.add_argument("--precision", choices=["float64", "float32"], help="only this one")
    return parser


def main(arguments: list[str]) -> int:
    parser = command_line()
    options = parser.parse_args(arguments)
    names = options.names or (_QUICK if options.quick else _OF_THE_MANUAL)
    for name in names:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark {name}; --help lists them")
        if options.quick and name not in _QUICK:
            parser.error(f"{name} has no quick form; these have one: {', '.join(_QUICK)}")
        if options.write and name not in _OF_THE_MANUAL:
            parser.error(f"{name} has nothing to write into the manual")
    if (options.second_cpu or options.small or options.precision) and names != ["gpu"]:
        parser.error("--second-cpu, --small and --precision are for gpu alone")
    if (options.seed or options.only) and names != ["survey"]:
        parser.error("--seed and --only are for survey alone")
    if len(names) == 1:
        return run(names[0], options)

    flags = ["--quick"] * options.quick + ["--write"] * options.write
    flags += ["--figures", str(options.figures.resolve())] if options.figures else []
    # A process of its own keeps a benchmark's peak memory and compile times its own.
    failed = [name for name in names if subprocess.call([sys.executable, "-m", "benchmarks", name, *flags], cwd=ROOT)]
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
