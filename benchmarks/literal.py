"""The paper's formulas as they stand, for QPSK, in vectorised NumPy."""

import itertools

import numpy as np

import jaxprecode as jp
from benchmarks.problems import complex_normal


def vectors(streams: int) -> np.ndarray:
    return np.array(list(itertools.product(jp.constellation("qpsk").points, repeat=streams)))


def noise_nodes(streams: int, count: int = 1024) -> np.ndarray:
    from scipy.stats import norm, qmc

    normal = norm.ppf(qmc.Sobol(2 * streams, rng=0).random(count))
    return (normal[:, :streams] + 1j * normal[:, streams:]) / np.sqrt(2)


def information_and_mmse(channel: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over sent vectors, candidates and noise nodes, sixteen sent vectors at a time."""
    symbols = vectors(channel.shape[1])
    signals, logs, mmse = symbols @ channel.T, [], np.zeros((channel.shape[1],) * 2, complex)
    for rows in np.split(np.arange(len(symbols)), len(symbols) // 16):
        residual = (signals[rows, None] - signals)[:, None] + noise[:, None]
        mass = np.exp(np.sum(abs(noise) ** 2, axis=1)[:, None] - np.sum(abs(residual) ** 2, axis=3))
        total = mass.sum(axis=2, keepdims=True)
        error = (symbols[rows, None] - mass / total @ symbols).reshape(-1, symbols.shape[1])
        logs.append(np.log2(total).mean())
        mmse += error.T @ error.conj() / (len(symbols) * len(noise))
    return np.log2(len(symbols)) - np.mean(logs), mmse


def rate_and_gradient(
    problem: jp.Problem, precoders: list[np.ndarray], noise: np.ndarray
) -> tuple[float, list[np.ndarray]]:
    """The asymptotic sum rate, by plain iteration from zero and from full error."""
    channels = [user.channel for user in problem.users]
    modal = [c.u_tx.conj().T @ b for c, b in zip(channels, precoders, strict=True)]
    found = []
    for share in (0, 1):
        psi, change = share * np.array([np.sum(abs(x) ** 2, axis=1) for x in modal]), 1
        while change > 1e-4:
            total = np.eye(problem.rx) + sum(
                c.u_rx * (c.coupling @ p) @ c.u_rx.conj().T for c, p in zip(channels, psi, strict=True)
            )
            gains = np.array(
                [c.coupling.T @ np.diag(c.u_rx.conj().T @ np.linalg.solve(total, c.u_rx)).real for c in channels]
            )
            bits, mmse = zip(
                *(information_and_mmse(np.sqrt(t)[:, None] * x, noise) for t, x in zip(gains, modal, strict=True)),
                strict=True,
            )
            rate = sum(bits) + (np.linalg.slogdet(total)[1] - np.sum(gains * psi)) / np.log(2)
            new = np.array([np.diag(x @ e @ x.conj().T).real for x, e in zip(modal, mmse, strict=True)])
            psi, change = new, abs(new - psi).max()
        found.append(
            (rate, [c.u_tx * t @ x @ e / np.log(2) for c, t, x, e in zip(channels, gains, modal, mmse, strict=True)])
        )
    return min(found, key=lambda pair: pair[0])


def algorithm1(problem: jp.Problem, target: float) -> float:
    """From one start, no precoding, until the rate reaches `target` or stops rising."""
    noise = noise_nodes(problem.users[0].streams)
    precoders = [np.asarray(block) for block in jp.no_precoding(problem)]
    before, (rate, latest) = -np.inf, rate_and_gradient(problem, precoders, noise)
    while before + 1e-5 < rate < target:
        before, gradient = rate, latest
        for k, user in enumerate(problem.users):
            for size in 0.3 ** np.arange(7):
                moved = precoders[k] + size * gradient[k]
                moved *= min(1, np.sqrt(user.power) / np.linalg.norm(moved))
                trial = [*precoders[:k], moved, *precoders[k + 1 :]]
                found = rate_and_gradient(problem, trial, noise)
                if found[0] >= rate + 0.01 * np.vdot(gradient[k], moved - precoders[k]).real:
                    precoders, (rate, latest) = trial, found
                    break
    return rate


def exact_rate(problem: jp.Problem, precoders: list[np.ndarray], draws: int) -> tuple[float, float]:
    """The sum rate and its standard error, from independent draws, a thousand at a time."""
    rng, symbols, bits = np.random.default_rng(0), vectors(len(problem.alphabet)), []
    for _ in range(draws // 1000):
        blocks = []
        for user, precoder in zip(problem.users, precoders, strict=True):
            fading = np.sqrt(user.channel.coupling) * complex_normal(rng, 1000, *user.channel.coupling.shape)
            blocks.append(user.channel.u_rx @ fading @ (user.channel.u_tx.conj().T @ precoder))
        signals, noise = np.concatenate(blocks, axis=2) @ symbols.T, complex_normal(rng, 1000, problem.rx)
        received = signals[np.arange(1000), :, rng.integers(len(symbols), size=1000)] + noise
        exponent = np.sum(abs(noise) ** 2, axis=1)[:, None] - np.sum(abs(received[..., None] - signals) ** 2, axis=1)
        bits.extend(np.log2(len(symbols) / np.exp(exponent).sum(axis=1)))
    return np.mean(bits), np.std(bits) / np.sqrt(len(bits))
