"""What `optimize` maximises: the asymptotic WSR (17) over precoders at full power, since more never lowers it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.numerics import abs2, epsilon, select
from jaxprecode.asymptotic.equations import SumsOf
from jaxprecode.asymptotic.fixed_point import Solver
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.design.ascent import Evaluation, Objective
from jaxprecode.model.prefixes import Prefixes

_ROUNDING = 0.005  # nats; the width over which the kink between two solutions is rounded


class Spheres(NamedTuple):
    """The search space: a sphere for each user, whatever its power. Values are in bits of the heaviest user.

    A user's curvature grows with its weight, and radii of √μ even that out.
    """

    powers: Float[Array, " users"]
    weights: Float[Array, " users"]

    @property
    def shares(self) -> Float[Array, " users"]:
        return self.weights / self.weights.max()

    @property
    def scales(self) -> Float[Array, "users 1 1"]:
        """Of a precoder to its point."""
        return jnp.sqrt(self.powers / self._squared_radii)[:, None, None]

    def project(self, modal: Modal) -> Modal:
        return at_full_power(modal, self._squared_radii)

    @property
    def _squared_radii(self) -> Float[Array, " users"]:
        return jnp.maximum(self.shares, 1e-3)


def at_full_power(modal: Modal, powers: Float[Array, " users"]) -> Modal:
    """A silent user stays silent."""
    used = abs2(modal).sum(axis=(1, 2))
    return modal * (lax.rsqrt(jnp.where(used > 0, used, 1)) * jnp.sqrt(powers))[:, None, None]


def power_change(powers: Float[Array, " users"]) -> Float[Array, " users"]:
    """One, with the derivative that keeps a precoder of a fixed direction at full power."""
    fixed = lax.stop_gradient(powers)
    return jnp.sqrt(1 + (powers - fixed) / jnp.where(fixed > 0, fixed, 1))


class _Work(NamedTuple):
    """An evaluation under way."""

    prefixes_done: Int[Array, ""]
    solver: Solver
    rate: Float[Array, ""]
    gradient: Modal
    solutions: Float[Array, "prefixes 2 users*tx"]


def rate_objective(
    system: System, allowed: Bool[Array, "users tx streams"], sums_of: SumsOf, tolerance: Any
) -> Objective:
    """The WSR on the `Spheres`, and its gradient in the `allowed` entries.

    A turn is one sweep of one prefix's fixed point, and prefixes with Δ = 0 take none. The hint is their solutions.
    """
    spheres, tolerance = Spheres(system.powers, system.weights), jnp.maximum(tolerance, epsilon() ** 0.5)
    prefixes, scales = Prefixes.of(spheres.shares), spheres.scales
    counts = jnp.cumsum(prefixes.steps > 0)

    def evaluate(point: Modal, work: _Work, hint: Array, is_thorough: Array) -> Evaluation:
        prefix = jnp.sum(counts <= work.prefixes_done)
        is_due = jnp.arange(len(counts)) == prefix
        modal = point * scales * (prefixes.places <= prefix)[:, None, None]
        solver, is_solved = work.solver.advanced(system, modal, sums_of, tolerance, warm=(~is_thorough, hint[prefix]))
        rate, gradient = _least_rate(solver)
        step = jnp.sum(prefixes.steps * is_due) / math.log(2)
        rate = jnp.where(is_solved, work.rate + step * rate, work.rate)
        gradient = jnp.where(is_solved, work.gradient + 2 * step * scales * gradient * allowed, work.gradient)
        solutions = jnp.where(is_due[:, None, None], solver.solutions[None], work.solutions)
        done = work.prefixes_done + is_solved
        is_ready = done == counts[-1]
        following = _Work(done, solver, rate, gradient, solutions)
        cleared = following._replace(prefixes_done=0 * done, rate=jnp.zeros(()), gradient=jnp.zeros_like(gradient))
        return Evaluation(rate, gradient, is_ready, select(is_ready, cleared, following), solutions)

    nothing = jnp.zeros(allowed.shape, complex)
    solver = Solver.begin(nothing, memory=1)  # at these tolerances a secant is as quick as more
    solutions = jnp.zeros((len(counts), *solver.solutions.shape))
    return Objective(evaluate, _Work(jnp.zeros((), int), solver, jnp.zeros(()), nothing, solutions), solutions)


def _least_rate(solver: Solver) -> tuple[Float[Array, ""], Modal]:
    """The smaller f of two solutions. An optimum can lie where they cross, so that kink is rounded."""
    best, rival = solver.best, solver.rival
    share = jnp.maximum(1 - (rival.rate - best.rate) / _ROUNDING, 0) / 2
    rate = jnp.where(solver.converged, best.rate - _ROUNDING * share**2, jnp.nan)
    return rate, best.gradient + jnp.where(share > 0, share * (rival.gradient - best.gradient), 0)
