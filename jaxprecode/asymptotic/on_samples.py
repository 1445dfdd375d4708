"""The paper's sums on any channel samples, by expectation consistency. Rates are in nats.

Each user, or each group of its streams, again sees a fixed channel z = √T d + v, with the information I(T) and the MMSE
matrix E. To the others it is a Gaussian input with the covariance S. With A = [H₁B₁ … H_K B_K] for each sample,

    f = Σ_k I(T_k) + mean log det(I + AᴴA S) − Σ_k log det(I + T_k S_k)
    Q = mean (I + AᴴA S)⁻¹ AᴴA        T_k = (I − Q_kk S_k)⁻¹ Q_kk        S_k = (I − E_k T_k)⁻¹ E_k

and f is stationary in T and S. Here T, S and E are block diagonal over all streams.

An alphabet with E[d²] ≠ 0, such as BPSK, needs real matrices of twice the size, since the phase of its interference
counts. The real and the imaginary part of each stream are then two streams at half the rate, scaled to unit variance.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Complex, Float, Int

from jaxprecode._jax import lapack, loops
from jaxprecode._jax.derivatives import matrix_function
from jaxprecode._jax.numerics import (
    abs2,
    adjoint,
    as_complex,
    bounded_vmap,
    by_parts,
    epsilon,
    full_precision,
    in_chunks,
    indexed,
    inverse_factor,
    only_if,
    safe_sqrt,
    take,
)
from jaxprecode.asymptotic.equations import Equations
from jaxprecode.asymptotic.system import Kind, Modal, System
from jaxprecode.asymptotic.user_sums import group_sums
from jaxprecode.model.constellations import Symbols, pseudo_variances
from jaxprecode.model.stand_ins import stand_in
from jaxprecode.sums.information import batch_width, estimate_widely_linear
from jaxprecode.sums.noise import NoiseRule

Square = Complex[Array, "streams streams"]
PerSample = Complex[Array, "samples streams streams"]
_IN_CACHE = 2**15  # entries that are eliminated together
_THINNEST = 1e-3  # variance of an axis, so that the empty one of BPSK can be scaled


class _Streams(NamedTuple):
    """All users' streams in one row."""

    owners: Int[np.ndarray, " streams"]
    columns: Int[np.ndarray, " streams"]  # in the owner's precoder
    groups: list[Int[np.ndarray, "users groups size"]]  # of each kind. A place past the last stream fills a group up
    together: np.ndarray  # whether two streams are in one group

    @classmethod
    def of(cls, kinds: tuple[Kind, ...]) -> "_Streams":
        counts = np.array([count for _, count in sorted((k, kind.streams) for kind in kinds for k in kind.users)])
        firsts, total = np.cumsum(counts) - counts, counts.sum()
        groups, together = [], np.zeros((total + 1, total + 1), bool)
        for kind in kinds:
            own = np.arange(kind.groups * len(kind.alphabet)).reshape(1, kind.groups, -1)
            groups.append(np.where(own < kind.streams, firsts[list(kind.users), None, None] + own, total))
            together[groups[-1][..., None], groups[-1][..., None, :]] = True
        owners = np.repeat(np.arange(len(counts)), counts)
        return cls(owners, np.arange(total) - firsts[owners], groups, together[:-1, :-1])

    def doubled(self) -> "_Streams":
        """The real parts, and then the imaginary ones."""
        total = len(self.owners)
        groups = [np.where(np.tile(own == total, 2), 2 * total, np.dstack([own, own + total])) for own in self.groups]
        return _Streams(np.tile(self.owners, 2), np.tile(self.columns, 2), groups, np.tile(self.together, (2, 2)))


