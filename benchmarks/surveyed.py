"""What the survey times: each public feature, on a small and a large input that follow from a seed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprecode as jp

SIZES = ("small", "large")


class Cell(NamedTuple):
    """An input. Its users have local scattering at random angles."""

    seed: int
    users: int
    rx: int
    tx: int
    samples: int
    modulation: str
    snr_db: int

    @classmethod
    def drawn(cls, seed: int, size: str) -> "Cell":
        rng = np.random.default_rng([seed, SIZES.index(size)])

        def between(least: int, most: int) -> int:
            return int(rng.integers(least, most + 1))

        if size == "small":
            return cls(seed, 2, between(3, 6), 2, between(150, 400), "qpsk", between(0, 6))
        modulation = str(rng.choice(["qpsk", "8psk"]))
        return cls(seed, between(4, 6), between(20, 40), 3, between(1500, 3000), modulation, between(-6, 0))

    def channels(self) -> np.ndarray:
        """With the axes user, sample, rx, tx."""
        rng = np.random.default_rng(self.seed)
        angles = rng.uniform([-1, -1, 0.15], [1, 1, 0.4], (self.users, 3))
        each = []
        for channel in (jp.Channel.local_scattering(self.rx, self.tx, *own) for own in angles):
            fading = rng.normal(size=(self.samples, self.rx, self.tx, 2)) @ [1, 1j]
            each.append(channel.u_rx @ (np.sqrt(channel.coupling / 2) * fading) @ channel.u_tx.conj().T)
        return np.array(each)

    def problem(self) -> jp.Problem:
        return jp.Problem.from_samples(self.channels(), self.modulation, self.snr_db)

    def __str__(self) -> str:
        size = f"{self.users} users with {self.samples} samples of {self.rx}×{self.tx}"
        return f"{size}, {self.modulation}, {self.snr_db} dB"


class Feature(NamedTuple):
    """`call(problem, precoders, key)` gives one figure, by which two versions can be compared."""

    call: Callable[[jp.Problem, Any, jax.Array], Any]
    interfaces: tuple[str, ...] = ("direct", "jit", "vmap", "grad")


def _first_channel(problem: jp.Problem, precoders: Any) -> Any:
    return problem.users[0].channel.samples[0] @ precoders[0]


def _instantaneous_design(problem: jp.Problem, _: Any, key: jax.Array) -> Any:
    """For two antennas of up to three users, as the joint sum limits their number."""
    users = problem.users[:3]
    channels = [user.channel.samples[0, :, :2] for user in users]
    return jp.instantaneous_design(channels, key, powers=problem.powers[: len(users)]).weighted_sum_rate


def _maximize(problem: jp.Problem, precoders: Any, _: jax.Array) -> Any:
    def within_power(blocks: Any) -> Any:
        return tuple(map(jp.projections.total_power, blocks, problem.powers))

    rate = functools.partial(jp.weighted_sum_rate, problem, derivative="closed_form")
    return jp.maximize(rate, jax.lax.stop_gradient(precoders), within_power, tolerance=1e-4).value


def _detect(problem: jp.Problem, precoders: Any, _: jax.Array) -> Any:
    channel = jnp.concatenate([u.channel.samples @ b for u, b in zip(problem.users, precoders, strict=True)], axis=2)
    return jnp.abs(jp.detect(channel.sum(axis=2), channel, problem.users[0].modulation)).mean()


def _train_designer(problem: jp.Problem, _: Any, key: jax.Array) -> Any:
    drops = [problem.without_samples().with_powers(problem.powers * gain) for gain in np.geomspace(0.5, 2, 20)]
    return jp.train_designer(drops, key, steps=200).rate.sum_rate


_NO_GRADIENT, _ON_THE_HOST = ("direct", "jit", "vmap"), ("direct",)
FEATURES = {
    "mutual_information": Feature(lambda p, b, _: jp.mutual_information(_first_channel(p, b), p.users[0].modulation)),
    "weighted_sum_rate": Feature(lambda p, b, _: jp.weighted_sum_rate(p, b)),
    "weighted_sum_rate on samples": Feature(lambda p, b, _: jp.weighted_sum_rate(p, b, on="samples")),
    "exact_rate": Feature(lambda p, b, key: jp.exact_rate(p, b, key).sum_rate),
    "rate_bounds": Feature(lambda p, b, key: jp.rate_bounds(p, b, key).lower, _NO_GRADIENT),
    "receiver_rate": Feature(lambda p, b, key: jp.receiver_rate(p, b, key).sum_rate),
    "detect": Feature(_detect),
    "optimize": Feature(lambda p, _, key: jp.optimize(p, key).weighted_sum_rate),
    "design": Feature(lambda p, _, key: jp.design(p, key).rate.weighted_sum_rate),
    "maximize": Feature(_maximize),
    "instantaneous_design": Feature(_instantaneous_design),
    "simulate_link": Feature(lambda p, b, key: jp.simulate_link(p, b, key, 2).bit_errors.mean(), _NO_GRADIENT),
    "refine": Feature(lambda p, b, key: jp.refine(p, b, key).gain, _NO_GRADIENT),
    "shape": Feature(lambda p, _, key: jp.shape(p.with_modulation("16qam"), key).weighted_sum_rate, _ON_THE_HOST),
    "adapt": Feature(lambda p, _, key: jp.adapt(p, key).sum_rate, _ON_THE_HOST),
    "train_designer": Feature(_train_designer, _ON_THE_HOST),
    "simulate_multilevel": Feature(lambda p, b, key: jp.simulate_multilevel(p, b, key, 2).throughput, _ON_THE_HOST),
}
# Each command's flags beside the input, and the key of its figure in the JSON report.
COMMANDS = {
    "fit": ("--out fit.npz", "gains_db"),
    "rate": ("--precoders none", "exact_sum_rate"),
    "verify": ("", "passed"),
    "design": ("", "exact_sum_rate"),
    "adapt": ("--codebook nr", "sum_rate"),
    "sweep": ("--snr=-5:5:5 --schemes fap,gp,np", "sum_rate"),
    "region": ("--points 3 --schemes fap", "sum_rate"),
    "ber": ("--snr=0 --schemes np --max-frames 4", "ber"),
}
