"""How well the Weichselberger model describes the samples that it was fitted to."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex

from jaxprecode.errors import InputError
from jaxprecode.model.channels import Channel, with_noise
from jaxprecode.model.checks import on_the_host

_MOST_SAMPLES = 2000
_RAYS = 4  # a steady ray may be weaker than a few that fade
_ITERATIONS = 20  # a ray with a quarter of the power stands out long before
_FEWEST_SAMPLES = 8  # to tell a steady amplitude from luck
_SIGMAS = 4


class _Shares(NamedTuple):
    explained: float
    mean_power: float


class FitQuality(_Shares):
    """Shares between 0 and 1. It unpacks as the first two.

    Attributes:
        explained: of the squared norm of the channel's full correlation matrix, what the model holds.
        mean_power: of the power, what the mean holds. The model has no mean, so it treats this part as fading.
        steady_power: of the power, what a ray that does not fade holds, even if its phase turns (line of sight).
            The mean is such a ray, so this is at least `mean_power`.
    """

    steady_power: float

    def __new__(cls, explained: float, mean_power: float, steady_power: float = 0.0) -> Self:
        fit = super().__new__(cls, explained, mean_power)
        fit.steady_power = max(steady_power, mean_power)
        return fit

    @classmethod
    def _make(cls, iterable: Iterable[float]) -> Self:  # type: ignore[override]
        """`_replace` builds through this, and would otherwise leave no `steady_power`."""
        return cls(*iterable)


@on_the_host("call it outside, on the fitted channel")
def fit_quality(channel: Channel) -> FitQuality:
    """How well the Weichselberger model describes the samples that it was fitted to.

    Args:
        channel: from `Channel.fit`.

    Returns:
        The share of the correlation that the model explains, and those of the power that do not fade.
    """
    if channel.samples is None:
        raise InputError("the channel has no samples to compare its statistics with")
    channel = with_noise(channel, None)
    samples = np.asarray(channel.samples, complex) / np.sqrt(channel.gain)
    mean_power = np.sum(np.abs(samples.mean(axis=0)) ** 2) * len(samples) / np.sum(np.abs(samples) ** 2)
    subset = samples[:: -(-len(samples) // _MOST_SAMPLES)]
    modes = (np.conj(channel.u_rx).T @ subset @ np.asarray(channel.u_tx)).reshape(len(subset), -1)
    gram, power = (
        modes @ modes.conj().T if len(modes) < modes.shape[1] else modes.conj().T @ modes,
        np.abs(modes) ** 2,
    )
    # Each sample's product with itself is left out, or sampling noise would count as misfit.
    whole = np.sum(np.abs(gram) ** 2) - np.sum(power.sum(axis=1) ** 2)
    diagonal = np.sum(power.sum(axis=0) ** 2) - np.sum(power**2)
    explained = float(np.clip(diagonal / whole, 0, 1)) if whole > 1e-9 else 1.0
    return FitQuality(explained, float(mean_power), _steady_share(modes))


def _steady_share(vectors: Complex[np.ndarray, "count entries"]) -> float:
    """A ray of power S in Rayleigh fading gives |a|² a mean m and a variance m² − S², whatever its phase does."""
    count, total = len(vectors), np.sum(np.abs(vectors) ** 2)
    if count < _FEWEST_SAMPLES or total == 0:
        return 0.0
    powers = np.abs(_strongest_amplitudes(vectors)) ** 2
    mean, variance = powers.mean(axis=0), powers.var(axis=0)
    # Without a ray, log(variance / m²) scatters about zero by 2 / √count, and the root would magnify that.
    is_steady = variance < mean**2 * np.exp(-_SIGMAS * 2 / np.sqrt(count))
    return float(min(np.sqrt(np.max((mean**2 - variance) * is_steady)) * count / total, 1))


def _strongest_amplitudes(vectors: Complex[np.ndarray, "count entries"]) -> Complex[np.ndarray, "count rays"]:
    """Along the leading eigenvectors of the correlation, by subspace iteration, which never forms that matrix."""
    amplitudes = np.random.default_rng(0).normal(size=(len(vectors), _RAYS))
    for _ in range(_ITERATIONS):
        amplitudes = vectors @ np.linalg.qr((amplitudes.conj().T @ vectors).conj().T)[0]
    left, sizes, _ = np.linalg.svd(amplitudes, full_matrices=False)
    return left * sizes
