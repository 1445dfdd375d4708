"""Algorithm 1 of the paper: user by user, backtracking, with projection onto the power ball."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, select
from jaxprecode.asymptotic.system import Modal
from jaxprecode.design.objective import Objective, at_full_power
from jaxprecode.design.solution import RUNNING, Ascent

_ALPHA, _BETA = 0.01, 0.3
_SHORTEST = 1e-3  # below this step size a user keeps its precoder


class _State(NamedTuple):
    ascent: Ascent
    sweep_gradient: Modal
    latest_gradient: Modal
    user: Int[Array, ""]
    size: Float[Array, ""]


def ascend(
    objective: Objective, start: Modal, max_steps: int, tolerance: Any, scales: Float[Array, " users"]
) -> Ascent:
    """One step is a sweep over the users, and every evaluation is cold, so the history never falls.

    A trial must gain α Re⟨∇, B_new − B_old⟩. The paper's α u ‖∇‖² stalls, as most of ∇ is projected away.
    `scales` turn each user's gradient into that of a channel with unit gain, which the paper assumes.
    """
    users = len(start)

    def turn(state: _State) -> _State:
        ascent, is_first = state.ascent, state.ascent.steps < 0
        sizes = jnp.where(jnp.arange(users) == state.user, state.size * scales, 0)
        trial = _into_ball(ascent.modal + sizes[:, None, None] * state.sweep_gradient, objective.spheres.powers)
        found = objective.evaluate(trial, objective.blank_memory, jnp.array(False))
        promised = jnp.maximum(jnp.vdot(state.sweep_gradient, trial - ascent.modal).real, 0)
        accept = is_first | (found.converged & (found.rate >= ascent.rate + _ALPHA * promised))
        ascent = select(accept, ascent._replace(modal=trial, rate=found.rate), ascent)
        latest = jnp.where(accept, found.gradient, state.latest_gradient)

        next_user = accept | (state.size < _SHORTEST)
        next_sweep = is_first | (next_user & (state.user == users - 1))
        swept = ascent.recorded(ascent.rate)
        swept = swept.stopped(
            is_first & ~found.converged, swept.gain_over(1) <= objective.spheres.least_gain(ascent.rate, tolerance)
        )
        return _State(
            select(next_sweep, swept, ascent),
            jnp.where(next_sweep, latest, state.sweep_gradient),
            latest,
            jnp.where(next_sweep, 0, state.user + next_user),
            jnp.where(next_user, 1, _BETA * state.size),
        )

    first = _State(Ascent.begin(start, max_steps), 0 * start, 0 * start, jnp.array(0, int), jnp.ones(()))
    return loops.while_loop(lambda state: state.ascent.status == RUNNING, turn, first).ascent


def _into_ball(modal: Modal, powers: Float[Array, " users"]) -> Modal:
    is_outside = abs2(modal).sum(axis=(1, 2)) > powers
    return jnp.where(is_outside[:, None, None], at_full_power(modal, powers), modal)
