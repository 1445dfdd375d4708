"""The modulation and coding schemes of TS 38.214, and the choice of one for a block error rate of at most 10 %."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxprecode.model.checks import checked_choice
from jaxprecode.model.constellations import Constellation, built_in_name

# Tables 5.1.3.1-1 to 5.1.3.1-3: code rates × 1024, by bits per symbol.
_CODE_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}

# A stream sends one or two whole codewords in a frame. Two keep a codeword's data within NR's 8448 bits.
FRAME_USES = 2016
_CODEWORDS = {2: 1, 4: 1, 6: 2, 8: 2}

# By bits per symbol and code rate × 1024: how far the rate per code bit must exceed the code rate.
# `python -m benchmarks.mcs_margins` measures them, for the lengths above.
_MARGINS: dict[int, dict[float, float]] = {
    2: {120: 0.051, 251: 0.066, 449: 0.081, 679: 0.078},
    4: {340: 0.069, 490: 0.066, 658: 0.069},
    6: {438: 0.081, 616: 0.072, 772: 0.060, 948: 0.033},
    8: {682.5: 0.063, 797: 0.051, 948: 0.030},
}
_GUARD = 0.005  # for the entries between those measured, and for blocks of many codewords


@dataclasses.dataclass(frozen=True)
class Mcs:
    """An entry of a table: its index, the bits in a symbol, and the share of them that is data."""

    index: int
    bits: int
    code_rate: float

    @property
    def efficiency(self) -> float:
        """Data bits in a symbol of one stream."""
        return self.bits * self.code_rate

    @property
    def modulation(self) -> str:
        return "qpsk" if self.bits == 2 else f"{2**self.bits}qam"

    @property
    def length(self) -> int:
        """The bits of a codeword, as simulated."""
        return FRAME_USES * self.bits // _CODEWORDS[self.bits]

    @property
    def data_length(self) -> int:
        return round(self.length * self.code_rate)

    @property
    def needed_rate(self) -> float:
        """The least bit-wise rate of a stream at which this entry is chosen."""
        measured = _MARGINS[self.bits]
        margin = np.interp(1024 * self.code_rate, list(measured), list(measured.values()))
        return self.bits * (self.code_rate + float(margin) + _GUARD)


def _entries(code_rates: Mapping[int, tuple[float, ...]]) -> tuple[Mcs, ...]:
    pairs = [(bits, rate / 1024) for bits, rates in code_rates.items() for rate in rates]
    return tuple(Mcs(index, *pair) for index, pair in enumerate(pairs))


TABLES: dict[int, tuple[Mcs, ...]] = {number: _entries(rates) for number, rates in _CODE_RATES.items()}


def choose_mcs(rates: Mapping[int, float], table: int) -> Mcs | None:
    """The most efficient entry whose margin is met, if there is one.

    `rates` maps the bits per symbol of each allowed QAM to the user's rate per stream with it.
    """
    entries = TABLES[checked_choice(table, tuple(TABLES), "mcs_table")]
    met = [entry for entry in entries if rates.get(entry.bits, 0) >= entry.needed_rate]
    return max(met, key=lambda entry: entry.efficiency, default=None)


def mcs_modulation(alphabet: Constellation) -> str:
    """The alphabet's name in the tables, by its points. It is empty for points that are not built in."""
    return (built_in_name(alphabet) or "").removesuffix("-nr")
