"""What `optimize` maximises: the asymptotic WSR (17) over precoders at full power, since more never lowers it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.numerics import abs2, adjoint, epsilon, safe_sqrt, select
from jaxprecode.asymptotic.equations import Equations
from jaxprecode.asymptotic.fixed_point import Solver, on_model
from jaxprecode.asymptotic.system import Modal, PerMode, System
from jaxprecode.asymptotic.user_sums import Axes, user_sums
from jaxprecode.designs.ascent import Evaluation, Objective
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.sums.noise import NoiseRule

_ROUNDING = 0.005  # nats; the width over which the kink between two solutions is rounded
_SHARPNESS = 32  # of the power mean that stands in for a maximum


class Spheres(NamedTuple):
    """The search space: a sphere for each user, whatever its power. Values are in bits of the heaviest user.

    A user's curvature grows with its weight, and radii of √μ even that out.
    """

    system: System

    @property
    def shares(self) -> Float[Array, " users"]:
        return self.system.weights / self.system.weights.max()

    @property
    def scales(self) -> Float[Array, "users 1 1"]:
        """Of a precoder to its point."""
        return jnp.sqrt(self.system.powers / self._squared_radii)[:, None, None]

    def project(self, point: Modal) -> Modal:
        return at_full_power(point, self._squared_radii)

    def point_along(self, modal: Modal) -> Modal:
        """Where to start, for a precoder at any power."""
        return at_full_power(modal, self._squared_radii)

    def modal_at(self, point: Modal) -> Modal:
        return point * self.scales

    def limited(self, modal: Modal) -> Modal:
        """Within any limit that there is beside the total power."""
        return modal

    def sums(self, rule: NoiseRule, axes: Axes) -> Callable[[Modal, PerMode], Any]:
        """The costly part of a sweep on the model, which starts can share."""
        return user_sums(self.system, rule, axes, for_search=True)

    def equations(self, modal: Modal, sums_of: Callable[[Modal, PerMode], Any], whole: Modal) -> Equations:
        """For a prefix's part of the `whole`."""
        return on_model(self.system.known_under(whole), modal, sums_of)

    @property
    def _squared_radii(self) -> Float[Array, " users"]:
        return jnp.maximum(self.shares, 1e-3)


class PerAntenna(Spheres):
    """The search space where each row of B = U_T X has at most its share of the power.

    A point's row of amplitude r, in units of that limit, is sent with sin(π r / 2). That is smooth and reaches all that
    is allowed, so it needs no projection. Scaling single rows would mix a grouped user's groups, so such a user is
    scaled as a whole, by a smooth maximum over its rows.
    """

    def project(self, point: Modal) -> Modal:
        return jnp.where(self._is_grouped, super().project(point), point)

    def point_along(self, modal: Modal) -> Modal:
        loads = self._loads(modal)
        level = self._with_rows_scaled(modal, lax.rsqrt(jnp.where(loads > 0, loads, 1)))
        return super().point_along(jnp.where(self._is_grouped, modal, level))

    def modal_at(self, point: Modal) -> Modal:
        modal = super().modal_at(point)
        loads = self._loads(modal)
        peak = lax.stop_gradient(jnp.maximum(loads.max(axis=1, keepdims=True), 1e-20))
        moment = jnp.sum((loads / peak) ** _SHARPNESS, axis=1, keepdims=True) / self._antennas
        whole = modal * lax.rsqrt(peak * jnp.maximum(moment, 1e-20) ** (1 / _SHARPNESS))
        by_row = self._with_rows_scaled(modal, jnp.pi / 2 * jnp.sinc(safe_sqrt(loads) / 2))
        return jnp.where(self._is_grouped, whole, by_row)

    def limited(self, modal: Modal) -> Modal:
        factors = lax.rsqrt(jnp.maximum(self._loads(modal), 1))
        whole = modal * factors.min(axis=1, keepdims=True)
        return jnp.where(self._is_grouped, whole, self._with_rows_scaled(modal, factors))

    def _loads(self, modal: Modal) -> Float[Array, "users tx 1"]:
        """Each antenna's power over its limit."""
        powers = lax.stop_gradient(self.system.powers)[:, None, None]
        return abs2(self.system.u_tx @ modal).sum(2, keepdims=True) * self._antennas / jnp.where(powers > 0, powers, 1)

    def _with_rows_scaled(self, modal: Modal, factors: Float[Array, "users tx 1"]) -> Modal:
        return adjoint(self.system.u_tx) @ (factors * (self.system.u_tx @ modal))

    @property
    def _antennas(self) -> Int[Array, "users 1 1"]:
        return self.system.by_user(lambda kind: kind.tx)[:, None, None]

    @property
    def _is_grouped(self) -> Bool[Array, "users 1 1"]:
        return self.system.by_user(lambda kind: kind.groups > 1)[:, None, None]


