"""Rates behind LMMSE and SIC, from the Gram matrix of all users' channels alone.

Users stand in the order of their weights, so that with cancellation each meets those before it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode.adaptation.choice import Blocks, Channels, Choice, Goal, Menu, ranks, with_block
from jaxprecode.numerics import abs2, adjoint, compiled, full_precision, matrix_by_matrix, triangular_inverse
from jaxprecode.receivers.bit_rates import Tables, bit_rate

Gram = Complex[Array, "users tx users tx count"]
_ENTRIES = 8  # of a menu, in one call


class LinearScorer:
    """A linear filter does not depend on the modulations, so each user's best is one look-up."""

    def __init__(self, channels: Channels, tables: Tables, goal: Goal, cancels: bool) -> None:
        self.gram, self.tables, self.goal, self.cancels = _gram(channels), jax.device_put(tables), goal, cancels

    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        return self._every_rate(choice.blocks)[np.arange(len(choice.blocks)), choice.modulations]

    def scored(self, blocks: Blocks, modulations: Int[np.ndarray, " users"] | None = None) -> Choice:
        rates = self._every_rate(blocks)
        return Choice(blocks, rates.argmax(axis=1), self.goal.score(rates.max(axis=1), ranks(blocks).sum()))

    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        (value, _), gradient = jax.device_get(
            goal_and_slope(choice.blocks, self.gram, self.tables, self.goal, self.cancels)
        )
        return float(value), gradient.conj()

    def alone(self, user: int, menu: Menu) -> Complex[np.ndarray, "tx streams"]:
        rates = self._of_entries(_lone_view(self.gram, user, menu.shape[2]), 0, menu)
        return menu[np.argmax(rates.max(axis=(1, 2)) * (1 - 1e-9 * np.arange(len(menu))))]

    def respond(self, choice: Choice, user: int, menu: Menu) -> Choice:
        others = with_block(choice.blocks, user, 0 * menu[0])
        rates = self._of_entries(view_of_user(self.gram, others, user, self.cancels), user, menu)
        scores = self.goal.score(rates.max(axis=2), ranks(others).sum() + ranks(menu))
        best = np.nanargmax(scores)
        return Choice(with_block(others, user, menu[best]), rates[best].argmax(axis=1), scores[best])

    def _of_entries(self, view: "View", user: int, menu: Menu) -> Float[np.ndarray, "entries users modulations"]:
        groups = np.resize(menu, (-(-len(menu) // _ENTRIES), _ENTRIES, *menu.shape[1:]))
        return np.concatenate([rates_of_entries(view, user, group, self.tables) for group in groups])[: len(menu)]

    def _every_rate(self, blocks: Blocks) -> Float[np.ndarray, "users modulations"]:
        return np.asarray(goal_and_slope(blocks, self.gram, self.tables, self.goal, self.cancels)[0][1])


@compiled()
def _gram(channels: Channels) -> Gram:
    return jnp.einsum("nrkt,nrls->ktlsn", channels.conj(), channels)


@compiled("cancels")
@functools.partial(jax.value_and_grad, has_aux=True)
def goal_and_slope(blocks: Blocks, gram: Gram, tables: Tables, goal: Goal, cancels: bool) -> tuple[Array, Array]:
    users, _, streams = blocks.shape
    # AᴴA is Hermitian, so B and its adjoint have equal shares in the gradient, and one of them is enough.
    frozen = lax.stop_gradient(blocks)
    errors = _errors(_precision(_half_precoded(gram, frozen), 2 * blocks - frozen), users if cancels else 1)
    rates = _mean_rates(tables, errors.T.reshape(users, streams, -1))
    return goal.of(rates.max(axis=1)), rates


def _half_precoded(gram: Gram, blocks: Blocks) -> Complex[Array, "all_streams users tx count"]:
    """Aᴴ [H_1, …]."""
    return jnp.einsum("kta,ktlsn->kalsn", blocks.conj(), gram).reshape(-1, *gram.shape[2:])


def _precision(half: Array, blocks: Blocks) -> Complex[Array, "count all_streams all_streams"]:
    """I + AᴴA."""
    size, count = len(half), half.shape[-1]
    return jnp.eye(size)[None] + jnp.einsum("ilsn,lsb->nilb", half, blocks).reshape(count, size, size)


def _inverse_factors(precision: Array, turns: int) -> tuple[Array, Array]:
    """L⁻¹ for L Lᴴ = I + AᴴA; and the same with each column cut off after the streams of its own turn."""
    cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    inverse = matrix_by_matrix(lambda matrix: triangular_inverse(cholesky(matrix), lower=True), precision)
    turn = np.arange(inverse.shape[-1]) * turns // inverse.shape[-1]
    return inverse, inverse if turns == 1 else inverse * (turn[None, :, None] <= turn[None, None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _errors(precision: Array, turns: int) -> Float[Array, "count all_streams"]:
    """Each stream's mean square error."""
    return abs2(_inverse_factors(precision, turns)[1]).sum(axis=1)


@_errors.defjvp
@full_precision
def _errors_tangent(turns: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """−vᴴ dM v, for the stream's column v of the inverse: two products, where autodiff takes four solves more."""
    inverse, cut = _inverse_factors(*primals, turns)
    columns = adjoint(inverse) @ cut
    return abs2(cut).sum(axis=1), -jnp.sum(columns.conj() * (tangents[0] @ columns), axis=1).real


def _mean_rates(tables: Tables, errors: Float[Array, "*users streams count"]) -> Float[Array, "*users modulations"]:
    capacity = lax.optimization_barrier(-jnp.log(errors))
    rates = [bit_rate(tables, np.array(index), capacity).sum(axis=(-2, -1)) for index in range(len(tables))]
    return jnp.stack(rates, axis=-1) / errors.shape[-1]


View = tuple[
    Complex[Array, "turns tx tx count"], Complex[Array, "turns others tx count"], Float[Array, "turns others count"]
]


@compiled("cancels")
def view_of_user(gram: Gram, others: Blocks, user: int, cancels: bool) -> View:
    """What one user's choice acts on: the Schur complement Q of its channel, and the others' V and errors e.

    With N = I + Bᴴ Q B, its own errors are diag N⁻¹, and the others' are e + diag(V B N⁻¹ Bᴴ Vᴴ).
    """
    users, tx, count = gram.shape[2:]
    turns, half = users if cancels else 1, _half_precoded(gram, others)
    inverse, cut = _inverse_factors(_precision(half, others), turns)
    whitened = inverse @ jnp.moveaxis(half[:, user], -1, 0)
    by_turn = whitened.reshape(count, turns, -1, tx)
    schur = jnp.moveaxis(gram[user, :, user], -1, 0)[:, None] - jnp.cumsum(adjoint(by_turn) @ by_turn, axis=1)
    parts = schur, (adjoint(cut) @ whitened).reshape(by_turn.shape), abs2(cut).sum(axis=1).reshape(count, turns, -1)
    return tuple(jnp.moveaxis(part, 0, -1) for part in parts)  # type: ignore[return-value]


@compiled("streams")
def _lone_view(gram: Gram, user: int, streams: int) -> View:
    tx, count = gram.shape[3:]
    return gram[user, :, user][None], jnp.zeros((1, streams, tx, count), gram.dtype), jnp.ones((1, streams, count))


@compiled()
def rates_of_entries(view: View, user: int, menu: Menu, tables: Tables) -> Float[Array, "entries users modulations"]:
    def of_turn(schur: Array, leak: Array, errors: Array) -> tuple[Array, Array]:
        # Eliminating the columns of [N | I | (V B)ᴴ] one by one gives both kinds of error as sums of squares.
        streams = menu.shape[2]
        identity = jnp.broadcast_to(jnp.eye(streams)[None, :, :, None], (len(menu), streams, streams, errors.shape[-1]))
        own = identity + jnp.einsum("cta,tsn,csb->cabn", menu.conj(), schur, menu)
        rows = jnp.concatenate([own, identity, jnp.einsum("cta,itn->cain", menu, leak).conj()], axis=2)
        squares = jnp.zeros(())
        for _ in range(streams):
            first, pivot = rows[:, :1, 1:], jnp.maximum(rows[:, :1, :1].real, 1)
            squares += (abs2(first) / pivot)[:, 0, -streams - len(errors) :]
            rows = rows[:, 1:, 1:] - rows[:, 1:, :1] / pivot * first
        return squares[:, :streams], errors[None] + squares[:, streams:]

    own, others = jax.vmap(of_turn, out_axes=1)(*view)
    errors = others.reshape(len(menu), -1, *own.shape[2:])
    return _mean_rates(tables, errors.at[:, user].set(own[:, jnp.minimum(user, own.shape[1] - 1)]))
