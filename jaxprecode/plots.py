"""Figures of the studies' rows. `import jaxprecode` does not load this module, nor matplotlib."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxprecode.designs.maximize import Maximum
from jaxprecode.designs.optimize import Solution
from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import PathLike, replacing, writable
from jaxprecode.model.checks import checked_choice, checks_arguments
from jaxprecode.studies.rating import GAUSSIAN_SCHEMES
from jaxprecode.studies.rows import Row, by_scheme, curves_of

__all__ = ["plot_ber", "plot_convergence", "plot_region", "plot_sweep", "save_figure"]

# Okabe–Ito colours, and markers that tell the curves apart in grey too.
_STYLES = {
    "fap": ("Finite-alphabet design (FAP)", "#0072B2", "o"),
    "refined": ("Design for the true rate", "#56B4E9", "P"),
    "algorithm1": ("Algorithm 1", "#332288", "x"),
    "instantaneous": ("Instantaneous CSI", "#CC79A7", "*"),
    "mercury": ("Mercury/water-filling", "#E69F00", "D"),
    "gp": ("Gaussian design (GP)", "#D55E00", "s"),
    "np": ("No precoding (NP)", "#009E73", "^"),
    "adapted": ("Adapted plan", "#000000", "X"),
    "eigenbeam": ("Eigenbeams", "#882255", "h"),
    "gp_gaussian": ("GP, Gaussian inputs", "#444444", ""),
    "np_gaussian": ("NP, Gaussian inputs", "#AAAAAA", ""),
}

_OWN_STYLES = [("#AA3377", "v"), ("#999933", "<"), ("#44AA99", ">"), ("#661100", "p"), ("#6699CC", "d")]
_TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers reject the Type 3 fonts of Matplotlib's default
SUFFIXES = (".png", ".pdf", ".svg", ".eps")


@checks_arguments
def plot_sweep(rows: Sequence[Row], axes: Axes | None = None, *, asymptotic: bool = True) -> Figure:
    """Sum rate against SNR, with bars of two standard errors. With unequal weights, it is the weighted sum.

    Args:
        rows: from `sweep` or `load_table`.
        axes: where to draw. The default is a new figure.
        asymptotic: whether exact curves have their asymptotic ones beside them, dotted.

    Returns:
        The figure.
    """
    curves, is_weighted = curves_of(rows), any(row.get("unequal_weights") for row in rows)
    axes, receiver = axes or _new_axes(), rows[0].get("receiver") if rows else None
    rate, error = (f"{'weighted_' * is_weighted}{name}" for name in ("sum_rate", "standard_error"))
    for (scheme, curve), style in zip(curves.items(), _styles(curves), strict=True):
        snrs = _column(curve, "snr_db")
        axes.errorbar(snrs, _column(curve, rate), 2 * np.nan_to_num(_column(curve, error)), **style)
        if asymptotic and curve[0]["exact"] and scheme not in GAUSSIAN_SCHEMES and not receiver:
            axes.plot(snrs, _column(curve, f"asymptotic_{rate}"), ":", color=style["color"], linewidth=1)
    is_exact = any(row["exact"] for row in rows)
    if asymptotic and is_exact and not receiver:
        axes.errorbar([np.nan], [np.nan], linestyle=":", color="black", linewidth=1, label="Asymptotic")
    finite = [row[rate] for row in rows if row["scheme"] not in GAUSSIAN_SCHEMES]
    axes.set_ylim(0, min(axes.get_ylim()[1], 1.3 * max(finite, default=np.inf) or 1))
    name = f"{'asymptotic ' * (not is_exact)}{'weighted ' * is_weighted}sum rate".capitalize()
    name += f" behind {receiver.upper()}" if receiver else ""
    source = "between drops" if any((row.get("drops") or 1) > 1 for row in rows) else "of the Monte Carlo"
    bars = f"Bars: ±2 standard errors {source}" if any(row.get(error) for row in rows) else None
    return _finish(axes, "SNR (dB)", f"{name} (bit/s/Hz)", "upper left", bars)


@checks_arguments
def plot_convergence(
    searches: Mapping[str, Solution | Maximum],
    axes: Axes | None = None,
    *,
    against: Literal["steps", "evaluations"] = "steps",
) -> Figure:
    """The value of each search, as it was evaluated.

    `optimize` climbs on its own tuning nodes, and L-BFGS takes more of them as it goes on. Its curve can therefore dip,
    and ends beside the reported rate, which is on other nodes.

    Args:
        searches: results of `optimize` or `maximize`, by their labels.
        axes: where to draw. The default is a new figure.
        against: "steps", or "evaluations" of the value and its gradient, which are the fairer measure of work.

    Returns:
        The figure.
    """
    checked_choice(against, ("steps", "evaluations"), "against")
    for name, found in searches.items():
        if not isinstance(found, Solution | Maximum) or np.ndim(found.history) != 1:
            raise InputError(f"searches: {name!r} must be one result of optimize or maximize, and not a batch")
    axes = axes or _new_axes()
    styles = zip(itertools.cycle(_OWN_STYLES), itertools.cycle(["-", "--", "-.", ":"]))
    for (name, found), ((color, marker), dashes) in zip(searches.items(), styles, strict=False):
        taken = np.minimum(np.arange(max(int(found.steps), 1) + 1), int(found.steps))
        values = np.array(found.history)[taken]
        work = taken if against == "steps" else np.asarray(found.evaluations)[taken]
        label = _literal(str(name)) + " (not converged)" * (not found.converged)
        axes.plot(work, values, dashes, color=color, marker=marker, markevery=[-1], linewidth=1.3, label=label)
    is_rate = all(isinstance(found, Solution) for found in searches.values())
    if isinstance(locator := axes.xaxis.get_major_locator(), MaxNLocator):  # that of a log axis is not
        locator.set_params(integer=True)
    value = "Asymptotic WSR on the tuning nodes (bit/s/Hz)" if is_rate else "Objective"
    return _finish(axes, against.capitalize(), value, "lower right")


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
    curves = by_scheme(rows)
    for curve, style in zip(curves.values(), _styles(curves), strict=True):
        first, second = _column(curve, "rate_1"), _column(curve, "rate_2")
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
    curves = curves_of(rows)
    for curve, style in zip(curves.values(), _styles(curves), strict=True):
        snrs, ber, low, high = (_column(curve, name) for name in ("snr_db", "ber", "ber_low", "ber_high"))
        seen = ber > 0
        bars = np.maximum([ber - low, high - ber], 0)[:, seen]
        axes.errorbar(snrs[seen], ber[seen], bars, elinewidth=0.7, **style)
        axes.plot(snrs[~seen], high[~seen], "v", color=style["color"], markerfacecolor="none")
    if any(row["ber"] == 0 for row in rows):
        axes.errorbar(
            [np.nan], [np.nan], fmt="v", color="black", markerfacecolor="none", label="No error seen: upper bound"
        )
    axes.set_yscale("log")
    axes.set_ylim(min([1e-4, *(row["ber"] for row in rows if row["ber"])]) / 5, 1)
    return _finish(axes, "SNR (dB)", "Bit error rate", "best", "Bars: 95 % intervals")


class _Figure(Figure):
    """Its own `savefig` writes no Type 3 fonts either."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with rc_context(_TRUE_TYPE):
            super().savefig(*args, **kwargs)


