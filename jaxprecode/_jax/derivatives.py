"""Derivatives that JAX lacks or gets wrong, and refusals where there is none."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Complex, Float

from jaxprecode._jax import lapack
from jaxprecode._jax.numerics import Tree, adjoint, epsilon, full_precision, is_traced
from jaxprecode.errors import InputError


def without_derivative(tree: Tree, message: str) -> Tree:
    """The same values. Differentiating through them raises a `ValueError`."""
    return _on_traced_numbers(functools.partial(_refusing, message), tree)


def first_order_only(tree: Tree, message: str) -> Tree:
    """The same values. Differentiating twice through them raises a `ValueError`."""
    return _on_traced_numbers(functools.partial(_once, message), tree)


def held_fixed(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves values that are known as they are: on the host, and open to checks."""
    return _on_traced_numbers(jax.lax.stop_gradient, tree)


def stationary(tree: Tree) -> Tree:
    """For a function that is stationary in these values: its first derivative ignores them, but not its second."""
    return _on_traced_numbers(_still, tree)


@jax.custom_jvp
def _still(value: Array) -> Any:
    return value


_still.defjvp(lambda primals, _: (primals[0], SymbolicZero(jax.typeof(primals[0]))), symbolic_zeros=True)


class AtAnOptimum:
    """A result of a search, in which the envelope theorem gives only the maximised value a derivative.

    The other fields are refused where a derivative really passes through them, so that they may still be returned
    beside a loss, or held by `stop_gradient`.
    """

    __slots__ = ("_refusals",)

    def refusing(self, fields: tuple[str, ...], inputs: Any, search: str) -> Self:
        """The same result, in which these fields have no derivative in the `inputs` of the `search`."""
        varied = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf) and _is_inexact(leaf)]
        advice = f"only the value that {search} maximises has one. To hold the rest fixed, use jax.lax.stop_gradient"
        refusals = {name: (varied, f"its result has no derivative in {name}: {advice}") for name in fields if varied}
        object.__setattr__(self, "_refusals", refusals)
        return self

    def unguarded(self) -> Self:
        """For a further search, to which the envelope theorem applies too."""
        return self.refusing((), None, "")

    if not TYPE_CHECKING:  # which would then accept any attribute

        def __getattribute__(self, name: str) -> Any:
            field = object.__getattribute__(self, name)
            if name.startswith("_") or name not in getattr(self, "_refusals", ()):
                return field
            varied, message = self._refusals[name]
            try:
                return jax.tree.map(lambda x: _refusing_if_used(message, x, varied) if _is_inexact(x) else x, field)
            except TypeError:  # JAX's own refusal of forward mode
                raise InputError(message) from None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _refusing_if_used(message: str, leaf: Array, varied: list[Array]) -> Array:
    return leaf


def _refuse_cotangent(message: str, _: None, cotangent: Any) -> tuple[None, None]:
    if not isinstance(cotangent, SymbolicZero):
        raise InputError(message)
    return None, None


_refusing_if_used.defvjp(lambda _, leaf, varied: (leaf.value, None), _refuse_cotangent, symbolic_zeros=True)


def quick_unless_differentiated(quick: Callable[..., Tree], plain: Callable[..., Tree], *arguments: Any) -> Tree:
    """Two forms of one function, of which only the `plain` one has derivatives. Neither may close over tracers."""
    leaves, structure = jax.tree.flatten(arguments)
    call = jax.custom_jvp(lambda leaves: quick(*jax.tree.unflatten(structure, leaves)))

    @full_precision
    def tangent(primals: Any, tangents: Any) -> Any:
        changes = {place: change for place, change in enumerate(*tangents) if not isinstance(change, SymbolicZero)}

        def of_moved(moved: dict[int, Array]) -> Tree:
            return plain(*jax.tree.unflatten(structure, (moved.get(place, x) for place, x in enumerate(*primals))))

        return jax.jvp(of_moved, ({place: primals[0][place] for place in changes},), (changes,))

    call.defjvp(tangent, symbolic_zeros=True)
    return call(leaves)


def _on_traced_numbers(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda x: function(x) if is_traced(x) and _is_inexact(x) else x, tree)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, value: Array) -> Array:
    return value


@_refusing.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise InputError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, value: Array) -> Array:
    return value


_once.defjvp(lambda message, primals, tangents: (_refusing(message, *primals), tangents[0]))


@jax.custom_jvp
def safe_eigh(matrix: Complex[Array, "n n"]) -> tuple[Float[Array, " n"], Complex[Array, "n n"]]:
    """`eigh`, with a derivative at repeated eigenvalues too.

    There the eigenvectors would jump. They stretch instead, so that V Λ Vᴴ still follows the matrix.
    """
    return lapack.eigh(matrix)


@safe_eigh.defjvp
@full_precision
def _eigh_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = safe_eigh(*primals)
    change, gaps = adjoint(vectors) @ tangents[0] @ vectors, values[None] - values[:, None]
    is_apart = jnp.abs(gaps) > 100 * epsilon() * jnp.abs(values).max()
    sums = values[None] + values[:, None]
    stretches = ~np.eye(len(values), dtype=bool) & (sums > epsilon() ** 0.5 * jnp.abs(values).max())
    divisors = jnp.where(is_apart, gaps, jnp.where(stretches, sums, 1))
    return (values, vectors), (jnp.diag(change).real, vectors @ (change * (is_apart | stretches) / divisors))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Callable[[Array], Array], matrix: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """V f(Λ) Vᴴ of a Hermitian matrix, with a derivative at repeated eigenvalues too."""
    values, vectors = lapack.eigh(matrix)
    return (vectors * function(values)[None]) @ adjoint(vectors)


@matrix_function.defjvp
@full_precision
def _function_tangent(function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """By divided differences (Daleckii and Krein). Eigenvalues that are only rounding have no slope of their own."""
    values, vectors = lapack.eigh(*primals)
    images, gaps, sizes = function(values), values[:, None] - values[None], jnp.abs(values)
    rounding = 10 * epsilon() * sizes.max()
    middles = (values[:, None] + values[None]) / 2
    slopes = jax.jvp(function, (jnp.where(jnp.abs(middles) > rounding, middles, 0),), (jnp.ones_like(middles),))[1]
    is_apart = jnp.abs(gaps) > jnp.maximum(rounding, epsilon() ** 0.4 * jnp.abs(middles))
    slopes = jnp.where(is_apart, (images[:, None] - images[None]) / jnp.where(is_apart, gaps, 1), slopes)
    change = slopes * (adjoint(vectors) @ tangents[0] @ vectors)
    return (vectors * images[None]) @ adjoint(vectors), vectors @ change @ adjoint(vectors)
