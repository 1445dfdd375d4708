"""The design of precoders for the asymptotic weighted sum rate."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.derivatives import first_order_only
from jaxprecode._jax.numerics import only_if, select, stack, take
from jaxprecode._jax.parallel import in_background, map_batch
from jaxprecode._jax.platforms import compiled, compiled_by_platform, is_tracing, prefers_batches
from jaxprecode.asymptotic.fixed_point import MAX_ITERATIONS
from jaxprecode.asymptotic.kkt import kkt_conditions
from jaxprecode.asymptotic.sum_rate import Rates, evaluated
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.design import algorithm1, lbfgs, optax_ascent
from jaxprecode.design.objective import Spheres, asymptotic_objective, at_full_power, power_change
from jaxprecode.design.optimizers import Optimizer, is_optimizer
from jaxprecode.design.solution import Ascent, Solution, Status
from jaxprecode.design.starts import allowed_entries, draw_starts
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, weighted_bits_sent
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, Sobol, Staged, Thinned, checked_rule

Method: TypeAlias = Literal["lbfgs", "paper"] | Optimizer
_Evaluated = tuple[Rates, Modal]  # with ∂WSR/∂conj(X)
_MAX_STEPS, _TOLERANCE = 500, 1e-4
_EXPLORING_STEPS, _FIRST_STARTS = 40, 6
_SAME_MAXIMUM, _NEAR_SATURATION = 0.005, 0.8  # shares of the rate, and of the bits sent
_system_of = jax.jit(System.of)


class _Settings(NamedTuple):
    method: Method
    starts: int
    max_steps: int
    rule: NoiseRule
    mesh: Mesh | None
    on_axes: bool
    first_starts: int = _FIRST_STARTS  # the starts that always ascend


@checks_arguments
def optimize(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    method: Method = "lbfgs",
    starts: int | None = None,
    initial: Matrices | None = None,
    max_steps: int = _MAX_STEPS,
    tolerance: Scalar = _TOLERANCE,
    rule: NoiseRule = DEFAULT_RULE,
    mesh: Mesh | None = None,
    full_search: bool = False,
) -> Solution:
    """Maximise the asymptotic WSR subject to tr(B_k B_kᴴ) ≤ P_k. The result is no worse than no precoding.

    Its rates have first derivatives in the powers, statistics, weights and traced points, by the envelope theorem.
    Derivatives of the precoders and multipliers hold the directions U_Tᴴ B / √P fixed, and those of `history` and
    `kkt_residual` are zero. Where `kkt_residual` is far above 0.01, the optimum is at a kink and the theorem fails.

    Args:
        problem: the users.
        key: draws the random starts.
        method: "lbfgs", "paper" for Algorithm 1, or an Optax optimiser. Each new optimiser object compiles anew,
            so make it once.
        starts: how many ascents to begin. The default is 4, or for small problems 6 to 16, as needed.
        initial: precoders to use as the first start.
        max_steps: the most steps from one start. A step of Algorithm 1 is a sweep over the users.
        tolerance: stop when the last steps gain less than this, in bit/s/Hz of the heaviest user.
        rule: the noise rule of the reported rate. The tuning nodes follow its size, with another seed.
        mesh: devices to share the starts among.
        full_search: whether to search all complex precoders for square QAM above 256 vectors, too. By default
            U_Tᴴ B is kept real there, which is many times quicker and loses little. Another `method`, or
            `initial` precoders, imply it.

    Returns:
        One (tx, streams) precoder for each user, the WSR in bit/s/Hz, and why the search stopped.

    Examples:
        >>> solution = jp.optimize(jp.load_problem("paper", snr_db=5), jax.random.key(0))
        >>> print(f"{solution.weighted_sum_rate:.1f} against {solution.no_precoding_rate:.1f}")
        5.6 against 4.4
    """
    if not is_optimizer(method) and method not in ("lbfgs", "paper"):
        raise ValueError(f"method must be 'lbfgs', 'paper' or an Optax optimiser, not {method!r}")
    first_starts = _FIRST_STARTS if starts is None else starts
    if starts is None:
        starts = _default_starts(problem, method)
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    limits.require_at_most(positive_count(max_steps, "max_steps"), limits.STEPS, "steps")
    settings = _Settings(
        method,
        starts,
        max_steps,
        checked_rule(rule),
        mesh,
        searches_on_axes(problem, method, initial, full_search),
        first_starts,
    )
    given = None if initial is None else checked_precoders(problem, initial)
    return _optimize(
        problem.without_samples(), key, given, nonnegative_array(tolerance, "tolerance", 0), False, settings
    )


def mercury_waterfilling(problem: Problem, key: PRNGKeyArray, *, rule: NoiseRule = DEFAULT_RULE) -> Solution:
    """The best B = U_T diag(√p) for the real alphabet: each stream keeps to one transmit eigenmode."""
    settings = _Settings(
        "lbfgs",
        _default_starts(problem, "lbfgs"),
        _MAX_STEPS,
        checked_rule(rule),
        None,
        searches_on_axes(problem),
        _FIRST_STARTS,
    )
    return _optimize(
        problem.without_samples(), key, None, nonnegative_array(_TOLERANCE, "tolerance", 0), True, settings
    )


def _default_starts(problem: Problem, method: Method) -> int:
    return 16 if method == "lbfgs" and _is_small(problem) else 4


def _is_small(problem: Problem) -> bool:
    """Whether an evaluation is so cheap that many starts cost little."""
    sizes = [alphabet_size((user.modulation,) * user.streams_per_group) for user in problem.users]
    return max(sizes) <= 64 and problem.rx <= 16 and sum(user.streams for user in problem.users) <= 16


def searches_on_axes(
    problem: Problem, method: Method = "lbfgs", initial: Any = None, full_search: bool = False, **_: Any
) -> bool:
    """Whether `optimize` with these settings keeps some user's X real."""
    system = _system_of.eval_shape(problem.without_samples())
    return method == "lbfgs" and initial is None and not full_search and system.on_axes().kinds != system.kinds


