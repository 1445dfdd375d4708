"""Soft detection of all users' bits from y = A d + v. An LLR is log P(0) / P(1)."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode.model.checks import finite_array
from jaxprecode.model.constellations import Alphabet, Constellation, Modulation, alphabet_size, constellation
from jaxprecode.numerics import abs2, adjoint, as_complex, compiled, epsilon
from jaxprecode.rates.joint import distances, require_joint_sum, signal_space
from jaxprecode.rates.kernels import split_point

Detector = Literal["map", "lmmse"]
LARGEST_LLR = 30.0  # priors and results are clipped here, so that no sum that matters underflows
_MAP_UP_TO = 4096  # joint vectors, where the choice is left open
_CHUNK_ELEMENTS = 2**17


def detect(
    received: Any, channel: Any, modulation: Modulation, priors: Any = None, detector: Detector | None = None
) -> Float[Array, "uses bits"]:
    """Extrinsic LLRs of every stream's Gray-labelled bits, for unit noise.

    Args:
        received: y, of shape (uses, rx).
        channel: A = [H_1 B_1, …], of shape (uses, rx, streams).
        modulation: the alphabet of every stream.
        priors: LLRs of shape (uses, bits), stream by stream. The default is none.
        detector: "map", or "lmmse" with soft cancellation. The default is MAP up to 4096 joint vectors.
    """
    received, channel = finite_array(received, "received", 2), finite_array(channel, "channel", 3)
    alphabet = (constellation(modulation),) * channel.shape[2]
    shape = (len(channel), bits_per_use(alphabet))
    priors = np.zeros(shape) if priors is None else finite_array(priors, "priors", 2, float)
    if received.shape != channel.shape[:2] or priors.shape != shape:
        raise ValueError(f"for this channel, received must have shape {channel.shape[:2]} and priors {shape}")
    return extrinsic(received, channel, priors, alphabet, choose_detector(alphabet, detector))


def bits_per_use(alphabet: Alphabet) -> int:
    for stream in alphabet:
        if stream.is_gaussian or stream.size & (stream.size - 1):
            raise ValueError(f"modulation: a coded link needs 2, 4, 8, … points, which {stream.name} has not")
    return sum(int(stream.bits) for stream in alphabet)


def choose_detector(alphabet: Alphabet, detector: Detector | None) -> Detector:
    if detector not in (None, "map", "lmmse"):
        raise ValueError(f"detector must be 'map' or 'lmmse', not {detector!r}")
    if detector == "map":
        require_joint_sum(alphabet, "Use lmmse")
    return detector or ("map" if alphabet_size(alphabet) <= _MAP_UP_TO else "lmmse")


@compiled("alphabet", "detector")
def extrinsic(
    received: Array, channel: Array, priors: Array, alphabet: Alphabet, detector: Detector
) -> Float[Array, "uses bits"]:
    uses = len(channel)
    cost = alphabet_size(alphabet) if detector == "map" else len(alphabet) * max(channel.shape[1:])
    chunks = -(-uses // max(_CHUNK_ELEMENTS // cost, 16))

    def in_chunks(values: Array) -> Array:
        padding = [(0, -uses % chunks)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(chunks, -1, *values.shape[1:])

    priors = jnp.clip(priors.astype(float), -LARGEST_LLR, LARGEST_LLR)
    posterior = _map_posterior if detector == "map" else _lmmse_posterior
    parts = tuple(map(in_chunks, (as_complex(received), as_complex(channel), priors)))
    llrs = lax.map(lambda part: posterior(part[0], part[1], part[2].T, alphabet).T, parts)
    return jnp.clip(llrs.reshape(-1, priors.shape[1])[:uses] - priors, -LARGEST_LLR, LARGEST_LLR)


def _map_posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    if channel.shape[1] > len(alphabet):
        project = adjoint(signal_space(channel))
        received, channel = (project @ received[..., None])[..., 0], project @ channel
    bits = bits_per_use(alphabet[: split_point(alphabet)])
    first, second = _labels(bits), _labels(len(priors) - bits)
    cost = distances(channel, alphabet, received) + (first @ priors[:bits])[:, None] + (second @ priors[bits:])[None]
    mass = jnp.exp(cost.min(axis=(0, 1), keepdims=True) - cost)
    return jnp.concatenate([_bit_llrs(first, mass.sum(axis=1)), _bit_llrs(second, mass.sum(axis=0))])


def _lmmse_posterior(received: Array, channel: Array, priors: Float[Array, "bits uses"], alphabet: Alphabet) -> Array:
    """Cancel the others' soft symbols, filter, and treat what is left as Gaussian noise."""
    runs = _runs(alphabet)
    edges = np.cumsum([count * int(stream.bits) for stream, count in runs])[:-1]
    log_priors = [
        -_labels(int(stream.bits)) @ own.reshape(count, int(stream.bits), -1)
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
        llrs.append(_bit_llrs(_labels(int(stream.bits)), mass).reshape(-1, len(channel)))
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


def _labels(bits: int) -> Float[Array, "2**bits bits"]:
    """The bits of every index, most significant first."""
    return jnp.asarray(np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1, float)


def _bit_llrs(labels: Array, mass: Float[Array, "*streams points uses"]) -> Float[Array, "*streams bits uses"]:
    tiny = jnp.finfo(mass.dtype).tiny
    return jnp.log((1 - labels).T @ mass + tiny) - jnp.log(labels.T @ mass + tiny)
