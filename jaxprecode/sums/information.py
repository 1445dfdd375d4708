"""Mutual information and MMSE matrix of d in z = A d + v, with unit noise.

The sums run on a square *root* of A: a matrix with the same AᴴA, and so the same information. Each root comes with the
basis in which to take the MMSE matrix, and with any change of AᴴA that it leaves out.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode._jax import lapack, loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import first_order_only
from jaxprecode._jax.numerics import (
    abs2,
    adjoint,
    anywhere,
    as_complex,
    complex_moments,
    epsilon,
    full_precision,
    inverse_factor,
    real_matrix,
    take,
)
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, finite_array
from jaxprecode.model.constellations import Alphabet, Modulation, Symbols, alphabet_size
from jaxprecode.model.precision import sum_dtypes
from jaxprecode.model.shaping import nats_sent
from jaxprecode.model.stand_ins import form_of, split_modulation, symbols_of, with_symbols
from jaxprecode.model.types import Matrix
from jaxprecode.sums import kernels
from jaxprecode.sums.noise import DEFAULT_RULE, Nodes, NoiseRule, checked_rule

# Vectors. The matrix products win from 16, but there by too little to repay compiling them into a loop.
_DIRECT_UP_TO, _DIRECT_ALONE_UP_TO = 16, 8
# Vectors; below these the direct sum is the quicker safe form. A search's starts would all wait for their slowest.
_PRUNED_FROM, _PRUNED_IN_A_SEARCH_FROM = 128, 512
_CHUNK_ELEMENTS, _BATCH_ELEMENTS = 2**14, 2**18  # in each array of one sum's kernel, and of a vmap over such sums
_WEAK = 0.05  # the sum of two modes' amplitudes, in units of the noise


class Estimate(NamedTuple):
    """I(d; z) in nats, and the MMSE matrix E = V E' Vᴴ.

    E' is taken along the singular vectors V of A. There a strong mode's tiny error keeps its digits beside
    a weak mode's large one.
    """

    information: Float[Array, ""]
    modes: Complex[Array, "streams streams"]
    modal_mmse: Complex[Array, "streams streams"]

    @property
    def mmse(self) -> Complex[Array, "streams streams"]:
        return self.modes @ self.modal_mmse @ adjoint(self.modes)

    def with_remainder(self, remainder: Complex[Array, "streams streams"] | None) -> "Estimate":
        """For a change of AᴴA that the root leaves out: dI = tr(E d(AᴴA)). It is of the second order."""
        if remainder is None:
            return self
        return self._replace(
            information=self.information + jnp.sum(lax.stop_gradient(self.modal_mmse).T * remainder).real
        )


@checks_arguments
def mutual_information(channel: Matrix, modulation: Modulation, rule: NoiseRule = DEFAULT_RULE) -> Float[Array, ""]:
    """I(d; z) = H(d) − E[entropy of d given z], for z = A d + v with CN(0, I) noise and independent symbols d.

    Args:
        channel: A, of shape (outputs, streams).
        modulation: the alphabet of every stream. Its points or probabilities may be traced.
        rule: the nodes of the expectation over symbols and noise.

    Returns:
        A scalar, in bits.

    Examples:
        >>> print(f"{jp.mutual_information([[100.0]], 'qpsk'):.3f}")
        2.000
    """
    return _information_and_mmse(*_checked(channel, modulation), checked_rule(rule))[0, 0].real


@checks_arguments
def mmse_matrix(
    channel: Matrix, modulation: Modulation, rule: NoiseRule = DEFAULT_RULE
) -> Complex[Array, "streams streams"]:
    """E = E[(d − d̂)(d − d̂)ᴴ], where d̂ is the posterior mean of d given A d + v.

    Args:
        channel: A, of shape (outputs, streams).
        modulation: the alphabet of every stream. Its points or probabilities may be traced.
        rule: the nodes of the expectation over symbols and noise.

    Returns:
        E, of shape (streams, streams).
    """
    matrix, symbols, alphabet = _checked(channel, modulation)
    message = "mmse_matrix has first derivatives only: mutual_information has second ones"
    return _information_and_mmse(*first_order_only((matrix, symbols), message), alphabet, checked_rule(rule))[1:]


def estimate(
    channel: Complex[Array, "outputs streams"],
    alphabet: Alphabet,
    nodes: Nodes | None,
    for_search: bool = False,
    phase: Any = 1.0,
    direct_up_to: int = _DIRECT_UP_TO,
    symbols: Symbols | None = None,
) -> Estimate:
    """I = H(d) − E[entropy of the posterior], and E. Gaussian input needs no `nodes`.

    The `phase` turns the channel against the noise nodes, which changes only their error. The `symbols` replace those
    of the alphabet, which is then their stand-in. A sum `for_search` takes the root that needs no solver,
    and may take float32.
    """
    root, modes, remainder = (triangular_root if for_search else hermitian_root)(channel)
    if nodes is None:
        return _gaussian_estimate(root @ modes, modes).with_remainder(remainder)
    channel, readout = real_matrix(phase * root), real_matrix(adjoint(modes))
    information, moments = _summed(channel, alphabet, symbols, nodes, readout, for_search, direct_up_to)
    return Estimate(information, modes, complex_moments(moments)).with_remainder(remainder)


def estimate_on_axes(
    channel: Float[Array, "outputs streams"],
    axis: Alphabet,
    nodes: Nodes | None,
    for_search: bool,
    symbols: Symbols | None = None,
) -> Estimate:
    """As `estimate`, for a real A and the square QAM that has this PAM on each axis, at half of the energy."""
    assert nodes is not None
    root, modes, remainder = (triangular_root if for_search else hermitian_root)(channel)
    information, moments = _summed(root / math.sqrt(2), axis, symbols, nodes, modes.T, for_search)
    return Estimate(2 * information, modes, moments).with_remainder(remainder)


def estimate_widely_linear(
    channel: Float[Array, "2*streams 2*streams"], alphabet: Alphabet, symbols: Symbols, nodes: Nodes, for_search: bool
) -> tuple[Float[Array, ""], Float[Array, "2*streams 2*streams"]]:
    """I and the errors' second moments, for any real matrix on the `real_vectors` of d.

    A turn of the points changes them, so the `alphabet` must be a `stand_in`, which has no symmetry.
    """
    return _summed(channel, alphabet, symbols, nodes, jnp.eye(len(channel)), for_search)


def nodes_for(alphabet: Alphabet, rule: NoiseRule, groups: int | None = None) -> Nodes | None:
    return None if alphabet[0].is_gaussian else rule.build(alphabet, groups)


def batch_width(alphabet: Alphabet, nodes: Nodes | None) -> int:
    """How many estimates to `vmap` at once, for speed and bounded memory."""
    return 64 if nodes is None else max(1, _BATCH_ELEMENTS // (_rows(alphabet) * _chunk_size(alphabet, nodes)))


def _checked(channel: Any, modulation: Modulation) -> tuple[Array, Symbols | None, Alphabet]:
    matrix = finite_array(channel, "channel", 2)
    stream, symbols = split_modulation(modulation)
    alphabet = (form_of(stream),) * matrix.shape[1]
    what = f"vectors in {len(alphabet)} streams of {alphabet[0].name}"
    limits.require_at_most(alphabet_size(alphabet), limits.GROUP_ALPHABET, what)
    return matrix, symbols or symbols_of(stream), alphabet


@compiled("alphabet", "rule")
def _information_and_mmse(channel: Array, symbols: Symbols | None, alphabet: Alphabet, rule: NoiseRule) -> Array:
    """A row of I above E. As one array, XLA merges a caller's two calls into one pass."""
    found = estimate(
        as_complex(channel), alphabet, nodes_for(alphabet, rule), direct_up_to=_DIRECT_ALONE_UP_TO, symbols=symbols
    )
    bits = jnp.full((1, len(alphabet)), jnp.maximum(found.information, 0) / math.log(2))
    return lax.optimization_barrier(jnp.concatenate([bits, found.mmse]))


