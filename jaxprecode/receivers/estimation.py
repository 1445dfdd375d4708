"""The receiver of a slot: least squares on the DMRS, linear interpolation, and an LMMSE filter on those estimates."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.numerics import adjoint, epsilon
from jaxprecode.nr.dmrs import SUBCARRIERS, Dmrs

Estimation = Literal["perfect", "ls"]


class Pilots(NamedTuple):
    """A DMRS as data, padded so that all configurations share compiled programs. An idle layer has no cover code."""

    subcarriers: Int[np.ndarray, "layers pairs 2"]
    covers: Float[np.ndarray, "layers 2 2"]  # over symbols and subcarriers, with the boost
    neighbours: Int[np.ndarray, "layers subcarriers 2"]  # the pairs that each subcarrier is interpolated from
    shares: Float[np.ndarray, "layers subcarriers"]  # of the second of those
    times: Float[np.ndarray, " 12"]  # `symbol_times`, padded
    error: Float[np.ndarray, ""]  # the variance that the filter adds to the noise

    @classmethod
    def of(cls, dmrs: Dmrs, ports: Sequence[int], layers: int, prbs: int) -> Self:
        count, pairs = SUBCARRIERS * prbs, dmrs.pairs(prbs)
        subcarriers, covers, places = (
            np.zeros((layers, count // 4, 2), int),
            np.zeros((layers, 2, 2)),
            np.zeros((layers, count)),
        )
        for layer, port in enumerate(ports):
            group, signs = dmrs.cover(port)
            subcarriers[layer, : pairs.shape[1]], covers[layer, : dmrs.length] = pairs[group], signs * dmrs.groups**0.5
            places[layer] = np.interp(np.arange(count), pairs[group].ravel(), np.arange(pairs[group].size) // 2)
        neighbours = np.stack([np.floor(places), np.ceil(places)], axis=2).astype(int)
        times = np.resize(symbol_times(dmrs), 12)
        return cls(subcarriers, covers, neighbours, places % 1, times, np.array(len(ports) / dmrs.ports))


def symbol_times(dmrs: Dmrs) -> Float[np.ndarray, " symbols"]:
    """From 0 at the first place to 1 at the second. Beyond, a single symbol extrapolates and a double one holds."""
    return (dmrs.data_symbols - 2) / 9 if dmrs.length == 1 else np.clip((dmrs.data_symbols - 3) / 7, 0, 1)


def least_squares(
    pilots: Pilots, channel: Complex[Array, "subcarriers rx layers"], key: PRNGKeyArray, is_contiguous: bool
) -> Complex[Array, "2 subcarriers rx layers"]:
    """The estimates at both places. Unless the channel `is_contiguous`, it counts as flat around each subcarrier."""
    count, rx, layers = channel.shape
    subcarriers, covers, layer = jnp.asarray(pilots.subcarriers), jnp.asarray(pilots.covers), jnp.arange(layers)
    received = jax.random.normal(key, (count, 2, 2, rx), channel.dtype)  # by place and symbol
    if is_contiguous:
        is_used = subcarriers[..., 1:] > 0
        sent = (
            jnp.zeros((layers, count, 2))
            .at[layer[:, None, None], subcarriers]
            .add(covers.mT[:, None] * is_used[..., None])
        )
        received += jnp.einsum("crl,lcs->csr", channel, sent)[:, None]
    energy = jnp.maximum(jnp.sum(covers**2, axis=(1, 2), keepdims=True), 1)
    pairs = jnp.sum(received[subcarriers] * (covers / energy).mT[:, None, :, None, :, None], axis=(2, 4))
    ends, shares = pairs[layer[:, None, None], pilots.neighbours], pilots.shares[..., None, None]
    estimates = jnp.transpose((1 - shares) * ends[:, :, 0] + shares * ends[:, :, 1], (2, 1, 3, 0))
    return estimates if is_contiguous else estimates + channel[None]


def equaliser(
    estimate: Complex[Array, "*uses rx layers"], noise: Float[Array, ""]
) -> tuple[Complex[Array, "*uses layers rx"], Float[Array, "*uses layers"]]:
    """Unbiased LMMSE filters, and the variance of their errors as the receiver believes it."""
    gram = adjoint(estimate) @ estimate
    noise = jnp.maximum(noise, 16 * epsilon() * jnp.abs(gram).max(axis=(-2, -1), keepdims=True))
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(identity + gram / noise), True), identity)
    errors = jnp.diagonal(inverse, axis1=-2, axis2=-1).real
    gains = jnp.maximum(1 - errors, epsilon())
    return inverse @ adjoint(estimate) / (noise * gains[..., None]), errors / gains
