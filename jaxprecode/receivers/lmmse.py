"""The linear MMSE filter, alone or after cancelling the users already decoded: its detector and its SINRs."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax import lapack
from jaxprecode._jax.numerics import (
    FEW_ROWS,
    abs2,
    adjoint,
    as_complex,
    epsilon,
    regularised_factor,
    regularised_inverses,
    safe_sqrt,
    triangular_inverse,
)
from jaxprecode.model.constellations import RAREST, Alphabet, Constellation, label_bits, pseudo_variances
from jaxprecode.model.qam_axes import split_axes
from jaxprecode.receivers.bits import bit_llrs, bit_masses


def capacities(
    channel: Complex[Array, "count rx streams"],
    turns: Int[Array, " streams"] | None = None,
    squares: Complex[Array, " streams"] | None = None,
) -> Float[Array, "count streams"]:
    """log(1 + SINR_i) = −log [(I + AᴴA)⁻¹]_ii. If the `squares` E[d²] are not all zero, it is the SINR on each axis.

    With `turns`, a stream is free of those whose turn is higher. Sorted by turn, the streams that it does meet
    are a leading block, so that one triangular factor serves them all.
    """
    order: Any = slice(None) if turns is None else jnp.argsort(turns, stable=True)
    channel = channel[..., order]
    if channel.shape[2] <= FEW_ROWS:
        inverse = regularised_inverses(channel)[0]
    else:
        inverse = jax.vmap(lambda a: triangular_inverse(regularised_factor(a), lower=False))(channel)
    met = inverse if turns is None else inverse * (turns[order][None, None] <= turns[order][None, :, None])
    errors = abs2(met).sum(axis=2)
    if squares is not None:
        own = jnp.asarray(squares)[order][None]
        errors = errors_on_axis(errors, pseudo_interference(met @ adjoint(inverse), own), own)
    return -jnp.log(errors if turns is None else errors[:, jnp.argsort(order)])


def pseudo_interference(
    leaks: Complex[Array, "count streams streams"], squares: Complex[Array, "#count streams"]
) -> Complex[Array, "count streams"]:
    """E[w²] of what the other streams leave in each output, w_i = ±Σ_j leaks_ij d_j."""
    return jnp.sum(leaks**2 * squares[:, None] * (1 - np.eye(leaks.shape[1]))[None], axis=2)


def noise_on_axis(gain: Array, noise: Array, pseudo: Array, own: Array) -> Array:
    """For an output gain × d + w, with E|w|² = gain × noise: the noise that counts if d has the E[d²] `own`.

    BPSK and PAM hear only the part of w along their axis, which holds all of a real interferer in phase, and none of
    one in quadrature. The demapper of a proper alphabet takes w as circular.
    """
    return jnp.maximum(noise + (pseudo * own.conj()).real / jnp.where(gain > 0, gain, 1), epsilon() * noise)


def errors_on_axis(errors: Array, pseudo: Array, own: Array) -> Array:
    """1 / (1 + SINR) with that noise, from its value for circular interference."""
    gain = jnp.maximum(1 - errors, 0)
    noise = noise_on_axis(gain, errors, pseudo, own)
    return noise / (noise + gain)


def posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    """Cancel the others' soft symbols, filter, and treat what is left as Gaussian noise."""
    runs = _runs(alphabet)
    edges = np.cumsum([count * int(stream.bits) for stream, count in runs])[:-1]
    log_priors = [
        _log_prior(stream, own.reshape(count, int(stream.bits), -1))
        for (stream, count), own in zip(runs, jnp.split(priors, edges), strict=True)
    ]
    moments = [_soft_symbols(stream, log_prior) for (stream, _), log_prior in zip(runs, log_priors, strict=True)]
    mean, variance, square = (jnp.concatenate(parts).T for parts in zip(*moments, strict=True))

    # With C = I + A V Aᴴ, the parts of A and of the residual outside the span of [A √V; I] have the products ·ᴴ C⁻¹ ·.
    # Forming AᴴA instead would lose the noise beside strong streams that are dependent.
    (uses, rx, streams), residual = channel.shape, received[..., None] - channel @ mean[..., None]
    identity = jnp.broadcast_to(jnp.eye(streams), (uses, streams, streams))
    basis, _ = lapack.qr(jnp.hstack([channel * safe_sqrt(variance)[:, None], identity]))
    joined = jnp.concatenate([channel, residual], axis=2)
    outside = jnp.pad(joined, ((0, 0), (0, streams), (0, 0))) - basis @ (adjoint(basis[:, :rx]) @ joined)
    gain, noise = abs2(outside[..., :-1]).sum(axis=1), abs2(basis[:, rx:]).sum(axis=2)
    matched = gain * mean + jnp.sum(outside[..., :-1].conj() * outside[..., -1:], axis=1)
    if (own := pseudo_variances(alphabet)).any():
        leaks = adjoint(outside[..., :-1]) @ outside[..., :-1]
        noise = noise_on_axis(gain, noise, pseudo_interference(leaks, square), as_complex(own)[None])

    llrs, start = [], 0
    for (stream, count), log_prior in zip(runs, log_priors, strict=True):
        rows = np.s_[start : start + count]
        llrs.append(demap(stream, matched.T[rows], gain.T[rows], noise.T[rows], log_prior))
        start += count
    return jnp.concatenate(llrs)


