"""From the sums of rounds to rates and their errors: that of the Monte Carlo, and that from the number of samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode.model.blocks import IS_HELD, MOST_BLOCKS, Blocks
from jaxprecode.model.draws import recordings_of
from jaxprecode.model.padded_samples import HELD_EVERY
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Problem, weighted_bits_sent
from jaxprecode.model.rate import Rate, rate_of
from jaxprecode.model.uses import Uses

SLOTS = 32  # of a tally
_MOST_ALIKE = 0.9  # the correlation of neighbouring blocks


class Sums(NamedTuple):
    """Weighted sums over draws, in bits. The last entry on the last axis is always the sum of the weights.

    A *tally* has a leading axis of slots, to which rounds are added in turn. Their scatter is the Monte Carlo's error.
    """

    # For each side of the bounds, each prefix's rate: over all draws, and over those that rated every prefix.
    prefixes: Float[Array, "*slots 2 2 users+1"]
    blocks: Float[Array, "*slots recordings blocks 3"]  # the middle of the sum rate, and of the weighted sum

    @classmethod
    def empty(cls, problem: Problem, *slots: int) -> "Sums":
        return cls(
            prefixes=jnp.zeros((*slots, 2, 2, len(problem.users) + 1)),
            blocks=jnp.zeros((*slots, len(recordings_of(problem)), MOST_BLOCKS, 3)),
        )

    @classmethod
    def of(cls, prefixes: Prefixes, bits: Float[Array, "prefixes 2 count"], uses: Uses, has_every: Any) -> "Sums":
        weighted = jnp.concatenate([bits, jnp.ones_like(bits[:1])]) * uses.weights[None, None]
        sides = weighted.sum(axis=2).T
        middles = weighted.mean(axis=1)
        sums = jnp.concatenate([prefixes.sums @ middles[:-1], middles[-1:]])
        is_within = uses.blocks[:, None] == np.arange(MOST_BLOCKS)[None, :, None]
        return cls(prefixes=jnp.stack([sides, sides * has_every]), blocks=is_within.astype(float) @ sums.T)

    def with_turn(self, turn: Int[Array, ""], rounds: "Sums") -> "Sums":
        """A tally with the rounds of one more turn."""
        lanes = len(rounds.prefixes)
        is_due = (np.arange(SLOTS) // lanes == turn % (SLOTS // lanes))[:, None, None, None]
        return jax.tree.map(lambda old, new: old + is_due * jnp.tile(new, (SLOTS // lanes, 1, 1, 1)), self, rounds)

    def weighted_sum_rate(self, problem: Problem) -> Float[Array, ""]:
        """Of one round, by its upper bounds."""
        upper = self.prefixes[0, 1]
        return upper[:-1] @ Prefixes.of(problem).steps / upper[-1]

    @property
    def draws(self) -> Int[Array, ""]:
        return jnp.round(self.prefixes[:, 0, 0, -1].sum()).astype(int)


class Enclosure(NamedTuple):
    """The sum, the weighted sum and each user's rate."""

    lower: Float[Array, " 2+users"]
    upper: Float[Array, " 2+users"]
    errors: Float[Array, " 2+users"]  # of the Monte Carlo: the larger of both bounds'


def enclosure(problem: Problem, tally: Sums) -> Enclosure:
    """Users of equal weight have only their sum from all draws.

    They share its difference from their own rates, each in proportion to the variance of its own.
    """
    prefixes = Prefixes.of(problem)
    rates, draws = tally.prefixes[..., :-1], tally.prefixes[..., -1:]
    # A bound takes what is subtracted from the other side.
    totals = jnp.vectorize(prefixes.totals, signature="(n),(n)->(m)")(rates, rates[:, :, ::-1])
    (of_all, of_some), (errors, errors_of_some) = _mean_and_error(totals, draws)
    is_alike = (problem.weights[:, None] == problem.weights[None]) & np.equal.outer(*[problem.is_decoded] * 2)
    is_alone = is_alike.sum(axis=1) == 1
    shares = is_alike * (errors_of_some[:, 2:].max(axis=0, keepdims=True) ** 2 + 1e-20)
    shift = (of_all - of_some)[:, 2:].mean(axis=0) @ (shares / shares.sum(axis=1, keepdims=True))
    is_whole = jnp.pad(is_alone, (2, 0), constant_values=True)[None]
    sides = jnp.where(is_whole, of_all, of_some + jnp.pad(shift, (2, 0))[None])
    bits = jnp.where(problem.is_decoded, problem.bits_sent, 0)
    sides = jnp.clip(sides, 0, jnp.concatenate([jnp.stack([bits.sum(), weighted_bits_sent(problem)]), bits])[None])
    return Enclosure(sides.min(axis=0), sides.max(axis=0), jnp.where(is_whole, errors, errors_of_some).max(axis=0))


def rate_in(problem: Problem, tally: Sums, precision: Any, share_of_sample_error: Any = 0.0) -> Rate:
    """The middle of the bounds. It has converged once the Monte Carlo's error is under either target."""
    lower, upper, errors = enclosure(problem, tally)
    from_samples = sample_error(problem, tally)
    target = jnp.maximum(precision, share_of_sample_error * from_samples)
    return rate_of(
        "exact",
        (lower + upper) / 2,
        errors + (upper - lower) / 2,
        gap=upper[0] - lower[0],
        sample_error=from_samples,
        draws=tally.draws,
        converged=(errors[0] <= target) & (errors[1] <= target * problem.weights.max()),
    )


