"""MAP detection group by group, with expectation propagation (EP) between the groups.

To the others, each group is a Gaussian N(m, V): its *site*. With G = AᵀA, the state is W = (I + G V)⁻¹ G and
r = (I + G V)⁻¹ (Aᵀy − G m). A new site changes both by a term of low rank. Known bits make V singular.
A group is the streams that a user precodes together. One of over 256 vectors (4096 for a PSK) is cut into smaller ones,
and a large QAM first into its real and imaginary parts, which the design does not mix. The multistage receiver matches
each group once at the start, and again when one of its levels is decoded. `detect` makes three passes.
Vectors are real, and scaled so that the noise is N(0, I).

The channel uses are the last axis of every array. The matrices are so small that a call of LAPACK for each costs far
more than its arithmetic, which this way runs over many uses at once.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jaxprecode._jax import lapack, loops
from jaxprecode._jax.numerics import epsilon, real_matrix, real_vectors
from jaxprecode.model.constellations import RAREST, Alphabet, all_vectors, label_bits
from jaxprecode.model.qam_axes import axis_alphabet, split_axes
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
    probabilities: Any = None  # if they are not equal


class Groups(NamedTuple):
    """Smaller groups are padded: with a place that the channel ignores, and with bits that select nothing."""

    places: Int[Array, "groups size"]
    bits: Int[Array, "groups depth"]  # −1 for padding
    vectors: Float[np.ndarray, "groups 2**depth size"]
    positions: Int[np.ndarray, "2 bits"]  # each bit's group, and its place in that group's label
    shaping: Float[np.ndarray, "groups 2**depth"] | None = None  # the log of the alphabets' own probabilities

    @classmethod
    def of(cls, alphabet: Alphabet, blocks: Sequence[int]) -> Self:
        """For streams that are precoded together in `blocks` of these sizes. A block too large for one sum is cut."""
        starts, count = np.cumsum([0, *(bits_per_use((stream,)) for stream in alphabet)]), len(alphabet)

        def whole(index: int) -> _Part:
            stream, bits = alphabet[index], range(*starts[index : index + 2])
            points = np.c_[np.real(stream.points), np.imag(stream.points)]
            return _Part([index, count + index], points, bits, stream.probabilities if stream.is_shaped else None)

        def on_axis(index: int, side: int) -> _Part:
            axis = split_axes(alphabet[index])[side]
            bits = (starts[index] + np.asarray(axis.bits)).tolist()
            shares = axis.probabilities if alphabet[index].is_shaped else None
            return _Part([side * count + index], axis.levels[:, None], bits, shares)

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
        vectors, shaping = np.zeros((len(groups), 2**depth, size)), np.zeros((len(groups), 2**depth))
        for table, log_prior, group in zip(vectors, shaping, groups, strict=True):
            own = np.array([np.concatenate(rows) for rows in itertools.product(*(part.points for part in group))])
            table[:, : own.shape[1]] = math.sqrt(2) * np.repeat(own, 2**depth // len(own), axis=0)
            if group[0].probabilities is not None:
                logs = functools.reduce(np.add.outer, (np.log(np.add(part.probabilities, RAREST)) for part in group))
                log_prior[:] = np.repeat(logs.ravel(), 2**depth // len(own))
        return cls(
            jnp.array([own + [idle_place] * (size - len(own)) for own in places]),
            jnp.array([own + [-1] * (depth - len(own)) for own in bits]),
            vectors,
            np.array(sorted((bit, group, n) for group, own in enumerate(bits) for n, bit in enumerate(own))).T[1:],
            shaping if shaping.any() else None,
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

    def log_prior(self, llrs: Float[Array, "depth uses"]) -> Float[Array, "2**depth uses"]:
        """Zero for the likeliest label, so that a huge LLR costs its vectors no digits."""
        return jnp.concatenate([self.labels, 1 - self.labels], axis=1) @ jnp.minimum(jnp.concatenate([-llrs, llrs]), 0)


def _cut(parts: list[_Part], most_bits: int) -> list[list[_Part]]:
    size = max(most_bits // len(parts[0].bits), 1)
    return [parts[start : start + size] for start in range(0, len(parts), size)]


class Likelihood(NamedTuple):
    """log p(y | x) = hᵀx − xᵀJ x / 2, up to a constant. It needs only AᴴA and Aᴴy."""

    precision: Float[Array, "size size uses"]  # J
    shift: Float[Array, "size uses"]  # h

    @classmethod
    def of(cls, channel: Complex[Array, "uses rx streams"], received: Complex[Array, "uses rx"]) -> Self:
        """Where rounding would drown the noise, this assumes more: from 42 dB in float32, and 94 dB in float64."""
        products = jnp.einsum("urs,urt->stu", channel.conj(), jnp.concatenate([channel, received[..., None]], axis=2))
        gram, shift = real_matrix(products[:, :-1]), math.sqrt(2) * real_vectors(products[:, -1])
        noise = lax.stop_gradient(jnp.maximum(1, epsilon() ** 0.6 * gram.max(axis=(0, 1))))
        return cls(gram / noise[None, None], shift / noise[None])

    def at(self, moments: Float[Array, "vectors size+size*size"]) -> Float[Array, "vectors uses"]:
        return moments @ jnp.concatenate([self.shift, -self.precision.reshape(-1, self.shift.shape[1]) / 2])


class Sites(NamedTuple):
    weights: Float[Array, "places places uses"]  # W
    residual: Float[Array, "places uses"]  # r
    means: Float[Array, "groups size uses"]
    covariances: Float[Array, "groups size size uses"]

    @classmethod
    def uninformed(cls, whole: Likelihood, groups: Groups) -> Self:
        """Every site is N(0, I), as an LMMSE filter assumes."""
        (count, size), (places, uses) = groups.places.shape, whole.shift.shape
        both = jnp.moveaxis(jnp.concatenate([whole.precision, whole.shift[:, None]], axis=1), 2, 0)
        factor = lapack.cholesky(jnp.eye(places)[None] + both[..., :-1])
        solved = jnp.moveaxis(lapack.solve_adjoint(factor, lapack.solve_lower(factor, both)), 0, 2)
        return cls(
            jnp.pad(solved[:, :-1], ((0, 1), (0, 1), (0, 0))),
            jnp.pad(solved[:, -1], ((0, 1), (0, 0))),
            jnp.zeros((count, size, uses)),
            jnp.broadcast_to(jnp.eye(size)[..., None], (count, size, size, uses)),
        )

    def cavity(self, groups: Groups, group: Array) -> Likelihood:
        """The group's own likelihood, with the others integrated out."""
        places = groups.places[group]
        own = self.weights[places[:, None], places[None]]
        system = jnp.eye(len(places))[..., None] - _product(own, self.covariances[group])
        solved = _solve(system, jnp.concatenate([own, self.residual[places][:, None]], axis=1))
        return Likelihood(solved[:, :-1], solved[:, -1] + _times(solved[:, :-1], self.means[group]))

    def updated(
        self,
        groups: Groups,
        group: Array,
        cavity: Likelihood,
        log_posterior: Float[Array, "vectors uses"],
        prior_covariance: Float[Array, "size size #uses"],
    ) -> Self:
        """With the site that gives the posterior's mean and covariance.

        A posterior with far-apart modes is too wide for any site. Then only its mean is matched, with the prior's
        covariance, which collects more rate than clipping the site's eigenvalues.
        """
        places, identity = groups.places[group], jnp.eye(groups.places.shape[1])[..., None]
        mean, spread = _mean_and_covariance(groups, group, log_posterior)
        matched = _symmetric(_solve(identity - _product(spread, cavity.precision), spread))
        margin = lax.stop_gradient(matched - _product(matched, matched) / _WIDEST) + 50 * epsilon() * identity
        covariance = jnp.where(_is_positive_definite(margin)[None, None], matched, prior_covariance)
        site_mean = mean + _times(covariance, _times(cavity.precision, mean) - cavity.shift)

        rows, change = self.weights[places], covariance - self.covariances[group]
        gain = _product(_symmetric(_solve(identity + _product(change, rows[:, places]), change)), rows)
        residual = self.residual - _combined(rows, (site_mean - self.means[group])[:, None])
        return type(self)(
            self.weights - _combined(gain[:, :, None], rows[:, None]),
            residual - _combined(gain, residual[places][:, None]),
            self.means.at[group].set(site_mean),
            self.covariances.at[group].set(covariance),
        )


