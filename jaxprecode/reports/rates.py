"""The table of rates that `design` and `rate` print. It renders what `studies/` has computed."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprecode.errors import command, option
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.model.channels import FitQuality
from jaxprecode.model.draws import source_name
from jaxprecode.model.pilots import knowledge_in_words
from jaxprecode.model.problem import Problem, distinct_weights, streams_in_words, weight_in_words
from jaxprecode.model.rate import Rate
from jaxprecode.receivers.ergodic import Receiver, assumptions
from jaxprecode.studies.evaluation import Unavailable, is_far, warn_of_model_rates
from jaxprecode.studies.sample_error import FEW_SAMPLES, SampleError
from jaxprecode.text import Rank, Section, remark, table

_LAST_DIGIT = 5e-4
_RATES = ("sum_rate", "weighted_sum_rate", "user_rates")
_ERRORS = ("standard_error", "weighted_standard_error", "user_standard_errors", "draws")


class Column(NamedTuple):
    """One kind of rate. `plain` is its weighted sum without precoding, and `section` what goes below the table."""

    title: str
    rates: Rate | None
    section: Section
    plain: Any = None
    uniform: Any = None  # the weighted sum of the best design without shaping


def rate_section(problem: Problem, columns: Sequence[Column]) -> Section:
    """Each user's rate, their sums, and the gain over no precoding."""
    rows = [
        [
            k,
            f"{problem.rx}×{user.channel.tx}",
            streams_in_words(user),
            f"{user.snr_db:z.1f}",
            weight_in_words(user),
        ]
        for k, user in enumerate(problem.users, 1)
    ]
    compares = any(column.plain is not None for column in columns)
    rows += [[label, "", "", "", ""] for label in ["sum", "weighted sum"] + ["no precoding", "gain"] * compares]
    for column in columns:
        cells = _cells(problem, column, compares)
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    if any(column.uniform is not None for column in columns):
        uniform = ["n/a" if column.uniform is None else f"{column.uniform:.3f}" for column in columns]
        rows.insert(len(problem.users) + 2, ["uniform design", "", "", "", "", *uniform])
    if distinct_weights(problem) == {1}:
        del rows[len(problem.users) + 1]
    header = ["user", "rx×tx", "streams", "SNR dB", "weight", *(column.title for column in columns)]
    figures = Section({"pilots": problem.pilots}, ["", *table(header, rows)])
    return sum((column.section for column in columns), figures)


def _cells(problem: Problem, column: Column, compares: bool) -> list[str]:
    figures: list[Any] = [None] * (len(problem.users) + 2 + 2 * compares)
    if column.rates is not None:
        each, weighted = column.rates.user_rates, float(column.rates.weighted_sum_rate)
        gain = [float(column.plain), weighted - float(column.plain)] if compares else []
        by_user = [None] * len(problem.users) if each is None else list(each)
        figures = [*by_user, column.rates.sum_rate, weighted, *gain]
    if not all(figure is None or np.isfinite(figure) for figure in figures):
        raise RuntimeError("the rates are not finite: the powers are beyond what this precision can hold")
    return ["n/a" if figure is None else f"{figure:.3f}" for figure in figures]


def _figures(prefix: str, rate: Rate | Unavailable, *names: str) -> dict[str, Any]:
    return {f"{prefix}_{name}": getattr(rate, name, None) for name in names}


def asymptotic_column(problem: Problem, rates: Rate | Unavailable, plain: Any = None) -> Column:
    summary = _figures("asymptotic", rates, *_RATES) | {"converged": getattr(rates, "converged", None)}
    if isinstance(rates, Unavailable):
        line = f"The asymptotic rate is unavailable: {rates.reason}."
        return Column("asymptotic", None, remark(Rank.ADVICE, line, summary | {"asymptotic_unavailable": rates.reason}))
    if not rates.converged and np.isfinite(rates.weighted_sum_rate):
        warnings.warn("a fixed point did not converge, so the asymptotic rates are not to be trusted", stacklevel=1)
    line = "Column asymptotic is the paper's large-array approximation, on the model."
    if problem.has_mean:
        line += " With a mean, it is that on samples, for fixed draws from the model."
    section = remark(Rank.DETAIL, line, summary)
    if rates.user_rates is None:
        reason = f"they would take long for so many users; {command('rate', 'asymptotic_rates')} gives them"
        line = f"The users' asymptotic rates are left out: {reason}."
        section += remark(Rank.ADVICE, line, {"user_rates_unavailable": reason})
    return Column("asymptotic", rates, section, plain)


