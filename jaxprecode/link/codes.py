"""Binary LDPC codes, with systematic encoders."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Int, UInt8, UInt32

from jaxprecode._jax.numerics import is_traced
from jaxprecode.errors import InputError
from jaxprecode.link.graph import Graph
from jaxprecode.model import limits
from jaxprecode.model.checks import positive_count
from jaxprecode.nr import ldpc
from jaxprecode.text import summarised

if TYPE_CHECKING:
    from scipy.sparse import sparray

# IEEE 802.16e-2005, rate 1/2: the shifts for z = 96. A dot is a zero block.
_IEEE_80216E = """
 . 94 73  .  .  .  .  . 55 83  .  .  7  0  .  .  .  .  .  .  .  .  .  .
 . 27  .  .  . 22 79  9  .  .  . 12  .  0  0  .  .  .  .  .  .  .  .  .
 .  .  . 24 22 81  . 33  .  .  .  0  .  .  0  0  .  .  .  .  .  .  .  .
61  . 47  .  .  .  .  . 65 25  .  .  .  .  .  0  0  .  .  .  .  .  .  .
 .  . 39  .  .  . 84  .  . 41 72  .  .  .  .  .  0  0  .  .  .  .  .  .
 .  .  .  . 46 40  . 82  .  .  . 79  0  .  .  .  .  0  0  .  .  .  .  .
 .  . 95 53  .  .  .  .  . 14 18  .  .  .  .  .  .  .  0  0  .  .  .  .
 . 11 73  .  .  .  2  .  . 47  .  .  .  .  .  .  .  .  .  0  0  .  .  .
12  .  .  . 83 24  . 43  .  .  . 51  .  .  .  .  .  .  .  .  0  0  .  .
 .  .  .  .  . 94  . 59  .  . 70 72  .  .  .  .  .  .  .  .  .  0  0  .
 .  .  7 65  .  .  .  . 39 49  .  .  .  .  .  .  .  .  .  .  .  .  0  0
