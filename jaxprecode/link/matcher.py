"""A constant-composition distribution matcher: data bits to amplitudes that always have the same counts, and back.

It is arithmetic coding in 30-bit integers. The data, as a binary fraction, is a point in an interval that each
amplitude narrows by its share of those still to come. The last interval holds only that fraction, so nothing is lost.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, UInt8

from jaxprecode._jax import loops
from jaxprecode.model import limits

_PRECISION = 30  # bits of an interval's width
_LONGEST = 46340  # amplitudes, whose square must fit 31 bits


class _Interval(NamedTuple):
    width: Int[Array, ""]  # at least half of 2**_PRECISION
    place: Int[Array, ""]  # the bits that have been shifted out
    counts: Int[Array, " amplitudes"]  # still to come

    @property
    def edges(self) -> Int[Array, " amplitudes+1"]:
        """⌊width × the share of all smaller amplitudes⌋, without overflow."""
        ends = jnp.pad(jnp.cumsum(self.counts, dtype=jnp.int32), (1, 0))
        return self.width // ends[-1] * ends + self.width % ends[-1] * ends // ends[-1]

    def narrowed(self, amplitude: Int[Array, ""]) -> "_Interval":
        width = jnp.diff(self.edges)[amplitude]
        shift = jnp.maximum(lax.clz(width) - (32 - _PRECISION), 0)
        return _Interval(width << shift, self.place + shift, self.counts - (jnp.arange(len(self.counts)) == amplitude))


class Matcher(NamedTuple):
    """For words in which amplitude i stands `counts[i]` times."""

    counts: tuple[int, ...]

    @classmethod
    def of(cls, probabilities: Any, length: int) -> Self:
        """With the counts that are nearest to these probabilities."""
        limits.require_at_most(length, _LONGEST, "amplitudes in a shaped codeword", "Use a shorter code")
        wanted = length * np.asarray(probabilities) / np.sum(probabilities)
        counts = np.floor(wanted).astype(int)
        counts[np.argsort(counts - wanted, stable=True)[: length - counts.sum()]] += 1
        return cls(tuple(counts.tolist()))

    @property
    def length(self) -> int:
        return sum(self.counts)

    @property
    def data_length(self) -> int:
        """log2 of the number of such words, less the most that rounding can widen an interval."""
        nats = math.lgamma(self.length + 1) - sum(math.lgamma(count + 1) for count in self.counts)
        rounding = sum(1 + math.log(count) for count in self.counts if count) * self.length * 2.0 ** (1 - _PRECISION)
        return max(math.floor((nats - rounding) / math.log(2)), 0)

    def match(self, data: UInt8[Array, " data_length"]) -> Int[Array, " length"]:
        """The amplitudes' indices."""
        padded = jnp.pad(data.astype(jnp.int32), (0, 3 * _PRECISION))
        windows = sum(padded[n : len(padded) - _PRECISION + n] << _PRECISION - 1 - n for n in range(_PRECISION))

        def emit(state: tuple[_Interval, Array], _: Array) -> tuple[tuple[_Interval, Array], Array]:
            interval, offset = state
            amplitude = jnp.sum(interval.edges[1:] <= offset, dtype=jnp.int32)
            following = interval.narrowed(amplitude)
            shift = following.place - interval.place
            fresh = jnp.take(windows, interval.place + _PRECISION, mode="clip") >> _PRECISION - shift
            return (following, (offset - interval.edges[amplitude]) << shift | fresh), amplitude

        return loops.scan(emit, (self._whole(), jnp.asarray(windows)[0]), jnp.arange(self.length))[1]

    def dematch(self, amplitudes: Int[Array, " length"]) -> UInt8[Array, " data_length"]:
        """The data. Amplitudes of another composition, as from a failed decoder, give wrong data."""

        def absorb(interval: _Interval, amplitude: Array) -> tuple[_Interval, tuple[Array, Array]]:
            amplitude = jnp.where(interval.counts[amplitude] > 0, amplitude, jnp.argmax(interval.counts))
            return interval.narrowed(amplitude), (interval.place, interval.edges[amplitude])

        def add(carry: Array, column: Array) -> tuple[Array, Array]:
            return (carry + column) >> 1, (carry + column) & 1

        places, edges = loops.scan(absorb, self._whole(), amplitudes)[1]
        # The lower end is the sum of all edges. Ones in every place beyond the data round it up.
        digits = jnp.arange(_PRECISION, dtype=jnp.int32)[None]
        columns = (jnp.arange(self.data_length + 3 * _PRECISION) >= self.data_length).astype(jnp.int32)
        columns = columns.at[places[:, None] + digits].add(edges[:, None] >> _PRECISION - 1 - digits & 1, mode="drop")
        return loops.scan(add, jnp.int32(0), columns[::-1])[1][::-1][: self.data_length].astype(jnp.uint8)

    def _whole(self) -> _Interval:
        return _Interval(jnp.int32(2**_PRECISION), jnp.int32(0), jnp.array(self.counts, jnp.int32))
