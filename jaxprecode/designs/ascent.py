"""The one ascent loop: any objective of any pytree, any projection, and a `Method` that chooses the steps.

The loop is flat. In each turn the objective does one fixed piece of work, such as a sweep of its fixed point, and says
whether its value is ready. Only then does the method move, by `where`. The starts are a batch axis, and each goes at
its own pace. Every few turns the loop asks whether all have ended, and that is all that a GPU waits for.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, select

Vector = Float[Array, " n"]  # a pytree's real and imaginary parts, which spare the methods any complex convention
STARTS = "starts"  # the name of their axis
_OVERRATED = 1e-3  # a cold value this far below a warm one, and ten tolerances, shows that warm ones were wrong
_STEEP = 0.03  # of the value, for a move by the point's own length
_NEXT_TO_NOTHING = 1e-3  # as a tolerance
# The phases of one ascent. It confirms a maximum by evaluating it once more, from a cold start.
_BEGINNING, _CLIMBING, _CONFIRMING, _ENDED = range(4)


class Status(enum.IntEnum):
    """Why an optimiser stopped. The first two count as converged."""

    SMALL_GAIN = 0
    NO_ASCENT = 1
    STEP_LIMIT = 2
    FIXED_POINT_FAILED = 3
    NEVER_MOVED = 4
    NOT_FINITE = 5
    DISCRETE = 6
    UNBOUNDED = 7
    INFEASIBLE = 8
    STALLED = 9
    NOT_NEAREST = 10


def has_converged(status: Int[Array, "*starts"]) -> Bool[Array, "*starts"]:
    return status <= int(Status.NO_ASCENT)


class Leaves(NamedTuple):
    """Which array of a pytree each entry of its vector belongs to. Each array may have a scale of its own."""

    owners: Int[np.ndarray, " n"]
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, tree: PyTree) -> "Leaves":
        sizes = [np.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree)]
        return cls(np.repeat(np.arange(len(sizes)), sizes), len(sizes))

    def split(self, vector: Vector) -> list[Vector]:
        return jnp.split(vector, np.cumsum(np.bincount(self.owners))[:-1])

    def lengths(self, vector: Vector) -> Float[Array, " leaves"]:
        return jnp.stack([length(part) for part in self.split(vector)])

    def largest(self, values: Vector) -> Vector:
        """For each entry, the largest in its leaf."""
        return jnp.stack([part.max(initial=0) for part in self.split(values)])[self.owners]

    def sizes(self, vector: Vector) -> Float[Array, " leaves"]:
        """The lengths, with one in place of zero."""
        lengths = self.lengths(vector)
        return jnp.where(lengths > 0, lengths, 1)

    def reaches(self, point: Vector, gradient: Vector) -> Float[Array, " leaves"]:
        """The multiples ε of the gradient by which each leaf probes the projection: as short as rounding allows."""
        return probing() * self.sizes(point) / self.sizes(gradient)


class Evaluation(NamedTuple):
    """One turn of an objective."""

    value: Float[Array, ""]  # NaN if it could not be found
    gradient: PyTree  # the steepest ascent, which is conj(g) for the g of `jax.grad`
    is_ready: Bool[Array, ""] | bool = True  # if not, the next turn goes on with the same point
    work: Any = None  # for the next turn
    warm_start: Any = None  # for points nearby, if the ascent moves here


class Objective(NamedTuple):
    """`evaluate(point, work, warm_start, is_cold)`, with the first `work` and `warm_start`. A cold one ignores it."""

    evaluate: Callable[[PyTree, Any, Any, Bool[Array, ""]], Evaluation]
    work: Any = None
    warm_start: Any = None


class Probe(NamedTuple):
    """A feasible point, as a method sees it."""

    point: Vector
    value: Float[Array, ""]
    gradient: Vector
    slope: Vector  # the part of the gradient that the projection does not undo


class Turn(NamedTuple):
    """What a method has to go on."""

    current: Probe
    trial: Probe
    is_first: Bool[Array, ""]  # the trial is where the ascent begins or resumes, and is accepted in any case
    least_gain: Float[Array, ""]
    project: Callable[[Vector], Vector]
    value_at: Callable[[Vector], Array]  # of any point's projection, with a derivative, by a loop of its own


class Move(NamedTuple):
    """What a method makes of it."""

    state: Any
    proposal: Vector  # the next trial, before its projection
    accepts: Any  # whether the trial becomes the current point
    is_step: Any  # whether the turn counts as a step
    patience: Any  # so many steps without the least gain end the ascent
    is_stuck: Any = False  # no step gains
    has_failed: Any = False


class Method(NamedTuple):
    """A way to choose steps: `begin` gives its state at a point, and `step` judges each trial."""

    begin: Callable[[Vector], Any]
    step: Callable[[Any, Turn], Move]
    starts_cold: bool = False  # in every evaluation, so that no value is ever taken back
    searches_lines: bool = False  # whether a step calls `value_at`, which is too costly for turns that are discarded
    turns: int = 4  # between two tests for the end


@runtime_checkable
class Optimizer(Protocol):
    """An Optax optimiser. Optax takes a tenth of a short command to import, so `optax_steps` loads only when needed."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