def exact_column(problem: Problem, rate: Rate, is_asked: bool, plain: Any = None) -> Column:
    """A rate that was not asked for has a short budget, and says only in its error that this ran out."""
    source = source_name(problem)
    if is_asked and not rate.converged:
        warnings.warn("the exact rate stopped at its budget, short of its target standard error", stacklevel=1)
    section = remark(
        Rank.CAPTION,
        f"Rates are in bit/s/Hz. Exact ones are the true rates on the {source} (±{rate.standard_error:.3f} in the "
        f"sum), and need a joint receiver. {knowledge_in_words(problem)}",
        _figures("exact", rate, *_RATES, *_ERRORS, "converged") | {"exact_on": source},
    )
    if rate.gap > 0 or needs_bounds(problem):
        lower, upper = rate.sum_rate - rate.gap / 2, rate.sum_rate + rate.gap / 2
        error = rate.standard_error - rate.gap / 2
        section += remark(
            Rank.ADVICE if rate.gap > 4 * error else Rank.DETAIL,
            f"Column exact is the middle of two bounds: the sum lies between {lower:.2f} and {upper:.2f} "
            f"(±{error:.2f}).",
            {"exact_lower": lower, "exact_upper": upper},
        )
    return Column("exact", rate, section, plain)


def misleading(problem: Problem, asymptotic: Rate | Unavailable, true: Rate) -> list[str]:
    """How far the asymptotic rate is from the true one, if that is far."""
    if isinstance(asymptotic, Unavailable) or not is_far(problem, asymptotic, true):
        return []
    excess = float(asymptotic.weighted_sum_rate - true.weighted_sum_rate)
    side = "above" if excess > 0 else "below"
    return [f"the asymptotic rate is {abs(excess):.2f} bit/s/Hz {side} the true one; go by the column exact"]


def as_remarks(doubts: Sequence[str]) -> Section:
    return Section({"warnings": list(doubts)}, remarks=[(Rank.ADVICE, f"{d[0].upper()}{d[1:]}.") for d in doubts])


def without_true_rate(problem: Problem, fits: Mapping[int, FitQuality], exact: bool | None) -> Section:
    """The caption where the true rate was left out: on request if `exact` is False, and else for its cost."""
    warn_of_model_rates(problem, fits, exact)
    line = (
        "Rates are in bit/s/Hz. Asymptotic ones are the paper's approximation on the model, and need a joint receiver."
    )
    section = remark(Rank.CAPTION, f"{line} {knowledge_in_words(problem)}")
    if exact is None:
        line = (
            f"The rate is unchecked: the true one would take long here, and can differ by much. See {option('exact')}."
        )
        section += remark(Rank.CAUTION, line, {"exact_sum_rate": None, "exact_unchecked": True})
    return section


def sample_error_section(error: SampleError) -> Section:
    size = f"{'roughly ' * error.is_rough}±{error.bits:.3f}"
    if error.bits > FEW_SAMPLES:
        message = f"there are few samples: on others from the same channel, the sum rate would differ by {size}"
        warnings.warn(message, stacklevel=1)
    line = f"The number of samples adds {size} in the sum."
    summary = {"sample_error": error.bits, "sample_error_is_rough": error.is_rough}
    return remark(Rank.ADVICE, line, summary) if error.bits else Section()


def receiver_column(problem: Problem, found: Rate, receiver: Receiver) -> Column:
    summary = {"receiver": receiver} | _receiver_figures(problem, found, "receiver")
    line = assumptions(problem, receiver, float(found.standard_error), f"The {receiver} rates")
    return Column(receiver, found, remark(Rank.CAPTION, line, summary))


def lmmse_column(problem: Problem, found: Rate | Unavailable, plain: Any) -> Column:
    """What a design is worth behind an LMMSE filter, which it was not made for."""
    summary = _receiver_figures(problem, found, "lmmse")
    if isinstance(found, Unavailable):
        summary |= {"lmmse_no_precoding_rate": None, "lmmse_unavailable": found.reason}
        line = f"The rate behind LMMSE is unavailable: {found.reason}."
        return Column("lmmse", None, remark(Rank.ADVICE, line, summary))
    summary |= {"lmmse_no_precoding_rate": plain.weighted_sum_rate, "lmmse_unavailable": None}
    error = f" (±{found.standard_error:.3f} in the sum)" if found.standard_error else ""
    line = f"Column lmmse is on the {source_name(problem)}{error}, behind an LMMSE filter and bit-wise decoders."
    section = remark(Rank.DETAIL, line, summary)
    if any(user.is_grouped for user in problem.users):
        line = "Except in the asymptotic column, no precoding is one antenna for each stream, also for grouped users."
        section += remark(Rank.DETAIL, line)
    if found.weighted_sum_rate < plain.weighted_sum_rate - _LAST_DIGIT:
        line = f"Behind LMMSE this design is worse than no precoding. {command('adapt')} designs for that receiver."
        section += remark(Rank.ADVICE, line)
    return Column("lmmse", found, section, plain.weighted_sum_rate)


def _receiver_figures(problem: Problem, found: Rate | Unavailable, prefix: str) -> dict[str, Any]:
    return _figures(prefix, found, *_RATES, *_ERRORS) | {f"{prefix}_on": source_name(problem)}
