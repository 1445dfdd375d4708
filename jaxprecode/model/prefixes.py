"""Successive decoding: the weighted sum rate as a sum over nested sets of users."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import only_if


def by_falling_weight(weights: Float[Any, " users"]) -> Int[Any, " users"]:
    """The reverse of the decoding order: the lowest weight is decoded first, and among equals the later user."""
    return (-weights).argsort(stable=True)


class Prefixes(NamedTuple):
    """The sets {1}, {1, 2}, … of users sorted by falling weight."""

    places: Int[Array, " users"]  # where each user stands; place 0 is decoded last
    steps: Float[Array, " prefixes"]  # Δ_k = μ_k − μ_{k+1}

    @classmethod
    def of(cls, weights: Float[Array, " users"]) -> "Prefixes":
        order = by_falling_weight(weights)
        return cls(jnp.argsort(order), -jnp.diff(weights[order], append=0))

    @property
    def members(self) -> Bool[Array, "prefixes users"]:
        return self.places[None] <= jnp.arange(len(self.places))[:, None]

    def user_rates(self, prefix_rates: Float[Array, "*batch prefixes"]) -> Float[Array, "*batch users"]:
        """f({1..k}) − f({1..k−1}), in the users' own order."""
        return jnp.diff(prefix_rates, prepend=0)[..., self.places]

    def weighted_sum(
        self, term: Callable[..., tuple[Any, Any]], blank: tuple[Any, Any], *inputs: Any, every: Any = False
    ) -> tuple[Any, Any]:
        """Σ_k Δ_k x_k and the stack of all y_k, where (x_k, y_k) = term(members of prefix k, its `inputs`).

        A prefix with Δ = 0 gives `blank` at no cost, unless `every` asks for it.
        """

        def add_prefix(total: Any, prefix: tuple[Any, ...]) -> tuple[Any, Any]:
            step, members, *own = prefix
            summed, kept = only_if((step > 0) | every, lambda: term(members, *own), blank)
            return jax.tree.map(lambda before, value: before + step * value, total, summed), kept

        return loops.scan(add_prefix, jax.tree.map(jnp.zeros_like, blank[0]), (self.steps, self.members, *inputs))
