"""The sum over the joint alphabet of all users, with another channel for each draw."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jaxprecode._jax import lapack, loops
from jaxprecode._jax.derivatives import first_order_only
from jaxprecode._jax.numerics import (
    FEW_ROWS,
    abs2,
    adjoint,
    anywhere,
    as_complex,
    full_precision,
    indexed,
    only_if,
    real_matrix,
    real_vectors,
    regularised_factor,
    regularised_inverses,
)
from jaxprecode.model import limits
from jaxprecode.model.constellations import Alphabet, all_vectors, alphabet_size
from jaxprecode.model.shaping import log_priors, nats_sent
from jaxprecode.sums.kernels import split_point

Halves = tuple[Complex[Array, "early first"], Complex[Array, "late second"]]  # every vector a and b, for d = (a, b)


def require_joint_sum(alphabet: Alphabet, advice: str) -> None:
    limits.require_at_most(alphabet_size(alphabet), limits.JOINT_ALPHABET, "vectors in the joint alphabet", advice)


def information(
    channel: Complex[Array, "count rx streams"],
    alphabet: Alphabet,
    sent: Array,
    noise: Array,
    is_heard: Bool[Array, " streams"] | None = None,
) -> Float[Array, " count"]:
    """An unbiased estimate of I(d; A d + v) in bits, from each draw.

    The `noise` has as many outputs as the antennas or the streams, whichever are fewer.
    Where all streams have one alphabet, `is_heard` may mark the columns that are not zero. If those are half at most,
    the sum takes only the root of the number of vectors.
    """
    sent, noise = finite_uses(alphabet, sent, noise)
    channel, alphabet, nats = finite_part(channel, alphabet)
    if not alphabet:
        return nats / math.log(2)
    received = jnp.sum(channel * sent[:, None], axis=2) + noise
    reference = lax.stop_gradient(jnp.sum(real_vectors(noise.T) ** 2, axis=0))

    def summed(columns: Array) -> Float[Array, " count"]:
        own = alphabet[: columns.shape[2]]
        return nats + nats_sent(own) - _entropy(columns, _halves(own), received, reference, log_priors(own))

    if is_heard is None:
        return summed(channel) / math.log(2)
    half = len(alphabet) // 2
    heard, are_many = jnp.argsort(~is_heard)[:half], anywhere(is_heard.sum() > half)
    return loops.cond(are_many, lambda: summed(channel), lambda: summed(indexed(channel, ..., heard))) / math.log(2)


class Posterior(NamedTuple):
    """Of each draw, in nats."""

    entropy: Float[Array, " count"]
    doubt: Float[Array, " count"]  # −log p(sent | y), up to a constant and the prior of the sent vector
    covariance: Complex[Array, "count streams streams"]  # whose mean is the MMSE matrix


class Misses(NamedTuple):
    """The first two moments of sent − d, under the weights that a decoder gives to each d."""

    mean: Complex[Array, "count streams"]
    square: Complex[Array, "count streams streams"]

    @classmethod
    def none(cls, count: int, streams: int) -> "Misses":
        return cls(jnp.zeros((count, streams), complex), jnp.zeros((count, streams, streams), complex))

    def bordered(self) -> Complex[Array, "count streams+1 streams+1"]:
        """S, with which the mean of ‖z + A (sent − d)‖² − ‖z‖² is tr([A z] S [A z]ᴴ)."""
        last_row = jnp.pad(self.mean.conj()[:, None], ((0, 0), (0, 0), (0, 1)))
        return jnp.concatenate([jnp.concatenate([self.square, self.mean[..., None]], axis=2), last_row], axis=1)


def posterior(
    channel: Complex[Array, "count outputs streams"],
    alphabet: Alphabet,
    sent: Complex[Array, "count streams"],
    noise: Complex[Array, "count outputs"],
    wants_covariance: Bool[Array, ""],
) -> Posterior:
    """For finite alphabets alone, and with no more outputs than streams. A covariance that is not wanted is zero."""
    count, _, streams = channel.shape
    log_mass = _log_masses(channel, alphabet, sent, noise)
    mass = jnp.exp(log_mass)
    total = mass.sum(axis=0)

    def covariance() -> Complex[Array, "count streams streams"]:
        return _moments(alphabet, mass, total)[1]

    return Posterior(
        entropy=jnp.log(total) - jnp.sum(mass * log_mass, axis=0) / total,
        doubt=jnp.log(total),
        covariance=only_if(wants_covariance, covariance, jnp.zeros((count, streams, streams), channel.dtype)),
    )


def under_mismatch(
    channel: Complex[Array, "count outputs streams"],
    alphabet: Alphabet,
    sent: Complex[Array, "count streams"],
    noise: Complex[Array, "count outputs"],
    wants_misses: Any,
) -> tuple[Float[Array, " count"], Float[Array, " count"], Misses]:
    """For a metric q = exp(−‖y − A d‖²) that is not the true likelihood, so that only the sent vector can score it.

    It gives −log Σ_d p(d) q(d) / q(sent) in nats, the `doubt` of `Posterior`, and the moments of sent − d.
    """
    count, _, streams = channel.shape
    log_mass = _log_masses(channel, alphabet, sent, noise)
    top = log_mass.max(axis=0)
    mass = jnp.exp(log_mass - top[None])
    total = mass.sum(axis=0)
    doubt, log_prior = top + jnp.log(total), log_priors(alphabet)
    log_total = math.log(alphabet_size(alphabet)) if log_prior is None else jax.nn.logsumexp(log_prior)

    def misses() -> Misses:
        mean, covariance = _moments(alphabet, mass, total)
        return Misses(sent - mean, covariance + outer_products(sent - mean))

    return log_total - doubt, doubt, only_if(wants_misses, misses, Misses.none(count, streams))


def _log_masses(channel: Array, alphabet: Alphabet, sent: Array, noise: Array) -> Float[Array, "vectors count"]:
    """Of the posterior, relative to the sent vector's likelihood."""
    received = jnp.sum(channel * sent[:, None], axis=2) + noise
    return abs2(noise).sum(axis=1)[None] - costs(channel, alphabet, received).reshape(-1, len(channel))


