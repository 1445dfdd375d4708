"""For jaxprecode/nr/waterfalls.py, from the package's own coded link.

One stream goes over a Gaussian and a Rayleigh channel. Its bit-wise rate per code bit is raised above the code
rate in small steps, until at most 1 % of the codewords are lost. The worse channel gives the margin.
"""

import jax
import numpy as np
from scipy.optimize import brentq

import jaxprecode as jp
from benchmarks.problems import complex_normal
from benchmarks.timing import Rows
from jaxprecode.nr.mcs import Mcs

# By bits per symbol, code rates × 1024: both ends of the tables' range, and some between.
MEASURED = {2: (120, 251, 449, 679), 4: (340, 490, 658), 6: (438, 616, 772, 948), 8: (682.5, 797, 948)}
STEP, BATCH, BATCHES, MOST_LOST = 0.003, 10, 20, 2
SAMPLES = 4096
COLUMNS = ("modulation and code rate", "Gaussian", "Rayleigh", "margin")


def channels() -> list[np.ndarray]:
    """Gaussian and Rayleigh, as samples of one shape, so that both run in the same program."""
    fading = complex_normal(np.random.default_rng(0), SAMPLES, 1, 1)
    return [fading / np.abs(fading), fading]


def margin(mcs: Mcs, samples: np.ndarray) -> float:
    problem, key = jp.Problem.from_samples([samples], snr_db=0).with_modulation(mcs.modulation), jax.random.key(0)
    link = jp.Link(code=jp.LdpcCode.nr(mcs.data_length, mcs.length), detector="lmmse", rounds=1)

    def sending(snr_db: float) -> tuple[jp.Problem, list[np.ndarray]]:
        at_snr = problem.with_snr(snr_db)
        return at_snr, [np.full((1, 1), np.sqrt(at_snr.users[0].power), complex)]

    def excess(snr_db: float, wanted: float) -> float:
        return float(jp.receiver_rate(*sending(snr_db), key).sum_rate) / mcs.bits - mcs.code_rate - wanted

    def decodes(snr_db: float) -> bool:
        lost = 0
        for batch in range(BATCHES):
            found = jp.simulate_link(*sending(snr_db), jax.random.fold_in(key, batch), BATCH, link)
            lost += int(np.count_nonzero(found.bit_errors))
            if lost > MOST_LOST:
                return False
        return True

    for wanted in np.arange(0.024, 1 - mcs.code_rate, STEP):
        if decodes(brentq(excess, -20, 70, args=(wanted,), xtol=1e-3)):
            return round(float(wanted), 3)
    raise RuntimeError(f"{mcs} does not decode at any rate")


def rows() -> Rows:
    for bits, code_rates in MEASURED.items():
        for code_rate in code_rates:
            mcs = Mcs(0, bits, code_rate / 1024)
            found = [margin(mcs, samples) for samples in channels()]
            yield f"{mcs.modulation}, {code_rate}/1024", *map(str, [*found, max(found)])
