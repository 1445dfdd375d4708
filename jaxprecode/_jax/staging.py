"""A caller's function as a pytree: its operations are static, and the arrays that it closes over are data.

`jax.jit` knows a static function by its identity, so it misses a change in a global that the function reads, and
compiles anew for each lambda. Tracing the function on every call is cheap, and does neither.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxprecode._jax.loops import varying

if TYPE_CHECKING:  # in JAX 0.12 this import changes the key of every `jit`, which then compiles again
    from jax.extend.core import ClosedJaxpr as Jaxpr

# The content of inner jaxprs, which JAX's own caches keep the same from one trace to the next.
_KNOWN: weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]]] = weakref.WeakKeyDictionary()


class _Operations:
    """A jaxpr that equals any other with the same equations, and with the same derivative.

    JAX makes a custom rule anew in each trace, so such rules can only be compared by what they give.
    """

    def __init__(self, jaxpr: "Jaxpr", constants: list[Any]) -> None:
        rules: list[Any] = []
        self.jaxpr, self._content = jaxpr, _content(jaxpr, rules)
        if rules:
            self._content = self._content, _derivative(jaxpr, constants)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self._content == other._content


def _content(value: Any, rules: list[Any]) -> Any:
    """A jaxpr or one of its parameters, in a form that `==` compares. Custom rules are left out, and go to `rules`."""
    if isinstance(value, jax.core.Tracer):
        return object()  # which equals nothing
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return jax.typeof(value), np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    if isinstance(value, tuple | list):
        return type(value), *(_content(each, rules) for each in value)
    if not hasattr(value, "eqns"):
        return value
    if known := _KNOWN.get(value):
        rules += known[1]
        return known[0]
    numbers: dict[Any, int] = {}
    own: list[Any] = []

    def named(variable: Any) -> Any:
        is_literal = hasattr(variable, "val")
        return variable.aval, np.asarray(variable.val).tobytes() if is_literal else numbers.setdefault(
            variable, len(numbers)
        )

    def settings(equation: Any) -> Any:
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            own.append(equation.primitive)
            return equation.params["num_consts"], _content(equation.params["call_jaxpr"], own)
        return [(name, _content(each, own)) for name, each in equation.params.items()]

    inputs = list(map(named, (*value.constvars, *value.invars)))
    steps = [(each.primitive, settings(each), *map(named, (*each.invars, *each.outvars))) for each in value.eqns]
    held = _content(list(getattr(value, "consts", ())), own)
    content = inputs, steps, list(map(named, value.outvars)), held
    _KNOWN[value] = content, own[:1]
    rules += own[:1]
    return content


def _evaluated(jaxpr: "Jaxpr", constants: list[Any], arguments: list[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)  # type: ignore[arg-type]


def _derivative(jaxpr: "Jaxpr", constants: list[Any]) -> Any:
    """The content of the reverse derivative in the arguments, and in the constants that a caller may differentiate."""
    types: list[Any] = [each.aval for each in jaxpr.invars[len(constants) :]]
    given = [*constants, *(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types)]
    is_varied = [place >= len(constants) or isinstance(each, jax.core.Tracer) for place, each in enumerate(given)]

    def pulled_back(values: list[Any]) -> Any:
        def run(varied: dict[int, Any]) -> Any:
            every = [varied.get(place, each) for place, each in enumerate(values)]
            return _evaluated(jaxpr, [], every)

        results, pull_back = jax.vjp(run, {place: each for place, each in enumerate(values) if is_varied[place]})
        return pull_back(results)

    try:
        return _content(jax.make_jaxpr(pulled_back)(given), [])
    except Exception:  # without a derivative it compiles anew, and any fault shows where one is needed
        return object()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of one pytree."""

    constants: list[Any]
    operations: _Operations = dataclasses.field(metadata={"static": True})
    result: Any = dataclasses.field(metadata={"static": True})  # its structure

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], like: PyTree) -> "Staged":
        like = varying(like)
        traced, shapes = jax.make_jaxpr(lambda tree: function(tree), return_shape=True)(like)  # never JAX's cached one
        constants = list(traced.consts)
        # Once more, with the constants as arguments, so that the operations hold on to none of the caller's arrays.
        operations = jax.make_jaxpr(functools.partial(_evaluated, traced))(constants, jax.tree.leaves(like))
        return cls(constants, _Operations(operations, constants), jax.tree.structure(shapes))

    def __call__(self, tree: PyTree) -> PyTree:
        leaves = _evaluated(self.operations.jaxpr, [], [*self.constants, *jax.tree.leaves(varying(tree))])
        return jax.tree.unflatten(self.result, leaves)
