"""The list of benchmarks, and the place of each one's table in the manual. It imports no JAX."""

from typing import NamedTuple

from benchmarks import GROUPS, ROOT


class Benchmark(NamedTuple):
    """One module of this folder."""

    measures: str
    minutes: int  # on two idle cores
    page: str | None = None  # which holds its table, between `<!-- NAME -->` and `<!-- end -->`
    quick: int = 0  # its quick form is so many of its first rows
    draws: bool = False  # whether its `rows` takes a folder for figures
    timed: bool = False  # whether `minutes` was measured, and is no estimate

    @property
    def is_in_manual(self) -> bool:
        return self.draws or self.page is not None


BENCHMARKS = {
    "survey": Benchmark("compiling, running and memory of every feature, through each interface", 35),
    "kernels": Benchmark("speed and error of the constellation sums", 2, quick=6),
    "core": Benchmark("time, GPU waits and memory of the search", 5, timed=True),
    "designs": Benchmark("time and rate of designs, up to 64 antennas and 256-QAM", 4, quick=1, timed=True),
    "gradients": Benchmark("what a gradient adds to the time of a rate or a design", 1, quick=1),
    "maximize": Benchmark("time and optima of `maximize`, against `optimize`", 1, timed=True),
    "adaptation": Benchmark("time and memory of `adapt` on samples", 2, quick=1),
    "slots": Benchmark("time of plans on slots", 3),
    "slot_promises": Benchmark("promised block errors on slots, against our link's and Sionna's", 6),
    "commands": Benchmark(
        "whole commands, with an empty cache and a warm one", 12, "benchmarks.md", quick=1, timed=True
    ),
    "scaling": Benchmark("growth of a rate's cost with users and antennas", 1, "benchmarks.md"),
    "studies": Benchmark("time of a sweep and of the exact rate; the sum-rate figure", 4, draws=True, timed=True),
    "drops": Benchmark("time of a sweep over twenty drops, against a loop", 3, timed=True),
    "bounds": Benchmark("time and width of the bounds on the true rate", 2),
    "true_design": Benchmark(
        "time and growth of the jitted `design`, and its `vmap`", 6, "benchmarks.md", quick=1, timed=True
    ),
    "designer": Benchmark("a trained designer's rate and time, against `design`", 8, "benchmarks.md", timed=True),
    "pilots": Benchmark("the best length of the pilots, and a design's time with them", 2, "pilots.md", draws=True),
    "shaping": Benchmark("shaped sums, designs and a link, against uniform ones", 8),
    "asymptotic_error": Benchmark("error of the asymptotic rate against the true one", 3),
    "on_samples": Benchmark("figures and time of the rate on samples, and of a surface's design", 3),
    "samples_error": Benchmark("error of the rate on samples against the true one", 1),
    "multistage": Benchmark("time of the multistage receiver's rate and frames", 7),
    "readings": Benchmark("needless warnings and silent misreads of sample files", 1, "formats.md"),
    "link": Benchmark("speed of the decoder and the detector, against Sionna's", 2, "benchmarks.md", quick=2),
    "nr_decoder": Benchmark("speed and block errors of the NR decoder, against Sionna's", 3, "benchmarks.md"),
    "ber_figure": Benchmark("bit error rate against SNR, as a figure", 6, draws=True),
    "adaptation_figure": Benchmark("rates with the NR codebook against SNR, as a figure", 4, draws=True),
    "throughput_figure": Benchmark("multilevel throughput against SNR, as a figure", 10, draws=True),
    "gpu": Benchmark("a GPU's results and times against the CPU's", 7, timed=True),
    "h100": Benchmark("kernels, loops and memory when compiled for an H100", 3, timed=True),
    "waterfalls": Benchmark("the constants that choose multilevel code rates", 3),
    "slot_waterfalls": Benchmark("the constants that predict block errors on slots", 8),
    "mcs_margins": Benchmark("the margins that choose an MCS", 20),
}
NAMES = tuple(name for name, benchmark in BENCHMARKS.items() if benchmark.page)  # those with a table in the manual


def group_of(name: str) -> str:
    return next(group for group in GROUPS if (ROOT / "benchmarks" / group / f"{name}.py").exists())


def page_of(name: str) -> str:
    if (page := BENCHMARKS[name].page) is None:
        raise ValueError(f"the manual has no table {name}")
    return page


def with_table(page: str, name: str, table: str) -> str:
    """The text of a page, with a new table between the markers of this benchmark."""
    before, start, rest = page.partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition("<!-- end -->")
    if not end:
        raise ValueError(f"the page has no markers for the table {name}")
    return f"{before}{start}{table}\n{end}{after}"
