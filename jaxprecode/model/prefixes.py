"""Successive decoding: the weighted sum rate as a sum over nested sets of users."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import only_if


def by_falling_weight(weights: Float[Any, " users"]) -> Int[Any, " users"]:
    """The reverse of the decoding order: the lowest weight is decoded first, and among equals the later user."""
    return (-weights).argsort(stable=True)


class Weighted(Protocol):
    @property
    def weights(self) -> Float[Array, " users"]: ...

    @property
    def is_decoded(self) -> Bool[np.ndarray, " users"]: ...


class Prefixes(NamedTuple):
    """The sets {1}, {1, 2}, … of users sorted by falling weight.

    With U for the users that are not decoded, a set A has the rate f(A ∪ U) − f(U). So they stand first, and have no
    weight: U is then in every later prefix, and its own step takes f(U) off with the heaviest weight.
    """

    places: Int[Array, " users"]  # where each user stands; place 0 is decoded last
    steps: Float[Array, " prefixes"]  # Δ_k = μ_k − μ_{k+1}
    undecoded: int = 0  # how many

    @classmethod
    def of(cls, users: Weighted, weights: Float[Array, " users"] | None = None) -> "Prefixes":
        """For the users' own weights, or these."""
        weights, is_decoded = users.weights if weights is None else weights, users.is_decoded
        order = by_falling_weight(jnp.where(is_decoded, weights, jnp.inf))
        return cls(jnp.argsort(order), -jnp.diff((weights * is_decoded)[order], append=0), int(np.sum(~is_decoded)))

    @property
    def counts(self) -> Bool[Array, " prefixes"]:
        """Whether the weighted sum needs each."""
        return self.steps != 0

    @property
    def sums(self) -> Float[Array, "2 prefixes"]:
        """The factors on the prefixes' rates in the plain sum and in the weighted sum."""
        plain = np.zeros(len(self.places), self.steps.dtype)
        plain[self.undecoded - 1] = -1  # which is the last, if all are decoded
        plain[-1] = 1
        return jnp.stack([plain, self.steps])

    @property
    def is_summed(self) -> Bool[Array, " prefixes"]:
        """Whether either sum needs each."""
        return jnp.any(self.sums != 0, axis=0)

    @property
    def members(self) -> Bool[Array, "prefixes users"]:
        return self.places[None] <= jnp.arange(len(self.places))[:, None]

    def user_rates(self, rates: Float[Array, " prefixes"], subtracted: Array | None = None) -> Float[Array, " users"]:
        """f({1..k}) − f({1..k−1}), in the users' own order. A bound takes what is `subtracted` from the other side."""
        before = jnp.pad((rates if subtracted is None else subtracted)[:-1], (1, 0))
        return jnp.where(self.places < self.undecoded, 0, (rates - before)[self.places])

    def totals(self, rates: Float[Array, " prefixes"], subtracted: Array | None = None) -> Float[Array, " 2+users"]:
        """The sum, the weighted sum and the `user_rates`."""
        other = rates if subtracted is None else subtracted
        total = rates[-1] - (other[self.undecoded - 1] if self.undecoded else 0)
        weighted = jnp.where(self.steps < 0, other, rates) @ self.steps
        return jnp.concatenate([jnp.stack([total, weighted]), self.user_rates(rates, other)])

    def weighted_sum(
        self, term: Callable[..., tuple[Any, Any]], blank: tuple[Any, Any], *inputs: Any, every: Any = False
    ) -> tuple[Any, Any]:
        """Σ_k Δ_k x_k and the stack of all y_k, where (x_k, y_k) = term(members of prefix k, its `inputs`).

        A prefix with Δ = 0 gives `blank` at no cost, unless `every` asks for it.
        """

        def add_prefix(total: Any, prefix: tuple[Any, ...]) -> tuple[Any, Any]:
            step, members, *own = prefix
            summed, kept = only_if((step != 0) | every, lambda: term(members, *own), blank)
            return jax.tree.map(lambda before, value: before + step * value, total, summed), kept

        return loops.scan(add_prefix, jax.tree.map(jnp.zeros_like, blank[0]), (self.steps, self.members, *inputs))
