"""Samples whose number is data, so that one program serves files of many lengths. No result depends on padding."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate

import jax
import numpy as np
from jaxtyping import Complex, Int

from jaxprecode._jax.numerics import Arguments, Result, is_traced, replaced
from jaxprecode.model.problem import Problem

HELD_EVERY = 4  # samples. Fewer are a fixed channel, or too few to hold any out, and are never padded
_LEAST_ROOM, _FREE_BYTES, _MOST_BYTES = 512, 2**22, 2**28


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedSamples:
    """Stands where a channel's `samples` do. It is no array, so code that would count its zeros fails."""

    values: Complex[Any, "room rx tx"]
    count: Int[Any, ""]
    recording: int = dataclasses.field(metadata={"static": True})  # sorts as the counts do, and is equal where they are


def padding_samples(
    program: Callable[Concatenate[Problem, Arguments], Result],
) -> Callable[Concatenate[Problem, Arguments], Result]:
    """For a compiled function that reads samples only through this module and `draws`."""

    @functools.wraps(program)
    def call(problem: Problem, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return program(problem if is_traced(args, kwargs) else with_padded_samples(problem), *args, **kwargs)

    return call


def with_padded_samples(problem: Problem, least: int = _LEAST_ROOM) -> Problem:
    """To a power of two of samples or slots, and where they are small to the `least`. Those on a device stay there."""
    given: list[Any] = [user.channel.samples for user in problem.users if user.channel.samples is not None]
    if is_traced(problem) or not given or not all(isinstance(each, np.ndarray) for each in given):
        return problem
    if sum(each.nbytes for each in given) > _MOST_BYTES:  # a copy would cost more than compiling does
        return problem
    counts = sorted({len(each) for each in given})
    slot_bytes = sum(each[:1].nbytes for each in given) * max(user.channel.carriers or 1 for user in problem.users)
    least = min(least, power_of_two_from(_FREE_BYTES // slot_bytes + 1) // 2)

    def padded(channel: Any) -> Any:
        if channel.samples is None or (count := len(channel.samples)) < HELD_EVERY:
            return channel
        carriers = channel.carriers or 1
        extra = 0, max(power_of_two_from(count // carriers), least) * carriers - count
        values = np.pad(channel.samples, (extra, (0, 0), (0, 0)))
        return replaced(channel, samples=PaddedSamples(values, np.array(count), HELD_EVERY + counts.index(count)))

    return replaced(problem, users=tuple(replaced(user, channel=padded(user.channel)) for user in problem.users))


def power_of_two_from(count: int) -> int:
    return 1 << (count - 1).bit_length()


def values_of(samples: Any) -> Complex[Any, "room rx tx"]:
    return samples.values if isinstance(samples, PaddedSamples) else samples


def count_of(samples: Any) -> Any:
    return samples.count if isinstance(samples, PaddedSamples) else len(samples)


def recording_of(samples: Any) -> int:
    """Equal for users with equally many samples, who were recorded together. Under `HELD_EVERY` it is their number."""
    return samples.recording if isinstance(samples, PaddedSamples) else len(samples)
