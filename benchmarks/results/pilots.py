"""The best length of the pilots, and the time that a design takes with them."""

import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.timing import Rows, once
from jaxprecode import plots

KEY = jax.random.key(0)
COHERENCE, LENGTHS = 100, (4, 6, 8, 12, 16, 24, 32, 48)  # channel uses


def time_ratio(problem: jp.Problem, uses: int, **options: bool) -> str:
    """The two compiled calls are timed in turn."""
    calls = [functools.partial(jp.design, each, KEY, **options) for each in (problem, problem.with_pilots(uses))]
    without, with_pilots = np.median([[once(call)[1] for call in calls] for _ in range(4)][1:], axis=0)
    return f"{with_pilots / without:.2f}× the time without ({with_pilots:.2f} s)"


def rows(figures: Path) -> Rows:
    problem = jp.load_problem("paper", 0)
    designs = [jp.design(problem.with_pilots(uses), KEY) for uses in LENGTHS]
    shares = 1 - np.array(LENGTHS) / COHERENCE
    axes = plt.figure(figsize=(6, 3.6), layout="constrained").add_subplot()
    for label, name, marker in (("Design", "rate", "o-"), ("No precoding", "baseline", "s-")):
        net = shares * [float(getattr(design, name).sum_rate) for design in designs]
        axes.plot(LENGTHS, net, marker, label=label)
        axes.plot(LENGTHS[net.argmax()], net.max(), "ko", fillstyle="none", markersize=13)
        what = f"{label.lower()} on `paper` at 0 dB: the best length in a block of {COHERENCE} uses"
        yield what, f"{LENGTHS[net.argmax()]}, for {net.max():.2f} bit/s/Hz"
    axes.set(xlabel=f"Pilots in a block of {COHERENCE} channel uses", ylabel="True sum rate, net of pilots (bit/s/Hz)")
    axes.legend()
    plots.save_figure(figures / "pilots.png", axes.figure)

    yield "`design` with four uses on `paper`, 5 dB", time_ratio(problem.with_snr(5), 4)
    yield "the same with a climb", time_ratio(problem.with_snr(5), 4, refine=True)
    yield (
        "four users, 500 samples of 16×4, −5 dB, 16 uses, with a climb",
        time_ratio(sampled(4, 16, 4, -5, 500), 16, refine=True),
    )
