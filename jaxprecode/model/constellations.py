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
from jaxtyping import Complex, Float

from jaxprecode._jax.numerics import abs2, is_traced
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array, nonnegative_array, plain

RAREST = 1e-9  # is added to a probability before its logarithm is taken
_KNOWN = (
    "bpsk, qpsk, 8psk (M-PSK), 4pam (M-PAM), 16qam, 64qam, 256qam, gaussian, or a list of points; "
    "for the labels of 5G NR, add -nr to bpsk, qpsk or a QAM"
)


class _Equal(tuple[float, ...]):
    """Probabilities that were not given. They pass on to any number of points, as in `dataclasses.replace`."""


@dataclasses.dataclass(frozen=True)
class Constellation:
    """An alphabet of points with their probabilities. A point's index is its bit label, most significant bit first.

    Gaussian input has no points. `constellation` builds the usual alphabets, and `maxwell_boltzmann` shapes them.

    Attributes:
        name: such as "16qam", or "custom". It is only a caption: every computation goes by the points.
        points: set to zero mean and unit energy under the probabilities. Several labels may share a point.
        probabilities: one for each point, equal by default. They add up to one, and may be zero or traced.
    """

    name: str
    points: tuple[complex, ...]
    probabilities: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"a constellation's name must be text, not {self.name!r}")
        if is_traced(self.points) and not self.is_shaped:
            raise InputError(
                "a Constellation is static: give traced points to with_modulation or mutual_information themselves"
            )
        is_gaussian = isinstance(self.points, Sized) and getattr(self.points, "ndim", 1) > 0 and not len(self.points)
        points = np.zeros(0) if is_gaussian else finite_array(self.points, "modulation", 1)
        limits.require_at_most(len(points), limits.CONSTELLATION_POINTS, "points in modulation")
        shares = _checked_probabilities(self.probabilities, len(points)) if self.is_shaped else None
        if is_traced(points, shares):
            vars(self).update(
                points=normalised(points, shares), probabilities=shares, has_traced_points=is_traced(points)
            )
        elif shares is None or np.ptp(shares) < 1e-7 * shares.max():
            equal = _Equal(1 / len(points) for _ in points)
            vars(self).update(points=() if is_gaussian else _at_unit_energy(points), probabilities=equal)
        else:
            vars(self).update(points=_at_unit_energy(points, shares), probabilities=tuple(shares.tolist()))

    def __repr__(self) -> str:
        if self.name == built_in_name(self):
            return f"constellation({self.name!r})"
        return f"Constellation({self.name!r}, {self.points}{f', {self.probabilities}' * self.is_shaped})"

    @property
    def is_gaussian(self) -> bool:
        return not self.size

    @property
    def is_shaped(self) -> bool:
        """Whether its points are not equally likely."""
        return not (self.probabilities is None or isinstance(self.probabilities, _Equal))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def bits(self) -> float:
        """The length of a label."""
        return math.inf if self.is_gaussian else math.log2(self.size)

    @property
    def entropy(self) -> Any:
        """−Σ p log2 p, the bits that a symbol carries."""
        return entropy_of(self.probabilities) if self.is_shaped else self.bits


class Points(Constellation):
    """Points that a sum runs over, taken as they are: a part of an alphabet, or traced ones."""

    def __post_init__(self) -> None:
        pass


@dataclasses.dataclass(frozen=True, repr=False)
class StandIn(Points):
    """The static part of an alphabet whose `Symbols` are data. Its own points have only the structure that holds."""

    has_probabilities: bool = False
    has_traced_points: bool = True  # or else the probabilities only shift and scale them

    def __repr__(self) -> str:
        return f"<{self.name}, traced>"

    @property
    def is_shaped(self) -> bool:
        return self.has_probabilities

    @property
    def entropy(self) -> Any:
        if self.is_shaped:
            raise InputError("traced probabilities are the user's data: see its probabilities, or problem.bits_sent")
        return self.bits


class Symbols(NamedTuple):
    """The part of an alphabet that is data."""

    points: Complex[Array, " size"]
    probabilities: Float[Array, " size"] | None = None


Modulation = str | Constellation | ArrayLike | Sequence[complex]
Alphabet = tuple[Constellation, ...]  # one for each stream


def alphabet_size(alphabet: Alphabet) -> int:
    """The number of vectors. Gaussian streams do not count."""
    return math.prod(stream.size or 1 for stream in alphabet)


def pseudo_variances(alphabet: Sequence[Constellation]) -> Complex[np.ndarray, " streams"]:
    """E[d²] of each stream. Its size is one for BPSK and PAM, and zero for a *proper* alphabet, such as QPSK."""
    each = (np.average(np.square(stream.points or [0]), weights=stream.probabilities or None) for stream in alphabet)
    squares = np.array(list(each), complex)
    return np.where(np.abs(squares) > 1e-3, squares, 0)


def entropy_of(probabilities: Any) -> Any:
    """In bits. Its derivative is finite at a probability of zero."""
    xp: Any = jnp if is_traced(probabilities) else np
    shares = xp.asarray(probabilities)
    return -xp.sum(shares * xp.log2(shares + RAREST), axis=-1) + 0.0


def normalised(points: Any, probabilities: Any = None) -> Complex[Array, " size"]:
    """At zero mean and unit energy, for traced values."""
    points = points - jnp.average(points, weights=probabilities)
    return points / jnp.sqrt(jnp.average(abs2(points), weights=probabilities))


def is_several(modulation: Any) -> bool:
    """Whether this is a list of alphabets, and not one alphabet's name or points."""
    modulation = plain(modulation, "modulation")
    return isinstance(modulation, list | tuple) and any(
        isinstance(each, str | Constellation | list | tuple) or np.ndim(each) for each in modulation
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


def built_in_name(alphabet: Constellation) -> str | None:
    """The name under which `constellation` gives these points in this order, whatever the alphabet calls itself."""
    return None if alphabet.is_shaped else _name_of_points(alphabet)


@functools.lru_cache(maxsize=64)
def _name_of_points(alphabet: Constellation) -> str | None:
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


def _checked_probabilities(given: Any, size: int) -> Any:
    if not size:
        raise InputError("Gaussian input has no points, and so takes no probabilities")
    shares = nonnegative_array(given, "probabilities", 1)
    if len(shares) != size:
        raise InputError(f"probabilities: {len(shares)} values for {size} points")
    if is_traced(shares):  # which cannot be refused
        return jnp.where(shares.min() >= 0, shares, jnp.nan) / shares.sum()
    if abs(shares.sum() - 1) > 0.01:  # less is the rounding of a printed table
        raise InputError(f"probabilities must add up to one, but their sum is {shares.sum():.6g}")
    return shares if abs(shares.sum() - 1) < 1e-12 else shares / shares.sum()


def _at_unit_energy(points: Complex[np.ndarray, " size"], shares: np.ndarray | None = None) -> tuple[complex, ...]:
    if len(np.unique(points if shares is None else points[shares > 0])) < 2:
        raise InputError("modulation needs at least two points that differ" + " and are sent" * (shares is not None))
    peak, mean = np.abs(points).max(), np.average(points, weights=shares)
    if shares is None and abs(mean) > 0.1 * peak:
        warnings.warn(f"modulation has the mean {mean:.3g}, which carries no data, and is subtracted", stacklevel=1)
    if abs(mean) > (1e-3 if shares is None else 1e-12) * peak:  # less is the rounding of a table, and moves no rate
        points = points - mean
        peak = np.abs(points).max()
    amplitude = peak * np.sqrt(np.average(np.abs(points / peak) ** 2, weights=shares))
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
