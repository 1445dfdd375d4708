"""The table of rates that `design` and `rate` print. It renders what `studies/` has computed."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprecode.asymptotic.sum_rate import Rates
from jaxprecode.errors import command, option
from jaxprecode.exact.bounds import RateBounds
from jaxprecode.exact.monte_carlo import ExactRate, middle_of
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import Problem
from jaxprecode.receivers.ergodic import Receiver, ReceiverRate, assumptions
from jaxprecode.studies.evaluation import FEW_SAMPLES, TrueRate, Unavailable, is_far
from jaxprecode.text import Section, table

_LAST_DIGIT = 5e-4


class Column(NamedTuple):
    """One kind of rate. `plain` is its weighted sum without precoding, and `section` what goes below the table."""

    title: str
    rates: Rates | ExactRate | ReceiverRate | None
    section: Section
    plain: Any = None


def rate_section(problem: Problem, columns: Sequence[Column]) -> Section:
    """Each user's rate, their sums, and the gain over no precoding."""
    rows = [
        [
            k,
            f"{problem.rx}×{user.channel.tx}",
            f"{user.streams} {user.modulation.name}",
            f"{user.snr_db:z.1f}",
            f"{user.weight:g}",
        ]
        for k, user in enumerate(problem.users, 1)
    ]
    compares = any(column.plain is not None for column in columns)
    rows += [[label, "", "", "", ""] for label in ["sum", "weighted sum"] + ["no precoding", "gain"] * compares]
    for column in columns:
        cells = _cells(problem, column, compares)
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    if all(user.weight == 1 for user in problem.users):
        del rows[len(problem.users) + 1]
    header = ["user", "rx×tx", "streams", "SNR dB", "weight", *(column.title for column in columns)]
    return sum((column.section for column in columns), Section({}, ["", *table(header, rows)]))


def _cells(problem: Problem, column: Column, compares: bool) -> list[str]:
    figures: list[Any] = [None] * (len(problem.users) + 2 + 2 * compares)
    if column.rates is not None:
        each, weighted = column.rates.user_rates, float(column.rates.weighted_sum_rate)
        gain = [float(column.plain), weighted - float(column.plain)] if compares else []
        by_user = [None] * len(problem.users) if each is None else list(each)
        figures = [*by_user, _sum_of(problem, column.rates), weighted, *gain]
    if not all(figure is None or np.isfinite(figure) for figure in figures):
        raise RuntimeError("the rates are not finite: the powers are beyond what this precision can hold")
    return ["n/a" if figure is None else f"{figure:.3f}" for figure in figures]


def _sum_of(problem: Problem, rates: Rates | ExactRate | ReceiverRate) -> float | None:
    """Equal weights give the sum without the users' own rates."""
    if rates.user_rates is not None:
        return float(np.sum(rates.user_rates))
    weight, *others = {float(user.weight) for user in problem.users}
    return None if others else float(rates.weighted_sum_rate) / weight


def asymptotic_column(problem: Problem, rates: Rates | Unavailable, plain: Any = None) -> Column:
    if isinstance(rates, Unavailable):
        summary = dict.fromkeys((*Rates._fields, "sum_rate")) | {"asymptotic_unavailable": rates.reason}
        return Column("asymptotic", None, Section(summary, [f"The asymptotic rate is unavailable: {rates.reason}."]))
    if not rates.converged and np.isfinite(rates.weighted_sum_rate):
        warnings.warn("a fixed point did not converge, so the asymptotic rates are not to be trusted", stacklevel=1)
    line = "Rates are in bit/s/Hz. Asymptotic ones are on the model, and need a joint receiver."
    if problem.has_mean:
        line += " With a mean, they are those on samples, for fixed draws from the model."
    section = Section(rates._asdict() | {"sum_rate": _sum_of(problem, rates)}, [line])
    if rates.user_rates is None:
        reason = f"they would take long for so many users; {command('rate', 'asymptotic_rates')} gives them"
        section += Section({"user_rates_unavailable": reason}, [f"The users' asymptotic rates are left out: {reason}."])
    return Column("asymptotic", rates, section, plain)


def samples_column(problem: Problem, rates: Rates, plain: Any = None) -> Column:
    if not rates.converged:
        warnings.warn("a fixed point did not converge, so the column samples is not to be trusted", stacklevel=1)
    figures = (
        rates._asdict()
        | {"sum_rate": _sum_of(problem, rates)}
        | ({} if plain is None else {"no_precoding_rate": plain})
    )
    line = "The model misleads here. Column samples is the asymptotic rate on the samples themselves."
    return Column(
        "samples", rates, Section({f"samples_{name}": value for name, value in figures.items()}, [line]), plain
    )


