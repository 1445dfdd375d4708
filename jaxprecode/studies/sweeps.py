"""Rates against SNR, and the two-user rate region."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.adapt import adapt
from jaxprecode.designs.schemes import SCHEMES, OwnScheme, designs_of_a_study
from jaxprecode.designs.shape import has_points_to_shape, is_shaped
from jaxprecode.errors import InputError, naming
from jaxprecode.learning.designer import Designer
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, finite_array, on_the_host, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Problem, require_decoded
from jaxprecode.model.stand_ins import require_uniform
from jaxprecode.model.types import Reals
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.studies.cells import Cells
from jaxprecode.studies.rating import (
    GAUSSIAN_SCHEMES,
    PLANNED_SCHEMES,
    Rater,
    mean_of,
    warn_of_few_samples,
    warn_of_saturation,
)
from jaxprecode.studies.rows import (
    OnRow,
    Row,
    checked_rows,
    checked_schemes,
    checked_snrs,
    collect,
    curves_of,
    warn_of_levelling,
)
from jaxprecode.studies.scheme_rows import SchemeRows

SWEEP_SCHEMES = (*SCHEMES, *GAUSSIAN_SCHEMES, "shaped", "instantaneous", "adapted")
DEFAULT_SWEEP_SCHEMES = ("fap", "mercury", "gp", "np", *GAUSSIAN_SCHEMES)
DEFAULT_REGION_SCHEMES = ("fap", "gp", "np")
_SET = ("problem", "key", "receiver", "mesh")  # the arguments of `adapt` that a sweep gives itself
_BLIND_TO_WEIGHTS = ("np", "eigenbeam")


@on_the_host("map design over the SNRs")
def sweep(
    problem: Problem | Sequence[Problem],
    snrs_db: Reals,
    key: PRNGKeyArray,
    *,
    schemes: Sequence[str | Designer | tuple[str, OwnScheme | Designer]] | None = None,
    exact: bool | None = None,
    precision: float | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
    done: Sequence[Row] = (),
    on_row: OnRow = None,
    receiver: Receiver | None = None,
    keep_gap: bool = False,
    adapt_options: Mapping[str, Any] | None = None,
    evaluate_on: Problem | Sequence[Problem] | None = None,
    subbands: int = 1,
) -> list[Row]:
    """Design and evaluate each scheme at each SNR: one row for each. `docs/formats.md` gives the columns.

    Args:
        problem: the users, or a list of drops with equally many. Each SNR sets all their powers. For a list, the
            rates are means, their errors include the scatter between drops, and `gain` is that over no precoding.
        snrs_db: the SNRs.
        key: is used at every point, so that curves are smooth and a row depends on no other.
        schemes: those of `design_scheme`; "gp_gaussian" and "np_gaussian", which send Gaussian inputs;
            "shaped", which is `design` with shaping, refined unless `exact` is False, and gives each user's `entropy`;
            "instantaneous", which designs for each channel draw and takes no receiver; and "adapted", the plan
            of `adapt`, which needs one. Behind a receiver, "eigenbeam" has its best ranks and modulations.
            The default is fap, mercury, gp, np and the Gaussian inputs, and with a receiver also both plans.
            Your own is a pair of a name and `function(problem, key)`, which returns precoders within the powers.
            A `Designer` may stand for that function, or alone, as the scheme "learned".
        exact: the default gives true rates on a short budget, and True on a full one. Only with False is `sum_rate`
            asymptotic, which is quicker for large problems, and can be far off.
        precision: the standard error of exact rates without a receiver; for drops, what Monte Carlo adds to the mean.
        on: the source of channels. "samples" asks for the true rate, or with `exact=False` for the asymptotic one
            on the samples.
        mesh: devices to share the Monte Carlo among.
        done: rows of an interrupted call, which are not computed again.
        on_row: is called with each new row.
        receiver: as in `receiver_rate`. Without one, the rates are those of joint decoding.
        keep_gap: whether an SNR is that of the strongest user, and the others stay as far below it.
        adapt_options: further keyword arguments for `adapt`, such as `max_streams` and `modulations`.
        evaluate_on: the true channels, on which the designs for `problem` are rated; one, or one for each drop.
            The SNR then sets their powers, and the design has the same. All else about the users is from `problem`.
        subbands: how many parts of the carriers have precoders of their own. The rates are then means over the band,
            and each SNR is that of the whole band.

    Returns:
        One dict for each point, with rates in bit/s/Hz. If one fails, the exception has the others as `rows`.
    """
    snrs = checked_snrs(snrs_db)
    adapt_options = adapt_options or {}
    cells = Cells.of(problem, evaluate_on, on, subbands, keep_gap)
    names, own_schemes = _named(sweep_schemes(receiver, problem=cells.drops[0]) if schemes is None else schemes)
    has_gain = not isinstance(problem, Problem) or not isinstance(
        evaluate_on, Problem | None
    )  # as a mean over drops has
    rater = Rater.checked(cells.truths, [*names, *["np"] * has_gain], exact, precision, receiver, mesh, on)
    _require_plannable(cells.drops, names, receiver, adapt_options)
    warn_of_levelling(cells.bands, keep_gap)
    rows_by_drop = functools.cache(SchemeRows(cells, rater, key, own_schemes, adapt_options, on).by_drop)

    def measure(point: Row) -> Row:
        scheme, snr_db = point["scheme"], point["snr_db"]
        with naming(f"at {snr_db:g} dB"):
            return mean_of(rows_by_drop(scheme, snr_db), rows_by_drop("np", snr_db) if has_gain else None)

    points = [{"snr_db": snr, "scheme": scheme} for snr, scheme in itertools.product(snrs, names)]
    resumed = [row for row in checked_rows(done) if row.get("receiver") == receiver]
    rows = collect(points, measure, resumed, on_row, rater.study(cells.drops, cells.truths, subbands))
    warn_of_saturation(rows, cells.truths)
    warn_of_few_samples(rows)
    return rows


def _require_plannable(
    drops: Sequence[Problem], schemes: Sequence[str], receiver: Receiver | None, adapt_options: Mapping[str, Any]
) -> None:
    if receiver is None and ("adapted" in schemes or adapt_options):
        raise InputError("the scheme adapted and its options need a receiver: lmmse, sic, ml or multistage")
    allowed = [name for name in inspect.signature(adapt).parameters if name not in _SET]
    for name in adapt_options:
        checked_choice(name, allowed, "adapt_options")
    if receiver:
        _require_receivable(drops, [name for name in schemes if name in (*PLANNED_SCHEMES, "shaped")], receiver)


def _require_receivable(drops: Sequence[Problem], schemes: Sequence[str], receiver: Receiver) -> None:
    """For schemes that choose alphabets."""
    for scheme in schemes:
        if scheme == "shaped" and receiver == "multistage":
            raise InputError("scheme shaped: multistage decoding cannot take probabilistic shaping")
        if scheme != "shaped":
            require_uniform(
                [user.modulation for drop in drops for user in drop.users if user.decoded], f"the scheme {scheme}"
            )


def _named(schemes: Sequence[Any]) -> tuple[list[str], dict[str, OwnScheme]]:
    """All names in their order, and the functions of the caller's own schemes."""
    names: list[str] = []
    own: dict[str, Callable[..., Any]] = {}
    for scheme in (
        [schemes] if isinstance(schemes, str) else schemes.items() if isinstance(schemes, Mapping) else schemes
    ):
        scheme = ("learned", scheme) if isinstance(scheme, Designer) else scheme
        if not isinstance(scheme, str):
            is_pair = isinstance(scheme, tuple | list) and len(scheme) == 2
            if not (is_pair and isinstance(scheme[0], str) and scheme[0] and callable(scheme[1])):
                raise InputError(f'schemes: give a name, or a pair such as ("mine", function), not {scheme!r}')
            if scheme[0] in own or scheme[0] in SWEEP_SCHEMES:
                raise InputError(f"schemes: the name {scheme[0]!r} is taken; give your scheme another")
            own[scheme[0]] = _with_key(scheme[1]) if isinstance(scheme[1], Designer) else scheme[1]
        names.append(scheme if isinstance(scheme, str) else scheme[0])
    return checked_schemes(names, [*SWEEP_SCHEMES, *own]), own