def masses_of(log_masses: Float[Array, "vectors uses"]) -> Float[Array, "vectors uses"]:
    return jnp.exp(log_masses - lax.stop_gradient(log_masses.max(axis=0, keepdims=True)))


def posterior(
    received: Complex[Array, "uses rx"], channel: Array, priors: Float[Array, "bits uses"], groups: Groups
) -> Float[Array, "bits uses"]:
    """The LLR of every bit, after a few passes over the groups."""
    count = len(groups.bits)

    def visit(turn: Array, state: tuple[Sites, Array]) -> tuple[Sites, Array]:
        (sites, llrs), group = state, turn % count
        cavity, bits = sites.cavity(groups, group), groups.bits[group]
        log_prior = groups.log_prior(priors[bits] * (bits >= 0)[:, None])
        if groups.shaping is not None:
            log_prior += jnp.asarray(groups.shaping)[group][:, None]
        log_posterior = log_prior + cavity.at(groups.moments(group))
        own = bit_llrs(jnp.stack([1 - groups.labels, groups.labels]).mT @ masses_of(log_posterior)[None])
        spread = _mean_and_covariance(groups, group, log_prior)[1]
        return sites.updated(groups, group, cavity, log_posterior, spread), llrs.at[bits].set(own)

    first = Sites.uninformed(Likelihood.of(channel, received), groups), jnp.pad(priors, ((0, 1), (0, 0)))
    return loops.fori_loop(0, _PASSES * count, visit, first)[1][:-1]


