"""The default ascent: L-BFGS directions, with projected backtracking.

It is one flat loop with one evaluation in each turn, so the kernels compile once, and vmapped starts do not wait
for each other's line searches.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import select
from jaxprecode.design.objective import Evaluation, Objective, Point
from jaxprecode.design.solution import RUNNING, Ascent, Status

_CURVATURE = optax.scale_by_lbfgs(memory_size=8)
_LONGEST_STEP = 0.5  # on a sphere of radius one
_WRONG_BRANCH = 1e-3  # bit


class _Search(NamedTuple):
    ascent: Ascent
    point: Point
    slope: Point
    memory: Any
    curvature: optax.OptState
    step: Point
    is_steepest: Bool[Array, ""]
    rejections: Int[Array, ""]


class _State(NamedTuple):
    search: _Search
    is_careful: Bool[Array, ""]
    is_confirmed: Bool[Array, ""]


def ascend(objective: Objective, start: Ascent, tolerance: Any) -> Ascent:
    """Ascend with warm evaluations, and confirm the maximum with a cold one.

    A warm fixed point can follow a branch past where it is the right one. If the cold evaluation shows that, the
    ascent is repeated with cold evaluations throughout.
    """
    point = objective.spheres.to_point(start.modal)
    first = _Search(
        start,
        point,
        0 * point,
        objective.blank_memory,
        _CURVATURE.init(point),
        0 * point,
        jnp.array(True),
        jnp.array(0, int),
    )

    def turn(state: _State) -> _State:
        search, is_careful, _ = state
        at_maximum = search.ascent.status != RUNNING
        trial = jnp.where(at_maximum, search.point, objective.spheres.project(search.point + search.step))
        is_warm = ~(is_careful | at_maximum | (search.ascent.steps < 0))
        found = objective.evaluate(objective.spheres.to_modal(trial), search.memory, is_warm)
        misled = ~(found.rate > search.ascent.rate - _WRONG_BRANCH * objective.spheres.weights.max())
        moved = _advance(objective, search, trial, found, tolerance)
        has_failed = moved.ascent.status == int(Status.FIXED_POINT_FAILED)
        ascending = _State(moved, is_careful, (is_careful | has_failed) & (moved.ascent.status != RUNNING))
        return select(at_maximum, _State(select(misled, first, search), misled, ~misled), ascending)

    unconfirmed = _State(first, jnp.array(False), jnp.array(False))
    return loops.while_loop(lambda state: ~state.is_confirmed, turn, unconfirmed).search.ascent


def _advance(objective: Objective, search: _Search, trial: Point, found: Evaluation, tolerance: Any) -> _Search:
    """Accept the trial if it gains a share of what the slope promised, and otherwise shorten the step."""
    is_first = search.ascent.steps < 0
    promised = jnp.vdot(search.slope, search.step)
    gains_enough = found.converged & (found.rate > search.ascent.rate + 0.01 * promised)
    least_gain = objective.spheres.least_gain(found.rate, tolerance)

    slope = objective.spheres.slope(trial, found.gradient)
    direction, curvature = _CURVATURE.update(-slope, search.curvature, trial)
    ascent = search.ascent._replace(modal=objective.spheres.to_modal(trial), rate=found.rate).recorded(found.rate)
    ascent = ascent.stopped(~found.converged, ascent.gain_over(3) <= least_gain)
    accepted = _Search(
        ascent, trial, slope, found.memory, curvature, _capped(-direction), jnp.array(False), 0 * search.rejections
    )
    is_uphill = jnp.vdot(slope, accepted.step) > 0
    length = jnp.where(is_first, _LONGEST_STEP / 2, 2 * _length(search.step))
    accepted = select(is_uphill & ~is_first, accepted, _steepest(accepted, length))

    # The slope is the closed form and the rate an estimate, so near the maximum they disagree.
    is_hopeless = (promised < least_gain / 2) | (search.rejections >= jnp.where(search.is_steepest, 3, 1))
    shorter = search._replace(step=0.3 * search.step, rejections=search.rejections + 1)
    rejected = select(is_hopeless, _steepest(search, _length(search.step)), shorter)
    no = jnp.array(False)
    rejected = rejected._replace(ascent=search.ascent.stopped(no, no, is_hopeless & search.is_steepest))
    return select(is_first | gains_enough, accepted, rejected)


def _steepest(search: _Search, length: Array) -> _Search:
    """Forget the curvature, and step along the slope."""
    _, curvature = _CURVATURE.update(-search.slope, _CURVATURE.init(search.point), search.point)
    steepness = _length(search.slope)
    step = _capped(search.slope / jnp.where(steepness > 0, steepness, 1) * length)
    return search._replace(
        curvature=curvature, step=step, is_steepest=jnp.array(True), rejections=0 * search.rejections
    )


def _capped(step: Point) -> Point:
    return step * jnp.minimum(1, _LONGEST_STEP / _length(step))


def _length(step: Point) -> Float[Array, ""]:
    """Of the user who moves farthest."""
    return jnp.sqrt(jnp.sum(step**2, axis=(0, 2, 3)).max())
