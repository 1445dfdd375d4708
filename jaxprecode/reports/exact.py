"""The true rate of a design, and what it says of the asymptotic one."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import Rates
from jaxprecode.errors import option
from jaxprecode.exact.bounds import RateBounds, least_budget, rate_bounds
from jaxprecode.exact.monte_carlo import ExactRate, exact_is_cheap, exact_rate, middle_of, needs_bounds
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.reports.rate_table import Column, exact_column
from jaxprecode.reports.runner import Runner
from jaxprecode.text import Section

_SHORT_BUDGET = 0.3
_FAR, _FAR_BITS, _VERY_FAR = 0.03, 0.3, 0.1  # a share of the true rate that is also many bits, or a large share


def unchecked() -> Section:
    line = f"The rate is unchecked: the true one would take long here, and can differ by much. See {option('exact')}."
    return Section({"exact_sum_rate": None, "exact_unchecked": True}, [line])


def is_quick(problem: Problem) -> bool:
    return exact_is_cheap(problem) or least_budget(problem) <= 2 * _SHORT_BUDGET


def true_rate(
    runner: Runner, problem: Problem, precoders: Precoders, key: PRNGKeyArray, is_asked: bool
) -> ExactRate | RateBounds:
    """In a short budget, unless it was asked for. JAX computes it while the caller goes on."""
    if exact_is_cheap(problem) or (is_asked and not needs_bounds(problem)):
        return exact_rate(problem, precoders, key, mesh=runner.mesh)
    short: dict[str, Any] = {} if is_asked else {"budget": _SHORT_BUDGET, "max_particles": 128}
    return rate_bounds(problem, precoders, key, mesh=runner.mesh, **short)


def truth_column(
    problem: Problem, found: ExactRate | RateBounds, plain: ExactRate | RateBounds, asymptotic: Rates, is_asked: bool
) -> Column:
    """With the true gain, and a warning where the asymptotic rate misleads."""
    found, plain = jax.device_get((found, plain))
    true, base = (middle_of(each) if isinstance(each, RateBounds) else each for each in (found, plain))
    column = exact_column(problem, found, base.weighted_sum_rate, is_asked or isinstance(found, ExactRate))
    gain = float(true.weighted_sum_rate - base.weighted_sum_rate)
    error = float(true.weighted_standard_error**2 + base.weighted_standard_error**2) ** 0.5
    excess, doubts = float(asymptotic.weighted_sum_rate - true.weighted_sum_rate), []
    bits = _FAR_BITS * max(float(user.weight) for user in problem.users)
    allowed = np.clip(bits, _FAR * true.weighted_sum_rate, _VERY_FAR * true.weighted_sum_rate)
    if abs(excess) > allowed + 2 * true.weighted_standard_error:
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
