"""The table of rates that `design` and `rate` print."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxprecode.asymptotic.rates import Rates
from jaxprecode.exact.rates import ExactRate
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import Problem
from jaxprecode.text import Section, table


def rate_section(
    problem: Problem, rates: Rates, exact: ExactRate | None, plain: tuple[Any, Any] | None = None
) -> Section:
    """Each user's rate, their sums, and the gain over the `plain` weighted sum rates, asymptotic and exact."""
    rates, exact = jax.device_get((rates, exact))
    if not np.isfinite(rates.user_rates).all():
        raise RuntimeError("the rates are not finite: the powers are beyond what this precision can hold")
    summary: dict[str, Any] = rates._asdict() | {"sum_rate": rates.user_rates.sum()}
    if not rates.converged:
        warnings.warn("a fixed point did not converge, so the asymptotic rates are not to be trusted", stacklevel=1)
    header = ["user", "rx×tx", "streams", "SNR dB", "weight", "asymptotic"]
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
    totals = ["sum", "weighted sum"] + ["no precoding", "gain"] * bool(plain)
    rows += [[label, "", "", "", ""] for label in totals]

    def add_column(user_rates: Any, weighted: Any, baseline: Any) -> None:
        figures = [*user_rates, user_rates.sum(), weighted] + ([baseline, weighted - baseline] if plain else [])
        for row, figure in zip(rows, figures, strict=True):
            row.append(f"{figure:.3f}")

    add_column(rates.user_rates, rates.weighted_sum_rate, plain and plain[0])
    caption = "Rates are in bit/s/Hz."
    if exact:
        header.append("exact")
        add_column(exact.user_rates, exact.weighted_sum_rate, plain and float(plain[1]))
        source = source_name(problem)
        summary |= {f"exact_{name}": value for name, value in exact._asdict().items()} | {"exact_on": source}
        caption += f" Exact ones are on the {source}, with a standard error of {exact.standard_error:.3f} in the sum."
        if not exact.converged:
            warnings.warn("the exact rate stopped short of its target standard error", stacklevel=1)
    if all(user.weight == 1 for user in problem.users):
        del rows[len(problem.users) + 1]
    return Section(summary, ["", *table(header, rows), caption])
