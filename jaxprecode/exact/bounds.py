"""The true rate at any size, between a lower and an upper bound."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import select
from jaxprecode.errors import InputError
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.rounds import BATCHES, LANES, LEAST_TURNS, Work, with_turn
from jaxprecode.exact.tally import SLOTS, Enclosure, Sums, enclosure, rate_in
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.rate import Rate
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.text import in_words, summarised

PRECISION = 0.025
MOST_PARTICLES = 512
_FEWEST_PARTICLES = 32
_BUDGET = 2**26  # a budget of one, in draws × summed streams × (streams + particles)
_FEW_USERS = 8  # whose own rates are taken from every draw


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
    max_particles: int = MOST_PARTICLES,
    max_draws: int = 2**22,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> RateBounds:
    """Enclose E_H I(d; y | H), the rate of joint decoding, at any size and for any precoders.

    With pilots the upper bound holds as it is. The lower one is then an estimate that errs low, and no proven bound.

    It adds draws, which shrink the standard errors, and particles, which close the gap.

    Args:
        problem: the users.
        precoders: one (tx, streams) array for each.
        key: draws channels, symbols, noise and particles.
        precision: the target for the gap and the standard error, for the sum and for the heaviest user's weight.
        budget: the most work. One pays for about 32,000 draws of four users with four streams each, and for fewer
            with more streams or particles.
        max_particles: rounded down to a power of two.
        max_draws: the most channel uses, from 16 up.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the draws among. The result does not depend on it.

    Returns:
        Bounds in bit/s/Hz on the sum, the weighted sum and each user's rate.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "bounds on the true rate have no derivative: differentiate exact_rate"
    )
    limits.require_at_most(positive_count(max_particles, "max_particles"), limits.PARTICLES, "particles")
    if positive_count(max_draws, "max_draws") < (fewest := LEAST_TURNS * LANES):
        raise InputError(f"max_draws must be at least {fewest} for bounds, not {max_draws}: exact_rate takes fewer")
    effort = nonnegative_array(precision, "precision", 0), nonnegative_array(budget, "budget", 0)
    given = on_source(problem, on), checked_precoders(problem, precoders)
    return bounded_rate(*given, key, *effort, max_draws, max_particles, mesh)[0]


def bounded_rate(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    precision: Scalar,
    budget: Scalar,
    max_draws: int,
    max_particles: int,
    mesh: Mesh | None,
) -> tuple[RateBounds, Rate]:
    """`rate_bounds` for checked arguments, and their middle."""
    require_bounded(problem)
    most = 2 ** int(math.log2(max_particles))
    swarms = sorted({min(_FEWEST_PARTICLES * 4**level, most) for level in range(8)})
    batch = within(Batch.of_particles(problem, *swarms), max_draws)
    return _rate_bounds(problem, (precoders, key, precision, budget, min(max_draws, 2**30)), batch, mesh)


def require_bounded(problem: Problem) -> None:
    limits.require_at_most(len(problem.alphabet), limits.BOUNDED_STREAMS, "streams in the true rate")


