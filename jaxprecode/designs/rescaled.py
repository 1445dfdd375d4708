"""Ascents on a caller's objective, each in units that suit its start, until the test of optimality passes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon, only_if, stack, take
from jaxprecode.designs.ascent import (
    Ascent,
    Evaluation,
    Objective,
    Optimizer,
    Status,
    Vector,
    as_vector,
    ascend,
    first_status,
    from_vector,
    probing,
)
from jaxprecode.designs.line_search import line_search
from jaxprecode.designs.optimality import (
    GROWTH,
    PROBES,
    Evaluated,
    Landscape,
    Survey,
    first_positive,
    survey,
    unsurveyed,
)
from jaxprecode.designs.own_projection import Parts, PerEntry, is_discrete, with_wraps

_MOST_ASCENTS = 40
# Entries down to this share of their array's largest have one unit. At a start, many are small only by chance.
_ALIKE_AT_FIRST, _ALIKE = 1e-3, 0.1


class Settings(NamedTuple):
    """Those of `maximize`."""

    tolerance: Float[Array, ""]
    method: Optimizer | str
    max_steps: int
    ascent_share: float = 1.0  # of the tolerance, at which an ascent stops


class Record(NamedTuple):
    """Of all ascents so far, as in `Maximum`."""

    point: Vector
    steps: Int[Array, ""]
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    status: Int[Array, ""]


class _State(NamedTuple):
    record: Record
    survey: Survey  # at its point
    ascents: Int[Array, ""]
    is_done: Array


def climbed(
    function: Callable[[PyTree], Array],
    projection: Callable[[PyTree], PyTree],
    parts: Parts,
    start: PyTree,
    settings: Settings,
) -> tuple[Record, Vector]:
    """The maximum, and a point just outside the feasible set, along the gradient there."""

    @jax.jit  # so that each is traced once
    def project(point: Vector) -> Vector:
        """The ascent sees no jumps: its angles run on, and only the objective gets them wrapped."""
        projected, is_wrapped = with_wraps(projection, tree := from_vector(point, start))
        return as_vector(jax.tree.map(jnp.where, is_wrapped, tree, projected))

    def wrapped(point: Vector) -> PyTree:
        projected, is_wrapped = with_wraps(projection, tree := from_vector(point, start))
        return jax.tree.map(jnp.where, is_wrapped, projected, tree)

    @jax.jit
    def value_and_gradient(point: Vector) -> tuple[Array, Vector]:
        value, gradient = jax.value_and_grad(function)(wrapped(point))
        return value, as_vector(jax.tree.map(jnp.conj, gradient))

    last = _ascents(Landscape(value_and_gradient, project, parts), projection(start), settings)
    point = last.record.point
    sizes = first_positive(last.survey.sizes, parts.leaves.largest(last.survey.sizes))
    rounds = is_discrete(parts.leaves, lambda own: as_vector(projection(from_vector(own, start))), point, sizes)
    is_finite = last.record.status != int(Status.NOT_FINITE)
    status = jnp.where(rounds & is_finite, int(Status.DISCRETE), last.record.status)
    outside = point + probing() * sizes * parts.directions(last.survey.base.gradient)
    return last.record._replace(point=as_vector(wrapped(point)), status=status), outside


def _ascents(landscape: Landscape, start: PyTree, settings: Settings) -> _State:
    parts, first_point = landscape.parts, as_vector(start)
    # A maximum at zero looks the same at every scale, so what is only rounding beside the start counts as zero.
    least_sizes = epsilon() * parts.sizes(first_point)

    def advance(state: _State) -> _State:
        """The first turn only evaluates the start. A line search needs no probes there, unless a part has no size."""
        is_first = state.ascents < 0
        record, reached = _ascended(landscape, state, start, settings)
        sizes = parts.sizes(record.point)
        sizes = jnp.where(sizes > 0, jnp.maximum(sizes, least_sizes), 0)
        probes = PROBES * (~is_first | (settings.method != "lbfgs") | jnp.any(sizes == 0))
        found = survey(landscape, reached, sizes, settings.tolerance, probes)

        is_optimal = found.is_optimal(settings.tolerance)
        has_failed = record.status == int(Status.FIXED_POINT_FAILED)
        has_risen = reached.value > state.survey.base.value
        is_finite = jnp.isfinite(reached.value) & jnp.isfinite(found.variation)
        status, is_done = first_status(
            (Status.UNBOUNDED, record.status == int(Status.UNBOUNDED)),
            (Status.NOT_FINITE, ~is_finite | (has_failed & (found.meets_nan | ~(has_risen | is_optimal)))),
            (Status.NEVER_MOVED, ~is_optimal & ~(reached.value > record.history[0]) & (settings.method != "lbfgs")),
            (Status.STEP_LIMIT, record.status == int(Status.STEP_LIMIT)),
            (Status.NO_ASCENT, is_optimal),
            (Status.STALLED, (state.ascents + 1 >= _MOST_ASCENTS) | (~has_risen & (state.ascents > 0))),
        )
        is_last = np.arange(settings.max_steps + 1) > record.steps
        record = record._replace(status=status, evaluations=record.evaluations + is_last * found.evaluations)
        return _State(record=record, survey=found, ascents=state.ascents + 1, is_done=is_done & ~is_first)

    first_record = Record(
        point=first_point,
        steps=jnp.zeros((), int),
        history=jnp.zeros(settings.max_steps + 1),
        evaluations=jnp.zeros(settings.max_steps + 1, int),
        status=jnp.zeros((), int),
    )
    unknown = Evaluated(point=first_point, value=jnp.full((), jnp.nan, float), gradient=jnp.zeros_like(first_point))
    first = _State(
        record=first_record,
        survey=unsurveyed(unknown),
        ascents=jnp.full((), -1, int),
        is_done=jnp.array(False),
    )
    return loops.while_loop(lambda state: ~state.is_done, advance, first)


def _ascended(landscape: Landscape, state: _State, like: PyTree, settings: Settings) -> tuple[Record, Evaluated]:
    """The record after one more ascent, and where it ends. Its units are powers of two, which change no digit."""
    parts, record, found = landscape.parts, state.record, state.survey
    alike = jnp.where(state.ascents == 0, _ALIKE_AT_FIRST, _ALIKE)
    sizes = _evened(parts, _reaches(parts, found), alike)
    units = _power_of_two(sizes)
    value_unit = _power_of_two(first_positive(jnp.maximum(found.variation, jnp.abs(found.base.gradient) @ sizes)))

    def evaluate(scaled: PyTree, work: None, known: Evaluated, is_cold: Array) -> Evaluation:
        """The warm start is the current point, which is never evaluated twice."""
        point = units * as_vector(scaled)
        new = only_if(_is_new(point, known), lambda: Evaluated(point, *landscape.value_and_gradient(point)), known)
        return Evaluation(new.value / value_unit, from_vector(new.gradient * units / value_unit, like), warm_start=new)

    def project(point: PyTree) -> PyTree:
        return from_vector(landscape.project(units * as_vector(point)) / units, like)

    if isinstance(settings.method, str):
        method, origin = line_search(parts.leaves), jnp.where(state.ascents > 0, found.best, record.point)
    else:
        from jaxprecode.designs import optax_steps

        # The caller's optimiser takes every step, as it may be meant to leave some arrays alone.
        method = optax_steps.best_of(optax_steps.on_leaves(settings.method, like, sizes / units), len(units))
        origin = record.point
    objective = Objective(evaluate, warm_start=found.base)
    begun = Ascent.begin(objective, method, stack([from_vector(origin / units, like)]), settings.max_steps)
    tolerance = settings.ascent_share * settings.tolerance
    steps_left = jnp.where(state.ascents < 0, 0, settings.max_steps - record.steps)
    ascent = take(ascend(objective, method, project, begun, like, tolerance, steps_left), 0)

    point, value, gradient, _ = ascent.current
    extremes = jnp.stack([jnp.abs(point).max(), jnp.abs(gradient).max(), jnp.sqrt(jnp.abs(value))])
    is_unbounded = (extremes.max() > float(jnp.finfo(value.dtype).max) ** 0.5 / 1e3) & (value > ascent.history[0])
    own_entries = np.arange(settings.max_steps + 1) - record.steps
    is_new = own_entries >= 0
    evaluations = record.evaluations[-1] + ascent.evaluations[own_entries] - ~_is_new(origin, found.base)
    following = Record(
        point=units * point,
        steps=record.steps + ascent.steps,
        history=jnp.where(is_new, value_unit * ascent.history[own_entries], record.history),
        evaluations=jnp.where(is_new, evaluations, record.evaluations),
        status=jnp.where(is_unbounded, int(Status.UNBOUNDED), ascent.status),
    )
    return following, ascent.warm_start


def _is_new(point: Vector, known: Evaluated) -> Array:
    return jnp.any(point != known.point) | jnp.isnan(known.value)


def _reaches(parts: Parts, found: Survey) -> PerEntry:
    """How far each part may have to go. Those that are zero go as far as gains them all the same."""
    steepness = parts.sizes(found.slope)
    is_probed = (found.sizes == 0) & (found.distances > 0)
    logs = jnp.log(jnp.where(is_probed, GROWTH * found.distances * steepness, 1))
    common_gain = jnp.exp(logs.sum() / is_probed.sum())
    return jnp.where(is_probed, common_gain / steepness, jnp.maximum(found.sizes, found.distances))


def _evened(parts: Parts, sizes: PerEntry, alike: Any) -> PerEntry:
    """Lone entries that are about as large as their array's largest take their mean size, as do those without any."""
    is_alike = ~parts.is_joined & (sizes > alike * parts.leaves.largest(sizes * ~parts.is_joined))
    together = parts.by_leaf()
    means = jnp.exp(together.totals(jnp.log(jnp.where(is_alike, sizes, 1))) / together.totals(1.0 * is_alike))
    return first_positive(jnp.where(is_alike, means, sizes), means)


def _power_of_two(values: Array) -> Array:
    """The nearest one below."""
    return jnp.ldexp(jnp.ones_like(values), jnp.frexp(values)[1] - 1)
