"""The linear MMSE filter, alone or after cancelling the users already decoded: its detector and its SINRs."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxprecode.model.constellations import Alphabet, Constellation
from jaxprecode.numerics import (
    abs2,
    adjoint,
    as_complex,
    epsilon,
    matrix_by_matrix,
    regularised_factor,
    triangular_inverse,
)
from jaxprecode.receivers.bits import bit_llrs, bit_masses, label_bits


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
        -jnp.asarray(label_bits(int(stream.bits))) @ own.reshape(count, int(stream.bits), -1)
        for (stream, count), own in zip(runs, jnp.split(priors, edges), strict=True)
    ]
    moments = [_soft_symbols(stream, log_prior) for (stream, _), log_prior in zip(runs, log_priors, strict=True)]
    mean, variance = (jnp.concatenate(parts).T for parts in zip(*moments, strict=True))

    gram, identity = adjoint(channel) @ channel, jnp.eye(len(alphabet))[None]
    inverse = jnp.linalg.inv(identity + gram * variance[:, None])
    residual = adjoint(channel) @ (received[..., None] - channel @ mean[..., None])
    gain = jnp.sum(inverse * jnp.swapaxes(gram, 1, 2), axis=2).real
    matched = gain * mean + (inverse @ residual)[..., 0]
    noise = jnp.maximum(jnp.diagonal(inverse, axis1=1, axis2=2).real, epsilon() ** 2)

    llrs, start = [], 0
    for (stream, count), log_prior in zip(runs, log_priors, strict=True):
        points, own = as_complex(stream.points)[None, :, None], np.s_[start : start + count, None]
        score = (2 * (points.conj() * matched.T[own]).real - gain.T[own] * abs2(points)) / noise.T[own] + log_prior
        mass = jnp.exp(score - score.max(axis=1, keepdims=True))
        llrs.append(bit_llrs(bit_masses(mass)).reshape(-1, len(channel)))
        start += count
    return jnp.concatenate(llrs)


def _runs(alphabet: Alphabet) -> Sequence[tuple[Constellation, int]]:
    return [(stream, len(list(run))) for stream, run in itertools.groupby(alphabet)]


def _soft_symbols(
    stream: Constellation, log_prior: Float[Array, "streams points uses"]
) -> tuple[Complex[Array, "streams uses"], Array]:
    mass = jnp.exp(log_prior - log_prior.max(axis=1, keepdims=True))
    mass, points = mass / mass.sum(axis=1, keepdims=True), as_complex(stream.points)[None, :, None]
    mean = jnp.sum(mass * points, axis=1)
    return mean, jnp.sum(mass * abs2(points - mean[:, None]), axis=1)
