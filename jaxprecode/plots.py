"""Figures of the studies' rows. `import jaxprecode` does not load this module, nor matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxprecode.io.formats.paths import PathLike, replacing, writable
from jaxprecode.model.checks import checks_arguments
from jaxprecode.studies.rows import Row, by_scheme

__all__ = ["plot_ber", "plot_region", "plot_sweep", "save_figure"]

# Okabe–Ito colours, and markers that tell the curves apart in grey too.
_STYLES = {
    "fap": ("Finite-alphabet design (FAP)", "#0072B2", "o"),
    "refined": ("FAP, refined", "#56B4E9", "P"),
    "instantaneous": ("Instantaneous CSI", "#CC79A7", "*"),
    "mercury": ("Mercury/water-filling", "#E69F00", "D"),
    "gp": ("Gaussian design (GP)", "#D55E00", "s"),
    "np": ("No precoding (NP)", "#009E73", "^"),
    "adapted": ("Adapted plan", "#000000", "X"),
    "eigenbeam": ("Eigenbeams", "#882255", "h"),
    "gp_gaussian": ("GP, Gaussian inputs", "#444444", ""),
    "np_gaussian": ("NP, Gaussian inputs", "#AAAAAA", ""),
}

SUFFIXES = (".png", ".pdf", ".svg", ".eps")


@checks_arguments
def plot_sweep(rows: Sequence[Row], axes: Axes | None = None) -> Figure:
    """Sum rate against SNR, with bars of two standard errors. Dotted lines are asymptotic.

    Args:
        rows: from `sweep`.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    curves = by_scheme(rows)
    axes, receiver = axes or _new_axes(), rows[0].get("receiver") if rows else None
    for scheme, curve in curves.items():
        snrs, style = _column(curve, "snr_db"), _style(scheme)
        axes.errorbar(snrs, _column(curve, "sum_rate"), 2 * np.nan_to_num(_column(curve, "standard_error")), **style)
        if curve[0]["exact"] and style["marker"] and not receiver:
            axes.plot(snrs, _column(curve, "asymptotic_sum_rate"), ":", color=style["color"], linewidth=1)
    is_exact = any(row["exact"] for row in rows)
    if is_exact and not receiver:
        axes.errorbar([np.nan], [np.nan], linestyle=":", color="black", linewidth=1, label="Asymptotic")
    finite = [row["sum_rate"] for row in rows if not row["scheme"].endswith("_gaussian")]
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.3 * max(finite, default=np.inf) or 1))
    behind = f" behind {receiver.upper()}" if receiver else ""
    return _finish(axes, "SNR (dB)", f"{'Sum' if is_exact else 'Asymptotic sum'} rate{behind} (bit/s/Hz)", "upper left")


@checks_arguments
def plot_region(rows: Sequence[Row], axes: Axes | None = None) -> Figure:
    """Each scheme's rate pairs, closed to the axes.

    Args:
        rows: from `rate_region`.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    axes = axes or _new_axes()
    for scheme, curve in by_scheme(rows).items():
        first, second, style = _column(curve, "rate_1"), _column(curve, "rate_2"), _style(scheme)
        axes.plot([0, *first, first[-1]], [second[0], *second, 0], markevery=slice(1, -1), **style)
    axes.set(xlim=0, ylim=0)
    return _finish(axes, "Rate of user 1 (bit/s/Hz)", "Rate of user 2 (bit/s/Hz)", "lower left")


@checks_arguments
def plot_ber(rows: Sequence[Row], axes: Axes | None = None) -> Figure:
    """BER against SNR with 95 % intervals. An open triangle is the upper bound where no error was seen.

    Args:
        rows: from `ber_sweep`.
        axes: where to draw. The default is a new figure.

    Returns:
        The figure.
    """
    axes = axes or _new_axes()
    for scheme, curve in by_scheme(rows).items():
        snrs, ber, low, high = (_column(curve, name) for name in ("snr_db", "ber", "ber_low", "ber_high"))
        seen, style = ber > 0, _style(scheme)
        bars = np.maximum([ber - low, high - ber], 0)[:, seen]
        axes.errorbar(snrs[seen], ber[seen], bars, elinewidth=0.7, **style)
        axes.plot(snrs[~seen], high[~seen], "v", color=style["color"], markerfacecolor="none")
    if any(row["ber"] == 0 for row in rows):
        axes.errorbar(
            [np.nan], [np.nan], fmt="v", color="black", markerfacecolor="none", label="No error seen: upper bound"
        )
    axes.set_yscale("log")
    axes.set_ylim(min([1e-4, *(row["ber"] for row in rows if row["ber"])]) / 5, 1)
    return _finish(axes, "SNR (dB)", "Bit error rate", "best")


def _new_axes() -> Axes:
    return Figure(figsize=(6, 4.2), layout="constrained").add_subplot()


def _column(curve: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name) for row in curve], float)


def _style(scheme: str) -> dict[str, Any]:
    label, color, marker = _STYLES.get(scheme, (scheme.replace("$", r"\$"), None, "."))
    return {
        "label": label,
        "color": color,
        "marker": marker,
        "markersize": 4,
        "linewidth": 1.3,
        "linestyle": "-" if marker else "--",
    }


def _finish(axes: Axes, xlabel: str, ylabel: str, corner: Any) -> Figure:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(color="0.9")
    axes.legend(loc=corner, fontsize=8, framealpha=1)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure


@checks_arguments
def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a figure, atomically.

    Args:
        path: a name that ends in `.png`, `.pdf`, `.svg` or `.eps`.
        figure: from Matplotlib.
    """
    target = writable(path, SUFFIXES)
    with replacing(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=200)
