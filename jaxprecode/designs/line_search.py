"""Steps for an objective of which nothing is known: L-BFGS directions, with a projected weak Wolfe line search.

`lbfgs.py` knows its scales and must trust noisy values little. Here the values are exact, but each leaf has a scale of
its own, constraints come and go, and the maximum may lie on a kink. Bisecting for the weak Wolfe conditions finds
steps across a kink, from which the directions learn to follow it (Lewis and Overton).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.numerics import epsilon, select
from jaxprecode.designs.ascent import Leaves, Method, Move, Probe, Turn, Vector, probing
from jaxprecode.designs.lbfgs import Curvature

_MEMORY, _PATIENCE, _MOST_TRIALS = 32, 20, 40
_RISE, _FLATTENING = 1e-4, 0.9  # Wolfe's two constants
_FIRST_STEP = 0.2  # of each leaf's own length
_MOST_RESCALING = 100  # of a leaf's metric, in one step


class _Line(NamedTuple):
    """The search along P(base + size · direction). The size that is sought lies between `short` and `long`."""

    base: Probe
    direction: Vector
    is_steepest: Bool[Array, ""]
    size: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    trials: Int[Array, ""]
    meets_nan: Bool[Array, ""]  # at `long`

    @classmethod
    def begin(cls, base: Probe, direction: Vector, is_steepest: Array) -> "_Line":
        return cls(
            base=base,
            direction=direction,
            is_steepest=is_steepest,
            size=jnp.ones(()),
            short=jnp.zeros(()),
            long=jnp.full((), jnp.inf, float),
            trials=jnp.zeros((), int),
            meets_nan=jnp.array(False),
        )

    def narrowed(self, trial: Probe) -> tuple["_Line", Bool[Array, ""]]:
        """The search after this trial, and whether the trial meets both of Wolfe's conditions."""
        moved = trial.point - self.base.point
        gain = trial.value - self.base.value
        promised = jnp.maximum(self.base.slope @ moved, 0)
        rises = gain > _RISE * promised
        short = jnp.where(rises, self.size, self.short)
        long = jnp.where(rises, self.long, self.size)
        parabola = jnp.fmin(jnp.fmax(promised / (2 * (promised - gain)), 0.1), 0.5)
        size = jnp.where(long == jnp.inf, 4 * short, jnp.where(short > 0, (short + long) / 2, parabola * long))
        meets_nan = jnp.where(rises, self.meets_nan, jnp.isnan(trial.value))
        following = self._replace(size=size, short=short, long=long, trials=self.trials + 1, meets_nan=meets_nan)
        return following, rises & (trial.slope @ moved <= _FLATTENING * promised)

    def is_spent(self, least_gain: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether no size that is left could gain enough to count."""
        at_stake = (self.long - self.short) * (self.base.slope @ self.direction)
        return (at_stake <= least_gain / 4) | (self.trials >= _MOST_TRIALS)


class _State(NamedTuple):
    line: _Line
    curvature: Curvature
    metric: Float[Array, " leaves"]  # the step for each unit of slope, before any curvature is known
    first_value: Float[Array, ""]


def line_search(leaves: Leaves) -> Method:
    """One step is one line, with all its trials."""

    def begin(point: Vector) -> _State:
        unknown = Probe(point=point, value=jnp.zeros(()), gradient=point, slope=point)
        return _State(
            line=_Line.begin(unknown, point, is_steepest=jnp.array(True)),
            curvature=Curvature.unknown(len(point), _MEMORY),
            metric=jnp.ones(leaves.count),
            first_value=jnp.zeros(()),
        )

    return Method(begin, functools.partial(_step, leaves), starts_cold=True, turns=1)


def _step(leaves: Leaves, state: _State, turn: Turn) -> Move:
    """Narrow the line by its trial. Once it is over, learn from it, and begin the next."""
    trial, old = turn.trial, state.line.base
    accepts = turn.is_first | (trial.value > turn.current.value)
    best = select(accepts, trial, turn.current)
    least_gain = jnp.maximum(turn.least_gain, 2 * epsilon() * jnp.abs(best.value))
    line, is_found = state.line.narrowed(trial)
    is_over = is_found | line.is_spent(least_gain)
    is_idle = best.value <= old.value + least_gain
    is_blocked = is_over & ~is_found & line.meets_nan
    base = select(is_found, trial, best)

    moved = trial.point - old.point
    fall = old.slope - trial.slope
    is_concave = is_over & (moved @ fall > 0) & jnp.isfinite(trial.value)
    curvature = select(is_concave, state.curvature.with_pair(moved, fall), state.curvature)
    metric = jnp.where(is_concave, _rescaled(leaves, state.metric, curvature), state.metric)
    curved = _along_constraints(leaves, base, curvature.direction(base.slope, metric[leaves.owners]), turn.project)
    promised = base.slope @ curved
    is_promising = (promised > jnp.where(is_idle, least_gain, 0)) & (is_found | ~is_idle)

    restarts = turn.is_first | (is_over & ~is_promising)
    steepness = leaves.lengths(base.slope)
    sizes = leaves.sizes(base.point)
    first_metric = _FIRST_STEP * sizes / jnp.where(steepness > 0, steepness, leaves.sizes(base.gradient))
    steepest = _along_constraints(leaves, base, first_metric[leaves.owners] * base.slope, turn.project)
    next_line = _Line.begin(base, jnp.where(restarts, steepest, curved), is_steepest=restarts)
    following = _State(
        line=select(is_over | restarts, next_line, line),
        curvature=curvature.forgotten_if(restarts),
        metric=jnp.where(restarts, first_metric, metric),
        first_value=jnp.where(turn.is_first, trial.value, state.first_value),
    )

    # A smooth maximum shows in a slope so small that what is left to gain is, too. At a kink, only trying tells.
    is_level = (sizes @ steepness) ** 2 <= 100 * least_gain * (best.value - following.first_value)
    has_arrived = is_level & (best.value <= old.value + 30 * least_gain) & (promised <= least_gain)
    is_stuck = is_idle & ~is_promising & (is_level | state.line.is_steepest)
    return Move(
        state=following,
        proposal=following.line.base.point + following.line.size * following.line.direction,
        accepts=accepts,
        is_step=is_over,
        patience=_PATIENCE,
        is_stuck=~turn.is_first & is_over & (has_arrived | is_stuck),
        has_failed=~turn.is_first & is_blocked & is_idle,
    )


def _rescaled(leaves: Leaves, metric: Float[Array, " leaves"], curvature: Curvature) -> Float[Array, " leaves"]:
    """Each leaf's inverse curvature, as the length of its remembered steps over that of its falls."""
    remembered = (jnp.where(curvature.is_remembered[:, None], rows, 0) for rows in (curvature.steps, curvature.falls))
    steps, falls = (leaves.lengths(jnp.linalg.norm(rows, axis=0)) for rows in remembered)
    return jnp.where(steps > 0, jnp.clip(steps / falls, metric / _MOST_RESCALING, metric * _MOST_RESCALING), metric)


def _along_constraints(leaves: Leaves, base: Probe, direction: Vector, project: Callable[[Vector], Vector]) -> Vector:
    """The direction without its part across the constraints that the gradient presses against, as leaving them loses.

    That part is what the projection removes from a small change of a point outside. What it removes from the slope is
    the way that is left to those constraints.
    """
    reaches = leaves.reaches(base.point, base.gradient)[leaves.owners]
    outside = base.point + reaches * base.gradient

    def tangent(change: Vector) -> Vector:
        largest = jnp.max(leaves.lengths(change) / leaves.sizes(base.point))
        share = probing() / 10 / jnp.where(largest > 0, largest, 1)
        return (project(outside + share * change) - project(outside)) / share

    rest = reaches * base.slope
    return tangent(direction - rest) + rest
