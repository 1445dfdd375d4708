"""Symbol alphabets, with zero mean and unit energy."""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Float, Int

from jaxprecode._jax.numerics import abs2, is_traced
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array, plain

_KNOWN = (
    "bpsk, qpsk, 8psk (M-PSK), 4pam (M-PAM), 16qam, 64qam, 256qam, gaussian, or a list of points; "
    "for the labels of 5G NR, add -nr to bpsk, qpsk or a QAM"
)


@dataclasses.dataclass(frozen=True)
class Constellation:
    """An alphabet of equally likely points. A point's index is its bit label, most significant bit first.

    Gaussian input has no points. `constellation` builds the usual alphabets.

    Attributes:
        name: such as "16qam", or "custom". It is only a caption: every computation goes by the points.
        points: set to zero mean and unit energy. Several labels may share a point.
    """

    name: str
    points: tuple[complex, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"a constellation's name must be text, not {self.name!r}")
        if is_traced(self.points):
            raise InputError(
                "a Constellation is static: give traced points to with_modulation or mutual_information themselves"
            )
        is_gaussian = isinstance(self.points, Sized) and getattr(self.points, "ndim", 1) > 0 and not len(self.points)
        vars(self)["points"] = () if is_gaussian else _at_unit_energy(finite_array(self.points, "modulation", 1))

    def __repr__(self) -> str:
        if self.name == built_in_name(self):
            return f"constellation({self.name!r})"
        return f"Constellation({self.name!r}, {self.points})"

    @property
    def is_gaussian(self) -> bool:
        return not self.size

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def bits(self) -> float:
        """Bits per symbol."""
        return math.inf if self.is_gaussian else math.log2(self.size)


class Points(Constellation):
    """Points that a sum runs over, taken as they are: a part of an alphabet, or traced ones."""

    def __post_init__(self) -> None:
        pass


class _StandIn(Points):
    """See `stand_in`."""


Modulation = str | Constellation | ArrayLike | Sequence[complex]
Alphabet = tuple[Constellation, ...]  # one for each stream


def alphabet_size(alphabet: Alphabet) -> int:
    """The number of vectors. Gaussian streams do not count."""
    return math.prod(stream.size or 1 for stream in alphabet)


def pseudo_variances(alphabet: Sequence[Constellation]) -> Complex[np.ndarray, " streams"]:
    """E[d²] of each stream. Its size is one for BPSK and PAM, and zero for a *proper* alphabet, such as QPSK."""
    squares = np.array([np.mean(np.square(stream.points or 0)) for stream in alphabet], complex)
    return np.where(np.abs(squares) > 1e-3, squares, 0)


def is_several(modulation: Any) -> bool:
    """Whether this is a list of alphabets, and not one alphabet's name or points."""
    modulation = plain(modulation, "modulation")
    return isinstance(modulation, list | tuple) and any(
        isinstance(each, str | Constellation | list | tuple) or np.ndim(each) for each in modulation
    )


def stand_in(size: int) -> Constellation:
    """The static part of traced points. Its own points have no symmetry, and their real parts count from one."""
    return _StandIn("traced", tuple((1 + 1j) * number for number in range(1, size + 1)))


def split_modulation(modulation: Modulation) -> tuple[Constellation, Complex[Array, " size"] | None]:
    """An alphabet; or for traced points their `stand_in`, and the points at zero mean and unit energy."""
    if not is_traced(modulation):
        return constellation(modulation), None
    points = finite_array(modulation, "modulation", 1)
    if not 2 <= len(points) <= limits.CONSTELLATION_POINTS:
        raise InputError(f"modulation needs from 2 to {limits.CONSTELLATION_POINTS} points, not {len(points)}")
    points -= points.mean()
    return stand_in(len(points)), points / jnp.sqrt(abs2(points).mean())


def with_points(stream: Constellation, points: Any) -> Constellation:
    """For use inside one traced function, as it cannot be static."""
    return stream if points is None else Points("custom", points)


def has_fixed_points(alphabet: Alphabet) -> bool:
    return not any(isinstance(stream, _StandIn) for stream in alphabet)


