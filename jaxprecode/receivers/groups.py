"""The groups of streams that a detector sums over. Here vectors are real, and scaled so that the noise is N(0, I)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax.numerics import epsilon, real_matrix, real_vectors
from jaxprecode.model.constellations import Alphabet, all_vectors, axis_alphabet, label_bits, split_axes
from jaxprecode.receivers.bits import bits_per_use

JOINT_BITS = 12  # up to 4096 joint vectors, one sum over all streams is the default
_GROUP_BITS = 8


class _Part(NamedTuple):
    """A stream, or one axis of it."""

    places: list[int]  # among the real parts of all streams, and then the imaginary parts
    points: Float[np.ndarray, "points places"]
    bits: Sequence[int]  # among the bits of all streams


class Groups(NamedTuple):
    """Smaller groups are padded: with a place that the channel ignores, and with bits that select nothing."""

    places: Int[Array, "groups size"]
    bits: Int[Array, "groups depth"]  # −1 for padding
    vectors: Float[np.ndarray, "groups 2**depth size"]
    positions: Int[np.ndarray, "2 bits"]  # each bit's group, and its place in that group's label

    @classmethod
    def of(cls, alphabet: Alphabet, blocks: Sequence[int]) -> Self:
        """For streams that are precoded together in `blocks` of these sizes. A block too large for one sum is cut."""
        starts, count = np.cumsum([0, *(bits_per_use((stream,)) for stream in alphabet)]), len(alphabet)

        def whole(index: int) -> _Part:
            points = np.array(alphabet[index].points)
            return _Part([index, count + index], np.c_[points.real, points.imag], range(*starts[index : index + 2]))

        def on_axis(index: int, side: int) -> _Part:
            levels, bits = split_axes(alphabet[index])[side]
            return _Part([side * count + index], levels[:, None], (starts[index] + np.asarray(bits)).tolist())

        groups: list[list[_Part]] = []
        for block in np.split(np.arange(count), np.cumsum(blocks)[:-1]):
            stream = alphabet[block[0]]
            has_bits_by_axis = axis_alphabet(stream) and all(axis.bits is not None for axis in split_axes(stream))
            if len(block) * stream.bits > _GROUP_BITS and has_bits_by_axis:
                # A real U_Tᴴ B folds the real parts of the streams together, and apart from the imaginary ones.
                groups += [
                    cut for side in (0, 1) for cut in _cut([on_axis(index, side) for index in block], _GROUP_BITS)
                ]
            else:
                groups += _cut(list(map(whole, block)), _GROUP_BITS if split_axes(stream) else JOINT_BITS)
        return cls._padded(groups, 2 * count)

    @classmethod
    def joint(cls, alphabet: Alphabet) -> Self:
        """One group of all streams."""
        whole = _Part(
            list(range(2 * len(alphabet))), real_vectors(all_vectors(alphabet)).T, range(bits_per_use(alphabet))
        )
        return cls._padded([[whole]], 0)

    @classmethod
    def _padded(cls, groups: list[list[_Part]], idle_place: int) -> Self:
        places = [[place for part in group for place in part.places] for group in groups]
        bits = [[bit for part in group for bit in part.bits] for group in groups]
        size, depth = max(map(len, places)), max(map(len, bits))
        vectors = np.zeros((len(groups), 2**depth, size))
        for table, group in zip(vectors, groups, strict=True):
            own = np.array([np.concatenate(rows) for rows in itertools.product(*(part.points for part in group))])
            table[:, : own.shape[1]] = math.sqrt(2) * np.repeat(own, 2**depth // len(own), axis=0)
        return cls(
            jnp.array([own + [idle_place] * (size - len(own)) for own in places]),
            jnp.array([own + [-1] * (depth - len(own)) for own in bits]),
            vectors,
            np.array(sorted((bit, group, n) for group, own in enumerate(bits) for n, bit in enumerate(own))).T[1:],
        )

    @property
    def labels(self) -> Float[Array, "2**depth depth"]:
        return jnp.asarray(label_bits(self.bits.shape[1]))

    def moments(self, group: Array) -> Float[Array, "2**depth size+size*size"]:
        """Each vector x beside x xᵀ."""
        vectors = jnp.asarray(self.vectors)[group]
        return jnp.concatenate([vectors, (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)], axis=1)

    def covariances_given_prefix(self) -> Float[Array, "groups prefixes size size"]:
        """Of the vectors whose labels start with some bits. The index is a one, followed by those bits."""
        count, _, size = self.vectors.shape
        blocks = (self.vectors.reshape(count, 2**known, -1, size) for known in (0, *range(self.bits.shape[1] + 1)))
        centred = (block - block.mean(axis=2, keepdims=True) for block in blocks)
        return jnp.asarray(np.concatenate([block.mT @ block / block.shape[2] for block in centred], axis=1))


class Likelihood(NamedTuple):
    """log p(y | x) = hᵀx − xᵀJ x / 2, up to a constant. It needs only AᴴA and Aᴴy."""

    precision: Float[Array, "uses size size"]  # J
    shift: Float[Array, "uses size"]  # h

    @classmethod
    def of(cls, channel: Complex[Array, "uses rx streams"], received: Complex[Array, "uses rx"]) -> Self:
        """Where rounding would drown the noise, this assumes more: from 42 dB in float32, and 94 dB in float64."""
        products = jnp.einsum("urs,urt->stu", channel.conj(), jnp.concatenate([channel, received[..., None]], axis=2))
        gram, matched = jnp.moveaxis(real_matrix(products[:, :-1]), 2, 0), products[:, -1].T
        noise = lax.stop_gradient(jnp.maximum(1, epsilon() ** 0.6 * gram.max(axis=(1, 2))))[:, None]
        shift = math.sqrt(2) * jnp.concatenate([matched.real, matched.imag], axis=1)
        return cls(gram / noise[..., None], shift / noise)

    def at(self, moments: Float[Array, "vectors size+size*size"]) -> Float[Array, "uses vectors"]:
        return jnp.concatenate([self.shift, -self.precision.reshape(len(self.shift), -1) / 2], axis=1) @ moments.T


def _cut(parts: list[_Part], most_bits: int) -> list[list[_Part]]:
    size = max(most_bits // len(parts[0].bits), 1)
    return [parts[start : start + size] for start in range(0, len(parts), size)]
