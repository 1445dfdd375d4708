"""The true rate at any size, between a lower and an upper bound."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import select, without_idle_outputs
from jaxprecode._jax.parallel import map_members
from jaxprecode.exact.averages import Average
from jaxprecode.exact.swarms import draw, prefix_bounds, work
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.draws import Source, joint_channel, on_source
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, weighted_bits_sent
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.text import in_words, summarised

PRECISION = 0.025
_WORK = 7e6  # in a budget of one. A unit of work is about a microsecond on two cores
_BATCHES = 16  # in a round
_FEWEST_PARTICLES = 32


@summarised("in bit/s/Hz")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RateBounds:
    """Bounds in bit/s/Hz. They hold for their means, so each is good to its standard error.

    Attributes:
        lower, upper: on the sum rate.
        standard_error: the larger of those two bounds'. Likewise for the weighted sum and for each user.
        user_lower, user_upper: under successive decoding from the lowest weight up.
        draws: the channel uses that were averaged.
        particles: the most that any sum took.
        converged: whether the target was reached. If not, the budget ran out: the bounds still hold.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    standard_error: Float[Array, ""]
    weighted_lower: Float[Array, ""]
    weighted_upper: Float[Array, ""]
    weighted_standard_error: Float[Array, ""]
    user_lower: Float[Array, " users"]
    user_upper: Float[Array, " users"]
    user_standard_errors: Float[Array, " users"]
    draws: Int[Array, ""]
    particles: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def message(self) -> str:
        short = "stopped at the budget, short of the target precision: raise budget, max_particles or max_draws"
        return in_words(self.converged, {True: "reached the target precision", False: short})


