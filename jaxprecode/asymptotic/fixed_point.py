"""The γ/ψ fixed point of a set of users, and their sum rate f.

The equations can have several solutions. The right one has the smallest f.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, epsilon, select
from jaxprecode.asymptotic import anderson
from jaxprecode.asymptotic.system import Modal, PerMode, System, receive, transmit
from jaxprecode.sums.noise import NoiseRule

MAX_ITERATIONS = 500
_MIXED_STARTS = 7


class Evaluation(NamedTuple):
    """The system at given errors ψ. Rates are in nats."""

    rate: Float[Array, ""]  # f
    gradient: Modal  # diag(t) X E, which is ∂f/∂conj(X) at a fixed point
    errors: PerMode  # the next ψ


class FixedPoint(NamedTuple):
    errors: PerMode
    evaluation: Evaluation
    converged: Bool[Array, ""]


def evaluate(system: System, modal: Modal, errors: PerMode, rule: NoiseRule) -> Evaluation:
    """f = Σ I(d_k; z_k) + log det(I + R) − Σ t_kᵀ ψ_k. Users outside the set have zero precoders."""
    gains, log_det = receive(system, errors)
    users = transmit(system.kinds, system.points, modal, gains, rule)
    # At t = 0 the root hides ∂I/∂t = ψ from autodiff, so the term that would cancel it is left out too.
    overlap = jnp.sum(jnp.where(gains > 0, gains * errors, 0))
    rate = users.information.sum() + log_det - overlap
    return Evaluation(rate, gains[..., None] * users.shaped_mmse, jnp.maximum(users.errors, 0))


def full_error(modal: Modal) -> PerMode:
    """ψ when nothing is known of the symbols: diag(X Xᴴ)."""
    return abs2(modal).sum(axis=2)


def default_tolerance() -> float:
    return epsilon() ** 0.58


def solve_from(
    system: System, modal: Modal, start: PerMode, rule: NoiseRule, tolerance: Any, max_iterations: Any
) -> FixedPoint:
    """The solution that iteration reaches from the errors `start`."""

    def step(point: Array) -> tuple[Array, Evaluation]:
        found = evaluate(system, modal, _expand(system, point), rule)
        return _compress(system, found.errors), found

    found = anderson.iterate(step, _compress(system, start), unsolved(modal).evaluation, tolerance, max_iterations)
    return FixedPoint(_expand(system, found.point), found.extra, found.converged)


def solve(
    system: System,
    modal: Modal,
    rule: NoiseRule,
    tolerance: Any,
    max_iterations: Any = MAX_ITERATIONS,
    warm: tuple[Bool[Array, ""], PerMode] | None = None,
) -> FixedPoint:
    """The solution with the smallest f, from ψ = 0 and from full error.

    Where these two differ, a third can lie between them, in which only the stronger users are decoded. It is
    sought from mixed starts. If the flag in `warm` is set, its errors are the only start.
    """
    full, users = full_error(modal), len(modal)
    is_warm, warm_errors = (jnp.array(False), full) if warm is None else warm
    strength = jnp.sum(system.coupling.sum(axis=1) * full, axis=1)
    place, active = jnp.argsort(jnp.argsort(-strength)), jnp.sum(strength > 0)
    mixed = jnp.clip(active - 1, 0, _MIXED_STARTS)

    def try_start(state: tuple[Array, Array, FixedPoint]) -> tuple[Array, Array, FixedPoint]:
        index, count, best = state
        decoded = jnp.where(index < 2, users * index, (index - 1) * active // (mixed + 1))
        start = jnp.where(is_warm, warm_errors, jnp.where((place < decoded)[:, None], 0, full))
        found = solve_from(system, modal, start, rule, tolerance, max_iterations)
        apart = jnp.abs(_compress(system, found.errors) - _compress(system, best.errors)).max() > 0.05
        is_better = (index == 0) | (apart & (found.evaluation.rate < best.evaluation.rate))
        best = select(is_better, found, best)._replace(converged=best.converged & found.converged)
        return index + 1, jnp.where((index == 1) & apart, 2 + mixed, count), best

    first = (jnp.array(0), jnp.where(is_warm, 1, 2), unsolved(modal))
    return loops.while_loop(lambda state: state[0] < state[1], try_start, first)[2]


def unsolved(modal: Modal) -> FixedPoint:
    """Zeros, in the shapes of a solution."""
    errors = jnp.zeros(modal.shape[:2])
    return FixedPoint(errors, Evaluation(jnp.zeros(()), jnp.zeros_like(modal), errors), jnp.array(True))


def differentiable(system: System, modal: Modal, errors: PerMode, rule: NoiseRule) -> PerMode:
    """A solution ψ, as an implicit function of the system and the precoders."""
    point = lax.stop_gradient(_compress(system, errors))
    return _expand(system, anderson.implicit(functools.partial(_step, rule), point, (system, modal)))


def _step(rule: NoiseRule, point: Array, parameters: tuple[System, Modal]) -> Array:
    system, modal = parameters
    return _compress(system, evaluate(system, modal, _expand(system, point), rule).errors)


def _compress(system: System, errors: PerMode) -> Float[Array, " users*tx"]:
    """log(1 + ψ t₀): one tolerance and one leap length then suit every SNR and path loss."""
    return jnp.log1p(errors * _scale(system)).ravel()


def _expand(system: System, point: Float[Array, " users*tx"]) -> PerMode:
    scale = _scale(system)
    return jnp.expm1(point.reshape(scale.shape)) / scale


def _scale(system: System) -> PerMode:
    """The gains t₀ without interference. A dead mode borrows its user's strongest."""
    gains = jax.lax.stop_gradient(system.coupling).sum(axis=1)
    strongest = gains.max(axis=1, keepdims=True)
    return jnp.where(gains > 1e-20 * strongest, gains, jnp.where(strongest > 0, strongest, 1))
