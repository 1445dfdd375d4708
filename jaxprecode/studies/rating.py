"""The columns of a study's row: the rates of one design on its channel, and their means over drops."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.plan import Plan
from jaxprecode.designs.contest import LEAST_ROOM
from jaxprecode.designs.instantaneous import instantaneous_rate, require_instantaneous
from jaxprecode.designs.schemes import transmitted
from jaxprecode.designs.true_design import SATURATED, Design
from jaxprecode.errors import InputError, naming, option
from jaxprecode.exact.bounds import require_bounded
from jaxprecode.exact.monte_carlo import PRECISION
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice
from jaxprecode.model.draws import Source, require_joint_samples, source_name
from jaxprecode.model.problem import Problem, distinct_weights, weighted_bits_sent, with_channels_of
from jaxprecode.model.rate import Rate
from jaxprecode.receivers.ergodic import Receiver, require_receiver
from jaxprecode.studies.evaluation import (
    Rating,
    Unavailable,
    asked_for_true_rate,
    evaluate,
    fits_of,
    warn_of_model_rates,
)
from jaxprecode.studies.rows import Row, per_user
from jaxprecode.studies.sample_error import FEW_SAMPLES, SampleError, rough_error

PLANNED_SCHEMES = ("adapted", "eigenbeam")  # behind a receiver
GAUSSIAN_SCHEMES = {"gp_gaussian": "gp", "np_gaussian": "np"}
_ON_THE_TRUE_RATE = {"instantaneous": require_instantaneous, "refined": require_bounded, "shaped": require_bounded}
_HALF_GAP = "half_gap"  # of bounds on the true rate: the part of an error that no mean over drops shrinks
_NO_ERRORS: Row = {"standard_error": None, "weighted_standard_error": None}


class Rater(NamedTuple):
    """What gives a design its columns: the rate behind the `receiver`, or else the true or the asymptotic one."""

    rating: Rating
    on: Source  # of an asymptotic rate, where no other is wanted

    @classmethod
    def checked(
        cls,
        drops: Sequence[Problem],
        schemes: Sequence[str],
        exact: bool | None,
        precision: float | None,
        receiver: Receiver | None,
        mesh: Mesh | None,
        on: Source | None,
    ) -> "Rater":
        """Refuses, before any work, what the schemes cannot do."""
        if receiver is not None:
            checked_choice(receiver, get_args(Receiver), "receiver")
            if exact is not None and not exact:
                raise InputError("exact: there is no asymptotic rate behind a receiver; leave one of the two out")
            if "instantaneous" in schemes:
                raise InputError(
                    "schemes: instantaneous designs and rates each draw for joint decoding, so it takes no receiver"
                )
        for problem in drops:
            for scheme in schemes:
                if receiver and scheme not in PLANNED_SCHEMES:
                    with naming(f"scheme {scheme}"):
                        require_receiver(_sending(scheme, problem), receiver)
                if require := _ON_THE_TRUE_RATE.get(scheme):
                    require(problem)
        if precision is not None and (receiver or (exact is not None and not exact)):
            cause = "behind a receiver" if receiver else "on asymptotic rates"
            warnings.warn(f"a target for the standard error has no effect {cause}", stacklevel=5)
        exact = asked_for_true_rate(exact, on, precision)
        if receiver:
            return cls(Rating(exact=False, asymptotic=None, receiver=receiver, mesh=mesh), "model")
        streams = max(len(drop.alphabet) for drop in drops)
        if exact is None and streams > limits.BOUNDED_STREAMS:
            raise InputError(
                f"{streams} streams are too many for the true rate, which takes {limits.BOUNDED_STREAMS}: "
                f"{option('exact', False)} gives asymptotic rates"
            )
        exact = None if exact is None else bool(exact)
        if exact is False and (sampled := [drop for drop in drops if drop.has_samples]):
            if on == "samples":
                for drop in sampled:
                    require_joint_samples(drop)
            fits = dict(enumerate(fit for drop in sampled for fit in fits_of(drop).values()))
            warn_of_model_rates(sampled[0], fits, exact)
        return cls(Rating(exact=exact, precision=precision, drops=len(drops), mesh=mesh), on or "model")

    @property
    def is_exact(self) -> bool:
        return self.rating.receiver is not None or self.rating.exact is not False

    def study(self, drops: Sequence[Problem], truths: Sequence[Problem], subbands: int = 1) -> Row:
        """The columns that all rows share."""
        return {
            "receiver": self.rating.receiver,
            "exact": self.is_exact,
            "on": source_name(truths[0]) if self.is_exact else self.on,
            "users": len(drops[0].users),
            "unequal_weights": any(len(distinct_weights(drop)) > 1 for drop in drops),
            "drops": len(truths) // subbands,
            "subbands": subbands,
            "pilots": None if drops[0].pilots is None else float(drops[0].pilots),
        }

    def columns(self, scheme: str, problem: Problem, design: Design, key: PRNGKeyArray) -> Row:
        problem, rating = _sending(scheme, problem), self.rating
        sent = jax.device_get(transmitted(GAUSSIAN_SCHEMES.get(scheme, scheme), problem, design.precoders))
        if scheme == "instantaneous":
            precision = (rating.precision or PRECISION) * rating.drops**0.5
            rate = instantaneous_rate(problem, sent, key, precision=precision, mesh=rating.mesh)
            error = SampleError(float(rate.sample_error or 0))
            return _rate_columns(problem, rate, error) | {"converged": bool(rate.converged)}
        found = evaluate(problem, sent, key, rating, stand_in=None if scheme == "np_gaussian" else design.precoders)
        if isinstance(found.behind, Rate):
            return _rate_columns(problem, found.behind, found.sample_error) | {"converged": bool(design.converged)}
        asymptotic = _asymptotic_columns(problem, found.asymptotic)
        converged = bool(design.converged & getattr(found.asymptotic, "converged", True))
        if found.true:
            row = _rate_columns(problem, found.true, found.sample_error)
            converged &= bool(found.true.converged) or not rating.exact  # a short budget has no target
        elif self.on == "samples":
            sampled: Any = evaluate(problem, sent, key, rating._replace(asymptotic="samples")).asymptotic
            row = _NO_ERRORS | _asymptotic_columns(problem, sampled)
            converged &= bool(sampled.converged)
        elif isinstance(found.asymptotic, Unavailable):
            reason = found.asymptotic.reason
            raise InputError(f"scheme {scheme} has no asymptotic rate, as {reason}; ask for exact rates")
        else:
            row = _NO_ERRORS | asymptotic
        row["converged"] = converged and math.isfinite(row["sum_rate"])
        return row | {f"asymptotic_{column}": value for column, value in asymptotic.items()}

    def plan_columns(self, scheme: str, plan: Plan, truth: Problem | None, key: PRNGKeyArray) -> Row:
        """With the plan's own rates, unless there is a `truth` to rate it on."""
        if scheme == "eigenbeam":
            if "eigenbeams" not in plan.baselines:
                raise InputError("scheme eigenbeam: no choice of eigenbeams meets the objective")
            plan = plan.baselines["eigenbeams"]
        problem = plan.problem if truth is None else with_channels_of(plan.problem, truth)
        if truth is None:
            row = _rate_columns(problem, plan, rough_error(problem, plan.precoders, float(plan.sum_rate)))
        else:
            found: Any = evaluate(problem, plan.precoders, key, self.rating)
            row = _rate_columns(problem, found.behind, found.sample_error)
        choices = per_user("streams", plan.streams) | per_user("modulation", [n or "silent" for n in plan.modulations])
        return row | choices | {"converged": bool(plan.converged)}