class Successive(NamedTuple):
    """Every stream's filter, for when the streams of higher turns have been subtracted."""

    outputs: Complex[Array, "uses streams"]  # with nothing subtracted
    leaks: Complex[Array, "uses streams streams"]  # what each output holds of the streams of higher turns
    gains: Float[Array, "uses streams"]  # of each output's own symbol
    noises: Float[Array, "uses streams"]  # the power of the rest, over that gain

    @classmethod
    def of(
        cls,
        received: Complex[Array, "uses rx"],
        channel: Complex[Array, "uses rx streams"],
        turns: Array,
        alphabet: Alphabet,
    ) -> Self:
        """Sorted by turn, I + AᴴA = RᴴR. With D the diagonal blocks of R⁻¹, the filters are D R⁻ᴴ Aᴴ."""
        order = jnp.argsort(turns, stable=True)
        is_together, back = turns[order][None] == turns[order][:, None], jnp.argsort(order)

        def filters(joined: Complex[Array, "rx streams+1"]) -> Complex[Array, "streams streams+2"]:
            factor = regularised_factor(joined)[:-1]  # R beside R⁻ᴴ Aᴴ y
            blocks = triangular_inverse(factor[:, :-1] * is_together, lower=False)
            return jnp.concatenate([blocks @ factor, abs2(blocks).sum(axis=1, keepdims=True)], axis=1)

        found = jax.vmap(filters)(jnp.concatenate([channel[..., order], received[..., None]], axis=2))[:, back]
        errors = noises = found[..., -1].real
        if (squares := pseudo_variances(alphabet)).any():
            noises = (1 - errors) / jnp.maximum(jnp.expm1(capacities(channel, turns, as_complex(squares))), 1e-30)
            noises = jnp.where(errors < 1 - 10 * epsilon(), noises, errors)
        return cls(found[..., -2], found[..., back], 1 - errors, noises)

    def llrs(
        self, decided: Complex[Array, "uses streams"], first: Array, count: int, stream: Constellation
    ) -> Float[Array, "uses bits"]:
        """Of the `count` streams from `first` on. `decided` holds the symbols of higher turns, and else zeros."""
        outputs, leaks, gains, noises = (lax.dynamic_slice_in_dim(part, first, count, axis=1) for part in self)
        return demap(stream, (outputs - jnp.sum(leaks * decided[:, None], axis=2)).T, gains.T, noises.T).T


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
    return -jnp.asarray(label_bits(bits.shape[1])) @ priors[:, bits] + _shaping(stream)


def _shaping(stream: Constellation) -> Float[Array, "1 parts points 1"] | float:
    """The log of the alphabet's own probabilities."""
    if not stream.is_shaped:
        return 0.0
    is_split = len(_parts(stream)[0]) == 2
    shares = [axis.probabilities for axis in split_axes(stream)] if is_split else [stream.probabilities]
    return jnp.asarray(np.log(np.array(shares) + RAREST))[None, ..., None]


def _soft_symbols(
    stream: Constellation, log_prior: Float[Array, "streams parts points uses"]
) -> tuple[Complex[Array, "streams uses"], Array, Array]:
    """Each symbol's mean, variance and pseudo-variance."""
    mass = jnp.exp(log_prior - log_prior.max(axis=2, keepdims=True))
    mass, points = mass / mass.sum(axis=2, keepdims=True), as_complex(_parts(stream)[0])[None, ..., None]
    means = jnp.sum(mass * points, axis=2)
    offsets = points - means[:, :, None]
    return means.sum(axis=1), jnp.sum(mass * abs2(offsets), axis=(1, 2)), jnp.sum(mass * offsets**2, axis=(1, 2))


def demap(
    stream: Constellation,
    matched: Complex[Array, "streams uses"],
    gain: Float[Array, "streams uses"],
    noise: Float[Array, "streams uses"],
    log_prior: Any = None,
) -> Float[Array, "bits uses"]:
    """LLRs of d, where matched = gain × d + Gaussian noise of variance gain × noise."""
    log_prior = _shaping(stream) if log_prior is None else log_prior
    (levels, bits), wide = _parts(stream), np.s_[:, None, None]
    points, noise = as_complex(levels)[None, ..., None], jnp.maximum(noise, epsilon() ** 2)
    score = (2 * (points.conj() * matched[wide]).real - gain[wide] * abs2(points)) / noise[wide] + log_prior
    llrs = bit_llrs(bit_masses(jnp.exp(score - score.max(axis=2, keepdims=True))))
    return llrs.reshape(len(matched), bits.size, -1)[:, np.argsort(bits.ravel())].reshape(-1, matched.shape[1])
