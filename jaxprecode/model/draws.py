"""Channel matrices for Monte Carlo, from the model or from the users' own samples."""

from typing import Literal

import jax
from jax import Array
from jaxtyping import Complex, PRNGKeyArray

from jaxprecode.model.problem import Problem
from jaxprecode.numerics import as_complex

Source = Literal["model", "samples"]


def resolve_source(problem: Problem, on: Source | None) -> Source:
    """Check a choice of source. The default is the samples, where there are any."""
    if on not in (None, "model", "samples"):
        raise ValueError(f"on must be 'model' or 'samples', not {on!r}")
    if on == "samples" and not problem.has_samples:
        raise ValueError("on='samples' needs channel samples, but every user is given by statistics")
    return on or ("samples" if problem.has_samples else "model")


def draw_channels(
    problem: Problem, key: PRNGKeyArray, count: int, on: Source
) -> tuple[Complex[Array, "count rx tx"], ...]:
    """`count` independent draws for each user. A user without samples is drawn from its model.

    Users with equally many samples are drawn at the same indices, as they were recorded together.
    """
    index_key, *keys = jax.random.split(key, len(problem.users) + 1)
    draws = []
    for user, user_key in zip(problem.users, keys, strict=True):
        samples = user.channel.samples
        if on == "model" or samples is None:
            draws.append(user.channel.sample(user_key, count))
        else:
            indices = jax.random.randint(
                jax.random.fold_in(index_key, len(samples)), (count,), 0, len(samples)
            )
            draws.append(as_complex(samples)[indices])
    return tuple(draws)