class Ascent(NamedTuple):
    """The ascent from one start or, with a leading axis, from each."""

    current: Probe
    history: Float[Array, " entries"]  # the value at the start and after each step. The last one repeats
    evaluations: Int[Array, " entries"]  # how many had been made at each entry of the history
    steps: Int[Array, ""]
    status: Int[Array, ""]
    phase: Int[Array, ""]
    trial: Vector  # the point that is being evaluated
    state: Any  # the method's
    work: Any  # the objective's, on the trial
    warm_start: Any  # the objective's, from the current point
    mark: Float[Array, ""]  # the value after the last gain that counted
    idle_steps: Int[Array, ""]  # since then
    restarts: Int[Array, ""]  # after a cold value showed that warm ones were too high
    origin: Int[Array, ""]  # the number of its start

    @classmethod
    def begin(cls, objective: Objective, method: Method, starts: PyTree, max_steps: int) -> "Ascent":
        """The ascents before their first turn, at feasible `starts` with a leading axis."""

        def of_start(start: PyTree, origin: Array) -> Ascent:
            point = as_vector(start)
            lowest = jnp.full((), -jnp.inf, float)
            zero = jnp.zeros((), int)
            return cls(
                current=Probe(point=point, value=lowest, gradient=0 * point, slope=0 * point),
                history=jnp.zeros(max_steps + 1),
                evaluations=jnp.zeros(max_steps + 1, int),
                steps=zero,
                status=zero,
                phase=zero + _BEGINNING,
                trial=point,
                state=method.begin(point),
                work=objective.work,
                warm_start=objective.warm_start,
                mark=lowest,
                idle_steps=zero,
                restarts=zero,
                origin=origin,
            )

        return jax.vmap(of_start)(starts, jnp.arange(len(jax.tree.leaves(starts)[0])))

    @property
    def goes_on(self) -> Bool[Array, "*starts"]:
        return self.phase != _ENDED

    def resumed(self, goes_on: Bool[Array, " starts"], objective: Objective) -> "Ascent":
        """The same ascents, of which some go on with another objective much like the last. The others rest."""
        work = jax.vmap(lambda _: objective.work)(goes_on)
        return self._replace(
            phase=jnp.where(goes_on, _BEGINNING, _ENDED).astype(int), work=work, restarts=0 * self.steps
        )

    def verdict(self) -> Int[Array, ""]:
        """The status of one ascent. It never moved if it gained next to nothing, and its point is not stationary."""
        point, value, _, slope = self.current
        is_steep = length(slope) * length(point) > _STEEP * jnp.abs(value)
        has_barely_gained = value - self.history[0] <= least_gain(value, _NEXT_TO_NOTHING)
        has_failed = self.status == int(Status.FIXED_POINT_FAILED)
        return jnp.where(is_steep & has_barely_gained & ~has_failed, int(Status.NEVER_MOVED), self.status)


