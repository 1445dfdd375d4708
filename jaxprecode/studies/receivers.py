"""The points of a sweep behind a receiver."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.adapt import adapt
from jaxprecode.adaptation.plan import Plan
from jaxprecode.design.refine import require_refinable
from jaxprecode.design.schemes import designer, transmitted
from jaxprecode.errors import InputError, naming
from jaxprecode.model.checks import checked_choice
from jaxprecode.model.draws import without_slots
from jaxprecode.model.problem import Problem
from jaxprecode.receivers.ergodic import Receiver, receiver_rate, require_receiver
from jaxprecode.studies.rows import Row, per_user

PLANNED_SCHEMES = ("adapted", "eigenbeam")


def require_schemes(
    problem: Problem, schemes: Sequence[str], receiver: Receiver, adapt_options: Mapping[str, Any]
) -> None:
    """Refuse, before any work, what cannot be rated behind this receiver."""
    checked_choice(receiver, get_args(Receiver), "receiver")
    known = [name for name in inspect.signature(adapt).parameters if name not in ("problem", "key", "receiver", "mesh")]
    for name in adapt_options:
        checked_choice(name, known, "adapt_options")
    if "instantaneous" in schemes:
        raise InputError(
            "schemes: instantaneous designs and rates each draw for joint decoding, so it takes no receiver"
        )
    if "refined" in schemes:
        require_refinable(problem)
    for scheme in schemes:
        if scheme not in PLANNED_SCHEMES:
            with naming(f"scheme {scheme}"):
                require_receiver(_sending(scheme, problem), receiver)


def measure_behind(
    receiver: Receiver,
    problem_at: Callable[[float], Problem],
    key: PRNGKeyArray,
    adapt_options: Mapping[str, Any],
    mesh: Mesh | None,
) -> Callable[[Row], Row]:
    """What gives a point its columns."""
    design_key, rate_key = jax.random.split(key)
    designed = designer(problem_at, design_key)

    @functools.lru_cache(maxsize=1)  # one search serves both planned schemes
    def planned(snr_db: float) -> Plan:
        return adapt(without_slots(problem_at(snr_db)), key, receiver, mesh=mesh, **adapt_options)

    def measure(point: Row) -> Row:
        scheme, snr_db = point["scheme"], point["snr_db"]
        if scheme == "adapted":
            return _plan_columns(planned(snr_db))
        if scheme == "eigenbeam":
            baselines = planned(snr_db).baselines
            baselines = baselines["free"].baselines if "free" in baselines else baselines  # a codebook has no beams
            if "eigenbeams" not in baselines:
                raise InputError(f"scheme eigenbeam: at {snr_db:g} dB, no choice of eigenbeams meets the objective")
            return _plan_columns(baselines["eigenbeams"])
        problem, name = problem_at(snr_db), scheme.removesuffix("_gaussian")
        design = designed(name, snr_db)
        sent = transmitted(name, problem, design.precoders)
        found = receiver_rate(_sending(scheme, problem), sent, rate_key, receiver, mesh=mesh)
        errors = per_user("standard_error", found.user_standard_errors)
        return _rate_columns(found) | errors | {"converged": bool(design.converged)}

    return measure


def _sending(scheme: str, problem: Problem) -> Problem:
    return problem.with_modulation("gaussian") if scheme.endswith("_gaussian") else problem


def _plan_columns(plan: Plan) -> Row:
    names = [name or "silent" for name in plan.modulations]
    choices = per_user("streams", plan.streams) | per_user("modulation", names)
    return _rate_columns(plan) | choices | {"converged": bool(plan.converged)}


def _rate_columns(found: Any) -> Row:
    totals = {name: float(getattr(found, name)) for name in ("sum_rate", "standard_error", "weighted_sum_rate")}
    return {"exact": True, **totals, **per_user("rate", found.user_rates)}
