"""The BICM rate H(d) − Σ_bits H(bit | y) of an alphabet on a Gaussian channel, as a smooth table.

That is Σ_bits I(bit; y) for equally likely points. With shaping it starts below zero.
Its argument is x = log(1 + SINR), the capacity in nats. In x, every table starts as a straight line and bends
gently, and that of Gaussian input stays one.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxprecode.model.constellations import Constellation, entropy_of, label_bits
from jaxprecode.model.qam_axes import split_axes

Tables = Float[Array | np.ndarray, "alphabets cells 4"]  # a cubic for each cell
_STEP, _CELLS = 1 / 8, 192


def tables_of(alphabets: Sequence[Constellation], by_level: bool = False) -> Float[np.ndarray, "alphabets cells 4"]:
    """`by_level` gives I(d; y) instead, which multistage decoding reaches."""
    return np.stack([_table(alphabet, by_level) for alphabet in alphabets])


def bit_rate(tables: Tables, which: Int[Array | np.ndarray, "*#shape"], capacity: Float[Array, "*#shape"]) -> Array:
    """In bits, from the table `which`. The last cell is a straight line, and goes on for ever."""
    place = jnp.maximum(capacity, 0) / _STEP
    cell = jnp.minimum(place, _CELLS - 1).astype(jnp.int32)
    offset, index = place - cell, which.astype(np.int32) * _CELLS + cell
    rows = jnp.asarray(tables, float).reshape(-1, 4).T
    a, b, c, d = (row.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows)
    return a + offset * (b + offset * (c + offset * d))


@functools.lru_cache(maxsize=32)
def _table(alphabet: Constellation, by_level: bool) -> Float[np.ndarray, "cells 4"]:
    """Cubic Hermite pieces."""
    edges = _STEP * np.arange(_CELLS + 1)
    if alphabet.is_gaussian:
        values, slopes = edges / math.log(2), np.full(len(edges), _STEP / math.log(2))
    else:
        parts = collections.Counter(_axes(alphabet))  # the two axes of a square QAM are equal
        values, ahead = (
            np.sum([count * _curve(part, edges + shift, by_level) for part, count in parts.items()], 0)
            for shift in (0, 1e-6)
        )
        slopes = (ahead - values) * _STEP / 1e-6
    rise, first, second = np.diff(values), slopes[:-1], slopes[1:]
    pieces = np.stack([values[:-1], first, 3 * rise - 2 * first - second, first + second - 2 * rise], axis=1)
    pieces[-1, 1:] = first[-1] * alphabet.is_gaussian, 0, 0
    return pieces


def _axes(alphabet: Constellation) -> list[tuple[tuple[complex, ...], tuple[float, ...]]]:
    """Points in the order of their labels, with their probabilities: for each axis where the bits part that way."""
    axes = [(tuple(axis.levels), tuple(axis.probabilities)) for axis in split_axes(alphabet) if axis.bits is not None]
    return [(alphabet.points, alphabet.probabilities)] if len(axes) < 2 else [axis for axis in axes if len(axis[0]) > 1]


def _curve(part: tuple[Any, Any], capacities: np.ndarray, by_level: bool) -> np.ndarray:
    """The entropy, less the mean entropy of each bit's posterior, or of the point's."""
    points, prior = map(np.array, part)
    (noise, weights), labels = _noise_nodes(points), label_bits(int(math.log2(len(points))))
    gaps = points[:, None, None] - points[None, None]
    square, cross = np.abs(gaps) ** 2, 2 * (gaps * noise.conj()[..., None]).real
    rates = np.full(len(capacities), entropy_of(prior) if np.ptp(prior) else float(labels.shape[1]))
    for index, snr in enumerate(np.expm1(capacities)):
        mass = np.exp(np.maximum(-snr * square - math.sqrt(snr) * cross, -300)) * prior
        shares = (mass if by_level else mass @ np.c_[labels, 1 - labels]) / mass.sum(axis=2, keepdims=True)
        entropy = -prior @ (shares * np.log2(shares + 1e-300)).sum(axis=2) @ weights
        if entropy < 1e-9:
            break
        rates[index] -= entropy
    return rates


def _noise_nodes(points: np.ndarray) -> tuple[Complex[np.ndarray, "#points nodes"], Float[np.ndarray, " nodes"]]:
    """Gauss–Hermite nodes. In the plane each point turns them its own way, so that their errors cancel."""
    is_real = np.isrealobj(points)
    order = int(np.clip(2**13 / len(points), 8, 96) if is_real else np.clip(2**7 / math.sqrt(len(points)), 5, 24))
    nodes, weights = np.polynomial.hermite.hermgauss(order)
    nodes, weights = nodes[weights > 1e-16], weights[weights > 1e-16] / weights.sum()
    if is_real:
        return nodes[None], weights
    turns = np.exp(1j * math.pi * (3 - 5**0.5) * np.arange(len(points)))
    return np.outer(turns, np.add.outer(nodes, 1j * nodes)), np.outer(weights, weights).ravel()
