"""Seeded channels and problems to time."""

import jax
import numpy as np

import jaxprecode as jp


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def matrix(streams: int, snr_db: float) -> np.ndarray:
    """A square Rayleigh matrix, with this mean SNR for each stream."""
    values = complex_normal(np.random.default_rng(0), streams, streams)
    return values / np.linalg.norm(values) * np.sqrt(streams * 10 ** (snr_db / 10))


def correlated(
    users: int, rx: int, tx: int, modulation: str, snr_db: float, group_size: int | None = None
) -> jp.Problem:
    """Random eigenbases and coupling, which falls by 13 dB across the transmit modes and across the receive modes."""
    rng, built = np.random.default_rng(0), []
    for _ in range(users):
        u_rx, u_tx = (np.linalg.qr(complex_normal(rng, size, size))[0] for size in (rx, tx))
        coupling = rng.exponential(size=(rx, tx)) * np.outer(np.geomspace(1, 0.05, rx), np.geomspace(1, 0.05, tx))
        built.append(jp.User(jp.Channel(u_rx, u_tx, coupling), modulation, group_size=group_size))
    return jp.Problem(built).with_snr(snr_db)


def sampled(users: int, rx: int, tx: int, snr_db: float, count: int) -> jp.Problem:
    """Users given by `count` samples of the `correlated` channels."""
    channels = [user.channel for user in correlated(users, rx, tx, "qpsk", snr_db).users]
    samples = [np.asarray(channel.sample(jax.random.key(k), count)) for k, channel in enumerate(channels)]
    return jp.Problem.from_samples(samples, snr_db=snr_db)


def rician_samples(users: int, count: int, rx: int, tx: int, factor: float) -> np.ndarray:
    """One ray at random angles for each user, with `factor` times the power of its independent fading."""
    rng = np.random.default_rng(0)
    arrival, departure = rng.uniform(-1, 1, (2, users, 1, 1, 1))
    ray = np.exp(1j * np.pi * (np.arange(rx)[:, None] * arrival + np.arange(tx) * departure))
    return (np.sqrt(factor) * ray + complex_normal(rng, users, count, rx, tx)) / np.sqrt(1 + factor)


def scattering_drop(key: jax.Array, users: int = 2, rx: int = 4, tx: int = 2, snr_db: float = 5) -> jp.Problem:
    """QPSK users with local scattering, at random angles."""
    angles = jax.random.uniform(key, (users, 2), minval=-1, maxval=1)
    return jp.Problem(jp.User(jp.Channel.local_scattering(rx, tx, *own, 0.2)) for own in angles).with_snr(snr_db)


def stacked(problems: list[jp.Problem]) -> jp.Problem:
    """For a `vmap`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