def on_samples(
    system: System, modal: Modal, rule: NoiseRule, for_search: bool = False, wants_gradient: Array | None = None
) -> Equations:
    """The unknown is log(I + c S), for each user's gain c, so that one tolerance suits every SNR.

    The gradient is a third of a sweep's work, so a loop that needs only the last one can say when it `wants_gradient`.
    """
    samples: Any = system.samples
    sent, count = _Streams.of(system.kinds), len(samples) if system.count is None else system.count
    joint = indexed(jnp.einsum("mrkt,kts->mrks", samples, modal), ..., sent.owners, sent.columns)
    is_proper = not pseudo_variances([kind.alphabet[0] for kind in system.kinds]).any()  # traced points are not
    streams, share = (sent, 1.0) if is_proper else (sent.doubled(), 0.5)
    entries, identity = np.nonzero(streams.together), np.eye(len(streams.owners))
    if not is_proper:
        spread, unspread = (_spreads(system, sent, power) for power in (0.5, -0.5))
        joint = jnp.concatenate([joint, 1j * joint], axis=2) @ spread
    grams = adjoint(joint) @ joint
    grams = grams if is_proper else as_complex(grams.real)
    powers = abs2(lax.stop_gradient(joint)).sum(axis=(0, 1)) / count
    strength = jax.ops.segment_sum(powers, streams.owners, len(modal)) * share
    gains = (1 + strength[streams.owners])[:, None]
    gaussian = system.by_user(lambda kind: kind.alphabet[0].is_gaussian)[streams.owners][:, None]

    def function_of(matrix: Square, function: Callable[[Array], Array]) -> Square:
        return matrix_function(function, (matrix + adjoint(matrix)) / 2) * streams.together

    def covariance_at(unknown: Array) -> tuple[Square, Square]:
        """S and √S. A Hermitian matrix is held as the sum of its real and imaginary parts."""
        packed = jnp.zeros(identity.shape).at[entries].set(unknown)
        scaled = function_of(lax.complex(packed + packed.T, packed - packed.T) / 2, jnp.expm1) / gains
        root = function_of(scaled, lambda values: safe_sqrt(jnp.minimum(values, 1)))
        return root @ root, root

    def sweep(unknown: Array) -> tuple[Array, Array, Modal]:
        s, root_s = covariance_at(unknown)
        shrunk, log_dets = _shrunk(grams, s)
        q = shrunk.sum(axis=0) / count * streams.together
        t = _resolved(q, root_s, function_of)
        root_t = function_of(t / gains, safe_sqrt) * jnp.sqrt(gains) * ~gaussian  # a Gaussian input's terms cancel
        if is_proper:
            information, mmse = _sums(system, streams, root_t, rule, for_search)
        else:
            information, moments = _real_sums(system, streams, root_t.real @ unspread, rule, for_search)
            mmse = as_complex(2 * unspread @ moments @ unspread)
        rate = information + share * (log_dets.sum() / count - inverse_factor(identity + root_t @ s @ root_t)[1])
        following = function_of(_resolved(mmse, root_t, function_of), lambda values: jnp.clip(values, 0, 1))
        following = function_of(
            jnp.where(gaussian, identity, following) * gains, lambda x: jnp.log1p(jnp.maximum(x, 0))
        )
        find = functools.partial(gradient_at, s, shrunk)
        gradient = find() if wants_gradient is None else only_if(wants_gradient, find, jnp.zeros_like(modal))
        return (following.real + following.imag)[entries], rate, gradient

    def gradient_at(s: Square, shrunk: PerSample) -> Modal:
        by_stream = (joint - joint @ s @ shrunk) @ s
        if not is_proper:
            along, across = jnp.split(by_stream @ spread, 2, axis=2)
            by_stream = (along - 1j * across) / 2
        by_user = jnp.zeros((*joint.shape[:2], len(modal), modal.shape[2])).at[:, :, sent.owners, sent.columns]
        slopes = by_parts(by_user.set, by_stream)
        gradient = jnp.einsum("mrkt,mrks->kts", samples.conj(), slopes) / count  # Hᴴ A S (I + AᴴA S)⁻¹
        if system.probing is not None:
            gradient += _through_the_pilots(system, jnp.einsum("mrks,kts->mrkt", slopes, modal.conj()) / count)
        return gradient

    def direct_rate(unknown: Array) -> Array:
        return share * _shrunk(grams, covariance_at(unknown)[0])[1].sum() / count

    full_error = (jnp.log1p(gains) * identity)[entries]
    return Equations(sweep, strength, streams.owners[entries[0]], full_error, -np.inf, direct_rate)


def _through_the_pilots(system: System, slopes: Complex[Array, "samples rx users tx"]) -> Modal:
    """∂f/∂conj(X) by way of the estimates, from ∂f/∂conj of those."""
    assert system.probing is not None
    actual = dataclasses.replace(system, samples=system.probing.samples, probing=None)
    _, pull_back = jax.vjp(lambda modal: actual.known_under(modal).samples, system.probing.modal)
    return pull_back(slopes.conj())[0].conj()


def _resolved(matrix: Square, root: Square, function_of: Callable[..., Square]) -> Square:
    """(I − M R²)⁻¹ M, in a form that stays Hermitian and positive where integration error would make it singular."""
    inverse = function_of(root @ matrix @ root, lambda values: 1 / jnp.maximum(1 - values, 4 * epsilon()))
    return matrix + matrix @ root @ inverse @ root @ matrix


def _sums(system: System, streams: _Streams, root: Square, rule: NoiseRule, for_search: bool) -> tuple[Array, Square]:
    """Σ I and E of z = √T d + v."""
    root = jnp.pad(root, (0, 1))
    information, mmse = jnp.zeros(()), jnp.zeros_like(root)
    for kind, symbols, places in zip(system.kinds, system.symbols, streams.groups, strict=True):
        if not kind.alphabet[0].is_gaussian:
            blocks = places[..., None], places[..., None, :]
            gains = jnp.ones((len(places), places.shape[2]))
            roots = indexed(root, *blocks)
            own, errors = group_sums(kind, symbols, rule, for_search, roots, gains, False, _information_and_mmse)
            information += own.sum()
            mmse += by_parts(jnp.zeros(root.shape).at[blocks].set, errors)
    return information, mmse[:-1, :-1]


