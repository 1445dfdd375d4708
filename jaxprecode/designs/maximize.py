"""The ascent loop for a researcher's own objective and constraint."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import first_order_only, without_derivative
from jaxprecode._jax.numerics import epsilon, full_precision, is_traced, stack, take
from jaxprecode._jax.staging import Staged
from jaxprecode.designs.ascent import (
    Ascent,
    Evaluation,
    Leaves,
    Objective,
    Optimizer,
    Status,
    Vector,
    as_vector,
    ascend,
    from_vector,
    has_converged,
)
from jaxprecode.designs.constraints import Round, constrained_search
from jaxprecode.designs.line_search import line_search
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import nonnegative_array, positive_count, real_or_complex
from jaxprecode.model.types import Reals, Scalar
from jaxprecode.text import in_words, summarised

_MESSAGES = {
    Status.SMALL_GAIN: "converged: the last steps gained less than the tolerance",
    Status.NO_ASCENT: "converged: no step gains more than the tolerance",
    Status.STEP_LIMIT: "not converged: the value was still rising at the last step; raise max_steps",
    Status.NOT_FINITE: "not converged: the objective, its gradient or the projection is NaN or infinite at the start, "
    "or where the ascent leads",
    Status.NEVER_MOVED: "not converged: the search never moved up from its start, where the gradient is not zero; "
    "try another start, or another optimiser or step size",
    Status.DISCRETE: "not converged: the projection rounds to a discrete set, which small steps cannot leave; "
    "maximize over a continuous set around it, and then round",
    Status.UNBOUNDED: "not converged: the parameters grew all but infinite, so the objective has no maximum; "
    "give a projection that bounds them",
    Status.INFEASIBLE: "not converged: no point was found that meets every constraint; there may be none",
}


@summarised("", "message")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maximum:
    """What `maximize` found.

    Attributes:
        parameters: the best point, with the structure of the start. It obeys the projection.
        value: the objective there.
        steps: how many were taken. One step of the line search can take several evaluations.
        history: the best value at the start and after each step. Its length is fixed, so the last value repeats
            after entry `steps`.
        evaluations: how many the objective had had at each entry of `history`, apart from an Optax line search's.
        status: a `Status` code, which `message` puts into words.
        constraints: their values at `parameters`, if there are any. A step is then a whole search at fixed multipliers,
            and `history` has the objective after each, which need not rise.
    """

    parameters: PyTree
    value: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    status: Int[Array, ""]
    constraints: Float[Array, " constraints"] | None = None

    @property
    def violation(self) -> Float[Array, ""]:
        """The largest shortfall of a constraint, or 0."""
        return jnp.zeros_like(self.value) if self.constraints is None else jnp.maximum(-self.constraints.min(-1), 0)

    @property
    def converged(self) -> Bool[Array, ""]:
        return has_converged(self.status)

    @property
    def message(self) -> str:
        words = in_words(self.status, _MESSAGES)
        if self.constraints is None or words != _MESSAGES[Status.INFEASIBLE] or np.ndim(self.status):
            return words
        return f"{words}. The constraint at index {np.argmin(self.constraints)} is short by {self.violation:.3g}"


def maximize(
    objective: Callable[[PyTree], Scalar],
    start: PyTree,
    projection: Callable[[PyTree], PyTree] | None = None,
    *,
    method: Literal["lbfgs"] | Optimizer = "lbfgs",
    max_steps: int = 2000,
    tolerance: Scalar = 1e-6,
    constraints: Callable[[PyTree], Reals] | None = None,
) -> Maximum:
    """Climb to a local maximum of f(x), over the points x that a projection P gives: x ← P(x + step).

    It works under `jit` and `vmap`. The value has first derivatives in whatever f and P close over, by the envelope
    theorem, except at a kink. Those of the parameters only follow the constraint. Inside f,
    `weighted_sum_rate` is quickest with `derivative="closed_form"`.

    Args:
        objective: f, a JAX function from a pytree to one real number. It may have kinks, as a minimum of rates does.
        start: a pytree of real and complex arrays, which is projected first. A real array stays real. Each array may
            have a scale of its own.
        projection: P, which gives the nearest feasible pytree, as those in `projections` do for one array. It may also
            wrap angles. A discrete set has no slope to follow, and gives a result that is marked as not converged.
        method: "lbfgs", a line search that needs no step size, or an Optax optimiser. That sees each array in units
            of its own size, and a complex one as its real and imaginary parts, stacked.
        max_steps: the most steps.
        tolerance: stop when steps gain less than this. It is relative to |f| where that is below one.
        constraints: c, a JAX function from the pytree to real numbers, none of which may be negative. The start need
            not meet them. The result then has no derivative.

    Returns:
        The best point, its value, and whether the search converged.

    Examples:
        >>> found = jp.maximize(lambda x: x.real.sum(), jax.numpy.ones(2) * 1j, jp.projections.constant_modulus)
        >>> print(f"{found.value:.3f}", found.converged)
        2.000 True
    """
    if not callable(objective) or not (projection is None or callable(projection)):
        raise InputError("objective must be a function of the parameters, and projection such a function or None")
    if not (constraints is None or callable(constraints)):
        raise InputError("constraints must be one function of the parameters, whose values may not be negative")
    if not isinstance(method, Optimizer) and method != "lbfgs":
        raise InputError(f"method must be 'lbfgs' or an Optax optimiser, not {method!r}")
    limits.require_at_most(positive_count(max_steps, "max_steps"), limits.STEPS, "steps")
    start = jax.tree.map_with_path(
        lambda path, leaf: real_or_complex(leaf, f"start{jax.tree_util.keystr(path)}"), start
    )
    if not jax.tree.leaves(start):
        raise InputError("start holds no array")
    functions = (
        Staged.of(lambda point: _checked_value(objective(point)), start),
        Staged.of(lambda point: _like(start, projection(point)) if projection else point, start),
    )
    settings = nonnegative_array(tolerance, "tolerance", 0), method, max_steps
    if constraints is None:
        functions = first_order_only(functions, "maximize has first derivatives only")
        return _maximize(functions[0], functions[1], start, *settings)
    given = *functions, Staged.of(lambda point: _checked_constraints(constraints(point)), start)
    message = "maximize with constraints has no derivative: differentiate the objective at its parameters"
    return _maximize_within(*without_derivative(given, message), start, *settings)


@compiled("method", "max_steps")
def _maximize(
    objective: Staged, projection: Staged, start: PyTree, tolerance: Array, method: Any, max_steps: int
) -> Maximum:
    function, given, start, tolerance = lax.stop_gradient((objective, projection, start, tolerance))
    found, outside = _climbed(function, given, start, tolerance, method, max_steps)
    parameters, value = _with_envelope(objective, projection, outside, found.parameters, found.value)
    return dataclasses.replace(found, parameters=parameters, value=value)


@compiled("method", "max_steps")
def _maximize_within(
    objective: Staged,
    projection: Staged,
    constraints: Staged,
    start: PyTree,
    tolerance: Array,
    method: Any,
    max_steps: int,
) -> Maximum:
    start, tolerance = lax.stop_gradient((start, tolerance))

    def values_at(point: Vector) -> tuple[Array, Array]:
        return objective(feasible := projection(from_vector(point, start))), constraints(feasible)

    def search(merit: Callable[[Array, Array], Array], point: Vector) -> Round:
        settings = projection, from_vector(point, start), tolerance, method, max_steps
        found = _climbed(lambda own: merit(objective(own), constraints(own)), *settings)[0]
        # A round may begin at its maximum, where a high penalty leaves a steep slope.
        status = jnp.where(found.status == int(Status.NEVER_MOVED), int(Status.NO_ASCENT), found.status)
        is_start = jnp.all(as_vector(found.parameters) == first)
        return Round(as_vector(found.parameters), found.evaluations[-1], jnp.where(is_start, found.status, status))

    first, count = as_vector(projection(start)), jax.eval_shape(constraints, start).size
    last = constrained_search(values_at, search, first, Leaves.of(start), count)
    record = last.rounds, last.history, last.evaluations, last.status, last.constraints
    return Maximum(from_vector(last.point, start), last.history[-1], *record)


def _climbed(
    function: Callable[[PyTree], Array], given: Staged, start: PyTree, tolerance: Array, method: Any, max_steps: int
) -> tuple[Maximum, PyTree]:
    """The maximum under the projection that is `given`, and a point just outside it, along the gradient."""

    def project(point: PyTree) -> PyTree:
        """The ascent sees no jumps: its angles run on, and only the objective gets them wrapped."""
        projected, is_wrapped = _with_wraps(given, point)
        return jax.tree.map(jnp.where, is_wrapped, point, projected)

    def wrapped(point: PyTree) -> PyTree:
        projected, is_wrapped = _with_wraps(given, point)
        return jax.tree.map(jnp.where, is_wrapped, projected, point)

    def evaluate(point: PyTree, *_: Any) -> Evaluation:
        value, gradient = jax.value_and_grad(function)(wrapped(point))
        return Evaluation(value, jax.tree.map(jnp.conj, gradient))

    start, leaves, goal = given(start), Leaves.of(start), Objective(evaluate)
    if method == "lbfgs":
        steps = line_search(leaves)
    else:
        units = _units(leaves, start, evaluate, project)
        from jaxprecode.designs import optax_steps

        steps = optax_steps.best_of(optax_steps.on_leaves(method, start, units), len(units))
    begun = Ascent.begin(goal, steps, stack([start]), max_steps)
    ascent = take(ascend(goal, steps, project, begun, start, tolerance, max_steps), 0)
    point, value, gradient, _ = ascent.current
    outside = point + leaves.reaches(point, gradient)[leaves.owners] * gradient
    status = ascent.verdict(leaves)
    status = jnp.where(status == int(Status.FIXED_POINT_FAILED), int(Status.NOT_FINITE), status)
    is_discrete = _is_discrete(leaves, point, lambda each: as_vector(given(from_vector(each, start))))
    status = jnp.where(is_discrete & (status != int(Status.NOT_FINITE)), int(Status.DISCRETE), status)
    largest = float(jnp.finfo(value.dtype).max)
    sizes = jnp.stack([jnp.abs(point).max(), jnp.abs(gradient).max(), jnp.sqrt(jnp.abs(value))])
    status = jnp.where((sizes.max() > largest**0.5 / 1e3) & (value > ascent.history[0]), int(Status.UNBOUNDED), status)
    record = ascent.steps, ascent.history, ascent.evaluations, status
    return Maximum(wrapped(from_vector(point, start)), value, *record), from_vector(outside, start)


def _with_wraps(projection: Staged, point: PyTree) -> tuple[PyTree, PyTree]:
    """P(x), and which entries it only moves by a period, as `t % (2 * π)` does.

    A little further out, the nearest feasible point stays where it is, but a wrapped entry follows.
    """
    projected = projection(point)
    steps = jax.tree.map(lambda x, p: (x - p) / 256, point, projected)
    further = projection(jax.tree.map(jnp.add, point, steps))

    def follows(x: Array, step: Array, before: Array, after: Array) -> Array:
        return (jnp.abs(step) > 100 * epsilon() * jnp.abs(x).max(initial=0)) & (
            jnp.abs(after - before - step) < jnp.abs(step) / 50
        )

    return projected, jax.tree.map(follows, point, steps, projected, further)


def _is_discrete(leaves: Leaves, point: Vector, project: Callable[[Vector], Vector]) -> Bool[Array, ""]:
    """Whether the projection undoes small changes of some leaf in both directions, but not large ones."""
    change = (leaves.sizes(point) / np.sqrt(np.bincount(leaves.owners)))[leaves.owners] * np.cos(np.arange(len(point)))
    reaches = jnp.array([0, 1e-3, -1e-3, 10, -10])
    base, *others = lax.map(lambda reach: project(point + reach * change), reaches)
    near, far = jnp.stack([leaves.lengths(each - base) for each in others]).reshape(2, 2, -1).max(axis=1)
    return jnp.any((near <= 4 * epsilon() * leaves.sizes(point)) & (far > 1e-3 * leaves.sizes(point)))


@jax.custom_jvp
def _with_envelope(objective: Staged, projection: Staged, outside: PyTree, point: PyTree, value: Array) -> Any:
    """The maximum. Its derivatives are those at the projection of a point just `outside`, which stays feasible."""
    return point, value


@_with_envelope.defjvp
@full_precision
def _envelope_tangent(primals: Any, tangents: Any) -> Any:
    def at_projection(objective: Staged, projection: Staged) -> Any:
        return (point := projection(primals[2])), objective(point)

    return primals[3:], jax.jvp(at_projection, primals[:2], tangents[:2])[1]


def _units(
    leaves: Leaves, start: PyTree, evaluate: Callable[[PyTree], Evaluation], project: Callable[..., Any]
) -> Vector:
    """For each entry, a typical size in its leaf: that of its constraint, if it has one, and otherwise the start's.

    A start near zero says nothing of the scale. The unit is then the distance over which the value changes by itself,
    which counts beyond one only if the gradient changes as slowly.
    """
    point, roots = as_vector(start), np.sqrt(np.bincount(leaves.owners))
    nudge = (leaves.sizes(point) / roots / 100)[leaves.owners] * np.cos(np.arange(len(point)))
    is_own = np.arange(-1, leaves.count)[:, None] == leaves.owners[None]  # no leaf, and then each
    found = lax.map(lambda change: evaluate(from_vector(point + change, start)), is_own * nudge[None])
    gradient, *others = jax.vmap(as_vector)(found.gradient)
    bending = leaves.lengths(jnp.stack(others)[leaves.owners, np.arange(len(point))] - gradient) / leaves.lengths(nudge)
    distance = jnp.abs(found.value[0]) / leaves.lengths(gradient) / roots
    distance = jnp.fmin(distance, jnp.fmax(leaves.lengths(gradient) / bending / roots, 1))
    free = jnp.maximum(leaves.lengths(point) / roots, jnp.where(jnp.isfinite(distance), distance, 1))
    push = point + nudge / 10 + gradient * leaves.reaches(point, gradient)[leaves.owners]

    def extents(factor: float) -> Float[Array, " leaves"]:
        """Each leaf's size after the projection, if it alone is pushed far out."""
        pushed = jnp.where(is_own[1:], factor * push[None], point[None])
        projected = jax.vmap(lambda each: leaves.lengths(as_vector(project(from_vector(each, start)))))(pushed)
        return jnp.diag(projected) / roots

    far, farther = extents(1e7), extents(1e8)
    units = jnp.where((farther < 2 * far) & (far > 0), jnp.where(free > 0, jnp.minimum(far, 30 * free), far), free)
    return jnp.where(units > 0, units, 1)[leaves.owners]


