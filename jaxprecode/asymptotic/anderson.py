"""Anderson acceleration of x ← g(x), and implicit derivatives of its solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, full_precision, inverse_factor

MEMORY = 4
_LONGEST_LEAP = 0.3  # short enough not to leave a basin that holds the best solution
_FAR = 8  # a step this long tells nothing of the map near its solution
_LINEAR_STEPS = 1000


class Iteration(NamedTuple):
    """The next point to try, and what the last ones gave, newest first."""

    point: Float[Array, " n"]
    images: Float[Array, "memory n"]
    residuals: Float[Array, "memory n"]
    turns: Int[Array, ""]

    @classmethod
    def begin(cls, start: Float[Array, " n"], memory: int = MEMORY) -> "Iteration":
        nothing = jnp.zeros((memory, len(start)))
        return cls(start, nothing, nothing, jnp.zeros((), int))

    def advanced(self, image: Float[Array, " n"], guarded: bool = True, floor: float = 0) -> "Iteration":
        """After g(point) = image.

        A `guarded` iteration keeps x ≥ `floor`, leaps only a short way, and never against the plain step. An unstable
        solution repels the plain step, so the iteration cannot settle there.
        """
        residual = image - self.point
        images, residuals = jnp.vstack([image, self.images]), jnp.vstack([residual, self.residuals])
        is_known = np.arange(len(self.images))[:, None] < self.turns
        if guarded:
            is_known &= jnp.abs(self.residuals).max(axis=1, keepdims=True) < _FAR
        image_changes, changes = (jnp.where(is_known, rows[:-1] - rows[1:], 0) for rows in (images, residuals))
        leap = residual - jnp.sum(_mixture(changes, residual)[:, None] * image_changes, axis=0)
        if guarded:
            leap = jnp.maximum(_guard(leap, residual, image_changes[0] - changes[0]), floor - self.point)
        return Iteration(self.point + leap, images[:-1], residuals[:-1], self.turns + 1)

    def has_converged(self, tolerance: Any) -> Bool[Array, ""]:
        """Rounding can hold the residual just above the tolerance, which therefore widens up to a hundredfold."""
        allowed = tolerance * jnp.clip((self.turns / 30) ** 4, 1, 100)
        return (self.turns > 0) & (jnp.abs(self.residuals[0]).max() <= allowed)

    def has_failed(self, max_iterations: Any) -> Bool[Array, ""]:
        return (self.turns >= max_iterations) | ~jnp.isfinite(self.residuals[0]).all()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(step: Callable[[Array, Any], Array], solution: Float[Array, " n"], parameters: Any) -> Array:
    """A known solution of x = step(x, parameters), with the derivatives of the implicit function theorem.

    They are NaN if their linear equations could not be solved, as the rate is if its fixed point could not.
    """
    return solution


@implicit.defjvp
@full_precision
def _implicit_tangent(step: Callable[[Array, Any], Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    solution, parameters = implicit(step, *primals), primals[1]
    _, push = jax.jvp(lambda parameters: step(solution, parameters), (parameters,), (tangents[1],))
    _, loop_gain = jax.linearize(lambda x: step(x, parameters), solution)
    return solution, lax.custom_linear_solve(lambda v: v - loop_gain(v), push, _solve_linear, _solve_linear)


def _solve_linear(operator: Callable[[Array], Array], target: Float[Array, " n"]) -> Float[Array, " n"]:
    size = jnp.maximum(jnp.abs(target).max(), jnp.finfo(target.dtype).tiny)  # so that no square underflows
    target, tolerance = target / size, epsilon() ** 0.55
    last = loops.while_loop(
        lambda state: ~state.has_converged(tolerance) & ~state.has_failed(_LINEAR_STEPS),
        lambda state: state.advanced(state.point + target - operator(state.point), guarded=False),
        Iteration.begin(target),
    )
    return jnp.where(last.has_converged(tolerance), size * last.images[0], jnp.nan)


def _mixture(changes: Float[Array, "memory n"], residual: Float[Array, " n"]) -> Float[Array, " memory"]:
    """Least squares for residual ≈ mixture @ changes, leaning on the newest where they are dependent."""
    squares = jnp.sum(changes**2, axis=1)
    scale = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    directions = changes * scale[:, None]
    ridge = np.diag(epsilon() ** 0.6 * 30.0 ** np.arange(len(changes)))
    factor, _ = inverse_factor(directions @ directions.T + ridge)
    return scale * (factor.T @ (factor @ (directions @ residual)))


def _guard(leap: Array, residual: Array, moved: Array) -> Array:
    plain = jnp.abs(residual).max()
    # Where the residual grows, the secant points backwards: lengthen the plain step instead.
    lengthened = residual * jnp.maximum(1, 1.5 * jnp.abs(moved).max() / plain)
    beyond = jnp.where(leap @ residual > 0, leap, lengthened) - residual
    shortened = beyond * jnp.minimum(1, _LONGEST_LEAP / jnp.abs(beyond).max())
    return residual + jnp.where(jnp.isfinite(shortened), shortened, 0)
