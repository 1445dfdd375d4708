"""Which rates a report or a study takes of given precoders, and the budget of each that comes unasked."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import Rates, asymptotic_rates, design_rates
from jaxprecode.asymptotic.system import kinds_of
from jaxprecode.asymptotic.user_sums import summable_users
from jaxprecode.errors import InputError, command, option
from jaxprecode.exact.bounds import RateBounds, least_budget, rate_bounds
from jaxprecode.exact.monte_carlo import ExactRate, bounds_for, exact_rate, middle_of, needs_bounds
from jaxprecode.model.channels import FitQuality, fit_quality
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, recorded_together
from jaxprecode.model.padded_samples import with_padded_samples
from jaxprecode.model.problem import Precoders, Problem, distinct_weights
from jaxprecode.receivers.ergodic import ReceiverRate, receiver_rate, require_receiver
from jaxprecode.sums.noise import NoiseRule

TrueRate = ExactRate | RateBounds
LINE_OF_SIGHT = 0.25  # the share of the power in a steady ray, from which the model misleads
_CHEAP_VECTORS, _CHEAP_ENTRIES = 4096, 1024  # of a full sum, and of its joint channel
_SPARE_BUDGET = 0.3  # of `rate_bounds`
_FAR, _FAR_BITS, _VERY_FAR = 0.03, 0.3, 0.1  # a share of the true rate that is also many bits, or a large share
_ON_SAMPLES_SECONDS = 3
_FEW_USERS, _USER_RATES_SECONDS = 16, 10  # the rates of so few cost less than their search
_LMMSE_STREAMS, _LMMSE_DRAWS = 512, 4096
_LMMSE_OPERATIONS = 2**28  # for draws. Taking every sample leaves no error, and is worth 16 times as many


class Unavailable(NamedTuple):
    """In place of a rate."""

    reason: str


def asked_for_true_rate(exact: bool | None, on: Source | None, precision: float | None) -> bool | None:
    """To name the samples, or an error to reach, is to ask for the true rate."""
    return True if exact is None and (on == "samples" or precision is not None) else exact


def true_rate_method(
    problem: Problem, exact: bool | None, precision: float | None = None, or_bounds: bool = True
) -> Callable[..., TrueRate] | None:
    """How the true rate is found: a function with the arguments of `exact_rate`, or None if it is left out.

    One that is asked for is the full sum where that is possible, and otherwise bounds. Unasked, it is the full sum if
    that takes seconds at most, `or_bounds` on a short budget, if they fit into that.
    """
    inputs = sum(user.channel.tx for user in problem.users)
    is_cheap = alphabet_size(problem.alphabet) <= _CHEAP_VECTORS and problem.rx * inputs <= _CHEAP_ENTRIES
    if exact or (exact is None and is_cheap):
        return functools.partial(bounds_for if needs_bounds(problem) else exact_rate, precision=precision)
    if exact is None and or_bounds and least_budget(problem) <= 2 * _SPARE_BUDGET:
        return functools.partial(rate_bounds, budget=_SPARE_BUDGET, max_particles=128)
    return None


def evaluation_seconds(problem: Problem) -> float:
    """Roughly, one asymptotic rate of all users on two CPU cores: their constellation sums, and the matrices of R."""
    return _sums_seconds(problem, on_axes=True) + 3e-9 * len(problem.users) * problem.rx**3


def _sums_seconds(problem: Problem, on_axes: bool) -> float:
    kinds = kinds_of(problem)
    return sum(1.5e-4 * len(kind.users) * kind.groups * alphabet_size(kind.summed(on_axes)) ** 0.7 for kind in kinds)


def search_seconds(problem: Problem) -> float:
    """Roughly, `optimize` with its default settings."""
    return 25 * len({float(user.weight) for user in problem.users}) * evaluation_seconds(problem)


def is_far(problem: Problem, asymptotic: Any, found: TrueRate) -> bool:
    """Whether this weighted sum misleads, beside the true one."""
    true, bits = middle_of(found), _FAR_BITS * max(float(user.weight) for user in problem.users)
    allowed = np.clip(bits, _FAR * true.weighted_sum_rate, _VERY_FAR * true.weighted_sum_rate)
    return bool(abs(asymptotic - true.weighted_sum_rate) > allowed + 2 * true.weighted_standard_error)


def fits_of(problem: Problem) -> dict[int, FitQuality]:
    """For each user who has samples, counted from 1."""
    users = enumerate(problem.users, 1)
    return {number: fit_quality(user.channel) for number, user in users if user.channel.samples is not None}


def is_outside_the_model(fit: FitQuality) -> bool:
    return fit.steady_power > LINE_OF_SIGHT or fit.power_spread_db > 0


def warn_of_model_rates(problem: Problem, fits: Mapping[int, FitQuality], exact: bool | None) -> None:
    """Where asymptotic rates stand in for those of samples: unasked, or on request though the model cannot hold."""
    if problem.has_samples and (exact is None or any(map(is_outside_the_model, fits.values()))):
        cause = "the true rate would take long here" if exact is None else "the samples are outside the model"
        message = (
            f"{cause}: the asymptotic rates are not those of the channel, and can be far from them; "
            f"{option('exact')} gives the true ones"
        )
        warnings.warn(message, stacklevel=1)


def rates_on_samples(problem: Problem, precoders: Precoders, rule: NoiseRule, is_asked: bool) -> Rates | None:
    """The asymptotic rates on the samples themselves, if all users have equally many and that takes seconds at most."""
    count, streams = recorded_together(problem), len(problem.alphabet)
    if not count or _sums_seconds(problem, on_axes=False) + 4e-8 * count * streams**3 > _ON_SAMPLES_SECONDS:
        return None
    return budgeted_rates(with_padded_samples(problem, least=1), precoders, rule, is_asked)


def budgeted_rates(problem: Problem, precoders: Precoders, rule: NoiseRule, is_asked: bool) -> Rates:
    """Asymptotic rates, on any samples. The users' own cost one evaluation each, and are None if that is too much."""
    users = len(problem.users)
    has_each = is_asked or users <= _FEW_USERS or users * evaluation_seconds(problem) <= _USER_RATES_SECONDS
    rates: Any = jax.device_get(design_rates(problem, precoders, rule, has_each)[0])
    return rates if has_each else rates._replace(user_rates=None)


