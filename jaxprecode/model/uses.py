"""Channel uses for Monte Carlo: channels, symbols and noise, spread evenly over their range and over the samples."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.numerics import as_complex
from jaxprecode.model.blocks import Blocks
from jaxprecode.model.constellations import Constellation
from jaxprecode.model.draws import (
    channel_dimensions,
    channels_at,
    complex_normal,
    even_uniform,
    joint_channel,
    ranks_among,
    recordings_of,
)
from jaxprecode.model.pilots import Stacked, estimated_uses, pilot_shape
from jaxprecode.model.problem import Precoders, Problem, sent_alphabet, user_symbols
from jaxprecode.model.shaping import drawn


class Portion(NamedTuple):
    """Where a batch lies in its round: one evenly spread set of draws, which is too large to hold at once."""

    index: Any = 0
    of: int = 1  # the most batches in a round, a power of two
    draws: Any = None  # in this round. The default is one batch
    holds_out: Any = False  # whether to leave out the samples that are held out


class Uses(NamedTuple):
    """A batch of channel uses."""

    channels: tuple[Complex[Array, "count rx tx"], ...]
    sent: Complex[Array, "count streams"]
    noise: Complex[Array, "count outputs"]  # on no more outputs than there are streams, unless there are pilots
    weights: Float[Array, " count"]  # with which every sample counts equally. Over a round, their mean is one
    blocks: Int[Array, "recordings count"]  # in which each draw's samples lie
    spare: Float[Array, "spare count"]  # further uniform numbers
    pilot_noise: Stacked | None = None


def draw_uses(problem: Problem, key: PRNGKeyArray, count: int, portion: Portion | None = None, spare: int = 0) -> Uses:
    """`count` draws, a power of two. The portions of one round have the same `key`."""
    portion, alphabet = portion or Portion(), problem.alphabet
    gaussian = sum(stream.is_gaussian for stream in alphabet)
    has_pilots = problem.pilots is not None
    outputs = problem.rx if has_pilots else min(problem.rx, len(alphabet))
    on_pilots = 2 * math.prod(pilot_shape(problem)) * has_pilots
    sizes = [2 * outputs, channel_dimensions(problem), len(alphabet) + gaussian, spare, on_pilots]
    uniform = even_uniform(key, sum(sizes), count, portion.index, portion.of)
    noise, fading, picks, rest, pilot_noise = jnp.split(uniform, np.cumsum(sizes)[:-1])
    indices, weights, blocks = _samples(problem, key, fading, portion)
    return Uses(
        channels=channels_at(problem, indices, fading),
        sent=_symbols(problem, picks).T,
        noise=complex_normal(noise).T,
        weights=weights,
        blocks=blocks,
        spare=rest,
        pilot_noise=complex_normal(pilot_noise).T.reshape(count, *pilot_shape(problem)) if has_pilots else None,
    )


def heard_channel(problem: Problem, uses: Uses, precoders: Precoders) -> Complex[Array, "count rx columns"]:
    """A = [H_1 B_1, …]. With pilots it is [Â z]: the estimate, and the noise, which B changes too."""
    if uses.pilot_noise is None:
        return joint_channel(uses.channels, precoders)
    channel, noise = estimated_uses(problem, precoders, uses.channels, uses.pilot_noise, uses.sent, uses.noise)
    return jnp.concatenate([channel, noise[..., None]], axis=2)


def _samples(
    problem: Problem, key: PRNGKeyArray, uniform: Float[Array, "dimensions count"], portion: Portion
) -> tuple[list[Int[Array, " count"]], Float[Array, " count"], Int[Array, "recordings count"]]:
    """Each recording's indices, the draws' weights, and their blocks. The longest recording is passed over evenly."""
    count, recordings = uniform.shape[1], recordings_of(problem)
    draws = count if portion.draws is None else portion.draws
    places = portion.index * count + jnp.arange(count)
    weights = (places < draws).astype(float)
    indices, blocks = [], []
    for number, channel in enumerate(recordings):
        own = Blocks.of(channel)
        seen = own.seen_count(portion.holds_out)
        if channel is recordings[-1]:
            ranks, shares = _even_pass(key, places, draws, seen)
            weights *= shares
        else:
            ranks = ranks_among(uniform[number], seen)
        indices.append(own.seen_at(ranks, portion.holds_out))
        blocks.append(indices[-1] // own.length)
    return indices, weights, jnp.array(blocks, int).reshape(-1, count)


def _even_pass(
    key: PRNGKeyArray, places: Int[Array, " count"], draws: Any, samples: Any
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The samples at these `places` of a round, and the draws' weights.

    A round with more draws than samples takes them all in turn, and the weights make up for its unfinished last pass.
    The scatter between the samples then adds no Monte Carlo error. A shorter one takes evenly spaced samples.
    """
    passes, rest = jnp.divmod(draws, samples)
    in_turn = places % samples
    offset = (jax.random.key_data(key)[0] >> 9) * 2.0**-23
    spaced = ranks_among((places + offset) / draws, samples)
    weights = draws / (samples * jnp.maximum(passes + (in_turn < rest), 1))
    return jnp.where(passes > 0, in_turn, spaced), jnp.where(passes > 0, weights, 1)


def _symbols(problem: Problem, uniform: Float[Array, "dimensions count"]) -> Complex[Array, "streams count"]:
    """From one uniform number for each stream, and after those a second one for each Gaussian stream."""
    alphabet = sent_alphabet(problem)
    alike: dict[Constellation | int, list[int]] = {}  # streams are drawn together, unless their symbols are data
    for stream, owner in enumerate(problem.stream_owners):
        user = problem.users[owner]
        alike.setdefault(user.modulation if user_symbols(user) is None else int(owner), []).append(stream)
    parts = []
    for streams in alike.values():
        own = uniform[: len(alphabet)] if len(alike) == 1 else uniform[np.array(streams)]
        if alphabet[streams[0]].is_gaussian:
            pairs = jnp.stack([own, uniform[len(alphabet) :]], axis=1)
            parts.append(complex_normal(pairs.reshape(2 * len(streams), -1)))
        else:
            parts.append(as_complex(drawn(alphabet[streams[0]], own)))
    if len(parts) == 1:
        return parts[0]
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(alike.values())))]
