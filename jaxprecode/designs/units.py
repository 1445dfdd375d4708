"""The units in which one ascent of `maximize` sees the parameters and the objective."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprecode.designs.optimality import GROWTH, Survey, first_positive
from jaxprecode.designs.own_projection import Parts, PerEntry

# Entries down to this share of their array's largest have one unit. At a start, many are small only by chance.
_ALIKE_AT_FIRST, _ALIKE = 1e-3, 0.1


class Units(NamedTuple):
    """They are powers of two, which change no digit."""

    point: PerEntry
    value: Float[Array, ""]
    sizes: PerEntry  # of the parameters, before that rounding

    @classmethod
    def suiting(cls, parts: Parts, survey: Survey, is_first: Any) -> "Units":
        """For an ascent from the base of this survey."""
        sizes = _evened(parts, _reaches(parts, survey), jnp.where(is_first, _ALIKE_AT_FIRST, _ALIKE))
        variation = first_positive(jnp.maximum(survey.variation, jnp.abs(survey.base.gradient) @ sizes))
        return cls(point=_power_of_two(sizes), value=_power_of_two(variation), sizes=sizes)


def _reaches(parts: Parts, survey: Survey) -> PerEntry:
    """How far each part may have to go. Those that are zero go as far as gains them all the same."""
    steepness = parts.sizes(survey.slope)
    is_probed = (survey.sizes == 0) & (survey.distances > 0)
    logs = jnp.log(jnp.where(is_probed, GROWTH * survey.distances * steepness, 1))
    common_gain = jnp.exp(logs.sum() / is_probed.sum())
    return jnp.where(is_probed, common_gain / steepness, jnp.maximum(survey.sizes, survey.distances))


def _evened(parts: Parts, sizes: PerEntry, alike: Any) -> PerEntry:
    """Lone entries that are about as large as their array's largest take their mean size, as do those without any."""
    is_alike = ~parts.is_joined & (sizes > alike * parts.leaves.largest(sizes * ~parts.is_joined))
    together = parts.by_leaf()
    means = jnp.exp(together.totals(jnp.log(jnp.where(is_alike, sizes, 1))) / together.totals(1.0 * is_alike))
    return first_positive(jnp.where(is_alike, means, sizes), means)


def _power_of_two(values: Array) -> Array:
    """The nearest one below."""
    return jnp.ldexp(jnp.ones_like(values), jnp.frexp(values)[1] - 1)
