"""The one batch of all work on the true rate: from channels, symbols and noise to each draw's bounds and slopes.

It takes the full sum over the joint alphabet, or particles. With e = d − E[d | y], and in nats,

    ∂I/∂conj(A) = E[A e eᴴ]

so the slopes need the posterior, and no derivative of the sum.

With pilots, the channel is [Â z], and the rate is that of the metric exp(−‖y − Â d‖²). Its slopes have the same form,
with the moments of sent − d in place of e eᴴ.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, as_complex, batched_product, without_idle_outputs
from jaxprecode.exact.particles import Branches, Sums, Tree, particle_sums, triangular
from jaxprecode.model import limits
from jaxprecode.model.constellations import RAREST, Symbols, alphabet_size
from jaxprecode.model.problem import Precoders, Problem, sent_alphabet, user_symbols
from jaxprecode.model.shaping import nats_sent
from jaxprecode.model.stand_ins import has_traced_points
from jaxprecode.model.uses import Portion, Uses, draw_uses, heard_channel
from jaxprecode.sums import joint

Channels = Complex[Array, "count outputs streams"]  # A
QUICK_SUM = 4096  # vectors; above, particles are quicker than the full sum
_SKIPPING_FROM = 256  # vectors; below, a shorter sum for the first prefixes would not repay its compiling
_CACHED = 2**17  # numbers in the largest array of a batch, which then fits a CPU's cache
_CENTRED_FROM = 64  # draws; taking off the mean of fewer would bias a covariance


class Slopes(NamedTuple):
    """What a rate's derivative needs of each draw's posterior. Weighted sums of rates have weighted sums of these."""

    errors: Complex[Array, "count streams streams"]  # whose mean is E[e eᴴ]
    doubts: Float[Array, "count streams"]  # −log p(sent | y) in nats, for each stream that was summed over
    shares: Float[Array, " streams"]  # one for each such stream


class Wanted(NamedTuple):
    """The parts that may be skipped at run time."""

    lower: Any = True  # if not, the upper bound stands for both
    slopes: Any = None  # None leaves them out of the program


class Batch(NamedTuple):
    """How the posterior of the sent vector is found, and on how many draws at a time, a power of two."""

    count: int  # type: ignore[assignment]
    swarms: tuple[int, ...] = ()  # the numbers of particles to choose from. None at all is the full sum

    @classmethod
    def full_sum(cls, problem: Problem) -> "Batch":
        inputs = sum(user.channel.tx for user in problem.users)
        return cls(_fitting(max(alphabet_size(problem.alphabet), problem.rx * inputs), fewest=16, most=256))

    @classmethod
    def of_particles(cls, problem: Problem, *swarms: int) -> "Batch":
        streams = len(problem.alphabet)
        inputs = sum(user.channel.tx for user in problem.users)
        size = max(streams * (streams + min(problem.rx, streams) + 16), problem.rx * inputs // 4)
        return cls(_fitting(size, fewest=4, most=128), swarms)

    @classmethod
    def quick(cls, problem: Problem) -> "Batch":
        """The quicker kind, with slopes. More streams than antennas leave more vectors in doubt, for more particles."""
        size = alphabet_size(problem.alphabet)
        most = limits.JOINT_ALPHABET if has_traced_points(problem.alphabet) else QUICK_SUM  # which particles refuse
        if size <= most and not any(stream.is_gaussian for stream in problem.alphabet):
            return cls.full_sum(problem)
        return cls.of_particles(problem, 16 if len(problem.alphabet) <= problem.rx else 64)

    def uses(self, problem: Problem, key: PRNGKeyArray, portion: Portion) -> Uses:
        spare = 2 * math.prod(Branches.of(problem).points.shape[:2]) if self.swarms else 0
        return draw_uses(problem, key, self.count, portion, spare)

    def rated(
        self,
        problem: Problem,
        channel: Channels,
        uses: Uses,
        members: Bool[Array, " users"],
        wanted: Wanted,
        level: Any = 0,
    ) -> tuple[Float[Array, "2 count"], Slopes | None]:
        """Each draw's estimate of a lower and an upper bound in bits, on the rate of these users given the others.

        The `channel` has no idle outputs. The `level` picks one of the `swarms`. The full sum leaves no gap.
        """
        is_member = members[problem.stream_owners]
        is_matched = problem.pilots is None
        if not is_matched:
            channel, uses = channel[..., :-1], uses._replace(noise=channel[..., -1])
        heard = channel * is_member[None, None]
        alphabet = sent_alphabet(problem)
        if self.swarms:
            is_member = jnp.any(heard != 0, axis=(0, 1))
            nats, sums = self._by_particles(problem, heard, is_member, uses, wanted, level)
            errors, doubt = sums.errors, sums.too_small
        elif not is_matched:
            wants_misses = False if wanted.slopes is None else wanted.slopes
            nats, doubt, misses = joint.under_mismatch(heard, alphabet, uses.sent, uses.noise, wants_misses)
            nats, counts = jnp.tile(nats, (2, 1)), jnp.append(is_member, True)
            errors = misses.bordered() * (counts[:, None] & counts[None])[None]
            doubt -= _log_priors(problem, uses.sent, jnp.max) @ is_member.astype(float)
        elif wanted.slopes is None:
            bits = joint.information(heard, alphabet, uses.sent, uses.noise, is_member if _may_skip(problem) else None)
            return jnp.stack([bits, bits]), None
        else:
            posterior = joint.posterior(heard, alphabet, uses.sent, uses.noise, wanted.slopes)
            nats = jnp.tile(nats_sent(alphabet) - posterior.entropy, (2, 1))
            errors = posterior.covariance * (is_member[:, None] & is_member[None])[None]
            doubt = posterior.doubt - _log_priors(problem, uses.sent, jnp.max) @ is_member.astype(float)
        shares = is_member.astype(float)
        slopes = None if wanted.slopes is None else Slopes(errors, doubt[:, None] * shares[None], shares)
        return nats / math.log(2), slopes

    def differentiable(
        self, problem: Problem, channel: Channels, uses: Uses, members: Bool[Array, " users"]
    ) -> Float[Array, "2 count"]:
        """The same bounds, for `narrowed` channels. The full sum has the derivatives of these very draws."""
        if self.is_differentiated_directly(problem):
            return self.rated(problem, channel, uses, members, Wanted())[0]
        fixed_problem, fixed_channel, fixed_uses = lax.stop_gradient((problem, channel, uses))
        bits, slopes = self.rated(
            fixed_problem, without_idle_outputs(fixed_channel), fixed_uses, members, Wanted(slopes=True)
        )
        assert slopes is not None
        return bits + change_of_rate(problem, channel, fixed_uses.sent, slopes)[None]

    def narrowed(self, problem: Problem, uses: Uses, precoders: Precoders) -> Channels:
        """For `differentiable`."""
        channel = heard_channel(problem, uses, precoders)
        return joint.in_signal_space(channel) if self.is_differentiated_directly(problem) else channel

    def is_differentiated_directly(self, problem: Problem) -> bool:
        """Otherwise its derivative comes from the `Slopes`, and is of the first order."""
        return not self.swarms and problem.pilots is None

    def _by_particles(
        self, problem: Problem, channel: Channels, is_heard: Array, uses: Uses, wanted: Wanted, level: Any
    ) -> tuple[Float[Array, "2 count"], Sums]:
        """Both bounds in nats, and the sums behind them."""
        is_finite = np.array([not stream.is_gaussian for stream in problem.alphabet])
        tree = triangular(channel, uses.sent, uses.noise, is_heard, is_finite)
        summed = jnp.sum(is_heard & is_finite)
        settings = Branches.of(problem), wanted, problem.pilots is None
        by_swarm = [functools.partial(_in_chunks, *settings, particles) for particles in self.swarms]
        sums = loops.switch(level, by_swarm, tree, summed, uses.spare)
        certain = _certain_nats(problem, tree, summed, is_heard.sum(), uses.sent)
        return certain[None] - jnp.stack([sums.too_large, sums.too_small]), sums


def change_of_rate(
    problem: Problem, channel: Channels, sent: Complex[Array, "count streams"], slopes: Slopes
) -> Float[Array, " count"]:
    """Zero, with the derivative of the rate in bits, in the channel and in any probabilities.

    For fixed points, that in the probabilities is dH − E[doubt · d log p(sent)]. They also scale the points, as A does.
    """
    fixed = lax.stop_gradient(channel)
    nats = jnp.zeros(len(channel))
    if any(user.probabilities is not None for user in problem.users):
        spreads = jnp.stack([1.0 if user.probabilities is None else jnp.std(user.points) for user in problem.users])  # type: ignore[arg-type]
        growth = (spreads / lax.stop_gradient(spreads))[problem.stream_owners]
        channel *= (growth if problem.pilots is None else jnp.append(growth, 1))[None, None]
        doubts = slopes.doubts - slopes.doubts.mean(axis=0, keepdims=True) * (len(channel) >= _CENTRED_FROM)
        scores = _log_priors(problem, sent, jnp.sum)
        terms = _entropies(problem) @ slopes.shares - jnp.sum(doubts * scores, axis=1)
        nats += terms - lax.stop_gradient(terms)
    nats += 2 * jnp.sum(batched_product(fixed, slopes.errors).conj() * (channel - fixed), axis=(1, 2)).real
    return nats / math.log(2)


def _certain_nats(
    problem: Problem, tree: Tree, summed: Array, heard: Array, sent: Complex[Array, "count streams"]
) -> Float[Array, " count"]:
    """The rate if no summed stream were ever in doubt, less a term of mean zero that scatters as the doubt does.

    That term is the sent vector's score. It is all of a stream's scatter at a low SINR, and none once the SINR is well
    above the number of points. Any factor that depends on the channel alone leaves the mean as it is.
    """
    streams = len(tree.order)
    places = np.arange(streams)[:, None]
    is_summed = places >= streams - summed
    is_gaussian = ~is_summed & (places >= streams - heard)
    squares = tree.diagonals**2
    entropies = _entropies(problem)[tree.order]
    scores = abs2(tree.sent) - abs2(tree.offsets)
    if any(user.modulation.is_shaped for user in problem.users):
        surprises = _log_priors(problem, sent, jnp.max) + _entropies(problem)[None] * _is_shaped(problem)[None]
        scores += jnp.take_along_axis(surprises.T, tree.order, axis=0)
    factors = 1 / (1 + (1.2 * (squares - 1) * jnp.exp(-entropies)) ** 2)
    gaussian = jnp.log(jnp.where(is_gaussian, squares, 1))
    if problem.pilots is not None:  # under a mismatched metric, a score's mean is not zero
        factors, gaussian = jnp.zeros_like(factors), gaussian + scores * is_gaussian
    return jnp.sum(jnp.where(is_summed, entropies - factors * scores, gaussian), axis=0)


def _in_chunks(
    branches: Branches,
    wanted: Wanted,
    is_matched: bool,
    particles: int,
    tree: Tree,
    summed: Array,
    uniform: Float[Array, "n count"],
) -> Sums:
    """`particle_sums` on as many draws at a time as fit a cache."""
    streams, count = tree.order.shape
    size = _fitting(particles * streams, fewest=1, most=count)

    def of_chunk(chunk: tuple[Tree, Array]) -> Sums:
        wants_errors = False if wanted.slopes is None else wanted.slopes
        return particle_sums(chunk[0], branches, summed, particles, chunk[1], wanted.lower, wants_errors, is_matched)

    if size == count:
        return of_chunk((tree, uniform))
    chunks = jax.tree.map(lambda x: jnp.swapaxes(x.reshape(len(x), -1, size, *x.shape[2:]), 0, 1), (tree, uniform))
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), lax.map(of_chunk, chunks))


def _fitting(numbers: int, fewest: int, most: int) -> int:
    """How many draws of so many numbers fit the cache, as a power of two."""
    return int(np.clip(2 ** math.floor(math.log2(_CACHED / numbers)), fewest, most))


def _may_skip(problem: Problem) -> bool:
    """Whether the full sum of a short prefix may leave out the other streams."""
    is_alike = all(user_symbols(user) is None for user in problem.users) and len(set(problem.alphabet)) == 1
    return is_alike and len(problem.users) > 1 and alphabet_size(problem.alphabet) >= _SKIPPING_FROM


def _is_shaped(problem: Problem) -> Bool[np.ndarray, " streams"]:
    return np.array([stream.is_shaped for stream in problem.alphabet])


def _shaped_users(problem: Problem) -> list[tuple[Int[np.ndarray, " own"], Any]]:
    """Each one's streams and `Symbols`."""
    shaped = (k for k, user in enumerate(problem.users) if user.modulation.is_shaped)
    return [(np.flatnonzero(problem.stream_owners == k), user_symbols(problem.users[k])) for k in shaped]


