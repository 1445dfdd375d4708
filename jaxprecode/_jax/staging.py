"""A caller's function as a pytree: its operations are static, and the arrays that it closes over are data.

`jax.jit` knows a static function by its identity, so it misses a change in a global that the function reads, and
compiles anew for each lambda. Tracing the function on every call is cheap, and does neither.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

if TYPE_CHECKING:  # in JAX 0.12 this import changes the key of every `jit`, which then compiles again
    from jax.extend.core import Jaxpr


class _Operations:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: "Jaxpr") -> None:
        numbers: dict[Any, int] = {}

        def named(*values: Any) -> tuple[Any, ...]:
            return tuple(
                (each.aval, np.asarray(each.val).tobytes() if hasattr(each, "val") else number(each)) for each in values
            )

        def number(variable: Any) -> int:
            return numbers.setdefault(variable, len(numbers))

        inputs = named(*jaxpr.constvars, *jaxpr.invars)
        steps = [(each.primitive, *each.params.items(), named(*each.invars, *each.outvars)) for each in jaxpr.eqns]
        self.jaxpr, self._content = jaxpr, (inputs, *steps, named(*jaxpr.outvars))

    def __hash__(self) -> int:
        return len(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self._content == other._content


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of one pytree."""

    constants: list[Any]
    operations: _Operations = dataclasses.field(metadata={"static": True})
    result: Any = dataclasses.field(metadata={"static": True})  # its structure

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], like: PyTree) -> "Staged":
        traced, shapes = jax.make_jaxpr(lambda tree: function(tree), return_shape=True)(like)  # never JAX's cached one
        return cls(list(traced.consts), _Operations(traced.jaxpr), jax.tree.structure(shapes))

    def __call__(self, tree: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *jax.tree.leaves(tree))
        return jax.tree.unflatten(self.result, leaves)
