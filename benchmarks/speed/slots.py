"""The cost of plans on slots."""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.timing import Rows, peak_gigabytes, seconds, unit

KEY = jax.random.key(0)


def drop(users: int, rx: int, tx: int, slots: int, prbs: int = 6) -> np.ndarray:
    """Seeded slots of subcarriers at 30 kHz, from four taps within 600 ns, with a gain of one."""
    channels = [user.channel for user in correlated(users, rx, tx, "qpsk", 0).users]
    taps = [
        each.sample(jax.random.key(k), 4 * slots).reshape(slots, 4, rx, tx) / each.gain**0.5
        for k, each in enumerate(channels)
    ]
    turns = np.exp(-2j * np.pi * 30e3 * np.outer(np.linspace(0, 600e-9, 4), np.arange(12 * prbs)))
    return np.einsum("uspRt,pc->uscRt", np.array(taps), turns / 2)


def rows() -> Rows:
    problem = jp.Problem.from_samples(drop(4, 16, 4, 100), snr_db=3)
    taken = seconds(lambda: jp.adapt(problem, KEY, codebook="nr"), 3)
    yield (
        "four users, 16×4, 100 slots of 72 carriers, NR codebook",
        f"{taken / unit():.0f} units, {peak_gigabytes():.2f} GB",
    )
    longer = jp.Problem.from_samples(drop(4, 16, 4, 1000), snr_db=3)
    yield "1000 slots against 100", f"{seconds(lambda: jp.adapt(longer, KEY, codebook='nr'), 1) / taken:.1f}× the time"
