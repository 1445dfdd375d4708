"""Bit labels, and LLRs from the masses of points. An LLR is log P(0) / P(1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprecode.model.constellations import Alphabet


def bits_per_use(alphabet: Alphabet) -> int:
    for stream in alphabet:
        if stream.is_gaussian or stream.size & (stream.size - 1):
            raise ValueError(f"modulation: a coded link needs 2, 4, 8, … points, which {stream.name} has not")
    return sum(int(stream.bits) for stream in alphabet)


def labels(bits: int) -> Float[Array, "2**bits bits"]:
    """The bits of every index, most significant first."""
    return jnp.asarray(np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1, float)


def bit_llrs(labels: Array, mass: Float[Array, "*streams points uses"]) -> Float[Array, "*streams bits uses"]:
    tiny = jnp.finfo(mass.dtype).tiny
    return jnp.log((1 - labels).T @ mass + tiny) - jnp.log(labels.T @ mass + tiny)
