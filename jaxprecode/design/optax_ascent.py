"""Ascent by any Optax optimiser, projected after each update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode import loops
from jaxprecode.asymptotic.system import Modal
from jaxprecode.design.landscape import Landscape, Point
from jaxprecode.design.optimizers import Optimizer, Walker
from jaxprecode.design.solution import RUNNING, Climb, Status
from jaxprecode.numerics import select

_PATIENCE = 30  # moves; momentum makes the rate dip on the way up
_NO_GAIN = 1e-3  # as a tolerance


class _Target(NamedTuple):
    """A guess at the summit's rate. The loss is the shortfall from it, as Polyak's steps aim at a loss of zero."""

    level: Float[Array, ""]
    margin: Float[Array, ""]  # over the best rate, when the level was set

    def revised(self, best: Array, has_fallen: Array) -> "_Target":
        """Lower after a step that overshot, and higher once it is half reached."""
        is_near = best > self.level - self.margin / 2
        margin = self.margin * jnp.where(has_fallen, 0.5, 1.5)
        return select(has_fallen | is_near, _Target(best + margin, margin), self)


class _State(NamedTuple):
    climb: Climb
    walker: Walker
    target: _Target
    last_rate: Float[Array, ""]
    last_move: Int[Array, ""]
    stride: Int[Array, ""]  # steps between the last two moves, as `optax.MultiSteps` rests; zero before any
    is_steep: Bool[Array, ""]  # at the best point


def ascend(landscape: Landscape, start: Modal, max_steps: int, tolerance: Any, optimizer: Optimizer) -> Climb:
    """Keep the best point seen. The rate is one of the projected point, so line searches stay feasible."""
    spheres = landscape.spheres

    def probe(point: Point) -> tuple[Array, Point, Array]:
        found = landscape.probe(spheres.to_modal(point), landscape.blank_memory, jnp.array(False))
        return found.rate, spheres.slope(point, found.gradient), found.converged

    @jax.custom_jvp
    def rate_at(point: Point) -> Array:
        return probe(point)[0]

    @rate_at.defjvp
    def rate_tangent(primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
        rate, slope, _ = probe(*primals)
        return rate, jnp.vdot(slope, *tangents)

    def step(state: _State) -> _State:
        climb, point, is_first = state.climb, state.walker.point, state.climb.steps < 0
        rate, slope, converged = probe(point)
        is_best = is_first | (converged & (rate > climb.rate))
        climb = select(is_best, climb._replace(modal=spheres.to_modal(point), rate=rate), climb)
        climb = climb.recorded(climb.rate)
        least_gain = spheres.least_gain(climb.rate, tolerance)
        has_tried = (state.stride > 0) | (jnp.abs(slope).max() <= least_gain)
        has_settled = has_tried & (climb.gain_over(_PATIENCE * jnp.maximum(state.stride, 1)) <= least_gain)
        climb = climb.stopped(~converged, has_settled)

        revised = state.target.revised(climb.rate, rate < state.last_rate - least_gain / 100)
        target = select(is_first, _Target(rate + jnp.abs(rate), jnp.abs(rate)), revised)
        walker, has_moved = state.walker.stepped(
            optimizer, spheres, target.level - rate, -slope, lambda point: target.level - rate_at(point)
        )
        pace = select(has_moved, (climb.steps, climb.steps - state.last_move), (state.last_move, state.stride))
        is_steep = jnp.where(is_best, spheres.is_steep(slope, rate), state.is_steep)
        return _State(climb, walker, target, rate, *pace, is_steep)

    begun, walker = Climb.begin(start, max_steps), Walker.begin(optimizer, spheres.to_point(start))
    zero = jnp.zeros(())
    first = _State(begun, walker, _Target(zero, zero), zero, begun.steps, 0 * begun.steps, jnp.array(False))
    last = loops.while_loop(lambda state: state.climb.status == RUNNING, step, first)
    has_no_gain = last.climb.rate - last.climb.history[0] <= spheres.least_gain(last.climb.rate, _NO_GAIN)
    never_stepped = (last.stride == 0) & (last.climb.status == int(Status.STEP_LIMIT))
    return last.climb.stuck_if((has_no_gain & last.is_steep) | never_stepped)