def _symbols_of(kind: Kind, traced: Symbols | None) -> Symbols:
    return traced or Symbols(as_complex([kind.alphabet[0].points or (0,)] * len(kind.users)))


def _spreads(system: System, streams: _Streams, power: float) -> Float[Array, "2*streams 2*streams"]:
    """This power of twice the covariance of all symbols' `real_vectors`. The rate does not depend on that scale."""
    symbols = map(_symbols_of, system.kinds, system.symbols)
    each = [jnp.average(own.points**2, axis=1, weights=own.probabilities) for own in symbols]
    squares = lax.stop_gradient(system.in_user_order(each))[streams.owners]
    major, minor = (jnp.maximum(1 + sign * jnp.abs(squares), _THINNEST) ** power for sign in (1, -1))
    mean, skew = jnp.diag(major + minor) / 2, jnp.diag((major - minor) * jnp.exp(1j * jnp.angle(squares))) / 2
    return jnp.block([[mean + skew.real, skew.imag], [skew.imag, mean - skew.real]])


def _real_sums(
    system: System, streams: _Streams, channel: Array, rule: NoiseRule, for_search: bool
) -> tuple[Array, Array]:
    """Σ I and the errors' second moments, for a block diagonal channel on `real_vectors`."""
    channel = jnp.pad(channel, (0, 1))
    information, moments = jnp.zeros(()), jnp.zeros_like(channel)
    for kind, traced, places in zip(system.kinds, system.symbols, streams.groups, strict=True):
        if not kind.alphabet[0].is_gaussian:
            alphabet = (stand_in(kind.alphabet[0].size),) * len(kind.alphabet)
            places = places.reshape(-1, places.shape[2])
            nodes, blocks = rule.build(alphabet, kind.groups), (places[:, :, None], places[:, None])
            own, errors = bounded_vmap(
                lambda own, form=alphabet, nodes=nodes: estimate_widely_linear(own[0], form, own[1], nodes, for_search),  # type: ignore
                (channel[blocks], take(_symbols_of(kind, traced), np.arange(len(places)) // kind.groups)),
                batch_width(alphabet, nodes),
            )
            information, moments = information + own.sum(), moments.at[blocks].set(errors)
    return information, moments[:-1, :-1]


def _information_and_mmse(found: Any, _: Array) -> tuple[Array, Array]:
    return found.information, found.mmse


@jax.custom_jvp
def _shrunk(grams: PerSample, s: Square) -> tuple[PerSample, Float[Array, " samples"]]:
    """(I + G S)⁻¹ G and log det(I + G S). Along the eigenvectors of S, each stream changes G by a term of rank one."""
    variances, basis = lapack.eigh(s)

    def add_stream(q: Array, index: Array) -> tuple[Array, Array]:
        row, is_own = q[index], jnp.arange(len(q)) == index
        load = jnp.maximum(variances[index] * row[index].real, 0)
        kept = row / (1 + load)[None]  # the stream's own row, free of cancellation
        q = q - (variances[index] * row.conj())[:, None] * kept[None]
        q = jnp.where(is_own[:, None, None], kept[None], jnp.where(is_own[None, :, None], kept.conj()[:, None], q))
        return q, jnp.log1p(load)

    def eliminated(chunk: PerSample) -> tuple[PerSample, Array]:
        turned = jnp.einsum("ai,abm,bj->ijm", basis.conj(), jnp.moveaxis(chunk, 0, 2), basis)  # samples last, for SIMD
        q, logs = loops.scan(add_stream, turned, jnp.arange(len(s)))
        return jnp.einsum("ai,ijm,bj->mab", basis, q, basis.conj()), logs.sum(axis=0)

    return in_chunks(eliminated, grams, max(_IN_CACHE // s.size, 16))


@functools.partial(_shrunk.defjvp, symbolic_zeros=True)
@full_precision
def _shrunk_tangent(primals: tuple[PerSample, Square], tangents: Any) -> Any:
    (_, s), (of_grams, of_s) = primals, tangents
    q, log_dets = _shrunk(*primals)
    change, rise = jnp.zeros_like(q), jnp.zeros_like(log_dets)
    if not isinstance(of_s, SymbolicZero):
        change, rise = -(q @ of_s) @ q, jnp.einsum("mij,ji->m", q, of_s).real
    if not isinstance(of_grams, SymbolicZero):
        inverse = jnp.eye(len(s))[None] - q @ s
        change += inverse @ of_grams @ adjoint(inverse)
        rise += jnp.sum((adjoint(inverse) @ s).conj() * of_grams, axis=(1, 2)).real
    return (q, log_dets), (change, rise)