def require_fixed_points(alphabet: Alphabet) -> None:
    if not has_fixed_points(alphabet):
        raise InputError(
            "modulation: traced points work in mutual_information, the asymptotic rates, optimize and the full sum of "
            "exact_rate. Elsewhere, give the points as a NumPy array, outside jit and grad"
        )


def all_vectors(alphabet: Alphabet) -> Complex[np.ndarray, "streams vectors"]:
    """Every vector of symbols, in columns. The first stream changes slowest."""
    xp: Any = jnp if any(isinstance(stream.points, jax.Array) for stream in alphabet) else np
    grid = xp.meshgrid(*(xp.asarray(stream.points) for stream in alphabet), indexing="ij")
    return xp.array(grid, complex).reshape(len(alphabet), alphabet_size(alphabet))


def constellation(modulation: Modulation) -> Constellation:
    """The alphabet with this name, Gray-labelled, or with these points, at zero mean and unit energy.

    A QAM has two labellings of the same points. Both are Gray, and give the same rates.

    - "16qam", "64qam", "256qam": the first half of the bits picks the real part, and the second the imaginary
      part. Each half counts down from the highest level in the reflected Gray code: 00, 01, 11, 10 are 3, 1, −1, −3.
    - "16qam-nr", "64qam-nr", "256qam-nr": TS 38.211, section 5.1, which Sionna follows. Bits 0, 2, … pick the real
      part, and bits 1, 3, … the imaginary part. On each axis 01, 00, 10, 11 are 3, 1, −1, −3.

    "qpsk-nr" is "qpsk". "bpsk-nr" is ±(1 + j)/√2, where "bpsk" is ±1.

    Args:
        modulation: a name, or complex points, in the order of their labels.

    Returns:
        The alphabet.

    Examples:
        >>> jp.constellation("16-QAM").bits
        4.0
    """
    modulation = plain(modulation, "modulation")
    if isinstance(modulation, Constellation):
        return modulation
    if isinstance(modulation, str):
        return _named(modulation)
    alphabet = Constellation("custom", modulation)  # type: ignore[arg-type]
    if alphabet.is_gaussian:
        raise InputError("modulation needs at least two points that differ")
    return alphabet


@functools.lru_cache(maxsize=64)
def built_in_name(alphabet: Constellation) -> str | None:
    """The name under which `constellation` gives these points in this order, whatever the alphabet calls itself."""
    size = alphabet.size
    for name in (alphabet.name, f"{size}qam", f"{size}qam-nr", f"{size}psk", f"{size}pam", "bpsk-nr", "gaussian"):
        known = _named(name) if is_built_in(name) else None
        if known and known.size == size and np.allclose(known.points, alphabet.points, 0, 1e-9):
            return known.name
    return None


