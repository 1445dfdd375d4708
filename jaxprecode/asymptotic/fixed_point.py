"""The solution of the γ/ψ equations (13) for one set of users, or of their counterparts on samples.

They can have several solutions, which the paper does not mention. The right one has the smallest f. On the model,
the unknowns are the losses log(t₀ / t) to interference, so that one tolerance and leap length suit every SNR.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, epsilon, select
from jaxprecode.asymptotic import anderson
from jaxprecode.asymptotic.equations import Equations, SumsOf, sweep
from jaxprecode.asymptotic.on_samples import on_samples
from jaxprecode.asymptotic.system import Modal, PerMode, System
from jaxprecode.asymptotic.user_sums import Axes, user_sums
from jaxprecode.sums.noise import NoiseRule

Losses = Float[Array, " n"]
MAX_ITERATIONS = 500
_MIXED_STARTS = 7
_FULL_ERROR = 60.0  # a loss at which nothing is known of the symbols: ψ = diag(X Xᴴ)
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
    second: Branch  # the solution with the next smallest f
    converged: Bool[Array, ""]

    @classmethod
    def begin(cls, equations: Equations, modal: Modal, memory: int = anderson.MEMORY) -> "Solver":
        none = Branch(jnp.zeros(len(equations.owners)), jnp.full((), jnp.inf, float), jnp.zeros_like(modal))
        return cls(jnp.zeros((), int), anderson.Iteration.begin(none.losses, memory), none, none, jnp.array(True))

    @property
    def solutions(self) -> Float[Array, "2 n"]:
        """The best and the second best, or else the best twice."""
        return jnp.stack(
            [self.best.losses, jnp.where(self.second.rate < jnp.inf, self.second.losses, self.best.losses)]
        )

    def advanced(
        self,
        equations: Equations,
        tolerance: Any,
        max_iterations: Any = MAX_ITERATIONS,
        warm: tuple[Bool[Array, ""], Float[Array, "2 n"]] | None = None,
    ) -> tuple["Solver", Bool[Array, ""]]:
        """After one more sweep, and whether that ended the search. The next sweep then begins another.

        If the flag in `warm` is set, the only starts are its `solutions` for precoders nearby.
        """
        index, is_first = self.starts_done, self.starts_done == 0
        start, mixed_starts = _cold_start(equations, index)
        if warm is not None:
            start = jnp.where(warm[0], jnp.where(is_first, warm[1][0], warm[1][1]), start)
        iteration = self.iteration._replace(point=jnp.where(self.iteration.turns == 0, start, self.iteration.point))
        reached = Branch(*equations.sweep(iteration.point))
        iteration = iteration.advanced(reached.losses, floor=equations.floor)

        is_known = ~is_first & (jnp.abs(reached.losses - self.best.losses).max() < _SAME)
        has_settled = is_known | iteration.has_converged(tolerance)
        is_over = has_settled | iteration.has_failed(max_iterations)
        is_new, leader = is_over & ~is_known, self.best._replace(rate=jnp.where(is_first, jnp.inf, self.best.rate))
        is_best = is_new & ~(reached.rate >= leader.rate)
        second = select(is_best, leader, select(is_new & (reached.rate < self.second.rate), reached, self.second))

        starts = jnp.where(second.rate < jnp.inf, 2 + mixed_starts, 2)
        if warm is not None:
            starts = jnp.where(warm[0], 1 + jnp.any(warm[1][0] != warm[1][1]), starts)
        is_done = is_over & (index + 1 >= starts)
        return Solver(
            jnp.where(is_done, 0, index + is_over),
            iteration._replace(turns=jnp.where(is_over, 0, iteration.turns)),
            select(is_best, reached, self.best),
            second,
            (is_first | self.converged) & (has_settled | ~is_over),
        ), is_done


def equations_of(
    system: System, modal: Modal, rule: NoiseRule, axes: Axes = "needed", wants_gradient: Array | None = None
) -> Equations:
    """On the system's samples, if it has any."""
    if system.samples is not None:
        return on_samples(system, modal, rule, wants_gradient=wants_gradient)
    return on_model(system, modal, user_sums(system, rule, axes))


