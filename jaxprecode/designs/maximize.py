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
from jaxprecode._jax.derivatives import AtAnOptimum, first_order_only, without_derivative
from jaxprecode._jax.numerics import full_precision, is_traced
from jaxprecode._jax.staging import Staged
from jaxprecode.designs.ascent import Optimizer, Status, Vector, as_vector, from_vector, has_converged
from jaxprecode.designs.constraints import Merit, Round, constrained_search
from jaxprecode.designs.own_projection import Parts
from jaxprecode.designs.rescaled import Settings, climbed
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import nonnegative_array, positive_count, real_or_complex
from jaxprecode.model.types import Reals, Scalar
from jaxprecode.text import in_words, summarised

_MESSAGES = {
    Status.NO_ASCENT: "converged: no step gains more than the tolerance",
    Status.STEP_LIMIT: "not converged: the value was still rising at the last step; raise max_steps",
    Status.NOT_FINITE: "not converged: the objective, its gradient or the projection is NaN or infinite at the start, "
    "or where the ascent leads",
    Status.NEVER_MOVED: "not converged: the search never moved up from its start, where the gradient is not zero; "
    "try another start, or another optimiser or step size",
    Status.STALLED: "not converged: the search stalled short of the optimality conditions; try another start, or "
    "compute in float64",
    Status.DISCRETE: "not converged: the projection rounds to a discrete set, which small steps cannot leave; "
    "maximize over a continuous set around it, and then round",
    Status.NOT_NEAREST: "not converged: the projection does not give the nearest point, as x / x.sum() does not, so it "
    "hides a slope; put that rescaling into the objective",
    Status.UNBOUNDED: "not converged: the parameters grew all but infinite, so the objective has no maximum; "
    "give a projection that bounds them",
    Status.INFEASIBLE: "not converged: no point was found that meets every constraint; there may be none",
}


@summarised("", "message")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maximum(AtAnOptimum):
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
    theorem, except at a kink. The parameters have none. Inside f,
    `weighted_sum_rate` is quickest with `derivative="closed_form"`.

    Args:
        objective: f, a JAX function from a pytree to one real number. It may have kinks, as a minimum of rates does.
        start: a pytree of real and complex arrays, which is projected first. A real array stays real. Each entry may
            have a unit of its own, unless the projection joins it to others.
        projection: P, which gives the nearest feasible pytree, as those in `projections` do for one array. It may also
            wrap angles. A discrete set has no slope to follow, and gives a result that is marked as not converged.
        method: "lbfgs", a line search that needs no step size, or an Optax optimiser. That sees the parameters in units
            of their own size, and a complex array as its real and imaginary parts, stacked.
        max_steps: the most steps.
        tolerance: the share of |f| that a step may still gain. Where f changes by less than |f| over the size of the
            parameters, it is a share of that change.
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
        found = _maximize(functions[0], functions[1], start, *settings)
        return found.refusing(("parameters", "history"), functions, "maximize")
    given = *functions, Staged.of(lambda point: _checked_constraints(constraints(point)), start)
    message = "maximize with constraints has no derivative: differentiate the objective at its parameters"
    return _maximize_within(*without_derivative(given, message), start, *settings)


@compiled("method", "max_steps")
def _maximize(
    objective: Staged, projection: Staged, start: PyTree, tolerance: Array, method: Any, max_steps: int
) -> Maximum:
    function, given, start, tolerance = lax.stop_gradient((objective, projection, start, tolerance))
    record = climbed(function, given, Parts.of(given, start), start, Settings(tolerance, method, max_steps))
    return Maximum(
        parameters=from_vector(record.point, start),
        value=_with_envelope(objective, projection, from_vector(record.outside, start), record.history[-1]),
        steps=record.steps,
        history=record.history,
        evaluations=record.evaluations,
        status=record.status,
    )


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
    # A penalty makes a narrow ridge, along which more is left to gain than a probe across it shows.
    parts, settings = Parts.of(projection, start), Settings(tolerance, method, max_steps, ascent_share=0.1)

    def values_at(point: PyTree) -> tuple[Array, Array]:
        return objective(point), constraints(point)

    def search(merit: Merit, point: Vector) -> Round:
        record = climbed(lambda own: merit(*values_at(own)), projection, parts, from_vector(point, start), settings)
        return Round(point=record.point, evaluations=record.evaluations[-1], status=record.status)

    first, count = as_vector(projection(start)), jax.eval_shape(constraints, start).size
    last = constrained_search(lambda point: values_at(from_vector(point, start)), search, first, parts, count)
    return Maximum(
        parameters=from_vector(last.position.point, start),
        value=last.position.value,
        steps=last.rounds,
        history=last.history,
        evaluations=last.evaluations,
        status=last.status,
        constraints=last.position.constraints,
    )


@jax.custom_jvp
def _with_envelope(objective: Staged, projection: Staged, outside: PyTree, value: Array) -> Array:
    """The maximum. Its derivative is that at the projection of a point just `outside`, which stays feasible."""
    return value


@_with_envelope.defjvp
@full_precision
def _envelope_tangent(primals: Any, tangents: Any) -> Any:
    def at_projection(objective: Staged, projection: Staged) -> Array:
        return objective(projection(primals[2]))

    return primals[3], jax.jvp(at_projection, primals[:2], tangents[:2])[1]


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
