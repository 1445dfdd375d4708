"""Rates behind LMMSE and SIC, from the Gram matrix of all users' channels alone.

Users stand in the order of their weights, so that with cancellation each meets those before it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax import lapack
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import (
    FEW_ROWS,
    abs2,
    adjoint,
    batched_product,
    epsilon,
    full_precision,
    inverse_factor,
    real_matrix,
    real_vectors,
    triangular_inverse,
)
from jaxprecode.adaptation.candidates import Blocks, Candidates, Padded, ranks, with_block
from jaxprecode.adaptation.choices import Choice, Scorer, Utility, best_of
from jaxprecode.model.constellations import Constellation, pseudo_variances
from jaxprecode.model.padded_samples import power_of_two_from
from jaxprecode.model.problem import Problem
from jaxprecode.receivers.bicm import Tables, bit_rate, tables_of
from jaxprecode.receivers.lmmse import errors_on_axis, pseudo_interference

Channels = Complex[np.ndarray, "count rx users tx"]
Gram = Float[Array, "users tx count 2*users*tx"]  # real beside imaginary parts, as real products are far quicker
Places = Int[Array, " size"]  # among the padded streams of all users
Rates = Float[np.ndarray, "users modulations"]
SchurComplement = tuple[
    Complex[Array, "turns tx tx count"], Complex[Array, "turns others tx count"], Float[Array, "turns others count"]
]
_LEVEL_COST = 0.005
_ENTRIES = 8  # candidates in one call


class LinearScorer(Scorer):
    """A linear filter does not depend on the modulations, so each user's best is one look-up.

    The channels come in parts of one size, so that the halves of the samples and their whole share programs. Zero
    channels fill each part to a power of two. They have no rate, and the tables are scaled to leave them out of a mean.
    """

    most_responses = 64
    pads = True
    by_stream = False  # whether a user's own streams are cancelled too
    squares: Complex[np.ndarray, " modulations"] | None = None  # E[d²], unless all are zero

    def __init__(self, parts: Sequence[Channels], tables: Tables, utility: Utility, cancels: bool) -> None:
        count = len(parts[0])
        room = power_of_two_from(count) if self.pads else count
        self.grams = [gram_of(np.pad(part, [(0, room - count)] + [(0, 0)] * 3)) for part in parts]
        self.tables = jax.device_put(tables * (room / count))
        self.utility, self.cancels = utility, cancels

    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        return self._every_rate(choice.blocks)[np.arange(len(choice.blocks)), choice.modulations]

    def scored(self, blocks: Blocks, like: Choice | None = None) -> Choice:
        rates = self._every_rate(blocks)
        return Choice(blocks, rates.argmax(axis=1), self.utility.score(rates.max(axis=1), ranks(blocks).sum()))

    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        """A part's gradient needs the rates of the others, so all but the last are evaluated twice."""
        *others, last = self.grams
        known = [self._evaluated(choice.blocks, gram)[1] for gram in others]
        value, rates, gradient = self._evaluated(choice.blocks, last, sum(known))
        for gram, own in zip(others, known, strict=True):
            gradient = gradient + self._evaluated(choice.blocks, gram, rates + sum(known) - own)[2]
        return float(value) - math.log(len(self.grams)), gradient.conj()

    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        others = with_block(choice.blocks, user, 0 * candidates[0])
        views = [schur_complement(gram, others, user, self.cancels) for gram in self.grams]
        rates = self._of_entries(views, user, candidates)
        scores = self.utility.score(rates.max(axis=2), ranks(others).sum() + ranks(candidates))
        best = np.nanargmax(scores)
        return Choice(with_block(others, user, candidates[best]), rates[best].argmax(axis=1), scores[best])

    def alone(self, user: int, candidates: Candidates) -> Padded:
        """Quicker than a response, as it rates no other user."""
        views = [_without_others(gram, user, candidates.shape[2]) for gram in self.grams]
        rates = self._of_entries(views, 0, candidates).max(axis=(1, 2))
        return candidates[np.argmax(rates * (1 - 1e-9 * np.arange(len(candidates))))]

    def _of_entries(
        self, views: list[SchurComplement], user: int, candidates: Candidates
    ) -> Float[np.ndarray, "entries users modulations"]:
        rated = (functools.partial(rates_of_entries, view, user, tables=self.tables) for view in views)
        return np.mean([in_groups(own, candidates, _ENTRIES) for own in rated], axis=0)

    def _every_rate(self, blocks: Blocks) -> Rates:
        return np.mean([self._evaluated(blocks, gram)[1] for gram in self.grams], axis=0)

    def _evaluated(self, blocks: Blocks, gram: Gram, elsewhere: Any = 0) -> tuple[float, Rates, Blocks]:
        elsewhere = elsewhere + np.zeros((len(blocks), len(self.tables)))
        (value, rates), gradient = utility_and_gradient(
            blocks, gram, elsewhere, self.tables, self.utility, self.cancels, self.by_stream, self.squares
        )
        return jax.device_get((value, rates, gradient))


