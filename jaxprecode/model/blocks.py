"""Samples in blocks of neighbours, which are held out together and whose scatter gives an error.

Neighbouring carriers and moments are alike, so single samples would pass for more independent ones than there are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxprecode.model.channels import Channel
from jaxprecode.model.padded_samples import HELD_EVERY, count_of

MOST_BLOCKS = 32
IS_HELD: Bool[np.ndarray, " blocks"] = np.arange(MOST_BLOCKS) % HELD_EVERY == HELD_EVERY // 2


class Blocks(NamedTuple):
    """Each block has whole slots or batches. Where there is only one of those, blocks are runs of its samples."""

    samples: Any  # how many there are
    length: Any  # of each block but the last
    batches: Any  # the slots or batches, or else the samples

    @classmethod
    def of(cls, channel: Channel) -> "Blocks":
        samples = count_of(channel.samples)
        neighbours = channel.carriers or channel.neighbours or 1
        unit = jnp.where(samples > neighbours, neighbours, 1)
        length = unit * _rounded_up(samples, unit * MOST_BLOCKS)
        return cls(samples=samples, length=length, batches=_rounded_up(samples, neighbours))

    @property
    def number(self) -> Int[Array, ""]:
        return _rounded_up(self.samples, self.length)

    def held_length(self, holds_out: Any) -> Int[Array, ""]:
        """The length of a held block. With too few blocks, or unless one `holds_out`, the first lies past the end."""
        return jnp.where(holds_out & (self.number >= HELD_EVERY), self.length, self.samples)

    def seen_count(self, holds_out: Any) -> Int[Array, ""]:
        """How many samples are left."""
        length = self.held_length(holds_out)
        periods, rest = jnp.divmod(self.samples, HELD_EVERY * length)
        return self.samples - periods * length - jnp.clip(rest - HELD_EVERY // 2 * length, 0, length)

    def seen_at(self, ranks: Int[Array, " draws"], holds_out: Any) -> Int[Array, " draws"]:
        """The indices of the samples that have these ranks among those left."""
        length = self.held_length(holds_out)
        return ranks + length * ((ranks + length) // ((HELD_EVERY - 1) * length))


def _rounded_up(count: Any, size: Any) -> Any:
    return (count + size - 1) // size