def _mean_and_covariance(groups: Groups, group: Array, log_masses: Array) -> tuple[Array, Array]:
    size = groups.places.shape[1]
    rows, columns = np.triu_indices(size)
    entries = np.zeros((size, size), int)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    vectors = groups.vectors.mT
    table = np.concatenate([np.ones_like(vectors[:, :1]), vectors, vectors[:, rows] * vectors[:, columns]], axis=1)
    sums = jnp.asarray(table)[group] @ masses_of(log_masses)
    mean, second = jnp.split(sums[1:] / sums[:1], np.array([size]))
    return mean, second[entries] - mean[:, None] * mean[None]


def _combined(weights: Float[Array, "k ..."], terms: Float[Array, "k ..."]) -> Array:
    """Σ_k weight_k term_k, written out so that it becomes one vectorised loop."""
    return functools.reduce(operator.add, map(operator.mul, weights, terms))


def _product(left: Float[Array, "m k uses"], right: Float[Array, "k n uses"]) -> Float[Array, "m n uses"]:
    """Row by row. Without a loop around it, XLA would repeat a product for each entry of the next."""
    return lax.map(lambda row: _combined(row[:, None], right), left)


def _times(matrix: Float[Array, "m n uses"], vector: Float[Array, "n uses"]) -> Float[Array, "m uses"]:
    return _combined(matrix.swapaxes(0, 1), vector[:, None])


def _symmetric(matrix: Float[Array, "n n uses"]) -> Float[Array, "n n uses"]:
    return (matrix + matrix.swapaxes(0, 1)) / 2


def _solve(system: Float[Array, "n n uses"], right: Float[Array, "n m uses"]) -> Float[Array, "n m uses"]:
    """Gauss–Jordan, with a Householder reflection below the diagonal. That is stable without a choice of pivots."""
    size, place = len(system), jnp.arange(len(system))[:, None]

    def planned(rows: Array, index: Array) -> tuple[Array, ...]:
        """The row that replaces the pivot's, and the multiples of these two that each row loses."""
        column = rows[:, index]
        lower, pivot = jnp.where(place >= index, column, 0), column[index][None]
        square = _combined(lower, lower)[None]
        length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
        of_old = jnp.where(place == index, 1, lower / (pivot + length))
        of_new = jnp.where(place > index, of_old * length, jnp.where(place == index, -1, column))
        return rows, _combined(lower[:, None], rows) / square, of_old, of_new

    def cleared(index: Array, rows: Array, new: Array, of_old: Array, of_new: Array) -> Array:
        return rows - of_old[:, None] * rows[index][None] - of_new[:, None] * new[None]

    # A step is planned in the turn before it, or XLA would repeat the planning for each row.
    first = planned(jnp.concatenate([system, right], axis=1), jnp.array(0))
    last = loops.fori_loop(0, size - 1, lambda index, plan: planned(cleared(index, *plan), index + 1), first)
    return cleared(jnp.array(size - 1), *last)[:, size:]


def _is_positive_definite(matrix: Float[Array, "n n uses"]) -> Bool[Array, " uses"]:
    """Whether every pivot of an elimination is positive."""

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        row = rest[index]
        return rest - row[:, None] * (row / row[index][None])[None], row[index]

    return jnp.all(loops.scan(eliminate, matrix, jnp.arange(len(matrix)))[1] > 0, axis=0)
