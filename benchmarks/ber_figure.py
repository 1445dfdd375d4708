"""The paper's BER figure, which this also draws."""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.timing import DOCS, Rows, once, unit
from jaxprecode.plots import plot_ber, save_figure

# Close together on each waterfall.
SNRS = {
    "fap": [0, 2, 3, 4, *np.arange(4.3, 5.35, 0.1).round(1)],
    "np": [0, 2, 4, 5, 6, *np.arange(6.3, 7.15, 0.1).round(1)],
    "gp": [0, 2, 4, 6, 8, 10, 15, 20, 25, 30, 35, 40],
}


def rows() -> Rows:
    paper, key = jp.load_problem("paper"), jax.random.key(0)
    table, taken = once(
        lambda: [
            row for name, snrs in SNRS.items() for row in jp.ber_sweep(paper, snrs, key, schemes=[name], max_frames=600)
        ]
    )
    size = f"{len(table)} points, {sum(row['frames'] for row in table)} frames"
    yield f"the BER figure: {size}, with compiling", f"{taken / unit():.0f} units", "3000 units"
    jp.save_table(DOCS / "figures" / "ber.csv", table)
    figure = plot_ber(table)
    figure.axes[0].set_xlim(-0.3, 10.3)
    save_figure(DOCS / "figures" / "ber.png", figure)