def is_built_in(name: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(_named(name))
    return False


def _named(text: str) -> Constellation:
    name = re.sub(r"[\s_\-‐-―−]", "", text.lower())
    if name in ("gaussian", "gauss"):
        return Constellation("gaussian", ())
    is_nr, name = name.endswith("nr"), name.removesuffix("nr")
    name = {"bpsk": "2psk", "qpsk": "4qam"}.get(name, name)
    match = re.fullmatch(r"([0-9]{1,9})(psk|pam|qam)|(psk|pam|qam)([0-9]{1,9})", name)
    if not match:
        raise InputError(f"unknown modulation {text!r}; choose {_KNOWN}")
    size, family = int(match[1] or match[4]), match[2] or match[3]
    limits.require_at_most(size, limits.CONSTELLATION_POINTS, f"points in modulation {text!r}")
    if size < 2 or (family == "qam" and size not in (4, 16, 64, 256)):
        raise InputError(f"modulation {text!r} is not built in; choose {_KNOWN}")
    if is_nr and (size, family) not in ((4, "qam"), (4, "psk")):
        if family != "qam" and (size, family) != (2, "psk"):
            raise InputError(f"modulation {text!r} is not in 5G NR; choose {_KNOWN}")
        return _normalised("bpsk-nr", (1 + 1j) * _pam(2)) if size == 2 else _nr_qam(size)
    if size == 2:
        return _normalised("bpsk", _pam(2))
    if family == "pam":
        return _normalised(f"{size}pam", _pam(size))
    if family == "psk" and size != 4:
        return _normalised(f"{size}psk", _gray_labelled(np.exp(2j * np.pi * np.arange(size) / size)))
    levels = _pam(math.isqrt(size))
    return _normalised("qpsk" if size == 4 else f"{size}qam", np.add.outer(levels, 1j * levels).ravel())


def _nr_qam(size: int) -> Constellation:
    """The first two bits pick the quadrant. Each further pair picks the inner or outer half of what is left."""
    bits = size.bit_length() - 1
    signs = 1 - 2 * (np.arange(size)[:, None] >> np.arange(bits)[::-1] & 1).reshape(size, -1, 2)
    levels = signs[:, -1]
    for depth in range(1, bits // 2):
        levels = signs[:, -1 - depth] * (2**depth - levels)
    return _normalised(f"{size}qam-nr", levels[:, 0] + 1j * levels[:, 1])


def _at_unit_energy(points: Complex[np.ndarray, " size"]) -> tuple[complex, ...]:
    limits.require_at_most(len(points), limits.CONSTELLATION_POINTS, "points in modulation")
    if len(np.unique(points)) < 2:
        raise InputError("modulation needs at least two points that differ")
    peak, mean = np.abs(points).max(), points.mean()
    if abs(mean) > 0.1 * peak:
        warnings.warn(f"modulation has the mean {mean:.3g}, which carries no data, and is subtracted", stacklevel=1)
    if abs(mean) > 1e-3 * peak:  # less is the rounding of a printed table, and moves no rate
        points = points - mean
        peak = np.abs(points).max()
    amplitude = peak * np.sqrt(np.mean(np.abs(points / peak) ** 2))
    # Scaling again would move the last digit of points that have unit energy already.
    return tuple(map(complex, points if abs(amplitude - 1) < 1e-12 else points / amplitude))


def _pam(size: int) -> Float[np.ndarray, " size"]:
    return _gray_labelled(np.arange(size - 1.0, -size, -2))


def _gray_labelled(points: np.ndarray) -> np.ndarray:
    """Reorder a row of points so that neighbours' indices differ in one bit."""
    positions = np.arange(len(points))
    return points[np.argsort(positions ^ (positions >> 1))]


def _normalised(name: str, points: np.ndarray) -> Constellation:
    return Constellation(name, tuple(points / np.sqrt(np.mean(np.abs(points) ** 2))))


def label_bits(bits: int) -> Float[np.ndarray, "2**bits bits"]:
    """The bits of every index, most significant first."""
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1).astype(float)


class Axis(NamedTuple):
    """The real or the imaginary part of an alphabet."""

    levels: Float[np.ndarray, " levels"]  # in the order of their labels, if they have any
    bits: Int[np.ndarray, " bits"] | None  # the places in a point's label that pick the level, if some do


@functools.lru_cache(maxsize=64)
def split_axes(alphabet: Constellation) -> tuple[Axis, ...]:
    """Both axes if the alphabet is their product, as a QAM is; or else none."""
    points, axes = np.array(alphabet.points, complex), []
    for part in (points.real, points.imag):
        _, first, level = np.unique(part.round(9), return_index=True, return_inverse=True)
        labels = label_bits(alphabet.size.bit_length() - 1 if alphabet.size else 0)
        own = np.flatnonzero(np.all(labels[first][level] == labels, axis=0)) if len(labels) == len(part) else None
        axes.append(Axis(part[np.sort(first)], own if own is not None and 2 ** len(own) == len(first) else None))
    is_product = 0 < alphabet.size == len(np.unique(points.round(9))) == len(axes[0].levels) * len(axes[1].levels)
    return tuple(axes) if is_product else ()


@functools.lru_cache(maxsize=64)
def axis_alphabet(alphabet: Constellation) -> Constellation | None:
    """The levels at unit energy, if both axes take the same four or more independently, as in a square QAM."""
    levels = [np.sort(axis.levels) for axis in split_axes(alphabet)]
    if not levels or not 4 <= len(levels[0]) == len(levels[1]) or not np.abs(levels[0] - levels[1]).max() < 1e-9:
        return None
    return Points("axis", tuple(map(complex, math.sqrt(2) * levels[0])))