class AxisScorer(LinearScorer):
    """For alphabets such as BPSK, whose interference depends on its phase. The Schur complements do not hold that."""

    most_responses = Scorer.most_responses
    alone = Scorer.alone

    def __init__(
        self,
        parts: Sequence[Channels],
        alphabets: Sequence[Constellation],
        tables: Tables,
        utility: Utility,
        cancels: bool,
    ) -> None:
        super().__init__(parts, tables, utility, cancels)
        self.squares = squares if (squares := pseudo_variances(alphabets)).any() else None

    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        return best_of(self.scored(with_block(choice.blocks, user, block)) for block in candidates)


class MultistageScorer(AxisScorer):
    """Stream-by-stream LMMSE with a code for each level: a quick lower bound for the receiver multistage."""

    by_stream = True

    def __init__(self, parts: Sequence[Channels], alphabets: Sequence[Constellation], utility: Utility) -> None:
        # The rate never falls with the alphabet, but each further level costs a real code its margin.
        discounts = np.array([1 - _LEVEL_COST * alphabet.bits for alphabet in alphabets])
        super().__init__(
            parts, alphabets, tables_of(alphabets, by_level=True) * discounts[:, None, None], utility, True
        )


def joint_channels(
    problem: Problem, draws: Sequence[Complex[np.ndarray, "*count rx tx"]]
) -> Complex[np.ndarray, "*count rx users tx"]:
    """√P H of all users, padded to the most antennas."""
    channels = np.zeros((*draws[0].shape[:-1], len(draws), max(draw.shape[-1] for draw in draws)), complex)
    for index, (user, draw) in enumerate(zip(problem.users, draws, strict=True)):
        channels[..., index, : draw.shape[-1]] = np.sqrt(user.power) * draw
    return channels


def clipped(channels: Channels) -> Channels:
    """A Gram matrix loses the noise beside a gain near 1/ε, so the search sees no more than this."""
    excess = np.sum(np.abs(channels) ** 2, axis=(1, 3), keepdims=True) * 16 * epsilon()
    return channels / np.sqrt(np.maximum(excess, 1))


