"""The solution of the γ/ψ equations (13) for one set of users.

They can have several solutions, which the paper does not mention. The right one has the smallest f. The unknowns are
the losses log(t₀ / t) to interference, so that one tolerance and one leap length suit every SNR and path loss.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, epsilon, select
from jaxprecode.asymptotic import anderson
from jaxprecode.asymptotic.equations import SumsOf, sweep
from jaxprecode.asymptotic.system import Modal, PerMode, System
from jaxprecode.asymptotic.user_sums import Axes, user_sums
from jaxprecode.sums.noise import NoiseRule

Losses = Float[Array, " users*tx"]
MAX_ITERATIONS = 500
_MIXED_STARTS = 7
_DEAF = 60.0  # a loss at which nothing is known of the symbols: ψ = diag(X Xᴴ)
_SAME = 0.05  # solutions nearer than this are one


class Branch(NamedTuple):
    """One solution. Its rate is infinite if there is none."""

    losses: Losses
    rate: Float[Array, ""]
    gradient: Modal


class Solver(NamedTuple):
    """The search for the solutions, one sweep at a time, so that a caller's own loop can drive it.

    It iterates from ψ = 0 and from full error. Where these two end apart, a third solution can lie between them, in
    which only the stronger users are decoded. That is sought from mixed starts.
    """

    starts_done: Int[Array, ""]
    iteration: anderson.Iteration
    best: Branch
    rival: Branch  # the solution with the next smallest f
    converged: Bool[Array, ""]

    @classmethod
    def begin(cls, modal: Modal, memory: int = anderson.MEMORY) -> "Solver":
        none = Branch(jnp.zeros(modal[..., 0].size), jnp.full((), jnp.inf, float), jnp.zeros_like(modal))
        return cls(jnp.zeros((), int), anderson.Iteration.begin(none.losses, memory), none, none, jnp.array(True))

    @property
    def solutions(self) -> Float[Array, "2 users*tx"]:
        """The best and its rival, or else the best twice."""
        return jnp.stack([self.best.losses, jnp.where(self.rival.rate < jnp.inf, self.rival.losses, self.best.losses)])

    def advanced(
        self,
        system: System,
        modal: Modal,
        sums_of: SumsOf,
        tolerance: Any,
        max_iterations: Any = MAX_ITERATIONS,
        warm: tuple[Bool[Array, ""], Float[Array, "2 users*tx"]] | None = None,
    ) -> tuple["Solver", Bool[Array, ""]]:
        """After one more sweep, and whether that ended the search. The next sweep then begins another.

        If the flag in `warm` is set, the only starts are its `solutions` for precoders nearby.
        """
        index, is_first = self.starts_done, self.starts_done == 0
        start, mixed_starts = _cold_start(system, modal, index)
        if warm is not None:
            start = jnp.where(warm[0], jnp.where(is_first, warm[1][0], warm[1][1]), start)
        iteration = self.iteration._replace(point=jnp.where(self.iteration.turns == 0, start, self.iteration.point))
        found = sweep(system, modal, gains_at(system, iteration.point), sums_of)
        reached = Branch(_losses_at(system, found.t), found.rate, found.gradient)
        iteration = iteration.advanced(reached.losses)

        is_known = ~is_first & (jnp.abs(reached.losses - self.best.losses).max() < _SAME)
        has_settled = is_known | iteration.has_converged(tolerance)
        is_over = has_settled | iteration.has_failed(max_iterations)
        is_new, leader = is_over & ~is_known, self.best._replace(rate=jnp.where(is_first, jnp.inf, self.best.rate))
        is_best = is_new & ~(reached.rate >= leader.rate)
        rival = select(is_best, leader, select(is_new & (reached.rate < self.rival.rate), reached, self.rival))

        starts = jnp.where(rival.rate < jnp.inf, 2 + mixed_starts, 2)
        if warm is not None:
            starts = jnp.where(warm[0], 1 + jnp.any(warm[1][0] != warm[1][1]), starts)
        is_done = is_over & (index + 1 >= starts)
        return Solver(
            jnp.where(is_done, 0, index + is_over),
            iteration._replace(turns=jnp.where(is_over, 0, iteration.turns)),
            select(is_best, reached, self.best),
            rival,
            (is_first | self.converged) & (has_settled | ~is_over),
        ), is_done


def solve(
    system: System, modal: Modal, sums_of: SumsOf, max_iterations: Any = MAX_ITERATIONS
) -> tuple[Losses, Bool[Array, ""]]:
    """The solution with the smallest f, and whether every start converged."""
    solver, _ = loops.while_loop(
        lambda state: ~state[1],
        lambda state: state[0].advanced(system, modal, sums_of, epsilon() ** 0.58, max_iterations),
        (Solver.begin(modal), jnp.array(False)),
    )
    return solver.best.losses, solver.converged


def differentiable(system: System, modal: Modal, losses: Losses, rule: NoiseRule, axes: Axes) -> PerMode:
    """The t of a solution, as an implicit function of the system and the precoders."""

    def step(losses: Losses, parameters: tuple[System, Modal]) -> Losses:
        system, modal = parameters
        return _losses_at(system, sweep(system, modal, gains_at(system, losses), user_sums(system, rule, axes)).t)

    return gains_at(system, anderson.implicit(step, lax.stop_gradient(losses), (system, modal)))


def gains_at(system: System, losses: Losses) -> PerMode:
    free = lax.stop_gradient(system.free_gains)
    return free * jnp.exp(-losses.reshape(free.shape))


def _losses_at(system: System, t: PerMode) -> Losses:
    free = lax.stop_gradient(system.free_gains)
    is_heard = (free > 0) & (t != 0)
    return -jnp.log(jnp.where(is_heard, t, 1) / jnp.where(is_heard, free, 1)).ravel()


def _cold_start(system: System, modal: Modal, index: Int[Array, ""]) -> tuple[Losses, Int[Array, ""]]:
    """All users free of interference, then none, then ever more of the strongest; and how many such mixes there are."""
    strength, users = jnp.sum(system.free_gains * abs2(modal).sum(axis=2), axis=1), len(modal)
    is_ahead = (strength[None] > strength[:, None]) | (
        (strength[None] == strength[:, None]) & jnp.tri(users, k=-1, dtype=bool)
    )
    active = jnp.sum(strength > 0)
    mixes = jnp.clip(active - 1, 0, _MIXED_STARTS)
    decoded = jnp.where(index == 0, users, (index - 1) * active // (mixes + 1))
    return jnp.repeat(jnp.where(is_ahead.sum(axis=1) < decoded, 0, _DEAF), modal.shape[1]), mixes