def search_space(system: System, per_antenna: bool) -> Spheres:
    return PerAntenna(system) if per_antenna else Spheres(system)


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
    solutions: Float[Array, "prefixes 2 n"]


def rate_objective(
    spheres: Spheres,
    allowed: Bool[Array, "users tx streams"],
    equations_at: Callable[[Modal, Modal], Equations],
    tolerance: Any,
    held: Modal,
) -> Objective:
    """The WSR on the `Spheres`, and its gradient in the `allowed` entries. Undecoded users send what is `held`.

    A turn is one sweep of one prefix's fixed point, and prefixes with Δ = 0 take none. Their solutions start the next.
    """
    tolerance = jnp.maximum(tolerance, epsilon() ** 0.5)
    prefixes, is_decoded = Prefixes.of(spheres.system, spheres.shares), spheres.system.is_decoded[:, None, None]
    counts = jnp.cumsum(prefixes.counts)

    def evaluate(point: Modal, work: _Work, warm_start: Array, is_cold: Array) -> Evaluation:
        prefix = jnp.sum(counts <= work.prefixes_done)
        is_due = jnp.arange(len(counts)) == prefix
        whole, pull_back = jax.vjp(lambda point: jnp.where(is_decoded, spheres.modal_at(point), held), point)
        modal = whole * prefixes.members[prefix][:, None, None]
        solver, is_solved = work.solver.advanced(
            equations_at(modal, whole), tolerance, warm=(~is_cold, warm_start[prefix])
        )
        rate, gradient = _least_rate(solver)
        step = jnp.sum(prefixes.steps * is_due) / math.log(2)
        rate = jnp.where(is_solved, work.rate + step * rate, work.rate)
        gradient = 2 * step * allowed * pull_back(gradient.conj())[0].conj()
        gradient = jnp.where(is_solved, work.gradient + gradient, work.gradient)
        solutions = jnp.where(is_due[:, None, None], solver.solutions[None], work.solutions)
        done = work.prefixes_done + is_solved
        is_ready = done == counts[-1]
        following = _Work(done, solver, rate, gradient, solutions)
        cleared = following._replace(prefixes_done=0 * done, rate=jnp.zeros(()), gradient=jnp.zeros_like(gradient))
        return Evaluation(rate, gradient, is_ready, select(is_ready, cleared, following), solutions)

    nothing = jnp.zeros(allowed.shape, complex)
    solver = Solver.begin(
        equations_at(nothing, nothing), nothing, memory=1
    )  # at these tolerances a secant is as quick as more
    solutions = jnp.zeros((len(counts), *solver.solutions.shape))
    return Objective(evaluate, _Work(jnp.zeros((), int), solver, jnp.zeros(()), nothing, solutions), solutions)


def _least_rate(solver: Solver) -> tuple[Float[Array, ""], Modal]:
    """The smaller f of two solutions. An optimum can lie where they cross, so that kink is rounded."""
    best, second = solver.best, solver.second
    share = jnp.maximum(1 - (second.rate - best.rate) / _ROUNDING, 0) / 2
    rate = jnp.where(solver.converged, best.rate - _ROUNDING * share**2, jnp.nan)
    return rate, best.gradient + jnp.where(share > 0, share * (second.gradient - best.gradient), 0)
