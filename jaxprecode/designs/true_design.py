"""The design for the true rate: the paper's search, and then a contest on the true rate."""

import contextlib
import dataclasses
import enum
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import AtAnOptimum, first_order_only, held_fixed
from jaxprecode._jax.numerics import as_complex, is_traced, select, take
from jaxprecode.asymptotic.system import System
from jaxprecode.designs.ascent import has_converged
from jaxprecode.designs.contest import BASELINE, FIRST, STEPS, Rules, Verdict
from jaxprecode.designs.objective import power_change
from jaxprecode.designs.optimize import Solution, has_nothing_to_choose, optimize
from jaxprecode.designs.search import MethodChoice
from jaxprecode.designs.shape import (
    LEAST_GAIN,
    has_points_to_shape,
    shaped_from,
    with_alphabets_of,
    with_boltzmann,
    without_shaping,
)
from jaxprecode.designs.winners import Request, default_starts, winners
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.bounds import require_bounded
from jaxprecode.exact.derivative import with_derivative
from jaxprecode.exact.monte_carlo import unasked_rate
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.draws import Source, is_fixed, on_source
from jaxprecode.model.groups import no_precoding, plain_precoders, with_undecoded_of
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, weighted_bits_sent
from jaxprecode.model.rate import Rate
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.progress import long_work, stage
from jaxprecode.projections import per_antenna as within_each_antenna
from jaxprecode.projections import total_power
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule
from jaxprecode.text import in_words, summarised

SATURATED = 0.995  # of the bits sent, from which the asymptotic rate no longer tells precoders apart
_NEARLY_SATURATED = 0.95  # from here the true slope comes from rare draws, and a short test can miss it
UNASKED_STREAMS = 128  # of all users. Beyond, each draw is so costly that the true rate waits to be asked for
_ENOUGH_BLOCKS = 8  # independent ones, of which two are held out
Initial = Matrices | Callable[[Problem], Matrices]
Progress = Callable[..., contextlib.AbstractContextManager[Any]]  # from a label and a number of steps


class SearchOptions(TypedDict, total=False):
    method: MethodChoice
    starts: int | None
    max_steps: int
    tolerance: Scalar
    rule: NoiseRule
    full_search: bool


class Origin(enum.IntEnum):
    """The best precoders before any climb."""

    PAPER = 0
    NO_PRECODING = 1
    INITIAL = 2


class Outcome(enum.IntEnum):
    """Of the work on the true rate."""

    NOT_ASKED = 0
    UNTESTED = 1
    LITTLE_TO_GAIN = 2
    NO_SURE_GAIN = 3
    GAINED = 4


