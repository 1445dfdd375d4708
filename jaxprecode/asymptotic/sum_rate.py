"""The asymptotic weighted sum rate, each user's rate, and the closed-form gradient."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import is_traced
from jaxprecode._jax.platforms import compiled_by_platform
from jaxprecode.asymptotic import fixed_point
from jaxprecode.asymptotic.fixed_point import MAX_ITERATIONS, FixedPoint
from jaxprecode.asymptotic.system import Modal, System, can_be_summed
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, Sobol, Staged, Thinned, checked_rule

_COSTLY_FROM = 4096  # vectors in a constellation sum


class Rates(NamedTuple):
    """Asymptotic rates, in bit/s/Hz.

    Attributes:
        weighted_sum_rate: Σ μ_k R_k.
        user_rates: R_k in the users' own order, under successive decoding from the lowest weight up.
        converged: whether every fixed point converged. If not, the rates are not to be trusted.
    """

    weighted_sum_rate: Float[Array, ""]
    user_rates: Float[Array, " users"]
    converged: Bool[Array, ""]


@checks_arguments
def weighted_sum_rate(
    problem: Problem, precoders: Matrices, rule: NoiseRule = DEFAULT_RULE, max_iterations: int = MAX_ITERATIONS
) -> Float[Array, ""]:
    """The asymptotic weighted sum rate: Proposition 1 of the paper.

        WSR = Σ_k (μ_k − μ_{k+1}) f({1..k})        f(A) = Σ_A I(d_k; z_k) + log det(I + R) − Σ_A t_kᵀ ψ_k

    The weights are sorted downward, and each f is taken at its fixed point in γ and ψ. If one does not converge, this
    raises a `RuntimeError`. Traced code cannot raise, and gets NaN: `asymptotic_rates` gives a flag.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.

    Returns:
        A scalar, in bit/s/Hz.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> print(f"{jp.weighted_sum_rate(problem, precoders):.2f}")
        4.39
    """
    return _trusted(*_weighted_sum_rate(*_checked(problem, precoders, rule, max_iterations)))


@checks_arguments
def asymptotic_rates(
    problem: Problem, precoders: Matrices, rule: NoiseRule = DEFAULT_RULE, max_iterations: int = MAX_ITERATIONS
) -> Rates:
    """The asymptotic weighted sum rate, with each user's rate f({1..k}) − f({1..k−1}).

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.

    Returns:
        The rates in bit/s/Hz, and whether every fixed point converged.
    """
    rates, _, separate = evaluated(*_checked(problem, precoders, rule, max_iterations), True, False)
    _require_separate(separate)
    return rates


@checks_arguments
def kkt_gradient(
    problem: Problem, precoders: Matrices, rule: NoiseRule = DEFAULT_RULE, max_iterations: int = MAX_ITERATIONS
) -> Precoders:
    """The gradient of `weighted_sum_rate` in closed form: what is left of Proposition 2 once its terms cancel.

        ∂WSR/∂conj(B_l) = log2(e) Σ_{k ≥ l} (μ_k − μ_{k+1}) T_l B_l E_l

    This is conj(g) / 2 for the g of `jax.grad`. Non-convergence is reported as by `weighted_sum_rate`.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.

    Returns:
        One (tx, streams) array for each user, in bit/s/Hz per unit of amplitude.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> autodiff = jax.grad(jp.weighted_sum_rate, 1)(problem, precoders)
        >>> print(abs(jp.kkt_gradient(problem, precoders)[0] - autodiff[0].conj() / 2).max() < 0.01)
        True
    """
    return _trusted(*_kkt_gradient(*_checked(problem, precoders, rule, max_iterations)))


class RateAndGradient(NamedTuple):
    """The WSR in bits and ∂WSR/∂conj(X), with the rate f of each prefix."""

    rate: Float[Array, ""]
    gradient: Modal
    prefix_rates: Float[Array, " prefixes"]
    converged: Bool[Array, ""]


def rate_and_gradient(
    system: System, modal: Modal, rule: NoiseRule, max_iterations: int = MAX_ITERATIONS, every_prefix: Any = False
) -> RateAndGradient:
    """Solve each prefix that has a weight, or every one, and sum."""
    # f is stationary in ψ, so an error in ψ costs only its square: the iteration can use fewer nodes.
    coarse = Thinned(rule, 1 / 8, 2048) if isinstance(rule, Sobol) else rule
    tolerance = fixed_point.default_tolerance()
    frozen_system, frozen_modal = lax.stop_gradient((system, modal))

    def solve(members: Array) -> FixedPoint:
        own = frozen_modal * members[:, None, None]
        if not isinstance(rule, Sobol) or max(alphabet_size(kind.alphabet) for kind in system.kinds) < _COSTLY_FROM:
            return fixed_point.solve(frozen_system, own, coarse, tolerance, max_iterations)

        def run_stage(stage: Array, found: FixedPoint) -> FixedPoint:
            """The right solution is sought on very few nodes, and only then made precise."""
            staged = Staged((Thinned(rule, 1 / 64, 512), Thinned(rule, 1 / 8, 2048)), stage)
            allowed = jnp.where(stage == 0, max(tolerance, 1e-3), tolerance)
            return fixed_point.solve(frozen_system, own, staged, allowed, max_iterations, (stage > 0, found.errors))

        return loops.fori_loop(0, 2, run_stage, fixed_point.unsolved(own))

    def evaluate(members: Array, errors: Array) -> fixed_point.Evaluation:
        own = modal * members[:, None, None]
        return fixed_point.evaluate(system, own, fixed_point.differentiable(system, own, errors, coarse), rule)

    # Reverse mode keeps each prefix's matrices. Recomputing them compiles more slowly, so only large ones are.
    if len(modal) * system.u_rx.size > 2**20:
        evaluate = jax.checkpoint(evaluate)

    def of_prefix(members: Array) -> tuple[Any, Any]:
        solution = solve(members)
        found = evaluate(members, solution.errors)
        return (found.rate, found.gradient), (found.rate, solution.converged)

    (rate, gradient), (rates, converged) = sum_in_bits(system, modal, of_prefix, jnp.zeros(()), every=every_prefix)
    return RateAndGradient(rate, gradient, rates / math.log(2), converged)


def sum_in_bits(
    system: System, modal: Modal, term: Callable[..., Any], blank: Any, *inputs: Any, every: Any = False
) -> tuple[tuple[Array, Modal], tuple[Any, Array]]:
    """The WSR and its gradient, from a `term` that gives ((f, ∂f), (anything to keep, converged)) in nats."""
    nothing = (jnp.zeros(()), jnp.zeros_like(modal)), (blank, jnp.array(True))
    every = every | (_is_differentiated(system.weights) > 0)
    (rate, gradient), (kept, converged) = Prefixes.of(system.weights).weighted_sum(term, nothing, *inputs, every=every)
    return (rate / math.log(2), gradient / math.log(2)), (kept, converged.all() & jnp.isfinite(rate))


@jax.custom_jvp
def _is_differentiated(weights: Array) -> Array:
    """One under a derivative in the weights, to which prefixes with Δ = 0 contribute too. Otherwise zero."""
    return jnp.zeros(())


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def _checked(
    problem: Problem, precoders: Sequence[Any], rule: NoiseRule, max_iterations: int
) -> tuple[Problem, Precoders, NoiseRule, int]:
    return (
        problem.without_samples(),
        checked_precoders(problem, precoders),
        checked_rule(rule),
        positive_count(max_iterations, "max_iterations"),
    )


def _solved(problem: Problem, precoders: Precoders, *settings: Any) -> tuple[System, RateAndGradient, Array]:
    system = System.of(problem)
    modal = system.to_modal(precoders)
    return system, rate_and_gradient(system, modal, *settings), can_be_summed(system, modal)


@compiled_by_platform("rule", "max_iterations")
def _weighted_sum_rate(problem: Problem, precoders: Precoders, rule: NoiseRule, max_iterations: int) -> Any:
    _, found, separate = _solved(problem, precoders, rule, max_iterations)
    return found.rate * _one_or_nan(found, separate), found.converged, separate


@compiled_by_platform("rule", "max_iterations")
def _kkt_gradient(problem: Problem, precoders: Precoders, rule: NoiseRule, max_iterations: int) -> Any:
    system, found, separate = _solved(problem, precoders, rule, max_iterations)
    return system.from_modal(found.gradient * _one_or_nan(found, separate)), found.converged, separate


@compiled_by_platform("rule", "max_iterations", "on_axes")
def evaluated(
    problem: Problem, precoders: Precoders, rule: NoiseRule, max_iterations: int, every_prefix: Any, on_axes: bool
) -> tuple[Rates, Modal, Bool[Array, " users"]]:
    """The rates, of which the users' need `every_prefix`; ∂WSR/∂conj(X); and whose groups can be summed.

    `on_axes` is for a design whose X is real, where the sums are far smaller.
    """
    system = System.of(problem).on_axes() if on_axes else System.of(problem)
    modal = system.to_modal(precoders)
    found, separate = rate_and_gradient(system, modal, rule, max_iterations, every_prefix), can_be_summed(system, modal)
    # Integration error can carry a rate just past its bounds.
    user_rates = jnp.clip(Prefixes.of(system.weights).user_rates(found.prefix_rates), 0, problem.bits_sent)
    return Rates(found.rate, user_rates, found.converged & separate.all()), found.gradient, separate


def _one_or_nan(found: RateAndGradient, separate: Array) -> Array:
    """A factor, so that the derivatives of an untrustworthy result are NaN too."""
    return jnp.where(found.converged & separate.all(), 1, jnp.nan)


def _trusted(result: Any, converged: Array, separate: Array) -> Any:
    _require_separate(separate)
    if not is_traced(converged) and not converged:
        raise RuntimeError("the fixed point did not converge: raise max_iterations, or compute in float64")
    return result


def _require_separate(separate: Bool[Array, " users"]) -> None:
    if not is_traced(separate) and not np.all(separate):
        raise ValueError(
            f"user {np.argmin(separate) + 1}: precoder mixes groups of streams on one transmit eigenmode, but this "
            "user's rate is summed per group. Use a design from optimize, a larger group_size, or rate_bounds"
        )
