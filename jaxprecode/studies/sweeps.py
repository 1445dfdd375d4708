"""Rates against SNR, and the two-user rate region."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import asymptotic_rates
from jaxprecode.design.instantaneous import instantaneous_rate, require_instantaneous
from jaxprecode.design.refine import require_refinable
from jaxprecode.design.schemes import SCHEMES, Design, designer, transmitted
from jaxprecode.errors import InputError
from jaxprecode.exact.monte_carlo import ExactRate, exact_is_cheap, exact_rate
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, finite_array, on_the_host, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.problem import Problem
from jaxprecode.model.types import Reals
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.studies.receivers import PLANNED_SCHEMES, measure_behind, require_schemes
from jaxprecode.studies.rows import OnRow, Row, by_scheme, checked_schemes, checked_snrs, collect, per_user, snr_setter

SWEEP_SCHEMES = (*SCHEMES, "gp_gaussian", "np_gaussian", "instantaneous", "adapted")
DEFAULT_SWEEP_SCHEMES = ("fap", "mercury", "gp", "np", "gp_gaussian", "np_gaussian")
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
    adapt_options: Mapping[str, object] | None = None,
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
    problem, snrs = on_source(problem, on), checked_snrs(snrs_db)
    problem_at = snr_setter(problem, keep_gap)
    if receiver is None:
        if "adapted" in schemes or adapt_options:
            raise InputError("the scheme adapted and its options need a receiver: lmmse, sic, ml or multistage")
        measure = _measure_jointly(problem_at, key, _is_exact(problem, schemes, exact), precision, mesh)
    else:
        if exact is not None and not exact:
            raise InputError("exact: there is no asymptotic rate behind a receiver; leave one of the two out")
        require_schemes(problem, schemes, receiver, adapt_options or {})
        measure = measure_behind(receiver, problem_at, key, adapt_options or {}, mesh)
    behind = {"receiver": receiver} if receiver else {}
    points = [{"snr_db": snr, "scheme": scheme} | behind for snr, scheme in itertools.product(snrs, schemes)]
    return collect(points, measure, [row for row in done if row.get("receiver") == receiver], on_row)


def sweep_schemes(receiver: Receiver | None, every: bool = False) -> tuple[str, ...]:
    """The default schemes, or `every` one, of those that can be rated behind this receiver."""
    if receiver is None:
        return tuple(name for name in SWEEP_SCHEMES if name != "adapted") if every else DEFAULT_SWEEP_SCHEMES
    usual = (name for name in DEFAULT_SWEEP_SCHEMES if receiver != "multistage" or not name.endswith("_gaussian"))
    return (*PLANNED_SCHEMES, *usual, *(["refined"] if every else []))


def _measure_jointly(
    problem_at: Callable[[float], Problem],
    key: PRNGKeyArray,
    is_exact: bool,
    precision: float | None,
    mesh: Mesh | None,
) -> Callable[[Row], Row]:
    design_key, rate_key = jax.random.split(key)

    designed = designer(problem_at, design_key)

    def measure(point: Row) -> Row:
        scheme, at_snr = point["scheme"], problem_at(point["snr_db"])
        if scheme == "instantaneous":
            found = instantaneous_rate(
                at_snr, designed("fap", point["snr_db"]).precoders, rate_key, precision=precision, mesh=mesh
            )
            return _exact_columns(found)
        if scheme.endswith("_gaussian"):
            at_snr = at_snr.with_modulation("gaussian")
        design = designed(scheme.removesuffix("_gaussian"), point["snr_db"])
        return _columns(at_snr, design, rate_key, is_exact, precision, mesh, point["scheme"])

    return measure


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
    is_exact = _is_exact(problem, schemes, exact)
    design_key, rate_key = jax.random.split(key)

    designed = designer(problem.with_weights, design_key)

    def measure(point: Row) -> Row:
        weights = np.array([point["weight_1"], point["weight_2"]])
        design = designed(point["scheme"], (1, 1) if point["scheme"] in _BLIND_TO_WEIGHTS else tuple(weights))
        weights[point["decoded_last"] - 1] *= 1 + 1e-6  # breaks a tie
        return _columns(problem.with_weights(weights), design, rate_key, is_exact, precision, mesh, point["scheme"])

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


def _is_exact(problem: Problem, schemes: Sequence[str], exact: bool | None) -> bool:
    """Also refuses, before any work, what the schemes cannot do."""
    if "instantaneous" in schemes:
        require_instantaneous(problem)
    if "refined" in schemes:
        require_refinable(problem)
    return exact_is_cheap(problem) or "instantaneous" in schemes or "refined" in schemes if exact is None else exact


def _columns(
    problem: Problem,
    design: Design,
    key: PRNGKeyArray,
    is_exact: bool,
    precision: float | None,
    mesh: Mesh | None,
    scheme: str,
) -> Row:
    rates = asymptotic_rates(problem, design.precoders)
    asymptotic = {
        "sum_rate": float(rates.user_rates.sum()),
        "weighted_sum_rate": float(rates.weighted_sum_rate),
        **per_user("rate", rates.user_rates),
    }
    if is_exact:
        sent = jax.device_get(transmitted(scheme, problem, design.precoders))
        with single_precision_for(problem):
            row = _exact_columns(exact_rate(problem, sent, key, precision=precision, mesh=mesh))
    else:
        row = {"exact": False, "standard_error": None, **asymptotic, "converged": True}
    row["converged"] &= bool(design.converged & rates.converged)
    return row | {f"asymptotic_{column}": value for column, value in asymptotic.items()}


def _exact_columns(found: ExactRate) -> Row:
    return {
        "exact": True,
        "sum_rate": float(found.sum_rate),
        "standard_error": float(found.standard_error),
        "weighted_sum_rate": float(found.weighted_sum_rate),
        **per_user("rate", found.user_rates),
        **per_user("standard_error", found.user_standard_errors),
        "converged": bool(found.converged),
    }
