"""A channel's samples on some of their carriers."""

from collections.abc import Sequence

import numpy as np

from jaxprecode._jax.numerics import is_traced, replaced
from jaxprecode.errors import InputError
from jaxprecode.model.channels import Channel, with_noise

_UNHEARD = 1e-6  # the amplitude of a user in a subband where its samples are all zero


def carriers_of_subbands(channels: Sequence[Channel], count: int) -> list[slice]:
    """The wider parts come first."""
    sampled = [each for each in channels if each.samples is not None and (each.carriers or len(each.samples) > 1)]
    widths = {each.carriers or 0 for each in sampled}
    if count == 1:
        return [slice(None)]
    if not widths or 0 in widths:
        layout = "user slot carrier rx tx"
        raise InputError(f'subbands need samples with an axis of carriers: name it in axes, as in --axes "{layout}"')
    width, *others = sorted(widths)
    if others or count > width:
        cause = f"the users have {width} and {others[0]} carriers" if others else f"there are only {width} carriers"
        raise InputError(f"cannot cut {count} subbands: {cause}")
    return [slice(int(part[0]), int(part[-1]) + 1) for part in np.array_split(np.arange(width), count)]


def on_carriers(channel: Channel, carriers: slice) -> Channel:
    """Fitted anew, before any whitening. A mean is in the samples, and so in the fit."""
    if channel.samples is None or not channel.carriers or carriers == slice(None):
        return channel
    heard = with_noise(channel, None).samples.reshape(-1, channel.carriers, channel.rx, channel.tx)  # type: ignore[union-attr]
    own = heard[:, carriers]
    if not is_traced(own) and not own.any():  # a fit needs some power
        own = _UNHEARD * np.resize(heard[heard.any(axis=(2, 3))], own.shape)
    part = Channel.fit(own)
    bandwidth = channel.bandwidth and channel.bandwidth * (carriers.stop - carriers.start) / channel.carriers
    return with_noise(replaced(part, bandwidth=bandwidth), channel.noise_covariance)