_ORIGINS = {Origin.PAPER: "the paper's design", Origin.NO_PRECODING: "no precoding", Origin.INITIAL: "the initial one"}
_OUTCOMES = {
    Outcome.NOT_ASKED: "{}, without refinement",
    Outcome.UNTESTED: f"{{}}, untested: above {UNASKED_STREAMS} streams, the true rate needs refine=True",
    Outcome.LITTLE_TO_GAIN: "{}: a test of the true rate shows little to gain",
    Outcome.NO_SURE_GAIN: "{}: a climb on the true rate showed no sure gain",
    Outcome.GAINED: "a climb on the true rate gained over {}",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Climb:
    """What the work on the true rate found. Without a climb its figures are zero.

    Attributes:
        outcome, origin: codes, which `Design.message` puts into words.
        gain: in the weighted sum over the `origin`, on new draws and all samples.
        gain_standard_error: that of the Monte Carlo.
        unseen_gain: the same on the held-out samples alone.
        unseen_standard_error: that of the Monte Carlo, with that from their number.
        tells_of_unseen: whether there were enough independent slots, batches or blocks to go by that.
    """

    outcome: Int[Array, ""]
    origin: Int[Array, ""]
    gain: Float[Array, ""]
    gain_standard_error: Float[Array, ""]
    unseen_gain: Float[Array, ""]
    unseen_standard_error: Float[Array, ""]
    tells_of_unseen: Bool[Array, ""]


@summarised("true rates in bit/s/Hz", "rate.weighted_sum_rate", "baseline.weighted_sum_rate", "message")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Design(AtAnOptimum):
    """Precoders, and what they achieve. A baseline from `design_scheme` has no rates.

    Attributes:
        precoders: one (tx, streams) array for each user, within its power.
        problem: the users, with any shaping that was chosen. The precoders are for these.
        converged: whether the search did, and all rates are finite.
        rate: the true rate of the design. Above 128 streams it is None, unless a climb was asked for.
        baseline: that of no precoding with equally likely points, on the same draws.
        solution: the paper's design, from which this one went on.
        climb: what the test and the climb found.
        uniform: if shaping was asked for, the best design without it.
    """

    precoders: Precoders
    problem: Problem = dataclasses.field(repr=False)
    converged: Bool[Array, ""]
    rate: Rate | None = dataclasses.field(default=None, repr=False)
    baseline: Rate | None = dataclasses.field(default=None, repr=False)
    solution: Solution | None = dataclasses.field(default=None, repr=False)
    climb: Climb | None = dataclasses.field(default=None, repr=False)
    uniform: "Design | None" = dataclasses.field(default=None, repr=False)

    @property
    def message(self) -> str:
        """Which design this is, and why."""
        verdict = in_words(self.converged, {True: "converged", False: "not converged"})
        if self.climb is None or self.solution is None:
            return verdict
        if verdict == "not converged":
            verdict = f"not converged (the paper's search has {self.solution.message})"
        texts = {
            len(Origin) * outcome + origin: text.format(name)
            for outcome, text in _OUTCOMES.items()
            for origin, name in _ORIGINS.items()
        }
        return f"{verdict}; {in_words(len(Origin) * self.climb.outcome + self.climb.origin, texts)}"


@checks_arguments
def design(
    problem: Problem,
    key: PRNGKeyArray,
    refine: bool | None = None,
    shape: bool = False,
    per_antenna: bool = False,
    initial: Initial | None = None,
    mesh: Mesh | None = None,
    *,
    on: Source | None = None,
    **search: Unpack[SearchOptions],
) -> Design:
    """Maximise the true weighted sum rate Σ μ_k R_k of joint decoding, subject to tr(B_k B_kᴴ) ≤ P_k.

    It runs the paper's search, rates its result and no precoding on common draws, and climbs the true rate from the
    better where the slope promises a gain. The climb is kept if it gains beyond chance, and does not lose on samples
    that it has not seen. The result is a local maximum.

    It works under `jit` and `vmap`. The weighted sum of its `rate` has first derivatives in the powers, statistics,
    samples and weights, by the envelope theorem: they are those of `exact_rate` at the precoders that were found.
    So has the plain sum, if the weights are equal. The precoders and the users' own rates have none.

    Args:
        problem: the users.
        key: draws starts, channels, symbols and noise.
        refine: False gives the paper's design alone, and True climbs the true rate in any case.
        shape: whether to choose Maxwell–Boltzmann shaping too. It climbs with the precoders, and is kept if it gains.
        per_antenna: whether each of a user's N_t antennas may send at most P / N_t. The baseline then keeps to that.
        initial: precoders to start from as well, one (tx, streams) array for each user, or a `Designer` that gives
            them. Undecoded users keep theirs.
        mesh: devices to share the work among. The result does not depend on it.
        on: "model" or "samples". The default is the samples, for each user who has any.
        **search: further settings of `optimize`.

    Returns:
        The precoders, with their true rate and that of no precoding in bit/s/Hz.

    Examples:
        >>> found = jp.design(jp.load_problem("paper", snr_db=5), jax.random.key(0))
        >>> print(f"{found.rate.sum_rate:.1f} against {found.baseline.sum_rate:.1f}")
        5.4 against 4.2
    """
    wishes = Wishes(refine, bool(shape), bool(per_antenna), initial, mesh, on, search)
    with long_work("design"):
        return designed(problem, key, wishes)


class Wishes(NamedTuple):
    """The arguments of `design`."""

    refine: bool | None = None
    shape: bool = False
    per_antenna: bool = False
    initial: Initial | None = None
    mesh: Mesh | None = None
    on: Source | None = None
    search: Mapping[str, Any] = MappingProxyType({})


def designed(
    problem: Problem,
    key: PRNGKeyArray,
    wishes: Wishes,
    *,
    solution: Solution | None = None,
    is_rated: bool = True,
    progress: Progress = stage,
    keep: Callable[[Problem, Solution, Precoders], None] = lambda *_: None,
) -> Design:
    """`design`, for a caller who has the paper's `solution` already, or shows progress.

    `keep` gets the precoders as soon as there are any. Without a climb, one that `is_rated` not draws nothing.
    """
    search: dict[str, Any] = {"per_antenna": wishes.per_antenna, "mesh": wishes.mesh}
    live = first_order_only(without_shaping(problem) if wishes.shape else problem, "design has first derivatives only")
    given = wishes.initial(live) if callable(wishes.initial) else wishes.initial
    initial = None if given is None else checked_precoders(live, given)
    problem, fixed_initial = held_fixed((live, initial))
    drawn = on_source(problem, wishes.on)
    if wishes.refine:
        require_bounded(problem)
    if solution is None:
        with progress("Designing"):
            solution = optimize(problem, key, initial=fixed_initial, **search, **wishes.search)
        keep(problem, solution, solution.precoders)
    starts = [_Start(solution.precoders, np.zeros(len(problem.users)), solution.weighted_sum_rate, solution.status)]
    if wishes.shape and has_points_to_shape(problem):
        with progress("Shaping"):
            rule = wishes.search.get("rule", DEFAULT_RULE)
            shaped, nus = shaped_from(problem, solution, key, rule, **search)
        starts.append(_Start(shaped.precoders, nus, shaped.weighted_sum_rate, shaped.status))

    is_large = len(problem.alphabet) > UNASKED_STREAMS and not wishes.refine
    if is_large or (wishes.refine is False and not is_rated):
        outcome = Outcome.UNTESTED if wishes.refine is None else Outcome.NOT_ASKED
        found = [_unrated(problem, start, solution, outcome) for start in starts]
    elif has_nothing_to_choose(problem) and len(starts) == 1:
        with progress("Rating"):
            found = [_without_a_choice(drawn, starts[0], solution, key, wishes)]
    else:
        with progress("Refining on the true rate"):
            found = _contested(drawn, starts, solution, fixed_initial, key, wishes)
    if is_traced(live, initial):
        found = [_with_envelope(live, initial, *each, key, wishes) for each in found]
    chosen = _chosen(live, found, wishes.shape)
    return _guarded(chosen, live, initial, wishes.shape) if is_traced(live, initial) else chosen


def baseline_precoders(problem: Problem, held: Precoders, per_antenna: bool) -> Precoders:
    """No precoding as a handset sends it, under the design's own limit. Undecoded users send what is `held`."""
    plain = plain_precoders(problem)
    plain = tuple(map(within_each_antenna, plain, problem.powers)) if per_antenna else plain
    return with_undecoded_of(problem, held, plain)


class _Start(NamedTuple):
    """The result of an asymptotic search."""

    precoders: Precoders
    nus: Any
    rate: Float[Array, ""]
    status: Int[Array, ""]


_Found = tuple[Design, Float[Array, " users"]]  # for equally likely points, and the ν that it needs


def _unrated(problem: Problem, start: _Start, solution: Solution, outcome: Outcome) -> _Found:
    on_host: Any = np.array
    zero = on_host(0.0)
    climb = Climb(
        outcome=on_host(int(outcome)),
        origin=on_host(int(Origin.PAPER)),
        gain=zero,
        gain_standard_error=zero,
        unseen_gain=zero,
        unseen_standard_error=zero,
        tells_of_unseen=on_host(False),
    )
    converged = has_converged(_known(start.status))
    found = Design(precoders=start.precoders, problem=problem, converged=converged, solution=solution, climb=climb)
    return found, start.nus


def _without_a_choice(problem: Problem, start: _Start, solution: Solution, key: PRNGKeyArray, wishes: Wishes) -> _Found:
    """The design is no precoding, so one rating serves for both, and no climb is compiled."""
    found, nus = _unrated(
        problem, start, solution, Outcome.NOT_ASKED if wishes.refine is False else Outcome.LITTLE_TO_GAIN
    )
    rate = unasked_rate(problem, tuple(map(_known, start.precoders)), key, Batch.quick(problem), wishes.mesh)
    converged = found.converged & (rate.weighted_sum_rate >= 0)
    return dataclasses.replace(found, rate=rate, baseline=rate, converged=converged), nus


def _contested(
    problem: Problem,
    starts: list[_Start],
    solution: Solution,
    initial: Precoders | None,
    key: PRNGKeyArray,
    wishes: Wishes,
) -> list[_Found]:
    """A design from each of the `starts`, of which a second one is shaped."""
    rivals = {Origin.NO_PRECODING: [baseline_precoders(problem, solution.precoders, wishes.per_antenna)]}
    if any(user.is_grouped for user in problem.users) and not wishes.per_antenna:
        rivals[Origin.NO_PRECODING].append(with_undecoded_of(problem, solution.precoders, no_precoding(problem)))
    if initial is not None:
        limit = within_each_antenna if wishes.per_antenna else total_power
        rivals[Origin.INITIAL] = [with_undecoded_of(problem, initial, tuple(map(limit, initial, problem.powers)))]
    origins = np.array([Origin.PAPER, *(origin for origin, own in rivals.items() for _ in own)], int)
    assert origins[FIRST] == Origin.PAPER and origins[BASELINE] == Origin.NO_PRECODING
    refines = wishes.refine is not False
    ceiling = weighted_bits_sent(problem)

    def request(start: _Start, shapes: bool) -> Request:
        # A slope says little at a local maximum, of which a fixed channel has many, or at an antenna's limit.
        is_blind = is_fixed(problem) or wishes.per_antenna or shapes
        return Request(
            candidates=[start.precoders, *(each for own in rivals.values() for each in own)],
            nus=start.nus,
            may_replace=refines,
            insists=bool(wishes.refine),
            is_blind=is_blind | (_known(start.rate) > _NEARLY_SATURATED * ceiling),
            climbs_shaping=shapes,
            steps=STEPS * (refines and (shapes or not has_nothing_to_choose(problem))),
        )

    requests = [request(start, shapes=number > 0) for number, start in enumerate(starts)]
    rules = Rules(
        starts=default_starts(problem), per_antenna=wishes.per_antenna, shapes=len(starts) > 1, mesh=wishes.mesh
    )
    found = []
    for start, (precoders, nus, verdict) in zip(starts, winners(problem, requests, key, rules), strict=True):
        rate, baseline = take(verdict.rates, verdict.winner), take(verdict.rates, verdict.baseline)
        is_finite = (rate.weighted_sum_rate >= 0) & (baseline.weighted_sum_rate >= 0)
        own = Design(
            precoders=precoders,
            problem=problem,
            converged=has_converged(_known(start.status)) & is_finite,
            rate=rate,
            baseline=baseline,
            solution=solution,
            climb=_climb(verdict, origins, refines),
        )
        found.append((own, nus))
    return found


def _known(value: Any) -> Any:
    """On the host, unless it is traced: there, arithmetic compiles nothing."""
    return value if is_traced(value) else np.asarray(value)


def _climb(verdict: Verdict, origins: Int[np.ndarray, " given"], refines: bool) -> Climb:
    xp: Any = jnp if is_traced(verdict) else np
    gain = jax.tree.map(lambda figure: xp.where(verdict.has_climbed, figure, 0), verdict.gain)
    outcome = Outcome.LITTLE_TO_GAIN + verdict.has_climbed.astype(int) + verdict.is_kept
    return Climb(
        outcome=xp.asarray(outcome if refines else int(Outcome.NOT_ASKED)),
        origin=xp.asarray(origins)[verdict.base],
        gain=gain.bits,
        gain_standard_error=gain.error,
        unseen_gain=gain.unseen,
        unseen_standard_error=gain.whole_unseen_error,
        tells_of_unseen=gain.independent >= _ENOUGH_BLOCKS,
    )


def _with_envelope(
    live: Problem, initial: Precoders | None, found: Design, nus: Array, key: PRNGKeyArray, wishes: Wishes
) -> _Found:
    """At a maximum, the rate's derivative is that at fixed directions and full power."""
    if found.rate is None or found.baseline is None:
        return found, nus
    held = no_precoding(live) if initial is None else tuple(map(as_complex, initial))
    precoders = with_undecoded_of(live, held, _following(live.without_samples(), found.precoders, wishes.per_antenna))
    drawn = on_source(live, wishes.on)
    sent = with_boltzmann(drawn, nus) if wishes.shape else drawn
    settings = key, Batch.quick(drawn), wishes.mesh
    rate = with_derivative((sent, precoders), found.rate, *settings)
    baseline = with_derivative((drawn, baseline_precoders(live, held, wishes.per_antenna)), found.baseline, *settings)
    return dataclasses.replace(found, rate=rate, baseline=baseline), nus


@compiled("per_antenna")
def _following(problem: Problem, precoders: Precoders, per_antenna: bool) -> Precoders:
    """The same precoders, which grow with the powers. Groups are tied to the eigenmodes, and so turn with those."""
    system = System.of(problem)
    if not per_antenna and any(kind.groups > 1 for kind in system.kinds):
        precoders = system.from_modal(jax.lax.stop_gradient(system).to_modal(precoders))
    return tuple(block * change for block, change in zip(precoders, power_change(system.powers), strict=True))


def _guarded(found: Design, live: Problem, initial: Precoders | None, is_shaped: bool) -> Design:
    """With a refusal for each derivative that the envelope theorem does not give."""
    weights = [user.weight for user in live.users if user.decoded]
    rate, others = found.rate, ["user_rates"] * (len(weights) > 1)
    if rate is not None and is_traced(weights):
        rate = dataclasses.replace(rate, sum_rate=_if_maximised(rate.sum_rate, jnp.ptp(jnp.stack(weights)) == 0))
    elif rate is not None and np.ptp(weights) > 0:
        others.append("sum_rate")
    inputs = live, initial
    found = dataclasses.replace(
        found,
        rate=rate and rate.refusing(tuple(others), inputs, "design"),
        uniform=found.uniform and _guarded(found.uniform, live, initial, False),
    )
    return found.refusing(("precoders", "solution", "climb", *["problem"] * is_shaped), inputs, "design")


@jax.custom_jvp
def _if_maximised(rate: Array, is_maximised: Array) -> Array:
    """Traced weights cannot raise an error, so unequal ones give the plain sum a derivative of NaN."""
    return rate


_if_maximised.defjvp(lambda primals, tangents: (primals[0], tangents[0] * jnp.where(primals[1], 1, jnp.nan)))


def _chosen(problem: Problem, found: list[_Found], is_asked_to_shape: bool) -> Design:
    """The shaped design if there is one and it gains, and otherwise the uniform one."""
    uniform = dataclasses.replace(found[0][0], problem=problem)
    if len(found) == 1:
        return dataclasses.replace(uniform, uniform=uniform) if is_asked_to_shape else uniform
    own, nus = found[1]
    left_out: Any = None  # so that no samples pass through the program
    bare = [dataclasses.replace(each, problem=left_out) for each in (own, uniform)]
    best, shaped = _better(problem.without_samples(), nus, *bare)
    return dataclasses.replace(best, problem=with_alphabets_of(shaped, problem), uniform=uniform)


@compiled()
def _better(problem: Problem, nus: Array, shaped: Design, uniform: Design) -> tuple[Design, Problem]:
    """Without true rates, the asymptotic search has chosen already."""
    gains = jnp.array(True)
    if shaped.rate and uniform.rate:
        gains = shaped.rate.weighted_sum_rate > uniform.rate.weighted_sum_rate + LEAST_GAIN * problem.weights.max()
    best = dataclasses.replace(select(gains, shaped, uniform), baseline=uniform.baseline)
    return best, with_boltzmann(problem, nus * gains)
