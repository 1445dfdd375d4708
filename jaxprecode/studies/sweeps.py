"""Rates against SNR, and the two-user rate region."""

import functools
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.adapt import adapt
from jaxprecode.adaptation.plan import Plan
from jaxprecode.asymptotic.sum_rate import asymptotic_rates
from jaxprecode.design.instantaneous import instantaneous_rate, require_instantaneous
from jaxprecode.design.refine import require_refinable
from jaxprecode.design.schemes import SCHEMES, Design, designer, transmitted
from jaxprecode.errors import InputError, naming
from jaxprecode.exact.monte_carlo import ExactRate, middle_of
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, finite_array, on_the_host, positive_count
from jaxprecode.model.draws import Source, on_source, without_slots
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.problem import Problem
from jaxprecode.model.types import Reals
from jaxprecode.receivers.ergodic import Receiver, ReceiverRate, receiver_rate, require_receiver
from jaxprecode.studies.evaluation import true_rate_method
from jaxprecode.studies.rows import OnRow, Row, by_scheme, checked_schemes, checked_snrs, collect, per_user, snr_setter

SWEEP_SCHEMES = (*SCHEMES, "gp_gaussian", "np_gaussian", "instantaneous", "adapted")
DEFAULT_SWEEP_SCHEMES = ("fap", "mercury", "gp", "np", "gp_gaussian", "np_gaussian")
PLANNED_SCHEMES = ("adapted", "eigenbeam")  # behind a receiver
_SET = ("problem", "key", "receiver", "mesh")  # the arguments of `adapt` that a sweep gives itself
_BLIND_TO_WEIGHTS = ("np", "eigenbeam")
DEFAULT_REGION_SCHEMES = ("fap", "gp", "np")


@on_the_host("map optimize and exact_rate over the SNRs")
def sweep(
    problem: Problem,
    snrs_db: Reals,
    key: PRNGKeyArray,
    *,
    schemes: Sequence[str] | None = None,
    exact: bool | None = None,
    precision: float | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
    done: Sequence[Row] = (),
    on_row: OnRow = None,
    receiver: Receiver | None = None,
    keep_gap: bool = False,
    adapt_options: Mapping[str, Any] | None = None,
) -> list[Row]:
    """Design and evaluate each scheme at each SNR: one row for each. `docs/studies.md` gives the columns.

    Args:
        problem: the users. Each SNR sets all their powers.
        snrs_db: the SNRs.
        key: is used at every point, so that curves are smooth and a row depends on no other.
        schemes: those of `design_scheme`; "gp_gaussian" and "np_gaussian", which send Gaussian inputs;
            "instantaneous", which designs for each channel draw and takes no receiver; and "adapted", the plan
            of `adapt`, which needs one. Behind a receiver, "eigenbeam" has its best ranks and modulations.
            The default is fap, mercury, gp, np and the Gaussian inputs, and with a receiver also both plans.
        exact: whether `sum_rate` is exact, or asymptotic. The default is exact wherever that is cheap.
        precision: the standard error of exact rates without a receiver.
        on: the source of channels for exact rates.
        mesh: devices to share the Monte Carlo among.
        done: rows of an interrupted call, which are not computed again.
        on_row: is called with each new row.
        receiver: as in `receiver_rate`. Without one, the rates are those of joint decoding.
        keep_gap: whether an SNR is that of the strongest user, and the others stay as far below it.
        adapt_options: further keyword arguments for `adapt`, such as `max_streams` and `modulations`.

    Returns:
        One dict for each point, with rates in bit/s/Hz.
    """
    schemes = checked_schemes(sweep_schemes(receiver) if schemes is None else schemes, SWEEP_SCHEMES)
    problem, snrs, adapt_options = on_source(problem, on), checked_snrs(snrs_db), adapt_options or {}
    rater = _Rater.checked(problem, schemes, key, exact, precision, receiver, mesh)
    if receiver is None and ("adapted" in schemes or adapt_options):
        raise InputError("the scheme adapted and its options need a receiver: lmmse, sic, ml or multistage")
    for name in adapt_options:
        checked_choice(
            name, [each for each in inspect.signature(adapt).parameters if each not in _SET], "adapt_options"
        )
    problem_at = snr_setter(problem, keep_gap)
    designed = designer(problem_at, jax.random.split(key)[0])

    @functools.lru_cache(maxsize=1)  # one search serves both planned schemes
    def planned(snr_db: float, receiver: Receiver) -> Plan:
        return adapt(without_slots(problem_at(snr_db)), key, receiver, mesh=mesh, **adapt_options)

    def measure(point: Row) -> Row:
        scheme, snr_db = point["scheme"], point["snr_db"]
        if receiver and scheme in PLANNED_SCHEMES:
            return _plan_columns(planned(snr_db, receiver), scheme, snr_db)
        designed_as = "fap" if scheme == "instantaneous" else scheme.removesuffix("_gaussian")
        return rater.columns(scheme, problem_at(snr_db), designed(designed_as, snr_db))

    behind = {"receiver": receiver} if receiver else {}
    points = [{"snr_db": snr, "scheme": scheme} | behind for snr, scheme in itertools.product(snrs, schemes)]
    return collect(points, measure, [row for row in done if row.get("receiver") == receiver], on_row)


