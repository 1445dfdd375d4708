"""What the network sees of a problem: the paper's own gains t, in each user's eigenmodes.

They carry the interference, and depend neither on a rotation nor on the number of receive antennas. Saved designers
rest on these definitions, so a change needs a new file format.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprecode._jax.numerics import abs2
from jaxprecode.asymptotic.equations import gains_under
from jaxprecode.asymptotic.system import System
from jaxprecode.model.problem import Problem

_FAINT = 0.01  # an SNR below which an eigenmode is as good as dead


class Trait(NamedTuple):
    """A quantity by which a problem may be unlike the training drops."""

    name: str
    unit: str
    slack: float  # a difference that never matters


TRAITS = (
    Trait("SNR", " dB", 0.5),
    Trait("SNR against the strongest user's", " dB", 0.5),
    Trait("weight against the heaviest user's", "", 0.02),
    Trait("share of the gain on the strongest transmit eigenmode", "", 0.03),
    Trait("share of the gain on the strongest receive eigenmode", "", 0.05),
    Trait("share of the gain in the mean", "", 0.03),
    Trait("loss to interference", " dB", 1.0),
    Trait("number of pilots", "", 0.5),
)


class View(NamedTuple):
    """A problem as the network sees it."""

    features: Float[Array, "users features"]
    traits: Float[Array, "users traits"]
    ranks: Int[Array, "users tx"]  # of the transmit eigenmodes, from 0 for the strongest


def view_of(problem: Problem, system: System) -> View:
    """Each eigenmode's SNR P t, from one pass of (12) and (13) with more and more of everybody's power in doubt."""
    users, _, tx = system.coupling.shape
    shares = system.weights / system.weights.max()
    antennas = np.array([user.channel.tx for user in problem.users])
    even = (system.powers / antennas)[:, None] * np.ones((1, tx), shares.dtype)
    # Lighter users are decoded first, and so are less in doubt to the others. Undecoded ones always are.
    heavier = jnp.where(system.is_decoded, shares**2, 1)
    doubts = jnp.stack([jnp.zeros(users), jnp.full(users, 0.1), heavier, jnp.ones(users)])
    snrs = jax.vmap(lambda doubt: system.powers[:, None] * gains_under(system, doubt[:, None] * even))(doubts)

    ranks = _ranks(system.free_gains)
    strongest_first = jnp.einsum("dum,umr->udr", snrs, jax.nn.one_hot(ranks, tx, dtype=snrs.dtype))
    levels = jnp.log(strongest_first + _FAINT)
    losses = levels[:, :1] - levels[:, 1:]
    mean_shares = jnp.stack([_mean_share(user.channel.mean, user.channel.gain) for user in problem.users])
    kinds = jax.nn.one_hot(system.by_user(system.kinds.index), len(system.kinds), dtype=snrs.dtype)
    features = [levels[:, 0], losses.reshape(users, -1), shares[:, None], mean_shares[:, None], kinds]
    pilots = jnp.zeros(users) if problem.pilots is None else jnp.full(users, problem.pilots, float)
    features += [] if problem.pilots is None else [jnp.log(pilots)[:, None]]

    decibels = 10 / np.log(10) * jnp.log(snrs.sum(axis=2) / (problem.rx * antennas)[None] + 1e-10)
    gains = system.coupling / system.coupling.sum(axis=(1, 2), keepdims=True)
    traits = [
        decibels[0],
        decibels[0] - decibels[0].max(),
        shares,
        gains.sum(axis=1).max(axis=1),
        gains.sum(axis=2).max(axis=1),
        mean_shares,
        decibels[0] - decibels[-1],
        pilots,
    ]
    return View(features=jnp.concatenate(features, axis=1), traits=jnp.stack(traits, axis=1), ranks=ranks)


def _ranks(gains: Float[Array, "users tx"]) -> Int[Array, "users tx"]:
    """By comparing all pairs, which is quicker than a sort at these sizes. Among equals the earlier is first."""
    own, other = gains[:, :, None], gains[:, None]
    is_earlier = np.tri(gains.shape[1], k=-1, dtype=bool)[None]
    return jnp.sum((other > own) | ((other == own) & is_earlier), axis=2)


def _mean_share(mean: Array | None, gain: Array) -> Float[Array, ""]:
    return jnp.zeros(()) if mean is None else abs2(mean).mean() / gain
