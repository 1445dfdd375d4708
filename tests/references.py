"""Independent values to test against. Nothing here calls the package's numerics."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special

import jaxprecode as jp

DATA = Path(__file__).parent / "data"
# Rates and gradients from a separate NumPy implementation.
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text())
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)


def approx(expected, **tolerances):
    """`pytest.approx` does not take JAX arrays."""
    return pytest.approx(float(expected), **{name: float(value) for name, value in tolerances.items()})


def load_case(name):
    problem = jp.load_problem(DATA / "cases" / f"{name}.toml")
    with np.load(DATA / "cases" / f"{name}.npz") as arrays:
        numbers = range(1, len(problem.users) + 1)
        return problem, *(tuple(arrays[f"{field}_{k}"] for k in numbers) for field in ("precoder", "gradient"))


def complex_normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_channel(seed, rx, tx):
    bases = [np.linalg.qr(complex_normal([seed, size, side], size, size))[0] for side, size in enumerate((rx, tx))]
    return jp.Channel(*bases, np.random.default_rng(seed).exponential(size=(rx, tx)))


def random_precoders(problem, seed=0):
    blocks = [complex_normal([seed, k], user.channel.tx, user.streams) for k, user in enumerate(problem.users)]
    pairs = zip(blocks, problem.users, strict=True)
    return tuple(block / np.linalg.norm(block) * np.sqrt(user.power) for block, user in pairs)


def flat(blocks):
    return np.concatenate([np.ravel(block) for block in blocks])


def relative_error(found, expected):
    return np.linalg.norm(flat(found) - flat(expected)) / np.linalg.norm(flat(expected))


def bpsk_by_quadrature(snr):
    """I in bits and the MMSE of BPSK in complex noise, from the Gaussian density of its LLR."""

    def mean(function):
        weighted = lambda x: function(4 * snr + np.sqrt(8 * snr) * x) * np.exp(-x * x / 2)  # noqa: E731
        return integrate.quad(weighted, -12, 12, epsabs=1e-12, limit=200)[0] / np.sqrt(2 * np.pi)

    return 1 - mean(lambda llr: np.logaddexp(0, -llr)) / np.log(2), 1 - mean(lambda llr: np.tanh(llr / 2))


def by_monte_carlo(channel, points, draws):
    """I in bits, its standard error, and the MMSE matrix, from plain draws and the sent vector's posterior."""
    vectors = np.array(list(itertools.product(points, repeat=channel.shape[1])))
    signals, sent = vectors @ channel.T, np.random.default_rng(0).integers(len(vectors), size=draws)
    received = signals[sent] + complex_normal(1, draws, len(channel))
    log_posterior = special.log_softmax(2 * (received.conj() @ signals.T).real - np.sum(abs(signals) ** 2, 1), 1)
    bits = np.log2(len(vectors)) + log_posterior[np.arange(draws), sent] / np.log(2)
    error = vectors[sent] - np.exp(log_posterior) @ vectors
    return bits.mean(), bits.std() / np.sqrt(draws), error.T @ error.conj() / draws
