"""The rates of given precoders, for `design`, `rate` and `sweep`, and the effort of each that comes unasked."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import asymptotic_rates, design_rates
from jaxprecode.asymptotic.user_sums import summable_users
from jaxprecode.designs.true_design import UNASKED_STREAMS
from jaxprecode.errors import InputError, command, option
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.bounds import require_bounded
from jaxprecode.exact.monte_carlo import Effort, exact_rate, unasked_rate
from jaxprecode.model.channels import FitQuality, fit_quality
from jaxprecode.model.draws import Source, recorded_together
from jaxprecode.model.precision import in_own_precision, single_precision_for
from jaxprecode.model.problem import Precoders, Problem, distinct_weights, with_shaping_as_data
from jaxprecode.model.rate import Rate
from jaxprecode.receivers.ergodic import Receiver, rate_of_senders, receiver_rate, require_receiver
from jaxprecode.studies.sample_error import SampleError, rough_error
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule

LINE_OF_SIGHT = 0.25  # the share of the power in a steady ray, from which the model misleads
_FAR, _FAR_BITS, _VERY_FAR = 0.03, 0.3, 0.1  # a share of the true rate that is also many bits, or a large share
# Bounds so many bits apart, as for large QAM on as many streams as antennas, are taken again where that is affordable.
_WIDE_GAP, _FEW_STREAMS = 0.3, 32
_FEW_USERS, _MANY_USERS = 16, 64  # the asymptotic rates of so few cost less than their search
_USER_OPERATIONS = 2**31  # for the rates of more users: each takes one matrix of rx³ for every user
_LMMSE_STREAMS, _LMMSE_DRAWS = 512, 4096
_LMMSE_OPERATIONS = 2**28  # for draws. Taking every sample leaves no error, and is worth 16 times as many


class Unavailable(NamedTuple):
    """In place of a rate."""

    reason: str


class Rating(NamedTuple):
    """Which rates are wanted."""

    exact: bool | None = None  # None gives the true rate on a short budget
    precision: float | None = None  # of one that is asked for
    drops: int = 1  # in the mean that it enters, which needs each only to √n times its error
    asymptotic: Source | None = "model"
    every_user: bool = True  # whether their asymptotic rates are wanted at any cost
    receiver: Receiver | None = None
    glances_at_lmmse: bool = False  # on a short budget
    rule: NoiseRule = DEFAULT_RULE
    mesh: Mesh | None = None


class Evaluation(NamedTuple):
    """The rates on the host. Those that were not wanted are None."""

    true: Rate | None
    asymptotic: Rate | Unavailable | None
    behind: Rate | Unavailable | None  # a receiver
    sample_error: SampleError  # in the first of those sums


def evaluate(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    rating: Rating,
    *,
    stand_in: Precoders | None = None,
    true: Rate | None = None,
) -> Evaluation:
    """On any samples that the `problem` has. A `true` rate that is known serves unless a precise one is asked for.

    The asymptotic rate is that of the `stand_in`, as a grouped user without precoding needs one.
    """
    if rating.exact is False:
        true = None
    elif rating.exact or true is None:
        true = _true_rate(problem, precoders, key, rating)
    if true is not None and not rating.exact and true.gap > _WIDE_GAP and len(problem.alphabet) <= _FEW_STREAMS:
        batch = Batch.of_particles(problem, 4 * Batch.quick(problem).swarms[0])
        true = unasked_rate(problem, jax.device_get(precoders), key, batch, rating.mesh)
    asymptotic = rating.asymptotic and _asymptotic_rate(problem, stand_in or precoders, rating)
    behind: Rate | Unavailable | None = None
    if rating.receiver:
        behind = rate_of_senders(problem, precoders, key, rating.receiver, rating.mesh)
    elif rating.glances_at_lmmse:
        behind = _budgeted_lmmse_rate(problem, precoders, key, rating.mesh)
    if true is not None and true.sample_error is not None:
        return Evaluation(true, asymptotic, behind, SampleError(float(true.sample_error)))
    sums = [_sum_of(problem, rate) for rate in (true, behind, asymptotic) if isinstance(rate, Rate)]
    return Evaluation(true, asymptotic, behind, rough_error(problem, precoders, sums[0]) if sums else SampleError())


def asked_for_true_rate(exact: bool | None, on: Source | None, precision: float | None) -> bool | None:
    """To name the samples, or an error to reach, is to ask for the true rate."""
    return True if exact is None and (on == "samples" or precision is not None) else exact


def for_a_report(problem: Problem, exact: bool | None) -> bool | None:
    """A report's columns have their titles, so it can leave out a true rate that is costly and was not asked for."""
    return False if exact is None and len(problem.alphabet) > UNASKED_STREAMS else exact


