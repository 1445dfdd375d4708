"""The Tanner graph of a quasi-cyclic code. Any other code is one with blocks of size z = 1.

Values have the axes (block, z). Following an edge rotates a block, which is one contiguous copy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, Shaped


class Taps(NamedTuple):
    """For nodes of one degree: the block that each edge reads, and its rotation."""

    blocks: Int[Array, "degree nodes"]
    shifts: Int[Array, "degree nodes"]

    def read(self, values: Shaped[Array, "blocks z"]) -> Shaped[Array, "degree nodes z"]:
        z = values.shape[1]
        doubled = jnp.concatenate([values, values], axis=1).ravel()
        starts = (2 * z * self.blocks + self.shifts)[..., None]
        axes = lax.GatherDimensionNumbers(offset_dims=(2,), collapsed_slice_dims=(), start_index_map=(0,))
        return lax.gather(doubled, starts, axes, (z,), mode="promise_in_bounds")


class Graph(NamedTuple):
    """Nodes are gathered by degree, so that no work is spent on padding."""

    checks: tuple[Taps, ...]  # into the variable blocks
    variables: tuple[Taps, ...]  # into the edges, numbered in the order of `checks`
    check_places: Int[np.ndarray, " rows"]  # where each block row stands in `checks`
    variable_places: Int[np.ndarray, " columns"]

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shifts: np.ndarray, z: int) -> "Graph":
        """From each edge's block row, block column and shift. Every row and column must have an edge."""
        check_edges, check_places = _by_degree(rows)
        variable_edges, variable_places = _by_degree(columns)
        numbers = np.argsort(np.concatenate([edges.ravel() for edges in check_edges]))
        graph = cls(
            tuple(Taps(columns[edges], shifts[edges]) for edges in check_edges),
            tuple(Taps(numbers[edges], -shifts[edges] % z) for edges in variable_edges),
            check_places,
            variable_places,
        )
        return jax.tree.map(lambda table: np.asarray(table, np.int32), graph)

    def parities(self, bits: Int[Array, "columns z"]) -> Int[Array, "rows z"]:
        """H x over GF(2)."""
        sums = [taps.read(bits).sum(axis=0, dtype=bits.dtype) & 1 for taps in self.checks]
        return jnp.concatenate(sums)[self.check_places]


def _by_degree(nodes: Int[np.ndarray, " edges"]) -> tuple[list[np.ndarray], np.ndarray]:
    """A (degree, nodes) table of edges for each degree, and each node's place among the tables' columns."""
    degrees, order = np.bincount(nodes), np.argsort(nodes, kind="stable")
    first = np.cumsum(degrees) - degrees
    tables = [order[first[degrees == degree][None] + np.arange(degree)[:, None]] for degree in np.unique(degrees)]
    return tables, np.argsort(np.argsort(degrees, kind="stable"))
