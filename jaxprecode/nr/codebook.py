"""The uplink codebook of 5G NR without transform precoding: TS 38.211, Tables 6.3.1.5-1 and -3 to -7."""

from typing import Literal

import numpy as np
from jaxtyping import Complex

Coherence = Literal["full", "partial", "non"]
PortOrder = Literal["grouped", "interleaved"]  # of the two polarisations: A A B B, or A B A B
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


def entries(ports: int, layers: int) -> list[Complex[np.ndarray, "ports layers"]]:
    """W for each TPMI. No port gets more than its share of the power, so one that is idle wastes it."""
    words = _ENTRIES[ports, layers].split() if ports > 1 else ["+"]
    signs = [np.array([[_VALUES[sign] for sign in column] for column in word.split("|")], complex).T for word in words]
    return [matrix / np.sqrt(max(ports, int(np.count_nonzero(matrix)))) for matrix in signs]


def subset(ports: int, layers: int, coherence: Coherence) -> dict[int, Complex[np.ndarray, "ports layers"]]:
    """W by TPMI. A subset is told by how many ports share a layer: one, a pair of four, or all."""
    widest = {"non": 1, "partial": max(ports // 2, 1), "full": ports}[coherence]
    return {tpmi: w for tpmi, w in enumerate(entries(ports, layers)) if np.count_nonzero(w, axis=0).max() <= widest}
