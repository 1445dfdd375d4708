"""Rates against SNR, and the two-user rate region."""

import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.adapt import adapt
from jaxprecode.adaptation.plan import Plan
from jaxprecode.designs.schemes import SCHEMES, OwnScheme, design_scheme, designer
from jaxprecode.designs.shape import has_points_to_shape, is_shaped
from jaxprecode.designs.true_design import Wishes, designed
from jaxprecode.errors import InputError, naming
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, finite_array, on_the_host, positive_count
from jaxprecode.model.draws import Source, on_source, without_slots
from jaxprecode.model.problem import Problem, require_decoded, with_channels_of
from jaxprecode.model.stand_ins import require_uniform
from jaxprecode.model.types import Reals
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.studies.rating import (
    GAUSSIAN_SCHEMES,
    PLANNED_SCHEMES,
    Rater,
    mean_of,
    mean_over_band,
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
    per_user,
    warn_of_levelling,
)

SWEEP_SCHEMES = (*SCHEMES, *GAUSSIAN_SCHEMES, "shaped", "instantaneous", "adapted")
DEFAULT_SWEEP_SCHEMES = ("fap", "mercury", "gp", "np", *GAUSSIAN_SCHEMES)
DEFAULT_REGION_SCHEMES = ("fap", "gp", "np")
_DESIGNED_AS = GAUSSIAN_SCHEMES | {"instantaneous": "fap"}
_SET = ("problem", "key", "receiver", "mesh")  # the arguments of `adapt` that a sweep gives itself
_OF_A_CODEBOOK = ("codebook", "coherence", "full_power", "port_order")
_BLIND_TO_WEIGHTS = ("np", "eigenbeam")


