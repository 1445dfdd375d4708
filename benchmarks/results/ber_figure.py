"""The paper's two users on the coded link, with up to 600 frames a point, as ber.png and ber.csv."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.text import Text

import jaxprecode as jp
from benchmarks.timing import Point, Rows, once, unit
from jaxprecode.plots import plot_ber, save_figure

# Close together on each waterfall.
SNRS = {
    "fap": [0, 2, 3, 4, *np.arange(4.3, 5.35, 0.1).round(1)],
    "np": [0, 2, 4, 5, 6, *np.arange(6.3, 7.15, 0.1).round(1)],
    "gp": [0, 2, 4, 6, 8, 10, 15, 20, 25, 30, 35, 40],
    "eigenbeam": [0, 2, *np.arange(2.6, 3.45, 0.1).round(1)],
}


def rows(figures: Path) -> Rows:
    table, taken = once(lambda: [row for scheme in SNRS for row in curve(scheme)])
    size = f"{len(table)} points, {sum(row['frames'] for row in table)} frames"
    yield f"the BER figure: {size}, with compiling", f"{taken / unit():.0f} units"
    draw(table, figures)


def curve(scheme: str) -> list[Point]:
    problem = jp.load_problem("paper")
    if scheme == "eigenbeam":  # the same four code bits from each user in a channel use
        problem = problem.with_streams(1).with_modulation("16qam")
    return jp.ber_sweep(problem, SNRS[scheme], jax.random.key(0), schemes=[scheme], max_frames=600)


def draw(table: list[Point], figures: Path) -> None:
    jp.save_table(figures / "ber.csv", table)
    figure = plot_ber(table)
    figure.axes[0].set_xlim(-0.3, 12.3)
    for label in figure.findobj(Text):
        if label.get_text() == "Eigenbeams":
            label.set_text("One eigenbeam of 16-QAM")
    save_figure(figures / "ber.png", figure)