def sweep_schemes(receiver: Receiver | None, every: bool = False) -> tuple[str, ...]:
    """The default schemes, or `every` one, of those that can be rated behind this receiver."""
    if receiver is None:
        return tuple(name for name in SWEEP_SCHEMES if name != "adapted") if every else DEFAULT_SWEEP_SCHEMES
    usual = (name for name in DEFAULT_SWEEP_SCHEMES if receiver != "multistage" or not name.endswith("_gaussian"))
    return (*PLANNED_SCHEMES, *usual, *(["refined"] if every else []))


@on_the_host("map optimize and exact_rate over the weights")
def rate_region(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    points: int = 11,
    schemes: Sequence[str] = DEFAULT_REGION_SCHEMES,
    exact: bool | None = None,
    precision: float | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
    done: Sequence[Row] = (),
    on_row: OnRow = None,
) -> list[Row]:
    """The boundary of two users' rate region.

    Equal weights give two rows, the corners, which differ in the user who is `decoded_last`.

    Args:
        problem: two users.
        key: is used at every point.
        points: how many weightings.
        schemes: those of `design_scheme`.
        exact: whether the rates are exact, or asymptotic. The default is exact wherever that is cheap.
        precision: the standard error of exact rates, in bit/s/Hz.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.
        done: rows of an interrupted call, which are not computed again.
        on_row: is called with each new row.

    Returns:
        One dict for each point, with `rate_1` and `rate_2` in bit/s/Hz.
    """
    if len(problem.users) != 2:
        raise InputError(f"a rate region needs two users, but there are {len(problem.users)}")
    schemes, problem = checked_schemes(schemes, SCHEMES), on_source(problem, on)
    rater = _Rater.checked(problem, schemes, key, exact, precision, None, mesh)
    designed = designer(problem.with_weights, jax.random.split(key)[0])

    def measure(point: Row) -> Row:
        weights = np.array([point["weight_1"], point["weight_2"]])
        design = designed(point["scheme"], (1, 1) if point["scheme"] in _BLIND_TO_WEIGHTS else tuple(weights))
        weights[point["decoded_last"] - 1] *= 1 + 1e-6  # breaks a tie
        return rater.columns(point["scheme"], problem.with_weights(weights), design)

    snr_db = (
        round(float(max(user.snr_db for user in problem.users if user.power > 0)), 9) if problem.powers.any() else None
    )
    rows = [
        {"snr_db": snr_db, "scheme": scheme} | weighting
        for scheme in schemes
        for weighting in region_weightings(points)
    ]
    return collect(rows, measure, done, on_row)


def region_weightings(points: int) -> list[Row]:
    """From user 2's end to user 1's. The ends stop short of zero weight, so the other user still does its best."""
    limits.require_at_most(positive_count(points, "points"), limits.SWEEP_POINTS, "points")
    shares = np.clip(np.linspace(0, 1, points), 0.001, 0.999).round(9).tolist() if points > 1 else []
    corners = {(share, 1 if share > 0.5 else 2) for share in shares} | {(0.5, 1), (0.5, 2)}
    ordered = sorted(corners, key=lambda corner: (corner[0], -corner[1]))
    return [{"weight_1": share, "weight_2": round(1 - share, 9), "decoded_last": last} for share, last in ordered]


