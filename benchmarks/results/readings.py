"""Seeded files, read without `axes`: conventional ones that are stopped, and others that are misread."""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

import jaxprecode as jp
from benchmarks.problems import complex_normal
from benchmarks.timing import Rows
from jaxprecode.errors import InputError

File = tuple[str, np.ndarray, tuple[int, int, int]]  # the suffix, the array, and the right users, rx and tx


def paths(rng: np.random.Generator, rx: int, tx: int, times: int, doppler: float) -> np.ndarray:
    """(time, path, rx, tx): twelve clusters around one direction, whose power dies away. `doppler` is per sample."""
    angles = np.sin(rng.normal(rng.uniform(-1, 1, (2, 1, 1)), rng.uniform(0.05, 0.6, (2, 1, 1)), (2, 12, 1)))
    at_site, at_user = (np.exp(1j * np.pi * own * np.arange(size)) for own, size in zip(angles, (rx, tx), strict=True))
    rays = np.exp(
        2j
        * np.pi
        * (doppler * np.arange(times)[:, None, None] * np.cos(rng.uniform(0, 7, (12, 8))) + rng.random((12, 8)))
    )
    return np.einsum("sp,pr,pt->sprt", rays.mean(axis=2) * rng.uniform(0.7, 0.85) ** np.arange(12), at_site, at_user)


def carriers(rng: np.random.Generator, gains: np.ndarray, count: int) -> np.ndarray:
    delays = np.sort(rng.uniform(0, rng.uniform(1, 8), 12))  # in units of 1 / bandwidth
    return np.einsum("sprt,pc->scrt", gains, np.exp(-2j * np.pi * np.outer(delays, np.arange(count) / count)))


def taps(rng: np.random.Generator, gains: np.ndarray) -> np.ndarray:
    delays = np.sort(rng.uniform(0, rng.uniform(1, 8), 12))
    return np.einsum("sprt,pl->slrt", gains, np.sinc(np.arange(-6, rng.integers(12, 40))[None] - delays[:, None]))


def conventional(rng: np.random.Generator) -> File:
    """Fast or slow fading, or carriers; a third with shadowing or a user who walks away."""
    users, rx, tx, count = (
        rng.choice(each) for each in ((1, 2, 3, 4, 6, 8), (4, 8, 16, 32), (1, 2, 4), (64, 200, 500))
    )
    kind, drift, each = rng.integers(3), rng.integers(6), []
    for _ in range(users):
        gains = paths(
            rng, rx, tx, count // 16 if kind == 2 else count, 10 ** rng.uniform(-2.5, -1.5) if kind == 1 else 3
        )
        samples = carriers(rng, gains, 16).reshape(-1, rx, tx) if kind == 2 else gains.sum(axis=1)
        decibels = (rng.normal(0, 6, len(samples)), np.linspace(0, -rng.uniform(5, 20), len(samples)), np.zeros(1))[
            min(drift, 2)
        ]
        each.append((samples + 0.01 * complex_normal(rng, *samples.shape)) * 10 ** (decibels / 20)[:, None, None])
    return (
        ("mat", np.transpose(each, (2, 3, 1, 0)), (users, rx, tx))
        if rng.integers(2)
        else ("npy", np.array(each), (users, rx, tx))
    )


def misleading(rng: np.random.Generator) -> Iterator[File]:
    """One user's snapshots, in other tools' layouts."""
    rx, tx, times = rng.choice((4, 8, 16)), rng.choice((1, 2)), rng.choice((4, 12, 40, 100))
    gains = paths(rng, rx, tx, times, 10 ** rng.uniform(-2, 0.5))
    for values in (carriers(rng, gains, rng.choice((30, 64, 128))), taps(rng, gains), gains):
        for suffix, order in (
            ("mat", (2, 3, 1, 0)),
            ("mat", (1, 0, 2, 3)),
            ("npy", (0, 1, 2, 3)),
            ("npy", (0, 2, 3, 1)),
        ):
            yield suffix, values.transpose(order), (1, rx, tx)


def outcome(file: File) -> str:
    suffix, values, right = file
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder) / f"h.{suffix}"
        scipy.io.savemat(path, {"H": values}) if suffix == "mat" else np.save(path, values)
        try:
            problem = jp.load_problem(path)
        except InputError:
            return "refused"
    return "right" if (len(problem.users), problem.rx, problem.users[0].channel.tx) == right else "misread"


def rows(seed: int = 1, count: int = 1200) -> Rows:
    logging.getLogger("jaxprecode").setLevel(logging.ERROR)  # or most files would print a note on their SNRs
    rng = np.random.default_rng(seed)
    usual = [outcome(conventional(rng)) for _ in range(count)]
    yield f"{count} conventional files", f"{usual.count('refused') / count:.1%} are stopped"
    others = [outcome(file) for _ in range(count // 6) for file in misleading(rng)]
    yield f"{len(others)} files in other layouts", f"{others.count('misread') / len(others):.1%} are misread"
