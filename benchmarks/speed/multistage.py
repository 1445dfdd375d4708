"""The receiver multistage: its rate, and frames of the multilevel link.

The cell of the long runs is `cdl_4user_16x4.npy`, in the folder that BENCHMARK_DATA names. Without it, a seeded cell of
the same size stands in.
"""

import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.timing import Rows, peak_gigabytes, seconds, unit

KEY, DATA = jax.random.key(0), os.environ.get("BENCHMARK_DATA")
SEEDS, FRAMES = range(101, 106), 20  # each seed chooses its own codes


def frame_seconds(problem: jp.Problem, precoders: tuple[jax.Array, ...]) -> float:
    ends: list[float] = []
    jp.simulate_multilevel(problem, precoders, KEY, 4, uses=4000, on_frame=lambda _: ends.append(time.perf_counter()))
    return float(np.median(np.diff(ends)))


def rows() -> Rows:
    problem, wide = sampled(4, 16, 4, -5, 500), sampled(4, 160, 4, -15, 500)
    precoders = jp.optimize(problem, KEY).precoders
    found = jp.receiver_rate(problem, precoders, KEY, "multistage")
    taken = seconds(lambda: jp.receiver_rate(problem, precoders, KEY, "multistage"), 3)
    rate = f"{found.sum_rate:.2f} ± {found.standard_error:.3f} bit/s/Hz"
    yield "the rate of four users, 16×4 samples, qpsk, -5 dB", f"{taken / unit():.0f} units; {rate}"
    frame = frame_seconds(problem, precoders)
    yield "a frame of 4000 channel uses", f"{frame / unit():.1f} units, {peak_gigabytes():.2f} GB in the process"
    wider = frame_seconds(wide, jp.no_precoding(wide))
    yield "a frame with 160 receive antennas, against one with 16", f"{wider / frame:.2f}× the time"
    yield from map(long_run, (-5, 0))


def long_run(snr_db: float) -> tuple[str, str]:
    if DATA:
        name, problem = (
            "`cdl_4user_16x4`",
            jp.Problem.from_samples(np.load(Path(DATA, "cdl_4user_16x4.npy")), snr_db=snr_db),
        )
    else:
        name, problem = "seeded, like `cdl_4user_16x4`", sampled(4, 16, 4, snr_db, 500)
    precoders = jp.optimize(problem, KEY).precoders
    runs = [jp.simulate_multilevel(problem, precoders, jax.random.key(seed), FRAMES) for seed in SEEDS]
    throughput, lost = np.mean([each.throughput for each in runs]), np.mean([each.block_error_rates for each in runs])
    what = f"{len(SEEDS) * FRAMES} frames on {len(SEEDS)} keys, {name}, {snr_db} dB"
    return what, f"{throughput:.2f} bit/s/Hz; {lost:.2%} of blocks lost"