@checks_arguments
def rate_bounds(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    precision: Scalar = PRECISION,
    budget: Scalar = 1.0,
    max_particles: int = 512,
    max_draws: int = 2**22,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> RateBounds:
    """Enclose E_H I(d; y | H), the rate of joint decoding, at any size and for any precoders.

    It adds draws, which shrink the standard errors, and particles, which close the gap.

    Args:
        problem: the users.
        precoders: one (tx, streams) array for each.
        key: draws channels, symbols, noise and particles.
        precision: the target for the gap and the standard error, for the sum and for the heaviest user's weight.
        budget: the most work. One is a few seconds on two cores. It counts operations, so results repeat.
        max_particles: rounded down to a power of two.
        max_draws: stop at the end of the round that passes this many channel uses.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the draws among. The result does not depend on it.

    Returns:
        Bounds in bit/s/Hz on the sum, the weighted sum and each user's rate.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "bounds on the true rate have no derivative: differentiate exact_rate"
    )
    limits.require_at_most(len(problem.alphabet), limits.BOUNDED_STREAMS, "streams in bounds on the true rate")
    limits.require_at_most(positive_count(max_particles, "max_particles"), limits.PARTICLES, "particles")
    targets = nonnegative_array(precision, "precision", 0), nonnegative_array(budget, "budget", 0)
    most, draws = 2 ** int(math.log2(max_particles)), min(positive_count(max_draws, "max_draws"), 2**30)
    return _rate_bounds(on_source(problem, on), checked_precoders(problem, precoders), key, *targets, draws, most, mesh)


def least_budget(problem: Problem) -> float:
    """What the two rounds cost that every call takes."""
    return 2 * _BATCHES * _batch_size(problem) * _least_work(problem) / _WORK


class _Columns(NamedTuple):
    """The values that are averaged."""

    sides: Float[Array, "2 2+users"]  # the lower and the upper bound on the sum, the weighted sum and each user
    gaps: Float[Array, " prefixes"]

    @classmethod
    def of(cls, values: Float[Array, " 3*users+4"]) -> "_Columns":
        users = (len(values) - 4) // 3
        return cls(values[:-users].reshape(2, -1), values[-users:])


class _State(NamedTuple):
    total: Average  # of `_Columns`
    levels: Int[Array, " prefixes"]  # of particles
    slopes: Float[Array, " prefixes"]  # on the control variate
    rounds: Int[Array, ""]
    spent: Float[Array, ""]


@padding_samples
@compiled("most", "mesh")
def _rate_bounds(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    precision: Array,
    budget: Array,
    max_draws: int,
    most: int,
    mesh: Mesh | None,
) -> RateBounds:
    prefixes, users, size = Prefixes.of(problem), len(problem.users), _batch_size(problem)
    swarms = sorted({min(_FEWEST_PARTICLES * 4**level, most) for level in range(8)})
    streams = prefixes.members @ jnp.array([user.streams for user in problem.users], float)
    targets = precision * jnp.stack([1, problem.weights.max()])

    def cost(levels: Array) -> Array:
        """Of a round."""
        return _BATCHES * size * work(problem, users, jnp.array(swarms)[levels] @ streams) / _WORK

    def reached(total: Average) -> tuple[Array, Array]:
        """Whether the errors, and whether the gaps, meet their targets."""
        means, errors = _Columns.of(total.mean), _Columns.of(total.standard_error)
        return jnp.all(errors.sides[:, :2] <= targets[None]), jnp.all(
            jnp.diff(means.sides[:, :2], axis=0)[0] <= targets
        )

    def next_levels(total: Average, levels: Array, left: Array) -> Int[Array, " prefixes"]:
        """More particles mean a fresh start, which pays only if the budget `left` can show a narrower interval."""
        gaps, errors = _Columns.of(total.mean).gaps, _Columns.of(total.standard_error)
        doubt = jnp.where(reached(total)[0], 0, errors.gaps / 2)
        is_wide = gaps - doubt > jnp.where(prefixes.counts, 0.9, 3) * precision
        wanted = jnp.minimum(levels + is_wide, len(swarms) - 1)
        done, fresh = total.batches / _BATCHES, left / cost(wanted)  # in rounds
        scatter = errors.sides[0, 0] * jnp.sqrt(done)
        error_if_kept, error_if_grown = scatter / jnp.sqrt(done + left / cost(levels)), scatter / jnp.sqrt(fresh)
        narrows = gaps.max() / 3 + 2 * error_if_grown < gaps.max() + 2 * error_if_kept
        return jnp.where((fresh >= 1) & (narrows | (error_if_grown < precision)), wanted, levels)

    def add_round(state: _State) -> _State:
        def of_batch(index: Array) -> Array:
            return bounds_of_batch(problem, precoders, jax.random.fold_in(key, index), size, swarms, state.levels)

        batches = map_members(of_batch, state.rounds * _BATCHES + jnp.arange(_BATCHES), mesh)
        bounds, control = batches[..., :2], batches[..., 2:]
        lower, upper = jnp.moveaxis(bounds - state.slopes[None, :, None] * control, 2, 0)
        columns = [jax.vmap(prefixes.totals)(lower, upper), jax.vmap(prefixes.totals)(upper, lower), upper - lower]
        total, spent = state.total.with_batches(jnp.concatenate(columns, axis=1)), state.spent + cost(state.levels)
        levels = next_levels(total, state.levels, jnp.maximum(budget - spent, 0))
        # The first round only fits the slopes, so that they are independent of the draws that they correct.
        is_first = state.rounds == 0
        slopes = jnp.where(is_first, _slopes(bounds[..., 0], control[..., 0]), state.slopes)
        total = select(is_first | jnp.any(levels > state.levels), nothing, total)
        return _State(total, levels, slopes, state.rounds + 1, spent)

    def unfinished(state: _State) -> Array:
        has_room = (state.spent + cost(state.levels) <= budget) & (state.total.batches * size < max_draws)
        is_precise, is_tight = reached(state.total)
        return (state.total.batches == 0) | (has_room & ~(is_precise & is_tight))

    nothing = Average.empty(3 * users + 4)
    first = _State(nothing, jnp.zeros(users, int), jnp.zeros(users), jnp.array(0, int), jnp.zeros(()))
    total, levels, *_ = loops.while_loop(unfinished, add_round, first)
    converged = jnp.all(jnp.stack(reached(total)))
    return _result(problem, total, total.batches * size, jnp.array(swarms)[levels.max()], converged)


def _result(problem: Problem, total: Average, draws: Array, particles: Array, converged: Array) -> RateBounds:
    bits = jnp.where(problem.is_decoded, problem.bits_sent, 0)
    ceiling = jnp.concatenate([jnp.stack([bits.sum(), weighted_bits_sent(problem)]), bits])
    lower, upper = jnp.sort(jnp.clip(_Columns.of(total.mean).sides, 0, ceiling[None]), axis=0)
    error = _Columns.of(total.standard_error).sides.max(axis=0)
    summed, weighted, by_user = ((lower[part], upper[part], error[part]) for part in (0, 1, slice(2, None)))
    return RateBounds(*summed, *weighted, *by_user, draws, particles, converged)


def _slopes(values: Float[Array, "batches prefixes"], control: Float[Array, "batches prefixes"]) -> Array:
    """s(sent) has mean zero, and is nearly all of the scatter at low SNR, but none of it at high SNR."""
    control -= control.mean(axis=0, keepdims=True)
    return jnp.clip(jnp.sum(values * control, axis=0) / (jnp.sum(control**2, axis=0) + 1e-20), 0, 1)


def _least_work(problem: Problem) -> float:
    users = len(problem.users)
    return work(problem, users, _FEWEST_PARTICLES * len(problem.alphabet) * (users + 1) / 2)


def _batch_size(problem: Problem) -> int:
    return 2 ** int(np.clip(math.log2(2e4 / _least_work(problem)), 0, 5))


def bounds_of_batch(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, count: int, swarms: Sequence[int], levels: Array
) -> Float[Array, "prefixes 3"]:
    """The means of both bounds and of s(sent), in bits. Each prefix takes the `swarms` of its level."""
    draw_key, swarm_key = jax.random.split(key)
    draws = draw(problem, draw_key, count)
    channel = without_idle_outputs(joint_channel(draws.channels, precoders))

    def of_prefix(prefix: tuple[Array, Array]) -> Array:
        return prefix_bounds(problem, channel, draws, prefix[0], swarm_key, swarms, prefix[1])

    return lax.map(of_prefix, (Prefixes.of(problem).members, levels))
