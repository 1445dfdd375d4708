"""The size of a transport block (TS 38.214, 5.1.3.2), and its code blocks (TS 38.212, 6.2)."""

import math
from typing import NamedTuple

from jaxprecode.nr.dmrs import SUBCARRIERS, Dmrs
from jaxprecode.nr.ldpc import MOST_DATA
from jaxprecode.nr.mcs import Mcs

_SIZES = (  # Table 5.1.3.2-1
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32), 808, 848, 888, 928, 984, 1032,
    1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, *range(1416, 1929, 64), 2024, 2088, 2152, 2216, 2280,
    *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


class TransportBlock(NamedTuple):
    size: int  # its data bits
    code_blocks: int
    data_length: int  # of a code block, with its share of the CRCs
    length: int  # of a code block as sent. The standard gives some of them a symbol more
    base_graph: int

    @classmethod
    def of(cls, mcs: Mcs, layers: int, prbs: int, dmrs: Dmrs) -> "TransportBlock":
        symbols = SUBCARRIERS * prbs * len(dmrs.data_symbols) * layers
        size = _size(symbols * mcs.efficiency, mcs.code_rate)
        is_low = size <= 292 or (size <= 3824 and mcs.code_rate <= 0.67) or mcs.code_rate <= 0.25
        checked, most = size + (24 if size > 3824 else 16), MOST_DATA[1 + is_low]
        count = 1 if checked <= most else math.ceil(checked / (most - 24))
        return cls(size, count, checked // count + 24 * (count > 1), symbols // count * mcs.bits, 1 + is_low)


def _size(information: float, code_rate: float) -> int:
    if information <= 3824:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return next(size for size in _SIZES if size >= step * (information // step))
    step = 2 ** (math.floor(math.log2(information - 24)) - 5)
    checked = max(3840, step * math.floor((information - 24) / step + 0.5)) + 24
    count = math.ceil(checked / 3816) if code_rate <= 0.25 else math.ceil(checked / 8424) if checked > 8448 else 1
    return 8 * count * math.ceil(checked / (8 * count)) - 24
