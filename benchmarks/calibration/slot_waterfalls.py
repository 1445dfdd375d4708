"""The waterfalls from which `adapt` predicts the block errors of transport blocks.

One layer goes over 12 resource blocks of known channels, which fade from subcarrier to subcarrier with two branches.
It also goes over 52 of a flat channel, where the long blocks of base graph 1 can need more.
"""

import jax
import numpy as np
from scipy.optimize import brentq

import jaxprecode as jp
from benchmarks.calibration.waterfalls import probit
from benchmarks.problems import complex_normal
from benchmarks.timing import Rows
from jaxprecode.link.slots import lost_blocks
from jaxprecode.nr.dmrs import Dmrs
from jaxprecode.nr.mcs import Mcs, TransportBlock
from jaxprecode.receivers.bicm import bit_rate, tables_of

# Code rates × 1024, by bits per symbol.
ON_FADING = {2: (30, 120, 308, 602), 4: (378, 658), 6: (466, 666, 948), 8: (711, 948)}
ON_FLAT = {2: (308, 449, 602), 4: (340, 434, 490, 553, 658), 6: (438, 666)}
DMRS = Dmrs(1, 1)
COLUMNS = ("block", "gap", "width × √bits")


def waterfall(mcs: Mcs, channel: np.ndarray) -> tuple[str, str, str]:
    prbs = channel.shape[1] // 12
    block, table = TransportBlock.of(mcs, 1, prbs, DMRS), tables_of([jp.constellation(mcs.modulation)])
    gains, rate = np.sum(abs(channel) ** 2, axis=2), block.data_length / block.length

    def miss(snr_db: float, excess: float) -> float:
        return (
            float(bit_rate(table, np.array(0), np.log1p(10 ** (snr_db / 10) * gains)).mean()) / mcs.bits - rate - excess
        )

    excess = np.linspace(0, min(0.1, 0.9 * (1 - rate), 1.5 * rate), 30)
    snrs, excess = np.tile([brentq(miss, -40, 60, args=(each,), xtol=0.002) for each in excess], 8), np.tile(excess, 8)
    channels = channel * 10 ** (snrs / 20)[:, None, None, None]
    gap, width = probit(
        excess, lost_blocks(channels, [mcs], DMRS, ((0,),), prbs, "perfect", jax.random.key(0), len(snrs))[:, 0]
    )
    name = f"{mcs.modulation}, {block.code_blocks} × {block.length} bits at rate {rate:.3f}, {prbs} resource blocks"
    return name, str(gap), f"{width * block.length**0.5:.2f}"


def rows() -> Rows:
    fading, flat = complex_normal(np.random.default_rng(0), 1, 12 * 12, 2, 1), np.ones((1, 12 * 52, 1, 1))
    for channel, measured in ((fading, ON_FADING), (flat, ON_FLAT)):
        for bits, code_rates in measured.items():
            for code_rate in code_rates:
                yield waterfall(Mcs(0, bits, code_rate / 1024), channel)
