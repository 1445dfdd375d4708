"""Array helpers that every layer shares."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from jaxprecode._jax import lapack, loops

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")
FEW_ROWS = 4  # for which a loop or a call of LAPACK costs far more than the arithmetic
_ELIMINATED_UP_TO = 64  # rows


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """With full-precision products: a GPU defaults to TF32. Derivative rules are traced late, and need it too."""

    @functools.wraps(function)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def checked_pytree(cls: type[Tree]) -> type[Tree]:
    """Register a dataclass whose constructor validates.

    JAX rebuilds pytrees from gradients, batches and placeholders, so rebuilding skips the constructor.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def flatten(node: Tree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in dynamic]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(settings: tuple[Any, ...], children: Any) -> Tree:
        node = object.__new__(cls)
        vars(node).update(zip(static + dynamic, (*settings, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def replaced(node: Tree, **changes: Any) -> Tree:
    """A copy of a `checked_pytree` with these fields changed, unchecked."""
    changed = copy.copy(node)
    vars(changed).update(changes)
    return changed


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown, because a JAX transformation is tracing it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_complex(values: Any) -> Complex[Array, "..."]:
    """A complex array in the precision that JAX is set to."""
    return jnp.asarray(values, dtype=complex)


def epsilon() -> float:
    """The rounding unit of the precision that JAX is set to."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def adjoint(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    """The conjugate transpose."""
    return jnp.swapaxes(matrix, -1, -2).conj()


def batched_product(a: Inexact[Array, "count m k"], b: Inexact[Array, "count k n"]) -> Inexact[Array, "count m n"]:
    """`a @ b`. For tiny matrices a sum of outer products fuses, where a CPU would call a library for each."""
    if a.shape[2] > FEW_ROWS:
        return a @ b
    return functools.reduce(jnp.add, (a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2])))


def abs2(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|², with a finite derivative at zero."""
    return values.real**2 + values.imag**2


def safe_sqrt(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√x, with a zero derivative at zero."""
    positive = values > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, values, 1)), 0)


def without_idle_outputs(channels: Complex[Array, "count m n"]) -> Complex[Array, "count outputs n"]:
    """Channels with the same AᴴA, and no more outputs than inputs."""
    is_tall = channels.shape[1] > channels.shape[2]
    return lapack.triangular_factor(channels) if is_tall else channels


def regularised_factor(matrix: Complex[Array, "m n"]) -> Complex[Array, "n n"]:
    """The upper triangular R with RᴴR = I + AᴴA, by a QR that keeps its digits at any SNR."""
    return lapack.triangular_factor(jnp.concatenate([matrix, jnp.eye(matrix.shape[1])]))


def regularised_inverses(
    matrices: Complex[Array, "count m n"],
) -> tuple[Complex[Array, "count n n"], Float[Array, " count"]]:
    """R⁻¹ for each `regularised_factor`, and log det(I + AᴴA). It is unrolled, and so only for few columns.

    Gram–Schmidt turns [A; I] into [A R⁻¹; R⁻¹], and keeps its digits at any SNR.
    """
    count, _, size = matrices.shape
    columns = jnp.concatenate([matrices, jnp.broadcast_to(jnp.eye(size), (count, size, size))], axis=1).T
    real, imaginary = jax.lax.optimization_barrier((columns.real, columns.imag))
    log_det, inverse = jnp.zeros(count), []
    for _ in range(size):
        x, y, real, imaginary = real[:1], imaginary[:1], real[1:], imaginary[1:]
        square = jnp.sum(x**2 + y**2, axis=1, keepdims=True)
        along = jnp.sum(real * x + imaginary * y, axis=1, keepdims=True) / square
        across = jnp.sum(imaginary * x - real * y, axis=1, keepdims=True) / square
        real, imaginary = real - along * x + across * y, imaginary - along * y - across * x
        log_det += jnp.log(square[0, 0])
        inverse.append(jax.lax.complex(*(part[:, -size:] * jax.lax.rsqrt(square) for part in (x, y))))
    return jnp.concatenate(inverse).T, log_det


def triangular_inverse(factor: Complex[Array, "n n"], lower: bool) -> Complex[Array, "n n"]:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lapack.solve_lower(factor, identity) if lower else lapack.solve_lower(factor.T, identity).T


@jax.custom_jvp
def inverse_factor(matrix: Inexact[Array, "n n"]) -> tuple[Inexact[Array, "n n"], Float[Array, ""]]:
    """L⁻¹ for the Cholesky factor L of a positive definite matrix, and its log det.

    All but large ones are eliminated row by row, which needs no pivoting. That arithmetic fuses, unlike a solver's
    call, and at these sizes LAPACK would wake threads that then spin and slow XLA's.
    """
    size = len(matrix)
    if size > _ELIMINATED_UP_TO:
        factor = lapack.cholesky(matrix)
        return triangular_inverse(factor, lower=True), 2 * jnp.log(jnp.diag(factor).real).sum()

    def eliminate(rows: Array, index: Array) -> tuple[Array, Array]:
        """L⁻¹ grows in the columns that are cleared, and the rest is Hermitian, so a row gives its column too."""
        row = jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)
        pivot, places = jax.lax.dynamic_index_in_dim(row, index, keepdims=False).real, np.arange(size)
        multiples = jnp.where(places > index, row.conj(), 0) / pivot
        cleared = jnp.where((places == index)[None] & (places >= index)[:, None], 0, rows)
        return cleared - multiples[:, None] * jnp.where(places == index, 1, row)[None], pivot

    rows, pivots = jax.lax.scan(eliminate, matrix, jnp.arange(size), unroll=size <= FEW_ROWS)
    return (jnp.tril(rows, -1) + jnp.eye(size)) * jax.lax.rsqrt(pivots)[:, None], jnp.log(pivots).sum()


@inverse_factor.defjvp
@full_precision
def _inverse_factor_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    factor, log_det = inverse_factor(*primals)
    change = factor @ tangents[0] @ adjoint(factor)
    lower = np.tri(len(factor)) - np.eye(len(factor)) / 2
    return (factor, log_det), (-(change * lower.astype(log_det.dtype)) @ factor, jnp.trace(change).real)


def real_vectors(vectors: Any) -> Any:
    """Complex columns (n, ...) as real ones (2n, ...): real parts above imaginary parts."""
    return vectors.__array_namespace__().concat([vectors.real, vectors.imag])


def real_matrix(matrix: Complex[Array, "m n ..."]) -> Float[Array, "2*m 2*n ..."]:
    """The matrix that acts on `real_vectors` as `matrix` does on complex ones."""
    return jnp.concatenate([real_vectors(matrix), real_vectors(1j * matrix)], axis=1)


def complex_moments(moments: Float[Array, "2*n 2*n"]) -> Complex[Array, "n n"]:
    """Σ x xᴴ, from the Σ r rᵀ of the same vectors as `real_vectors`."""
    (xx, xy), (yx, yy) = (jnp.split(rows, 2, axis=1) for rows in jnp.split(moments, 2))
    return jax.lax.complex(xx + yy, yx - xy)


def by_parts(move: Callable[[Array], Array], values: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """For a scatter, as a GPU would take complex128 in a serial loop."""
    return jax.lax.complex(move(values.real), move(values.imag))


def indexed(values: Complex[Array, "..."], *index: Any) -> Complex[Array, "..."]:
    """`values[index]` for arrays of indices, `by_parts`, as its derivative is a scatter."""
    return by_parts(lambda part: part[index], values)


def stack(trees: Sequence[Tree]) -> Tree:
    """Pytrees of one structure as one pytree with a leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def stack_padded(matrices: Sequence[Any]) -> Array:
    rows, columns = np.max([matrix.shape for matrix in matrices], axis=0)
    return jnp.stack([padded(matrix, rows, columns) for matrix in matrices])


def padded(matrices: Any, rows: int, columns: int) -> Array:
    if matrices.shape[-2:] == (rows, columns):
        return matrices
    extra = [(0, rows - matrices.shape[-2]), (0, columns - matrices.shape[-1])]
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + extra)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def in_chunks(of_batch: Callable[[Any], Result], batch: Any, most: int) -> Result:
    """A function of a batch, on at most `most` members at a time. The last chunk is filled up, to compile as one."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= most:
        return of_batch(batch)
    count = -(-size // most)
    width = -(-size // count)
    filled = batch if count * width == size else take(batch, np.arange(count * width) % size)
    found = jax.lax.map(of_batch, jax.tree.map(lambda leaf: leaf.reshape(count, width, *leaf.shape[1:]), filled))
    return jax.tree.map(lambda leaf: leaf.reshape(count * width, *leaf.shape[2:])[:size], found)


def bounded_vmap(function: Callable[[Any], Result], batch: Any, most: int) -> Result:
    """`vmap` over at most `most` members at a time."""
    return jax.lax.map(function, batch) if most <= 1 else in_chunks(jax.vmap(function), batch, most)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def anywhere(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition, or under `vmap` whether it holds for any member of the batch.

    `lax.cond` on a batched condition runs both sides. On this one it stays a real branch.
    """
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], condition: Bool[Array, " n"]) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


def only_if(condition: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Skip work that is not needed. Under `vmap` all members compute if one needs to."""
    return loops.cond(anywhere(condition), compute, lambda: otherwise)
