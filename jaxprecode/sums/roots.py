"""Square matrices that carry the same information as a channel A, since they have its AᴴA.

Each comes with the basis in which to take the MMSE matrix, and with any change of AᴴA that it leaves out.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jaxprecode._jax.numerics import abs2, adjoint, epsilon, full_precision

_WEAK = 0.05  # the sum of two modes' amplitudes, in units of the noise


def triangular_root(channel: Complex[Array, "outputs streams"]) -> tuple[Array, Array, None]:
    """The R of A = Q R, by unrolled Gram–Schmidt. It calls no solver, and is for searches, which need no derivative."""
    streams, rows = channel.shape[1], []
    for index in range(streams):
        column = channel[:, index : index + 1]
        square = abs2(column).sum()
        unit = column * jnp.where(square > 0, lax.rsqrt(square), 0)
        rows.append(jnp.sum(unit.conj() * channel, axis=0))
        channel -= unit * rows[-1][None]
    return jnp.stack(rows), jnp.eye(streams, dtype=channel.dtype), None


def hermitian_root(channel: Complex[Array, "outputs streams"]) -> tuple[Array, Array, Array]:
    """(AᴴA)^½, which carries the same information as A, its eigenvectors as constants, and a zero remainder.

    The root is square, and lines each stream up with its own noise axis, which suits the Sobol nodes.
    Derivatives of the SVD are NaN at repeated singular values, so the root is written as its Taylor series
    in a change that is zero: the first and second derivatives are exact. But among weak modes the second-order term
    would divide the integration error by their gains, so there that change of AᴴA is left in the remainder.
    """
    channel = jnp.pad(channel, ((0, max(channel.shape[1] - len(channel), 0)), (0, 0)))
    left, gains, right = jnp.linalg.svd(lax.stop_gradient(channel), full_matrices=False)
    modes = adjoint(right)
    root, remainder = _with_root_derivatives(channel, left, gains, modes)
    return root, modes, remainder


@jax.custom_jvp
def _with_root_derivatives(channel: Array, left: Array, gains: Array, modes: Array) -> tuple[Array, Array]:
    return (modes * gains[None]) @ adjoint(modes), 0 * modes


@_with_root_derivatives.defjvp
@full_precision
def _root_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    channel, left, gains, modes = primals
    sums = gains[:, None] + gains[None]
    resolved = sums > 16 * epsilon() * gains[0]
    inverse = jnp.where(resolved, 1 / jnp.where(resolved, sums, 1), 0)

    def series(channel: Array) -> tuple[Array, Array]:
        change = (channel - lax.stop_gradient(primals[0])) @ modes
        mixed = gains[:, None] * (adjoint(left) @ change)
        linear = inverse * (mixed + adjoint(mixed))
        rest, is_weak = adjoint(change) @ change - linear @ linear, (sums < _WEAK) | ~resolved
        return modes @ (jnp.diag(gains) + linear + inverse * rest * ~is_weak) @ adjoint(modes), rest * is_weak

    return jax.jvp(series, (channel,), (tangents[0],))
