"""The factorisations, on any batch of matrices.

On a CPU, jaxlib 0.10 shares a large batch among XLA's own threads and waits for them, so two such calls at once
deadlock. These take it in pieces that are too small to be shared, also where the batch is a caller's `vmap`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

# Of one call: matrices × rows × columns × the fewer of both.
MOST_WORK = 8192 if jaxlib.__version__.startswith("0.10.") else math.inf
_product = functools.partial(jnp.matmul, precision="highest")


def _in_pieces(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of matrices that have the same leading axes."""

    @jax.custom_batching.custom_vmap
    def call(*matrices: Array) -> Any:
        *batch, rows, columns = matrices[-1].shape
        most = max(MOST_WORK / max(rows * columns * min(matrices[0].shape[-2:]), 1), 1)
        if math.prod(batch) <= most:
            return function(*matrices)

        def piece_by_piece(*matrices: Array) -> Any:
            flat = [each.reshape(-1, *each.shape[-2:]) for each in matrices]
            found = lax.map(lambda each: function(*each), flat, batch_size=2 ** int(math.log2(most)))
            return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), found)

        return lax.platform_dependent(*matrices, cpu=piece_by_piece, default=function)

    @call.def_vmap
    def batched(size: int, are_batched: list[bool], *matrices: Array) -> Any:
        pairs = zip(matrices, are_batched, strict=True)
        found = call(*(each if has_axis else lax.broadcast(each, (size,)) for each, has_axis in pairs))
        return found, jax.tree.map(lambda _: True, found)

    return call


# These have no derivative.
eigh = _in_pieces(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
svd = _in_pieces(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
complete_basis = _in_pieces(lambda matrix: jnp.linalg.qr(matrix, mode="complete")[0])
_qr = _in_pieces(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_r_of_qr = _in_pieces(functools.partial(jnp.linalg.qr, mode="r"))
_cholesky = _in_pieces(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
_solve = _in_pieces(functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True))
_solve_transposed = _in_pieces(
    functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=True)
)


def solve_lower(factor: Inexact[Array, "*batch n n"], right: Inexact[Array, "*batch n m"]) -> Array:
    """L⁻¹ B for a lower triangular L."""
    return _solved(factor, right, is_transposed=False)


def solve_adjoint(factor: Inexact[Array, "*batch n n"], right: Inexact[Array, "*batch n m"]) -> Array:
    """L⁻ᴴ B for a lower triangular L."""
    return _solved(factor.conj(), right, is_transposed=True)


def _solved(factor: Array, right: Array, is_transposed: bool) -> Array:
    fixed = lax.stop_gradient(factor)
    solvers = (_solve_transposed, _solve) if is_transposed else (_solve, _solve_transposed)
    return lax.custom_linear_solve(
        functools.partial(_product, factor.mT if is_transposed else factor),
        right,
        solve=lambda _, right: solvers[0](fixed, right),
        transpose_solve=lambda _, right: solvers[1](fixed, right),
    )


@jax.custom_jvp
def cholesky(matrix: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """The lower triangular L with L Lᴴ = M."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, *tangents).mT.conj())
    return factor, _product(factor, _lower_half(whitened))


@jax.custom_jvp
def qr(matrix: Inexact[Array, "*batch m n"]) -> tuple[Inexact[Array, "*batch m n"], Inexact[Array, "*batch n n"]]:
    """Q and R of a tall matrix. The derivative needs full rank."""
    return _qr(matrix)


@qr.defjvp
def _qr_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    basis, factor = qr(*primals)
    moved = solve_lower(factor.mT, tangents[0].mT).mT
    inside = _product(basis.mT.conj(), moved)
    upper = _lower_half(inside + inside.mT.conj()).mT.conj()
    return (basis, factor), (moved - _product(basis, upper), _product(upper, factor))


@jax.custom_jvp
def triangular_factor(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n n"]:
    """The R of `qr`, which is quicker alone."""
    return _r_of_qr(matrix)


triangular_factor.defjvp(lambda primals, tangents: jax.jvp(lambda matrix: qr(matrix)[1], primals, tangents))


def _lower_half(matrix: Array) -> Array:
    """The lower triangle, with half of the diagonal."""
    size = matrix.shape[-1]
    return matrix * lax.broadcast_to_rank((np.tri(size) - np.eye(size) / 2).astype(matrix.real.dtype), matrix.ndim)