def summable_rates(problem: Problem, precoders: Precoders, rule: NoiseRule) -> Rates | Unavailable:
    """The asymptotic rates, unless the sum over groups does not cover these precoders."""
    is_grouped = any(user.is_grouped for user in problem.users) and not problem.has_mean
    if not is_grouped or (separate := np.asarray(summable_users(problem.without_samples(), precoders))).all():
        return jax.device_get(asymptotic_rates(problem, precoders, rule))
    user = np.argmin(separate) + 1
    return Unavailable(f"it is summed per group of streams for user {user}, whose precoder mixes the groups")


def budgeted_lmmse_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, mesh: Mesh | None = None
) -> ReceiverRate | Unavailable:
    """On every sample if that is quick, and otherwise on a few draws."""
    streams, inputs = len(problem.alphabet), sum(user.channel.tx for user in problem.users)
    try:
        require_receiver(problem, "lmmse")
    except InputError as error:
        return Unavailable(str(error))
    if streams > _LMMSE_STREAMS:
        way = command("rate --receiver lmmse", "receiver_rate")
        return Unavailable(f"above {_LMMSE_STREAMS} streams it is left to {way}")
    cost, samples = (problem.rx + streams) * max(streams, inputs) * streams, recorded_together(problem)
    if samples and samples * cost <= 16 * _LMMSE_OPERATIONS:
        return jax.device_get(receiver_rate(problem, precoders, key, mesh=mesh))
    drawing = 0 if samples else problem.rx**2 * inputs // 16
    draws = int(np.clip(_LMMSE_OPERATIONS // max(cost, drawing), 16, _LMMSE_DRAWS))
    return jax.device_get(receiver_rate(problem, precoders, key, draws=draws, mesh=mesh))


def best_sum(problem: Problem, *rates: Any) -> float:
    """The sum rate by the first of these results that has one; roughly, if it has only the weighted sum."""
    found = next(each for each in rates if each and not isinstance(each, Unavailable))
    found = middle_of(found) if isinstance(found, RateBounds) else found
    is_whole = found.user_rates is not None
    return float(
        np.sum(found.user_rates) if is_whole else found.weighted_sum_rate / np.mean(list(distinct_weights(problem)))
    )
