"""Bit labels, and LLRs from the masses of points. An LLR is log P(0) / P(1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, UInt8

from jaxprecode._jax.numerics import as_complex
from jaxprecode.errors import InputError
from jaxprecode.model.constellations import Alphabet, label_bits
from jaxprecode.model.problem import User
from jaxprecode.model.stand_ins import require_static

LARGEST_LLR = 30.0  # priors and results are clipped here, so that no sum that matters underflows


def bits_per_use(alphabet: Alphabet) -> int:
    require_static(alphabet)
    for stream in alphabet:
        if stream.is_gaussian or stream.size & (stream.size - 1):
            raise InputError(f"modulation: bit labels need 2, 4, 8, … points, which {stream.name} has not")
    return sum(int(stream.bits) for stream in alphabet)


def bit_masses(mass: Float[Array, "*streams points uses"]) -> Float[Array, "2 *streams bits uses"]:
    """The mass of the points at which each bit is zero, and that at which it is one."""
    labels = jnp.asarray(label_bits(mass.shape[-2].bit_length() - 1))
    return jnp.stack([(1 - labels).T @ mass, labels.T @ mass])


def bit_llrs(masses: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    zero, one = jnp.log(masses + jnp.finfo(masses.dtype).tiny)
    return zero - one


def bit_information(masses: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """One less the entropy of a bit's posterior. Its mean is I(bit; y)."""
    shares = masses / masses.sum(axis=0, keepdims=True)
    return jnp.sum(shares * jnp.log2(jnp.maximum(2 * shares, 1e-15)), axis=0)


def modulate(user: User, bits: UInt8[Array, "uses bits"]) -> Complex[Array, "uses streams"]:
    values = 2 ** np.arange(int(user.modulation.bits))[::-1]
    labels = jnp.sum(bits.reshape(len(bits), user.streams, -1) * values[None, None], axis=2)
    return as_complex(user.modulation.points)[labels]
