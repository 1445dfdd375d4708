"""Multistage decoding: each bit of a user's vector is a *level* with a code of its own.

The receiver decodes one level at a time, and then takes it as known. By the chain rule, the levels' rates
I(bit; LLR | earlier levels) add up to the exact rate if the detector is exact.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import as_complex, take
from jaxprecode.errors import naming
from jaxprecode.model import limits
from jaxprecode.model.draws import channel_dimensions, channels_from, complex_normal, even_uniform, joint_channel
from jaxprecode.model.problem import Precoders, Problem, precoding_blocks, require_decoded, require_known_channel
from jaxprecode.model.stand_ins import require_uniform
from jaxprecode.receivers.bits import LARGEST_LLR, bit_llrs, bits_per_use, modulate
from jaxprecode.receivers.ep import JOINT_BITS, Groups, Likelihood, Sites, masses_of

Kept = TypeVar("Kept")
# From a level's number and its LLRs: its extrinsic LLRs, `certain` or within ±LARGEST_LLR, and anything to keep.
Decide = Callable[[Int[Array, ""], Float[Array, " uses"]], tuple[Float[Array, " uses"], Kept]]
_CERTAIN = 1e30


def require_multistage(problem: Problem) -> None:
    require_decoded(problem, "multistage decoding")
    require_known_channel(problem, "multistage decoding", "The receivers lmmse, sic and ml can, and so can their link")
    for number, user in enumerate(problem.users, 1):
        with naming(f"user {number}"):
            require_uniform((user.modulation,), "multistage decoding, and so the multilevel link,")
            bits_per_use((user.modulation,))
    what, advice = "streams for the receiver multistage", "The receivers lmmse and sic work at any size"
    limits.require_at_most(len(problem.alphabet), limits.MULTISTAGE_STREAMS, what, advice)


def level_owners(problem: Problem) -> Int[np.ndarray, " levels"]:
    """Levels are numbered as the bits are: by user, by stream, and from a label's first bit."""
    return np.repeat(np.arange(len(problem.users)), problem.bits_sent.astype(int))


def is_joint(problem: Problem) -> bool:
    """Whether the detector is one sum over all streams, and so exact."""
    return problem.bits_sent.sum() <= JOINT_BITS


def decoding_order(problem: Problem) -> Int[Array, " levels"]:
    """Heavier users come later, and groups of equal weight take turns."""
    group_of, depth_of = Groups.of(problem.alphabet, precoding_blocks(problem)).positions
    return jnp.lexsort((jnp.asarray(-group_of), jnp.asarray(depth_of), problem.weights[level_owners(problem)]))


def detector_for(problem: Problem) -> "JointDetector | GroupDetector":
    if is_joint(problem):
        return JointDetector(Groups.joint(problem.alphabet))
    return GroupDetector(Groups.of(problem.alphabet, precoding_blocks(problem)))


