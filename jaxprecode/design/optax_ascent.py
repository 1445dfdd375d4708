"""Ascent by any Optax optimiser, projected after each update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import select
from jaxprecode.asymptotic.system import Modal
from jaxprecode.design.objective import Objective, Point
from jaxprecode.design.optimizers import OptaxIterate, Optimizer
from jaxprecode.design.solution import RUNNING, Ascent

_PATIENCE = 30  # moves; momentum makes the rate dip on the way up


class _Target(NamedTuple):
    """A guess at the maximum's rate. The loss is the shortfall from it, as Polyak's steps aim at a loss of zero."""

    level: Float[Array, ""]
    margin: Float[Array, ""]  # over the best rate, when the level was set

    def revised(self, best: Array, has_fallen: Array) -> "_Target":
        """Lower after a step that overshot, and higher once it is half reached."""
        is_near = best > self.level - self.margin / 2
        margin = self.margin * jnp.where(has_fallen, 0.5, 1.5)
        return select(has_fallen | is_near, _Target(best + margin, margin), self)


class _State(NamedTuple):
    ascent: Ascent
    iterate: OptaxIterate
    target: _Target
    last_rate: Float[Array, ""]
    last_move: Int[Array, ""]
    stride: Int[Array, ""]  # steps between the last two moves, as `optax.MultiSteps` rests; zero before any


def ascend(objective: Objective, start: Modal, max_steps: int, tolerance: Any, optimizer: Optimizer) -> Ascent:
    """Keep the best point seen. The rate is one of the projected point, so line searches stay feasible."""
    spheres = objective.spheres

    def evaluate(point: Point) -> tuple[Array, Point, Array]:
        found = objective.evaluate(spheres.to_modal(point), objective.blank_memory, jnp.array(False))
        return found.rate, spheres.slope(point, found.gradient), found.converged

    @jax.custom_jvp
    def rate_at(point: Point) -> Array:
        return evaluate(point)[0]

    @rate_at.defjvp
    def rate_tangent(primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
        rate, slope, _ = evaluate(*primals)
        return rate, jnp.vdot(slope, *tangents)

    def step(state: _State) -> _State:
        ascent, point, is_first = state.ascent, state.iterate.point, state.ascent.steps < 0
        rate, slope, converged = evaluate(point)
        is_best = is_first | (converged & (rate > ascent.rate))
        ascent = select(is_best, ascent._replace(modal=spheres.to_modal(point), rate=rate), ascent)
        ascent = ascent.recorded(ascent.rate)
        least_gain = spheres.least_gain(ascent.rate, tolerance)
        has_tried = (state.stride > 0) | (jnp.abs(slope).max() <= least_gain)
        has_settled = has_tried & (ascent.gain_over(_PATIENCE * jnp.maximum(state.stride, 1)) <= least_gain)
        ascent = ascent.stopped(~converged, has_settled)

        revised = state.target.revised(ascent.rate, rate < state.last_rate - least_gain / 100)
        target = select(is_first, _Target(rate + jnp.abs(rate), jnp.abs(rate)), revised)
        iterate, has_moved = state.iterate.stepped(
            optimizer, spheres, target.level - rate, -slope, lambda point: target.level - rate_at(point)
        )
        pace = select(has_moved, (ascent.steps, ascent.steps - state.last_move), (state.last_move, state.stride))
        return _State(ascent, iterate, target, rate, *pace)

    begun, iterate = Ascent.begin(start, max_steps), OptaxIterate.begin(optimizer, spheres.to_point(start))
    zero = jnp.zeros(())
    first = _State(begun, iterate, _Target(zero, zero), zero, begun.steps, 0 * begun.steps)
    return loops.while_loop(lambda state: state.ascent.status == RUNNING, step, first).ascent
