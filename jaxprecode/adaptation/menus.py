"""The precoders that a user is offered. Every menu begins with silence, and goes up in rank."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex

from jaxprecode.adaptation.choice import Menu

Padded = Complex[np.ndarray, "tx streams"]
Matrix = Complex[np.ndarray, "tx rank"]


@dataclasses.dataclass(frozen=True)
class Handset:
    """One user's limits."""

    tx: int
    most_streams: int
    per_antenna: bool
    shape: tuple[int, int]  # to which its precoders are padded

    def antennas(self) -> Menu:
        """No precoding: each stream has an antenna of its own."""
        return self.beams(np.eye(self.tx))

    def beams(self, directions: Complex[np.ndarray, "tx tx"]) -> Menu:
        """Equal power on the first one, two, … directions."""
        return self.menu(self.at_full_power(directions[:, :rank]) for rank in range(1, self.most_streams + 1))

    def scattered(self, modes: Complex[np.ndarray, "tx tx"], rng: np.random.Generator, each: int) -> Menu:
        """Eigenbeams, and `each` random sets of beams of every rank. One may avoid the other users."""
        bases = [modes, *np.linalg.qr(_noise(rng, each, self.tx, self.tx))[0]]
        return self.menu(
            self.at_full_power(basis[:, :rank]) for rank in range(1, self.most_streams + 1) for basis in bases
        )

    def neighbours(self, block: Padded, modes: Complex[np.ndarray, "tx tx"], weak: bool = True) -> Menu:
        """Eigenbeams, and the present beams with one fewer or one more, which may be `weak`."""
        own = block[: self.tx, np.any(block, axis=0)]
        rank, left = own.shape[1], np.linalg.svd(own)[0] if own.size else modes
        found = [np.delete(own, column, axis=1) for column in range(rank)] + [left[:, : max(rank - 1, 0)]]
        changed = self.menu(self.at_full_power(matrix) for matrix in found if matrix.size)
        return np.concatenate(
            [self.beams(modes), changed[1:], [self.widened(block, modes, share) for share in (1, 0.5)[: 1 + weak]]]
        )

    def widened(self, block: Padded, modes: Complex[np.ndarray, "tx tx"], share: float) -> Padded:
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
        return self.menu([self.at_full_power(np.column_stack([own, beam]))])[1]

    def shaken(self, block: Padded, rng: np.random.Generator) -> Padded:
        """Eigenbeams are saddle points. This moves the beams a little, and mixes their streams."""
        own = block[: self.tx, np.any(block, axis=0)]
        if not own.size:
            return block
        rank = own.shape[1]
        rotation = np.linalg.qr(np.eye(rank) + 0.2 * _noise(rng, rank, rank))[0]
        return self.menu([self.at_full_power(own @ rotation + 0.1 * _noise(rng, *own.shape) / np.sqrt(own.size))])[1]

    def at_full_power(self, matrix: Matrix) -> Matrix:
        if not self.per_antenna:
            return matrix / np.linalg.norm(matrix)
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        return matrix / np.where(lengths > 1e-9, lengths * np.sqrt(self.tx), 1)

    def menu(self, matrices: Iterable[Matrix]) -> Menu:
        entries = [np.zeros((0, 0)), *matrices]
        menu = np.zeros((len(entries), *self.shape), complex)
        for padded, matrix in zip(menu, entries, strict=True):
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
        return menu


def _noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
