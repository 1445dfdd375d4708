"""Joint detection of all streams."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprecode.model.constellations import Alphabet
from jaxprecode.numerics import adjoint
from jaxprecode.receivers.bits import bit_llrs, bits_per_use, labels
from jaxprecode.sums.joint import distances, signal_space
from jaxprecode.sums.kernels import split_point


def posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    if channel.shape[1] > len(alphabet):
        project = adjoint(signal_space(channel))
        received, channel = (project @ received[..., None])[..., 0], project @ channel
    bits = bits_per_use(alphabet[: split_point(alphabet)])
    first, second = labels(bits), labels(len(priors) - bits)
    cost = distances(channel, alphabet, received) + (first @ priors[:bits])[:, None] + (second @ priors[bits:])[None]
    mass = jnp.exp(cost.min(axis=(0, 1), keepdims=True) - cost)
    return jnp.concatenate([bit_llrs(first, mass.sum(axis=1)), bit_llrs(second, mass.sum(axis=0))])
