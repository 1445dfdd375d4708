"""Successive decoding: the weighted sum rate as a sum over nested sets of users."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int


class Prefixes(NamedTuple):
    """The sets {1}, {1, 2}, … of users sorted by falling weight. Ties keep the users' own order."""

    places: Int[Array, " users"]  # where each user stands; place 0 is decoded last
    steps: Float[Array, " prefixes"]  # Δ_k = μ_k − μ_{k+1}

    @classmethod
    def of(cls, weights: Float[Array, " users"]) -> "Prefixes":
        order = jnp.argsort(-weights, stable=True)
        return cls(jnp.argsort(order), -jnp.diff(weights[order], append=0))

    @property
    def members(self) -> Bool[Array, "prefixes users"]:
        return self.places[None] <= jnp.arange(len(self.places))[:, None]

    def user_rates(self, prefix_rates: Float[Array, "*batch prefixes"]) -> Float[Array, "*batch users"]:
        """f({1..k}) − f({1..k−1}), in the users' own order."""
        return jnp.diff(prefix_rates, prepend=0)[..., self.places]