def certain(bits: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The LLRs of bits that are known."""
    return jnp.where(bits, -_CERTAIN, _CERTAIN)


class Beliefs(NamedTuple):
    """What a detector keeps between levels. The uses come in chunks, each of which fits a processor's cache."""

    priors: Float[Array, "chunks levels uses"]  # the LLRs that `Decide` gave, or zero
    channel: Any  # the detector's own view of what was received


class JointDetector(NamedTuple):
    """One sum over all streams. Its view is the log posterior of each joint vector."""

    whole: Groups

    def start(self, likelihood: Likelihood) -> Beliefs:
        """From a likelihood with a leading axis of chunks."""
        chunks, _, uses = likelihood.shift.shape
        log_masses = lax.map(lambda chunk: chunk.at(self.whole.moments(jnp.array(0))), likelihood)
        return Beliefs(jnp.zeros((chunks, self.whole.bits.shape[1], uses)), log_masses)

    def visit(self, beliefs: Beliefs, level: Array, decide: Decide[Kept]) -> tuple[Beliefs, Kept]:
        """Give a level's LLRs to `decide`, and take in its answer. A level that is `certain` gets no second visit."""
        ones = self.whole.labels[:, level]

        def detect(chunk: Beliefs) -> Array:
            return _llrs(chunk.channel - _log_prior(ones, chunk.priors[level]), ones)

        def learn(chunk: Beliefs, prior: Array) -> Beliefs:
            log_masses = chunk.channel - _log_prior(ones, chunk.priors[level]) + _log_prior(ones, prior)
            return Beliefs(chunk.priors.at[level].set(prior), log_masses)

        priors, kept = decide(level, lax.map(detect, beliefs).ravel())
        return lax.map(lambda each: learn(*each), (beliefs, priors.reshape(len(beliefs.priors), -1))), kept


class GroupDetector(NamedTuple):
    """One pass of EP, and then one update for each visit. Its view is the sites."""

    groups: Groups

    def start(self, likelihood: Likelihood) -> Beliefs:
        groups, spreads = self.groups, self.groups.covariances_given_prefix()

        def first_visit(group: Array, sites: Sites) -> Sites:
            cavity = sites.cavity(groups, group)
            return sites.updated(groups, group, cavity, cavity.at(groups.moments(group)), spreads[group, 1][..., None])

        def of_chunk(chunk: Likelihood) -> Beliefs:
            sites = loops.fori_loop(0, len(groups.bits), first_visit, Sites.uninformed(chunk, groups))
            return Beliefs(jnp.zeros((groups.positions.shape[1], chunk.shift.shape[1])), sites)

        return lax.map(of_chunk, likelihood)

    def visit(self, beliefs: Beliefs, level: Array, decide: Decide[Kept]) -> tuple[Beliefs, Kept]:
        groups, (group, depth) = self.groups, jnp.asarray(self.groups.positions)[:, level]
        bits, ones, moments = groups.bits[group], groups.labels[:, depth], groups.moments(group)
        spreads = groups.covariances_given_prefix()[group]

        def detect(chunk: Beliefs) -> tuple[Array, Likelihood, Array]:
            cavity, others = chunk.channel.cavity(groups, group), (bits >= 0) & (bits != level)
            log_masses = cavity.at(moments) + groups.log_prior(chunk.priors[bits] * others[:, None])
            return _llrs(log_masses, ones), cavity, log_masses

        llrs, cavities, log_masses = lax.map(detect, beliefs)
        answer, kept = decide(level, llrs.ravel())
        priors = beliefs.priors.at[:, level].set(answer.reshape(llrs.shape))

        def learn(weights: Array, chunk: Array) -> tuple[Array, tuple[Array, ...]]:
            """W is changed in place, as it is most of the state."""
            sites, own = take(beliefs.channel._replace(weights=weights), chunk), priors[chunk, bits]
            spread = jnp.moveaxis(spreads[_known_prefix(own * (bits >= 0)[:, None])], 0, 2)
            log_posterior = log_masses[chunk] + _log_prior(ones, own[depth])
            sites = sites.updated(groups, group, take(cavities, chunk), log_posterior, spread)
            return lax.dynamic_update_index_in_dim(weights, sites.weights, chunk, 0), sites[1:]

        weights, others = loops.scan(learn, beliefs.channel.weights, jnp.arange(len(llrs)))
        return Beliefs(priors, Sites(weights, *others)), kept


def _llrs(log_masses: Float[Array, "vectors uses"], ones: Float[Array, " vectors"]) -> Float[Array, " uses"]:
    return jnp.clip(bit_llrs(jnp.stack([1 - ones, ones]) @ masses_of(log_masses)), -LARGEST_LLR, LARGEST_LLR)


def _log_prior(ones: Float[Array, " vectors"], llrs: Float[Array, " uses"]) -> Float[Array, "vectors uses"]:
    """`Groups.log_prior` for one bit."""
    return jnp.where(ones[:, None] > 0, jnp.minimum(-llrs, 0)[None], jnp.minimum(llrs, 0)[None])


def _known_prefix(priors: Float[Array, "depth uses"]) -> Int[Array, " uses"]:
    """A one, followed by a label's bits up to the first that is not certain."""
    prefix, is_known = jnp.ones(priors.shape[1], int), jnp.array(True)
    for llrs in priors:
        is_known &= jnp.abs(llrs[0]) > LARGEST_LLR
        prefix = jnp.where(is_known, 2 * prefix + (llrs < 0), prefix)
    return prefix


def received(
    problem: Problem, channel: Complex[Array, "uses rx streams"], bits: Bool[Array, "uses levels"], noise: Array
) -> Likelihood:
    parts = zip(problem.users, jnp.split(bits, np.cumsum(problem.bits_sent.astype(int))[:-1], axis=1), strict=True)
    symbols = jnp.concatenate([modulate(user, own) for user, own in parts], axis=1)
    return Likelihood.of(channel, jnp.sum(channel * as_complex(symbols)[:, None], axis=2) + noise)


def information(llrs: Float[Array, " uses"], bits: Bool[Array, " uses"]) -> Float[Array, " uses"]:
    """1 − log2(1 + exp(∓LLR)) for the bits that were sent. An inexact LLR only lowers its mean."""
    return 1 - jax.nn.softplus(jnp.where(bits, llrs, -llrs)) / math.log(2)


def level_rates(problem: Problem, precoders: Precoders, key: PRNGKeyArray, uses: int) -> Float[Array, "uses levels"]:
    """The `information` in each level's LLRs, when the earlier levels are known."""
    edges = np.cumsum([int(problem.bits_sent.sum()), channel_dimensions(problem), 2 * problem.rx])
    picks, fading, noise = jnp.split(even_uniform(key, int(edges[-1]), uses), edges[:-1])
    channel, bits = joint_channel(channels_from(problem, fading), precoders), picks < 0.5

    def measure(level: Array, llrs: Array) -> tuple[Array, Array]:
        return certain(bits[level]), information(llrs, bits[level])

    detector, order = detector_for(problem), decoding_order(problem)
    likelihood = received(problem, channel, bits.T, complex_normal(noise).T)
    first = detector.start(jax.tree.map(lambda leaf: leaf[None], likelihood))
    rates = loops.scan(lambda beliefs, level: detector.visit(beliefs, level, measure), first, order)[1]
    return rates[jnp.argsort(order)].T
