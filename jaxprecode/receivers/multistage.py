"""Multistage decoding: each bit of a user's vector is a *level* with a code of its own.

The receiver decodes one level at a time, and then takes it as known. By the chain rule, the levels' rates
I(bit; LLR | earlier levels) add up to the exact rate if the detector is exact.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import as_complex
from jaxprecode.errors import naming
from jaxprecode.model import limits
from jaxprecode.model.draws import channel_dimensions, channels_from, complex_normal, even_uniform, joint_channel
from jaxprecode.model.problem import Precoders, Problem, precoding_blocks
from jaxprecode.receivers.bits import LARGEST_LLR, bit_llrs, bits_per_use, modulate
from jaxprecode.receivers.ep import JOINT_BITS, Groups, Likelihood, Sites, masses_of

Kept = TypeVar("Kept")
# From a level's number and its LLRs: the bits to take as known, and anything to keep.
Decide = Callable[[Int[Array, ""], Float[Array, " uses"]], tuple[Bool[Array, " uses"], Kept]]


def require_multistage(problem: Problem) -> None:
    for number, user in enumerate(problem.users, 1):
        with naming(f"user {number}"):
            bits_per_use((user.modulation,))
    what, advice = "streams for the receiver multistage", "The receivers lmmse and sic work at any size"
    limits.require_at_most(len(problem.alphabet), limits.MULTISTAGE_STREAMS, what, advice)


def level_owners(problem: Problem) -> Int[np.ndarray, " levels"]:
    """Levels are numbered as the bits are: by user, by stream, and from a label's first bit."""
    return np.repeat(np.arange(len(problem.users)), problem.bits_sent.astype(int))


def is_joint(problem: Problem) -> bool:
    """Whether the detector is one sum over all streams, and so exact."""
    return problem.bits_sent.sum() <= JOINT_BITS


def decode_levels(problem: Problem, likelihood: Likelihood, decide: Decide[Kept]) -> Kept:
    """What `decide` keeps, by level. Heavier users come later, and groups of equal weight take turns."""
    groups, weights = Groups.of(problem.alphabet, precoding_blocks(problem)), problem.weights[level_owners(problem)]
    group_of, depth_of = (jnp.asarray(each) for each in groups.positions)
    order = jnp.lexsort((-group_of, depth_of, weights))
    if is_joint(problem):
        kept = _jointly(problem, likelihood, decide, order)
    else:
        kept = _by_groups(groups, likelihood, decide, (order, group_of[order], depth_of[order]))
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], kept)


def _jointly(problem: Problem, likelihood: Likelihood, decide: Decide[Kept], order: Array) -> Kept:
    whole = Groups.joint(problem.alphabet)

    def decode_level(log_masses: Array, level: Array) -> tuple[Array, Kept]:
        return _decided(log_masses, whole.labels[:, level], decide, level)[::2]

    return loops.scan(decode_level, likelihood.at(whole.moments(jnp.array(0))), order)[1]


def _by_groups(groups: Groups, likelihood: Likelihood, decide: Decide[Kept], schedule: tuple[Array, ...]) -> Kept:
    """One pass of EP, and then one update for each level. A group's known bits are the start of its label."""
    depth, spreads = groups.bits.shape[1], groups.covariances_given_prefix()

    def decode_level(state: tuple[Sites, Array], turn: tuple[Array, ...]) -> tuple[tuple[Sites, Array], Kept]:
        (sites, prefixes), (level, group, known) = state, turn
        cavity = sites.cavity(groups, group)
        is_possible = (jnp.arange(2**depth, 2 ** (depth + 1)) >> depth - known)[None] == prefixes[group][:, None]
        log_masses = jnp.where(is_possible, cavity.at(groups.moments(group)), -jnp.inf)
        log_masses, bits, kept = _decided(log_masses, groups.labels[:, known], decide, level)
        prefix = 2 * prefixes[group] + bits
        sites = sites.updated(groups, group, cavity, log_masses, spreads[group, prefix])
        return (sites, prefixes.at[group].set(prefix)), kept

    def first_visit(group: Array, sites: Sites) -> Sites:
        cavity = sites.cavity(groups, group)
        return sites.updated(groups, group, cavity, cavity.at(groups.moments(group)), spreads[group, 1][None])

    sites = loops.fori_loop(0, len(groups.bits), first_visit, Sites.uninformed(likelihood, groups))
    prefixes = jnp.ones((len(groups.bits), len(likelihood.shift)), int)
    return loops.scan(decode_level, (sites, prefixes), schedule)[1]


def _decided(
    log_masses: Float[Array, "uses vectors"], ones: Float[Array, " vectors"], decide: Decide[Kept], level: Array
) -> tuple[Array, Array, Kept]:
    """The masses of the vectors that agree with the decided bits, those bits, and what is kept."""
    llrs = bit_llrs((masses_of(log_masses) @ jnp.stack([1 - ones, ones], axis=1)).T)
    bits, kept = decide(level, jnp.clip(llrs, -LARGEST_LLR, LARGEST_LLR))
    return jnp.where(bits[:, None] == (ones > 0)[None], log_masses, -jnp.inf), bits, kept


def received(
    problem: Problem, channel: Complex[Array, "uses rx streams"], bits: Bool[Array, "uses levels"], noise: Array
) -> Likelihood:
    parts = zip(problem.users, jnp.split(bits, np.cumsum(problem.bits_sent.astype(int))[:-1], axis=1), strict=True)
    symbols = jnp.concatenate([modulate(user, own) for user, own in parts], axis=1)
    return Likelihood.of(channel, jnp.sum(channel * as_complex(symbols)[:, None], axis=2) + noise)


def level_rates(problem: Problem, precoders: Precoders, key: PRNGKeyArray, uses: int) -> Float[Array, "uses levels"]:
    """1 − log2(1 + exp(∓LLR)) for the bits that were sent. An inexact LLR only lowers its mean."""
    edges = np.cumsum([int(problem.bits_sent.sum()), channel_dimensions(problem), 2 * problem.rx])
    picks, fading, noise = jnp.split(even_uniform(key, int(edges[-1]), uses), edges[:-1])
    channel, bits = joint_channel(channels_from(problem, fading), precoders), picks < 0.5

    def measure(level: Array, llrs: Array) -> tuple[Array, Any]:
        return bits[level], 1 - jax.nn.softplus(jnp.where(bits[level], llrs, -llrs)) / math.log(2)

    return decode_levels(problem, received(problem, channel, bits.T, complex_normal(noise).T), measure).T
