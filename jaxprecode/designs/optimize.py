"""The design of precoders for the asymptotic weighted sum rate."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled, is_tracing
from jaxprecode._jax.derivatives import AtAnOptimum, first_order_only
from jaxprecode._jax.numerics import abs2, adjoint, as_complex, is_traced, replaced, select, stack, stack_padded, take
from jaxprecode.asymptotic.kkt import kkt_conditions, per_antenna_residual
from jaxprecode.asymptotic.sum_rate import design_rates, rated_on
from jaxprecode.asymptotic.system import Modal, System, is_on_samples, kinds_of
from jaxprecode.asymptotic.user_sums import Axes, summable_users
from jaxprecode.designs.ascent import Optimizer, Status, has_converged
from jaxprecode.designs.objective import at_full_power, power_change, search_space
from jaxprecode.designs.search import Found, MethodChoice, Settings, search
from jaxprecode.designs.starts import allowed_entries, draw_starts, given_starts
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, require_joint_samples
from jaxprecode.model.groups import no_precoding, with_undecoded_of
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, weighted_bits_sent
from jaxprecode.model.rate import Rate
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, checked_rule
from jaxprecode.text import in_words, summarised

MESSAGES = {
    Status.SMALL_GAIN: "converged: the last steps gained less than the tolerance",
    Status.NO_ASCENT: "converged: no step gains more than the noise rule can resolve",
    Status.STEP_LIMIT: "not converged: the rate was still rising at the last step; raise max_steps",
    Status.FIXED_POINT_FAILED: "not converged: a fixed point failed; compute in float64",
    Status.NEVER_MOVED: "not converged: the search never moved up from its start, which is not stationary; "
    "change the optimiser or its step size",
}
MOVING_WITH_THE_OPTIMUM = ("precoders", "multipliers", "history", "kkt_residual")  # and so without a derivative
MAX_STEPS, TOLERANCE = 500, 1e-4
_WETTING = 0.2  # of a precoder's length
_HEAD_START = 0.005  # bit; a start that was given wins against one that only seems better


@summarised("asymptotic rates, in bit/s/Hz", "message")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, slots=True)
class Solution(AtAnOptimum):
    """A design. Rates are asymptotic, in bit/s/Hz.

    Attributes:
        precoders: one (tx, streams) array for each user, within its power.
        weighted_sum_rate: on other noise nodes than those that the design was tuned on.
        no_precoding_rate: the same without precoding.
        history: the rate at the winning start and after each step, as the search evaluated it. That is on few
            tuning nodes at first and on more later, so it can dip where they change. Its length is fixed,
            so the last value repeats after entry `steps`.
        steps: the steps taken from the winning start.
        kkt_residual: ‖∇ − κ B‖ / ‖∇‖. Integration error keeps it near 0.01. Per antenna, each row has its own κ.
        multipliers: κ_k, the rate that one more unit of each user's power would add.
        status: a `Status` code, which `message` puts into words.
        evaluations: how many the winning ascent had made at each entry of `history`.
    """

    precoders: Precoders
    weighted_sum_rate: Float[Array, ""]
    no_precoding_rate: Float[Array, ""]
    history: Float[Array, " entries"]
    steps: Int[Array, ""]
    kkt_residual: Float[Array, ""]
    multipliers: Float[Array, " users"]
    status: Int[Array, ""]
    evaluations: Int[Array, " entries"]

    @property
    def converged(self) -> Bool[Array, ""]:
        return has_converged(self.status)

    @property
    def message(self) -> str:
        return in_words(self.status, MESSAGES)


class _Candidate(NamedTuple):
    precoders: Modal  # B, stacked, which compiles far sooner than an array for each of many users
    rates: Rate
    gradient: Modal  # ∂WSR/∂conj(B)


@checks_arguments
def optimize(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    method: MethodChoice = "lbfgs",
    starts: int | None = None,
    initial: Matrices | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: Scalar = TOLERANCE,
    rule: NoiseRule = DEFAULT_RULE,
    mesh: Mesh | None = None,
    full_search: bool = False,
    per_antenna: bool = False,
    on: Source = "model",
) -> Solution:
    """Maximise the asymptotic WSR (17) subject to tr(B_k B_kᴴ) ≤ P_k (18). The result is no worse than no precoding.

    Its rates have first derivatives in the powers, statistics, weights and traced points, by the envelope theorem.
    Its other fields have none. Where `kkt_residual` is far above 0.01, the optimum is at a kink and the theorem fails.

    Args:
        problem: the users.
        key: draws the random starts.
        method: "lbfgs", "paper" for Algorithm 1, or an Optax optimiser. Each new optimiser object compiles anew,
            so make it once. Its steps are shortened
            while they find no better point, so it needs no schedule. A loss that it reads is the rate's shortfall from
            a running guess at the maximum, so leave any lower bound on that at 0.
        starts: how many ascents to begin. The default is 4, or for L-BFGS on small problems 16.
        initial: precoders to use as the first start, at full power. The result is no worse than they are. A second
            ascent begins beside them, so that a silent user or stream can wake. Undecoded users keep theirs.
            Entries that mix a user's groups in a way that cannot be rated are dropped, with a warning.
        max_steps: the most steps from one start. A step of Algorithm 1 is a sweep over the users.
        tolerance: stop when the last steps gain less than this, in bit/s/Hz of the heaviest user.
        rule: the noise rule of the reported rate. The tuning nodes follow its size, with another seed.
        mesh: devices to share the starts among.
        full_search: whether to search all complex precoders for square QAM above 256 vectors, too. By default
            U_Tᴴ B is kept real there, which is many times quicker and loses little. Another `method`,
            `initial` precoders or `per_antenna` imply it.
        per_antenna: whether each of a user's N_t antennas may send at most P / N_t. No precoding and `initial` are
            then cut to that limit too.
        on: "model" or "samples", as in `weighted_sum_rate`. On samples, and for a channel with a mean, one last ascent
            goes on from `initial`, or else from the design for a model without a mean.

    Returns:
        One (tx, streams) precoder for each user, the WSR in bit/s/Hz, and why the search stopped.

    Examples:
        >>> solution = jp.optimize(jp.load_problem("paper", snr_db=5), jax.random.key(0))
        >>> print(f"{solution.weighted_sum_rate:.1f} against {solution.no_precoding_rate:.1f}")
        5.6 against 4.4
    """
    if not isinstance(method, Optimizer) and method not in ("lbfgs", "paper"):
        raise InputError(f"method must be 'lbfgs', 'paper' or an Optax optimiser, not {method!r}")
    starts = _default_starts(problem, method) if starts is None else starts
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    limits.require_at_most(positive_count(max_steps, "max_steps"), limits.STEPS, "steps")
    problem = rated_on(problem, on)
    given = None if initial is None else _checked_initial(problem, initial)
    keeps_real = method == "lbfgs" and initial is None and not full_search and not per_antenna
    axes: Axes = "always" if keeps_real else "needed"
    settings = Settings(method, starts, max_steps, checked_rule(rule), mesh, axes, bool(per_antenna))
    solution = _optimize(problem, key, given, nonnegative_array(tolerance, "tolerance", 0), False, settings)
    return solution.refusing(MOVING_WITH_THE_OPTIMUM, (problem, given), "optimize")


def mercury_waterfilling(problem: Problem, key: PRNGKeyArray) -> Solution:
    """The best B = U_T diag(√p) for the real alphabet: each stream keeps to one transmit eigenmode.

    The rate is that on the problem's samples, if it has any.
    """
    settings = Settings("lbfgs", _default_starts(problem, "lbfgs"), MAX_STEPS, DEFAULT_RULE, None, "always")
    if is_on_samples(problem):
        require_joint_samples(problem)
    return _optimize(problem, key, None, np.asarray(TOLERANCE), True, settings)


def has_nothing_to_choose(problem: Problem) -> bool:
    """One stream from one antenna has only its power, and more of that never lowers the rate."""
    return all(user.channel.tx == user.streams == 1 for user in problem.users if user.decoded)


def _default_starts(problem: Problem, method: MethodChoice) -> int:
    """Many, where an evaluation is cheap. Small problems are also those with the most local maxima."""
    sizes = [alphabet_size((user.modulation,) * user.streams_per_group) for user in problem.users]
    is_small = max(sizes) <= 64 and problem.rx <= 16 and sum(user.streams for user in problem.users) <= 16
    return 16 if method == "lbfgs" and is_small else 4


def _checked_initial(problem: Problem, initial: Matrices) -> Precoders:
    given = checked_precoders(problem, initial)
    if not is_traced(summable := summable_users(problem.without_samples(), given)) and not np.all(summable):
        fault = "initial mixes groups of streams on one eigenmode"
        if np.any(is_held := ~np.asarray(summable) & ~problem.is_decoded):
            raise InputError(
                f"user {np.argmax(is_held) + 1}: {fault}, which an undecoded user's rate cannot be summed for"
            )
        warnings.warn(f"user {np.argmin(summable) + 1}: {fault}, so it is cut to them", stacklevel=4)
    return given


def _optimize(
    problem: Problem, key: PRNGKeyArray, initial: Precoders | None, tolerance: Any, diagonal: bool, settings: Settings
) -> Solution:
    """Search, and rate its result against no precoding and the given start, on nodes that it has not seen."""
    problem = first_order_only(
        problem, "optimize has first derivatives only: differentiate weighted_sum_rate at its precoders"
    )
    first = None
    if is_on_samples(problem) and initial is None and not has_nothing_to_choose(problem):
        # The model finds the right maximum at a fraction of the cost.
        keeps_groups = any(kind.may_mix for kind in kinds_of(problem))  # as the sums on samples do
        on_model = settings._replace(axes="needed") if keeps_groups else settings
        _, (_, first) = _searched(_centred(problem), key, None, None, tolerance, diagonal, on_model)
    if has_nothing_to_choose(problem):
        plain = no_precoding(problem)
        found, candidates = None, [with_undecoded_of(problem, initial or plain, plain)]
    else:
        found, candidates = _searched(problem, key, initial, first, tolerance, diagonal, settings)

    def rated(precoders: Precoders) -> _Candidate:
        return _Candidate(_stacked(precoders), *design_rates(problem, precoders, settings.rule, False))

    verdict = tolerance, diagonal, settings.per_antenna, settings.max_steps
    if is_tracing(candidates):  # inside a caller's program, a loop holds the evaluation once
        stacked = lax.map(rated, stack(candidates))
        return _solution(problem, found, [take(stacked, n) for n in range(len(candidates))], *verdict)
    return _solution(problem, found, list(map(rated, candidates)), *verdict)


@compiled()
def _stacked(precoders: Precoders) -> Modal:
    return stack_padded(precoders)


def _centred(problem: Problem) -> Problem:
    users = (replaced(user, channel=centred(user.channel)) for user in problem.without_samples().users)
    return replaced(problem, users=tuple(users))


@compiled("settings")
def _searched(
    problem: Problem,
    key: PRNGKeyArray,
    initial: Precoders | None,
    first: Precoders | None,
    tolerance: Array,
    diagonal: Any,
    settings: Settings,
) -> tuple[Found, list[Precoders]]:
    """The search, and the candidates: no precoding, its result, and the given start. A `first` start is the only one.

    The search is not differentiated. By the envelope theorem, its directions may be held fixed.
    """
    is_sampled = is_on_samples(problem)
    statistics = System.of(problem)
    system = lax.stop_gradient(statistics.with_samples_of(problem) if is_sampled else statistics)
    on_axes = settings.axes == "always" and not is_sampled
    entries = allowed_entries(system, diagonal, on_axes)
    if first is None:
        starts = draw_starts(system, key, settings.starts, on_axes) * entries[None]
    else:
        starts = _going_on_from(system.to_modal(first) * entries, entries, diagonal)[None]
    if initial is not None:
        given = given_starts(statistics, system.to_modal(initial), jax.random.fold_in(key, 1))
        starts = given if is_sampled else jnp.concatenate([given, starts[2:]])
    undecoded = no_precoding(problem) if initial is None else tuple(map(as_complex, initial))  # what those users send

    # The model's gradient keeps to a user's groups by itself, but not through a limit on each antenna.
    needs_mask = jnp.asarray(diagonal | settings.per_antenna | is_sampled)
    starts, undecoded_modal, tolerance, ceiling = lax.stop_gradient(
        (starts, system.to_modal(undecoded), tolerance, weighted_bits_sent(problem))
    )
    found = search(
        spheres=search_space(system, settings.per_antenna),
        allowed=entries | ~needs_mask,
        starts=starts,
        held=undecoded_modal,
        tolerance=tolerance,
        ceiling=ceiling,
        head_start=0 if initial is None else _HEAD_START,
        settings=settings,
    )

    # From here on, the precoders follow the powers and the eigenmodes.
    spheres = search_space(dataclasses.replace(system, u_tx=statistics.u_tx), settings.per_antenna)
    growth = power_change(statistics.powers)[:, None, None]

    def within_limits(modal: Modal) -> Precoders:
        return statistics.from_modal(spheres.limited(modal) * growth)

    plain = no_precoding(problem)
    if settings.per_antenna:
        plain = within_limits(statistics.to_modal(plain) / growth)
    plain = with_undecoded_of(problem, undecoded, plain)

    def candidate(modal: Modal) -> Precoders:
        """The rate does not depend on a user without weight, who therefore keeps the plain precoder."""
        return tuple(map(select, system.weights > 0, within_limits(modal), plain))

    candidates = [plain, candidate(spheres.modal_at(spheres.project(found.point)))]
    if initial is not None:  # more power on all antennas never loses, but cutting single ones back can
        given_powers = abs2(undecoded_modal).sum(axis=(1, 2))
        candidates.append(candidate(at_full_power(starts[0], given_powers if settings.per_antenna else system.powers)))
    return found, candidates


def _going_on_from(modal: Modal, entries: Bool[Array, "users tx streams"], diagonal: Any) -> Modal:
    """The start on samples, from the model's design. An eigenmode that this leaves dry would have no gradient."""
    wet = at_full_power(modal, jnp.ones(len(modal))) + _WETTING * entries * jnp.exp(1j * jnp.angle(modal))
    return jnp.where(diagonal, wet, modal)