def _entropies(problem: Problem) -> Float[Array, " streams"]:
    """The finite streams' entropies in nats. Where points coincide, the particles take the likeliest as sent."""
    entropies = jnp.asarray([math.log(max(stream.size, 1)) for stream in problem.alphabet])
    for streams, symbols in _shaped_users(problem):
        log_prior = _log_prior_at(symbols, as_complex(symbols.points), jnp.max)
        entropies = entropies.at[streams].set(-jnp.average(log_prior, weights=symbols.probabilities))
    return entropies


def _log_priors(
    problem: Problem, sent: Complex[Array, "count streams"], of_copies: Any
) -> Float[Array, "count streams"]:
    """Of the symbols of shaped streams, and zero for the others."""
    found = jnp.zeros(sent.shape)
    for streams, symbols in _shaped_users(problem):
        found = found.at[:, streams].set(_log_prior_at(symbols, sent[:, streams], of_copies))
    return found


def _log_prior_at(symbols: Symbols, sent: Complex[Array, "*shape"], of_copies: Any) -> Float[Array, "*shape"]:
    """Of these symbols. Where points coincide, `of_copies` joins their probabilities."""
    gaps = abs2(sent.reshape(-1, 1) - as_complex(symbols.points)[None])
    shares = jnp.where(gaps <= gaps.min(axis=1, keepdims=True), jnp.asarray(symbols.probabilities)[None], 0)
    return jnp.log(of_copies(shares, axis=1) + RAREST).reshape(sent.shape)
