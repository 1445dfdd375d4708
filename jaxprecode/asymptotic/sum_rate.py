"""The asymptotic weighted sum rate, each user's rate, and the closed-form gradient."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Bool, Float

from jaxprecode._jax.compiling import compiled, is_tracing
from jaxprecode._jax.derivatives import first_order_only, quick_unless_differentiated, stationary
from jaxprecode._jax.numerics import is_traced
from jaxprecode.asymptotic import fixed_point
from jaxprecode.asymptotic.equations import sweep
from jaxprecode.asymptotic.fixed_point import MAX_ITERATIONS, equations_of
from jaxprecode.asymptotic.system import Modal, System, is_on_samples, kinds_of
from jaxprecode.asymptotic.user_sums import Axes, can_be_summed, user_sums
from jaxprecode.errors import InputError
from jaxprecode.model.checks import checked_choice, checks_arguments, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, on_source, require_joint_samples
from jaxprecode.model.precision import COSTLY_SUM
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.rate import Rate, rate_of
from jaxprecode.model.types import Matrices
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, Sobol, Thinned, ThinnedUnless, checked_rule

Derivative = Literal["autodiff", "closed_form"]
# Without any, the program is little more than half as long. Only the gradient's need the fixed point's own derivative.
_Derivatives = Literal["none", "of the rate", "of the gradient too", "closed form on samples"]
# The tolerance for a large QAM's design. Nobody takes differences of its rate, and this halves the costly sweeps.
_IN_A_REPORT = 1e-4


@checks_arguments
def weighted_sum_rate(
    problem: Problem,
    precoders: Matrices,
    rule: NoiseRule = DEFAULT_RULE,
    max_iterations: int = MAX_ITERATIONS,
    *,
    on: Source = "model",
    derivative: Derivative = "autodiff",
) -> Float[Array, ""]:
    """The asymptotic weighted sum rate: Proposition 1 of the paper.

        WSR = Σ_k (μ_k − μ_{k+1}) f({1..k})        f(A) = Σ_A I(d_k; z_k) + log det(I + R) − Σ_A t_kᵀ ψ_k

    The weights are sorted downward, and each f is taken at its fixed point in γ and ψ. If one does not converge, this
    raises a `RuntimeError`. Traced code cannot raise, and gets NaN: `asymptotic_rates` gives a flag.

    On samples, f(A) = Σ_A I(T_k) + mean log det(I + AᴴA S) − Σ_A log det(I + T_k S_k), with A = [H₁B₁ … H_K B_K]. That
    has first derivatives in the samples too, and takes any precoders.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.
        on: "model", or "samples", which holds for any channel. A model with a mean is rated on draws from it.
        derivative: what `jax.grad` gives. "autodiff" goes through the constellation sums, at the fixed point.
            "closed_form" takes that in the precoders, and in any samples, from `kkt_gradient`. It is of the first order
            only, and quicker, as `maximize` likes it.

    Returns:
        A scalar, in bit/s/Hz.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> print(f"{jp.weighted_sum_rate(problem, precoders):.2f}")
        4.39
    """
    is_closed = checked_choice(derivative, get_args(Derivative), "derivative") == "closed_form"
    if is_closed:
        message = 'derivative="closed_form" is of the first order only: leave it out for second derivatives'
        problem, precoders = first_order_only((problem, precoders), message)
    checked = _checked(problem, precoders, rule, max_iterations, on)
    if is_tracing(checked[:2]):  # the rate alone, so that nothing else is differentiated
        return _trusted(*(_closed_form_rate if is_closed else _weighted_sum_rate)(*checked))
    rates, _, separate = _evaluated(*checked, False, "needed", "of the rate")
    return _trusted(rates.weighted_sum_rate, rates.converged, separate)


@checks_arguments
def asymptotic_rates(
    problem: Problem,
    precoders: Matrices,
    rule: NoiseRule = DEFAULT_RULE,
    max_iterations: int = MAX_ITERATIONS,
    *,
    on: Source = "model",
) -> Rate:
    """The asymptotic weighted sum rate, with each user's rate f({1..k}) − f({1..k−1}).

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.
        on: "model", or "samples", which holds for any channel. A model with a mean is rated on draws from it.

    Returns:
        The rates in bit/s/Hz, and whether every fixed point converged.
    """
    rates, _, separate = _evaluated(
        *_checked(problem, precoders, rule, max_iterations, on), True, "needed", "of the rate"
    )
    _require_separate(separate)
    return rates


@checks_arguments
def kkt_gradient(
    problem: Problem,
    precoders: Matrices,
    rule: NoiseRule = DEFAULT_RULE,
    max_iterations: int = MAX_ITERATIONS,
    *,
    on: Source = "model",
) -> Precoders:
    """The gradient of `weighted_sum_rate` in closed form: what is left of Proposition 2 once its terms cancel.

        ∂WSR/∂conj(B_l) = log2(e) Σ_{k ≥ l} (μ_k − μ_{k+1}) T_l B_l E_l

    With pilots, every prefix also takes U_T diag(c) U_Tᴴ B_l off, where c is the cost of power through the estimate.
    On samples, T_l B_l E_l is the mean of H_lᴴ [A S (I + AᴴA S)⁻¹]_l.
    This is conj(g) / 2 for the g of `jax.grad`. Non-convergence is reported as by `weighted_sum_rate`.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        max_iterations: of each fixed point.
        on: "model", or "samples", which holds for any channel. A model with a mean is rated on draws from it.

    Returns:
        One (tx, streams) array for each user, in bit/s/Hz per unit of amplitude.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> autodiff = jax.grad(jp.weighted_sum_rate, 1)(problem, precoders)
        >>> print(abs(jp.kkt_gradient(problem, precoders)[0] - autodiff[0].conj() / 2).max() < 0.01)
        True
    """
    problem, precoders = first_order_only((problem, precoders), "kkt_gradient has first derivatives only")
    checked = _checked(problem, precoders, rule, max_iterations, on)
    derivatives: _Derivatives = "of the gradient too" if is_traced(checked[:2]) else "of the rate"
    rates, gradient, separate = _evaluated(*checked, False, "needed", derivatives)
    shapes = tuple(block.shape for block in checked[1])
    return _trusted(_by_user(gradient, rates.converged, shapes), rates.converged, separate)


class RateAndGradient(NamedTuple):
    """The WSR in bits and ∂WSR/∂conj(X), with the rate f of each prefix."""

    rate: Float[Array, ""]
    gradient: Modal
    prefix_rates: Float[Array, " prefixes"]
    converged: Bool[Array, ""]


def rate_and_gradient(
    system: System,
    modal: Modal,
    rule: NoiseRule,
    max_iterations: int,
    every_prefix: Any = False,
    axes: Axes = "needed",
    derivatives: _Derivatives = "of the rate",
) -> RateAndGradient:
    """WSR = Σ_k Δ_k f({1..k}) (17), over the prefixes that have a weight, or over every one."""
    # f is stationary in γ and ψ, so an error in them costs only its square: the iteration can use fewer nodes.
    is_costly = max(alphabet_size(kind.alphabet) for kind in system.kinds) >= COSTLY_SUM
    coarse = Thinned(rule, *((1 / 16, 1024) if is_costly else (1 / 8, 2048))) if isinstance(rule, Sobol) else rule
    system = system.known_under(modal)
    frozen_system, frozen_modal = lax.stop_gradient((system, modal))

    def rule_for(is_last: Array) -> NoiseRule:
        return ThinnedUnless(coarse, is_last) if isinstance(rule, Sobol) else rule  # type: ignore[arg-type]

    def at_solution(members: Array, losses: Array) -> tuple[Array, Modal]:
        own = modal * members
        if derivatives == "of the rate" and system.samples is None:
            held_system, held_own = stationary((system, own))
            t = fixed_point.gains_at(system, fixed_point.differentiable(held_system, held_own, losses, coarse, axes))
            _, rate, gradient = sweep(system, own, t, user_sums(system, rule, axes), is_solved=True)
            return rate, lax.stop_gradient(gradient)
        if derivatives == "closed form on samples":
            _, rate, gradient = equations_of(frozen_system, frozen_modal * members, rule, axes).sweep(losses)
            direct = equations_of(system, own, rule, axes).direct_rate(losses)
            return rate + (direct - lax.stop_gradient(direct)), gradient
        losses = fixed_point.differentiable(system, own, losses, coarse, axes)
        return equations_of(system, own, rule, axes).sweep(losses)[1:]

    # Reverse mode keeps each prefix's matrices. Recomputing them compiles more slowly, so only large ones are.
    if len(modal) * (system.rx_modes if system.samples is None else system.samples).size > 2**21:
        at_solution = jax.checkpoint(at_solution)

    def of_prefix(members: Array) -> tuple[Any, Any]:
        members = members[:, None, None]
        if derivatives == "none":
            rate, gradient, converged = fixed_point.solve_and_finish(
                lambda is_last: equations_of(system, modal * members, rule_for(is_last), axes, is_last),
                modal,
                max_iterations,
                least_tolerance=_IN_A_REPORT * (axes == "real"),
            )
            return (rate, gradient), (rate, converged)
        equations = equations_of(frozen_system, frozen_modal * members, coarse, axes)
        losses, converged = fixed_point.solve(equations, frozen_modal, max_iterations)
        rate, gradient = at_solution(members, losses)
        return (rate, gradient), (rate, converged)

    blank = (jnp.zeros(()), jnp.zeros_like(modal)), (jnp.zeros(()), jnp.array(True))
    every = every_prefix | (_is_differentiated(system.weights) > 0)
    (rate, gradient), (rates, converged) = Prefixes.of(system).weighted_sum(of_prefix, blank, every=every)
    in_bits = (nats / math.log(2) for nats in (rate, gradient, rates))
    return RateAndGradient(*in_bits, converged.all() & jnp.isfinite(rate))  # type: ignore[call-arg]


@jax.custom_jvp
def _is_differentiated(weights: Array) -> Array:
    """One under a derivative in the weights, to which prefixes with Δ = 0 contribute too. Otherwise zero."""
    return jnp.zeros(())


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def rated_on(problem: Problem, on: Source) -> Problem:
    """With only what its asymptotic rate is on."""
    checked_choice(on, get_args(Source), "on")
    problem = problem if on == "samples" and problem.has_mean else on_source(problem, on)
    if is_on_samples(problem):
        require_joint_samples(problem)
    return problem


def _checked(
    problem: Problem, precoders: Sequence[Any], rule: NoiseRule, max_iterations: int, on: Source
) -> tuple[Problem, Precoders, NoiseRule, int]:
    problem, precoders = rated_on(problem, on), checked_precoders(problem, precoders)
    if is_on_samples(problem):
        problem, precoders = first_order_only((problem, precoders), "the rate on samples has first derivatives only")
    return problem, precoders, checked_rule(rule), positive_count(max_iterations, "max_iterations")


def _solved(
    problem: Problem, precoders: Precoders, *settings: Any, **more: Any
) -> tuple[System, RateAndGradient, Array]:
    system = System.rated(problem)
    modal = system.to_modal(precoders)
    return system, rate_and_gradient(system, modal, *settings, **more), can_be_summed(system, modal)


@compiled("rule", "max_iterations")
def _weighted_sum_rate(problem: Problem, precoders: Precoders, rule: NoiseRule, max_iterations: int) -> Any:
    _, found, separate = _solved(problem, precoders, rule, max_iterations)
    return found.rate * _one_or_nan(found.converged & separate.all()), found.converged, separate


@compiled("rule", "max_iterations")
def _closed_form_rate(problem: Problem, precoders: Precoders, rule: NoiseRule, max_iterations: int) -> Any:
    """The same rate. In the precoders and the samples, its derivative is the closed form, at a quarter of the cost."""
    if is_on_samples(problem) and all(user.points is None for user in problem.users):
        _, found, separate = _solved(problem, precoders, rule, max_iterations, derivatives="closed form on samples")
        return found.rate * _one_or_nan(found.converged & separate.all()), found.converged, separate

    @jax.custom_jvp
    def rate(problem: Problem, precoders: Precoders) -> Any:
        return _weighted_sum_rate(problem, precoders, rule, max_iterations)

    def tangent(primals: Any, tangents: Any) -> Any:
        is_fixed = [isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])]
        tangents = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, tangents)
        if not all(is_fixed):
            return jax.jvp(rate.fun, primals, tangents)
        system, found, separate = _solved(*primals, rule, max_iterations, derivatives="none")
        trust, flags = _one_or_nan(found.converged & separate.all()), (found.converged, separate)
        change = 2 * jnp.sum((trust * found.gradient).conj() * system.to_modal(tangents[1])).real
        return (trust * found.rate, *flags), (change, *zero_from_primal(flags, symbolic_zeros=True))

    rate.defjvp(tangent, symbolic_zeros=True)
    return rate(problem, precoders)


@compiled("shapes")
def _by_user(gradient: Modal, is_trusted: Array, shapes: tuple[tuple[int, ...], ...]) -> Precoders:
    gradient *= _one_or_nan(is_trusted)
    return tuple(gradient[user, :tx, :streams] for user, (tx, streams) in enumerate(shapes))


def design_rates(problem: Problem, precoders: Precoders, rule: NoiseRule, every_prefix: bool) -> tuple[Rate, Modal]:
    """The rates, of which the users' need `every_prefix`, and ∂WSR/∂conj(B), stacked. First derivatives only.

    A design's X is often real, and the sums of a large QAM are then far smaller.
    """
    axes: Axes = "real" if any(kind.axis for kind in kinds_of(problem)) and not is_on_samples(problem) else "needed"
    return _evaluated(problem, precoders, rule, MAX_ITERATIONS, every_prefix, axes, "of the rate")[:2]


@compiled("rule", "max_iterations", "axes", "derivatives")
def _evaluated(
    problem: Problem,
    precoders: Precoders,
    rule: NoiseRule,
    max_iterations: int,
    every_prefix: Any,
    axes: Axes,
    derivatives: _Derivatives,
) -> tuple[Rate, Modal, Bool[Array, " users"]]:
    """One program serves a design, its report, and the direct calls of all three public functions."""

    def solved(derivatives: _Derivatives, problem: Problem, precoders: Precoders, every_prefix: Any) -> Any:
        return _solved(problem, precoders, rule, max_iterations, every_prefix, axes, derivatives)[1:]

    forms = functools.partial(solved, "none"), functools.partial(solved, derivatives)
    found, separate = quick_unless_differentiated(forms[0], forms[1], problem, precoders, every_prefix)
    system = System.rated(problem)
    # Integration error can carry a rate just past its bounds.
    user_rates = jnp.clip(Prefixes.of(system).user_rates(found.prefix_rates), 0, problem.bits_sent)
    totals = jnp.concatenate([jnp.stack([user_rates.sum(), found.rate]), user_rates])
    rates = rate_of("asymptotic", totals, converged=found.converged & separate.all())
    return rates, system.u_tx @ found.gradient, separate


def _one_or_nan(is_trusted: Array) -> Array:
    """A factor, so that the derivatives of an untrustworthy result are NaN too."""
    return jnp.where(is_trusted, 1, jnp.nan)


def _trusted(result: Any, converged: Array, separate: Array) -> Any:
    _require_separate(separate)
    if not is_traced(converged) and not converged:
        raise RuntimeError("the fixed point did not converge: raise max_iterations, or compute in float64")
    return result


def _require_separate(separate: Bool[Array, " users"]) -> None:
    if not is_traced(separate) and not np.asarray(separate).all():
        raise InputError(
            f"user {np.asarray(separate).argmin() + 1}: precoder mixes groups of streams on one transmit eigenmode, "
            "but this user's rate is summed per group. Use a design from optimize, a larger group_size, or rate_bounds"
        )
