"""How well the Weichselberger model describes the samples that it was fitted to."""

from typing import NamedTuple

import numpy as np

from jaxprecode.model.channels import Channel

_MOST_SAMPLES = 2000


class FitQuality(NamedTuple):
    """Two shares between 0 and 1.

    Attributes:
        explained: of the squared norm of the channel's full correlation matrix, what the model holds.
        mean_power: of the power, what the mean holds. The model has no mean, so it treats this part as fading.
    """

    explained: float
    mean_power: float


def fit_quality(channel: Channel) -> FitQuality:
    """The fit of a channel that came from samples."""
    if channel.samples is None:
        raise ValueError("the channel has no samples to compare its statistics with")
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
    return FitQuality(float(np.clip(diagonal / whole, 0, 1)) if whole > 1e-9 else 1.0, float(mean_power))
