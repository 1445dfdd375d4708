"""Independent values to test against. Nothing here calls the package's numerics."""

import contextlib
import functools
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, interpolate, special

import jaxprecode as jp

DATA = Path(__file__).parent / "data"
# Rates and gradients from a separate NumPy implementation.
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text("utf-8"))
OPTIMISED = {"xla_backend_optimization_level": 1}  # for a test's own `jit` that runs long
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
LEVELS = np.array([-1.2, -1, 1, 1.2])
CLUSTERED = np.add.outer(LEVELS, 1j * LEVELS).ravel() / np.sqrt(2.44)  # 16 points that are no uniform QAM


def approx(expected, **tolerances):
    """`pytest.approx` does not take JAX arrays."""
    return pytest.approx(float(expected), **{name: float(value) for name, value in tolerances.items()})


@contextlib.contextmanager
def compilations():
    """The programs that are lowered meanwhile."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def load_case(name):
    problem = jp.load_problem(DATA / "cases" / f"{name}.toml")
    with np.load(DATA / "cases" / f"{name}.npz") as arrays:
        numbers = range(1, len(problem.users) + 1)
        return problem, *(tuple(arrays[f"{field}_{k}"] for k in numbers) for field in ("precoder", "gradient"))


def complex_normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_channel(seed, rx, tx):
    seeds = np.ravel(seed).tolist()  # the newest NumPy takes no nested ones
    bases = [np.linalg.qr(complex_normal([*seeds, size, side], size, size))[0] for side, size in enumerate((rx, tx))]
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


def model_draws(channel, count, seed=0):
    fading = np.sqrt(channel.coupling)[None] * complex_normal(seed, count, *channel.coupling.shape)
    return channel.u_rx @ fading @ channel.u_tx.conj().T


def information_in(llrs, bits):
    """Of each bit, from LLRs log P(0) / P(1) and the bits that were sent."""
    return 1 - np.logaddexp(0, (2 * bits - 1) * llrs) / np.log(2)


def bits_of(indices, size):
    return np.array([list(map(int, np.binary_repr(index, int(np.log2(size))))) for index in range(size)])[indices]


@functools.cache
def bit_curve(points):
    """Σ_bits I(bit; y) against the SNR, from the sent bits' LLRs on an even grid of noise. No points: Gaussian."""
    if not points:
        return lambda snr: np.log2(1 + snr)
    points, levels, rates = np.array(points), np.arange(-30, 46, 1.5), []
    noise = np.add.outer(np.linspace(-4, 4, 25), 1j * np.linspace(-4, 4, 25)).ravel()
    density, bits = special.softmax(-(abs(noise) ** 2)), bits_of(np.arange(len(points)), len(points))
    for amplitude in 10 ** (levels / 20):
        received = np.add.outer(amplitude * points, noise)
        likelihood = np.exp(-(abs(np.subtract.outer(received, amplitude * points)) ** 2)) + 1e-200
        llrs = np.log(likelihood @ (1 - bits)) - np.log(likelihood @ bits)
        rates.append(information_in(llrs, bits[:, None]).sum(axis=2).mean(axis=0) @ density)
    spline = interpolate.CubicSpline(levels, rates)
    return lambda snr: spline(10 * np.log10(np.clip(snr, 1e-3, 10**4.5))) * np.minimum(snr / 1e-3, 1)


def filter_sinrs(own, others):
    """Signal over the rest, at the output of the filter w = C⁻¹ a for each of a user's streams."""
    heard = np.concatenate([own, *others], axis=2)
    filters = np.linalg.solve(np.eye(own.shape[1]) + heard @ heard.conj().mT, own)
    powers = abs(filters.conj().mT @ heard) ** 2
    rest = np.sum(powers * (1 - np.eye(*powers.shape[1:])), axis=2) + np.sum(abs(filters) ** 2, axis=1)
    return np.diagonal(powers, axis1=1, axis2=2) / (rest + 1e-300)


def user_sinrs(channels, precoders, decoding_order=None):
    """With an order, each user is rid of those before it."""
    links = [h @ np.asarray(b) for h, b in zip(channels, precoders, strict=True)]
    users = range(len(links))
    left = [decoding_order[decoding_order.index(k) :] if decoding_order else users for k in users]
    return [filter_sinrs(links[k], [links[j] for j in left[k] if j != k]) for k in users]


def sinrs_along_the_points(problem, precoders, decoding_order):
    """For alphabets that are not round: each output's real noise covariance, weighed by that of its own points."""
    links = [user.channel.samples @ np.asarray(block) for user, block in zip(problem.users, precoders, strict=True)]
    points = [np.array(user.modulation.points) for user in problem.users]
    found = []
    for k, own in enumerate(links):
        left = decoding_order[decoding_order.index(k) :] if decoding_order else range(len(links))
        owners = [j for j in [k, *(j for j in left if j != k)] for _ in range(links[j].shape[2])]
        heard = np.concatenate([links[j] for j in dict.fromkeys(owners)], axis=2)
        filters = np.linalg.solve(np.eye(own.shape[1]) + heard @ heard.conj().mT, own)
        leaks, noise = filters.conj().mT @ heard, np.sum(abs(filters) ** 2, axis=1)
        for stream, owner in enumerate(owners):
            along = (np.multiply.outer(leaks[..., stream], np.outer(points[owner], points[k].conj()))).real
            noise += 2 * np.mean(along**2, axis=(2, 3)) * (np.arange(own.shape[2]) != stream)
        found.append(abs(np.diagonal(leaks, axis1=1, axis2=2)) ** 2 / (noise + 1e-300))
    return found


def rate_at(sinrs, modulation):
    return bit_curve(jp.constellation(modulation).points)(sinrs).sum(axis=1).mean()


def filter_rates(problem, precoders, channels=None, decoding_order=None):
    sinrs = user_sinrs(channels or [user.channel.samples for user in problem.users], precoders, decoding_order)
    if any(abs(np.sum(np.square(user.modulation.points))) > 1e-9 for user in problem.users):
        sinrs = sinrs_along_the_points(problem, precoders, decoding_order)
    return np.array([rate_at(own, user.modulation) for own, user in zip(sinrs, problem.users, strict=True)])


def equations_in(jaxpr):
    """Also those inside its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations_in(inner)