def no_rate(problem: Problem) -> Rate:
    """What a loop begins with."""
    return rate_of("exact", jnp.zeros(2 + len(problem.users)), sample_error=jnp.zeros(()), converged=False)


def sample_error(problem: Problem, tally: Sums) -> Float[Array, ""]:
    """The standard error that the number of samples adds to the sum rate."""
    if not problem.has_samples:
        return jnp.zeros(())
    return jnp.sqrt(_scatter_of_blocks(tally.blocks[..., 0], tally.blocks[..., -1]).variance.sum())


class Gain(NamedTuple):
    """In the weighted sum rate, on common draws."""

    bits: Float[Array, ""]
    error: Float[Array, ""]  # of the Monte Carlo, with half of what the two bounds' gains differ by
    unseen: Float[Array, ""]  # on the held-out samples, or else `bits`
    unseen_error: Float[Array, ""]  # of the Monte Carlo
    whole_unseen_error: Float[Array, ""]  # with that from their number
    independent: Float[Array, ""]  # how many independent blocks the samples are worth. Without any, it is infinite


def gain_of(problem: Problem, tally: Sums, other: Sums) -> Gain:
    """Of one tally over another of the same rounds."""
    change = (tally.prefixes - other.prefixes)[:, 0, :, :-1] @ Prefixes.of(problem).steps
    sides, errors = _mean_and_error(change, tally.prefixes[:, 0, :, -1])
    bits, error = sides.mean(), errors.max() + jnp.abs(sides[1] - sides[0]) / 2
    on_all = Gain(
        bits, error, unseen=bits, unseen_error=error, whole_unseen_error=error, independent=jnp.full((), jnp.inf, float)
    )
    if not problem.has_samples:
        return on_all

    changes, draws = (tally.blocks - other.blocks)[..., 1], tally.blocks[..., -1]
    unseen, unseen_errors = _mean_and_error(changes @ IS_HELD.astype(draws.dtype), draws @ IS_HELD.astype(draws.dtype))
    scatter = _scatter_of_blocks(changes, draws)
    blocks = [Blocks.of(channel) for channel in recordings_of(problem)]
    holds_out = jnp.stack([own.number >= HELD_EVERY for own in blocks])
    batches = jnp.stack([jnp.where(own.samples > 1, own.batches, jnp.inf) for own in blocks])  # one matrix is fixed
    worst = jnp.argmin(jnp.where(holds_out, unseen, jnp.inf))
    unseen_error = jnp.where(holds_out.any(), unseen_errors[worst], error)
    return on_all._replace(
        unseen=jnp.where(holds_out.any(), unseen[worst], bits),
        unseen_error=unseen_error,
        whole_unseen_error=jnp.sqrt(unseen_error**2 + HELD_EVERY * scatter.variance.sum()),
        independent=jnp.min(jnp.where(batches < jnp.inf, jnp.minimum(batches, scatter.independent), jnp.inf)),
    )


def _mean_and_error(sums: Float[Array, "slots *shape"], draws: Float[Array, "slots *shape"]) -> tuple[Array, Array]:
    """Slots may hold unequally many draws, or none."""
    total = jnp.maximum(draws.sum(axis=0, keepdims=True), 1e-9)
    used = jnp.sum(draws > 0, axis=0, dtype=float)
    mean = sums.sum(axis=0, keepdims=True) / total
    deviations = (sums - mean * draws) / total
    return mean[0], jnp.sqrt(jnp.sum(deviations**2, axis=0) * used / jnp.maximum(used - 1, 1))


class _Scatter(NamedTuple):
    variance: Float[Array, " recordings"]  # of the mean over all samples
    independent: Float[Array, " recordings"]  # how many independent blocks they are worth


def _scatter_of_blocks(
    sums: Float[Array, "slots recordings blocks"], draws: Float[Array, "slots recordings blocks"]
) -> _Scatter:
    """Without the Monte Carlo's own share of it, and widened where neighbouring blocks are alike beyond chance."""
    total = draws.sum(axis=(0, 2), keepdims=True)
    deviations = (sums - draws * sums.sum(axis=(0, 2), keepdims=True) / total) / total
    by_block = deviations.sum(axis=0, keepdims=True)
    block_draws = draws.sum(axis=0, keepdims=True)
    noise = deviations - by_block * draws / jnp.maximum(block_draws, 1e-9)
    slots = jnp.sum(draws[:, 0].sum(axis=1) > 0, dtype=float)
    blocks = jnp.sum(block_draws[0] > 0, axis=1, dtype=float)

    def moments(values: Array) -> Float[Array, "2 recordings"]:
        """The squares, and the products of neighbours."""
        following = lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0), (0, 0, 0), (-1, 1, 0)])
        return jnp.sum(values[None] * jnp.stack([values, following]), axis=(1, 3))

    seen, of_noise = moments(by_block), moments(noise) * slots / jnp.maximum(slots - 1, 1)
    squares, products = seen - of_noise
    squares = jnp.maximum(squares, of_noise[0] * jnp.sqrt(2 / blocks))  # less would be lost in the noise
    is_alike: Bool[Array, " recordings"] = products > 2 / jnp.sqrt(blocks) * seen[0]
    correlation = jnp.where(is_alike, jnp.minimum(products / squares, _MOST_ALIKE), 0)
    independent = jnp.maximum(blocks * (1 - correlation) / (1 + correlation), jnp.minimum(blocks, 2))
    return _Scatter(jnp.where(blocks > 1, squares * blocks / (independent - 1), 0), independent)