def mean_of(drops: Sequence[Row], plain: Sequence[Row] | None = None) -> Row:
    """The row of a mean over drops. With the rows of no precoding, it has the gain over that, drop by drop."""
    row = {name: _merged(name, [drop.get(name) for drop in drops]) for name in drops[0] if name != _HALF_GAP}
    gap = float(np.mean([drop.get(_HALF_GAP, 0) for drop in drops]))
    if len(drops) > 1:
        errors = {"sum_rate": "standard_error", "weighted_sum_rate": "weighted_standard_error"}
        errors |= {name: name.replace("rate", "standard_error") for name in row if name.startswith("rate_")}
        for rate, column in errors.items():
            row[column] = _error([drop[rate] for drop in drops], [drop.get(column) for drop in drops], gap)
        if "sample_error" in row:
            row["sample_error"] = _error([0] * len(drops), [drop.get("sample_error") for drop in drops], 0)
    if plain is None:
        return row
    gains = [own["weighted_sum_rate"] - base["weighted_sum_rate"] for own, base in zip(drops, plain, strict=True)]
    if len(drops) > 1:  # both schemes of a drop had the same draws, so their Monte Carlo errors partly cancel
        error = _error(gains, [0], gap if any(gains) else 0)
    else:
        error = math.hypot(*(each[0]["weighted_standard_error"] or 0 for each in (drops, plain))) * any(gains)
    return row | {"gain": float(np.mean(gains)), "gain_standard_error": error}


