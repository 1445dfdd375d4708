"""The one test on which `maximize` says "converged": no part of the parameters gains along its own slope.

Each part moves so far as would gain the tolerance, and then ever further, until its slope has halved. A tiny entry
can hold back all that the projection joins it to, so these then also move in proportion to their sizes. Only ratios of
like quantities enter, so the test does not depend on the unit of the objective, or on that of any part.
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
_SLACK = 3  # tolerances, since a search stops at about one


class Landscape(NamedTuple):
    """An objective and its projection, on vectors."""

    value_and_gradient: Callable[[Vector], tuple[Float[Array, ""], Vector]]
    project: Callable[[Vector], Vector]
    parts: Parts


class Survey(NamedTuple):
    """What the probes around a point have found."""

    value: Float[Array, ""]
    gradient: Vector
    slope: Vector
    sizes: PerEntry  # zero for a part that is zero
    variation: Float[Array, ""]  # how much the value would change if each part moved by its own size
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
        scale = jnp.clip(jnp.abs(self.value), tolerance * self.variation, self.variation)
        rounding = 10 * epsilon() * (jnp.abs(self.value) + jnp.abs(self.gradient) @ self.sizes)
        return self.gain <= _SLACK * tolerance * scale + rounding


def survey(landscape: Landscape, point: Vector, sizes: PerEntry, tolerance: Any, probes: Any = PROBES) -> Survey:
    """Probe around a point, whose parts have these sizes."""
    parts = landscape.parts
    first_share = jnp.sqrt(jnp.maximum(tolerance, 100 * epsilon()))
    least_moves = jnp.where(sizes > 0, 100 * epsilon() * sizes, epsilon() ** 2)

    def first_moves(base: Survey) -> PerEntry:
        """No more than a small share of a part's size, or a level part would disturb all others."""
        gaining = first_share**2 * jnp.abs(base.value) / first_positive(parts.sizes(base.slope))
        return jnp.clip(gaining, least_moves, jnp.where(sizes > 0, first_share * sizes, jnp.inf))

    def probe(last: Survey) -> Survey:
        """The first evaluation is at the point itself, so that the program holds the objective once."""
        is_base = last.evaluations == 0
        is_first = last.evaluations == 1
        direction = parts.directions(last.slope)
        further = jnp.where(is_first, first_moves(last), GROWTH * last.distances)
        tried = jnp.where(last.is_rising, further, last.distances)
        is_in_proportion = ~last.is_rising.any()
        move = jnp.where(is_in_proportion, last.share * sizes * _in_proportion(parts, point, last), tried * direction)
        trial = jnp.where(is_base, point, landscape.project(point + move))
        value, gradient = landscape.value_and_gradient(trial)
        slope = parts.slope(landscape.project, trial, gradient, jnp.maximum(sizes, parts.sizes(trial)) + least_moves)

        holds = parts.totals(slope * direction) > parts.totals(last.slope * direction) / 2
        is_rising = last.is_rising & holds & jnp.isfinite(value)
        move = (trial - point) * (sizes > 0)
        bending = jnp.abs((slope - last.slope) @ move) / jnp.sum((move / first_positive(sizes)) ** 2)
        gain = value - last.value
        is_better = gain > last.gain
        # On an edge, as at a probability of zero, the slope may be infinite, and no ascent could start there.
        usable = jnp.where(jnp.isfinite(gradient).all(), trial, point + 0.9 * (trial - point))
        grown = jnp.where((gain > last.last_gain) & (last.share < 1), _SHARE_GROWTH * last.share, 0)
        return Survey(
            value=jnp.where(is_base, value, last.value),
            gradient=jnp.where(is_base, gradient, last.gradient),
            slope=jnp.where(is_base, slope, last.slope),
            sizes=sizes,
            variation=jnp.where(
                is_base, jnp.abs(gradient) @ sizes, last.variation + is_first * jnp.nan_to_num(bending, posinf=0)
            ),
            distances=jnp.where(is_rising, tried, last.distances),
            is_rising=jnp.where(is_base, parts.sizes(slope) > 0, is_rising),
            share=jnp.where(
                is_base, first_share * parts.is_joined.any(), jnp.where(is_in_proportion, grown, last.share)
            ),
            last_gain=jnp.where(is_in_proportion & ~is_base, gain, 0),
            best=jnp.where(is_better, usable, last.best),
            gain=jnp.where(is_better, gain, last.gain),
            meets_nan=jnp.where(is_first, jnp.isnan(value), last.meets_nan),
            evaluations=last.evaluations + 1,
        )

    def goes_on(last: Survey) -> Bool[Array, ""]:
        return (last.evaluations == 0) | ((last.is_rising.any() | (last.share > 0)) & (last.evaluations <= probes))

    return loops.while_loop(goes_on, probe, unsurveyed(point, sizes))


def _in_proportion(parts: Parts, point: Vector, base: Survey) -> Vector:
    """The joined parts' direction |x| (g − λ n). The projection undoes n, and λ keeps the move from crossing it."""
    weights = parts.directions(jnp.abs(point)) * parts.is_joined
    gradient, normal = parts.directions(base.gradient), parts.directions(base.gradient - base.slope)
    pressure = parts.totals(weights * normal * gradient) / first_positive(parts.totals(weights * normal**2))
    return parts.directions(weights * (gradient - pressure * normal))


def unsurveyed(point: Vector, sizes: PerEntry) -> Survey:
    nothing = jnp.zeros_like(point)
    return Survey(
        value=jnp.full((), jnp.nan, float),
        gradient=nothing,
        slope=nothing,
        sizes=sizes,
        variation=jnp.zeros(()),
        distances=nothing,
        is_rising=jnp.zeros(len(point), bool),
        share=jnp.zeros(()),
        last_gain=jnp.zeros(()),
        best=point,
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