def within(batch: Batch, max_draws: int) -> Batch:
    """So small that the fewest turns take no more draws."""
    most = max(max_draws // (LEAST_TURNS * LANES), 1)
    return batch._replace(count=min(batch.count, 2 ** int(math.log2(most))))


class _State(NamedTuple):
    tally: Sums  # since the particles last grew
    turns: Int[Array, ""]  # in that tally
    levels: Int[Array, " prefixes"]  # of particles
    spent: Float[Array, ""]  # of the budget
    is_reached: Bool[Array, ""]


@padding_samples
@compiled("batch", "mesh")
def _rate_bounds(problem: Problem, others: tuple[Any, ...], batch: Batch, mesh: Mesh | None) -> tuple[RateBounds, Rate]:
    """A `vmap` takes its members in turn, or each would run every number of particles, for as long as the slowest."""
    enclose = jax.custom_batching.sequential_vmap(lambda *given: _enclosed(batch, mesh, *given))
    return enclose(problem, *others)


def _enclosed(
    batch: Batch,
    mesh: Mesh | None,
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    precision: Scalar,
    budget: Scalar,
    max_draws: int,
) -> tuple[RateBounds, Rate]:
    prefixes, users = Prefixes.of(problem), len(problem.users)
    swarms = jnp.asarray(batch.swarms)
    summed = prefixes.members @ jnp.array([user.streams for user in problem.users], float)
    targets = precision * jnp.stack([1, problem.weights.max()])

    def work_of(turn: Array | int, levels: Array) -> Work:
        """Rounds are short at first, as few draws may do, and where more particles make them costly."""
        every_prefix = (turn == 0) | (users <= _FEW_USERS)
        is_short = (turn < SLOTS // LANES) | jnp.any(levels > 0)
        return Work(batches=jnp.where(is_short, 1, BATCHES), every_prefix=every_prefix, levels=levels)

    def draws_of(work: Work) -> Array:
        return LANES * work.batches * batch.count

    def cost(work: Work) -> Array:
        is_rated = prefixes.is_summed | work.every_prefix
        return draws_of(work) * ((len(problem.alphabet) + swarms[work.levels]) * is_rated) @ summed / _BUDGET

    def next_levels(state: _State, found: Enclosure) -> Int[Array, " prefixes"]:
        """More particles mean a fresh start, which pays only if the remaining budget can show a narrower interval."""
        sums = state.tally.prefixes[:, 1].sum(axis=0)
        gaps = (sums[1, :-1] - sums[0, :-1]) / sums[0, -1]
        is_wide = gaps > jnp.where(prefixes.is_summed, 0.9, 3) * precision
        wanted = jnp.minimum(state.levels + is_wide, len(swarms) - 1)
        kept, grown = work_of(1, state.levels), work_of(1, wanted)
        left = jnp.maximum(budget - state.spent, 0)
        scatter = found.errors[0] * jnp.sqrt(state.tally.draws)
        error_if_kept = scatter / jnp.sqrt(state.tally.draws + draws_of(kept) * left / cost(kept))
        error_if_grown = scatter / jnp.sqrt(draws_of(grown) * left / cost(grown))
        narrows = gaps.max() / 3 + 2 * error_if_grown < gaps.max() + 2 * error_if_kept
        is_paid = left >= cost(work_of(0, wanted)) + (LEAST_TURNS - 1) * cost(grown)
        return jnp.where(is_paid & (narrows | (error_if_grown < precision)), wanted, state.levels)

    def add_turn(state: _State) -> _State:
        work = work_of(state.turns, state.levels)
        tally = with_turn(state.tally, batch, (problem, precoders), key, state.turns, work, mesh)
        found = enclosure(problem, tally)
        state = _State(
            tally=tally,
            turns=state.turns + 1,
            levels=state.levels,
            spent=state.spent + cost(work),
            is_reached=jnp.all(jnp.maximum(found.errors, found.upper - found.lower)[:2] <= targets),
        )
        levels = next_levels(state, found)
        return select(jnp.any(levels > state.levels), first._replace(levels=levels, spent=state.spent), state)

    def unfinished(state: _State) -> Array:
        work = work_of(state.turns, state.levels)
        has_room = (state.spent + cost(work) <= budget) & (state.tally.draws + draws_of(work) <= max_draws)
        return (state.turns < LEAST_TURNS) | (has_room & ~state.is_reached)

    first = _State(
        tally=Sums.empty(problem, SLOTS),
        turns=jnp.zeros((), int),
        levels=jnp.zeros(users, int),
        spent=jnp.zeros(()),
        is_reached=jnp.array(False),
    )
    last = loops.while_loop(unfinished, add_turn, first)
    lower, upper, errors = enclosure(problem, last.tally)
    bounds = RateBounds(
        lower=lower[0],
        upper=upper[0],
        standard_error=errors[0],
        weighted_lower=lower[1],
        weighted_upper=upper[1],
        weighted_standard_error=errors[1],
        user_lower=lower[2:],
        user_upper=upper[2:],
        user_standard_errors=errors[2:],
        draws=last.tally.draws,
        particles=swarms[last.levels.max()],
        converged=last.is_reached,
    )
    return bounds, dataclasses.replace(rate_in(problem, last.tally, precision), converged=last.is_reached)
