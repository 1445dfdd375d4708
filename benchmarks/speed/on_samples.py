"""The rate on samples: its figures on known cells, its cost, and the joint design of a surface.

The cells are read from the folder that BENCHMARK_DATA names, which holds `cdl_los_2user_4x2.npy`,
`umi_los_4user_16x4.npy` and `surface_5user.npz`. Without it, seeded cells of the same sizes stand in.
"""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprecode as jp
from benchmarks.problems import complex_normal, rician_samples
from benchmarks.timing import Rows, peak_gigabytes, seconds, unit

KEY, DATA = jax.random.key(0), os.environ.get("BENCHMARK_DATA")
POWER = 10**-0.5  # of each user of the surface


def cell(name: str, *shape: int) -> np.ndarray:
    return np.load(Path(DATA, f"{name}.npy")) if DATA else rician_samples(*shape, 10)


def rate(problem: jp.Problem, precoders: Any) -> jax.Array:
    return jp.weighted_sum_rate(problem, precoders, on="samples")


def rows() -> Rows:
    origin = "" if DATA else "seeded, like "
    umi = cell("umi_los_4user_16x4", 4, 480, 16, 4)

    def gradient_seconds(samples: np.ndarray, snr_db: float) -> float:
        problem, both = jp.Problem.from_samples(samples, snr_db=snr_db), jax.jit(jax.value_and_grad(rate, 1))
        plain = jp.no_precoding(problem)
        return seconds(lambda: both(problem, plain))

    problem = jp.Problem.from_samples(umi, snr_db=-8)
    plain = jp.no_precoding(problem)
    direct = seconds(lambda: (rate(problem, plain), jp.kkt_gradient(problem, plain, on="samples")))
    peak = f"{peak_gigabytes():.2f} GB in the process"
    yield f"the rate and `kkt_gradient`, {origin}`umi_los_4user_16x4`", f"{direct / unit():.1f} units, {peak}"
    taken = gradient_seconds(umi, -8)
    peak = f"{peak_gigabytes():.2f} GB in the process, mostly to compile"
    yield "the same by autodiff, in the caller's `jit`", f"{taken / unit():.1f} units, {peak}"
    for what, more, snr_db in (("samples", (1, 10, 1, 1), -8), ("antennas, at a tenth of the SNR", (1, 1, 10, 1), -18)):
        yield (
            f"against that, ten times the {what}",
            f"{gradient_seconds(np.tile(umi, more), snr_db) / taken:.1f}× the time",
        )

    paper = jp.load_problem("paper", 10)
    draws = [user.channel.sample(key, 100_000) for user, key in zip(paper.users, jax.random.split(KEY), strict=True)]
    for what, problem in (
        (f"{origin}`cdl_los_2user_4x2`, 0 dB", jp.Problem.from_samples(cell("cdl_los_2user_4x2", 2, 1000, 4, 2))),
        (f"{origin}`umi_los_4user_16x4`, −8 dB", jp.Problem.from_samples(umi, snr_db=-8)),
        ("the same, −3 dB", jp.Problem.from_samples(umi, snr_db=-3)),
        ("the paper's example, 10 dB", jp.Problem.from_samples(draws).with_powers(paper.powers)),
    ):
        yield f"no precoding, {what}", f"{rate(problem, jp.no_precoding(problem)):.2f} bit/s/Hz"
    yield from surface_rows(origin)


def surface_rows(origin: str) -> Rows:
    if DATA:
        parts = dict(np.load(Path(DATA, "surface_5user.npz")))
    else:
        rng = np.random.default_rng(1)
        to_site, to_surface = complex_normal(rng, 8, 32) / 8, rician_samples(5, 200, 32, 2, 3)
        parts = {"direct": complex_normal(rng, 5, 200, 8, 2) / 3, "to_site": to_site, "to_surface": to_surface}

    def problem_at(phases: Any) -> jp.Problem:
        samples = parts["direct"] + (parts["to_site"] * jnp.exp(1j * phases)) @ parts["to_surface"]
        return jp.Problem.from_samples(samples).with_powers(POWER)

    @jax.jit
    def design(start: Any) -> jp.Maximum:
        return jp.maximize(
            lambda x: jp.weighted_sum_rate(problem_at(x[0]), x[1], on="samples", derivative="closed_form"),
            start,
            lambda x: (x[0], [jp.projections.total_power(b, POWER) for b in x[1]]),
            tolerance=1e-4,
        )

    start = np.random.default_rng(0).uniform(0, 2 * np.pi, 32), [np.eye(2, dtype=complex)] * 5
    taken, found = seconds(lambda: design(start), 3), design(start)
    bounds = jp.rate_bounds(problem_at(found.parameters[0]), found.parameters[1], KEY)
    yield f"phases and precoders for {origin}`surface_5user`", f"{taken / unit():.0f} units, {found.steps} steps"
    yield (
        "that design on its samples",
        f"{found.value:.2f}, and truly {bounds.lower:.2f} to {bounds.upper:.2f} bit/s/Hz",
    )
