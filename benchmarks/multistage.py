"""The receiver multistage: its rate, and frames of the multilevel link."""

import time

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.runner import run
from benchmarks.timing import Rows, peak_gigabytes, seconds, unit

KEY = jax.random.key(0)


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


if __name__ == "__main__":
    run(rows)
