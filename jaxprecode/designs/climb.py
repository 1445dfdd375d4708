"""The steps of a climb on the true rate, from gradients that are random."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.numerics import abs2, take
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.designs.objective import Spheres, at_full_power, search_space
from jaxprecode.designs.shape import MOST_NU, NU_SCALE
from jaxprecode.designs.starts import summable, summable_part
from jaxprecode.model.problem import Problem

_MOMENTUM, _MEMORY = 0.8, 0.95  # of the slope, and of its square
_NUDGE = 0.05  # of a precoder's length


class Sent(NamedTuple):
    """What the users send, or a point that stands for it, or a slope in either."""

    precoders: Modal
    nus: Float[Array, " users"]  # of Maxwell–Boltzmann shaping


class Domain(NamedTuple):
    """What a climb may reach. A user keeps its groups, or its real U_Tᴴ B, so that it still has an asymptotic rate."""

    spheres: Spheres
    like: Modal  # which has that form
    is_shaped: Bool[Array, " users"]  # whose ν may move

    @classmethod
    def around(cls, problem: Problem, precoders: Modal, per_antenna: bool, is_shaped: Any) -> "Domain":
        system = System.of(problem)
        return cls(search_space(system, per_antenna), summable(system, system.to_modal(precoders)), is_shaped)

    def kept(self, modal: Modal) -> Modal:
        return summable_part(self.spheres.system, self.like, may_mix=True)(modal)

    def sent_at(self, point: Sent, others: Modal) -> Sent:
        """The rate does not depend on a user without weight, who therefore sends what it has in `others`."""
        system = self.spheres.system
        modal = self.spheres.limited(self.spheres.modal_at(self.spheres.project(self.kept(point.precoders))))
        precoders = jnp.where((system.weights > 0)[:, None, None], system.u_tx @ modal, others)
        return Sent(precoders, jnp.where(self.is_shaped, point.nus, lax.stop_gradient(point.nus)))


class Climbers(NamedTuple):
    """Ascents from several starts, on common draws. It is Adam, with one scale for each user's whole precoder."""

    points: Sent
    slopes: Sent  # the last ones, uphill
    momentum: Sent
    squares: Float[Array, "starts 2 users"]  # a running mean, for the precoders and for ν
    values: Float[Array, " starts"]  # a running mean of the rate

    @classmethod
    def begin(cls, domain: Domain, sent: Sent, key: PRNGKeyArray, count: int, is_nudged: Any) -> "Climbers":
        """All at what is `sent`. If it `is_nudged`, the first lies beside it, and the others anywhere.

        No precoding can be a saddle point, and a silent stream has no gradient.
        """
        system, users = domain.spheres.system, len(sent.nus)
        given = at_full_power(domain.kept(system.to_modal(sent.precoders)), jnp.ones(users))
        parts = jax.random.normal(key, (2, count, *given.shape), jnp.float32).astype(float)  # alike in any precision
        noise = lax.complex(*parts) * np.where(np.arange(count), 100, _NUDGE)[:, None, None, None].astype(parts.dtype)
        starts = given[None] + is_nudged * noise / (2 * given[0].size) ** 0.5
        points = Sent(
            jax.vmap(lambda start: domain.spheres.point_along(domain.kept(start)))(starts),
            jnp.tile(sent.nus, (count, 1)),
        )
        flat = jax.tree.map(jnp.zeros_like, points)
        return cls(
            points=points, slopes=flat, momentum=flat, squares=jnp.zeros((count, 2, users)), values=jnp.zeros(count)
        )

    def stepped(self, slopes: Sent, values: Float[Array, " starts"], angle: Array, steps: Array) -> "Climbers":
        """After so many `steps`, by up to this `angle` along each user's sphere."""
        momentum = jax.tree.map(lambda old, new: _MOMENTUM * old + (1 - _MOMENTUM) * new, self.momentum, slopes)
        squares = jnp.stack([abs2(slopes.precoders).sum(axis=(2, 3)), slopes.nus**2], axis=1)
        squares = _MEMORY * self.squares + (1 - _MEMORY) * squares
        # Both running means begin at zero, and are scaled up for that.
        rate = angle * jnp.sqrt(1 - _MEMORY ** (steps + 1)) / (1 - _MOMENTUM ** (steps + 1))
        factors = jnp.where(squares > 0, rate * lax.rsqrt(squares), 0)
        radii = jnp.sqrt(abs2(self.points.precoders).sum(axis=(2, 3)))
        points = Sent(
            precoders=self.points.precoders + (radii * factors[:, 0])[..., None, None] * momentum.precoders,
            nus=jnp.clip(self.points.nus + NU_SCALE * factors[:, 1] * momentum.nus, 0, MOST_NU),
        )
        values = _MOMENTUM * self.values + (1 - _MOMENTUM) * values
        return Climbers(points=points, slopes=slopes, momentum=momentum, squares=squares, values=values)

    def best_first(self, count: Any) -> "Climbers":
        """Of the first `count`."""
        counts = (np.arange(len(self.values)) < count) & ~jnp.isnan(self.values)
        return take(self, jnp.argsort(jnp.where(counts, -self.values, jnp.inf)))

    def squared_slope(self, lanes: int) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Where so many stand at one point: that of their mean slope, for each radian, and the noise in it."""
        radii = jnp.sqrt(abs2(self.points.precoders[:1]).sum(axis=(2, 3), keepdims=True))
        slopes = self.slopes.precoders[:lanes] * radii
        noise = slopes.var(axis=0).sum() / (lanes - 1)
        return abs2(slopes.mean(axis=0)).sum() - noise, noise
