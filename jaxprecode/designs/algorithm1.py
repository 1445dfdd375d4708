"""The steps of the paper's Algorithm 1: user by user along the gradient, with backtracking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprecode.designs.ascent import Method, Move, Turn, Vector

_ALPHA, _BETA = 0.01, 0.3  # the share of the promised gain that a step must make, and how a rejected one shrinks
_SHORTEST = 1e-3  # below this step size a user keeps its precoder


class _State(NamedTuple):
    gradient: Vector  # from the beginning of this pass over the users (line 4)
    user: Int[Array, ""]  # l
    size: Float[Array, ""]  # u


def algorithm1(owners: Int[Array, " n"], scales: Float[Array, " users"]) -> Method:
    """One step is a pass over the users, who own the entries of a point. `scales` are their first step sizes.

    A trial must gain α Re⟨∇, B_new − B_old⟩. The paper's α u ‖∇‖² (line 7) stalls, as most of ∇ is projected away.
    """

    def step(state: _State, turn: Turn) -> Move:
        current, trial = turn.current, turn.trial
        promised = jnp.maximum(state.gradient @ (trial.point - current.point), 0) / 2
        accepts = turn.is_first | (trial.value >= current.value + _ALPHA * promised)  # line 12
        next_user = accepts | (state.size < _SHORTEST)
        next_pass = turn.is_first | (next_user & (state.user == len(scales) - 1))  # line 13
        gradient = jnp.where(next_pass, jnp.where(accepts, trial.gradient, current.gradient), state.gradient)
        user, size = jnp.where(next_pass, 0, state.user + next_user), jnp.where(next_user, 1, _BETA * state.size)
        change = jnp.where(owners == user, size * scales[user] * gradient, 0)  # line 8. The projection is line 9
        proposal = jnp.where(accepts, trial.point, current.point) + change
        return Move(_State(gradient, user, size), proposal, accepts, next_pass, patience=1)  # line 14

    return Method(lambda point: _State(0 * point, jnp.zeros((), int), jnp.ones(())), step, starts_cold=True)
