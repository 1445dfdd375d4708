"""The waterfalls of the codes in jaxprecode/nr/waterfalls.py.

BPSK goes over fast fading with four branches, at information rates around each code's threshold. A probit fit gives
the gap at which half of the words fail, and the width of the step.
"""

import jax
import numpy as np
from scipy import optimize, special

import jaxprecode as jp
from benchmarks.timing import Rows
from jaxprecode.link.multilevel import ITERATIONS, family_code

RATES, WORDS = (0.02, 0.1, 0.16, 0.2, 0.33, 0.47, 0.5, 0.65, 0.8, 0.925), 96
RNG = np.random.default_rng(0)
COLUMNS = ("code", "gap", "width")


def llrs(snr: np.ndarray, *shape: int, rng: np.random.Generator = RNG) -> np.ndarray:
    """Of zeros, which stand for any word, as channel and decoder are symmetric."""
    gain = snr * rng.gamma(4, 1 / 4, shape)  # four branches
    return 4 * gain + np.sqrt(8 * gain) * rng.normal(size=shape)


def probit(excess: np.ndarray, failed: np.ndarray) -> tuple[float, float]:
    """The excess of information at which half of the words fail, and the step's standard deviation."""

    def loss(point: np.ndarray) -> float:
        return -special.log_ndtr(np.where(failed, -1, 1) * (excess - point[0]) / np.exp(point[1])).sum()

    found = optimize.minimize(loss, [np.median(excess), -4.0], method="Nelder-Mead").x
    return round(float(found[0]), 4), round(float(np.exp(found[1])), 4)


def waterfall(rate: float, length: int) -> tuple[float, float]:
    snrs, code = np.geomspace(1e-3, 30, 60), family_code(round(rate * length), length)
    curve = [1 - np.logaddexp(0, -llrs(snr, 200_000, rng=np.random.default_rng(1))).mean() / np.log(2) for snr in snrs]
    excess, failed, centre, spread = np.zeros(0), np.zeros(0, bool), 0.035, 0.03
    for _ in range(3):
        tried = centre + spread * np.linspace(-1, 1, WORDS // 3)
        sent = llrs(np.exp(np.interp(rate + tried, curve, np.log(snrs)))[:, None], len(tried), length)
        excess = np.append(excess, tried)
        failed = np.append(failed, jax.device_get(jp.decode(code, sent, ITERATIONS).data).any(axis=1))
        centre, width = probit(excess, failed)
        spread = 2 * max(width, 0.003)
    return centre, width


def rows() -> Rows:
    for length in (8000, 2000):
        for rate in RATES:
            yield f"{length} bits at rate {rate}", *map(str, waterfall(rate, length))