def _moments(
    alphabet: Alphabet, mass: Float[Array, "vectors count"], total: Float[Array, " count"]
) -> tuple[Complex[Array, "count streams"], Complex[Array, "count streams streams"]]:
    """The mean and the covariance of d."""
    vectors, streams = all_vectors(alphabet), len(alphabet)
    products = (vectors[:, None] * vectors.conj()[None]).reshape(streams**2, -1)
    table = real_vectors(vectors.__array_namespace__().concat([vectors, products]))
    moments = lax.complex(*jnp.split(jnp.asarray(table, float) @ mass / total[None], 2)).T
    mean, square = moments[:, :streams], moments[:, streams:].reshape(-1, streams, streams)
    return mean, square - outer_products(mean)


def outer_products(vectors: Complex[Array, "count n"]) -> Complex[Array, "count n n"]:
    return vectors[:, :, None] * vectors.conj()[:, None]


@jax.custom_jvp
def _entropy(
    channel: Array, halves: Halves, received: Array, reference: Array, log_prior: Array | None
) -> Float[Array, " count"]:
    """Of the posterior. The sent vector's distance, as `reference`, keeps the masses in range."""
    return _entropy_and_slopes(channel, halves, received, reference, log_prior)[0]


def _entropy_and_slopes(
    channel: Array, halves: Halves, received: Array, reference: Array, log_prior: Array | None
) -> tuple[Float[Array, " count"], Float[Array, "first second count"], Float[Array, "first second count"]]:
    """And the posterior."""
    log_mass = reference[None, None] - _costs(channel, halves, received, log_prior)
    mass = jnp.exp(log_mass)
    total = mass.sum(axis=(0, 1))
    mean = jnp.sum(mass * log_mass, axis=(0, 1)) / total
    return jnp.log(total) - mean, mass * (log_mass - mean[None, None]) / total[None, None], mass / total[None, None]


