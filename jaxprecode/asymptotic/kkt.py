"""The Karush–Kuhn–Tucker conditions of the design problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprecode._jax.numerics import abs2
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.text import summarised

_FLAT = 0.01  # bit; a gradient this small is mostly integration error, and is not measured against itself


@summarised()
class KKTConditions(NamedTuple):
    """How far precoders are from ∇_k = κ_k B_k, tr(B_k B_kᴴ) ≤ P_k and κ_k (P_k − tr(B_k B_kᴴ)) = 0.

    Attributes:
        multipliers: the κ_k that fit best, in bit/s/Hz per unit of power. None may be negative.
        stationarity: ‖∇ − κ B‖ / ‖∇‖, with each user's power scaled to one.
        feasibility: the largest relative excess of power, or zero.
        slackness: the largest κ_k |P_k − tr(B_k B_kᴴ)|, in bit/s/Hz.
    """

    multipliers: Float[Array, " users"]
    stationarity: Float[Array, ""]
    feasibility: Float[Array, ""]
    slackness: Float[Array, ""]


def kkt_conditions(system: System, modal: Modal, gradient: Modal) -> KKTConditions:
    gradient = gradient * system.is_decoded[:, None, None]  # the others' precoders are given
    used, powers = abs2(modal).sum(axis=(1, 2)), system.powers
    multipliers = jnp.sum(gradient * modal.conj(), axis=(1, 2)).real / jnp.where(used > 0, used, 1)

    return KKTConditions(
        multipliers,
        _share_of(system, gradient, gradient - multipliers[:, None, None] * modal),
        jnp.max(jnp.maximum(used - powers, 0) / jnp.where(powers > 0, powers, 1)),
        jnp.max(multipliers * jnp.abs(powers - used)),
    )


def per_antenna_residual(system: System, modal: Modal, gradient: Modal) -> Float[Array, ""]:
    """The stationarity where each antenna has a multiplier. Grouped users, with more constraints, do not count."""
    rows, slopes = system.u_tx @ modal, system.u_tx @ gradient
    used = abs2(rows).sum(axis=2, keepdims=True)
    multipliers = jnp.sum(slopes * rows.conj(), axis=2, keepdims=True).real / jnp.where(used > 0, used, 1)
    counts = system.by_user(lambda kind: kind.groups == 1)[:, None, None]
    return _share_of(system, slopes, counts * (slopes - multipliers * rows))


def _share_of(system: System, gradient: Modal, residual: Modal) -> Float[Array, ""]:
    powers = system.powers * system.is_decoded
    whole, part = (jnp.sqrt(abs2(each).sum(axis=(1, 2)) @ powers) for each in (gradient, residual))
    return part / jnp.maximum(whole, _FLAT * system.weights.max())
