"""What the optimisers maximise: a rate over precoders at full power, since more power never lowers it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxprecode._jax.numerics import abs2, epsilon, is_traced
from jaxprecode.asymptotic import fixed_point
from jaxprecode.asymptotic.sum_rate import sum_in_bits
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.sums.noise import NoiseRule

# Real and imaginary parts, which spare the optimisers any convention for complex gradients.
Point = Float[Array, "2 users tx streams"]


class Evaluation(NamedTuple):
    rate: Float[Array, ""]
    gradient: Modal  # ∂rate/∂conj(X)
    memory: Any  # what makes an evaluation nearby quicker
    converged: Bool[Array, ""]


class Spheres(NamedTuple):
    """The search space: one sphere for each user."""

    powers: Float[Array, " users"]
    weights: Float[Array, " users"]

    def to_point(self, modal: Modal) -> Point:
        return self.project(jnp.stack([modal.real, modal.imag]))

    def project(self, point: Point) -> Point:
        return point * (self._radii() * _inverse_lengths(lax.complex(*point)))[None]

    def to_modal(self, point: Point) -> Modal:
        return at_full_power(lax.complex(*point), self.powers)

    def slope(self, point: Point, gradient: Modal) -> Point:
        """The gradient of the rate in `point`. It is tangent to each user's sphere."""
        modal = lax.complex(*point)
        inverse = _inverse_lengths(modal)
        radial = jnp.sum(gradient * modal.conj(), axis=(1, 2), keepdims=True).real * inverse**2
        tangent = 2 * jnp.sqrt(self.powers)[:, None, None] * inverse * (gradient - radial * modal)
        return jnp.stack([tangent.real, tangent.imag])

    def least_gain(self, rate: Array, tolerance: Any) -> Float[Array, ""]:
        """`tolerance` is in bits of the heaviest user, or relative where the rate is under one such bit."""
        return tolerance * jnp.minimum(jnp.abs(rate), self.weights.max())

    def is_steep(self, slope: Point, rate: Array) -> Bool[Array, ""]:
        """Whether a user's slope is more than integration error leaves at a maximum."""
        return jnp.sqrt(jnp.sum((slope * self._radii()[None]) ** 2, axis=(0, 2, 3)).max()) > 0.03 * jnp.abs(rate)

    def _radii(self) -> Float[Array, "users 1 1"]:
        """A user's curvature grows with its weight. Spheres of radius √μ even that out."""
        return jnp.sqrt(jnp.maximum(self.weights / self.weights.max(), 1e-3))[:, None, None]


class Objective(NamedTuple):
    """`evaluate(modal, memory, is_warm)` may trust the memory of a nearby evaluation only if `is_warm`."""

    evaluate: Callable[[Modal, Any, Bool[Array, ""]], Evaluation]
    blank_memory: Any
    spheres: Spheres


def at_full_power(modal: Modal, powers: Float[Array, " users"]) -> Modal:
    return modal * _inverse_lengths(modal) * jnp.sqrt(powers)[:, None, None]


def power_change(powers: Float[Array, " users"]) -> Float[Array, " users"]:
    """One, with the derivative that keeps a precoder of a fixed direction at full power."""
    fixed = lax.stop_gradient(powers)
    return jnp.sqrt(1 + (powers - fixed) / jnp.where(fixed > 0, fixed, 1))


def asymptotic_objective(
    system: System, allowed: Bool[Array, "users tx streams"], rule: NoiseRule, tolerance: Any
) -> Objective:
    """The asymptotic WSR over the `allowed` entries. Its memory is each prefix's ψ."""
    tolerance = jnp.maximum(tolerance, epsilon() ** 0.5)

    def evaluate(modal: Modal, memory: Array, is_warm: Array) -> Evaluation:
        # Under `jax.set_mesh`, JAX cannot index an array from outside a `shard_map`, but it can index a copy.
        local = jax.tree.map(lambda leaf: jnp.copy(leaf) if is_traced(leaf) else leaf, system)

        def of_prefix(members: Array, errors: Array) -> tuple[Any, Any]:
            found = fixed_point.solve(local, modal * members[:, None, None], rule, tolerance, warm=(is_warm, errors))
            rate, gradient, errors = found.evaluation
            return (rate, gradient), (errors, found.converged)

        (rate, gradient), (memory, converged) = sum_in_bits(local, modal, of_prefix, 0 * memory[0], memory)
        return Evaluation(rate, gradient * allowed, memory, converged)

    users, tx, _ = allowed.shape
    return Objective(evaluate, jnp.zeros((users, users, tx)), Spheres(system.powers, system.weights))


def _inverse_lengths(modal: Modal) -> Float[Array, "users 1 1"]:
    power = abs2(modal).sum(axis=(1, 2), keepdims=True)
    return jnp.where(power > 0, lax.rsqrt(jnp.where(power > 0, power, 1)), 0)
