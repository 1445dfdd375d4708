"""Rounds of batches. Each is one evenly spread set of draws, and independent of the others.

Rounds are numbered, and equal numbers give equal draws, so any two precoders can be compared on common ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import only_if, without_idle_outputs
from jaxprecode._jax.parallel import map_members
from jaxprecode.exact.batch import Batch, Slopes, Wanted, change_of_rate
from jaxprecode.exact.tally import Sums
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.uses import Portion, heard_channel

BATCHES = 4  # in a whole round
LANES = 8  # rounds in a turn, which devices can share
LEAST_TURNS = 2  # for a standard error
Sending = Callable[[Any], tuple[Problem, Precoders]]  # from whatever is varied


class Work(NamedTuple):
    """What a round does. All but `wanted.slopes = None` is decided at run time."""

    batches: Any = BATCHES
    every_prefix: Any = True  # only the users' own rates need those that no sum has
    wanted: Wanted = Wanted()
    holds_out: Any = False
    levels: Any = None  # of particles, for each prefix


def users_batches(batch: Batch, users: int) -> int:
    """The batches in a round that rates every prefix. With particles that is costly, so many users take fewer."""
    return max(BATCHES // users, 1) if batch.swarms else BATCHES


def with_turn(
    tally: Sums,
    batch: Batch,
    given: tuple[Problem, Precoders],
    key: PRNGKeyArray,
    turn: Int[Array, ""],
    work: Work,
    mesh: Mesh | None,
) -> Sums:
    """The tally of fixed precoders, with one more turn."""

    def of_round(number: Array) -> Sums:
        return rate_round(batch, lambda _: given, None, key, number, work)[0]

    return tally.with_turn(turn, map_members(of_round, rounds_of(turn), mesh))


def rounds_of(turn: Int[Array, ""]) -> Int[Array, " lanes"]:
    return turn * LANES + np.arange(LANES)


def rate_round(
    batch: Batch, sending: Sending, varied: Any, key: PRNGKeyArray, number: Any, work: Work
) -> tuple[Sums, Any]:
    """The sums of one round, and with slopes `jax.grad` of its mean weighted sum rate in what is `varied`."""
    problem, precoders = sending(varied)
    prefixes, round_key = Prefixes.of(problem), jax.random.fold_in(key, number)
    is_needed = prefixes.is_summed | work.every_prefix
    levels = np.zeros(len(problem.users), int) if work.levels is None else work.levels
    draws = work.batches * batch.count

    def add_batch(index: Array, totals: tuple[Sums, Any]) -> tuple[Sums, Any]:
        uses = batch.uses(problem, round_key, Portion(index, BATCHES, draws, work.holds_out))
        channel = without_idle_outputs(heard_channel(problem, uses, precoders))

        def add_prefix(slopes: Slopes | None, prefix: tuple[Array, ...]) -> tuple[Slopes | None, Array]:
            members, is_needed, step, level = prefix
            bits, own = only_if(
                is_needed, lambda: batch.rated(problem, channel, uses, members, work.wanted, level), blank
            )
            return jax.tree.map(lambda before, part: before + step * part, slopes, own), bits

        def mean_rate(varied: Any) -> Array:
            problem, precoders = sending(varied)
            assert slopes is not None
            changes = change_of_rate(problem, heard_channel(problem, uses, precoders), uses.sent, slopes)
            return changes @ uses.weights / draws

        blank = jnp.zeros((2, batch.count)), _no_slopes(batch, problem, work.wanted)
        slopes, bits = loops.scan(add_prefix, blank[1], (prefixes.members, is_needed, prefixes.steps, levels))
        gradient = None if slopes is None else only_if(work.wanted.slopes, lambda: jax.grad(mean_rate)(varied), flat)
        return jax.tree.map(jnp.add, totals, (Sums.of(prefixes, bits, uses, work.every_prefix), gradient))

    flat = None if work.wanted.slopes is None else jax.tree.map(jnp.zeros_like, varied)
    return loops.fori_loop(0, work.batches, add_batch, (Sums.empty(problem), flat))


def _no_slopes(batch: Batch, problem: Problem, wanted: Wanted) -> Slopes | None:
    streams = len(problem.alphabet)
    columns = streams + (problem.pilots is not None)
    zeros = Slopes(
        errors=jnp.zeros((batch.count, columns, columns), complex),
        doubts=jnp.zeros((batch.count, streams)),
        shares=jnp.zeros(streams),
    )
    return None if wanted.slopes is None else zeros
