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

from jaxprecode._jax.numerics import epsilon
from jaxprecode.designs.ascent import Vector
from jaxprecode.designs.own_projection import Parts, PerEntry

_MOST_PROBES = 60
GROWTH = 10  # of a part's move, from one probe to the next
_SHARE_GROWTH = 3
_TINY = 0.01  # of its part's size
_SLACK = 3  # tolerances, since a search stops at about one


class Evaluated(NamedTuple):
    """A feasible point, with the objective there."""

    point: Vector
    value: Float[Array, ""]
    gradient: Vector


class Landscape(NamedTuple):
    """An objective and its projection, on vectors."""

    evaluated: Callable[[Vector], Evaluated]
    project: Callable[[Vector], Vector]
    parts: Parts


class _Moves(NamedTuple):
    """How the probes leave their base."""

    direction: Vector  # the slope, with each part at a size of one
    first_distances: PerEntry
    proportional: Vector  # for a share of one
    first_share: Float[Array, ""]
    is_held_back: Bool[Array, " n"]  # by a tiny entry of its part


class Survey(NamedTuple):
    """What the probes around a point have found."""

    base: Evaluated
    slope: Vector  # at the base
    sizes: PerEntry  # zero for a part that is zero
    moves: _Moves
    variation: Float[Array, ""]  # how much the value would change if each part moved by its own size
    rounding: Float[Array, ""]  # of the value
    distances: PerEntry  # over which each part's slope has held
    is_rising: Bool[Array, " n"]  # whether it may hold further
    share: Float[Array, ""]  # of their size, by which joined parts move next in proportion. Zero ends that
    last_gain: Float[Array, ""]  # of such a move
    best: Vector
    gain: Float[Array, ""]  # at the best probe
    meets_nan: Bool[Array, ""]  # at the first probe
    probes: Int[Array, ""]  # so far

    @property
    def goes_on(self) -> Bool[Array, ""]:
        return (self.is_rising.any() | (self.share > 0)) & (self.probes < _MOST_PROBES)

    @property
    def next_distances(self) -> PerEntry:
        further = jnp.where(self.probes == 0, self.moves.first_distances, GROWTH * self.distances)
        return jnp.where(self.is_rising, further, self.distances)

    @property
    def proposal(self) -> Vector:
        """The next probe, before its projection."""
        along_slope = self.next_distances * self.moves.direction
        return self.base.point + jnp.where(self.is_rising.any(), along_slope, self.share * self.moves.proportional)

    def is_optimal(self, tolerance: Any) -> Bool[Array, ""]:
        """The variation ignores a constant in the objective. A maximum of zero has no relative tolerance."""
        scale = jnp.clip(jnp.abs(self.base.value), tolerance * self.variation, self.variation)
        return self.gain <= _SLACK * tolerance * scale + self.rounding

    def is_steep(self, slope: Float[Array, ""], tolerance: Any) -> Bool[Array, ""]:
        """Whether a gain per size, which no probe has followed, may add up to more than the tolerance."""
        return slope > _SLACK * jnp.sqrt(tolerance) * self.variation


def begin_survey(landscape: Landscape, base: Evaluated, sizes: PerEntry, tolerance: Any, needs_probes: Any) -> Survey:
    """The survey around a point, whose parts have these sizes, before its first probe."""
    parts = landscape.parts
    slope = _slope(landscape, base, sizes)
    steepness = parts.sizes(slope)
    # Near an edge, slope and curvature can be all but infinite, and say nothing of a move by the part's size.
    is_tiny = parts.is_joined & (jnp.abs(base.point) < _TINY * sizes)
    variation = jnp.abs(base.gradient) @ jnp.where(is_tiny, jnp.abs(base.point) / _TINY, sizes)

    first_share = jnp.sqrt(jnp.maximum(tolerance, 100 * epsilon()))
    gaining_moves = first_share**2 * jnp.abs(base.value) / first_positive(steepness)
    most_moves = jnp.where(sizes > 0, first_share * sizes, jnp.inf)  # or a level part would disturb all others
    moves = _Moves(
        direction=parts.directions(slope),
        first_distances=jnp.clip(gaining_moves, _least_moves(sizes), most_moves),
        proportional=sizes * _in_proportion(parts, base, slope),
        first_share=first_share,
        is_held_back=parts.totals(1.0 * is_tiny) > 0,
    )
    return Survey(
        base=base,
        slope=slope,
        sizes=sizes,
        moves=moves,
        variation=variation,
        rounding=10 * epsilon() * (jnp.abs(base.value) + variation),
        distances=jnp.zeros_like(sizes),
        is_rising=needs_probes & (steepness > 0),
        share=first_share * (needs_probes & is_tiny.any()),
        last_gain=jnp.zeros(()),
        best=base.point,
        gain=jnp.zeros(()),
        meets_nan=jnp.array(False),
        probes=jnp.zeros((), int),
    )


