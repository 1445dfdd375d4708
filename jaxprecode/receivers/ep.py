"""MAP detection group by group, with expectation propagation (EP) between the groups.

To the others, each group is a Gaussian N(m, V): its *site*. With G = AᵀA, the state is W = (I + G V)⁻¹ G and
r = (I + G V)⁻¹ (Aᵀy − G m). A new site changes both by a term of low rank. Known bits make V singular.
Vectors are real, and scaled so that the noise is N(0, I).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, real_matrix, real_vectors
from jaxprecode.model.constellations import Alphabet, all_vectors, axis_alphabet, label_bits, split_axes
from jaxprecode.receivers.bits import bit_llrs, bits_per_use

JOINT_BITS = 12  # up to 4096 joint vectors, one sum over all streams is the default
_GROUP_BITS = 8
_WIDEST = 10.0  # of a site's variances; a symbol's own is one
_PASSES = 3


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


class Sites(NamedTuple):
    weights: Float[Array, "uses places places"]  # W
    residual: Float[Array, "uses places"]  # r
    means: Float[Array, "groups uses size"]
    covariances: Float[Array, "groups uses size size"]

    @classmethod
    def uninformed(cls, whole: Likelihood, groups: Groups) -> Self:
        """Every site is N(0, I), as an LMMSE filter assumes."""
        (count, size), uses = groups.places.shape, len(whole.shift)
        identity = jnp.eye(whole.shift.shape[1])[None]
        factor = jnp.linalg.cholesky(identity + whole.precision)
        both = jnp.concatenate([whole.precision, whole.shift[..., None]], axis=2)
        solved = jax.scipy.linalg.cho_solve((factor, True), both)
        return cls(
            jnp.pad(solved[..., :-1], ((0, 0), (0, 1), (0, 1))),
            jnp.pad(solved[..., -1], ((0, 0), (0, 1))),
            jnp.zeros((count, uses, size)),
            jnp.broadcast_to(jnp.eye(size), (count, uses, size, size)),
        )

    def cavity(self, groups: Groups, group: Array) -> Likelihood:
        """The group's own likelihood, with the others integrated out."""
        places = groups.places[group]
        own = self.weights[:, places][..., places]
        system = jnp.eye(len(places))[None] - own @ self.covariances[group]
        solved = jnp.linalg.solve(system, jnp.concatenate([own, self.residual[:, places, None]], axis=2))
        return Likelihood(solved[..., :-1], solved[..., -1] + _times(solved[..., :-1], self.means[group]))

    def updated(
        self, groups: Groups, group: Array, cavity: Likelihood, log_posterior: Array, prior_covariance: Array
    ) -> Self:
        """With the site that gives the posterior's mean and covariance.

        A posterior with far-apart modes is too wide for any site. Then only its mean is matched, with the prior's
        covariance, which collects more rate than clipping the site's eigenvalues.
        """
        places, identity = groups.places[group], jnp.eye(groups.places.shape[1])[None]
        mean, spread = _mean_and_covariance(groups, group, log_posterior)
        matched = _symmetric(jnp.linalg.solve(identity - spread @ cavity.precision, spread))
        margin = lax.stop_gradient(matched - matched @ matched / _WIDEST) + 50 * epsilon() * identity
        fits = jnp.isfinite(jnp.linalg.cholesky(margin)[:, -1:, -1:])
        covariance = jnp.where(fits, matched, prior_covariance)
        site_mean = mean + _times(covariance, _times(cavity.precision, mean) - cavity.shift)

        rows, change = self.weights[:, places], covariance - self.covariances[group]
        gain = rows.mT @ _symmetric(jnp.linalg.solve(identity + change @ rows[..., places], change))
        residual = self.residual - _times(rows.mT, site_mean - self.means[group])
        return type(self)(
            self.weights - gain @ rows,
            residual - _times(gain, residual[:, places]),
            self.means.at[group].set(site_mean),
            self.covariances.at[group].set(covariance),
        )


def masses_of(log_masses: Float[Array, "uses vectors"]) -> Float[Array, "uses vectors"]:
    return jnp.exp(log_masses - lax.stop_gradient(log_masses.max(axis=1, keepdims=True)))


def posterior(
    received: Complex[Array, "uses rx"], channel: Array, priors: Float[Array, "bits uses"], groups: Groups
) -> Float[Array, "bits uses"]:
    """The LLR of every bit, after a few passes over the groups."""
    count = len(groups.bits)

    def visit(turn: Array, state: tuple[Sites, Array]) -> tuple[Sites, Array]:
        (sites, llrs), group = state, turn % count
        cavity, bits = sites.cavity(groups, group), groups.bits[group]
        log_prior = -(priors[bits].T * (bits >= 0)[None]) @ groups.labels.T
        log_posterior = log_prior + cavity.at(groups.moments(group))
        own = bit_llrs(jnp.stack([1 - groups.labels, groups.labels]).mT @ masses_of(log_posterior).T[None])
        spread = _mean_and_covariance(groups, group, log_prior)[1]
        return sites.updated(groups, group, cavity, log_posterior, spread), llrs.at[bits].set(own)

    first = Sites.uninformed(Likelihood.of(channel, received), groups), jnp.pad(priors, ((0, 1), (0, 0)))
    return loops.fori_loop(0, _PASSES * count, visit, first)[1][:-1]


def _mean_and_covariance(groups: Groups, group: Array, log_masses: Array) -> tuple[Array, Array]:
    size = groups.places.shape[1]
    sums = masses_of(log_masses) @ jnp.pad(groups.moments(group), ((0, 0), (1, 0)), constant_values=1)
    mean, second = jnp.split(sums[:, 1:] / sums[:, :1], np.array([size]), axis=1)
    return mean, second.reshape(-1, size, size) - mean[:, :, None] * mean[:, None]


def _times(matrix: Float[Array, "uses m n"], vector: Float[Array, "uses n"]) -> Float[Array, "uses m"]:
    return jnp.sum(matrix * vector[:, None], axis=2)


def _symmetric(matrix: Float[Array, "uses n n"]) -> Float[Array, "uses n n"]:
    return (matrix + matrix.mT) / 2
