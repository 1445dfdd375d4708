"""The derivative of a true rate that a loop has found.

A loop that runs to a target has no reverse mode. So a second one goes over the same rounds, and averages each prefix's
gradient, in constant memory.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import first_order_only, without_derivative
from jaxprecode._jax.numerics import full_precision, is_traced, real_vectors, replaced
from jaxprecode._jax.parallel import map_members
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.rounds import BATCHES, LANES, rounds_of
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.rate import Rate
from jaxprecode.model.uses import Portion, Uses

Given = tuple[Problem, Precoders]


def with_derivative(given: Given, found: Rate, key: PRNGKeyArray, batch: Batch, mesh: Mesh | None) -> Rate:
    """The rates that were `found` for what is `given`, as a function of it."""
    return _compiled_once(checked_order(given, batch), found, key, batch, mesh) if is_traced(given) else found


def checked_order(given: Given, batch: Batch) -> Given:
    """Slopes give first derivatives only."""
    problem, precoders = given
    if problem.pilots is not None:
        message = "with pilots, the true rate has no derivative in points or probabilities: weighted_sum_rate has"
        symbols = without_derivative(
            [{"points": u.points, "probabilities": u.probabilities} for u in problem.users], message
        )
        problem = replaced(
            problem, users=tuple(replaced(u, **own) for u, own in zip(problem.users, symbols, strict=True))
        )
    if batch.is_differentiated_directly(problem):
        return given
    cause = "beyond the full sum" if batch.swarms else "with pilots"
    message = f"{cause}, the true rate has first derivatives only: weighted_sum_rate has second ones"
    return first_order_only((problem, precoders), message)


@compiled("batch", "mesh")
def _compiled_once(given: Given, found: Rate, key: PRNGKeyArray, batch: Batch, mesh: Mesh | None) -> Rate:
    return _differentiable(batch, mesh, given, found, key)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(batch: Batch, mesh: Mesh | None, given: Given, found: Rate, key: PRNGKeyArray) -> Rate:
    return found


@full_precision
def _tangent(batch: Batch, mesh: Mesh | None, primals: Any, tangents: Any) -> tuple[Rate, Rate]:
    given, _, key = primals
    found = _differentiable(batch, mesh, *primals)  # so that it has a derivative of its own, for the second order
    changes = Prefixes.of(given[0]).totals(_prefix_tangents(batch, mesh, given, tangents[0], key, found.draws))
    weights = [jnp.zeros(()) if _is_fixed(user.weight) else user.weight for user in tangents[0][0].users]
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.typeof(leaf).to_tangent_aval().dtype), found)
    weighted = changes[1] + found.user_rates @ jnp.stack(weights)
    return found, dataclasses.replace(still, sum_rate=changes[0], weighted_sum_rate=weighted, user_rates=changes[2:])


_differentiable.defjvp(_tangent, symbolic_zeros=True)


def _prefix_tangents(
    batch: Batch, mesh: Mesh | None, given: Given, tangents: Any, key: PRNGKeyArray, draws: Array
) -> Float[Array, " prefixes"]:
    """The change of each prefix's rate along the `tangents` of what is `given`, on at least so many `draws`."""
    leaves, structure = jax.tree.flatten(given)
    changes = jax.tree.leaves(tangents, is_leaf=_is_fixed)
    moved = {place: change for place, change in enumerate(changes) if not _is_fixed(change)}
    varied = {place: leaves[place] for place in moved}

    def of_batch(number: Array, index: Array) -> Float[Array, "prefixes reals"]:
        def drawn(varied: dict[int, Array]) -> tuple[tuple[Problem, Array, Array], Uses]:
            problem, precoders = jax.tree.unflatten(structure, (varied.get(n, leaf) for n, leaf in enumerate(leaves)))
            portion = Portion(index, BATCHES, BATCHES * batch.count)
            uses = batch.uses(problem, jax.random.fold_in(key, number), portion)
            channel = batch.narrowed(problem, uses, precoders)
            return (problem.without_samples(), channel, uses.sent), uses

        shared, pull_back, uses = jax.vjp(drawn, varied, has_aux=True)

        def rate(shared: tuple[Problem, Array, Array], members: Array) -> Array:
            problem, channel, sent = shared
            return batch.differentiable(problem, channel, uses._replace(sent=sent), members)[1] @ uses.weights

        def of_prefix(members: Array) -> Array:
            return _as_reals(jax.tree.map(jnp.conj, *pull_back(jax.grad(rate)(shared, members))))

        return lax.map(of_prefix, Prefixes.of(given[0]).members)

    def of_round(number: Array) -> Array:
        return loops.fori_loop(0, BATCHES, lambda index, total: total + of_batch(number, index), nothing)

    def add_turn(turn: Array, total: Array) -> Array:
        return total + map_members(of_round, rounds_of(turn), mesh).sum(axis=0)

    nothing = jnp.zeros((len(given[1]), len(_as_reals(varied))))
    turn_draws = LANES * BATCHES * batch.count
    turns = (draws + turn_draws - 1) // turn_draws
    return loops.fori_loop(0, turns, add_turn, nothing) / (turns * turn_draws) @ _as_reals(moved)


def _as_reals(arrays: dict[int, Array]) -> Float[Array, " reals"]:
    return jnp.concatenate([jnp.zeros(0), *(real_vectors(array.ravel()) for array in arrays.values())])


def _is_fixed(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)