def _with_key(designer: Designer) -> OwnScheme:
    return lambda problem, _: designer(problem)


def sweep_schemes(receiver: Receiver | None, every: bool = False, problem: Problem | None = None) -> tuple[str, ...]:
    """The default schemes, or `every` one, of those that can be rated behind this receiver, and for this problem."""
    if receiver is None:
        names = [name for name in SWEEP_SCHEMES if name != "adapted"] if every else list(DEFAULT_SWEEP_SCHEMES)
    else:
        names = [*PLANNED_SCHEMES, *DEFAULT_SWEEP_SCHEMES, *(["refined", "shaped"] if every else [])]
    unfit = {*GAUSSIAN_SCHEMES, "shaped"} if receiver == "multistage" else set()
    has_pilots = problem is not None and problem.pilots is not None
    if has_pilots:
        unfit |= {"instantaneous", *(GAUSSIAN_SCHEMES if receiver == "ml" else ())}
    if problem and receiver and (is_shaped(problem) or has_pilots):
        unfit |= set(PLANNED_SCHEMES)
    if problem and (is_shaped(problem) or not problem.is_decoded.all()):
        unfit.add("instantaneous")
    if every and problem and not has_points_to_shape(problem):
        unfit.add("shaped")
    return tuple(name for name in names if name not in unfit)


