"""`train_designer` with default settings, against `design` on 50 unseen drops of each family, in float32.

All rates are true weighted sums, on common draws that neither has seen.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import complex_normal, stacked
from benchmarks.timing import Rows, once, peak_gigabytes, seconds, unit

KEY, UNSEEN, BATCH = jax.random.key(0), 50, 4096
COLUMNS = ("what", "NP, designer, `design`", "share of the gain; worst drop", "training", "a drop in a batch")


class Family(NamedTuple):
    """Users with local scattering, at angles within ±1 and spreads of 0.1 to 0.4."""

    users: int = 2
    rx: int = 4
    tx: int = 2
    snrs_db: tuple[float, float] = (-5, 7)
    modulation: str = "qpsk"
    is_unequal: bool = False  # in SNRs and weights
    listed: int = 0  # if not zero, training gets a list of so many drops, with samples from clusters of paths

    def __call__(self, key: jax.Array) -> jp.Problem:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        angles = rng.uniform([-1, -1, 0.1], [1, 1, 0.4], (self.users, 3))
        channel = functools.partial(clustered, rng) if self.listed else jp.Channel.local_scattering
        problem = jp.Problem(jp.User(channel(self.rx, self.tx, *own), self.modulation) for own in angles)
        if self.is_unequal:
            problem = problem.with_weights(rng.uniform(0.25, 1, self.users))
        return problem.with_snr(rng.uniform(*self.snrs_db, self.users if self.is_unequal else None))


def clustered(
    rng: np.random.Generator, rx: int, tx: int, arrival: float, departure: float, spread: float
) -> jp.Channel:
    """256 samples of six paths at fixed angles, which the Weichselberger model only approximates."""
    at_rx, at_tx = (
        np.exp(1j * np.pi * np.outer(np.sin(rng.normal(angle, spread, 6)), np.arange(antennas)))
        for angle, antennas in ((arrival, rx), (departure, tx))
    )
    return jp.Channel.fit(np.einsum("sp,pr,pt->srt", complex_normal(rng, 256, 6), at_rx, at_tx))


FAMILIES = {
    "two 4×2 users, QPSK, −5 to 7 dB": Family(),
    "the same with 16-QAM": Family(modulation="16qam"),
    "the same with unequal SNRs and weights": Family(is_unequal=True),
    "the same from a list of 200 drops with samples": Family(listed=200),
    "four 16×4 users, QPSK, −12 to 0 dB": Family(users=4, rx=16, tx=4, snrs_db=(-12, 0)),
}


def compared(family: Family) -> tuple[str, ...]:
    drops: Any = list(map(family, jax.random.split(KEY, family.listed))) if family.listed else family
    designer, training = once(lambda: jp.train_designer(drops, KEY))
    effort = f"{training:.0f} s ({training / unit():.0f} units), {peak_gigabytes():.1f} GB"
    unseen = list(map(family, jax.random.split(jax.random.key(1), UNSEEN)))
    jp.design(unseen[0], KEY)
    designs, times = zip(*(once(functools.partial(jp.design, drop, KEY)) for drop in unseen), strict=True)
    quickly = jax.jit(designer)
    by_drop = zip(unseen, designs, strict=True)
    rates = np.array([true_rates(drop, jp.no_precoding(drop), quickly(drop), own.precoders) for drop, own in by_drop])
    plain, learned, designed = rates.mean(axis=0)
    worst = rates[np.argmax(rates[:, 2] - rates[:, 1])]
    batch = jax.device_put(stacked([drop.without_samples() for drop in unseen] * (BATCH // UNSEEN)))
    each = seconds(functools.partial(jax.jit(jax.vmap(designer)), batch)) / (BATCH // UNSEEN * UNSEEN)
    refused = sum(not designer.covers(drop) for drop in unseen)
    return (
        f"{plain:.2f}, {learned:.2f}, {designed:.2f}",
        f"{(learned - plain) / (designed - plain):.1%}; {', '.join(f'{rate:.2f}' for rate in worst)}"
        + f"; {refused} not covered" * (refused > 0),
        effort,
        f"{each * 1e6:.1f} µs, {float(f'{np.mean(times) / each:.2g}'):,.0f}× as quick",
    )


def true_rates(drop: jp.Problem, *candidates: Any) -> list[float]:
    """Beyond the quick full sum, the middle of the bounds."""
    key = jax.random.key(2)
    if drop.bits_sent.sum() <= 12:
        return [float(jp.exact_rate(drop, own, key, draws=8192).weighted_sum_rate) for own in candidates]
    found = (jp.rate_bounds(drop, own, key, precision=0.05) for own in candidates)
    return [float(each.weighted_lower + each.weighted_upper) / 2 for each in found]


def plain_sum_rate(precoders: Any, problem: jp.Problem, key: jax.Array, draws: int = 64) -> jax.Array:
    """The true rate of QPSK users, as anyone would write it in JAX."""
    jnp, keys = jax.numpy, jax.random.split(key, 2 + len(precoders))
    heard = (
        user.channel.sample(own, draws) @ b for user, own, b in zip(problem.users, keys[2:], precoders, strict=True)
    )
    channel = jnp.concatenate(list(heard), axis=2)
    vectors = np.array(list(itertools.product(jp.constellation("qpsk").points, repeat=channel.shape[2]))).T
    signals = channel @ vectors
    noise = jax.random.normal(keys[0], (draws, problem.rx), channel.dtype)
    received = signals[np.arange(draws), :, jax.random.randint(keys[1], (draws,), 0, vectors.shape[1])] + noise
    metrics = jnp.sum(abs(noise[..., None]) ** 2 - abs(received[..., None] - signals) ** 2, axis=1)
    return np.log2(vectors.shape[1]) - jax.nn.logsumexp(metrics, axis=1).mean() / np.log(2)


def our_sum_rate(precoders: Any, problem: jp.Problem, key: jax.Array) -> jax.Array:
    return jp.exact_rate(problem, precoders, key, draws=64).sum_rate


def step_seconds(loss: Callable[..., jax.Array]) -> float:
    """Of value and gradient on 32 drops."""
    keys = jax.random.split(KEY, 32)
    drops = jax.device_put(stacked(list(map(Family(), keys))))
    step = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    return seconds(functools.partial(step, jax.vmap(jp.no_precoding)(drops), drops, keys), 25)


def rows() -> Rows:
    with jax.enable_x64(False):
        ours, plain = step_seconds(our_sum_rate), step_seconds(plain_sum_rate)
        step = f"{ours * 1e3:.1f} ms, {ours / plain:.2f}× a plain JAX sum"
        yield "a step of your own on 32 drops of the next row, with `draws=64`", "", "", step, ""
        for what, family in FAMILIES.items():
            yield what, *compared(family)
