"""Error rates with their confidence bounds, and the throughput that they leave."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxprecode.text import summarised


@summarised("in bits per channel use", "throughput")
@dataclasses.dataclass(frozen=True, eq=False)
class PlanSimulation:
    """What got through. A block is all that a user sends in a frame, and one wrong bit loses it.

    Attributes:
        user_throughputs: the data of the blocks that were right, in bit/s/Hz.
        block_error_rates: None for a user who does not send.
        block_error_bounds: each rate is below its bound, with 95 % confidence.
        blocks: how many each user sent.
    """

    user_throughputs: Float[np.ndarray, " users"]
    block_error_rates: tuple[float | None, ...]
    block_error_bounds: tuple[float | None, ...]
    blocks: int

    @property
    def throughput(self) -> float:
        return float(self.user_throughputs.sum())

    @classmethod
    def counted(cls, sent: Sequence[float], lost: Sequence[int], blocks: int, **further: Any) -> Self:
        """From the bit/s/Hz that each user sent, and the blocks that it lost."""
        pairs = list(zip(sent, map(int, lost), strict=True))
        return cls(
            np.array([bits * (1 - count / blocks) for bits, count in pairs]),
            tuple(count / blocks if bits else None for bits, count in pairs),
            tuple(clopper_pearson(count, blocks)[1] if bits else None for bits, count in pairs),
            blocks,
            **further,
        )


def clopper_pearson(errors: float, trials: float, miss: float = 0.05) -> tuple[float, float]:
    """A lower and an upper bound. Each is wrong with a chance of at most `miss`."""
    from scipy.special import betaincinv  # slow to import, so not at the top

    low = betaincinv(errors, trials - errors + 1, miss) if errors else 0
    high = betaincinv(errors + 1, trials - errors, 1 - miss) if errors < trials else 1
    return float(low), float(high)
