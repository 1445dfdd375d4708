"""The optimum for Gaussian inputs and statistical CSI: B = U_T Λ^½."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import abs2, adjoint, epsilon, only_if, without_idle_outputs
from jaxprecode.asymptotic.system import System, stack_padded
from jaxprecode.design.objective import power_change
from jaxprecode.design.starts import allowed_entries
from jaxprecode.model.draws import even_channels
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem

_MAX_SWEEPS = 300


class _State(NamedTuple):
    shares: Float[Array, "users tx"]  # of each user's power, on each eigenmode
    change: Float[Array, ""]
    sweeps: Array


@compiled()
def gaussian_design(problem: Problem, key: PRNGKeyArray) -> tuple[Precoders, Bool[Array, ""]]:
    """Gauss–Seidel over users on a sampled E log det, and whether it converged. `problem` has no samples.

    Each update water-fills a quadratic model, so a mode that is not worth using gets exactly no power.
    """
    live, problem = System.of(problem), jax.lax.stop_gradient(problem)  # derivatives hold the shares fixed
    system, prefixes = System.of(problem), Prefixes.of(problem.weights)
    modes = allowed_entries(system, diagonal=True)
    modes &= jnp.cumsum(modes, axis=2) == 1
    usable = modes.any(axis=2)
    channels = _modal_channels(problem, system, key)

    def update_user(user: Array, shares: Array) -> Array:
        def of_prefix(members: Array) -> tuple[tuple[Array, Array], None]:
            return only_if(members[user], lambda: _derivatives(channels, shares * members[:, None], user), flat), None

        flat = (jnp.zeros(shares.shape[1]), jnp.zeros(shares.shape[1]))
        (slope, curvature), _ = prefixes.weighted_sum(of_prefix, (flat, None))
        filled = _water_fill(shares[user], slope, curvature, usable[user] & (curvature > 0))
        return shares.at[user].set(jnp.where(curvature.max() > 0, filled, shares[user]))

    def sweep(state: _State) -> _State:
        shares = loops.fori_loop(0, len(state.shares), update_user, state.shares)
        change = jnp.abs(shares - state.shares) / jnp.maximum(shares + state.shares, 1e-30)
        return _State(shares, change.max(), state.sweeps + 1)

    tolerance = max(1e-4, epsilon() ** 0.4)
    first = _State(usable / usable.sum(axis=1, keepdims=True, dtype=float), jnp.array(jnp.inf, float), jnp.array(0))
    last = loops.while_loop(lambda state: (state.change > tolerance) & (state.sweeps < _MAX_SWEEPS), sweep, first)
    amplitudes = jnp.sqrt(last.shares * system.powers[:, None]) * power_change(live.powers)[:, None]
    return live.from_modal(amplitudes[..., None] * modes), last.change <= tolerance


def _modal_channels(problem: Problem, system: System, key: PRNGKeyArray) -> Complex[Array, "count outputs users tx"]:
    """√P H U_T, with no more outputs than inputs."""
    users, rx, tx = system.coupling.shape
    count = 2 ** int(np.clip(20 - math.log2(rx * users * tx), 5, 12))
    draws = even_channels(problem, key, count)
    stacked = stack_padded([draw.reshape(count * rx, -1) for draw in draws])
    modal = jnp.sqrt(system.powers)[:, None, None] * (stacked @ system.u_tx)
    joint = jnp.swapaxes(modal, 0, 1).reshape(count, rx, users * tx)
    return without_idle_outputs(joint).reshape(count, -1, users, tx)


def _derivatives(channels: Array, shares: Array, user: Array) -> tuple[Float[Array, " tx"], Float[Array, " tx"]]:
    """The slope of E log det in one user's shares, and a diagonal bound on its curvature."""
    count, outputs, _, _ = channels.shape
    loaded = (channels * jnp.sqrt(shares)[None, None]).reshape(count, outputs, -1)
    noise = jnp.maximum(1, 4 * epsilon() * abs2(loaded).sum(axis=(1, 2), keepdims=True))
    factor = jnp.linalg.cholesky(noise * jnp.eye(outputs)[None] + loaded @ adjoint(loaded))
    whitened = jax.scipy.linalg.solve_triangular(factor, channels[:, :, user], lower=True)
    return abs2(whitened).sum(axis=1).mean(axis=0), abs2(adjoint(whitened) @ whitened).mean(axis=0).sum(axis=1)


def _water_fill(shares: Array, slope: Array, curvature: Array, usable: Array) -> Float[Array, " tx"]:
    """max(0, share + (slope − ν) / curvature), at the level ν where the shares add up to one."""
    widths = jnp.where(usable, 1 / curvature, 0)
    # Heights are taken from the top, since at low SNR the widths are huge and the shares tiny beside them.
    heights = jnp.where(usable, slope - slope.max() + shares * curvature, -jnp.inf)
    heights = jnp.where(usable, heights - heights.max(), 0)
    order = jnp.argsort(jnp.where(usable, -heights, jnp.inf))
    level = jnp.max((jnp.cumsum((heights * widths)[order]) - 1) / jnp.cumsum(widths[order]))
    filled = jnp.maximum(heights - level, 0) * widths
    return filled / filled.sum()