def _checked_value(value: Any) -> Array:
    is_number = is_traced(value) or isinstance(value, Array | np.ndarray | np.generic | float | int | complex)
    if not is_number or not jax.tree_util.all_leaves([value]):
        raise InputError(f"objective must return one real number, a scalar, but it returns a {type(value).__name__}")
    value = jnp.asarray(value)
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputError(
            f"objective must return one real number, a scalar, but it returns {value.dtype} with shape {value.shape}"
        )
    return value.astype(float)


def _checked_constraints(values: Any) -> Array:
    parts = [jnp.ravel(jnp.asarray(part)) for part in jax.tree.leaves(values)]
    if not sum(map(len, parts)) or not all(jnp.issubdtype(part.dtype, jnp.floating) for part in parts):
        raise InputError("constraints must return real numbers, such as rate - target, and not comparisons")
    return jnp.concatenate(parts).astype(float)


def _like(start: PyTree, projected: PyTree) -> PyTree:
    """A list may stand for a tuple."""
    before, after = (
        {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (start, projected)
    )
    if before.keys() != after.keys():
        raise InputError(f"projection must keep the structure of start, but turns {[*before]} into {[*after]}")
    for name, leaf in before.items():
        if np.shape(after[name]) != leaf.shape:
            raise InputError(
                f"projection changes the shape of start{name} from {leaf.shape} to {np.shape(after[name])}"
            )
        if np.iscomplexobj(after[name]) and not np.iscomplexobj(leaf):
            raise InputError(f"projection makes start{name} complex: give a complex start")
    leaves = (jnp.asarray(after[name], leaf.dtype) for name, leaf in before.items())
    return jax.tree.unflatten(jax.tree.structure(start), leaves)