@compiled("per_antenna", "max_steps")
def _solution(
    problem: Problem,
    found: Found | None,
    candidates: list[_Candidate],
    tolerance: Array,
    diagonal: Any,
    per_antenna: bool,
    max_steps: int,
) -> Solution:
    """Without a search, no precoding is the only candidate."""
    system, (plain, *others) = System.of(problem), candidates
    best, *given = others or [plain]
    found = found or Found.without_steps(plain.precoders, lax.stop_gradient(plain.rates.weighted_sum_rate), max_steps)
    # Where the rate saturates it no longer tells precoders apart, and the plain one is the safer choice.
    baseline = plain.rates.weighted_sum_rate
    gains = best.rates.weighted_sum_rate > baseline + tolerance * jnp.minimum(baseline, system.weights.max())
    best = select(diagonal | gains | ~plain.rates.converged, best, plain)
    for start in given:
        best = select(
            start.rates.converged & (start.rates.weighted_sum_rate > best.rates.weighted_sum_rate), start, best
        )
    rates, (modal, gradient) = best.rates, (adjoint(system.u_tx) @ each for each in (best.precoders, best.gradient))
    conditions = kkt_conditions(system, modal, gradient)
    if per_antenna:
        conditions = conditions._replace(stationarity=per_antenna_residual(system, modal, gradient))
    return Solution(
        precoders=system.unstacked(best.precoders),
        weighted_sum_rate=rates.weighted_sum_rate,
        no_precoding_rate=baseline,
        history=found.history,
        steps=found.steps,
        kkt_residual=lax.stop_gradient(conditions.stationarity),
        multipliers=conditions.multipliers,
        status=jnp.where(rates.converged, found.status, int(Status.FIXED_POINT_FAILED)),
        evaluations=found.evaluations,
    )
