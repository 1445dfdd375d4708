"""The real and the imaginary part of an alphabet, where they are independent and so can be summed apart."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprecode.model.constellations import Constellation, Points, StandIn, Symbols, label_bits

_SINGLE_ROUNDING = 1e-5  # probabilities that were computed in float32 keep a symmetry only this well


class Axis(NamedTuple):
    """The real or the imaginary part of an alphabet."""

    levels: Float[np.ndarray, " levels"]  # in the order of their labels, if they have any
    bits: Int[np.ndarray, " bits"] | None  # the places in a point's label that pick the level, if some do
    members: Int[np.ndarray, " size"]  # each point's level
    probabilities: Float[np.ndarray, " levels"]

    def part_of(self, values: Any, probabilities: Any) -> tuple[Any, Any]:
        """The levels, rising, and their probabilities; from each point's value on this axis, and its probability."""
        is_at = self.members[None] == np.argsort(self.levels)[:, None]
        return values[is_at.argmax(axis=1)], (probabilities[None] * is_at).sum(axis=1)


@functools.lru_cache(maxsize=64)
def split_axes(alphabet: Constellation) -> tuple[Axis, ...]:
    """Both axes if they are independent, as in a QAM; or else none."""
    points, axes = np.array(alphabet.points, complex), []
    shares = np.array(alphabet.probabilities or np.ones(len(points)) / max(len(points), 1))
    for part in (points.real, points.imag):
        _, first, level = np.unique(part.round(9), return_index=True, return_inverse=True)
        labels = label_bits(alphabet.size.bit_length() - 1 if alphabet.size else 0)
        own = np.flatnonzero(np.all(labels[first][level] == labels, axis=0)) if len(labels) == len(part) else None
        bits, members = (
            own if own is not None and 2 ** len(own) == len(first) else None,
            first.argsort().argsort()[level],
        )
        axes.append(Axis(part[np.sort(first)], bits, members, np.bincount(members, shares)))
    is_grid = 0 < alphabet.size == len(np.unique(points.round(9))) == len(axes[0].levels) * len(axes[1].levels)
    product = math.prod(axis.probabilities[axis.members] for axis in axes)
    return tuple(axes) if is_grid and np.abs(product - shares).sum() < _SINGLE_ROUNDING else ()


def are_alike(first: Axis, second: Axis) -> bool:
    ours, theirs = (np.c_[axis.levels, axis.probabilities][np.argsort(axis.levels)] for axis in (first, second))
    return ours.shape == theirs.shape and np.abs(ours - theirs).max() < _SINGLE_ROUNDING


@functools.lru_cache(maxsize=64)
def axis_alphabet(alphabet: Constellation) -> Constellation | None:
    """The levels at unit energy, if both axes take the same four or more independently, as in a square QAM."""
    axes = split_axes(alphabet)
    if not axes or len(axes[0].levels) < 4 or not are_alike(*axes):
        return None
    levels = tuple(map(complex, math.sqrt(2) * np.sort(axes[0].levels)))
    return StandIn("axis", levels, None, True, False) if alphabet.is_shaped else Points("axis", levels)


def axis_symbols(form: Constellation, symbols: Symbols) -> Symbols:
    """Those of its `axis_alphabet`."""
    levels, probabilities = split_axes(form)[0].part_of(symbols.points.real, symbols.probabilities)
    return Symbols(math.sqrt(2) * levels, probabilities)
