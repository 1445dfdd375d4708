"""The linear MMSE filter, alone or after cancelling the users already decoded: its detector and its SINRs."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax.numerics import (
    abs2,
    adjoint,
    as_complex,
    epsilon,
    matrix_by_matrix,
    regularised_factor,
    triangular_inverse,
)
from jaxprecode.model.constellations import Alphabet, Constellation, label_bits, split_axes
from jaxprecode.receivers.bits import bit_llrs, bit_masses


def capacities(
    channel: Complex[Array, "count rx streams"], turns: Int[Array, " streams"] | None = None
) -> Float[Array, "count streams"]:
    """log(1 + SINR_i) = −log [(I + AᴴA)⁻¹]_ii.

    With `turns`, a stream is free of those whose turn is higher. Sorted by turn, the streams that it does meet
    are a leading block, so that one triangular factor serves them all.
    """

    def shares_of(channel: Array) -> Float[Array, "count streams streams"]:
        return abs2(matrix_by_matrix(lambda a: triangular_inverse(regularised_factor(a), lower=False), channel))

    if turns is None:
        return -jnp.log(shares_of(channel).sum(axis=2))
    order = jnp.argsort(turns, stable=True)
    shares = shares_of(channel[..., order])
    meets = turns[order][None, None] <= turns[order][None, :, None]
    return -jnp.log(jnp.sum(shares * meets, axis=2))[:, jnp.argsort(order)]


def posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    """Cancel the others' soft symbols, filter, and treat what is left as Gaussian noise."""
    runs = _runs(alphabet)
    edges = np.cumsum([count * int(stream.bits) for stream, count in runs])[:-1]
    log_priors = [
        _log_prior(stream, own.reshape(count, int(stream.bits), -1))
        for (stream, count), own in zip(runs, jnp.split(priors, edges), strict=True)
    ]
    moments = [_soft_symbols(stream, log_prior) for (stream, _), log_prior in zip(runs, log_priors, strict=True)]
    mean, variance = (jnp.concatenate(parts).T for parts in zip(*moments, strict=True))

    gram, identity = adjoint(channel) @ channel, jnp.eye(len(alphabet))[None]
    inverse = matrix_by_matrix(jnp.linalg.inv, identity + gram * variance[:, None])
    residual = adjoint(channel) @ (received[..., None] - channel @ mean[..., None])
    gain = jnp.sum(inverse * jnp.swapaxes(gram, 1, 2), axis=2).real
    matched = gain * mean + (inverse @ residual)[..., 0]
    noise = jnp.diagonal(inverse, axis1=1, axis2=2).real

    llrs, start = [], 0
    for (stream, count), log_prior in zip(runs, log_priors, strict=True):
        own = np.s_[start : start + count]
        llrs.append(demap(stream, matched.T[own], gain.T[own], noise.T[own], log_prior))
        start += count
    return jnp.concatenate(llrs)


class Successive(NamedTuple):
    """Every stream's filter, for when the streams of higher turns have been subtracted."""

    outputs: Complex[Array, "uses streams"]  # with nothing subtracted
    leaks: Complex[Array, "uses streams streams"]  # what each output holds of the streams of higher turns
    errors: Float[Array, "uses streams"]  # 1 / (1 + SINR)

    @classmethod
    def of(cls, received: Complex[Array, "uses rx"], channel: Complex[Array, "uses rx streams"], turns: Array) -> Self:
        """Sorted by turn, I + AᴴA = RᴴR. With D the diagonal blocks of R⁻¹, the filters are D R⁻ᴴ Aᴴ."""
        order = jnp.argsort(turns, stable=True)
        is_together, back = turns[order][None] == turns[order][:, None], jnp.argsort(order)

        def filters(joined: Complex[Array, "rx streams+1"]) -> Complex[Array, "streams streams+2"]:
            factor = regularised_factor(joined)[:-1]  # R beside R⁻ᴴ Aᴴ y
            blocks = triangular_inverse(factor[:, :-1] * is_together, lower=False)
            return jnp.concatenate([blocks @ factor, abs2(blocks).sum(axis=1, keepdims=True)], axis=1)

        found = matrix_by_matrix(filters, jnp.concatenate([channel[..., order], received[..., None]], axis=2))[:, back]
        return cls(found[..., -2], found[..., back], found[..., -1].real)

    def llrs(
        self, decided: Complex[Array, "uses streams"], first: Array, count: int, stream: Constellation
    ) -> Float[Array, "uses bits"]:
        """Of the `count` streams from `first` on. `decided` holds the symbols of higher turns, and else zeros."""
        outputs, leaks, errors = (lax.dynamic_slice_in_dim(part, first, count, axis=1) for part in self)
        return demap(stream, (outputs - jnp.sum(leaks * decided[:, None], axis=2)).T, 1 - errors.T, errors.T).T


def _runs(alphabet: Alphabet) -> Sequence[tuple[Constellation, int]]:
    return [(stream, len(list(run))) for stream, run in itertools.groupby(alphabet)]


def _parts(stream: Constellation) -> tuple[Complex[np.ndarray, "parts points"], Int[np.ndarray, "parts bits"]]:
    """Orthogonal alphabets whose sum is this one, and the bits that label each. 256-QAM is 2 × 16 points."""
    axes = split_axes(stream)
    bits = [axis.bits for axis in axes if axis.bits is not None and 2 * len(axis.bits) == stream.bits]
    if len(bits) < 2:
        return np.array([stream.points]), np.arange(int(stream.bits))[None]
    return np.stack([axes[0].levels, 1j * axes[1].levels]), np.stack(bits)


def _log_prior(
    stream: Constellation, priors: Float[Array, "streams bits uses"]
) -> Float[Array, "streams parts points uses"]:
    bits = _parts(stream)[1]
    return -jnp.asarray(label_bits(bits.shape[1])) @ priors[:, bits]


def _soft_symbols(
    stream: Constellation, log_prior: Float[Array, "streams parts points uses"]
) -> tuple[Complex[Array, "streams uses"], Array]:
    mass = jnp.exp(log_prior - log_prior.max(axis=2, keepdims=True))
    mass, points = mass / mass.sum(axis=2, keepdims=True), as_complex(_parts(stream)[0])[None, ..., None]
    means = jnp.sum(mass * points, axis=2)
    return means.sum(axis=1), jnp.sum(mass * abs2(points - means[:, :, None]), axis=(1, 2))


def demap(
    stream: Constellation,
    matched: Complex[Array, "streams uses"],
    gain: Float[Array, "streams uses"],
    noise: Float[Array, "streams uses"],
    log_prior: Array | float = 0.0,
) -> Float[Array, "bits uses"]:
    """LLRs of d, where matched = gain × d + Gaussian noise of variance gain × noise."""
    (levels, bits), wide = _parts(stream), np.s_[:, None, None]
    points, noise = as_complex(levels)[None, ..., None], jnp.maximum(noise, epsilon() ** 2)
    score = (2 * (points.conj() * matched[wide]).real - gain[wide] * abs2(points)) / noise[wide] + log_prior
    llrs = bit_llrs(bit_masses(jnp.exp(score - score.max(axis=2, keepdims=True))))
    return llrs.reshape(len(matched), bits.size, -1)[:, np.argsort(bits.ravel())].reshape(-1, matched.shape[1])
