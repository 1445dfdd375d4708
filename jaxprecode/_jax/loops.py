"""Loops and branches that also work inside a caller's `jax.shard_map`.

There a value's type says along which mesh axes it varies, and a carry or a branch must keep one type. So all
of them are typed as varying along every axis. Anywhere else these are the functions of `lax`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def varying(tree: Tree) -> Tree:
    """The same values, typed as varying along every axis of the enclosing `shard_map`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(axis for axis in axes if axis not in _axes_of(leaf)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def varying_as_its_arguments(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a jitted function with such loops. Its results vary along no more axes than its arguments do."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Tree:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        traced = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.core.Tracer)]
        axes = frozenset().union(*map(_axes_of, traced))
        if axes:  # up front, as the derivative of a cast is a sum over devices, which a loop must not hold
            args, kwargs = jax.tree.map(_varying_if_traced, (args, kwargs), is_leaf=callable)
        return jax.tree.map(lambda leaf: _first_along(_axes_of(leaf) - axes, leaf), function(*args, **kwargs))

    return call


def while_loop(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.while_loop(unfinished, _with_varying_result(step), varying(first))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Tree], Tree], first: Tree) -> Tree:
    return lax.fori_loop(start, stop, _with_varying_result(step), varying(first))


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], first: Tree, inputs: Any) -> tuple[Tree, Any]:
    return lax.scan(_with_varying_result(step), varying(first), inputs)


def switch(index: Any, branches: Sequence[Callable[..., Tree]], *operands: Any) -> Tree:
    return lax.switch(index, [_with_varying_result(branch) for branch in branches], *operands)


def cond(condition: Any, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Any) -> Tree:
    return lax.cond(condition, _with_varying_result(if_true), _with_varying_result(if_false), *operands)


def updated_if(condition: Any, update: Callable[..., Tree], state: Tree, *operands: Any) -> Tree:
    """By a loop of one turn or none, as a `cond` would copy the whole state. The barrier keeps the work inside it."""

    def once(carry: tuple[Any, Tree]) -> tuple[Any, Tree]:
        is_due, state, own = lax.optimization_barrier((*carry, operands))
        return ~is_due, update(state, *own)

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def _with_varying_result(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *args: varying(function(*args))


def _varying_if_traced(leaf: Any) -> Any:
    """A staged function is one callable leaf, as its constants must keep the types with which it was traced."""
    return varying(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _axes_of(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def _first_along(axes: frozenset[Any], leaf: Any) -> Any:
    """The first device's copy of a value that all devices along `axes` share."""
    if not axes:
        return leaf
    names = tuple(sorted(axes, key=str))
    return lax.psum(jnp.where(lax.axis_index(names) == 0, leaf, 0), names).astype(leaf.dtype)
