"""Inequality constraints c(x) ≥ 0 around any search, by the augmented Lagrangian of Powell, Hestenes and Rockafellar.

Each round climbs f(x) − Σ max(0, λ − ρ c(x))² / 2ρ, and then sets λ to max(0, λ − ρ c). Here f and each c count in a
scale of their own: how much they would change if each parameter moved by its size. So λ and ρ have no unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, only_if, select
from jaxprecode.designs.ascent import Status, Vector, first_status, has_converged
from jaxprecode.designs.optimality import first_positive
from jaxprecode.designs.own_projection import Parts

ROUNDS = 60
_FIRST_PENALTY, _GROWTH, _MOST_PENALTY = 10.0, 5.0, 1e14
_LEEWAY = 0.1  # of its scale, by which a round may break a constraint that was about met
_MET = 1e-5  # of its scale
_STALE = 20  # a penalty that new scales show to have been so many times too high leaves no usable multiplier
PerConstraint = Float[Array, " constraints"]
Merit = Callable[[Float[Array, ""], PerConstraint], Float[Array, ""]]  # from f and c


class Round(NamedTuple):
    """What one search gives."""

    point: Vector
    evaluations: Int[Array, ""]
    status: Int[Array, ""]


class Position(NamedTuple):
    """A point, with f and c there, and their scales."""

    point: Vector
    value: Float[Array, ""]
    constraints: PerConstraint
    value_scale: Float[Array, ""]
    scales: PerConstraint
    largest_scales: PerConstraint  # so far
    has_scale: Bool[Array, ""]  # whether f varies at all, as it does not at a start of zero

    @property
    def margins(self) -> PerConstraint:
        return self.constraints / self.scales

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.constraints).all()


class Constrained(NamedTuple):
    """The state after a round. `history` and `evaluations` have an entry for the start and for each round."""

    position: Position
    multipliers: PerConstraint
    penalties: PerConstraint
    residuals: PerConstraint  # each one's shortfall, or its slack if it still has a price
    rounds: Int[Array, ""]
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    status: Int[Array, ""]
    is_settled: Bool[Array, ""]

    def prices(self, constraints: PerConstraint) -> PerConstraint:
        return jnp.maximum(self.multipliers - self.penalties * (constraints / self.position.scales), 0)

    def merit(self, value: Float[Array, ""], constraints: PerConstraint) -> Float[Array, ""]:
        costs = (self.prices(constraints) ** 2 - self.multipliers**2) / (2 * self.penalties)
        return value / self.position.value_scale - costs.sum()


def constrained_search(
    values_at: Callable[[Vector], tuple[Float[Array, ""], PerConstraint]],
    search: Callable[[Merit, Vector], Round],
    start: Vector,
    parts: Parts,
    constraints: int,
) -> Constrained:
    """`values_at` gives f and c. `search(merit, start)` climbs merit(f, c), and tests the optimality of its result."""

    def advance(state: Constrained) -> Constrained:
        """Round zero only measures the start, so that this compiles once."""
        is_first = state.rounds < 0
        resting = Round(point=state.position.point, evaluations=jnp.zeros((), int), status=state.status)
        found = only_if(~is_first, lambda: search(state.merit, state.position.point), resting)
        reached = _measured(values_at, parts, found.point, state.position)
        following = select(is_first, state._replace(position=reached), _after_round(state, reached, found.status))
        is_open = np.arange(ROUNDS + 1) > state.rounds
        return following._replace(
            rounds=state.rounds + 1,
            history=jnp.where(is_open, following.position.value, state.history),
            evaluations=state.evaluations + is_open * found.evaluations,
        )

    def goes_on(state: Constrained) -> Bool[Array, ""]:
        has_room = (state.rounds < ROUNDS) & (state.penalties.max() < _MOST_PENALTY)
        return ~state.is_settled & has_room & state.position.is_finite

    last = loops.while_loop(goes_on, advance, _before_any_round(start, constraints))
    status, is_short = first_status(
        (Status.NOT_FINITE, ~last.position.is_finite),
        (Status.INFEASIBLE, jnp.any(last.position.margins < -_allowed())),
        (Status.STALLED, ~last.is_settled & has_converged(last.status)),
    )
    return last._replace(status=jnp.where(is_short, status, last.status))


def _after_round(state: Constrained, reached: Position, status: Int[Array, ""]) -> Constrained:
    before = state.position
    # Too low a penalty lets the search run away, or fall into a point without a slope, such as a precoder of zeros.
    least_margins = jnp.minimum(before.margins, 0) - _LEEWAY * (before.margins > -_LEEWAY)
    has_strayed = before.has_scale & ~(reached.constraints / before.scales >= least_margins)
    has_strayed |= (status == int(Status.UNBOUNDED)) | ~jnp.isfinite(reached.value)
    repeated = state._replace(penalties=state.penalties * jnp.where(has_strayed, _GROWTH, 1), status=status)

    stretch = reached.scales / before.scales
    conversion = stretch * (before.value_scale / reached.value_scale)
    prices = state.prices(reached.constraints)
    is_stale = (conversion * stretch > _STALE) & (reached.margins < _LEEWAY)
    residuals = jnp.abs(jnp.minimum(reached.margins, state.multipliers * conversion / state.penalties))
    is_met = residuals <= _allowed()
    is_slow = ~is_met & ~is_stale & (residuals > state.residuals / 4)
    moved = state._replace(
        position=reached,
        multipliers=jnp.where(is_stale, 0, prices * conversion),
        penalties=state.penalties * jnp.where(is_slow, _GROWTH, 1),
        residuals=jnp.where(is_stale, jnp.inf, residuals),
        status=status,
        is_settled=jnp.all(is_met & ~is_stale),
    )
    return select(has_strayed.any(), repeated, moved)


def _allowed() -> float:
    """The shortfall that counts as none."""
    return max(_MET, 300 * epsilon())


def _measured(
    values_at: Callable[[Vector], tuple[Array, PerConstraint]], parts: Parts, point: Vector, before: Position
) -> Position:
    values, pull_back = jax.vjp(lambda own: jnp.append(*values_at(own)), point)
    sizes = parts.sizes(point)

    def variation(index: Array) -> Float[Array, ""]:
        (gradient,) = pull_back(jnp.zeros_like(values).at[index].set(1))
        return jnp.nan_to_num(jnp.abs(gradient), posinf=0) @ sizes

    variations = lax.map(variation, np.arange(len(values)))
    scales = first_positive(variations, jnp.abs(values), jnp.append(before.value_scale, before.scales))
    # A constraint such as x ≥ 0 looks the same at every scale, so what is only rounding beside its past counts as zero.
    largest_scales = jnp.maximum(before.largest_scales, variations[1:])
    return Position(
        point=point,
        value=values[0],
        constraints=values[1:],
        value_scale=scales[0],
        scales=jnp.maximum(scales[1:], 100 * epsilon() * largest_scales),
        largest_scales=largest_scales,
        has_scale=variations[0] > 0,
    )


def _before_any_round(start: Vector, constraints: int) -> Constrained:
    zeros = jnp.zeros(constraints)
    unmeasured = Position(
        point=start,
        value=jnp.zeros(()),
        constraints=zeros,
        value_scale=jnp.ones(()),
        scales=zeros + 1,
        largest_scales=zeros,
        has_scale=jnp.array(False),
    )
    return Constrained(
        position=unmeasured,
        multipliers=zeros,
        penalties=zeros + _FIRST_PENALTY,
        residuals=zeros + jnp.inf,
        rounds=jnp.full((), -1, int),
        history=jnp.zeros(ROUNDS + 1),
        evaluations=jnp.zeros(ROUNDS + 1, int),
        status=jnp.zeros((), int),
        is_settled=jnp.array(False),
    )
