"""The precoders that a user is offered. Each set begins with silence, and goes up in rank.

Users are padded to the most antennas and streams, and a rank is the number of columns that are not zero. So
ranks and modulations are data, and trying another compiles nothing. Every power limit is one.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Complex, Int

from jaxprecode.model.channels import Channel, centred
from jaxprecode.nr.codebook import Coherence, PortOrder, subset

Matrix = Complex[np.ndarray, "tx rank"]
Padded = Complex[np.ndarray, "tx streams"]
Blocks = Complex[np.ndarray, "users tx streams"]  # one precoder for each user
Candidates = Complex[np.ndarray, "entries tx streams"]  # the precoders that one user may choose from
Modes = Complex[np.ndarray, "tx tx"]  # one user's eigenbeams, the strongest first
MOST_LAYERS = 4  # of a user's one codeword, on slots
MOST_BITS = 12  # of all users in one channel use, behind ML detection: 4096 joint vectors


@dataclasses.dataclass(frozen=True)
class Handset:
    """One user's limits."""

    tx: int
    most_streams: int
    per_antenna: bool
    shape: tuple[int, int]  # to which its precoders are padded
    codebook: Mapping[tuple[int, int], Matrix] | None = None  # by rank and TPMI. Without one, its precoder is free

    def with_codebook(self, coherence: Coherence, full_power: bool, port_order: PortOrder) -> Self:
        rows = [0, 2, 1, 3] if port_order == "interleaved" and self.tx == 4 else slice(None)
        codebook = {
            (rank, tpmi): entry[rows] / (np.linalg.norm(entry) if full_power else 1)
            for rank in range(1, self.most_streams + 1)
            for tpmi, entry in subset(self.tx, rank, coherence).items()
        }
        return dataclasses.replace(self, codebook=codebook)

    def entries(self, modes: Modes) -> Candidates:
        """Its codebook, or else its eigenbeams."""
        return self.candidates(self.codebook.values()) if self.codebook else self.beams(modes)

    def tpmi(self, matrix: Matrix) -> int | None:
        """Of a precoder at a power limit of one. Silence and a lone antenna have none."""
        for (rank, tpmi), entry in (self.codebook or {}).items():
            if self.tx > 1 and rank == matrix.shape[1] and np.allclose(entry, matrix):
                return tpmi
        return None

    def antennas(self) -> Candidates:
        """No precoding: each stream has an antenna of its own."""
        return self.beams(np.eye(self.tx))

    def beams(self, directions: Complex[np.ndarray, "tx tx"]) -> Candidates:
        """Equal power on the first one, two, … directions."""
        return self.candidates(self.at_full_power(directions[:, :rank]) for rank in range(1, self.most_streams + 1))

    def random_beams(self, modes: Modes, rng: np.random.Generator, each: int) -> Candidates:
        """Eigenbeams, and `each` random sets of beams of every rank. One may avoid the other users."""
        bases = [modes, *np.linalg.qr(_noise(rng, each, self.tx, self.tx))[0]]
        return self.candidates(
            self.at_full_power(basis[:, :rank]) for rank in range(1, self.most_streams + 1) for basis in bases
        )

    def neighbours(self, block: Padded, modes: Modes, weak: bool = True) -> Candidates:
        """Eigenbeams, and the present beams with one fewer or one more, which may be `weak`."""
        own = block[: self.tx, np.any(block, axis=0)]
        rank, left = own.shape[1], np.linalg.svd(own)[0] if own.size else modes
        found = [np.delete(own, column, axis=1) for column in range(rank)] + [left[:, : max(rank - 1, 0)]]
        changed = self.candidates(self.at_full_power(matrix) for matrix in found if matrix.size)
        return np.concatenate(
            [self.beams(modes), changed[1:], [self.widened(block, modes, share) for share in (1, 0.5)[: 1 + weak]]]
        )

    def widened(self, block: Padded, modes: Modes, share: float) -> Padded:
        """With one more stream if it may, on the strongest free mode, at this share of the others' amplitude."""
        own = block[: self.tx, np.any(block, axis=0)]
        rank = own.shape[1]
        if rank in (0, self.most_streams):
            return block if rank else self.beams(modes)[1]
        unused = np.linalg.svd(own)[0][:, rank:]
        free = unused @ unused.conj().T @ modes
        lengths = np.linalg.norm(free, axis=0)
        best = np.argmax(lengths > 0.7 * lengths.max())
        beam = share * np.linalg.norm(own) / np.sqrt(rank) * free[:, best] / lengths[best]
        return self.candidates([self.at_full_power(np.column_stack([own, beam]))])[1]

    def perturbed(self, block: Padded, rng: np.random.Generator) -> Padded:
        """Eigenbeams are saddle points. This moves the beams a little, and mixes their streams."""
        own = block[: self.tx, np.any(block, axis=0)]
        if not own.size:
            return block
        rank = own.shape[1]
        rotation = np.linalg.qr(np.eye(rank) + 0.2 * _noise(rng, rank, rank))[0]
        return self.candidates(
            [self.at_full_power(own @ rotation + 0.1 * _noise(rng, *own.shape) / np.sqrt(own.size))]
        )[1]

    def at_full_power(self, matrix: Matrix) -> Matrix:
        if not self.per_antenna:
            return matrix / np.linalg.norm(matrix)
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        return matrix / np.where(lengths > 1e-9, lengths * np.sqrt(self.tx), 1)

    def candidates(self, matrices: Iterable[Matrix]) -> Candidates:
        entries = [np.zeros((0, 0)), *matrices]
        candidates = np.zeros((len(entries), *self.shape), complex)
        for padded, matrix in zip(candidates, entries, strict=True):
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
        return candidates


def ranks(blocks: Complex[np.ndarray, "*batch tx streams"]) -> Int[np.ndarray, "*batch"]:
    return np.any(blocks, axis=-2).sum(axis=-1)


def of_rank(candidates: Candidates, rank: int) -> Candidates:
    return candidates[ranks(candidates) == rank]


def with_block(blocks: Blocks, user: int, block: Padded) -> Blocks:
    changed = blocks.copy()
    changed[user] = block
    return changed


def eigenbeams(channel: Channel) -> Modes:
    channel = centred(channel)
    return np.asarray(channel.u_tx)[:, np.argsort(-np.sum(channel.coupling, axis=0), kind="stable")]


def eigenbeams_of_samples(
    channels: Complex[np.ndarray, "*count rx users tx"], handsets: Sequence[Handset]
) -> list[Modes]:
    """From these channels alone. A channel's own modes were fitted to its held-out samples too."""
    rows = (channels[..., user, : handset.tx].reshape(-1, handset.tx) for user, handset in enumerate(handsets))
    return [np.linalg.eigh(own.conj().T @ own)[1][:, ::-1] for own in rows]


def _noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
