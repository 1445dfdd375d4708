"""Means of independent batches, taken until their standard errors are small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.parallel import map_members

_BATCHES_PER_ROUND = 32


class Average(NamedTuple):
    """A running mean of independent batches."""

    batches: Int[Array, ""]
    mean: Float[Array, " values"]
    spread: Float[Array, " values"]  # the sum of squared deviations

    @classmethod
    def empty(cls, values: int) -> "Average":
        return cls(jnp.array(0, int), jnp.zeros(values), jnp.zeros(values))

    @property
    def standard_error(self) -> Float[Array, " values"]:
        return jnp.sqrt(self.spread / self.batches / (self.batches - 1))

    def with_batches(self, values: Float[Array, "batches values"]) -> "Average":
        batches, shift = self.batches + len(values), values.mean(axis=0) - self.mean
        share = len(values) / batches
        spread = self.spread + len(values) * values.var(axis=0) + shift**2 * self.batches * share
        return Average(batches, self.mean + share * shift, spread)


def average(
    of_batch: Callable[[PRNGKeyArray], Float[Array, " values"]],
    key: PRNGKeyArray,
    targets: Float[Array, " values"],
    max_batches: Any,
    mesh: Mesh | None = None,
    share: float = 0.0,
) -> Average:
    """Add rounds of batches until every standard error meets its target, or is this `share` of its mean."""

    def add_round(total: Average) -> Average:
        indices = total.batches + jnp.arange(_BATCHES_PER_ROUND)
        values = map_members(lambda index: of_batch(jax.random.fold_in(key, index)), indices, mesh)
        return total.with_batches(values)

    def unfinished(total: Average) -> Array:
        allowed = jnp.maximum(targets, share * jnp.abs(total.mean)) if share else targets
        return (total.batches == 0) | (jnp.any(total.standard_error > allowed) & (total.batches < max_batches))

    return loops.while_loop(unfinished, add_round, Average.empty(len(targets)))
