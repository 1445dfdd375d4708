"""Probabilistic shaping: the Maxwell–Boltzmann family, and what a sum needs of any probabilities."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode._jax.numerics import abs2, as_complex, is_traced
from jaxprecode.errors import InputError
from jaxprecode.model.checks import checks_types, finite_array
from jaxprecode.model.constellations import (
    RAREST,
    Alphabet,
    Constellation,
    Modulation,
    Symbols,
    constellation,
    entropy_of,
    normalised,
)
from jaxprecode.model.stand_ins import form_of, require_static
from jaxprecode.model.types import Scalar

_COMPARED_UP_TO = 16  # points; so few are found sooner by a product than by a search
_STEEPEST = 40.0  # of ν: beyond, only the innermost points are left in double precision


@checks_types
def maxwell_boltzmann(modulation: Modulation, entropy: Scalar) -> Constellation:
    """The alphabet with p(a) ∝ exp(−ν |a|²), where ν ≥ 0 gives this entropy, at unit energy.

    Args:
        modulation: a name, points or a `Constellation`, whose own probabilities are replaced.
        entropy: in bits for each symbol: at most the length of a label, and above that of the innermost points alone,
            which is 2 for a QAM. It may be traced, and one out of reach then gives NaN.

    Returns:
        The shaped alphabet, with the same labels.

    Examples:
        >>> shaped = jp.maxwell_boltzmann("64qam", entropy=5.0)
        >>> print(shaped.bits, round(shaped.entropy, 3))
        6.0 5.0
    """
    base, wanted = unshaped(constellation(modulation)), finite_array(entropy, "entropy", 0, float)
    if base.is_gaussian:
        raise InputError("entropy: Gaussian input has no points to shape")
    excess = _excess_energies(base)
    least, xp = math.log2(np.sum(excess == 0)), jnp if is_traced(wanted) else np
    is_uniform, is_within = abs(wanted - base.bits) < 1e-6, (least < wanted) & (wanted < base.bits)
    if not is_traced(wanted) and is_uniform:
        return base
    if not excess.any():
        raise InputError(f"entropy: all points of {base.name} have one energy, so there is nothing to shape")
    if not is_traced(wanted) and not is_within:
        raise InputError(
            f"entropy of {base.name} must be above {least:g} and at most {base.bits:g} bit, not {wanted:g}"
        )
    if not is_traced(wanted):
        return Constellation(base.name, base.points, _weights(excess, _solved(excess, wanted, xp)))

    def entropy_at(nu: Array) -> Array:
        return entropy_of(_weights(excess, nu))

    # A Newton step of length zero carries the derivative of the root.
    nu = _solved(excess, lax.stop_gradient(wanted), xp)
    nu += (wanted - lax.stop_gradient(wanted)) / jnp.minimum(jax.grad(entropy_at)(nu), -RAREST)
    shaped = Constellation(base.name, base.points, _weights(excess, jnp.where(is_within | is_uniform, nu, jnp.nan)))
    vars(shaped)["form"] = boltzmann_form(base)
    return shaped


def unshaped(stream: Constellation) -> Constellation:
    """The same points, equally likely."""
    require_static((stream,))
    return (
        Constellation(stream.name, tuple(np.array(stream.points) - np.mean(stream.points)))
        if stream.is_shaped
        else stream
    )


def can_be_shaped(base: Constellation) -> bool:
    return not base.is_gaussian and bool(_excess_energies(base).any())


def boltzmann_form(base: Constellation) -> Constellation:
    """The stand-in for these points at any ν."""
    return form_of(Constellation(base.name, base.points, _weights(_excess_energies(base), 0.1)))


def boltzmann_symbols(points: Complex[Array, " size"], nu: Float[Array, ""]) -> Symbols:
    """From the points of the uniform alphabet."""
    probabilities = jax.nn.softmax(-nu * abs2(points))
    return Symbols(normalised(points, probabilities), probabilities)


def log_priors(alphabet: Alphabet) -> Float[Array, " vectors"] | None:
    """Of `all_vectors`, zero for the likeliest; or None if all are equally likely."""
    if not any(stream.is_shaped for stream in alphabet):
        return None
    each = (log_prior(stream) if stream.is_shaped else jnp.zeros(stream.size) for stream in alphabet)
    joint = functools.reduce(lambda first, second: (first[:, None] + second[None]).ravel(), each)
    return joint - lax.stop_gradient(joint.max())


def log_prior(stream: Constellation) -> Float[Array, " size"]:
    return jnp.log(jnp.asarray(stream.probabilities, float) + RAREST)


def nats_sent(alphabet: Alphabet) -> Any:
    """The entropy of a vector."""
    return math.log(2) * sum(stream.entropy for stream in alphabet)


def picked(
    table: Float[Array, "rows size"], shares: Any, uniform: Float[Array, "*shape"]
) -> Float[Array, "rows *shape"]:
    """Columns with probabilities in proportion to these `shares`, by the inverse of their distribution function."""
    ends = jnp.cumsum(lax.stop_gradient(jnp.asarray(shares, float)))
    below = jnp.minimum(uniform, 1 - 2.0**-22) * ends[-1]  # so that rounding never reaches a last share of zero
    if len(ends) > _COMPARED_UP_TO:
        return table[:, jnp.searchsorted(ends[:-1], below, "right", method="scan_unrolled")]
    starts, ends = (each.reshape(-1, *[1] * below.ndim) for each in (jnp.pad(ends[:-1], (1, 0)), ends))
    return jnp.tensordot(table, ((starts <= below[None]) & (below[None] < ends)).astype(table.dtype), 1)


def drawn(stream: Constellation, uniform: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Symbols of a finite alphabet, from numbers between 0 and 1."""
    points = as_complex(stream.points)
    if not stream.is_shaped:
        return points[(uniform * stream.size).astype(int)]
    return lax.complex(*picked(jnp.stack([points.real, points.imag]), stream.probabilities, uniform))


def _excess_energies(base: Constellation) -> Float[np.ndarray, " size"]:
    """Over the innermost points, in units of the step to the next ones."""
    energies = np.abs(base.points) ** 2
    excess = np.where(energies - energies.min() > 1e-3, energies - energies.min(), 0)  # less is a table's rounding
    return excess / excess[excess > 0].min() if excess.any() else excess


def _weights(excess: Float[np.ndarray, " size"], nu: Any) -> Any:
    weights = (jnp if is_traced(nu) else np).exp(-nu * excess)
    return weights / weights.sum()


def _solved(excess: Float[np.ndarray, " size"], entropy: Any, xp: Any) -> Any:
    """The ν of this entropy, by bisection."""

    def halve(turn: Any, nu: Any) -> Any:
        return nu + xp.sign(entropy_of(_weights(excess, nu)) - entropy) * _STEEPEST * 0.5 ** (turn + 2)

    if xp is np:
        return functools.reduce(lambda nu, turn: halve(turn, nu), range(56), _STEEPEST / 2)
    return lax.fori_loop(0, 56, halve, 0 * entropy + _STEEPEST / 2)
