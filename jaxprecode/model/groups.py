"""Per-group precoding (Wu, Wen, Ng, Schober and Lozano, arXiv:1606.03380), and the plain precoder.

Each group of neighbouring streams has transmit eigenmodes of its own, strong ones paired with weak ones.
The groups then do not interfere, and each has a small constellation sum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxprecode.model.problem import Precoders, Problem, User
from jaxprecode.numerics import as_complex, compiled, safe_sqrt


def stream_modes(user: User) -> Float[Array, "tx streams"]:
    """Ones that give each stream an eigenmode, the strongest first. Surplus streams share modes."""
    ranks = jnp.argsort(jnp.argsort(-jnp.asarray(user.channel.coupling).sum(axis=0)))
    return (ranks[:, None] == _stream_ranks(user)[None] % user.channel.tx).astype(float)


def same_group(user: User) -> Bool[np.ndarray, "streams streams"]:
    groups = np.arange(user.streams) // user.streams_per_group
    return np.equal.outer(groups, groups)


def allowed_entries(user: User) -> Bool[Array, "tx streams"]:
    """Where U_Tᴴ B may differ from zero."""
    if not user.is_grouped:
        return jnp.ones((user.channel.tx, user.streams), bool)
    return stream_modes(user) @ same_group(user).astype(float) > 0


@compiled()
def no_precoding(problem: Problem) -> Precoders:
    """Equal power on each stream, and one antenna for each: B = √(P / N_t) I.

    A user who precodes per group gets one eigenmode for each stream instead, so that its rate can be summed.
    """
    return tuple(safe_sqrt(user.power / user.streams) * _plain(user) for user in problem.users)


def _plain(user: User) -> Complex[Array, "tx streams"]:
    if user.is_grouped:
        return as_complex(user.channel.u_tx) @ stream_modes(user)
    return as_complex(np.eye(user.channel.tx)[:, np.arange(user.streams) % user.channel.tx])


def _stream_ranks(user: User) -> Int[np.ndarray, " streams"]:
    """Deal the modes to the groups forth and back, so that the strongest meets the weakest."""
    group, place = np.divmod(np.arange(user.streams), user.streams_per_group)
    return np.argsort(np.lexsort((np.where(place % 2, -group, group), place)))
