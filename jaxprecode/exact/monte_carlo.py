"""The exact ergodic rate, by Monte Carlo over channels, symbols and noise."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled, is_tracing
from jaxprecode._jax.derivatives import held_fixed
from jaxprecode.errors import InputError
from jaxprecode.exact import bounds
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.derivative import with_derivative
from jaxprecode.exact.few_draws import rate_on_draws
from jaxprecode.exact.rounds import BATCHES, LANES, LEAST_TURNS, Work, users_batches, with_turn
from jaxprecode.exact.tally import SLOTS, Sums, no_rate, rate_in
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.precision import in_own_precision, single_precision_for
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, with_shaping_as_data
from jaxprecode.model.rate import Rate
from jaxprecode.model.types import Matrices, Scalar

PRECISION = 0.005
_SLOPE_PARTICLES = 64
_ASKED_BUDGET = 10.0  # of the bounds, where the caller names a precision


class Effort(NamedTuple):
    """When a rating stops: at the first of these."""

    precision: Any  # the standard error in bits, for the sum and for the heaviest user's weight
    share_of_sample_error: Any
    max_turns: Any

    @classmethod
    def unasked(cls, batch: Batch) -> "Effort":
        """That of designs and reports. A Monte Carlo error far below that of the samples buys nothing."""
        if batch.swarms:
            return cls(precision=bounds.PRECISION, share_of_sample_error=1 / 3, max_turns=4)
        return cls(precision=PRECISION, share_of_sample_error=1 / 3, max_turns=16)


@checks_arguments
def exact_rate(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    precision: Scalar | None = None,
    draws: int | None = None,
    max_draws: int = 2**22,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> Rate:
    """E_H I(d; y | H) by a sum over the joint alphabet of all users.

    Above 65,536 vectors it is the middle of two bounds, and each error includes half of their gap.
    With pilots it is the generalised mutual information of the metric −(y − Ĥ B d)ᴴ C⁻¹ (y − Ĥ B d).

    The rates have derivatives in both modes, in memory that does not grow with the draws. Those of the full sum are
    the derivatives of the same draws. Beyond it there are first ones, from the posterior's error e = d − E[d | y]:
    ∂I/∂conj(B_k) = E[H_kᴴ A e e_kᴴ] nats, on at least as many draws as the rate. Standard errors count as constants.

    Args:
        problem: the users.
        precoders: one (tx, streams) array for each.
        key: draws channels, symbols and noise.
        precision: the standard error to reach, in bit/s/Hz, for the sum and for the heaviest user's weight.
            The default is 0.005, or that of `rate_bounds`.
        draws: take exactly so many channel uses instead, as a loss for training does. The standard errors are then
            those of independent draws, which these evenly spread ones beat, and `converged` is true.
        max_draws: the most channel uses on the way to the `precision`.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the draws among. The result does not depend on it.

    Returns:
        The sum, the weighted sum and each user's rate in bit/s/Hz, with their standard errors.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> print(f"{jp.exact_rate(problem, precoders, jax.random.key(0)).sum_rate:.1f}")
        4.2
    """
    max_draws = min(positive_count(max_draws, "max_draws"), 2**30)
    given = on_source(problem, on), checked_precoders(problem, precoders)
    if is_large := needs_bounds(problem):
        bounds.require_bounded(problem)
    batch = Batch.quick(problem) if is_large else Batch.full_sum(problem)
    if draws is not None:
        if precision is not None or positive_count(draws, "draws") > max_draws:
            raise InputError("draws fixes the number of channel uses, so leave out precision and max_draws")
        return rate_on_draws(*given, key, jnp.inf, draws, batch, mesh)
    default = bounds.PRECISION if is_large else PRECISION
    target = nonnegative_array(default if precision is None else precision, "precision", 0)
    turn_draws = LANES * BATCHES * batch.count
    if max_draws < LEAST_TURNS * turn_draws:
        return rate_on_draws(*given, key, target, max_draws, batch, mesh)
    problem, precoders, target = held_fixed((*given, target))
    if is_large:
        # Half of the gap and the error add up, so each must be smaller where the caller names their sum.
        effort = (target, 1.0) if precision is None else (target / 1.5, _ASKED_BUDGET)
        found = bounds.bounded_rate(problem, precoders, key, *effort, max_draws, bounds.MOST_PARTICLES, mesh)[1]
        return with_derivative(given, found, key, Batch.of_particles(problem, _SLOPE_PARTICLES), mesh)
    found = rated(problem, precoders, key, Effort(target, 0.0, max_draws // turn_draws), batch, mesh)
    return with_derivative(given, found, key, batch, mesh)


def unasked_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, batch: Batch, mesh: Mesh | None, slack: float = 1
) -> Rate:
    """The true rate with the `Effort.unasked`, whose error may be `slack` times as large. It has no derivative."""
    problem = with_shaping_as_data(problem)
    effort = Effort.unasked(batch)
    with contextlib.nullcontext() if is_tracing(problem, precoders, key) else single_precision_for(problem):
        found = rated(problem, precoders, key, effort._replace(precision=slack * effort.precision), batch, mesh)
    return in_own_precision(found)


def needs_bounds(problem: Problem) -> bool:
    """Under a mismatched metric, only the particles' tree integrates Gaussian streams out."""
    needs_tree = problem.pilots is not None and any(stream.is_gaussian for stream in problem.alphabet)
    return needs_tree or alphabet_size(problem.alphabet) > limits.JOINT_ALPHABET


class _State(NamedTuple):
    tally: Sums
    turns: Int[Array, ""]
    rate: Rate


@padding_samples
@compiled("batch", "mesh")
def rated(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, effort: Effort, batch: Batch, mesh: Mesh | None
) -> Rate:
    """Add turns until the `effort` is spent. With particles, only the first rates every prefix."""

    def add_turn(state: _State) -> _State:
        is_first = state.turns == 0
        batches = jnp.where(is_first, users_batches(batch, len(problem.users)), BATCHES)
        work = Work(batches=batches, every_prefix=is_first) if batch.swarms else Work()
        tally = with_turn(state.tally, batch, (problem, precoders), key, state.turns, work, mesh)
        rate = rate_in(problem, tally, effort.precision, effort.share_of_sample_error)
        return _State(tally=tally, turns=state.turns + 1, rate=rate)

    def unfinished(state: _State) -> Array:
        return (state.turns < LEAST_TURNS) | (~state.rate.converged & (state.turns < effort.max_turns))

    first = _State(tally=Sums.empty(problem, SLOTS), turns=jnp.zeros((), int), rate=no_rate(problem))
    return loops.while_loop(unfinished, add_turn, first).rate