43  .  .  .  . 66  . 41  .  .  . 26  7  .  .  .  .  .  .  .  .  .  .  0
"""


@summarised()
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LdpcCode:
    """A code. Build one with `ieee80216e`, `nr`, `from_parity_checks` or `jaxprecode.load_code`.

    Attributes:
        data_places: where the data bits stand in a codeword, before any rate matching.
        rate_matching: which bits of a codeword are sent, or None if each is sent once.
    """

    graph: Graph
    data_places: Int[np.ndarray, " data"]
    parity_places: Int[np.ndarray, " parity"]
    generator: UInt32[np.ndarray, "parity packed"] | None  # the standards' codes need none
    z: int = dataclasses.field(metadata={"static": True})
    rate_matching: ldpc.RateMatching | None = None

    @classmethod
    def ieee80216e(cls, length: int = 9600) -> Self:
        """The rate-1/2 code of IEEE 802.16e, at any length divisible by 24.

        The standard stops at 2304 bits. Longer codes, such as the default of 9600, extend its rule for the shifts.

        Args:
            length: the bits in a codeword.

        Returns:
            The code.
        """
        limits.require_at_most(positive_count(length, "length"), limits.CODE_LENGTH, "bits in a codeword")
        if length % 24:
            raise InputError(f"length must be divisible by 24, as {24 * (length // 24 + 1)} is; not {length}")
        base = np.array(_IEEE_80216E.replace(".", "-1").split(), int).reshape(12, 24)
        (rows, columns), z = np.nonzero(base >= 0), length // 24
        data, parity = np.split(np.arange(length, dtype=np.int32), 2)  # one type in either precision
        return cls(Graph.of(rows, columns, base[rows, columns] * z // 96, z), data, parity, None, z)

    @classmethod
    def nr(cls, data_length: int, length: int, *, base_graph: int | None = None) -> Self:
        """One code block of 5G NR (TS 38.212), without a CRC or a bit interleaver.

        Rate matching is that of redundancy version 0, and repeats bits once all are sent. Above a rate of about 0.9, a
        short code may send too little parity for belief propagation to recover the punctured bits at any SNR.

        Args:
            data_length: the data bits, at most 8448.
            length: the bits that are sent.
            base_graph: 1 or 2. The default is the standard's choice.

        Returns:
            The code.
        """
        data_length, length = positive_count(data_length, "data_length"), positive_count(length, "length")
        limits.require_at_most(length, limits.CODE_LENGTH, "bits in a codeword")
        edges, parity, z, rate_matching = ldpc.build(data_length, length, base_graph)
        graph = Graph.of(edges[0], edges[1], edges[2], z, groups=3)  # each degree takes its time to compile
        return cls(graph, np.arange(data_length, dtype=np.int32), parity.astype(np.int32), None, z, rate_matching)

    @classmethod
    def from_parity_checks(cls, matrix: "ArrayLike | sparray") -> Self:
        """The code whose words satisfy H x = 0 over GF(2).

        Args:
            matrix: H, of shape (checks, length), dense or SciPy sparse. Its rows may be dependent.

        Returns:
            The code.
        """
        from scipy.sparse import coo_array

        sparse = coo_array(matrix)
        limits.require_at_most(
            sparse.shape[0] * sparse.shape[-1], limits.PARITY_ENTRIES, "entries in the parity-check matrix"
        )
        sparse.sum_duplicates()
        sparse.eliminate_zeros()
        if sparse.ndim != 2 or np.any(sparse.data != 1):
            raise InputError("the parity-check matrix must have two axes, and hold only zeros and ones")
        rows, columns = np.unique(sparse.row, return_inverse=True)[1], sparse.col
        if len(np.unique(columns)) < sparse.shape[1]:
            raise InputError("the parity-check matrix has a column of zeros: that bit is in no check")
        data, parity, generator = _eliminate(rows, columns)
        if not len(data):
            raise InputError("the parity-check matrix has full column rank, so the code carries no data")
        return cls(Graph.of(rows, columns, 0 * rows, 1), data, parity, generator, 1)

    @property
    def length(self) -> int:
        """The bits that are sent."""
        if self.rate_matching is not None:
            return len(self.rate_matching.sent_places)
        return self.data_length + len(self.parity_places)

    @property
    def data_length(self) -> int:
        return len(self.data_places)

    def encode(self, data: Int[ArrayLike, "*words data"]) -> UInt8[Array, "*words length"]:
        """Encode, in linear time for the standards' codes.

        Args:
            data: bits, of shape (..., data_length).

        Returns:
            Codewords, of shape (..., length).
        """
        if np.shape(data)[-1:] != (self.data_length,):
            raise InputError(
                f"data must have {self.data_length} bits on its last axis, but its shape is {np.shape(data)}"
            )
        if not is_traced(data) and not np.isin(data, (0, 1)).all():
            raise InputError("data must hold only zeros and ones")
        return _encode(self, jnp.asarray(data, jnp.uint8))


@jax.jit
def _encode(code: LdpcCode, data: UInt8[Array, "*words data"]) -> UInt8[Array, "*words length"]:
    def encode_word(word: Array) -> Array:
        if code.rate_matching is not None:
            return ldpc.encode(
                lambda bits: code.graph.parities(bits.reshape(-1, code.z)).ravel(), code.rate_matching, word
            )
        if code.generator is None:
            return jnp.concatenate([word, _accumulate(code, word)])
        parity = _multiply(code.generator, word)
        return jnp.zeros(code.length, jnp.uint8).at[code.data_places].set(word).at[code.parity_places].set(parity)

    words = lax.map(encode_word, data.reshape(-1, code.data_length))
    return words.reshape(*data.shape[:-1], code.length)


def _accumulate(code: LdpcCode, word: UInt8[Array, " data"]) -> UInt8[Array, " parity"]:
    """The sum of all block rows gives the first parity block. The rest are running sums."""
    blocks = jnp.pad(word.reshape(12, code.z), ((0, 12), (0, 0)))
    first = code.graph.parities(blocks).sum(axis=0, dtype=jnp.uint8) & 1
    rest = jnp.cumsum(code.graph.parities(blocks.at[12].set(first))[:-1], axis=0, dtype=jnp.uint8) & 1
    return jnp.concatenate([first, rest.ravel()])


def _multiply(generator: UInt32[np.ndarray, "parity packed"], word: UInt8[Array, " data"]) -> UInt8[Array, " parity"]:
    bits = jnp.pad(word, (0, -len(word) % 32)).reshape(-1, 32).astype(jnp.uint32)
    packed = jnp.sum(bits << jnp.arange(32, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
    return (lax.population_count(generator & packed[None]).sum(axis=1) & 1).astype(jnp.uint8)


def _eliminate(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss–Jordan over GF(2), from the last column: the data places, the parity places, and their map."""
    length = columns.max() + 1
    matrix = np.zeros((rows.max() + 1, -(-length // 8)), np.uint8)
    np.bitwise_or.at(matrix, (rows, columns // 8), (1 << columns % 8).astype(np.uint8))
    is_free, pivots = np.ones(len(matrix), bool), {}
    for column in range(length - 1, -1, -1):
        hits = np.flatnonzero(matrix[:, column // 8] >> column % 8 & 1)
        if is_free[hits].any():
            pivots[column] = row = hits[is_free[hits]][0]
            is_free[row] = False
            matrix[hits[hits != row]] ^= matrix[row]
    data = np.setdiff1d(np.arange(length), list(pivots))
    kept = np.unpackbits(matrix[list(pivots.values())], axis=1, bitorder="little")[:, data]
    packed = np.packbits(np.pad(kept, ((0, 0), (0, -len(data) % 32))), axis=1, bitorder="little")
    return data.astype(np.int32), np.array(list(pivots), np.int32), np.ascontiguousarray(packed).view("<u4")