def _optimize(
    problem: Problem,
    key: PRNGKeyArray,
    initial: Precoders | None,
    tolerance: Array,
    diagonal: bool,
    settings: _Settings,
) -> Solution:
    """A direct call is several programs, so that they compile side by side, and share one with `asymptotic_rates`."""
    problem = first_order_only(
        problem, "optimize has first derivatives only: differentiate weighted_sum_rate at its precoders"
    )
    plain = no_precoding(problem)

    def evaluate(precoders: Precoders, on_axes: bool = False) -> _Evaluated:
        return evaluated(problem, precoders, settings.rule, MAX_ITERATIONS, False, on_axes)[:2]

    baseline = in_background(lambda: evaluate(plain))
    best, precoders = _searched(problem, key, initial, tolerance, diagonal, settings)
    if is_tracing(precoders) and not settings.on_axes:  # within one program, a loop compiles the evaluation once
        both = lax.map(evaluate, stack([precoders, plain]))
        return _solution(problem, best, take(both, 0), take(both, 1), tolerance, diagonal, False)
    return _solution(
        problem, best, evaluate(precoders, settings.on_axes), baseline(), tolerance, diagonal, settings.on_axes
    )


@compiled_by_platform("settings")
def _searched(
    problem: Problem, key: PRNGKeyArray, initial: Precoders | None, tolerance: Array, diagonal: Any, settings: _Settings
) -> tuple[Ascent, Precoders]:
    """The search is not differentiated: by the envelope theorem, its directions may be held fixed."""
    search = functools.partial(_best_ascent, settings)
    if not prefers_batches() and settings.mesh is None:  # under a caller's vmap too, a CPU takes the problems in turn
        search = jax.custom_batching.sequential_vmap(search)
    best = search(*lax.stop_gradient((problem, key, initial, tolerance, diagonal)))
    best = best._replace(modal=best.modal * power_change(problem.powers)[:, None, None])
    return best, System.of(problem).from_modal(best.modal)


@compiled("on_axes")
def _solution(
    problem: Problem, best: Ascent, found: _Evaluated, plain: _Evaluated, tolerance: Array, diagonal: Any, on_axes: bool
) -> Solution:
    system = System.of(problem).on_axes() if on_axes else System.of(problem)
    allowed, spheres, baseline = (
        allowed_entries(system, diagonal),
        Spheres(system.powers, system.weights),
        plain[0].weighted_sum_rate,
    )
    # Where the rate saturates it no longer tells precoders apart, and the plain one is the safer choice.
    gains = found[0].weighted_sum_rate > baseline + tolerance * jnp.minimum(baseline, system.weights.max())
    candidates = (best.modal, found), (system.to_modal(no_precoding(problem)), plain)
    modal, (rates, gradient) = select(diagonal | gains | ~plain[0].converged, *candidates)
    conditions = kkt_conditions(system, modal, jnp.where(diagonal, allowed, 1) * gradient)
    best = best.checked_for_movement(spheres, spheres.slope(spheres.to_point(best.modal), found[1] * allowed))
    return Solution(
        system.from_modal(modal),
        rates.weighted_sum_rate,
        baseline,
        best.history,
        best.steps,
        lax.stop_gradient(conditions.stationarity),
        conditions.multipliers,
        jnp.where(rates.converged, best.status, int(Status.FIXED_POINT_FAILED)),
    )