class AscentRules(NamedTuple):
    """What an ascent goes by. Points have the structure of `like`.

    Warm starts can lead an objective astray, so each maximum is confirmed from a cold one. If that value is lower, the
    ascent restarts there, and after a second restart it always starts cold.
    """

    objective: Objective
    method: Method
    projection: Callable[[PyTree], PyTree]
    like: PyTree
    tolerance: Any
    limit: Any  # of the steps in all

    def project(self, point: Vector) -> Vector:
        return as_vector(self.projection(from_vector(point, self.like)))

    def is_warm(self, ascent: Ascent) -> Bool[Array, ""]:
        has_value = ascent.current.value > -jnp.inf
        return has_value & (ascent.restarts < 2) & (not self.method.starts_cold)

    def evaluate(self, ascent: Ascent, point: Vector) -> Evaluation:
        """One turn of the objective. A line search inside a step needs whole values, and gets all turns at once."""
        evaluate = _to_the_end(self.objective.evaluate) if self.method.searches_lines else self.objective.evaluate
        is_cold = ~self.is_warm(ascent) | (ascent.phase == _CONFIRMING)
        return evaluate(from_vector(point, self.like), ascent.work, ascent.warm_start, is_cold)

    def moved(self, ascent: Ascent, evaluation: Evaluation, is_late: Any = False) -> Ascent:
        """An ascent that goes on, after the method has judged the value of its trial."""
        trial = _probe(ascent.trial, evaluation, self.project, Leaves.of(self.like))
        is_overrated = trial.value < ascent.current.value - jnp.maximum(_OVERRATED, 10 * self.tolerance)
        restarts = (ascent.phase == _CONFIRMING) & is_overrated
        is_first = (ascent.phase == _BEGINNING) | restarts
        turn = Turn(
            current=ascent.current,
            trial=trial,
            is_first=is_first,
            least_gain=_least_gain_of(ascent, trial, is_first, self.tolerance),
            project=self.project,
            value_at=_as_function(functools.partial(self.evaluate, ascent), self.project),
        )
        move = self.method.step(ascent.state, turn)

        moved = _moved(ascent._replace(restarts=ascent.restarts + restarts), turn, move, evaluation.warm_start)
        needs_confirming = self.is_warm(ascent) & (evaluation.warm_start is not None)
        moved = _stopped_if_due(moved, move, (moved.steps >= self.limit) | is_late, needs_confirming)
        return _recorded(moved, ascent, is_first, is_first | move.accepts)

    def after_turn(self, ascent: Ascent, is_late: Array) -> Ascent:
        """Any ascent after one turn of work on its trial. It moves only once that value is ready."""
        evaluation = self.evaluate(ascent, ascent.trial)
        moved = self.moved(ascent, evaluation, is_late)
        is_confirmed = evaluation.is_ready & (ascent.phase == _CONFIRMING) & (moved.restarts == ascent.restarts)
        may_move = evaluation.is_ready & ascent.goes_on & ~is_confirmed
        following = select(may_move, moved, ascent)
        return following._replace(phase=jnp.where(is_confirmed, _ENDED, following.phase), work=evaluation.work)


def ascend(rules: AscentRules, ascents: Ascent, deadline: Any = np.inf) -> Ascent:
    """Go on until every start has converged, has reached the limit, or has passed the `deadline` in turns."""

    def take_turns(state: tuple[Ascent, Array]) -> tuple[Ascent, Array]:
        ascents, turns = state
        every_start = jax.vmap(lambda ascent: rules.after_turn(ascent, turns >= deadline), axis_name=STARTS)
        ascents = loops.fori_loop(0, rules.method.turns, lambda _, each: every_start(each), ascents)
        return ascents, turns + rules.method.turns

    first = ascents, jnp.zeros((), int)
    return loops.while_loop(lambda state: state[0].goes_on.any(), take_turns, first)[0]


def _least_gain_of(ascent: Ascent, trial: Probe, is_first: Array, tolerance: Any) -> Float[Array, ""]:
    """The gain that counts as one. A maximum of zero has no relative tolerance, so the climb so far sets a floor."""
    value = jnp.where(jnp.isnan(trial.value), ascent.current.value, trial.value)
    climb = jnp.where(is_first, 0, ascent.current.value - ascent.history[0])
    return least_gain(jnp.maximum(jnp.abs(value), tolerance * climb), tolerance)


def _moved(ascent: Ascent, turn: Turn, move: Move, warm_start: Any) -> Ascent:
    """The ascent after a move: at the trial if that is accepted, with its next trial, and with the step counted."""
    accepts = turn.is_first | move.accepts
    is_step = ~turn.is_first & move.is_step
    current, warm_start = select(accepts, (turn.trial, warm_start), (ascent.current, ascent.warm_start))
    has_gained = turn.is_first | (current.value > ascent.mark + turn.least_gain)
    return ascent._replace(
        current=current,
        warm_start=warm_start,
        trial=turn.project(move.proposal),
        state=move.state,
        steps=ascent.steps + is_step,
        mark=jnp.where(has_gained, current.value, ascent.mark),
        idle_steps=jnp.where(has_gained, 0, ascent.idle_steps + is_step),
    )