def on_model(system: System, modal: Modal, sums_of: SumsOf) -> Equations:
    def swept(losses: Losses) -> tuple[Losses, Array, Modal]:
        t, rate, gradient = sweep(system, modal, gains_at(system, losses), sums_of)
        return _losses_at(system, t), rate, gradient

    owners = np.repeat(np.arange(len(modal)), modal.shape[1])
    strength = jnp.sum(system.free_gains * abs2(modal).sum(axis=2), axis=1)
    return Equations(swept, strength, owners, jnp.full(len(owners), _FULL_ERROR), 0)


def solve(equations: Equations, modal: Modal, max_iterations: Any = MAX_ITERATIONS) -> tuple[Losses, Bool[Array, ""]]:
    """The solution with the smallest f, and whether every start converged."""
    lean = equations._replace(sweep=lambda losses: (*equations.sweep(losses)[:2], jnp.zeros_like(modal)))
    solver, _ = loops.while_loop(
        lambda state: ~state[1],
        lambda state: state[0].advanced(lean, _tolerance(), max_iterations),
        (Solver.begin(equations, modal), jnp.array(False)),
    )
    return solver.best.losses, solver.converged


def solve_and_finish(
    equations_for: Callable[[Bool[Array, ""]], Equations], modal: Modal, max_iterations: Any, least_tolerance: float
) -> tuple[Float[Array, ""], Modal, Bool[Array, ""]]:
    """`solve`, and then f and its gradient from one last sweep, which the equations are told of.

    That sweep is a turn of the same loop, so the program holds the sums once. It has no derivative.
    """

    def turn(state: _Finishing) -> _Finishing:
        solver, is_last = state.solver, state.is_solved
        warm = is_last, jnp.stack([solver.best.losses] * 2)
        sweeps = jnp.where(is_last, 1, max_iterations)
        advanced, is_solved = solver.advanced(equations_for(is_last), max(_tolerance(), least_tolerance), sweeps, warm)
        return _Finishing(solver=advanced, converged=solver.converged, is_solved=is_solved, is_finished=is_last)

    no = jnp.array(False)
    first = _Finishing(solver=Solver.begin(equations_for(no), modal), converged=no, is_solved=no, is_finished=no)
    last = loops.while_loop(lambda state: ~state.is_finished, turn, first)
    return last.solver.best.rate, last.solver.best.gradient, last.converged


class _Finishing(NamedTuple):
    solver: Solver
    converged: Bool[Array, ""]  # before the last sweep
    is_solved: Bool[Array, ""]
    is_finished: Bool[Array, ""]


def _tolerance() -> float:
    return epsilon() ** 0.58


def differentiable(system: System, modal: Modal, losses: Losses, rule: NoiseRule, axes: Axes) -> Losses:
    """A solution, as an implicit function of the system and the precoders."""

    def step(losses: Losses, parameters: tuple[System, Modal]) -> Losses:
        return equations_of(*parameters, rule, axes).sweep(losses)[0]

    return anderson.implicit(step, lax.stop_gradient(losses), (system, modal))


def gains_at(system: System, losses: Losses) -> PerMode:
    free = _without_interference(system)
    return free * jnp.exp(-losses.reshape(free.shape))


def _without_interference(system: System) -> PerMode:
    """t₀, as a constant."""
    return lax.stop_gradient(jnp.sum(system.coupling * system.free_gammas[..., None], axis=1))


def _losses_at(system: System, t: PerMode) -> Losses:
    free = _without_interference(system)
    is_heard = (free > 0) & (t != 0)
    return -jnp.log(jnp.where(is_heard, t, 1) / jnp.where(is_heard, free, 1)).ravel()


def _cold_start(equations: Equations, index: Int[Array, ""]) -> tuple[Losses, Int[Array, ""]]:
    """All users free of interference, then none, then ever more of the strongest; and how many such mixes there are."""
    strength, users = equations.strength, len(equations.strength)
    is_ahead = (strength[None] > strength[:, None]) | (
        (strength[None] == strength[:, None]) & jnp.tri(users, k=-1, dtype=bool)
    )
    active = jnp.sum(strength > 0)
    mixes = jnp.clip(active - 1, 0, _MIXED_STARTS)
    decoded = jnp.where(index == 0, users, (index - 1) * active // (mixes + 1))
    return jnp.where((is_ahead.sum(axis=1) < decoded)[equations.owners], 0, equations.full_error), mixes