@on_the_host("map design over the SNRs")
def sweep(
    problem: Problem | Sequence[Problem],
    snrs_db: Reals,
    key: PRNGKeyArray,
    *,
    schemes: Sequence[str | tuple[str, OwnScheme]] | None = None,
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
    snrs, adapt_options, drops = checked_snrs(snrs_db), adapt_options or {}, _drops(problem, "problem")
    names, own = _named(sweep_schemes(receiver, problem=drops[0]) if schemes is None else schemes)
    if evaluate_on is None:
        bands, known = drops, _on_source(parts := _subbands(drops, subbands), on)
        truths = known
    else:
        bands = _truths(drops, _drops(evaluate_on, "evaluate_on"))
        with naming("evaluate_on"):
            truths = _on_source(parts := _subbands(bands, subbands), on)
        known = _on_source(_subbands(drops, subbands) * (len(bands) // len(drops)), "model" if on == "model" else None)
    widths = np.reshape([max(user.channel.carriers or 1 for user in part.users) for part in parts], (len(bands), -1))
    is_mean = not isinstance(problem, Problem) or not isinstance(evaluate_on, Problem | None)
    rater = Rater.checked(truths, [*names, *["np"] * is_mean], exact, precision, receiver, mesh, on)
    if receiver is None and ("adapted" in names or adapt_options):
        raise InputError("the scheme adapted and its options need a receiver: lmmse, sic, ml or multistage")
    for name in adapt_options:
        checked_choice(
            name, [each for each in inspect.signature(adapt).parameters if each not in _SET], "adapt_options"
        )
    if receiver and (choosing := [name for name in names if name in (*PLANNED_SCHEMES, "shaped")]):
        _require_receivable(drops, choosing, receiver)
    warn_of_levelling(bands, keep_gap)
    keys = [key, *(jax.random.fold_in(key, 2 + drop) for drop in range(1, len(truths)))]
    design_keys, rate_keys = zip(*map(jax.random.split, keys), strict=True)

    @functools.lru_cache(maxsize=1)
    def problems_at(snr_db: float) -> tuple[list[Problem], list[Problem]]:
        """What the schemes know, and the truth."""
        powers = [[user.power for user in band.with_snr(snr_db, keep_gap=keep_gap).users] for band in bands]
        seen, true = (
            [part.with_powers(powers[n // subbands]) for n, part in enumerate(own)] for own in (known, truths)
        )
        return seen, true

    designs_at = designer(lambda snr_db: problems_at(snr_db)[0], design_keys, own, mesh, on)

    @functools.lru_cache(maxsize=1)  # one search serves both planned schemes, unless one has a codebook
    def planned(snr_db: float, receiver: Receiver, left_out: tuple[str, ...]) -> list[Plan]:
        options = {name: value for name, value in adapt_options.items() if name not in left_out}
        pairs = zip(problems_at(snr_db)[0], keys, strict=True)
        return [adapt(without_slots(each), key, receiver, mesh=mesh, **options) for each, key in pairs]

    def shaped_row(drop: Problem, truth: Problem, design_key: PRNGKeyArray, rate_key: PRNGKeyArray) -> Row:
        is_refined = exact is None or bool(exact)
        wishes = Wishes(refine=None if is_refined else False, shape=True, mesh=mesh)
        best = designed(drop, design_key, wishes, is_rated=is_refined)
        sent = truth.with_modulation([user.modulation for user in best.problem.users])
        row = rater.columns("shaped", sent, best, rate_key)
        return row | per_user(
            "entropy", [None if own.modulation.is_gaussian else float(own.entropy) for own in sent.users]
        )

    @functools.cache
    def rated(scheme: str, snr_db: float) -> list[Row]:
        """For each drop."""
        rows = rated_parts(scheme, snr_db)
        return [mean_over_band(rows[n * subbands : (n + 1) * subbands], own) for n, own in enumerate(widths)]

    def rated_parts(scheme: str, snr_db: float) -> list[Row]:
        true = problems_at(snr_db)[1]
        if receiver and scheme in PLANNED_SCHEMES:
            others = [None] * len(true) if evaluate_on is None else true
            left_out = _OF_A_CODEBOOK if scheme == "eigenbeam" and adapt_options.get("codebook") else ()
            plans = planned(snr_db, receiver, left_out)
            return list(map(functools.partial(rater.plan_columns, scheme), plans, others, rate_keys))
        if scheme == "shaped":
            return list(map(shaped_row, problems_at(snr_db)[0], true, design_keys, rate_keys))
        if scheme == "np":  # which knows nothing, and stands in on the true eigenmodes for a grouped user
            designs = [design_scheme("np", truth, key) for truth in true]
        else:
            designs = designs_at(_DESIGNED_AS.get(scheme, scheme), snr_db)
        return list(map(functools.partial(rater.columns, scheme), true, designs, rate_keys))

    def measure(point: Row) -> Row:
        with naming(f"at {point['snr_db']:g} dB"):
            return mean_of(rated(point["scheme"], point["snr_db"]), rated("np", point["snr_db"]) if is_mean else None)

    points = [{"snr_db": snr, "scheme": scheme} for snr, scheme in itertools.product(snrs, names)]
    resumed = [row for row in checked_rows(done) if row.get("receiver") == receiver]
    rows = collect(points, measure, resumed, on_row, rater.study(drops, truths, subbands))
    warn_of_saturation(rows, truths)
    warn_of_few_samples(rows)
    return rows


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
        if not isinstance(scheme, str):
            is_pair = isinstance(scheme, tuple | list) and len(scheme) == 2
            if not (is_pair and isinstance(scheme[0], str) and scheme[0] and callable(scheme[1])):
                raise InputError(f'schemes: give a name, or a pair such as ("mine", function), not {scheme!r}')
            if scheme[0] in own or scheme[0] in SWEEP_SCHEMES:
                raise InputError(f"schemes: the name {scheme[0]!r} is taken; give your scheme another")
            own[scheme[0]] = scheme[1]
        names.append(scheme if isinstance(scheme, str) else scheme[0])
    return checked_schemes(names, [*SWEEP_SCHEMES, *own]), own


def _drops(given: Any, field: str) -> list[Problem]:
    drops = [given] if isinstance(given, Problem) else list(given)
    if not drops or not all(isinstance(drop, Problem) for drop in drops):
        raise InputError(f"{field} must be a Problem, or a list of at least one; load_problem reads one from a file")
    for number, drop in enumerate(drops, 1):
        if len(drop.users) != len(drops[0].users):
            raise InputError(
                f"{field}: drop {number} has {len(drop.users)} users, but drop 1 has {len(drops[0].users)}; "
                "a mean needs equally many in each"
            )
    return drops


def _truths(drops: list[Problem], truths: list[Problem]) -> list[Problem]:
    """Each drop's users, on their true channels and at those powers."""
    count = max(len(drops), len(truths))
    if not {len(drops), len(truths)} <= {1, count}:
        raise InputError(f"evaluate_on has {len(truths)} problems for {len(drops)} drops: give one, or one for each")
    pairs = list(zip(drops * (count // len(drops)), truths * (count // len(truths)), strict=True))
    with naming("evaluate_on"):
        found = [with_channels_of(drop, truth).with_powers([u.power for u in truth.users]) for drop, truth in pairs]
    for drop, truth in pairs:
        if drop.rx != truth.rx:
            raise InputError(f"evaluate_on: it has {truth.rx} receive antennas, but the design has {drop.rx}")
        if drop.alphabet != truth.alphabet or not np.array_equal(drop.weights, truth.weights):
            message = "evaluate_on has other streams, modulations or weights than the design, whose own ones count"
            warnings.warn(message, stacklevel=5)
    return found


def _subbands(drops: list[Problem], count: int) -> list[Problem]:
    return [part for drop in drops for part in drop.subbands(count)]


def _on_source(drops: list[Problem], on: Source | None) -> list[Problem]:
    return [on_source(drop, on) for drop in drops]


def sweep_schemes(receiver: Receiver | None, every: bool = False, problem: Problem | None = None) -> tuple[str, ...]:
    """The default schemes, or `every` one, of those that can be rated behind this receiver, and for this problem."""
    if receiver is None:
        names = [name for name in SWEEP_SCHEMES if name != "adapted"] if every else list(DEFAULT_SWEEP_SCHEMES)
    else:
        names = [*PLANNED_SCHEMES, *DEFAULT_SWEEP_SCHEMES, *(["refined", "shaped"] if every else [])]
    unfit = {*GAUSSIAN_SCHEMES, "shaped"} if receiver == "multistage" else set()
    if problem and receiver and is_shaped(problem):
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
    designs_at = designer(lambda weights: [problem.with_weights(weights)], [design_key], on=on)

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
