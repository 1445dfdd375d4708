"""The one test on which `maximize` says "converged": no part of the parameters gains along its own slope.

Each part moves so far as would gain the tolerance, and then ever further, until its slope has halved. A tiny entry
can hold back all that the projection joins it to, so where there is one, these also move in proportion to their sizes.
Only ratios of like quantities enter, so the test does not depend on the unit of the objective, or on that of any part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon
from jaxprecode.designs.ascent import Vector
from jaxprecode.designs.own_projection import Parts, PerEntry

PROBES = 60
GROWTH = 10  # of a part's move, from one probe to the next
_SHARE_GROWTH = 3
_TINY = 0.01  # of its part's size
_SLACK = 3  # tolerances, since a search stops at about one


class Landscape(NamedTuple):
    """An objective and its projection, on vectors."""

    value_and_gradient: Callable[[Vector], tuple[Float[Array, ""], Vector]]
    project: Callable[[Vector], Vector]
    parts: Parts


class Evaluated(NamedTuple):
    """A feasible point, with the objective there."""

    point: Vector
    value: Float[Array, ""]
    gradient: Vector


class Survey(NamedTuple):
    """What the probes around a point have found."""

    base: Evaluated
    slope: Vector  # at the base
    sizes: PerEntry  # zero for a part that is zero
    variation: Float[Array, ""]  # how much the value would change if each part moved by its own size
    rounding: Float[Array, ""]  # of the value
    distances: PerEntry  # over which each part's slope has held
    is_rising: Bool[Array, " n"]  # whether it may hold further
    share: Float[Array, ""]  # of their size, by which joined parts move next in proportion. Zero ends that
    last_gain: Float[Array, ""]  # of such a move
    best: Vector
    gain: Float[Array, ""]  # at the best probe
    meets_nan: Bool[Array, ""]  # at the first probe
    evaluations: Int[Array, ""]

    def is_optimal(self, tolerance: Any) -> Bool[Array, ""]:
        """The variation ignores a constant in the objective. A maximum of zero has no relative tolerance."""
        scale = jnp.clip(jnp.abs(self.base.value), tolerance * self.variation, self.variation)
        return self.gain <= _SLACK * tolerance * scale + self.rounding


def survey(landscape: Landscape, base: Evaluated, sizes: PerEntry, tolerance: Any, probes: Any = PROBES) -> Survey:
    """Probe around a point, whose parts have these sizes."""
    parts, point = landscape.parts, base.point
    first_share = jnp.sqrt(jnp.maximum(tolerance, 100 * epsilon()))
    least_moves = jnp.where(sizes > 0, 100 * epsilon() * sizes, epsilon() ** 2)

    def slope_at(point: Vector, gradient: Vector) -> Vector:
        return parts.slope(landscape.project, point, gradient, jnp.maximum(sizes, parts.sizes(point)) + least_moves)

    slope = slope_at(point, base.gradient)
    steepness = parts.sizes(slope)
    direction = parts.directions(slope)
    # Near an edge, slope and curvature can be all but infinite, and say nothing of a move by the part's size.
    is_tiny = parts.is_joined & (jnp.abs(point) < _TINY * sizes)
    is_held_back = parts.totals(1.0 * is_tiny) > 0
    linear_variation = jnp.abs(base.gradient) @ jnp.where(is_tiny, jnp.abs(point) / _TINY, sizes)
    proportional = sizes * _in_proportion(parts, base, slope)
    # No more than a small share of a part's size, or a level part would disturb all others.
    gaining_moves = first_share**2 * jnp.abs(base.value) / first_positive(steepness)
    first_moves = jnp.clip(gaining_moves, least_moves, jnp.where(sizes > 0, first_share * sizes, jnp.inf))

    def probe(last: Survey) -> Survey:
        is_first = last.evaluations == 0
        is_in_proportion = ~last.is_rising.any()
        further = jnp.where(is_first, first_moves, GROWTH * last.distances)
        distances = jnp.where(last.is_rising, further, last.distances)
        move = jnp.where(is_in_proportion, last.share * proportional, distances * direction)
        trial = landscape.project(point + move)
        value, gradient = landscape.value_and_gradient(trial)
        trial_slope = slope_at(trial, gradient)

        # Beyond a part's own size, a slope that falls no faster than that of log x still adds up to any gain.
        least_slope = slope / 2 / (1 + distances / jnp.maximum(parts.sizes(point), first_moves))
        holds = parts.totals((trial_slope - least_slope) * direction) > 0
        is_rising = last.is_rising & holds & jnp.isfinite(value)
        shows_bending = jnp.where(is_held_back, is_in_proportion & (last.share == first_share), is_first)
        moved = (trial - point) * (shows_bending & (sizes > 0))
        bending = jnp.abs((trial_slope - slope) @ moved) / jnp.sum((moved / first_positive(sizes)) ** 2)
        gain = value - base.value
        is_better = gain > last.gain
        # On an edge, as at a probability of zero, the slope may be infinite, and no ascent could start there.
        usable = jnp.where(jnp.isfinite(gradient).all(), trial, point + 0.9 * (trial - point))
        next_share = jnp.where((gain > last.last_gain) & (last.share < 1), _SHARE_GROWTH * last.share, 0)
        return last._replace(
            variation=last.variation + jnp.nan_to_num(bending, posinf=0),
            distances=jnp.where(is_rising, distances, last.distances),
            is_rising=is_rising,
            share=jnp.where(is_in_proportion, next_share, last.share),
            last_gain=jnp.where(is_in_proportion, gain, 0),
            best=jnp.where(is_better, usable, last.best),
            gain=jnp.where(is_better, gain, last.gain),
            meets_nan=jnp.where(is_first, jnp.isnan(value), last.meets_nan),
            evaluations=last.evaluations + 1,
        )

    def goes_on(last: Survey) -> Bool[Array, ""]:
        return (last.is_rising.any() | (last.share > 0)) & (last.evaluations < probes)

    first = unsurveyed(base)._replace(
        slope=slope,
        sizes=sizes,
        variation=linear_variation,
        rounding=10 * epsilon() * (jnp.abs(base.value) + linear_variation),
        is_rising=steepness > 0,
        share=first_share * is_tiny.any(),
    )
    return loops.while_loop(goes_on, probe, first)


def _in_proportion(parts: Parts, base: Evaluated, slope: Vector) -> Vector:
    """The joined parts' direction |x| (g − λ n). The projection undoes n, and λ keeps the move from crossing it."""
    weights = parts.directions(jnp.abs(base.point)) * parts.is_joined
    gradient = parts.directions(base.gradient)
    normal = parts.directions(base.gradient - slope)
    pressure = parts.totals(weights * normal * gradient) / first_positive(parts.totals(weights * normal**2))
    return parts.directions(weights * (gradient - pressure * normal))


def unsurveyed(base: Evaluated) -> Survey:
    nothing = jnp.zeros_like(base.point)
    return Survey(
        base=base,
        slope=nothing,
        sizes=nothing,
        variation=jnp.zeros(()),
        rounding=jnp.zeros(()),
        distances=nothing,
        is_rising=jnp.zeros(len(nothing), bool),
        share=jnp.zeros(()),
        last_gain=jnp.zeros(()),
        best=base.point,
        gain=jnp.zeros(()),
        meets_nan=jnp.array(False),
        evaluations=jnp.zeros((), int),
    )


def first_positive(*choices: Any) -> Array:
    """The first that is positive and finite, or else one."""
    chosen = jnp.ones(())
    for choice in reversed(choices):
        chosen = jnp.where(jnp.isfinite(choice) & (choice > 0), choice, chosen)
    return chosen