@_entropy.defjvp
@full_precision
def _entropy_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Σ g d‖y − A a − A b‖², with g the slope in each distance. Expanded, it needs only a few moments of g."""
    entropy, slopes, masses = _entropy_and_slopes(*primals)
    slopes = lax.optimization_barrier(slopes)

    def weighted_distances(channel: Array, halves: Halves, received: Array) -> Array:
        """With y as a further column of A, and a one in front of a, both parts of the difference are linear."""
        first, second = jnp.pad(real_vectors(halves[0]), ((1, 0), (0, 0)), constant_values=1), real_vectors(halves[1])
        left, right = map(real_matrix, jnp.split(jnp.moveaxis(channel, 0, 2), [len(halves[0])], axis=1))
        left = jnp.concatenate([real_vectors(received.T)[:, None], -left], axis=1)
        sums = jnp.tensordot(first, slopes, 1)
        terms = (
            (left, left, jnp.tensordot(first[:, None] * first[None], slopes.sum(axis=1), 1)),
            (right, right, jnp.tensordot(second[:, None] * second[None], sums[0], 1)),
            (left, right, -2 * (second[None] @ sums)),
        )
        products = (jnp.sum(x[:, :, None] * y[:, None] * moment[None], axis=(0, 1, 2)) for x, y, moment in terms)
        return sum(products, jnp.zeros(()))

    change = jax.jvp(weighted_distances, primals[:3], tangents[:3])[1]
    if primals[4] is not None:
        # The sent vectors follow the prior too. Given y, that adds the entropy times the posterior's mean of d log p.
        shift = tangents[4] - jax.nn.softmax(primals[4]) @ tangents[4]
        change += shift @ (masses * entropy[None, None] - slopes).reshape(-1, len(entropy))
    return entropy, change


def finite_part(
    channel: Complex[Array, "count rx streams"], alphabet: Alphabet
) -> tuple[Complex[Array, "count outputs finite"], Alphabet, Float[Array, " count"]]:
    """The streams with finite alphabets, with no more outputs than inputs; and the nats of the Gaussian ones.

    Gaussian streams are coloured noise to the others, and are then decoded without them.
    """
    is_gaussian = np.array([stream.is_gaussian for stream in alphabet])
    nats = jnp.zeros(len(channel))
    if is_gaussian.any():
        channel, nats = _whitened(indexed(channel, ..., ~is_gaussian), indexed(channel, ..., is_gaussian))
        alphabet = tuple(stream for stream in alphabet if not stream.is_gaussian)
    if channel.shape[1] > len(alphabet) > 0:
        channel = in_signal_space(channel)
    return channel, alphabet, nats


def finite_uses(
    alphabet: Alphabet, sent: Complex[Array, "count streams"], noise: Complex[Array, "count outputs"]
) -> tuple[Complex[Array, "count finite"], Complex[Array, "count fewer"]]:
    """The symbols and the noise that go with `finite_part`."""
    is_finite = np.array([not stream.is_gaussian for stream in alphabet])
    return (sent, noise) if is_finite.all() else (sent[:, is_finite], noise[:, : is_finite.sum()])


def in_signal_space(channel: Complex[Array, "count rx streams"]) -> Complex[Array, "count outputs streams"]:
    """As `without_idle_outputs`, with first derivatives at any rank."""
    if channel.shape[1] <= channel.shape[2]:
        return channel
    message = "with more antennas than streams, this rate has first derivatives only: weighted_sum_rate has second ones"
    return adjoint(signal_space(channel)) @ first_order_only(channel, message)


def signal_space(channel: Complex[Array, "count rx streams"]) -> Complex[Array, "count rx streams"]:
    """Orthonormal columns that span A. As a constant, it leaves first derivatives of the information exact."""
    return lapack.qr(lax.stop_gradient(channel))[0]


def costs(
    channel: Complex[Array, "count outputs streams"], alphabet: Alphabet, received: Complex[Array, "count outputs"]
) -> Float[Array, "first second count"]:
    """‖y − A d‖² − log p(d), up to a constant, in the order of `all_vectors` with the streams split into two halves."""
    return _costs(channel, _halves(alphabet), received, log_priors(alphabet))


def _halves(alphabet: Alphabet) -> Halves:
    split = split_point(alphabet)
    return as_complex(all_vectors(alphabet[:split])), as_complex(all_vectors(alphabet[split:]))


def _costs(
    channel: Array, halves: Halves, received: Array, log_prior: Array | None
) -> Float[Array, "first second count"]:
    def signals(columns: Array, vectors: Array) -> Float[Array, "size 2*outputs count"]:
        """As one real product, which XLA cannot fuse into the pairs and so compute again for each."""
        return jnp.einsum("sv,osc->voc", real_vectors(vectors), real_matrix(columns))

    early, late = jnp.split(jnp.moveaxis(channel, 0, 2), [len(halves[0])], axis=1)
    with_ones = jnp.pad(halves[0], ((1, 0), (0, 0)), constant_values=1)
    left, right = signals(jnp.concatenate([received.T[:, None], -early], axis=1), with_ones), signals(late, halves[1])
    surprise = jnp.zeros(()) if log_prior is None else -log_prior.reshape(len(left), -1, 1)
    pairs = zip(jnp.unstack(left, axis=1), jnp.unstack(right, axis=1), strict=True)
    return sum(((a[:, None] - b[None]) ** 2 for a, b in pairs), surprise)


def _whitened(channel: Array, interference: Array) -> tuple[Array, Array]:
    """(I + N Nᴴ)^(−½) A and log det(I + N Nᴴ)."""
    if channel.shape[2] == 0 and interference.shape[2] < interference.shape[1]:
        interference = adjoint(interference)  # the determinant is the same, and smaller
    if channel.shape[2] == 0 and interference.shape[1] <= FEW_ROWS:
        return channel, regularised_inverses(adjoint(interference))[1]
    factor = jax.vmap(regularised_factor)(adjoint(interference))
    if channel.shape[2]:
        channel = lapack.solve_lower(adjoint(factor), channel)
    return channel, 2 * jnp.log(jnp.abs(jnp.diagonal(factor, axis1=1, axis2=2))).sum(axis=1)
