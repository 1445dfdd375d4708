"""The rate on samples minus the true rate on the same 400 seeded samples, without precoding, for QPSK."""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import rician_samples
from benchmarks.timing import Rows

SNRS = (-5, 0, 5, 10)
COLUMNS = ("what", *(f"{snr} dB" for snr in SNRS))


def rows() -> Rows:
    for users, rx, tx in ((2, 2, 2), (3, 8, 2)):
        for factor, shadowing_db in ((0, 0), (1, 0), (10, 0), (0, 8)):
            gains = 10 ** (np.random.default_rng(0).normal(size=(users, 400, 1, 1)) * shadowing_db / 20)
            samples, cells = gains * rician_samples(users, 400, rx, tx, factor), []
            for snr in SNRS:
                problem = jp.Problem.from_samples(samples, snr_db=snr)
                plain = jp.no_precoding(problem)
                true = jp.exact_rate(problem, plain, jax.random.key(0), precision=0.01).sum_rate
                cells.append(f"{jp.weighted_sum_rate(problem, plain, on='samples') - true:+.2f} at {true:.1f}")
            fading = f"shadowing of {shadowing_db} dB" if shadowing_db else f"Rician factor {factor}"
            yield f"{users * tx} streams, {rx} antennas, {fading}", *cells