def probed(landscape: Landscape, survey: Survey, trial: Evaluated) -> Survey:
    """The survey after one more probe, at the projection of its proposal."""
    parts, base, moves = landscape.parts, survey.base, survey.moves
    is_first = survey.probes == 0
    is_in_proportion = ~survey.is_rising.any()
    distances = survey.next_distances
    slope = _slope(landscape, trial, survey.sizes)

    # Beyond a part's own size, a slope that falls no faster than that of log x still adds up to any gain.
    least_slope = survey.slope / 2 / (1 + distances / jnp.maximum(parts.sizes(base.point), moves.first_distances))
    holds = parts.totals((slope - least_slope) * moves.direction) > 0
    is_rising = survey.is_rising & holds & jnp.isfinite(trial.value)

    shows_bending = jnp.where(moves.is_held_back, is_in_proportion & (survey.share == moves.first_share), is_first)
    moved = (trial.point - base.point) * (shows_bending & (survey.sizes > 0))
    bending = jnp.abs((slope - survey.slope) @ moved) / jnp.sum((moved / first_positive(survey.sizes)) ** 2)

    gain = trial.value - base.value
    is_better = gain > survey.gain
    # On an edge, as at a probability of zero, the slope may be infinite, and no ascent could start there.
    usable = jnp.where(jnp.isfinite(trial.gradient).all(), trial.point, base.point + 0.9 * (trial.point - base.point))
    next_share = jnp.where((gain > survey.last_gain) & (survey.share < 1), _SHARE_GROWTH * survey.share, 0)
    return survey._replace(
        variation=survey.variation + jnp.nan_to_num(bending, posinf=0),
        distances=jnp.where(is_rising, distances, survey.distances),
        is_rising=is_rising,
        share=jnp.where(is_in_proportion, next_share, survey.share),
        last_gain=jnp.where(is_in_proportion, gain, 0),
        best=jnp.where(is_better, usable, survey.best),
        gain=jnp.where(is_better, gain, survey.gain),
        meets_nan=jnp.where(is_first, jnp.isnan(trial.value), survey.meets_nan),
        probes=survey.probes + 1,
    )


def _slope(landscape: Landscape, at: Evaluated, sizes: PerEntry) -> Vector:
    reaches = jnp.maximum(sizes, landscape.parts.sizes(at.point)) + _least_moves(sizes)
    return landscape.parts.slope(landscape.project, at.point, at.gradient, reaches)


def _least_moves(sizes: PerEntry) -> PerEntry:
    return jnp.where(sizes > 0, 100 * epsilon() * sizes, epsilon() ** 2)


def _in_proportion(parts: Parts, base: Evaluated, slope: Vector) -> Vector:
    """The joined parts' direction |x| (g − λ n). The projection undoes n, and λ keeps the move from crossing it."""
    weights = parts.directions(jnp.abs(base.point)) * parts.is_joined
    gradient = parts.directions(base.gradient)
    normal = parts.directions(base.gradient - slope)
    pressure = parts.totals(weights * normal * gradient) / first_positive(parts.totals(weights * normal**2))
    return parts.directions(weights * (gradient - pressure * normal))


def first_positive(*choices: Any) -> Array:
    """The first that is positive and finite, or else one."""
    chosen = jnp.ones(())
    for choice in reversed(choices):
        chosen = jnp.where(jnp.isfinite(choice) & (choice > 0), choice, chosen)
    return chosen
