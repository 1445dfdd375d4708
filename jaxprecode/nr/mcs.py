"""The modulation and coding schemes of TS 38.214, the choice of one for 10 % block errors, and its transport block."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxprecode.model.checks import checked_choice
from jaxprecode.model.constellations import Constellation, built_in_name
from jaxprecode.nr.dmrs import SUBCARRIERS, Dmrs
from jaxprecode.nr.ldpc import MOST_DATA
from jaxprecode.nr.waterfalls import mcs_margin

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

_GUARD = 0.005  # for the entries between those measured, and for blocks of many codewords
_SIZES = (  # Table 5.1.3.2-1
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32), 808, 848, 888, 928, 984, 1032,
    1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, *range(1416, 1929, 64), 2024, 2088, 2152, 2216, 2280,
    *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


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
        return self.bits * (self.code_rate + mcs_margin(self.bits, self.code_rate) + _GUARD)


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


class TransportBlock(NamedTuple):
    size: int  # its data bits
    code_blocks: int
    data_length: int  # of a code block, with its share of the CRCs
    length: int  # of a code block as sent. The standard gives some of them one more symbol on each layer
    base_graph: int

    @classmethod
    def of(cls, mcs: Mcs, layers: int, prbs: int, dmrs: Dmrs) -> "TransportBlock":
        symbols = SUBCARRIERS * prbs * len(dmrs.data_symbols) * layers
        size = _size(symbols * mcs.efficiency, mcs.code_rate)
        is_low = size <= 292 or (size <= 3824 and mcs.code_rate <= 0.67) or mcs.code_rate <= 0.25
        checked, most = size + (24 if size > 3824 else 16), MOST_DATA[1 + is_low]
        count = 1 if checked <= most else math.ceil(checked / (most - 24))
        length = symbols // (layers * count) * layers * mcs.bits  # TS 38.212, 5.4.2.1
        return cls(size, count, checked // count + 24 * (count > 1), length, 1 + is_low)


def _size(information: float, code_rate: float) -> int:
    if information <= 3824:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return next(size for size in _SIZES if size >= step * (information // step))
    step = 2 ** (math.floor(math.log2(information - 24)) - 5)
    checked = max(3840, step * math.floor((information - 24) / step + 0.5)) + 24
    count = math.ceil(checked / 3816) if code_rate <= 0.25 else math.ceil(checked / 8424) if checked > 8448 else 1
    return 8 * count * math.ceil(checked / (8 * count)) - 24
