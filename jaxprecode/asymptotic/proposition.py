"""Proposition 2 of the paper, term by term: corrected, and as printed.

This is for inspection, not for speed. It is NumPy, and sums the posterior literally, so it shares no kernel
with the rate. Terms are in nats. The leading axes (m, n) of a term name the entry conj(B_l)[m, n] that it is
a derivative in. `docs/maths.md` lists the corrections. The total does not depend on Ξ, so only tests of the single
terms can show an error in it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxprecode._jax.compiling import compiled
from jaxprecode.asymptotic import fixed_point
from jaxprecode.asymptotic.system import System
from jaxprecode.asymptotic.user_sums import user_sums
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.constellations import all_vectors, alphabet_size
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, User, checked_precoders, require_known_channel
from jaxprecode.model.stand_ins import require_fixed_points, require_uniform
from jaxprecode.model.types import Matrices
from jaxprecode.sums.information import nodes_for
from jaxprecode.sums.noise import DEFAULT_RULE, Nodes, NoiseRule, checked_rule
from jaxprecode.text import summarised


class UserState(NamedTuple):
    """One user at the fixed point of a prefix."""

    gamma: Float[np.ndarray, " rx"]
    psi: Float[np.ndarray, " tx"]
    t: Float[np.ndarray, " tx"]
    mmse: Complex[np.ndarray, "streams streams"]
    xi: Complex[np.ndarray, "streams*streams tx*streams"]  # Ξ = ∂vec(E)/∂vec(conj(B)), at fixed T


class Terms(NamedTuple):
    """What prefix k adds to the gradient of user l. The dictionaries have an entry for each user t."""

    delta: Complex[np.ndarray, "m n streams streams"]  # Δ = ∂E_l
    q: Complex[np.ndarray, "m n tx tx"]  # Q = ∂(B_l E_l B_lᴴ)
    theta: Complex[np.ndarray, "m n tx"]  # θ = ∂ψ_l
    ell: Complex[np.ndarray, "m n rx rx"]  # L = ∂R
    omega: dict[int, Complex[np.ndarray, "m n rx"]]  # ω = −∂γ_t
    d: dict[int, Complex[np.ndarray, "m n tx streams"]]  # D, the change of √T_t B_t
    theta1: dict[int, Complex[np.ndarray, "m n"]]  # Θ1 = ∂I(d_t; z_t)
    theta2: dict[int, Complex[np.ndarray, "m n"]]  # Θ2 = ∂(γ_tᵀ G_t ψ_t)
    theta3: Complex[np.ndarray, "m n"]  # Θ3 = ∂ log det(I + R)

    @property
    def total(self) -> Complex[np.ndarray, "m n"]:
        return sum((self.theta1[t] - self.theta2[t] for t in self.theta1), self.theta3)


@summarised()
class Proposition(NamedTuple):
    """Users are numbered from 0 in their own order. Prefix k holds the k + 1 heaviest, where its Δ_k > 0.

    Attributes:
        gradient: ∂WSR/∂conj(B_l) for each user, in bits.
        terms: by (k, l).
        states: by (k, t).
    """

    gradient: tuple[Complex[np.ndarray, "tx streams"], ...]
    terms: dict[tuple[int, int], Terms]
    states: dict[tuple[int, int], UserState]


@on_the_host("kkt_gradient can")
def proposition2(problem: Problem, precoders: Matrices, rule: NoiseRule = DEFAULT_RULE) -> Proposition:
    """The paper's Proposition 2 with its misprints corrected: ∂WSR/∂conj(B_l) = log2(e) Σ_k Δ_k (Σ_t (Θ1 − Θ2) + Θ3).

    Its chain-rule terms cancel, which leaves `kkt_gradient`.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.

    Returns:
        The gradient in bits, and every term in nats.
    """
    return _proposition(problem, precoders, rule, printed=False)


@on_the_host("kkt_gradient can")
def proposition2_as_printed(problem: Problem, precoders: Matrices, rule: NoiseRule = DEFAULT_RULE) -> Proposition:
    """The proposition with its misprints. **This is not the gradient**; it is here to show the error.

    Args:
        problem: the users, with finite alphabets and one stream for each antenna.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.

    Returns:
        The printed formula's value, and its terms.
    """
    for number, user in enumerate(problem.users, 1):
        if user.streams != user.channel.tx or user.modulation.is_gaussian:
            raise InputError(f"user {number}: the printed formula needs a finite alphabet and one stream per antenna")
    return _proposition(problem, precoders, rule, printed=True)


def require_formable(problem: Problem, rule: NoiseRule) -> None:
    """Raise a `ValueError` where the terms would take too long to sum, or too much room."""
    require_fixed_points(problem.alphabet)
    require_uniform(problem.alphabet, "Proposition 2")
    require_known_channel(problem, "Proposition 2")
    if problem.has_mean:
        raise InputError("Proposition 2 does not cover a channel with a mean")
    if any(user.is_grouped for user in problem.users):
        raise InputError("Proposition 2 does not cover per-group precoding")
    prefixes = len({float(user.weight) for user in problem.users})
    work = entries = 0
    for user in problem.users:
        alphabet, tx = (user.modulation,) * user.streams, user.channel.tx
        nodes = nodes_for(alphabet, rule, 1)
        work += 0 if nodes is None else alphabet_size(alphabet) * len(nodes.weights)
        entries += tx * user.streams * (problem.rx**2 + len(problem.users) * (problem.rx + tx * user.streams))
    limits.require_at_most(prefixes * work, 2**28, "exponentials in the literal sums of Proposition 2")
    limits.require_at_most(prefixes * entries, 2**24, "entries in the terms of Proposition 2")


def _proposition(problem: Problem, precoders: Sequence[Any], rule: NoiseRule, printed: bool) -> Proposition:
    require_formable(problem, checked_rule(rule))
    given = checked_precoders(problem, precoders)
    users, blocks = problem.users, [np.asarray(block) for block in given]
    prefixes = Prefixes.of(problem)
    order = np.argsort(prefixes.places).tolist()
    found = Proposition(tuple(np.zeros_like(block) for block in blocks), {}, {})
    for k in np.flatnonzero(prefixes.steps).tolist():
        members = order[: k + 1]
        solved, converged = _psi(problem.without_samples(), given, prefixes.members[k], rule)
        if not converged:
            raise RuntimeError("the fixed point did not converge: compute in float64")
        psi = {t: np.asarray(solved[t, : users[t].channel.tx], float) for t in members}
        interference = sum(_on_basis(users[t].channel.u_rx, users[t].channel.coupling @ psi[t]) for t in members)
        inverse = np.linalg.inv(np.eye(problem.rx) + interference)
        states = {t: _state(users[t], blocks[t], psi[t], inverse, rule, printed) for t in members}
        found.states.update({(k, t): state for t, state in states.items()})
        for user in members:
            found.terms[k, user] = _terms(users, blocks, states, inverse, user, printed)
            found.gradient[user][...] += float(prefixes.steps[k]) * found.terms[k, user].total / math.log(2)
    return found


@compiled("rule")
def _psi(problem: Problem, precoders: Precoders, members: Array, rule: NoiseRule) -> tuple[Array, Array]:
    system = System.of(problem)
    modal = system.to_modal(precoders) * members[:, None, None]
    sums_of = user_sums(system, rule)
    losses, converged = fixed_point.solve(fixed_point.on_model(system, modal, sums_of), modal)
    return sums_of(modal, fixed_point.gains_at(system, losses)).psi, converged


def _state(
    user: User, precoder: np.ndarray, psi: np.ndarray, inverse: np.ndarray, rule: NoiseRule, printed: bool
) -> UserState:
    gamma = _diagonal_on(user.channel.u_rx, inverse).real
    t = np.asarray(user.channel.coupling).T @ gamma
    weighted = _on_basis(user.channel.u_tx, t) @ precoder  # T B
    gram = precoder.conj().T @ weighted
    nodes = nodes_for((user.modulation,) * user.streams, rule, 1)
    if nodes is None:
        mmse = np.linalg.inv(np.eye(user.streams) + gram)
        fourth = np.einsum("in,qj->jinq", mmse, mmse)
    else:
        mmse, fourth = _posterior_moments(user, gram, nodes, printed)
    xi = -np.einsum("jinq,mq->jinm", fourth, weighted).reshape(user.streams**2, -1)
    return UserState(gamma, psi, t, mmse, xi)


def _posterior_moments(user: User, gram: np.ndarray, nodes: Nodes, printed: bool) -> tuple[np.ndarray, np.ndarray]:
    """E, and E[Φ_in Φ_qj + conj(Ψ_jn) Ψ_iq] with the axes (j, i, n, q)."""
    size = user.streams
    powers, modes = np.linalg.eigh(gram)
    channel = _on_basis(modes, np.sqrt(np.maximum(powers, 0)))
    vectors = all_vectors((user.modulation,) * size).T
    signals = vectors @ channel.T
    mmse, fourth = np.zeros((size, size), complex), np.zeros((size,) * 4, complex)
    for chunk in np.array_split(np.arange(len(nodes.weights)), -(-len(nodes.weights) * len(vectors) // 2**17)):
        sent, noise = (np.asarray(part[:size, chunk] + 1j * part[size:, chunk]).T for part in (nodes.sent, nodes.noise))
        exponent = 2 * _as_reals(sent @ channel.T + noise) @ _as_reals(signals).T - np.sum(np.abs(signals) ** 2, axis=1)
        posterior = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        mean, weights = _expected(posterior, vectors), nodes.weights[chunk]
        error = sent - mean
        if printed:
            phi, pseudo = _outer(error, error.conj()), _outer(error, error)
        else:
            phi = _expected(posterior, _outer(vectors, vectors.conj())) - _outer(mean, mean.conj())
            pseudo = _expected(posterior, _outer(vectors, vectors)) - _outer(mean, mean)
        mmse += np.tensordot(weights, _outer(error, error.conj()), 1)
        fourth += np.einsum("vin,vqj->jinq", weights[:, None, None] * phi, phi, optimize=True)
        fourth += np.einsum("vjn,viq->jinq", weights[:, None, None] * pseudo.conj(), pseudo, optimize=True)
    return mmse, fourth


def _expected(posterior: Float[np.ndarray, "nodes vectors"], values: np.ndarray) -> np.ndarray:
    """Of complex values for each vector. A real product takes half the work."""
    return np.tensordot(posterior, _as_reals(values), 1).view(complex)


def _as_reals(values: Complex[np.ndarray, "*rows n"]) -> Float[np.ndarray, "*rows 2*n"]:
    return np.ascontiguousarray(values, complex).view(float)


def _terms(
    users: Sequence[User],
    precoders: list[np.ndarray],
    states: dict[int, UserState],
    inverse: np.ndarray,
    user: int,
    printed: bool,
) -> Terms:
    channel, precoder, members = users[user].channel, precoders[user], list(states)
    tx, streams = precoder.shape
    units = np.eye(tx * streams).reshape(tx, streams, tx, streams)  # e_m e_nᴴ
    delta = states[user].xi.reshape(streams, streams, streams, tx).transpose(3, 2, 1, 0)
    q = precoder @ delta @ precoder.conj().T + precoder @ states[user].mmse @ units.swapaxes(2, 3)
    theta = _diagonal_on(channel.u_tx, q)
    ell = _on_basis(channel.u_rx, theta @ np.asarray(channel.coupling).T)
    terms = Terms(delta, q, theta, ell, {}, {}, {}, {}, np.einsum("ij,mnji->mn", inverse, ell))
    whitened = inverse @ ell @ inverse

    for t in members[members.index(user) :] if printed else members:
        state, own, block = states[t], users[t].channel, precoders[t]
        coupling, root = np.asarray(own.coupling), _on_basis(own.u_tx, np.sqrt(state.t))
        terms.omega[t] = omega = _diagonal_on(own.u_rx, whitened)
        # Where t is zero, so is Gᵀω, and their ratio tends to zero.
        ratio = (omega @ coupling) / np.sqrt(np.where(state.t > 0, state.t, 1))
        chain = (-0.5 if printed else -1) * _on_basis(own.u_tx, ratio) @ block
        direct = root @ units if t == user else np.zeros_like(chain)
        terms.d[t] = chain + direct
        left = (block @ state.mmse @ block.conj().T if printed else state.mmse) @ block.conj().T @ root
        through_t, through_b = (np.einsum("ij,mnji->mn", left, part) for part in (chain, direct))
        terms.theta1[t] = through_t + (through_b if printed else through_b.conj())
        terms.theta2[t] = -omega @ coupling @ state.psi
        if (user == members[-1]) if printed else (t == user):
            terms.theta2[t] += theta @ (state.gamma @ coupling)
    return terms


def _on_basis(basis: Any, diagonal: np.ndarray) -> np.ndarray:
    """U diag(x) Uᴴ."""
    return (np.asarray(basis) * diagonal[..., None, :]) @ np.asarray(basis).conj().T


def _diagonal_on(basis: Any, matrix: np.ndarray) -> np.ndarray:
    """diag(Uᴴ M U)."""
    return np.sum(np.asarray(basis).conj() * (matrix @ np.asarray(basis)), axis=-2)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None]
