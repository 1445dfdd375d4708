"""The table of rates that `design` and `rate` print."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import Rates, asymptotic_rates
from jaxprecode.asymptotic.user_sums import summable_users
from jaxprecode.exact.bounds import RateBounds
from jaxprecode.exact.monte_carlo import ExactRate, middle_of
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.receivers.ergodic import Receiver, ReceiverRate, assumptions, rate_of_senders
from jaxprecode.sums.noise import NoiseRule
from jaxprecode.text import Section, table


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
        cells = ["n/a"] * len(rows)
        if column.rates is not None:
            user_rates, weighted = np.asarray(column.rates.user_rates), float(column.rates.weighted_sum_rate)
            if not np.isfinite(user_rates).all():
                raise RuntimeError("the rates are not finite: the powers are beyond what this precision can hold")
            gain = [float(column.plain), weighted - float(column.plain)] if compares else []
            cells = [f"{figure:.3f}" for figure in [*user_rates, user_rates.sum(), weighted, *gain]]
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    if all(user.weight == 1 for user in problem.users):
        del rows[len(problem.users) + 1]
    header = ["user", "rx×tx", "streams", "SNR dB", "weight", *(column.title for column in columns)]
    return sum((column.section for column in columns), Section({}, ["", *table(header, rows)]))


def asymptotic_column(rates: Rates, plain: Any = None) -> Column:
    rates = jax.device_get(rates)
    if not rates.converged and np.isfinite(rates.user_rates).all():
        warnings.warn("a fixed point did not converge, so the asymptotic rates are not to be trusted", stacklevel=1)
    summary = rates._asdict() | {"sum_rate": rates.user_rates.sum()}
    line = "Rates are in bit/s/Hz. Asymptotic ones are on the model, and need a joint receiver."
    return Column("asymptotic", rates, Section(summary, [line]), plain)


def optional_asymptotic_column(problem: Problem, precoders: Precoders, rule: NoiseRule) -> Column:
    """Empty, with the reason, for precoders that the sum over groups does not cover."""
    is_grouped = any(user.is_grouped for user in problem.users)
    if not is_grouped or (separate := np.asarray(summable_users(problem.without_samples(), precoders))).all():
        return asymptotic_column(asymptotic_rates(problem, precoders, rule))
    reason = f"it is summed per group of streams for user {np.argmin(separate) + 1}, whose precoder mixes the groups"
    summary = dict.fromkeys((*Rates._fields, "sum_rate")) | {"asymptotic_unavailable": reason}
    return Column("asymptotic", None, Section(summary, [f"The asymptotic rate is unavailable: {reason}."]))


def exact_column(problem: Problem, found: ExactRate | RateBounds, plain: Any = None, warns: bool = True) -> Column:
    found, source = jax.device_get(found), source_name(problem)
    exact = middle_of(found) if isinstance(found, RateBounds) else found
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


def receiver_column(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, receiver: Receiver, mesh: Mesh | None
) -> Column:
    found = rate_of_senders(problem, precoders, key, receiver, mesh)
    summary = {"receiver": receiver} | receiver_figures(problem, found, "receiver")
    line = assumptions(problem, receiver, float(found.standard_error), f"The {receiver} rates")
    return Column(receiver, found, Section(summary, [line]))


def receiver_figures(problem: Problem, found: ReceiverRate | None, prefix: str) -> dict[str, Any]:
    figures = {field.name: found and getattr(found, field.name) for field in dataclasses.fields(ReceiverRate)}
    return {f"{prefix}_{name}": value for name, value in (figures | {"on": source_name(problem)}).items()}
