"""Joint detection of all streams, and then one pass of each decoder: its detector and its rate."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode._jax.numerics import adjoint
from jaxprecode.model.constellations import Alphabet, label_bits
from jaxprecode.receivers.bits import bit_information, bit_llrs, bit_masses, bits_per_use
from jaxprecode.sums import joint
from jaxprecode.sums.kernels import split_point


def posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    """The LLR of every bit."""
    if channel.shape[1] > len(alphabet):
        project = adjoint(joint.signal_space(channel))
        received, channel = (project @ received[..., None])[..., 0], project @ channel
    bits = bits_per_use(alphabet[: split_point(alphabet)])
    first, second = (jnp.asarray(label_bits(len(part))) @ part for part in (priors[:bits], priors[bits:]))
    return bit_llrs(_masses(joint.costs(channel, alphabet, received) + first[:, None] + second[None]))


def stream_rates(
    channel: Complex[Array, "count rx streams"], alphabet: Alphabet, sent: Array, noise: Array
) -> Float[Array, "count streams"]:
    """Unbiased estimates of H(d_i) − Σ_bits H(bit | y, H), or of I(d_i; y | H) for a Gaussian stream."""
    rates = jnp.zeros((len(channel), len(alphabet)))
    reduced, finite, _ = joint.finite_part(channel, alphabet)
    if finite:
        symbols, own_noise = joint.finite_uses(alphabet, sent, noise)
        received = jnp.sum(reduced * symbols[:, None], axis=2) + own_noise
        bits = bit_information(_masses(joint.costs(reduced, finite, received)))
        counts = [0 if stream.is_gaussian else int(stream.bits) for stream in alphabet]
        rates = bits.T @ jnp.asarray(np.repeat(np.eye(len(alphabet)), counts, axis=0))
        rates -= jnp.array([[stream.bits - stream.entropy if stream.is_shaped else 0.0 for stream in alphabet]])
    if gaussian := [index for index, stream in enumerate(alphabet) if stream.is_gaussian]:
        # I(d_i; y) = I(d; y) − I(d; y | d_i)
        kept = jnp.asarray(np.vstack([np.ones(len(alphabet)), 1 - np.eye(len(alphabet))[gaussian]]))
        totals = lax.map(lambda mask: joint.information(channel * mask[None, None], alphabet, sent, noise), kept)
        rates = rates.at[:, np.array(gaussian)].set((totals[:1] - totals[1:]).T)
    return rates


def _masses(cost: Float[Array, "first second uses"]) -> Float[Array, "2 bits uses"]:
    mass = jnp.exp(lax.stop_gradient(cost.min(axis=(0, 1), keepdims=True)) - cost)
    return jnp.concatenate([bit_masses(mass.sum(axis=1)), bit_masses(mass.sum(axis=0))], axis=1)