def _gaussian_estimate(channel: Array, modes: Array) -> Estimate:
    gram = adjoint(channel) @ channel
    factor, log_det = inverse_factor(jnp.eye(len(modes)) + gram)
    return Estimate(log_det, modes, adjoint(factor) @ factor)


def _rows(alphabet: Alphabet) -> int:
    """The length of a kernel's arrays, for each node."""
    split = kernels.split_point(alphabet)
    return max(alphabet_size(alphabet[:split]), alphabet_size(alphabet[split:]), _DIRECT_UP_TO)


def _chunk_size(alphabet: Alphabet, nodes: Nodes) -> int:
    """A power of two."""
    most = max(_CHUNK_ELEMENTS // _rows(alphabet), 4 * _rows(alphabet))  # or reading C would outweigh the products
    return 2 ** min(int(math.log2(most)), math.ceil(math.log2(len(nodes.weights))))


def _summed(
    channel: Array,
    alphabet: Alphabet,
    symbols: Symbols | None,
    nodes: Nodes,
    readout: Array,
    for_search: bool,
    direct_up_to: int = _DIRECT_UP_TO,
) -> tuple[Array, Array]:
    """I in nats, and the second moments of readout · (d − d̂). A channel of real parts alone takes only those."""
    if symbols is not None:
        nodes, alphabet = nodes.sending(symbols, len(alphabet)), (with_symbols(alphabet[0], symbols),) * len(alphabet)
    nodes = nodes._replace(sent=nodes.sent[: len(channel)], noise=nodes.noise[: len(channel)])
    is_direct = len(alphabet) == 1 or alphabet_size(alphabet) <= direct_up_to
    entropy, moments = _average(channel, alphabet, nodes, readout, is_direct, for_search)
    return nats_sent(alphabet) - entropy, moments


def _average(
    channel: Array, alphabet: Alphabet, nodes: Nodes, readout: Array, is_direct: bool, for_search: bool
) -> tuple[Array, Array]:
    """The mean posterior entropy, and the second moments of readout · (d − d̂), by the kernel that fits."""
    streams, size = len(alphabet), _chunk_size(alphabet, nodes)

    def average_with(kernel: kernels.Kernel) -> tuple[Array, Array]:
        @jax.checkpoint  # or reverse mode would keep every step of the pruned form, for each user and prefix
        def sum_chunk(chunk: Any) -> tuple[Array, Array]:
            sent, noise, weights, _ = chunk
            posterior = kernel(channel @ sent + noise, noise)
            error = readout @ (sent - posterior.mean)
            # At low SNR every entropy is nearly log M, and a plain sum in float32 would lose what they lack of it.
            level = lax.stop_gradient(posterior.entropy[0])
            return (posterior.entropy - level) @ weights + level * weights.sum(), (error * weights[None]) @ error.T

        chunks = _in_chunks(nodes, size)  # copies: JAX would keep the cached arrays' conversion across precisions
        if len(chunks.weights) == 1:
            return sum_chunk(take(chunks, 0))
        if nodes.used is None:
            return jax.tree.map(lambda sums: sums.sum(axis=0), lax.map(sum_chunk, chunks))

        def add_chunk(index: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            chunk = take(chunks, index)
            return jax.tree.map(jnp.add, sums, (*sum_chunk(chunk), chunk.weights.sum()))

        nothing = jnp.zeros(()), jnp.zeros((len(readout), len(readout))), jnp.zeros(())
        entropy, moments, weight = loops.fori_loop(0, lax.div(nodes.used + size - 1, size), add_chunk, nothing)
        return entropy / weight, moments / weight

    def direct() -> tuple[Array, Array]:
        return average_with(kernels.direct_kernel(kernels.half(channel, alphabet, 0, streams)))

    if is_direct:
        return direct()

    split = kernels.split_point(alphabet)
    first, second = kernels.half(channel, alphabet, 0, split), kernels.half(channel, alphabet, split, streams)

    def pruned() -> tuple[Array, Array]:
        columns = lax.stop_gradient(channel[:, np.flatnonzero(np.arange(len(channel)) % streams < split)])
        complement = lapack.complete_basis(columns)[:, columns.shape[1] :].T
        return average_with(kernels.pruned_kernel(first, second, complement))

    def factorised(dtype: Any, otherwise: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
        """A real branch, for the whole batch: the safe side takes several times as long, so `where` would not do."""
        halves = jax.tree.map(lambda part: part.astype(dtype), (first, second))
        too_wide = anywhere(~kernels.factorises_safely(*halves))
        return loops.cond(too_wide, otherwise, lambda: average_with(kernels.factorised_kernel(*halves)))

    is_pruned = alphabet_size(alphabet) >= (_PRUNED_IN_A_SEARCH_FROM if for_search else _PRUNED_FROM)
    summed: Callable[[], tuple[Array, Array]] = pruned if is_pruned else direct
    for dtype in reversed(sum_dtypes(alphabet, for_search)):
        summed = functools.partial(factorised, dtype, summed)
    return summed()


def _in_chunks(nodes: Nodes, size: int) -> Nodes:
    """With a leading axis of chunks. The last is padded with nodes that weigh nothing."""
    extra = (0, -len(nodes.weights) % size)
    padded = (
        *(part.__array_namespace__().pad(part, ((0, 0), extra), "edge") for part in (nodes.sent, nodes.noise)),
        nodes.weights.__array_namespace__().pad(nodes.weights, extra),
    )
    return Nodes(*(jnp.asarray(part.reshape(*part.shape[:-1], -1, size).swapaxes(-2, 0)) for part in padded))


def triangular_root(channel: Complex[Array, "outputs streams"]) -> tuple[Array, Array, None]:
    """The R of A = Q R, by unrolled Gram–Schmidt. It calls no solver, and is for searches, which need no derivative."""
    streams, rows = channel.shape[1], []
    for index in range(streams):
        column = channel[:, index : index + 1]
        square = abs2(column).sum()
        unit = column * jnp.where(square > 0, lax.rsqrt(square), 0)
        rows.append(jnp.sum(unit.conj() * channel, axis=0))
        channel -= unit * rows[-1][None]
    return jnp.stack(rows), jnp.eye(streams, dtype=channel.dtype), None


def hermitian_root(channel: Complex[Array, "outputs streams"]) -> tuple[Array, Array, Array]:
    """(AᴴA)^½, which carries the same information as A, its eigenvectors as constants, and a zero remainder.

    The root is square, and lines each stream up with its own noise axis, which suits the Sobol nodes.
    Derivatives of the SVD are NaN at repeated singular values, so the root is written as its Taylor series
    in a change that is zero: the first and second derivatives are exact. But among weak modes the second-order term
    would divide the integration error by their gains, so there that change of AᴴA is left in the remainder.
    """
    channel = jnp.pad(channel, ((0, max(channel.shape[1] - len(channel), 0)), (0, 0)))
    left, gains, right = lapack.svd(lax.stop_gradient(channel))
    modes = adjoint(right)
    root, remainder = _with_root_derivatives(channel, left, gains, modes)
    return root, modes, remainder


@jax.custom_jvp
def _with_root_derivatives(channel: Array, left: Array, gains: Array, modes: Array) -> tuple[Array, Array]:
    return (modes * gains[None]) @ adjoint(modes), 0 * modes


@_with_root_derivatives.defjvp
@full_precision
def _root_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    channel, left, gains, modes = primals
    sums = gains[:, None] + gains[None]
    resolved = sums > 16 * epsilon() * gains[0]
    inverse = jnp.where(resolved, 1 / jnp.where(resolved, sums, 1), 0)

    def series(channel: Array) -> tuple[Array, Array]:
        change = (channel - lax.stop_gradient(primals[0])) @ modes
        mixed = gains[:, None] * (adjoint(left) @ change)
        linear = inverse * (mixed + adjoint(mixed))
        rest, is_weak = adjoint(change) @ change - linear @ linear, (sums < _WEAK) | ~resolved
        return modes @ (jnp.diag(gains) + linear + inverse * rest * ~is_weak) @ adjoint(modes), rest * is_weak

    return jax.jvp(series, (channel,), (tangents[0],))
