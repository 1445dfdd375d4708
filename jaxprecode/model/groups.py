"""Per-group precoding (Wu, Wen, Ng, Schober and Lozano, arXiv:1606.03380), and the plain precoder.

Each group of neighbouring streams has transmit eigenmodes of its own, strong ones paired with weak ones.
The groups then do not interfere, and each has a small constellation sum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex, safe_sqrt
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.problem import Precoders, Problem, User


def stream_modes(coupling: Float[Array, "rx tx"], streams: int, group_size: int) -> Float[Array, "tx streams"]:
    """Ones that give each stream one of the strongest eigenmodes. Surplus streams share modes.

    The modes are dealt to the groups forth and back, so that the strongest meets the weakest.
    """
    mode_ranks = jnp.argsort(jnp.argsort(-coupling.sum(axis=0)))
    group, place = np.divmod(np.arange(streams), group_size)
    stream_ranks = np.argsort(np.lexsort((np.where(place % 2, -group, group), place)))
    return (mode_ranks[:, None] == stream_ranks[None] % len(mode_ranks)).astype(float)


def same_group(streams: int, group_size: int) -> Bool[np.ndarray, "streams streams"]:
    groups = np.arange(streams) // group_size
    return np.equal.outer(groups, groups)


@checks_arguments
def no_precoding(problem: Problem) -> Precoders:
    """Equal power on each stream, and one antenna for each: B = √(P / N_t) I.

    A user who precodes per group gets one eigenmode for each stream instead, so that its rate can be summed.

    Args:
        problem: the users.

    Returns:
        One (tx, streams) array for each user.
    """
    return _no_precoding(problem.without_samples())


def with_undecoded_of(problem: Problem, held: Precoders, designed: Precoders) -> Precoders:
    """The `designed` precoders, but the `held` ones of the users that are not decoded."""
    return tuple(new if user.decoded else own for user, own, new in zip(problem.users, held, designed, strict=True))


def plain_precoders(problem: Problem) -> Precoders:
    """B = √(P / streams) I for every user, grouped or not: what a handset sends when it does not precode."""
    return _plain_precoders(problem.without_samples())


@compiled()
def _plain_precoders(problem: Problem) -> Precoders:
    return tuple(safe_sqrt(user.power / user.streams) * _antennas(user) for user in problem.users)


@compiled()
def _no_precoding(problem: Problem) -> Precoders:
    return tuple(safe_sqrt(user.power / user.streams) * _plain(user) for user in problem.users)


def _plain(user: User) -> Complex[Array, "tx streams"]:
    if user.is_grouped:
        channel = centred(user.channel)
        return as_complex(channel.u_tx) @ stream_modes(channel.coupling, user.streams, user.streams_per_group)
    return _antennas(user)


def _antennas(user: User) -> Complex[Array, "tx streams"]:
    return as_complex(np.eye(user.channel.tx)[:, np.arange(user.streams) % user.channel.tx])