def _true_rate(problem: Problem, precoders: Precoders, key: PRNGKeyArray, rating: Rating) -> Rate:
    require_bounded(problem := with_shaping_as_data(problem))
    batch = Batch.quick(problem)
    slack = 1 if batch.swarms else rating.drops**0.5  # no mean shrinks the gap between two bounds
    if not rating.exact:
        return unasked_rate(problem, precoders, key, batch, rating.mesh, slack)
    precision = rating.precision if slack == 1 else slack * (rating.precision or Effort.unasked(batch).precision)
    with single_precision_for(problem):
        found = exact_rate(problem, precoders, key, precision=precision, mesh=rating.mesh)
    return in_own_precision(found)


def _asymptotic_rate(problem: Problem, precoders: Precoders, rating: Rating) -> Rate | Unavailable:
    """The users' own rates cost one evaluation each, and are None if that is too much."""
    if rating.asymptotic == "samples":
        return jax.device_get(asymptotic_rates(problem, precoders, rating.rule, on="samples"))
    problem, users = with_shaping_as_data(problem.without_samples()), len(problem.users)
    is_grouped = any(user.is_grouped for user in problem.users) and not problem.has_mean
    if is_grouped and not (separate := np.asarray(summable_users(problem, precoders))).all():
        user = np.argmin(separate) + 1
        return Unavailable(f"it is summed per group of streams for user {user}, whose precoder mixes the groups")
    is_quick = users <= _FEW_USERS or (users <= _MANY_USERS and users**2 * problem.rx**3 <= _USER_OPERATIONS)
    has_each = rating.every_user or is_quick
    rate: Any = jax.device_get(design_rates(problem, precoders, rating.rule, has_each)[0])
    if has_each:
        return rate
    weight, *others = distinct_weights(problem)
    total: Any = None if others else rate.weighted_sum_rate / weight
    return dataclasses.replace(rate, user_rates=None, sum_rate=total)


def _budgeted_lmmse_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, mesh: Mesh | None
) -> Rate | Unavailable:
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
    if samples and problem.pilots is None and samples * cost <= 16 * _LMMSE_OPERATIONS:
        return jax.device_get(receiver_rate(problem, precoders, key, mesh=mesh))
    drawing = 0 if samples else problem.rx**2 * inputs // 16
    draws = int(np.clip(_LMMSE_OPERATIONS // max(cost, drawing), 16, _LMMSE_DRAWS))
    return jax.device_get(receiver_rate(problem, precoders, key, draws=draws, mesh=mesh))


def _sum_of(problem: Problem, rate: Rate) -> float:
    """Roughly, if the rate has only the weighted sum."""
    is_whole = rate.sum_rate is not None
    return float(rate.sum_rate if is_whole else rate.weighted_sum_rate / np.mean(list(distinct_weights(problem))))


def is_far(problem: Problem, asymptotic: Rate, true: Rate) -> bool:
    """Whether the asymptotic weighted sum misleads, beside the true one."""
    bits = _FAR_BITS * max(float(user.weight) for user in problem.users)
    allowed = np.clip(bits, _FAR * true.weighted_sum_rate, _VERY_FAR * true.weighted_sum_rate)
    return bool(abs(asymptotic.weighted_sum_rate - true.weighted_sum_rate) > allowed + 2 * true.weighted_standard_error)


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
