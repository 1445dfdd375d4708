"""Inequality constraints c(x) ≥ 0 around any search, by the augmented Lagrangian of Powell, Hestenes and Rockafellar.

Each round climbs f(x) − Σ max(0, λ − ρ c(x))² / 2ρ, and then sets λ to max(0, λ − ρ c). Each constraint has its own ρ,
in units of how much f and c change nearby, so that nothing is left to tune.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, only_if, select
from jaxprecode.designs.ascent import Leaves, Status, Vector, has_converged

ROUNDS = 40
_FIRST_PENALTY, _GROWTH, _MOST_GROWTH = 10.0, 5.0, 1e9
_REACH = 0.2  # of each leaf's length, over which changes are measured
_LEEWAY = 0.1  # of that change, by which a round may break a constraint that was about met
_MET = 3e-5  # of such a change in a constraint, for each unit of reach
PerConstraint = Float[Array, " constraints"]


class Round(NamedTuple):
    """What one search gives."""

    point: Vector
    evaluations: Int[Array, ""]
    status: Int[Array, ""]


class Constrained(NamedTuple):
    """The state after a round. `history` and `evaluations` have an entry for the start and for each round."""

    point: Vector
    constraints: PerConstraint
    scales: PerConstraint
    multipliers: PerConstraint
    penalties: PerConstraint
    growth: PerConstraint  # of each penalty so far
    rounds: Int[Array, ""]
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    status: Int[Array, ""]
    is_done: Bool[Array, ""]

    @property
    def allowed(self) -> PerConstraint:
        """The shortfall that counts as none."""
        return jnp.maximum(_MET * jnp.minimum(self.scales, 10), max(1e-8, 300 * epsilon()) * self.scales)

    @property
    def residuals(self) -> PerConstraint:
        """A shortfall, or the slack of a constraint that still has a price."""
        return jnp.abs(jnp.minimum(self.constraints, self.multipliers / self.penalties))


def constrained_search(
    values_at: Callable[[Vector], tuple[Float[Array, ""], PerConstraint]],
    search: Callable[[Callable[[Any, PerConstraint], Array], Vector], Round],
    start: Vector,
    leaves: Leaves,
    constraints: int,
) -> Constrained:
    """`values_at` gives f and c at a point's projection. `search(merit, start)` climbs merit(f, c)."""

    def surveyed(point: Vector) -> tuple[Array, PerConstraint, Array, PerConstraint]:
        """f and c, and the scale of each."""
        sizes = (leaves.sizes(point) / np.sqrt(np.bincount(leaves.owners)))[leaves.owners]
        changes = jnp.stack([0 * point, -point, sizes * np.cos(np.arange(len(point))), sizes])
        found = lax.map(lambda change: jnp.append(*values_at(point + _REACH * change)[::-1]), changes)
        scales = jnp.nan_to_num(jnp.abs(found[1:] - found[:1]) / _REACH, nan=0, posinf=0).max(axis=0)
        scales = jnp.maximum(
            scales, jnp.nan_to_num(jnp.abs(found[0]), posinf=0) * (np.arange(len(scales)) < constraints)
        )
        scales = jnp.where(scales > 0, scales, 1)
        return found[0, -1], found[0, :-1], scales[-1], scales[:-1]

    def advance(state: Constrained) -> Constrained:
        """Round zero only surveys the start, so that the survey compiles once."""

        def merit(value: Array, own: PerConstraint) -> Array:
            prices = jnp.maximum(state.multipliers - state.penalties * own, 0)
            return value - jnp.sum((prices**2 - state.multipliers**2) / (2 * state.penalties))

        is_first = state.rounds < 0
        resting = Round(state.point, 0 * state.rounds, state.status)
        found = only_if(~is_first, lambda: search(merit, state.point), resting)
        found = select(is_first, resting, found)
        value, own, unit, scales = surveyed(found.point)
        moved = state._replace(point=found.point, constraints=own, scales=scales, status=found.status)

        # Too low a penalty lets the search run away, or fall into a point without a slope such as a precoder of zeros.
        leeway = _LEEWAY * state.scales
        has_strayed = ~(own >= jnp.minimum(state.constraints, 0) - leeway * (state.constraints > -leeway))
        has_failed = (found.status == int(Status.UNBOUNDED)) | ~jnp.isfinite(value)
        is_kept = is_first | ~(has_strayed.any() | has_failed)
        is_met = moved.residuals <= moved.allowed
        is_slow = ~is_met & (moved.residuals > state.residuals / 4) & (state.rounds > 0)
        factors = jnp.where(jnp.where(is_kept, is_slow, has_strayed | has_failed), _GROWTH, 1)

        moved = moved._replace(multipliers=jnp.maximum(state.multipliers - state.penalties * own, 0) * ~is_first)
        following, rounds = select(is_kept, moved, state._replace(status=found.status)), state.rounds + 1
        is_open = np.arange(ROUNDS + 1) >= rounds
        growth = state.growth * factors
        is_settled = ~is_first & is_kept & is_met.all()
        return following._replace(
            penalties=jnp.where(is_first, _FIRST_PENALTY * unit / scales**2, state.penalties * factors),
            growth=growth,
            rounds=rounds,
            history=jnp.where(is_open & is_kept, value, state.history),
            evaluations=state.evaluations + is_open * found.evaluations,
            is_done=is_settled,
        )

    def goes_on(state: Constrained) -> Array:
        is_finite = jnp.isfinite(state.history[-1]) & jnp.isfinite(state.constraints).all()
        return ~state.is_done & (state.rounds < ROUNDS) & (state.growth.max() < _MOST_GROWTH) & is_finite

    ones, zero, entries = jnp.ones(constraints), jnp.zeros((), int), jnp.zeros(ROUNDS + 1)
    first = Constrained(start, ones, ones, 0 * ones, ones, ones, zero - 1, entries, entries.astype(int), zero, zero > 0)
    last = loops.while_loop(goes_on, advance, first)
    status = jnp.where(last.is_done | ~has_converged(last.status), last.status, int(Status.STEP_LIMIT))
    status = jnp.where(jnp.any(-last.constraints > last.allowed), int(Status.INFEASIBLE), status)
    is_finite = jnp.isfinite(last.history[-1]) & jnp.isfinite(last.constraints).all()
    return last._replace(status=jnp.where(is_finite, status, int(Status.NOT_FINITE)))
