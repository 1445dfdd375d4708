"""Probabilistic amplitude shaping (Böcherer, Steiner and Schulte, 2015): shaped QAM from a binary systematic code.

A matcher turns data into amplitudes, whose labels are the code's last data bits. The signs are its parity, and its
other data bits, which are the user's own. NR never sends its first 2Z data bits, so they are among those.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, UInt8

from jaxprecode.errors import InputError
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.matcher import Matcher
from jaxprecode.model.constellations import Constellation, label_bits
from jaxprecode.model.qam_axes import Axis, split_axes
from jaxprecode.nr.ldpc import MOST_DATA, unsent_data

_ROUNDING, _MOST_MOVED = 1e-3, 0.03  # of one probability, and of all together


class AmplitudeShaping(NamedTuple):
    """For one alphabet and one code."""

    matcher: Matcher  # an amplitude's index is its label
    places: Int[np.ndarray, "axes bits"]  # in a point's label: of each axis's sign, and then of its amplitude
    code: LdpcCode

    @classmethod
    def of(cls, stream: Constellation, code: LdpcCode) -> Self:
        found = [_signs_and_amplitudes(axis) for axis in split_axes(stream) if len(axis.levels) > 1]
        axes = [axis for axis in found if axis is not None]
        if not axes or len(axes) < len(found) or not _is_close(axes[0][1], axes[-1][1]):
            raise InputError(
                "the link sends shaped symbols by amplitude shaping. That needs a QAM or PAM with a bit for each sign, "
                "equally likely signs, and the same independent amplitudes on both axes, as from maxwell_boltzmann"
            )
        places, shares = np.array([own for own, _ in axes]), axes[0][1]
        bits = places.shape[1]
        if code.length % bits:
            raise InputError(f"shaped {stream.name} needs a code length that is divisible by {bits}, not {code.length}")
        if code.data_length - _unsent(code) < code.length // bits * (bits - 1):
            raise InputError(_too_low(stream, code, code.length // bits * (bits - 1)))
        return cls(Matcher.of(shares, code.length // bits), places, code)

    @property
    def data_length(self) -> int:
        """The user's bits in a word."""
        return self._unshaped + self.matcher.data_length

    def shaped(self, data: UInt8[Array, " data_length"]) -> UInt8[Array, " code_data"]:
        """The code's data, from the user's."""
        labels = jnp.asarray(label_bits(self._depth), jnp.uint8)[self.matcher.match(data[self._unshaped :])]
        return jnp.concatenate([data[: self._unshaped], labels.ravel()])

    def unshaped(self, decided: UInt8[Array, " code_data"]) -> UInt8[Array, " data_length"]:
        amplitudes = decided[self._unshaped :].reshape(-1, self._depth) @ 2 ** jnp.arange(self._depth)[::-1]
        return jnp.concatenate([decided[: self._unshaped], self.matcher.dematch(amplitudes)])

    def interleaver(self, words: int, rng: np.random.Generator) -> Int[Any, " words*length"]:
        """Which bit of these words each place of the labels carries. Whole amplitudes move, each with any sign."""
        code = self.code
        first = self._unshaped - _unsent(code)
        amplitudes = first + np.arange(self.matcher.length * self._depth)
        signs = rng.permutation(np.setdiff1d(np.arange(code.length), amplitudes))
        own: Any = np.c_[signs, amplitudes.reshape(-1, self._depth)]
        if code.generator is not None:  # the standards' codes send their data first, and others anywhere
            own = jnp.concatenate([code.data_places, code.parity_places])[own]
        every = (own[None] + code.length * np.arange(words)[:, None, None]).reshape(-1, own.shape[1])
        symbols = every[rng.permutation(len(every))].reshape(-1, self.places.size)
        return symbols[:, np.argsort(self.places.ravel())].ravel()

    @property
    def _depth(self) -> int:
        return self.places.shape[1] - 1

    @property
    def _unshaped(self) -> int:
        return self.code.data_length - self.matcher.length * self._depth


def without_rounding(stream: Constellation) -> Constellation:
    """With independent axes, if a shaped QAM's probabilities lack them only as those of a printed table do."""
    if not stream.is_shaped or split_axes(stream):
        return stream
    shares = np.array(stream.probabilities)
    grid = split_axes(Constellation(stream.name, np.subtract(stream.points, np.mean(stream.points))))  # type: ignore[arg-type]
    product = math.prod(np.bincount(axis.members, shares)[axis.members] for axis in grid)
    is_rounded = grid and np.abs(product - shares).max() < _ROUNDING and np.abs(product - shares).sum() < _MOST_MOVED
    return Constellation(stream.name, stream.points, product) if is_rounded else stream  # type: ignore[arg-type]


def _signs_and_amplitudes(axis: Axis) -> tuple[np.ndarray, np.ndarray] | None:
    """The axis's bits with its sign first, and each amplitude's probability; if one bit is a fair sign."""
    for place in range(0 if axis.bits is None else len(axis.bits)):
        bits: Any = axis.bits
        levels, shares = (
            np.moveaxis(values.reshape((2,) * len(bits)), place, 0).reshape(2, -1)
            for values in (axis.levels, axis.probabilities)
        )
        if len(bits) > 1 and _is_close(levels[0], -levels[1]) and _is_close(*shares):
            return np.r_[bits[place], np.delete(bits, place)], shares.sum(axis=0)
    return None


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-5)


def _unsent(code: LdpcCode) -> int:
    return 0 if code.rate_matching is None else 2 * code.z


def _too_low(stream: Constellation, code: LdpcCode, amplitude_bits: int) -> str:
    """With the least rate that works. NR's Z grows with the data, so that takes a search."""
    rate = code.data_length / code.length
    cause = f"the code rate {rate:.3f} is too low for shaped {stream.name}, whose signs must hold all parity"
    if code.rate_matching is None:
        return f"{cause}: the least rate is {math.ceil(1000 * amplitude_bits / code.length) / 1000:g}. Use NR's code"
    for data in range(amplitude_bits, min(code.length, MOST_DATA[1] + 1)):
        if data - unsent_data(data, code.length) >= amplitude_bits:
            rate = math.ceil(1e4 * data / code.length) / 1e4
            return f"{cause}: at this length the least rate is {rate:g}, or {data} data bits"
    return f"{cause}, and no NR code of {code.length} bits has enough data bits: use a shorter one"
