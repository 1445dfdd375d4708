"""Channel matrices for Monte Carlo, from the model or from the users' own samples."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray, UInt32

from jaxprecode._jax.numerics import as_complex, replaced
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.channels import Channel
from jaxprecode.model.padded_samples import count_of, power_of_two_from, recording_of, values_of
from jaxprecode.model.problem import Problem

Source = Literal["model", "samples"]
_MOST_SOBOL_DIMENSIONS = 256
_MODEL_DRAWS = 1024


def on_source(problem: Problem, on: Source | None) -> Problem:
    """The problem with only those samples that are to be drawn from. The default is all that it has."""
    if on not in (None, "model", "samples"):
        raise InputError(f"on must be 'model' or 'samples', not {on!r}")
    if on == "samples" and not problem.has_samples:
        raise InputError("on='samples' needs channel samples, but every user is given by statistics")
    return problem.without_samples() if on == "model" else problem


def source_name(problem: Problem) -> str:
    return "samples" if problem.has_samples else "model"


def channel_dimensions(problem: Problem) -> int:
    """How many uniform numbers `channels_from` needs for one draw."""
    modelled = [user.channel for user in problem.users if user.channel.samples is None]
    return len(_recordings(problem)) + sum(2 * channel.rx * channel.tx for channel in modelled)


def channels_from(
    problem: Problem, uniform: Float[Array, "dimensions count"]
) -> tuple[Complex[Array, "count rx tx"], ...]:
    """Each user's channels: from its samples if it has any, and otherwise from its model."""
    counts = [count_of(channel.samples) for channel in recordings_of(problem)]
    return channels_at(problem, [ranks_among(uniform[number], count) for number, count in enumerate(counts)], uniform)


def channels_at(
    problem: Problem, indices: Sequence[Int[Array, " count"]], uniform: Float[Array, "dimensions count"]
) -> tuple[Complex[Array, "count rx tx"], ...]:
    """With the samples at the `indices` of each recording. Users with equally many were recorded together."""
    recordings = _recordings(problem)
    draws, used = [], len(recordings)
    for user in problem.users:
        channel = user.channel
        if channel.samples is None:
            end = used + 2 * channel.rx * channel.tx
            draws.append(channel.shape_fading(complex_normal(uniform[used:end]).T.reshape(-1, channel.rx, channel.tx)))
            used = end
        else:
            own = indices[recordings.index(recording_of(channel.samples))]
            draws.append(as_complex(values_of(channel.samples))[own])
    return tuple(draws)


def recordings_of(problem: Problem) -> list[Channel]:
    """One channel for each distinct number of samples, from the fewest up."""
    sampled = [user.channel for user in problem.users if user.channel.samples is not None]
    first = {recording_of(channel.samples): channel for channel in reversed(sampled)}
    return [first[recording] for recording in _recordings(problem)]


def ranks_among(uniform: Float[Array, " draws"], count: Any) -> Int[Array, " draws"]:
    return jnp.minimum((uniform * count).astype(int), count - 1)


def draw_channels(problem: Problem, key: PRNGKeyArray, count: int) -> tuple[Complex[Array, "count rx tx"], ...]:
    """`count` independent draws for each user."""
    return channels_from(problem, _to_uniform(jax.random.bits(key, (channel_dimensions(problem), count), jnp.uint32)))


def even_channels(problem: Problem, key: PRNGKeyArray, count: int) -> tuple[Complex[Array, "count rx tx"], ...]:
    """`count` evenly spread draws for each user, a power of two."""
    return channels_from(problem, even_uniform(key, channel_dimensions(problem), count))


def recorded_together(problem: Problem) -> Any:
    """The number of samples if every user has that many, and otherwise None. Of padded ones, it is data."""
    if len(_recordings(problem)) > 1 or any(user.channel.samples is None for user in problem.users):
        return None
    return count_of(problem.users[0].channel.samples)


def is_fixed(problem: Problem) -> bool:
    """Whether every user has one matrix."""
    return _recordings(problem) == [1] and recorded_together(problem) is not None


def joint_samples(problem: Problem) -> tuple[Complex[Array, "samples rx tx"], ...]:
    """Equally many channels of each user: its samples, its one fixed channel, or the same draws from its model.

    Samples may be padded only if all were `recorded_together`.
    """
    given = [values_of(user.channel.samples) for user in problem.users]
    count = max([1, *(len(each) for each in given if each is not None)])
    modelled = tuple(user for user in problem.users if user.channel.samples is None)
    drawn: Any = ()
    if modelled:
        count = count if count > 1 else _MODEL_DRAWS
        drawn = iter(even_channels(replaced(problem, users=modelled), jax.random.key(0), power_of_two_from(count)))
    own = (next(drawn)[:count] if each is None else each for each in given)
    return tuple(jnp.broadcast_to(as_complex(each), (count, *each.shape[1:])) for each in own)