def _new_axes() -> Axes:
    return _Figure(figsize=(6, 4.2), layout="constrained").add_subplot()


def _column(curve: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name) for row in curve], float)


def _styles(schemes: Iterable[str]) -> Iterator[dict[str, Any]]:
    spare = itertools.cycle(_OWN_STYLES)
    for scheme in schemes:
        label, color, marker = _STYLES.get(scheme) or (_literal(scheme), *next(spare))
        line = {"linewidth": 1.3, "linestyle": "-" if marker else "--"}
        yield {"label": label, "color": color, "marker": marker, "markersize": 4, **line}


def _literal(name: str) -> str:
    """Matplotlib would set what lies between dollars as mathematics, and hide a label that begins with _."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def _finish(axes: Axes, xlabel: str, ylabel: str, corner: Any, bars: str | None = None) -> Figure:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(color="0.9")
    axes.legend(loc=corner, fontsize=8, framealpha=1, title=bars, title_fontsize=8)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure


@checks_arguments
def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a figure, atomically. PDF and EPS get TrueType fonts, and none of Type 3.

    Args:
        path: a name that ends in `.png`, `.pdf`, `.svg` or `.eps`.
        figure: from Matplotlib.
    """
    target = writable(path, SUFFIXES)
    with replacing(target) as file, rc_context(_TRUE_TYPE):
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=200)
