"""Anderson acceleration of x ← step(x), and implicit derivatives of its solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, full_precision

_MEMORY = 4
_LONGEST_LEAP = 0.3  # short enough not to leave a basin that holds the best solution


class Iterate(NamedTuple):
    point: Float[Array, " n"]
    extra: Any  # what `step` gave beside the next point, at `point`
    converged: Bool[Array, ""]


class _State(NamedTuple):
    last: Iterate
    proposal: Float[Array, " n"]
    residual: Float[Array, " n"]
    point_changes: Float[Array, "memory n"]
    residual_changes: Float[Array, "memory n"]
    turns: Int[Array, ""]


def iterate(
    step: Callable[[Array], tuple[Array, Any]],
    start: Float[Array, " n"],
    extra: Any,
    tolerance: Any,
    max_iterations: Any,
    *,
    guarded: bool = True,
) -> Iterate:
    """Iterate until no entry moves by more than `tolerance`. `extra` gives the shapes of step's second result.

    A `guarded` iteration keeps x ≥ 0, leaps only a short way, and never against the plain step. An unstable
    solution repels the plain step, so the iteration cannot settle there.
    """

    def advance(state: _State) -> _State:
        point = state.proposal
        image, extra = step(point)
        residual, moved = image - point, point - state.last.point
        remember = lambda rows, row: jnp.concatenate([(state.turns > 0) * row[None], rows[:-1]])  # noqa: E731
        point_changes = remember(state.point_changes, moved)
        residual_changes = remember(state.residual_changes, residual - state.residual)
        leap = residual - _mixture(residual_changes, residual) @ (point_changes + residual_changes)
        proposal = jnp.maximum(point + _guard(leap, residual, moved), 0) if guarded else point + leap
        # Rounding can hold the residual just above the tolerance, which therefore widens up to a hundredfold.
        allowed = tolerance * jnp.clip((state.turns / 30) ** 4, 1, 100)
        last = Iterate(point, extra, jnp.abs(residual).max() <= allowed)
        return _State(last, proposal, residual, point_changes, residual_changes, state.turns + 1)

    def unfinished(state: _State) -> Array:
        return ~state.last.converged & (state.turns < max_iterations) & jnp.isfinite(state.residual).all()

    history = jnp.zeros((_MEMORY, len(start)))
    first = _State(Iterate(start, extra, jnp.array(False)), start, 0 * start, history, history, jnp.array(0))
    return loops.while_loop(unfinished, advance, first).last


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(step: Callable[[Array, Any], Array], solution: Float[Array, " n"], parameters: Any) -> Array:
    """A known solution of x = step(x, parameters), with the derivatives of the implicit function theorem."""
    return solution


@implicit.defjvp
@full_precision
def _implicit_tangent(step: Callable[[Array, Any], Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    solution, parameters = implicit(step, *primals), primals[1]
    _, push = jax.jvp(lambda parameters: step(solution, parameters), (parameters,), (tangents[1],))
    _, loop_gain = jax.linearize(lambda x: step(x, parameters), solution)
    return solution, lax.custom_linear_solve(lambda v: v - loop_gain(v), push, _solve_linear, _solve_linear)


def _solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
    def step(x: Array) -> tuple[Array, None]:
        return x + target - operator(x), None

    return iterate(step, target, None, epsilon() ** 0.55 * jnp.abs(target).max(), 200, guarded=False).point


def _mixture(changes: Float[Array, "memory n"], residual: Float[Array, " n"]) -> Float[Array, " memory"]:
    """Least squares for residual ≈ mixture @ changes, leaning on the newest where they are dependent."""
    lengths = jnp.sqrt(jnp.sum(changes**2, axis=1))
    scale = 1 / jnp.where(lengths > 0, lengths, 1)
    directions = changes * scale[:, None]
    ridge = jnp.diag(epsilon() ** 0.6 * 30.0 ** jnp.arange(_MEMORY))
    return scale * jnp.linalg.solve(directions @ directions.T + ridge, directions @ residual)


def _guard(leap: Array, residual: Array, moved: Array) -> Array:
    plain = jnp.abs(residual).max()
    # Where the residual grows, the secant points backwards: lengthen the plain step instead.
    lengthened = residual * jnp.maximum(1, 1.5 * jnp.abs(moved).max() / plain)
    leap = jnp.where(leap @ residual > 0, leap, lengthened)
    beyond = leap - residual
    shortened = beyond * jnp.minimum(1, _LONGEST_LEAP / jnp.abs(beyond).max())
    return residual + jnp.where(jnp.isfinite(shortened), shortened, 0)