def _stopped_if_due(ascent: Ascent, move: Move, is_at_limit: Array, needs_confirming: Array) -> Ascent:
    """The ascent with its status and its next phase. One that stops tries its own point next."""
    has_failed = jnp.isnan(ascent.current.value) | move.has_failed
    status, stops = first_status(
        (Status.FIXED_POINT_FAILED, has_failed),
        (Status.SMALL_GAIN, ascent.idle_steps >= move.patience),
        (Status.NO_ASCENT, move.is_stuck),
        (Status.STEP_LIMIT, is_at_limit),
    )
    phase = jnp.where(stops, jnp.where(needs_confirming & ~has_failed, _CONFIRMING, _ENDED), _CLIMBING)
    return ascent._replace(status=status, phase=phase, trial=jnp.where(stops, ascent.current.point, ascent.trial))


def _recorded(ascent: Ascent, before: Ascent, is_first: Array, accepts: Array) -> Ascent:
    """The ascent with this turn in its history. A point that is evaluated anew has its value replaced."""
    steps = ascent.steps
    entries = np.arange(len(ascent.history))
    ends_on_a_gain = (ascent.phase != _CLIMBING) & accepts
    changes_last_entry = (steps > before.steps) | ends_on_a_gain | (is_first & (steps == 0))
    is_open = entries >= steps + ~changes_last_entry
    return ascent._replace(
        history=jnp.where(is_open | (is_first & (entries == steps)), ascent.current.value, ascent.history),
        evaluations=jnp.where(is_open, ascent.evaluations[-1] + 1, ascent.evaluations),
    )


def probing() -> float:
    """The share of a leaf's length by which the projection is probed."""
    return epsilon() ** 0.3


def least_gain(value: Float[Array, ""], tolerance: Any) -> Float[Array, ""]:
    """The tolerance is absolute for values above one, and relative below."""
    return tolerance * jnp.fmin(jnp.abs(value), 1)


def length(vector: Vector) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(vector**2))


def as_vector(tree: PyTree) -> Vector:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([part for x in leaves for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))])


def from_vector(vector: Vector, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = (
        lax.complex(*part.reshape(2, *np.shape(leaf))) if jnp.iscomplexobj(leaf) else part.reshape(np.shape(leaf))
        for leaf, part in zip(leaves, Leaves.of(like).split(vector), strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def _probe(point: Vector, evaluation: Evaluation, project: Callable[[Vector], Vector], leaves: Leaves) -> Probe:
    """A point with its slope: the projected gradient (P(x + εg) − x) / ε, which is zero exactly at the KKT points.

    Each leaf takes its part from a probe at its own ε. A probe moves all leaves, as a constraint may join several.
    """
    gradient = as_vector(evaluation.gradient)

    def slope_at(reach: Array) -> Vector:
        return (project(point + reach * gradient) - point) / reach

    slopes = jax.vmap(slope_at)(leaves.reaches(point, gradient))
    slope = slopes[0] if leaves.count == 1 else slopes[leaves.owners, np.arange(len(point))]
    is_finite = jnp.isfinite(evaluation.value) & jnp.isfinite(length(point) + length(gradient) + length(slope))
    return Probe(point=point, value=jnp.where(is_finite, evaluation.value, jnp.nan), gradient=gradient, slope=slope)


def first_status(*reasons: tuple[Status, Any]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The status of the first reason to stop that holds, and whether one does."""
    status = jnp.full((), -1, int)
    for code, holds in reversed(reasons):
        status = jnp.where(holds, int(code), status)
    return status, status >= 0


def _to_the_end(evaluate: Callable[..., Evaluation]) -> Callable[..., Evaluation]:
    """An objective that takes all its turns in one call."""

    def complete(point: PyTree, work: Any, warm_start: Any, is_cold: Array) -> Evaluation:
        unready = Evaluation(
            value=jnp.zeros(()),
            gradient=jax.tree.map(jnp.zeros_like, point),
            is_ready=jnp.array(False),
            work=work,
            warm_start=warm_start,
        )
        return loops.while_loop(
            lambda last: ~last.is_ready, lambda last: evaluate(point, last.work, warm_start, is_cold), unready
        )

    return complete


def _as_function(evaluate: Callable[[Vector], Evaluation], project: Callable[[Vector], Vector]) -> Callable[..., Array]:
    """The value at any point's projection, with the objective's own gradient as its derivative."""

    @jax.custom_jvp
    def value_at(point: Vector) -> Array:
        return evaluate(point).value

    @value_at.defjvp
    def tangent(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Array, Array]:
        evaluation = evaluate(*primals)
        return evaluation.value, as_vector(evaluation.gradient) @ tangents[0]

    return lambda point: value_at(project(point))