def exact_column(problem: Problem, found: TrueRate, plain: Any = None, warns: bool = True) -> Column:
    exact, source = middle_of(found), source_name(problem)
    if warns and not exact.converged:
        warnings.warn("the exact rate stopped at its budget, short of its target standard error", stacklevel=1)
    summary = {f"exact_{name}": value for name, value in exact._asdict().items()} | {"exact_on": source}
    lines = [
        f"Exact ones are on the {source}, with a standard error of {exact.standard_error:.3f} in the sum, "
        "and need a joint receiver."
    ]
    if isinstance(found, RateBounds):
        summary |= {"exact_lower": found.lower, "exact_upper": found.upper}
        lines.append(
            f"They are the middle of two bounds: the sum lies between {found.lower:.2f} and {found.upper:.2f} "
            f"(±{found.standard_error:.2f})."
        )
    return Column("exact", exact, Section(summary, lines), plain)


def truth_column(problem: Problem, found: TrueRate, plain: TrueRate, asymptotic: Rates, is_asked: bool) -> Column:
    """With the true gain, and a warning where the asymptotic rate misleads."""
    true, base = middle_of(found), middle_of(plain)
    column = exact_column(problem, found, base.weighted_sum_rate, is_asked or isinstance(found, ExactRate))
    gain = float(true.weighted_sum_rate - base.weighted_sum_rate)
    error = float(true.weighted_standard_error**2 + base.weighted_standard_error**2) ** 0.5
    excess, doubts = float(asymptotic.weighted_sum_rate - true.weighted_sum_rate), []
    if is_far(problem, asymptotic.weighted_sum_rate, found):
        side = "above" if excess > 0 else "below"
        doubts.append(f"the asymptotic rate is {abs(excess):.2f} bit/s/Hz {side} the true one; go by the column exact")
    if gain <= 2 * error:
        doubts.append(f"the design shows no true gain over no precoding ({gain:+.3f} ± {error:.3f} bit/s/Hz)")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=1)
    summary = {
        "exact_no_precoding_rate": base.weighted_sum_rate,
        "exact_gain": gain,
        "exact_gain_standard_error": error,
    }
    return column._replace(section=column.section + Section(summary | {"warnings": doubts}))


def sample_error_section(error: float) -> Section:
    if error > FEW_SAMPLES:
        message = f"there are few samples: on others from the same channel, the sum rate would differ by ±{error:.2f}"
        warnings.warn(message, stacklevel=1)
    line = f"The number of samples adds ±{error:.3f} in the sum, if they are independent."
    return Section({"sample_error": error}, [line]) if error else Section()


def unchecked() -> Section:
    line = f"The rate is unchecked: the true one would take long here, and can differ by much. See {option('exact')}."
    return Section({"exact_sum_rate": None, "exact_unchecked": True}, [line])


def receiver_column(problem: Problem, found: ReceiverRate, receiver: Receiver) -> Column:
    summary = {"receiver": receiver} | _receiver_figures(problem, found, "receiver")
    line = assumptions(problem, receiver, float(found.standard_error), f"The {receiver} rates")
    return Column(receiver, found, Section(summary, [line]))


def lmmse_column(problem: Problem, found: ReceiverRate | Unavailable, plain: Any) -> Column:
    """What a design is worth behind an LMMSE filter, which it was not made for."""
    summary = _receiver_figures(problem, found, "lmmse")
    if isinstance(found, Unavailable):
        summary |= {"lmmse_no_precoding_rate": None, "lmmse_unavailable": found.reason}
        return Column("lmmse", None, Section(summary, [f"The rate behind LMMSE is unavailable: {found.reason}."]))
    summary |= {"lmmse_no_precoding_rate": plain.weighted_sum_rate, "lmmse_unavailable": None}
    error = f" (±{found.standard_error:.3f} in the sum)" if found.standard_error else ""
    lines = [f"Column lmmse is on the {source_name(problem)}{error}, behind an LMMSE filter and bit-wise decoders."]
    if any(user.is_grouped for user in problem.users):
        lines.append(
            "Except in the asymptotic column, no precoding is one antenna for each stream, also for grouped users."
        )
    if found.weighted_sum_rate < plain.weighted_sum_rate - _LAST_DIGIT:
        lines.append(
            f"Behind LMMSE this design is worse than no precoding. {command('adapt')} designs for that receiver."
        )
    return Column("lmmse", found, Section(summary, lines), plain.weighted_sum_rate)


def _receiver_figures(problem: Problem, found: ReceiverRate | Unavailable, prefix: str) -> dict[str, Any]:
    figures = {field.name: getattr(found, field.name, None) for field in dataclasses.fields(ReceiverRate)}
    return {f"{prefix}_{name}": value for name, value in (figures | {"on": source_name(problem)}).items()}
