"""The Tanner graph of a quasi-cyclic code. Any other code is one with blocks of size z = 1.

Values have the axes (block, z). Following an edge rotates a block, which is one contiguous copy.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, Shaped


class Taps(NamedTuple):
    """For nodes of one degree: the block that each edge reads, and its rotation.

    An edge that only pads its node to that degree reads the block after the last.
    """

    blocks: Int[Array, "degree nodes"]
    shifts: Int[Array, "degree nodes"]

    def read(self, values: Shaped[Array, "blocks z"], padding: float = 0) -> Shaped[Array, "degree nodes z"]:
        z = values.shape[1]
        values = jnp.concatenate([values, jnp.full((1, z), padding, values.dtype)])
        doubled = jnp.concatenate([values, values], axis=1).ravel()
        starts = (2 * z * self.blocks + self.shifts)[..., None]
        axes = lax.GatherDimensionNumbers(offset_dims=(2,), collapsed_slice_dims=(), start_index_map=(0,))
        return lax.gather(doubled, starts, axes, (z,), mode="promise_in_bounds")


class Graph(NamedTuple):
    """Nodes are gathered by degree, so that little work is spent on padding."""

    checks: tuple[Taps, ...]  # into the variable blocks
    variables: tuple[Taps, ...]  # into the edges, numbered in the order of `checks`
    check_places: Int[np.ndarray, " rows"]  # where each block row stands in `checks`
    variable_places: Int[np.ndarray, " columns"]

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        columns: np.ndarray,
        shifts: np.ndarray,
        z: int,
        groups: int | None = None,
        degrees: Sequence[np.ndarray] | None = None,
    ) -> "Graph":
        """From each edge's block row, block column and shift. Every row and column must have an edge.

        Each degree is compiled apart, so nodes are padded to at most `groups` degrees on either side. Or else the
        checks and the variables are padded to these falling `degrees`, so that different graphs have one shape.
        """
        wanted = degrees or [np.sort(padded_degrees(np.bincount(nodes), groups))[::-1] for nodes in (rows, columns)]
        (check_edges, check_places), (variable_edges, variable_places) = map(_by_degree, (rows, columns), wanted)
        listed = np.concatenate([edges.ravel() for edges in check_edges])
        numbers = np.append(np.argsort(listed)[: len(rows)], [len(listed)])
        columns, shifts = np.append(columns, [len(variable_places)]), np.append(shifts, [0])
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


def _by_degree(
    nodes: Int[np.ndarray, " edges"], wanted: Int[np.ndarray, " nodes"]
) -> tuple[list[np.ndarray], np.ndarray]:
    """A (degree, nodes) table of edges for each degree, and each node's place among the tables' columns.

    Padding is the edge after the last.
    """
    degrees, order = np.bincount(nodes, minlength=len(wanted)), np.argsort(nodes, kind="stable")
    first, padded = np.cumsum(degrees) - degrees, wanted[np.argsort(np.argsort(-degrees, kind="stable"))]
    tables = []
    for degree in np.unique(padded):
        members, turns = padded == degree, np.arange(degree)[:, None]
        tables.append(np.where(turns < degrees[members], order.take(first[members] + turns, mode="clip"), len(nodes)))
    return tables, np.argsort(np.argsort(padded, kind="stable"))


def padded_degrees(degrees: Int[np.ndarray, " nodes"], groups: int | None) -> Int[np.ndarray, " nodes"]:
    """The degrees, raised as little as can be so that at most `groups` differ."""
    *lower, highest = np.unique(degrees)
    if groups is None or len(lower) < groups:
        return degrees
    choices = (np.array([*kept, highest]) for kept in itertools.combinations(lower, groups - 1))
    return min((kept[np.searchsorted(kept, degrees)] for kept in choices), key=np.sum)
