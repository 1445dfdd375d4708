"""The nearest array that obeys a constraint, for `maximize`. Each works under `jit`, `vmap` and `grad`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from jaxprecode._jax.numerics import abs2
from jaxprecode.errors import InputError
from jaxprecode.model.checks import nonnegative_array, real_or_complex
from jaxprecode.model.types import Matrix, Scalar

__all__ = ["constant_modulus", "per_antenna", "total_power"]


def total_power(precoder: Matrix, power: Scalar) -> Inexact[Array, "*shape"]:
    """The nearest B with tr(B Bᴴ) ≤ P, which is B · min(1, √P / ‖B‖).

    Args:
        precoder: B, of any shape.
        power: P, in the units of |B|².

    Returns:
        An array like B.

    Examples:
        >>> print(jp.projections.total_power([[3.0, 4.0]], 1))
        [[0.6 0.8]]
    """
    return _within(real_or_complex(precoder, "precoder"), nonnegative_array(power, "power", 0), None)


def per_antenna(precoder: Matrix, power: Scalar) -> Inexact[Array, "tx *streams"]:
    """The nearest B in which each of the N_t rows has at most the power P / N_t. Only rows above that are scaled.

    Args:
        precoder: B, of shape (tx, streams), or one beam of shape (tx,).
        power: P, of all antennas together.

    Returns:
        An array like B.
    """
    values = real_or_complex(precoder, "precoder")
    if values.ndim not in (1, 2):
        raise InputError(f"precoder must have shape (tx, streams), not {values.shape}; for a batch, use vmap")
    return _within(values, nonnegative_array(power, "power", 0) / len(values), tuple(range(1, values.ndim)))


def constant_modulus(values: Matrix, modulus: Scalar = 1.0) -> Inexact[Array, "*shape"]:
    """The nearest x in which each entry has the modulus r, as behind phase shifters: r · x / |x|, or r where x is 0.

    Args:
        values: x, of any shape. Real entries stay real, and become ±r.
        modulus: r.

    Returns:
        An array like x.
    """
    direction, size = _polar(real_or_complex(values, "values"), ())
    return nonnegative_array(modulus, "modulus", 0) * jnp.where(size == 0, 1, direction)


def _within(values: Array, power: Any, axes: tuple[int, ...] | None) -> Array:
    direction, size = _polar(values, axes)
    limit = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
    return jnp.where(size <= limit, values, limit * direction)


def _polar(values: Array, axes: tuple[int, ...] | None) -> tuple[Array, Array]:
    """x / ‖x‖ and ‖x‖ along these axes. No square overflows or underflows, and derivatives are finite at zero."""
    magnitudes = jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag))
    peak = lax.stop_gradient(magnitudes).max(axis=axes, keepdims=True)
    scaled = _divided(values, jnp.where(peak == 0, 1, peak))
    length = jnp.sqrt(jnp.where(peak == 0, 1, abs2(scaled).sum(axis=axes, keepdims=True)))
    return _divided(scaled, length), peak * length


def _divided(values: Array, divisor: Array) -> Array:
    """By a real number, which a complex division would square."""
    return lax.complex(values.real / divisor, values.imag / divisor) if jnp.iscomplexobj(values) else values / divisor
