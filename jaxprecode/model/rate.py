"""The result of every rate function."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.derivatives import AtAnOptimum
from jaxprecode.text import summarised


@summarised("in bit/s/Hz")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Rate(AtAnOptimum):
    """Ergodic rates in bit/s/Hz.

    Attributes:
        kind: "exact" for the true rate of joint decoding, "asymptotic" for the paper's, or the name of a receiver.
        sum_rate: Σ R_k.
        weighted_sum_rate: Σ μ_k R_k.
        user_rates: R_k, in the users' own order. Joint decoding goes from the lowest weight up.
        standard_error: of the Monte Carlo, in the sum, and zero where nothing was drawn. If the rate is the middle of
            two bounds, it includes half of their gap. Likewise for the weighted sum and for each user.
        gap: between those bounds on the sum, or else zero.
        sample_error: the standard error that the number of samples adds to the sum. It is zero on a model or a fixed
            channel, and None where it was not measured.
        draws: the channel uses that were averaged.
        converged: whether the Monte Carlo reached its target, or every fixed point converged.
    """

    kind: str = dataclasses.field(metadata={"static": True})
    sum_rate: Float[Array, ""]
    weighted_sum_rate: Float[Array, ""]
    user_rates: Float[Array, " users"]
    standard_error: Float[Array, ""]
    weighted_standard_error: Float[Array, ""]
    user_standard_errors: Float[Array, " users"]
    gap: Float[Array, ""]
    sample_error: Float[Array, ""] | None
    draws: Int[Array, ""]
    converged: Bool[Array, ""]


def rate_of(
    kind: str,
    totals: Float[Array, " 2+users"],
    errors: Float[Array, " 2+users"] | None = None,
    *,
    gap: Float[Array, ""] | float = 0.0,
    sample_error: Float[Array, ""] | None = None,
    draws: Int[Array, ""] | int = 0,
    converged: Bool[Array, ""] | bool = True,
) -> Rate:
    """From the sum, the weighted sum and each user's rate, in one array."""
    errors = jnp.zeros_like(totals) if errors is None else errors
    return Rate(
        kind=kind,
        sum_rate=totals[0],
        weighted_sum_rate=totals[1],
        user_rates=totals[2:],
        standard_error=errors[0],
        weighted_standard_error=errors[1],
        user_standard_errors=errors[2:],
        gap=jnp.asarray(gap, float),
        sample_error=sample_error,
        draws=jnp.asarray(draws, int),
        converged=jnp.asarray(converged),
    )


def with_sums(user_rates: Float[Array, " users"], weights: Float[Array, " users"]) -> Float[Array, " 2+users"]:
    """The sum and the weighted sum, in front of the users' rates."""
    return jnp.concatenate([jnp.stack([user_rates.sum(), user_rates @ weights]), user_rates])
