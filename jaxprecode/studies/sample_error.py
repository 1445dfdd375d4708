"""The standard error in a sum rate that comes from the number of samples, where no true rate has measured it."""

from typing import Any, NamedTuple

import numpy as np

from jaxprecode.model.blocks import MOST_BLOCKS
from jaxprecode.model.channels import Channel, heard_mean
from jaxprecode.model.problem import Precoders, Problem

FEW_SAMPLES = 0.05  # bit; from this error on, reports warn
_SAMPLE_OPERATIONS = 2**28


class SampleError(NamedTuple):
    bits: float = 0.0
    is_rough: bool = False


def rough_error(problem: Problem, precoders: Precoders, sum_rate: float) -> SampleError:
    """For a rate that is not the true one. Near saturation it is too small, as it misses the rare poor samples.

    Each sample's rate is taken as (g⁻ᵖ + b⁻ᵖ)^(−1/p), which follows its rate g for Gaussian inputs up to the b bits
    that are sent, with the p for which the mean is `sum_rate`.
    """
    channels = [user.channel for user in problem.users]
    count, neighbours = min((batches for batches in map(_batches_of, channels) if batches[0] > 1), default=(1, 1))
    if count == 1 or sum_rate <= 0:
        return SampleError()
    side, length = sorted((problem.rx, len(problem.alphabet)))
    inputs = sum(each.tx for each in channels)
    affordable = _SAMPLE_OPERATIONS // max(side**2 * length, problem.rx * inputs * 64)
    taken = min(count, max(affordable // neighbours, 16))
    within = min(neighbours, max(affordable // taken, 1))
    places = (np.arange(taken) * count // taken * neighbours)[:, None] + (np.arange(within) * neighbours // within)[
        None
    ]
    places = places.ravel()

    def heard(channel: Channel, precoder: Any) -> np.ndarray:
        """A user without samples adds no error, so it stays at one typical draw."""
        if channel.samples is None:
            fading = np.exp(2j * np.pi * np.random.default_rng(0).random(channel.coupling.shape))
            typical = (
                heard_mean(channel) + channel.u_rx @ (np.sqrt(channel.coupling) * fading) @ np.conj(channel.u_tx).T
            )
        samples = np.asarray(typical[None] if channel.samples is None else channel.samples)
        return samples[places % len(samples)] @ np.asarray(precoder)

    gains = np.linalg.svd(np.concatenate(list(map(heard, channels, precoders)), axis=2), compute_uv=False) ** 2
    gaussian = np.maximum(np.log1p(gains).sum(axis=1) / np.log(2), 1e-30)
    bits = sum(sent for sent, precoder in zip(problem.bits_sent, precoders, strict=True) if np.any(precoder))
    orders = np.geomspace(0.3, 30, 40)[:, None]
    rates = gaussian[None] * np.exp(-np.logaddexp(0, orders * np.log(gaussian / min(bits, 1e30))[None]) / orders)
    rates = rates[np.argmin(np.abs(rates.mean(axis=1) - sum_rate))]
    batches = sum_rate / rates.mean() * rates.reshape(taken, -1).mean(axis=1)
    # Where successive batches are alike, runs of them scatter more than their number would have it.
    runs = np.array([run.mean() for run in np.array_split(batches, min(taken, MOST_BLOCKS))])
    alone = batches.var(ddof=1)
    excess = runs.var(ddof=1) / len(runs) - alone / taken
    return SampleError(float(np.sqrt(alone / count + max(excess, 0))), is_rough=True)


def _batches_of(channel: Channel) -> tuple[int, int]:
    """How many slots or batches there are, and the samples in each. Of only one, each sample counts as a batch."""
    samples = 1 if channel.samples is None else len(channel.samples)
    neighbours = channel.carriers or channel.neighbours or 1
    return (samples // neighbours, neighbours) if samples > neighbours else (samples, 1)