def require_joint_samples(problem: Problem) -> None:
    counts = [count for count in _recordings(problem) if count > 1]
    if len(counts) > 1:
        raise InputError(
            f"the rate on samples takes all users' samples together, but they have {' or '.join(map(str, counts))}: "
            "cut them to one number"
        )
    count, streams = counts[0] if counts else 1 if recorded_together(problem) else _MODEL_DRAWS, len(problem.alphabet)
    what = f"bytes for {count} samples of {streams} streams"
    limits.require_at_most(16 * count * streams**2, limits.ARRAY_BYTES, what, "Take fewer samples")


def joint_channel(channels: Sequence[Array], precoders: Sequence[Any]) -> Complex[Array, "*count rx streams"]:
    """[H_1 B_1, …, H_K B_K]."""
    return jnp.concatenate([h @ as_complex(b) for h, b in zip(channels, precoders, strict=True)], axis=-1)


def even_uniform(
    key: PRNGKeyArray, dimensions: int, count: int, portion: Any = 0, portions: int = 1
) -> Float[Array, "dimensions count"]:
    """Points that fill the unit cube evenly, alone and with the key's other `portions`. Both counts are powers of two.

    They are Sobol points under a random digital shift: each is uniform, and each key's set is independent.
    """
    if dimensions > _MOST_SOBOL_DIMENSIONS:
        own_key = key if portions == 1 else jax.random.fold_in(key, portion)
        return _to_uniform(jax.random.bits(own_key, (dimensions, count), jnp.uint32))
    table = _sobol_bits(dimensions, count * portions).reshape(dimensions, portions, count).swapaxes(0, 1)
    return _to_uniform(jnp.asarray(table)[portion] ^ jax.random.bits(key, (dimensions, 1), jnp.uint32))


def complex_normal(uniform: Float[Array, "2*n count"]) -> Complex[Array, "n count"]:
    """CN(0, 1) values from pairs of uniform ones."""
    parts = jax.lax.erf_inv(2 * uniform - 1)
    return jax.lax.complex(parts[0::2], parts[1::2])


def _to_uniform(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Strictly between 0 and 1, in float32 too."""
    return ((bits >> 9).astype(float) + 0.5) * 2.0**-23


@functools.lru_cache(maxsize=16)
def _sobol_bits(dimensions: int, count: int) -> UInt32[np.ndarray, "dimensions count"]:
    from scipy.stats import qmc  # half a second to import, so not at the top

    points = qmc.Sobol(dimensions, bits=32, rng=np.random.default_rng(0)).random_base2(int(math.log2(count)))
    return (points.T * 2.0**32).astype(np.uint32)


def _recordings(problem: Problem) -> list[int]:
    """The distinct numbers of samples, unless those are padded."""
    return sorted({recording_of(user.channel.samples) for user in problem.users if user.channel.samples is not None})


def splittable(problem: Problem) -> Problem:
    """With enough samples to hold some out. One matrix is a fixed channel, and is repeated."""
    users = []
    for number, user in enumerate(problem.users, 1):
        samples = user.channel.samples
        if samples is not None and 1 < len(samples) < 4:
            raise InputError(f"user {number}: samples: at least 4 are needed to hold some out; work on the model")
        users.append(
            replaced(user, channel=replaced(user.channel, samples=samples.repeat(4, axis=0)))
            if samples is not None and len(samples) == 1
            else user
        )
    return replaced(problem, users=tuple(users))


def held_out(problem: Problem, every: int, blocks: int = 16) -> tuple[Problem, Problem]:
    """The problem without one block of samples in `every`, and with only those. Neighbours are often alike."""

    def part(is_held: bool) -> Problem:
        users = []
        for user in problem.users:
            samples = user.channel.samples
            if samples is not None:
                order = _held_first(len(samples), every, blocks)
                samples = samples[np.split(order, [len(samples) // every])[not is_held]]
            users.append(replaced(user, channel=replaced(user.channel, samples=samples)))
        return replaced(problem, users=tuple(users))

    return part(False), part(True)


def _held_first(count: int, every: int, blocks: int) -> Int[np.ndarray, " count"]:
    """The indices of one block in `every`, and then the others."""
    block = np.arange(count) * min(blocks, count) // count
    return np.argsort(block % every != every // 2, kind="stable")


def without_slots(problem: Problem) -> Problem:
    """With the same samples, over which a codeword then spans."""
    users = []
    for user in splittable(problem).users:
        neighbours = user.channel.carriers or user.channel.neighbours
        channel = replaced(user.channel, carriers=None, bandwidth=None, neighbours=neighbours)
        users.append(replaced(user, channel=channel))
    return replaced(problem, users=tuple(users))