def mean_over_band(parts: Sequence[Row], widths: np.ndarray) -> Row:
    """The row of one drop, from its subbands. They are not random, so their scatter is no error."""
    if len(parts) == 1:
        return parts[0]
    shares, row = np.divide(widths, np.sum(widths)), {}
    gap = float(shares @ [part.get(_HALF_GAP, 0) for part in parts])
    for name in parts[0]:
        values = [part.get(name) for part in parts]
        if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
            row[name] = any(values) if name == "sample_error_is_rough" else _merged(name, values)
        elif "standard_error" in name:  # each part has its own draws, but they share their slots and any bounds' bias
            own = np.maximum(np.subtract(values, [part.get(_HALF_GAP, 0) for part in parts]), 0)  # type: ignore[arg-type]
            row[name] = float(np.linalg.norm(shares * own)) + gap
        else:
            row[name] = float(shares @ values)
    return row


def warn_of_few_samples(rows: Sequence[Row]) -> None:
    if (error := max((row.get("sample_error") or 0 for row in rows), default=0)) > FEW_SAMPLES:
        message = (
            f"there are few samples: on others from the same channel, a sum rate would differ by about ±{error:.2f}"
        )
        warnings.warn(message, stacklevel=5)


def warn_of_saturation(rows: Sequence[Row], drops: Sequence[Problem]) -> None:
    """Where the paper's rate has saturated, but the true one has not, or is unknown."""
    ceiling = np.mean([float(weighted_bits_sent(drop)) for drop in drops])
    room = LEAST_ROOM * max(float(user.weight) for user in drops[0].users)
    snrs = [
        row["snr_db"]
        for row in rows
        if row["scheme"] == "fap"
        and (row.get("asymptotic_weighted_sum_rate") or 0) > SATURATED * ceiling
        and not (row["exact"] and row["weighted_sum_rate"] > ceiling - room)
    ]
    if snrs and all(row["scheme"] != "refined" for row in rows):
        message = (
            f"from {min(snrs):g} dB the asymptotic rate of fap is saturated, and no longer tells precoders apart; "
            "the scheme refined designs on the true rate"
        )
        warnings.warn(message, stacklevel=5)


def _merged(name: str, values: list[Any]) -> Any:
    if len(values) == 1 or all(value == values[0] for value in values):
        return values[0]
    if isinstance(values[0], bool):
        return all(values)
    return "various" if name.startswith("modulation") else None if None in values else float(np.mean(values))


def _error(values: Sequence[float], own_errors: Sequence[float | None], gap: float) -> float:
    """Of the mean. The scatter holds each drop's Monte Carlo error, but with few drops can by chance be below it."""
    own = np.mean([max((error or 0) - gap, 0) ** 2 for error in own_errors])
    return float(np.sqrt(max(np.var(values, ddof=1), own) / len(values)) + gap)


def _sending(scheme: str, problem: Problem) -> Problem:
    if scheme not in GAUSSIAN_SCHEMES:
        return problem
    return problem.with_modulation(["gaussian" if user.decoded else user.modulation for user in problem.users])


def _asymptotic_columns(problem: Problem, rates: Rate | Unavailable | None) -> Row:
    if not isinstance(rates, Rate):
        return {"sum_rate": None, "weighted_sum_rate": None, **per_user("rate", [None] * len(problem.users))}
    sums = {"sum_rate": float(rates.sum_rate), "weighted_sum_rate": float(rates.weighted_sum_rate)}
    return sums | per_user("rate", rates.user_rates)


def _rate_columns(problem: Problem, found: Rate | Plan, error: SampleError) -> Row:
    row: Row = {name: float(getattr(found, name)) for name in ("sum_rate", "standard_error", "weighted_sum_rate")}
    heaviest = max(float(user.weight) for user in problem.users)  # a plan has only the error of its plain sum
    row["weighted_standard_error"] = float(getattr(found, "weighted_standard_error", heaviest * found.standard_error))
    row |= per_user("rate", found.user_rates) | per_user("standard_error", getattr(found, "user_standard_errors", []))
    if problem.has_samples:
        row |= {"sample_error": error.bits, "sample_error_is_rough": error.is_rough}
    return row | {_HALF_GAP: float(getattr(found, "gap", 0)) / 2}