@checks_arguments
def snr_at_rate(rows: Sequence[Row], target: float) -> dict[str, float | None]:
    """The SNR at which each scheme of a sweep reaches a sum rate, or None if it does not cross it.

    A curve that only approaches the target does not count: it must pass it by three standard errors.

    Args:
        rows: from `sweep`.
        target: the sum rate, in bit/s/Hz.

    Returns:
        The SNR in dB, by scheme.
    """
    finite_array(target, "target", 0, float)
    found: dict[str, float | None] = {}
    for scheme, curve in by_scheme(rows).items():
        found[scheme] = None
        if any(row["sum_rate"] > target + 3 * (row["standard_error"] or 0.002) for row in curve):
            for low, high in itertools.pairwise(curve):
                if low["sum_rate"] <= target < high["sum_rate"]:
                    share = (target - low["sum_rate"]) / (high["sum_rate"] - low["sum_rate"])
                    found[scheme] = low["snr_db"] + share * (high["snr_db"] - low["snr_db"])
    return found


class _Rater(NamedTuple):
    """What gives a design its columns: the rate behind the `receiver`, or else the true or the asymptotic one."""

    key: PRNGKeyArray
    exact: bool
    precision: float | None
    receiver: Receiver | None
    mesh: Mesh | None

    @classmethod
    def checked(
        cls,
        problem: Problem,
        schemes: Sequence[str],
        key: PRNGKeyArray,
        exact: bool | None,
        precision: float | None,
        receiver: Receiver | None,
        mesh: Mesh | None,
    ) -> "_Rater":
        """Refuses, before any work, what the schemes cannot do."""
        if receiver is not None:
            checked_choice(receiver, get_args(Receiver), "receiver")
            if exact is not None and not exact:
                raise InputError("exact: there is no asymptotic rate behind a receiver; leave one of the two out")
            if "instantaneous" in schemes:
                raise InputError(
                    "schemes: instantaneous designs and rates each draw for joint decoding, so it takes no receiver"
                )
            for scheme in (name for name in schemes if name not in PLANNED_SCHEMES):
                with naming(f"scheme {scheme}"):
                    require_receiver(_sending(scheme, problem), receiver)
        for scheme, require in (("instantaneous", require_instantaneous), ("refined", require_refinable)):
            if scheme in schemes:
                require(problem)
                exact = exact is None or exact
        return cls(jax.random.split(key)[1], bool(true_rate_method(problem, exact)), precision, receiver, mesh)

    def columns(self, scheme: str, problem: Problem, design: Design) -> Row:
        problem, precoders = _sending(scheme, problem), design.precoders
        sent = jax.device_get(transmitted(scheme.removesuffix("_gaussian"), problem, precoders))
        if scheme == "instantaneous":
            return _rate_columns(instantaneous_rate(problem, sent, self.key, precision=self.precision, mesh=self.mesh))
        if self.receiver:
            found = receiver_rate(problem, sent, self.key, self.receiver, mesh=self.mesh)
            return _rate_columns(found) | {"converged": bool(design.converged)}
        rates = asymptotic_rates(problem, sent if scheme == "np_gaussian" else precoders)
        asymptotic = {
            "sum_rate": float(rates.user_rates.sum()),
            "weighted_sum_rate": float(rates.weighted_sum_rate),
            **per_user("rate", rates.user_rates),
        }
        row = {"exact": False, "standard_error": None, **asymptotic, "converged": True}
        if true_rate := true_rate_method(problem, self.exact, self.precision):
            with single_precision_for(problem):
                row = _rate_columns(middle_of(true_rate(problem, sent, self.key, mesh=self.mesh)))
        row["converged"] &= bool(design.converged & rates.converged)
        return row | {f"asymptotic_{column}": value for column, value in asymptotic.items()}


def _sending(scheme: str, problem: Problem) -> Problem:
    return problem.with_modulation("gaussian") if scheme.endswith("_gaussian") else problem


def _plan_columns(plan: Plan, scheme: str, snr_db: float) -> Row:
    if scheme == "eigenbeam":
        baselines = plan.baselines.get("free", plan).baselines  # a codebook has no beams
        if "eigenbeams" not in baselines:
            raise InputError(f"scheme eigenbeam: at {snr_db:g} dB, no choice of eigenbeams meets the objective")
        plan = baselines["eigenbeams"]
    names = [name or "silent" for name in plan.modulations]
    return _rate_columns(plan) | per_user("streams", plan.streams) | per_user("modulation", names)


def _rate_columns(found: ExactRate | ReceiverRate | Plan) -> Row:
    totals = {name: float(getattr(found, name)) for name in ("sum_rate", "standard_error", "weighted_sum_rate")}
    errors = per_user("standard_error", getattr(found, "user_standard_errors", []))
    converged = bool(getattr(found, "converged", True))
    return {"exact": True, **totals, **per_user("rate", found.user_rates), **errors, "converged": converged}
