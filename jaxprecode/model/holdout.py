"""Samples kept from a search, to judge its result by."""

import numpy as np

from jaxprecode._jax.numerics import replaced
from jaxprecode.errors import InputError
from jaxprecode.model.problem import Problem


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
                block = np.arange(len(samples)) * min(blocks, len(samples)) // len(samples)
                order = np.argsort(block % every != every // 2, kind="stable")
                samples = samples[np.split(order, [len(samples) // every])[not is_held]]
            users.append(replaced(user, channel=replaced(user.channel, samples=samples)))
        return replaced(problem, users=tuple(users))

    return part(False), part(True)


def without_slots(problem: Problem) -> Problem:
    """With the same samples, over which a codeword then spans."""
    users = (replaced(user, channel=replaced(user.channel, carriers=None)) for user in splittable(problem).users)
    return replaced(problem, users=tuple(users))
