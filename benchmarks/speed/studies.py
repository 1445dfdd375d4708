"""The paper's example from −10 to 30 dB, drawn as sum_rate.png; and `exact_rate` against plain NumPy."""

from pathlib import Path

import jax
import numpy as np

import jaxprecode as jp
from benchmarks import literal
from benchmarks.timing import Rows, once, seconds, unit
from jaxprecode.plots import plot_sweep, save_figure


def rows(figures: Path) -> Rows:
    paper, key, snrs = jp.load_problem("paper", snr_db=5), jax.random.key(0), np.linspace(-10, 30, 17)
    table, taken = once(lambda: jp.sweep(paper, snrs, key))
    yield "the sweep of `paper`: 17 points, six schemes, with compiling", f"{taken / unit():.0f} units"
    extra, longer = once(lambda: jp.sweep(paper, snrs, key, schemes=["instantaneous"]))
    yield "the same with instantaneous CSI", f"{(taken + longer) / unit():.0f} units"
    save_figure(figures / "sum_rate.png", plot_sweep(extra + table))

    precoders = jax.device_get(jp.no_precoding(paper))
    found, ours = jp.exact_rate(paper, precoders, key), seconds(lambda: jp.exact_rate(paper, precoders, key))
    draws = int(10_000 * (literal.exact_rate(paper, precoders, 10_000)[1] / found.standard_error) ** 2)
    (rate, error), theirs = once(lambda: literal.exact_rate(paper, precoders, draws))
    results = f"{found.sum_rate:.3f} ± {found.standard_error:.4f} against {rate:.3f} ± {error:.4f}"
    yield (
        "`exact_rate` of `paper`, against plain Monte Carlo in NumPy at equal standard error",
        f"{theirs / ours:.0f}× as fast ({results})",
    )
