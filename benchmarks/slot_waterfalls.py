"""The waterfalls from which `adapt` predicts the block errors of transport blocks.

One layer goes over 12 resource blocks of known channels, which fade from subcarrier to subcarrier with two branches.
"""

import jax
import numpy as np
from scipy.optimize import brentq

import jaxprecode as jp
from benchmarks.problems import complex_normal
from benchmarks.runner import run
from benchmarks.timing import Rows
from benchmarks.waterfalls import probit
from jaxprecode.link.slots import lost_blocks
from jaxprecode.nr.dmrs import Dmrs
from jaxprecode.nr.mcs import Mcs, TransportBlock
from jaxprecode.receivers.bicm import bit_rate, tables_of

MEASURED = {2: (30, 120, 308, 602), 4: (378, 658), 6: (466, 666, 948), 8: (711, 948)}
PRBS, DMRS = 12, Dmrs(1, 1)
CHANNEL = complex_normal(np.random.default_rng(0), 1, 12 * PRBS, 2, 1)


def waterfall(mcs: Mcs) -> tuple[str, str, str]:
    block, table = TransportBlock.of(mcs, 1, PRBS, DMRS), tables_of([jp.constellation(mcs.modulation)])
    gains, rate = np.sum(abs(CHANNEL) ** 2, axis=2), block.data_length / block.length

    def miss(snr_db: float, excess: float) -> float:
        return (
            float(bit_rate(table, np.array(0), np.log1p(10 ** (snr_db / 10) * gains)).mean()) / mcs.bits - rate - excess
        )

    excess = np.linspace(0, min(0.1, 0.9 * (1 - rate), 1.5 * rate), 30)
    snrs, excess = np.tile([brentq(miss, -40, 60, args=(each,), xtol=0.002) for each in excess], 8), np.tile(excess, 8)
    channels = CHANNEL * 10 ** (snrs / 20)[:, None, None, None]
    gap, width = probit(
        excess, lost_blocks(channels, [mcs], DMRS, ((0,),), PRBS, "perfect", jax.random.key(0), len(snrs))[:, 0]
    )
    return f"{mcs.modulation}, {block.length} bits at rate {rate:.3f}", str(gap), f"{width * block.length**0.5:.2f}"


def rows() -> Rows:
    for bits, code_rates in MEASURED.items():
        for code_rate in code_rates:
            yield waterfall(Mcs(0, bits, code_rate / 1024))


if __name__ == "__main__":
    run(rows, ("block", "gap", "width × √bits"))
