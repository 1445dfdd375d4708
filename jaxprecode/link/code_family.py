"""NR codes of one length and any rate, in one shape. The rate is then data, and all of them share compiled programs."""

import functools

import numpy as np
from jaxtyping import Int

from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.graph import Graph, padded_degrees
from jaxprecode.nr import ldpc

CODE_RATES = np.arange(2, 186) / 200  # up to that of NR's highest MCS


def data_lengths(length: int) -> Int[np.ndarray, " rates"]:
    return np.round(CODE_RATES * length).astype(int)


@functools.lru_cache(maxsize=64)
def family_code(data_length: int, length: int) -> LdpcCode:
    """`LdpcCode.nr` for one of the `data_lengths`, with blocks of one bit. Its data is padded with zeros."""
    (rows, columns, shifts), _, z, matching = ldpc.build(data_length, length, None)
    offsets, degrees = np.arange(z), _envelope(length)
    checks, variables = (
        (rows[:, None] * z + offsets).ravel(),
        (columns[:, None] * z + (shifts[:, None] + offsets) % z).ravel(),
    )
    is_filler = np.pad(matching.is_filler, (0, len(degrees[1]) - len(matching.is_filler)), constant_values=True)
    places = np.arange(data_lengths(length)[-1], dtype=np.int32)
    return LdpcCode(
        Graph.of(checks, variables, 0 * checks, 1, degrees=degrees),
        np.where(places < data_length, places, len(is_filler) - 1).astype(np.int32),
        np.zeros(0, np.int32),
        None,
        1,
        matching._replace(is_filler=is_filler),
    )


@functools.lru_cache(maxsize=4)
def _envelope(length: int) -> list[Int[np.ndarray, " nodes"]]:
    """For checks and for variables: the highest degree that the n-th node has in any code. The last is filler."""
    envelope = np.zeros((2, 3 * length + 2**12), int)
    for data_length in data_lengths(length).tolist():
        edges, _, z, _ = ldpc.build(data_length, length, None)
        for highest, nodes in zip(envelope, edges, strict=False):
            own = np.repeat(np.sort(np.bincount(nodes))[::-1], z)
            highest[: len(own)] = np.maximum(highest[: len(own)], own)
    return [padded_degrees(np.append(highest[highest > 0], 1), 4) for highest in envelope]
