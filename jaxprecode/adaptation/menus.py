"""The precoders that a user is offered. Every menu begins with silence, and goes up in rank."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex

from jaxprecode.adaptation.choice import Menu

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
        noise = rng.normal(size=(each, self.tx, self.tx)) + 1j * rng.normal(size=(each, self.tx, self.tx))
        bases = [modes, *np.linalg.qr(noise)[0]]
        return self.menu(
            self.at_full_power(basis[:, :rank]) for rank in range(1, self.most_streams + 1) for basis in bases
        )

    def neighbours(self, block: Complex[np.ndarray, "tx streams"], modes: Complex[np.ndarray, "tx tx"]) -> Menu:
        """Eigenbeams, and the present beams with one fewer or one more."""
        own = block[: self.tx, np.any(block, axis=0)]
        rank, left = own.shape[1], np.linalg.svd(own)[0] if own.size else modes
        found = [np.delete(own, column, axis=1) for column in range(rank)] + [left[:, : max(rank - 1, 0)]]
        if 0 < rank < self.most_streams:
            size, free = np.linalg.norm(own) / np.sqrt(rank), left[:, rank:] @ left[:, rank:].conj().T @ modes
            strongest = free[:, np.argmax(np.linalg.norm(free, axis=0) > 0.5 / np.sqrt(self.tx))]
            found += [np.column_stack([own, size * beam / np.linalg.norm(beam)]) for beam in (strongest, left[:, -1])]
        changed = self.menu(self.at_full_power(matrix) for matrix in found if matrix.size)
        return np.concatenate([self.beams(modes), changed[1:]])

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
