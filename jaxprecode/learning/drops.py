"""The drops of a training, as one stacked problem."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.numerics import is_traced, replaced, take
from jaxprecode.errors import InputError, naming
from jaxprecode.learning.shapes import difference, shape_of
from jaxprecode.model import limits
from jaxprecode.model.checks import require_range
from jaxprecode.model.problem import Problem

Drops = Callable[[PRNGKeyArray], Problem] | Iterable[Problem]
FEWEST = 10
_DRAWN, _DRAWN_BYTES = 1152, 2**28  # the most that is drawn from a function
_MOST_UNSEEN = 128


class Pool(NamedTuple):
    """Problems with a leading axis of drops."""

    seen: Problem
    unseen: Problem
    members: list[Problem]  # as they were given


def pool_of(drops: Drops, key: PRNGKeyArray) -> Pool:
    """A random fifth is held out, up to 128."""
    drawing, shuffling = jax.random.split(key)
    members = _drawn(drops, drawing) if callable(drops) else _listed(drops)
    for number, drop in enumerate(members, 1):
        with naming(f"drop {number}"):
            _require_alike(drop, members[0])
    stacked = _stacked(members)
    order = np.random.default_rng(np.asarray(jax.random.key_data(shuffling))).permutation(len(members))
    unseen, seen = np.split(order, [min(len(members) // 5, _MOST_UNSEEN)])
    return Pool(seen=take(stacked, seen), unseen=take(stacked, unseen), members=members)


def count_of(stacked: Problem) -> int:
    return len(stacked.users[0].power)


def _drawn(function: Callable[[PRNGKeyArray], Problem], key: PRNGKeyArray) -> list[Problem]:
    """One call at a time, so that the function may use NumPy, files or another simulator."""
    first, *others = jax.random.split(key, _DRAWN)
    drop = function(first)
    with naming("drop 1"):
        _require_alike(drop, drop)
    count = max(_DRAWN_BYTES // sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(drop)), FEWEST)
    return [drop, *map(function, others[: count - 1])]


def _listed(drops: Iterable[Problem]) -> list[Problem]:
    if isinstance(drops, str):
        raise InputError("drops must be a function from a key to a Problem, or a list of problems")
    if len(members := list(drops)) < FEWEST:
        raise InputError(f"drops: {len(members)} are too few to train on and hold some out; give at least {FEWEST}")
    return members


def _require_alike(drop: Problem, first: Problem) -> None:
    if not isinstance(drop, Problem):
        raise InputError(f"must be a Problem, not a {type(drop).__name__}")
    if is_traced(drop):
        raise InputError("is traced, but train_designer cannot run under jit, vmap or grad")
    require_range(drop.users)
    if fault := difference(shape_of(drop), shape_of(first)):
        raise InputError(f"is unlike drop 1: {fault}")
    for number, (user, like) in enumerate(zip(drop.users, first.users, strict=True), 1):
        for field in ("samples", "mean", "noise_covariance"):
            if (getattr(user.channel, field) is None) != (getattr(like.channel, field) is None):
                raise InputError(f"is unlike drop 1: only one of them has {field} for user {number}")


def _stacked(drops: list[Problem]) -> Problem:
    """A user's samples are repeated up to the most that it has in any drop."""
    by_user = zip(*(drop.users for drop in drops), strict=True)
    users = []
    for own in by_user:
        channels = [replaced(user.channel, carriers=None, bandwidth=None, neighbours=None) for user in own]
        if channels[0].samples is not None:
            shape = max(np.shape(channel.samples) for channel in channels)
            size = 16 * len(drops) * len(drops[0].users) * int(np.prod(shape))
            limits.require_at_most(size, limits.ARRAY_BYTES, "bytes of samples in all drops", "Use fewer samples")
            channels = [replaced(channel, samples=np.resize(channel.samples, shape)) for channel in channels]  # type: ignore[arg-type]
        alike = [
            replaced(own[0], channel=channel, power=user.power, weight=user.weight, pilots=user.pilots)
            for user, channel in zip(own, channels, strict=True)
        ]
        users.append(jax.tree.map(lambda *leaves: np.stack(leaves), *alike))
    return replaced(drops[0], users=tuple(users))