@on_the_host("map design over the weights")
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
        exact: whether the rates are exact, or asymptotic. The default is as in `sweep`.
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
    require_decoded(problem, "a rate region")
    schemes, problem = checked_schemes(schemes, SCHEMES), on_source(problem, on)
    rater = Rater.checked([problem], schemes, exact, precision, None, mesh, on)
    design_key, rate_key = jax.random.split(key)
    designs_at = designs_of_a_study(lambda weights: [problem.with_weights(weights)], [design_key], on=on)

    def measure(point: Row) -> Row:
        weights = np.array([point["weight_1"], point["weight_2"]])
        (design,) = designs_at(point["scheme"], (1, 1) if point["scheme"] in _BLIND_TO_WEIGHTS else tuple(weights))
        weights[point["decoded_last"] - 1] *= 1 + 1e-6  # breaks a tie
        return mean_of([rater.columns(point["scheme"], problem.with_weights(weights), design, rate_key)])

    snr_db = (
        round(float(max(user.snr_db for user in problem.users if user.power > 0)), 9) if problem.powers.any() else None
    )
    rows = [
        {"snr_db": snr_db, "scheme": scheme} | weighting
        for scheme in schemes
        for weighting in region_weightings(points)
    ]
    rows = collect(rows, measure, done, on_row, rater.study([problem], [problem]))
    warn_of_few_samples(rows)
    return rows


def region_weightings(points: int) -> list[Row]:
    """From user 2's end to user 1's. The ends stop short of zero weight, so the other user still does its best."""
    limits.require_at_most(positive_count(points, "points"), limits.SWEEP_POINTS, "points")
    shares = np.clip(np.linspace(0, 1, points), 0.001, 0.999).round(9).tolist() if points > 1 else []
    corners = {(share, 1 if share > 0.5 else 2) for share in shares} | {(0.5, 1), (0.5, 2)}
    ordered = sorted(corners, key=lambda corner: (corner[0], -corner[1]))
    return [{"weight_1": share, "weight_2": round(1 - share, 9), "decoded_last": last} for share, last in ordered]


@checks_arguments
def snr_at_rate(rows: Sequence[Row], target: float, *, weighted: bool = False) -> dict[str, float | None]:
    """The SNR at which each scheme of a sweep reaches a sum rate, or None if it does not cross it.

    A curve that only approaches the target does not count: it must pass it by three standard errors.

    Args:
        rows: from `sweep`.
        target: the sum rate, in bit/s/Hz.
        weighted: whether the target is for the weighted sum. By default it is for the plain one, whatever the weights.

    Returns:
        The SNR in dB, by scheme.
    """
    finite_array(target, "target", 0, float)
    found: dict[str, float | None] = {}
    rate, error = (f"{'weighted_' * weighted}{name}" for name in ("sum_rate", "standard_error"))
    for scheme, curve in curves_of(rows).items():
        found[scheme] = None
        if any(row[rate] > target + 3 * (row.get(error) or 0.002) for row in curve):
            for low, high in itertools.pairwise(curve):
                if low[rate] <= target < high[rate]:
                    share = (target - low[rate]) / (high[rate] - low[rate])
                    found[scheme] = low["snr_db"] + share * (high["snr_db"] - low["snr_db"])
    return found
