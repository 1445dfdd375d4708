"""Ascents on a caller's objective, each in units that suit its start, until the test of optimality passes.

The stages are the start, and then surveys and ascents in turn. They share one loop, so the objective compiles once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import anywhere, epsilon, only_if, select, stack, take
from jaxprecode.designs.ascent import (
    Ascent,
    AscentRules,
    Evaluation,
    Objective,
    Optimizer,
    Status,
    Vector,
    as_vector,
    first_status,
    from_vector,
    has_converged,
    probing,
)
from jaxprecode.designs.line_search import line_search
from jaxprecode.designs.optimality import Evaluated, Landscape, Survey, begin_survey, first_positive, probed
from jaxprecode.designs.own_projection import Parts, hidden_slope, is_discrete, with_wraps
from jaxprecode.designs.units import Units

_MOST_ASCENTS = 40
_START, _ASCENT, _SURVEY = range(3)


class Settings(NamedTuple):
    """Those of `maximize`."""

    tolerance: Float[Array, ""]
    method: Optimizer | str
    max_steps: int
    ascent_share: float = 1.0  # of the tolerance, at which an ascent stops


class Record(NamedTuple):
    """Of all ascents, as in `Maximum`."""

    point: Vector
    outside: Vector  # just beyond the feasible set, along the gradient
    steps: Int[Array, ""]
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    status: Int[Array, ""]


class _State(NamedTuple):
    trial: Vector  # the point that is evaluated next
    stage: Int[Array, ""]
    goes_on: Bool[Array, ""]  # whether that stage does
    ascents: Int[Array, ""]  # that have begun
    ascent: Ascent  # the last one. Its warm start is the current point, which is never evaluated twice
    units: Units
    survey: Survey  # the last one
    has_risen: Bool[Array, ""]  # from the survey before that
    earlier_steps: Int[Array, ""]  # of the ascents before the last
    status: Int[Array, ""]
    is_done: Bool[Array, ""]

    @property
    def steps(self) -> Int[Array, ""]:
        return self.earlier_steps + self.ascent.steps

    @property
    def is_between_stages(self) -> Bool[Array, ""]:
        return ~self.goes_on & ~self.is_done


class _Log(NamedTuple):
    """The value and the count of evaluations, at the start and after each step so far."""

    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    total: Int[Array, ""]  # of evaluations


def climbed(
    function: Callable[[PyTree], Array],
    projection: Callable[[PyTree], PyTree],
    parts: Parts,
    start: PyTree,
    settings: Settings,
) -> Record:
    """The search for a maximum of the function, from the projection of the start."""

    @jax.jit  # so that each is traced once
    def project(point: Vector) -> Vector:
        """The ascent sees no jumps: its angles run on, and only the objective gets them wrapped."""
        projected, is_wrapped = with_wraps(projection, tree := from_vector(point, start))
        return as_vector(jax.tree.map(jnp.where, is_wrapped, tree, projected))

    def wrapped(point: Vector) -> PyTree:
        projected, is_wrapped = with_wraps(projection, tree := from_vector(point, start))
        return jax.tree.map(jnp.where, is_wrapped, projected, tree)

    @jax.jit
    def evaluated(point: Vector) -> Evaluated:
        value, gradient = jax.value_and_grad(function)(wrapped(point))
        return Evaluated(point=point, value=value, gradient=as_vector(jax.tree.map(jnp.conj, gradient)))

    last, log = _Search(Landscape(evaluated, project, parts), projection(start), settings).run()
    point, value, gradient = last.survey.base
    sizes = first_positive(last.survey.sizes, parts.leaves.largest(last.survey.sizes))
    rounds = is_discrete(parts.leaves, lambda own: as_vector(projection(from_vector(own, start))), point, sizes)
    hidden = hidden_slope(parts, project, point, gradient, sizes)
    status, has_fault = first_status(
        (Status.DISCRETE, rounds & (last.status != int(Status.NOT_FINITE))),
        (Status.NOT_NEAREST, has_converged(last.status) & last.survey.is_steep(hidden, settings.tolerance)),
    )
    entries = np.arange(settings.max_steps + 1)
    return Record(
        point=as_vector(wrapped(point)),
        outside=point + probing() * sizes * parts.directions(gradient),
        steps=last.steps,
        history=jnp.where(entries >= last.steps, value, log.history),
        evaluations=jnp.where((entries > last.steps) | (entries == settings.max_steps), log.total, log.evaluations),
        status=jnp.where(has_fault, status, last.status),
    )


@dataclasses.dataclass(frozen=True)
class _Search:
    landscape: Landscape
    start: PyTree  # feasible
    settings: Settings

    def run(self) -> tuple[_State, _Log]:
        """Under `vmap` each member goes through its stages at its own pace, and then rests."""

        def stages_go_on(carry: tuple[_State, _Log]) -> Bool[Array, ""]:
            return ~anywhere(carry[0].is_between_stages) & anywhere(carry[0].goes_on)

        def to_the_next_stage(carry: tuple[_State, _Log]) -> tuple[_State, _Log]:
            state, log = loops.while_loop(stages_go_on, lambda own: self._turn(*own), carry)
            is_surveyed = state.stage == _SURVEY
            state = loops.updated_if(state.is_between_stages & is_surveyed, self._judged, state, log.history[0])
            state = loops.updated_if(state.is_between_stages & is_surveyed, self._before_ascent, state)
            return loops.updated_if(state.is_between_stages, self._before_survey, state), log

        entries = self.settings.max_steps + 1
        log = _Log(history=jnp.zeros(entries), evaluations=jnp.zeros(entries, int), total=jnp.zeros((), int))
        first = self._before_start(), log
        return loops.while_loop(lambda carry: anywhere(~carry[0].is_done), to_the_next_stage, first)

    def _turn(self, state: _State, log: _Log) -> tuple[_State, _Log]:
        """One evaluation, and what the stage makes of it."""
        known = state.ascent.warm_start
        is_start = state.stage == _START
        is_new = is_start | (state.goes_on & jnp.any(state.trial != known.point))
        trial = only_if(is_new, lambda: self.landscape.evaluated(state.trial), known)

        is_step = state.goes_on & (state.stage == _ASCENT)
        ascent = state.ascent._replace(warm_start=select(is_start, trial, known))
        ascent = loops.updated_if(is_step, self._stepped, ascent, trial, state.units, state.earlier_steps)
        point = state.units.point * ascent.trial
        is_probe = state.goes_on & (state.stage == _SURVEY)
        survey, point = loops.updated_if(is_probe, self._probed, (state.survey, point), trial)
        goes_on = (is_step & ascent.goes_on) | (is_probe & survey.goes_on)

        entry = state.steps + ~is_start
        total = log.total + is_new
        return state._replace(trial=point, goes_on=goes_on, ascent=ascent, survey=survey), _Log(
            history=lax.dynamic_update_index_in_dim(log.history, ascent.warm_start.value, entry, 0),
            evaluations=lax.dynamic_update_index_in_dim(log.evaluations, total, entry, 0),
            total=total,
        )

    def _stepped(self, ascent: Ascent, trial: Evaluated, units: Units, earlier_steps: Array) -> Ascent:
        return self._rules(units, earlier_steps).moved(ascent, self._in_units(units, trial))

    def _probed(self, last: tuple[Survey, Vector], trial: Evaluated) -> tuple[Survey, Vector]:
        """The survey after a probe, and its next one."""
        survey = probed(self.landscape, last[0], trial)
        return survey, self.landscape.project(survey.proposal)

    def _before_start(self) -> _State:
        """Only the trial counts. The rest has its shapes."""
        point = as_vector(self.start)
        unknown = Evaluated(point=point, value=jnp.zeros(()), gradient=point)
        ones = jnp.ones_like(point)
        units = Units(point=ones, value=jnp.ones(()), sizes=ones)
        survey = jax.eval_shape(lambda: begin_survey(self.landscape, unknown, ones, self.settings.tolerance, True))
        return _State(
            trial=point,
            stage=jnp.full((), _START, int),
            goes_on=jnp.array(True),
            ascents=jnp.zeros((), int),
            ascent=self._ascent_from(point, unknown, units),
            units=units,
            survey=jax.tree.map(jnp.zeros_like, survey),
            has_risen=jnp.array(False),
            earlier_steps=jnp.zeros((), int),
            status=jnp.zeros((), int),
            is_done=jnp.array(False),
        )

    def _before_survey(self, state: _State) -> _State:
        """A line search needs no probes at the start, unless a part has no size."""
        parts, base = self.landscape.parts, state.ascent.warm_start
        # A maximum at zero looks the same at every scale, so what is only rounding beside the start counts as zero.
        least_sizes = epsilon() * parts.sizes(as_vector(self.start))
        sizes = parts.sizes(base.point)
        sizes = jnp.where(sizes > 0, jnp.maximum(sizes, least_sizes), 0)
        needs_probes = (state.ascents > 0) | (self.settings.method != "lbfgs") | jnp.any(sizes == 0)
        survey = begin_survey(self.landscape, base, sizes, self.settings.tolerance, needs_probes)
        return state._replace(
            trial=self.landscape.project(survey.proposal),
            stage=jnp.full((), _SURVEY, int),
            goes_on=survey.goes_on,
            survey=survey,
            has_risen=base.value > state.survey.base.value,
        )

    def _judged(self, state: _State, first_value: Float[Array, ""]) -> _State:
        """The state with the verdict on the last ascent, from the survey where that ended."""
        survey, value = state.survey, state.survey.base.value
        is_optimal = survey.is_optimal(self.settings.tolerance)
        has_failed = state.ascent.status == int(Status.FIXED_POINT_FAILED)
        is_blocked = has_failed & (survey.meets_nan | ~(state.has_risen | is_optimal))
        status, is_done = first_status(
            (Status.UNBOUNDED, _has_run_away(state.ascent)),
            (Status.NOT_FINITE, is_blocked | ~jnp.isfinite(value) | ~jnp.isfinite(survey.variation)),
            (Status.NEVER_MOVED, ~is_optimal & ~(value > first_value) & (self.settings.method != "lbfgs")),
            (Status.STEP_LIMIT, state.ascent.status == int(Status.STEP_LIMIT)),
            (Status.NO_ASCENT, is_optimal),
            (Status.STALLED, (state.ascents >= _MOST_ASCENTS) | (~state.has_risen & (state.ascents > 1))),
        )
        return state._replace(status=status, is_done=is_done & (state.ascents > 0))

    def _before_ascent(self, state: _State) -> _State:
        survey = state.survey
        units = Units.suiting(self.landscape.parts, survey, is_first=state.ascents == 0)
        # A caller's optimiser takes every step itself, as it may be meant to leave some arrays alone.
        origin = jnp.where((state.ascents > 0) & (self.settings.method == "lbfgs"), survey.best, survey.base.point)
        return state._replace(
            trial=origin,
            stage=jnp.full((), _ASCENT, int),
            goes_on=jnp.array(True),
            ascents=state.ascents + 1,
            ascent=self._ascent_from(origin, survey.base, units),
            units=units,
            earlier_steps=state.steps,
        )

    def _ascent_from(self, origin: Vector, known: Evaluated, units: Units) -> Ascent:
        """Its own history holds only its first value, as the log has the rest."""
        rules = self._rules(units, 0)
        starts = stack([from_vector(origin / units.point, self.start)])
        return take(Ascent.begin(rules.objective._replace(warm_start=known), rules.method, starts, max_steps=0), 0)

    def _rules(self, units: Units, earlier_steps: Any) -> AscentRules:
        like, settings = self.start, self.settings

        def evaluate(scaled: PyTree, *_: Any) -> Evaluation:
            """For an optimiser's own line search."""
            return self._in_units(units, self.landscape.evaluated(units.point * as_vector(scaled)))

        def projection(scaled: PyTree) -> PyTree:
            return from_vector(self.landscape.project(units.point * as_vector(scaled)) / units.point, like)

        if isinstance(settings.method, str):
            method = line_search(self.landscape.parts.leaves)
        else:
            from jaxprecode.designs import optax_steps

            optimizer = optax_steps.on_leaves(settings.method, like, units.sizes / units.point)
            method = optax_steps.best_of(optimizer, len(units.point))
        return AscentRules(
            objective=Objective(evaluate),
            method=method,
            projection=projection,
            like=like,
            tolerance=settings.ascent_share * settings.tolerance,
            limit=settings.max_steps - earlier_steps,
        )

    def _in_units(self, units: Units, trial: Evaluated) -> Evaluation:
        gradient = from_vector(trial.gradient * units.point / units.value, self.start)
        return Evaluation(value=trial.value / units.value, gradient=gradient, warm_start=trial)


def _has_run_away(ascent: Ascent) -> Bool[Array, ""]:
    """Whether it has climbed so far that squares are about to overflow."""
    point, value, gradient, _ = ascent.current
    extremes = jnp.stack([jnp.abs(point).max(), jnp.abs(gradient).max(), jnp.sqrt(jnp.abs(value))])
    return (extremes.max() > float(jnp.finfo(value.dtype).max) ** 0.5 / 1e3) & (value > ascent.history[0])