def in_groups(function: Callable[[np.ndarray], Any], entries: np.ndarray, size: int) -> np.ndarray:
    """`function` of any number of entries, by calls of one size, so that one program serves all."""
    groups = np.resize(entries, (-(-len(entries) // size), size, *entries.shape[1:]))
    return np.concatenate([function(group) for group in groups])[: len(entries)]


@compiled()
def gram_of(channels: Channels) -> Gram:
    gram = jnp.einsum("nrkt,nri->ktni", channels.conj(), channels.reshape(*channels.shape[:2], -1))
    return jnp.concatenate([gram.real, gram.imag], axis=3)


@compiled("cancels", "by_stream")
def utility_and_gradient(
    blocks: Blocks,
    gram: Gram,
    elsewhere: Rates,
    tables: Tables,
    utility: Utility,
    cancels: bool,
    by_stream: bool = False,
    squares: Complex[Array | np.ndarray, " modulations"] | None = None,
) -> tuple[tuple[Array, Array], Array]:
    """((the utility at these rates plus those `elsewhere`, these rates), its gradient).

    The work is cubic in the streams, so the program also holds a smaller size, for when many are idle.
    """
    users, _, streams = blocks.shape

    def of_streams(places: Places) -> Any:
        half, owners = _half_precoded(gram, blocks, places), places // streams

        def of_precoders(varied: Blocks) -> tuple[Array, Array]:
            turns = (places if by_stream else owners) if cancels else None
            if squares is None:
                # AᴴA is Hermitian, so B and its adjoint have equal shares in the gradient, and one of them is enough.
                rates = _mean_rates(tables, _errors(_precision(half, 2 * varied - blocks, places), turns).T[:, None])
            else:
                precision = _precision(_half_precoded(gram, varied, places), varied, places)
                rates = _rates_on_axes(precision, turns, owners, users, tables, jnp.asarray(squares))
            rates = jax.ops.segment_sum(rates, owners, users)
            return utility.of((rates + elsewhere).max(axis=1)), rates

        return jax.value_and_grad(of_precoders, has_aux=True)(blocks)

    is_idle = ~jnp.any(blocks != 0, axis=1).ravel()
    order = jnp.argsort(is_idle, stable=True)  # the streams in use, in their own order, and then the others
    if len(order) <= 8:
        return of_streams(order)
    few = -(-len(order) * 5 // 8)
    return lax.cond(jnp.sum(~is_idle) <= few, lambda: of_streams(order[:few]), lambda: of_streams(order))


def _rates_on_axes(
    precision: Array, turns: Array | None, owners: Places, users: int, tables: Tables, squares: Array
) -> Float[Array, "size modulations"]:
    """Each stream's rate with each modulation, while the others send what would be best in circular interference."""
    inverse, cut = _inverse_factors((precision + adjoint(precision)) / 2, turns)
    errors = abs2(cut).sum(axis=1)
    chosen = jax.ops.segment_sum(_mean_rates(tables, errors.T[:, None]), owners, users).argmax(axis=1)
    pseudo = pseudo_interference(batched_product(adjoint(cut), inverse), squares[chosen[owners]][None])
    capacities = -jnp.log(errors_on_axis(errors[..., None], pseudo[..., None], squares[None, None]))
    return bit_rate(tables, np.arange(len(squares))[None, None], capacities).mean(axis=0)


def _columns(blocks: Blocks, places: Places) -> Complex[Array, "users*tx size"]:
    """Those of the block diagonal matrix of all precoders."""
    users, tx, streams = blocks.shape
    is_own = jnp.arange(users)[:, None, None] == (places // streams)[None, None]
    return (blocks[:, :, places % streams] * is_own).reshape(users * tx, -1)


def _half_precoded(gram: Gram, blocks: Blocks, places: Places) -> Float[Array, "users tx count 2*size"]:
    """[H_1, …]ᴴ A."""
    product = gram.reshape(-1, gram.shape[3]) @ real_matrix(_columns(blocks, places).T).T
    return product.reshape(*gram.shape[:3], -1)


def _precision(half: Array, blocks: Blocks, places: Places) -> Complex[Array, "count size size"]:
    """I + AᴴA."""
    columns, size = _columns(blocks, places), len(places)
    parts = (real_vectors(columns.T) @ half.reshape(len(columns), -1)).reshape(2, size, -1, 2, size)
    product = lax.complex(parts[0, :, :, 0] + parts[1, :, :, 1], parts[0, :, :, 1] - parts[1, :, :, 0])
    return jnp.eye(size)[None] + jnp.swapaxes(product, 0, 1)


def _inverse_factors(precision: Array, turns: Int[Array, " size"] | None) -> tuple[Array, Array]:
    """L⁻¹ for L Lᴴ = I + AᴴA; and the same with each column cut off after the streams of its own turn."""
    if precision.shape[1] <= FEW_ROWS:
        inverse = jax.vmap(inverse_factor)(precision)[0]
    else:
        inverse = jax.vmap(lambda matrix: triangular_inverse(lapack.cholesky(matrix), lower=True))(precision)
    return inverse, inverse if turns is None else inverse * (turns[None, :, None] <= turns[None, None])


@jax.custom_jvp
def _errors(precision: Array, turns: Int[Array, " size"] | None) -> Float[Array, "count size"]:
    """Each stream's mean square error."""
    return abs2(_inverse_factors(precision, turns)[1]).sum(axis=1)


@_errors.defjvp
@full_precision
def _errors_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """−vᴴ dM v, for the stream's column v of the inverse: two products, where autodiff takes four solves more."""
    inverse, cut = _inverse_factors(*primals)
    columns = batched_product(adjoint(inverse), cut)
    return abs2(cut).sum(axis=1), -jnp.sum(columns.conj() * batched_product(tangents[0], columns), axis=1).real


def _mean_rates(tables: Tables, errors: Float[Array, "*users streams count"]) -> Float[Array, "*users modulations"]:
    """A loop and a product, which on a CPU are several times quicker than one fused sum."""
    capacity = -jnp.log(errors).reshape(*errors.shape[:-2], -1)
    shares = jnp.full(capacity.shape[-1], 1 / errors.shape[-1])
    return jnp.moveaxis(lax.map(lambda table: bit_rate(table[None], np.array(0), capacity) @ shares, tables), 0, -1)


@compiled("cancels")
def schur_complement(gram: Gram, others: Blocks, user: int, cancels: bool) -> SchurComplement:
    """What one user's choice acts on: the Schur complement Q of its channel, and the others' V and errors e.

    With N = I + Bᴴ Q B, its own errors are diag N⁻¹, and the others' are e + diag(V B N⁻¹ Bᴴ Vᴴ).
    """
    (users, _, count, _), streams = gram.shape, others.shape[2]
    places = jnp.arange(max(users - 1, 1) * streams)  # a lone user's own, which are idle
    places += streams * (places >= user * streams) * (users > 1)
    half = _half_precoded(gram, others, places)
    inverse, cut = _inverse_factors(_precision(half, others, places), places // streams if cancels else None)
    whitened = inverse @ jnp.transpose(lax.complex(*jnp.split(half[user], 2, axis=2)), (1, 2, 0)).conj()

    def by_turn(values: Array, idle: float = 0) -> Array:
        padded = jnp.full((count, users * streams, *values.shape[2:]), idle, values.dtype).at[:, places].set(values)
        return padded.reshape(count, users if cancels else 1, -1, *values.shape[2:])

    met = jnp.cumsum(adjoint(by_turn(whitened)) @ by_turn(whitened), axis=1)
    schur = jnp.moveaxis(_own_gram(gram, user), -1, 0)[:, None] - met
    meets_user = (places // streams >= user * cancels)[None, :, None]  # the earlier ones are decoded after it has gone
    parts = schur, by_turn(meets_user * (adjoint(cut) @ whitened)), by_turn(abs2(cut).sum(axis=1), 1)
    return tuple(jnp.moveaxis(part, 0, -1) for part in parts)  # type: ignore[return-value]


def _own_gram(gram: Gram, user: int) -> Complex[Array, "tx tx count"]:
    users, tx, count, _ = gram.shape
    return lax.complex(*jnp.transpose(gram[user].reshape(tx, count, 2, users, tx)[:, :, :, user], (2, 0, 3, 1)))


@compiled("streams")
def _without_others(gram: Gram, user: int, streams: int) -> SchurComplement:
    own = _own_gram(gram, user)
    return own[None], jnp.zeros((1, streams, *own.shape[1:]), own.dtype), jnp.ones((1, streams, own.shape[2]))


@compiled()
def rates_of_entries(
    view: SchurComplement, user: int, candidates: Candidates, tables: Tables
) -> Float[Array, "entries users modulations"]:
    return _mean_rates(tables, errors_of_entries(view, user, candidates))


def errors_of_entries(
    view: SchurComplement, user: int, candidates: Candidates
) -> Float[Array, "entries users streams count"]:
    def of_turn(schur: Array, leak: Array, errors: Array) -> tuple[Array, Array]:
        # Eliminating the columns of [N | I | (V B)ᴴ] one by one gives both kinds of error as sums of squares.
        streams = candidates.shape[2]
        identity = jnp.broadcast_to(
            jnp.eye(streams)[None, :, :, None], (len(candidates), streams, streams, errors.shape[-1])
        )
        own = identity + jnp.einsum("cta,tsn,csb->cabn", candidates.conj(), schur, candidates)
        rows = jnp.concatenate([own, identity, jnp.einsum("cta,itn->cain", candidates, leak).conj()], axis=2)
        squares = jnp.zeros(())
        for _ in range(streams):
            first, pivot = rows[:, :1, 1:], jnp.maximum(rows[:, :1, :1].real, 1)
            squares += (abs2(first) / pivot)[:, 0, -streams - len(errors) :]
            rows = rows[:, 1:, 1:] - rows[:, 1:, :1] / pivot * first
        return squares[:, :streams], errors[None] + squares[:, streams:]

    own, others = jax.vmap(of_turn, out_axes=1)(*view)
    errors = others.reshape(len(candidates), -1, *own.shape[2:])
    is_own = jnp.arange(errors.shape[1]).reshape(1, -1, 1, 1) == user
    return jnp.where(is_own, own, errors)
