"""Definition 1 and Proposition 1 of Wu, Wen, Xiao, Gao and Schober (ICC 2014), with the paper's equation numbers.

In a large system each user k sees a fixed channel of its own, z = √T_k B_k d + v (9). Only the eigenvalues t_k of T_k
depend on the other users, so precoders are held as X = U_Tᴴ B, and that channel is diag(√t) X. Rates are in nats.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxprecode._jax.derivatives import stationary
from jaxprecode._jax.numerics import abs2, complex_moments, epsilon, inverse_factor, real_matrix
from jaxprecode.asymptotic.system import Modal, PerMode, System


class Sums(NamedTuple):
    """The expectations over each user's symbols and noise in (9). E is the MMSE matrix of d, and Ω = B E Bᴴ (11)."""

    information: Float[Array, " users"]  # I(d; z), (16)
    psi: PerMode  # ψ_m = u_T,mᴴ Ω u_T,m, (13)
    shaped_mmse: Modal  # X E


SumsOf = Callable[[Modal, PerMode], Sums]  # from X and t. `user_sums.py` has the ways to compute them


class Sweep(NamedTuple):
    """The equations, taken once from given t. At a fixed point the same t comes out."""

    t: PerMode
    rate: Float[Array, ""]  # f
    gradient: Modal  # ∂f/∂conj(X) = diag(t) X E: all that is left of (19), as f is stationary in γ and ψ


class Equations(NamedTuple):
    """A fixed point x = g(x) for given precoders, as its solver sees it. At x = 0, all symbols are known."""

    sweep: Callable[[Array], tuple[Array, Array, Modal]]  # from x: g(x), f and ∂f/∂conj(X)
    strength: Float[Array, " users"]  # the power that arrives
    owners: Int[np.ndarray, " n"]  # the user of each entry of x
    full_error: Float[Array, " n"]  # the x at which no symbol is known
    floor: float  # of x
    direct_rate: Any = None  # from x: the part of f that, x being stationary, has all its derivative in the channel


def sweep(system: System, modal: Modal, t: PerMode, sums_of: SumsOf, is_solved: bool = False) -> Sweep:
    """Definition 1, t → ψ → R → γ → t, and Proposition 1 for the set A of users whose X is not zero.

    f(A) = Σ_k I(d_k; z_k) + log det(I + R) − Σ_k γ_kᵀ G_k ψ_k        (14), (15)

    Where t `is_solved` for, f is stationary in it and in ψ.
    """
    information, psi, shaped_mmse = sums_of(modal, t)
    if is_solved:
        psi = stationary(psi)
    gamma, log_det = _gamma_and_log_det(system, _interference(system, psi))
    rate = information.sum() + log_det - jnp.sum(t * psi)
    gradient = t[..., None] * shaped_mmse
    if system.probing is not None:
        gradient -= _costs_of_estimating(system, gamma, psi)[..., None] * system.probing.modal
    return Sweep(_gains(system, gamma), rate, gradient)


def _costs_of_estimating(system: System, gamma: Float[Array, "users rx"], psi: PerMode) -> PerMode:
    """c = −∂f/∂p through the pilots. More power on a mode adds to the noise, but shrinks the estimate's error.

    c_m = Σ_n G_error (γ⁰_n − γ_n) − τ Σ_n G_error² (γ_n ψ_m + (γ⁰_n − γ_n) p_m),    γ⁰_n = u_nᴴ C⁻¹ u_n
    """
    assert system.estimator is not None and system.probing is not None
    powers = abs2(system.probing.modal).sum(axis=2)
    errors = system.estimator.errors(powers)
    lost = (system.free_gammas - gamma)[..., None]
    shrinking = system.estimator.sensitivities * errors
    return jnp.sum(errors * (lost - shrinking * (gamma[..., None] * psi[:, None] + lost * powers[:, None])), axis=1)


def gains_under(system: System, psi: PerMode) -> PerMode:
    """The t that these errors ψ leave."""
    return _gains(system, _gamma_and_log_det(system, _interference(system, psi))[0])


def _gains(system: System, gamma: Float[Array, "users rx"]) -> PerMode:
    """t_k = G_kᵀ γ_k, the eigenvalues of T_k = U_T diag(G_kᵀ γ_k) U_Tᴴ (12)."""
    return jnp.sum(system.coupling * gamma[..., None], axis=1)


def _interference(system: System, psi: PerMode) -> Complex[Array, "rx rx"]:
    """R = Σ_k R_k, where R_k = U_R diag(G_k ψ_k) U_Rᴴ (12). The paper uses this sum without defining it."""
    loads = jnp.sum(system.coupling * jnp.maximum(psi, 0)[:, None], axis=2)
    return complex_moments((system.rx_modes * loads.reshape(1, -1)) @ system.rx_modes.T)


def _gamma_and_log_det(system: System, r: Complex[Array, "rx rx"]) -> tuple[Float[Array, "users rx"], Float[Array, ""]]:
    """γ_n = u_R,nᴴ (I + R)⁻¹ u_R,n (13), and log det(I + R)."""
    # Where rounding in R exceeds the noise, it stands in for the noise, so that I + R stays positive.
    noise = lax.stop_gradient(jnp.maximum(1, 4 * epsilon() * jnp.trace(r).real))
    whitening, log_det = inverse_factor(noise * jnp.eye(len(r)) + r)
    return jnp.sum((real_matrix(whitening) @ system.rx_modes) ** 2, axis=0).reshape(-1, len(r)), log_det
