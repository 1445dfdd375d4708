"""The uplink codebook of 5G NR without transform precoding: TS 38.211, Tables 6.3.1.5-1 and -3 to -7."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import Complex

from jaxprecode.adaptation.choice import Menu
from jaxprecode.adaptation.menus import Handset, Matrix

Coherence = Literal["full", "partial", "non"]
PORTS = (1, 2, 4)
# By ports and layers, in the order of the TPMI. A word gives W column by column, with J for −j.
_ENTRIES = {
    (2, 1): "+0 0+ ++ +- +j +J",
    (4, 1): (
        "+000 0+00 00+0 000+ +0+0 +0-0 +0j0 +0J0 0+0+ 0+0- 0+0j 0+0J ++++ ++jj ++-- ++JJ +j+j +jj- +j-J +jJ+ "
        "+-+- +-jJ +--+ +-Jj +J+J +Jj+ +J-j +JJ- "
    ),
    (2, 2): "+0|0+ ++|+- +j|+J",
    (4, 2): (
        "+000|0+00 +000|00+0 +000|000+ 0+00|00+0 0+00|000+ 00+0|000+ +0+0|0+0J +0+0|0+0j +0J0|0+0+ +0J0|0+0- "
        "+0-0|0+0J +0-0|0+0j +0j0|0+0+ +0j0|0+0- ++++|++-- ++jj|++JJ +j+j|+j-J +jj-|+jJ+ +-+-|+--+ +-jJ|+-Jj "
        "+J+J|+J-j +Jj+|+JJ- "
    ),
    (4, 3): (
        "+000|0+00|00+0 +0+0|0+00|000+ +0-0|0+00|000+ ++++|+-+-|++-- ++jj|+-jJ|++JJ +-+-|++++|+--+ +-jJ|++jj|+-Jj "
    ),
    (4, 4): "+000|0+00|00+0|000+ +0+0|+0-0|0+0+|0+0- +0j0|+0J0|0+0j|0+0J ++++|+-+-|++--|+--+ ++jj|+-jJ|++JJ|+-Jj",
}
_VALUES = {"0": 0, "+": 1, "-": -1, "j": 1j, "J": -1j}


@dataclasses.dataclass(frozen=True)
class Codebook:
    """The entries that one handset can send."""

    handset: Handset
    coherence: Coherence
    full_power: bool

    def menu(self) -> Menu:
        ranks = range(1, self.handset.most_streams + 1)
        return self.handset.menu(matrix for rank in ranks for matrix in self._allowed(rank).values())

    def tpmi(self, matrix: Matrix) -> int | None:
        """Of a precoder at a power limit of one. Silence and a lone antenna have none."""
        if self.handset.tx == 1 or not matrix.any():
            return None
        return next(
            (tpmi for tpmi, entry in self._allowed(matrix.shape[1]).items() if np.allclose(entry, matrix)), None
        )

    def _allowed(self, rank: int) -> dict[int, Matrix]:
        """A subset is told by how many ports share a layer: one, a pair of four, or all."""
        ports = self.handset.tx
        widest = {"non": 1, "partial": max(ports // 2, 1), "full": ports}[self.coherence]
        return {
            tpmi: matrix / np.linalg.norm(matrix) if self.full_power else matrix
            for tpmi, matrix in enumerate(entries(ports, rank))
            if np.count_nonzero(matrix, axis=0).max() <= widest
        }


def entries(ports: int, layers: int) -> list[Complex[np.ndarray, "ports layers"]]:
    """W for each TPMI. No port gets more than its share of the power, so one that is idle wastes it."""
    words = _ENTRIES[ports, layers].split() if ports > 1 else ["+"]
    signs = [np.array([[_VALUES[sign] for sign in column] for column in word.split("|")], complex).T for word in words]
    return [matrix / np.sqrt(max(ports, int(np.count_nonzero(matrix)))) for matrix in signs]