def _best_ascent(
    settings: _Settings, problem: Problem, key: PRNGKeyArray, initial: Precoders | None, tolerance: Array, diagonal: Any
) -> Ascent:
    system = System.of(problem).on_axes() if settings.on_axes else System.of(problem)
    allowed, plain = allowed_entries(system, diagonal), system.to_modal(no_precoding(problem))
    starts = draw_starts(system, key, settings.starts)
    if initial is not None:
        starts = starts.at[0].set(system.to_modal(initial))
    # The rate does not depend on a user without weight, who therefore keeps the plain precoder.
    starts = jnp.where(system.weights[None, :, None, None] > 0, starts * allowed[None], plain[None])
    starts = jax.vmap(at_full_power, (0, None))(starts, system.powers)
    vectorize = _is_small(problem) and prefers_batches()
    return _search(system, allowed, starts, tolerance, weighted_bits_sent(problem), settings, vectorize)


def _search(
    system: System,
    allowed: Array,
    starts: Array,
    tolerance: Array,
    ceiling: Array,
    settings: _Settings,
    vectorize: bool,
) -> Ascent:
    method, _, max_steps, rule, mesh, *_ = settings
    base = rule if isinstance(rule, Sobol) else DEFAULT_RULE
    largest = max(alphabet_size(kind.alphabet) for kind in system.kinds)
    few, many = (
        Thinned(Sobol(base.nodes, base.seed + 2), 1 / 64 if largest >= 4096 else 1 / 32, 256, allows_float32=True),
        Thinned(Sobol(base.nodes, base.seed + 1), 1 / 8, 2048, allows_float32=method == "lbfgs"),
    )

    def ranked(ascend: Callable[[Any], Ascent], batch: Any) -> Ascent:
        ascents = map_batch(ascend, batch, mesh, vectorize=vectorize)
        has_failed = ascents.status == int(Status.FIXED_POINT_FAILED)
        return take(ascents, jnp.argsort(jnp.where(has_failed, jnp.inf, -ascents.rate)))

    if method != "lbfgs":
        objective = asymptotic_objective(system, allowed, many, 1e-4)
        if method == "paper":
            scales = 1 / (system.coupling.mean(axis=(1, 2)) * system.weights.max())
            ascents = ranked(
                lambda start: algorithm1.ascend(objective, start, max_steps, tolerance / 10, scales), starts
            )
        else:
            ascents = ranked(lambda start: optax_ascent.ascend(objective, start, max_steps, tolerance, method), starts)
        return take(ascents, 0)

    # With the largest alphabets, a second finalist costs far more time than it gains rate.
    has_second = largest < 4096
    places, first_starts = jnp.arange(len(starts)), min(settings.first_starts, len(starts))

    def run_stage(stage: Array, ascents: Ascent) -> Ascent:
        """The first starts ascend on few nodes, then the other starts if they are needed, and last the best on many."""
        is_early = stage < 2
        slack = jnp.where(is_early, 10, 1)
        objective = asymptotic_objective(system, allowed, Staged((few, many), stage // 2), 1e-3 * slack)
        # Near saturation there are many local maxima. Elsewhere, one that several starts reach is taken as the highest.
        is_settled = (ascents.rate > (1 - _SAME_MAXIMUM) * ascents.rate[0]).sum() >= 3
        is_settled &= ascents.rate[0] < _NEAR_SATURATION * ceiling
        goes_on = jnp.stack(
            [places < first_starts, (places >= first_starts) & ~is_settled, places <= (has_second & ~is_settled)]
        )

        def go_on(entry: tuple[Array, Ascent]) -> Ascent:
            is_due, ascent = entry
            steps = jnp.where(is_early, min(_EXPLORING_STEPS, max_steps // 2), max_steps - ascent.steps)
            start = Ascent.begin(ascent.modal, max_steps)._replace(limit=steps)
            idle = ascent._replace(rate=jnp.where(is_early, ascent.rate, -jnp.inf))
            ended = only_if(is_due, lambda: lbfgs.ascend(objective, start, slack * tolerance).after(ascent), idle)
            return select(is_due, ended, idle)

        return ranked(go_on, (goes_on[stage], ascents))

    begun = jax.vmap(lambda start: Ascent.begin(start, max_steps)._replace(steps=jnp.array(0, int)))(starts)
    return take(loops.fori_loop(0, 3, run_stage, begun), 0)
