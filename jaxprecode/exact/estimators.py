"""The true rate on one batch of channel uses, with its gradient: by the full sum, or by particles."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.numerics import batched_product, without_idle_outputs
from jaxprecode._jax.parallel import chunk_elements
from jaxprecode.exact import swarms
from jaxprecode.model import limits
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import joint_channel
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, sent_alphabet, user_symbols
from jaxprecode.model.stand_ins import has_traced_points
from jaxprecode.sums import joint

QUICK_SUM = 1024  # vectors; above, particles give the gradient sooner
_SKIPPING_FROM = 256  # vectors; below, a shorter sum for the first prefixes would not repay its compiling
_QUICK_WORK = 2e4
_CHUNK_ELEMENTS = 2**18


class Estimator(NamedTuple):
    """How the posterior of the sent vector is found, and on how many draws at a time, a power of two."""

    count: int  # type: ignore[assignment]
    particles: int | None = None  # None sums over the whole joint alphabet
    is_differentiated: bool = True  # whether that sum's derivative is that of the same draws, or from its posterior

    @classmethod
    def full_sum(cls, problem: Problem) -> "Estimator":
        """With fewer draws where one is costly."""
        streams = len(problem.alphabet)
        cost = max(alphabet_size(problem.alphabet), problem.rx * streams * min(problem.rx, streams) // 4)
        return cls(2 ** min(max(18 - math.ceil(math.log2(cost)), 5), 10))

    @classmethod
    def quick(cls, problem: Problem) -> "Estimator":
        """For one step of a climb. More streams than antennas leave more vectors in doubt, and take more particles."""
        size, count = alphabet_size(problem.alphabet), min(cls.full_sum(problem).count, 256)
        if size <= QUICK_SUM and not any(stream.is_gaussian for stream in problem.alphabet):
            return cls(count, is_differentiated=False)
        if size <= limits.JOINT_ALPHABET and has_traced_points(problem.alphabet):  # which particles would need
            return cls(count)
        return cls(128, 16 if len(problem.alphabet) <= problem.rx else 32).within(problem, _QUICK_WORK, fewest=8)

    def work(self, problem: Problem) -> float:
        """Of one draw and one prefix, in about microseconds on two cores."""
        streams = len(problem.alphabet)
        if self.particles:
            return swarms.work(problem, 1, self.particles * streams / 2)
        channel = 0.002 * problem.rx * sum(user.channel.tx for user in problem.users) * (problem.rx + streams)
        return 1 + channel + 0.002 * streams**3 + 0.005 * alphabet_size(problem.alphabet)

    def within(self, problem: Problem, work: float, fewest: int = 1) -> "Estimator":
        """With no more draws than this much `work` pays for."""
        paid = 2 ** int(math.log2(max(work / self.work(problem), fewest)))
        return self._replace(count=min(self.count, paid))

    def draw(self, problem: Problem, key: PRNGKeyArray, part: Any = None) -> joint.Draws:
        return (swarms.draw if self.particles else joint.draw)(problem, key, self.count, part)

    def prefix_rate(
        self, problem: Problem, channel: Array, draws: joint.Draws, members: Bool[Array, " users"], key: PRNGKeyArray
    ) -> Float[Array, ""]:
        """The mean information of these users in bits, given the symbols of the others. The `key` is that of `draw`."""
        if self.is_differentiated and not self.particles:
            return _by_full_sum(problem, channel, draws, members)
        own = channel * members[problem.stream_owners][None, None]
        alphabet, fixed, draws = sent_alphabet(lax.stop_gradient(problem)), *lax.stop_gradient((own, draws))
        if self.particles:
            swarm_key = jax.random.fold_in(key, 1)
            nats, errors = swarms.prefix_errors(problem, fixed, draws, members, swarm_key, self.particles)
        else:
            nats, errors = joint.posterior_errors(fixed, alphabet, draws.sent, draws.noise)
        if any(user.probabilities is not None for user in problem.users):  # which scale the points, as A does
            spreads = jnp.stack([1.0 if user.probabilities is None else jnp.std(user.points) for user in problem.users])  # type: ignore[arg-type]
            own *= (spreads / lax.stop_gradient(spreads))[problem.stream_owners][None, None]
        # ∂I/∂conj(A) = E[A e eᴴ], as a term whose value is zero.
        change = 2 * jnp.sum(batched_product(fixed, errors).conj() * (own - fixed)).real / len(own)
        return (nats.mean() + change) / math.log(2)

    def rate(self, problem: Problem, precoders: Precoders, key: PRNGKeyArray, part: Any = None) -> Float[Array, ""]:
        """The weighted sum rate."""
        draws = self.draw(problem, key, part)
        channel = joint_channel(draws.channels, precoders)

        def of_prefix(members: Array) -> tuple[Array, None]:
            return self.prefix_rate(problem, channel, draws, members, key), None

        return Prefixes.of(problem).weighted_sum(of_prefix, (jnp.zeros(()), None))[0]

    def bounds(self, problem: Problem, precoders: Precoders, key: PRNGKeyArray, part: Any) -> Float[Array, " 2"]:
        """Below and above the weighted sum rate, on average. The full sum leaves no gap."""
        if not self.particles:
            return jnp.tile(self.rate(problem, precoders, key, part), 2)
        draws, sizes = self.draw(problem, key, part), [self.particles]
        channel = without_idle_outputs(joint_channel(draws.channels, precoders))

        def of_prefix(members: Array) -> tuple[Array, None]:
            return swarms.prefix_bounds(problem, channel, draws, members, jax.random.fold_in(key, 1), sizes)[:2], None

        return Prefixes.of(problem).weighted_sum(of_prefix, (jnp.zeros(2), None))[0]


def every_prefix_rate(problem: Problem, precoders: Precoders, key: PRNGKeyArray) -> Float[Array, " prefixes"]:
    """By the full sum, on one batch."""
    draws = Estimator.full_sum(problem).draw(problem, key)
    channel = joint_channel(draws.channels, precoders)
    is_alike = all(user_symbols(user) is None for user in problem.users) and len(set(problem.alphabet)) == 1
    skips = is_alike and len(problem.users) > 1 and alphabet_size(problem.alphabet) >= _SKIPPING_FROM
    return lax.map(lambda members: _by_full_sum(problem, channel, draws, members, skips), Prefixes.of(problem).members)


def _by_full_sum(
    problem: Problem, channel: Array, draws: joint.Draws, members: Array, skips_silent: bool = False
) -> Float[Array, ""]:
    alphabet, count, is_heard = sent_alphabet(problem), len(channel), members[problem.stream_owners]
    chunks = max(count // 2 ** int(math.log2(max(chunk_elements(_CHUNK_ELEMENTS) // alphabet_size(alphabet), 16))), 1)
    parts = (channel * is_heard[None, None], draws.sent, draws.noise)

    def estimate(part: tuple[Array, Array, Array]) -> Array:
        return joint.information(part[0], alphabet, *part[1:], is_heard if skips_silent else None).mean()

    if chunks == 1:
        return estimate(parts)
    return lax.map(
        jax.checkpoint(estimate), jax.tree.map(lambda x: x.reshape(chunks, count // chunks, *x.shape[1:]), parts)
    ).mean()
