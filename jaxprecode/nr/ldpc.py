"""The LDPC code of 5G NR: TS 38.212, clauses 5.2.2, 5.3.2 and 5.4.2.1.

A word holds the data, filler bits up to a whole block, four blocks of core parity, and then one block for each
further row of checks. Blocks of nothing but filler, and rows whose parity is never sent, are left out of the graph.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, UInt8

from jaxprecode.errors import InputError
from jaxprecode.nr.base_graphs import BASE_GRAPH_1, BASE_GRAPH_2

MOST_DATA = {1: 8448, 2: 3840}  # by base graph
_LIFTING_SETS = {
    odd << power: index
    for index, odd in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if odd << power <= 384
}
_SHORT_BLOCKS = ((640, 10), (560, 9), (192, 8), (0, 6))  # base graph 2: above so many data bits, so many blocks
_CORE_ROWS = 4


class RateMatching(NamedTuple):
    """How data becomes a word of the graph, and that word the sent bits."""

    sent_places: Int[np.ndarray, " length"]
    is_filler: Bool[np.ndarray, " word"]
    core_shift: Int[np.ndarray, ""]  # the core rows add up to the first parity block, rotated by this
    z: Int[np.ndarray, ""]
    first_parity: Int[np.ndarray, ""]


def build(
    data_length: int, length: int, base_graph: int | None
) -> tuple[tuple[np.ndarray, ...], np.ndarray, int, RateMatching]:
    """The edges' rows, columns and shifts, the places of its parity bits, the lifting size, and the rate matching."""
    base_graph = _checked_base_graph(data_length, length, base_graph)
    z = _lifting_size(data_length, base_graph)
    table = _table(base_graph)
    rows, columns, shifts = table[:, 0], table[:, 1], table[:, 2 + _LIFTING_SETS[z]] % z
    first_parity, data_blocks = columns.max() - rows.max(), -(-data_length // z)

    parity = data_blocks * z + np.arange((rows.max() + 1) * z)
    sent = np.resize(np.concatenate([np.arange(2 * z, data_length), parity]), length)
    kept_rows = max(_CORE_ROWS, sent.max() // z + 1 - data_blocks)
    places = np.arange((data_blocks + kept_rows) * z)
    is_filler = (places >= data_length) & (places < parity[0])
    # Two of the three shifts in the core of this column are equal, and cancel.
    core_shift = np.bitwise_xor.reduce(shifts[(rows < _CORE_ROWS) & (columns == first_parity)])

    kept = (rows < kept_rows) & ((columns < data_blocks) | (columns >= first_parity))
    columns = np.where(columns < first_parity, columns, columns - first_parity + data_blocks)
    edges = rows[kept], columns[kept], shifts[kept]
    return (
        edges,
        parity[: kept_rows * z],
        z,
        RateMatching(
            sent.astype(np.int32), is_filler, *(np.array(value, np.int32) for value in (core_shift, z, parity[0]))
        ),
    )


def unsent_data(data_length: int, length: int) -> int:
    """2Z, for the standard's choice of the base graph."""
    return 2 * _lifting_size(data_length, _checked_base_graph(data_length, length, None))


def encode(
    parities: Callable[[Array], Array], matching: RateMatching, data: UInt8[Array, " data"]
) -> UInt8[Array, " length"]:
    """The core parity is a running sum, as in 802.16e. Every further row then gives its own block."""
    word, z = jnp.pad(data, (0, len(matching.is_filler) - len(data))), matching.z
    places = jnp.arange(len(word)) - matching.first_parity
    block, offset, rows = places // z, places % z, jnp.arange(_CORE_ROWS)[:, None]
    total = parities(word)[rows * z + (offset - matching.core_shift)[None] % z].sum(axis=0, dtype=jnp.uint8) & 1
    word = jnp.where(block == 0, total, word)
    running = jnp.sum(parities(word)[rows * z + offset[None]] * (rows < block[None]), axis=0, dtype=jnp.uint8) & 1
    word = jnp.where((block > 0) & (block < _CORE_ROWS), running, word)
    return jnp.where(block >= _CORE_ROWS, parities(word)[jnp.maximum(places, 0)], word)[matching.sent_places]


@functools.cache
def _table(base_graph: int) -> Int[np.ndarray, "edges 10"]:
    return np.array((BASE_GRAPH_1 if base_graph == 1 else BASE_GRAPH_2).split(), int).reshape(-1, 10)


def _checked_base_graph(data_length: int, length: int, base_graph: int | None) -> int:
    if data_length > MOST_DATA[1]:
        raise InputError(f"an NR code block holds at most {MOST_DATA[1]} data bits, not {data_length}")
    if length <= data_length:
        raise InputError(f"length, the sent bits, must exceed the {data_length} data bits; it is {length}")
    if base_graph is None:  # clause 6.2.2
        rate = data_length / length
        base_graph = 2 if data_length <= 292 or (data_length <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
    if isinstance(base_graph, bool) or base_graph not in (1, 2):
        raise InputError(f"base_graph must be 1, 2 or None, not {base_graph!r}")
    if data_length > MOST_DATA[base_graph]:
        raise InputError(
            f"base graph 2, the standard's choice at rates up to 1/4, holds at most {MOST_DATA[2]} data bits, "
            f"not {data_length}. Use a shorter code, or base_graph=1"
        )
    return base_graph


def _lifting_size(data_length: int, base_graph: int) -> int:
    blocks = 22 if base_graph == 1 else next(count for above, count in _SHORT_BLOCKS if data_length > above)
    return min(z for z in _LIFTING_SETS if blocks * z >= data_length)
