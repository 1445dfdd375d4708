"""Where the ascents begin, and which entries of the modal precoders they may use."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, PRNGKeyArray

from jaxprecode._jax import lapack
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import abs2, as_complex, padded
from jaxprecode.asymptotic.system import Kind, Modal, System
from jaxprecode.asymptotic.user_sums import can_be_summed, is_real, mixes_groups
from jaxprecode.designs.objective import at_full_power
from jaxprecode.model.groups import same_group, stream_modes
from jaxprecode.model.problem import Precoders, Problem

# Start by start, the power on each eigenmode is its gain to one of these powers.
_TILTS = (0.0, 2.0, 0.0, 0.5, 1.0, -0.5, 4.0, 0.25)
_NUDGE = 0.1  # of given precoders, in their own length
_JITTER = 0.05  # diagonal and rank-one precoders can be saddle points, so no start is exactly one


def allowed_entries(system: System, diagonal: Any = False, on_axes: bool = False) -> Bool[Array, "users tx streams"]:
    """Each group's own eigenmodes or, if `diagonal`, each stream's. A search `on_axes` may need no groups."""

    def entries(kind: Kind, coupling: Array, _: Array) -> Array:
        size = len(kind.summed(on_axes))
        modes = stream_modes(coupling, kind.streams, size)
        in_group = modes @ same_group(kind.streams, size).astype(float)
        return jnp.where(diagonal, modes, in_group if size < kind.streams else 1) > 0

    return _for_each_user(system, entries, system.weights)


def draw_starts(
    system: System, key: PRNGKeyArray, count: int, on_axes: bool = False
) -> Complex[Array, "count users tx streams"]:
    """diag(√p) V at any power, which is the form of the optimum. V is the identity first, and then random."""

    def draw(index: Array, noise: Array) -> Array:
        def one_user(kind: Kind, coupling: Array, noise: Array) -> Array:
            noise = as_complex(math.sqrt(2) * noise.real) if on_axes and kind.axis else noise
            size, streams, gains = len(kind.summed(on_axes)), kind.streams, coupling.sum(axis=0)
            mixing = lapack.qr(noise[0, :streams, :streams] * same_group(streams, size))[0]
            mixing = jnp.where(index == 0, jnp.eye(streams), mixing)
            amplitudes = jnp.maximum(gains / gains.max(), 0.01) ** (jnp.array(_TILTS)[index % len(_TILTS)] / 2)
            shaped = amplitudes[:, None] * (stream_modes(coupling, streams, size) @ mixing)
            return shaped / jnp.abs(shaped).max() + _JITTER * noise[1, : kind.tx, :streams]

        return _for_each_user(system, one_user, noise)

    side = max(max(kind.tx, kind.streams) for kind in system.kinds)
    parts = jax.random.normal(key, (2, count, len(system.weights), 2, side, side), jnp.float32).astype(
        float
    ) / math.sqrt(2)
    return jax.vmap(draw)(jnp.arange(count), jax.lax.complex(*parts))


def given_starts(system: System, modal: Modal, key: PRNGKeyArray) -> Complex[Array, "2 users tx streams"]:
    """The precoders as they are, and nudged, since a silent user, stream or eigenmode has no gradient.

    Each user keeps its own way of being summed. One that has none is cut to its groups.
    """
    modal = summable(system, modal)
    exact, unit = summable_part(system, modal), jnp.ones(len(modal))
    given = at_full_power(exact(modal), unit)
    return jnp.stack(
        [given, given + _NUDGE * at_full_power(exact(jax.random.normal(key, modal.shape, modal.dtype)), unit)]
    )


def summable(system: System, modal: Modal) -> Modal:
    """Cut to their groups, for the users whose asymptotic rate could not be summed."""
    return jnp.where(can_be_summed(system, modal)[:, None, None], modal, modal * allowed_entries(system))


def summable_part(system: System, modal: Modal, may_mix: bool = False) -> Callable[[Modal], Modal]:
    """Keeps those changes of `modal` that leave it summed in the same way: real ones, or those within its groups.

    If it `may_mix`, a real X that has both ways keeps the first.
    """

    def own_groups(kind: Kind, coupling: Array, block: Array) -> Array:
        size = len(kind.alphabet)
        together = same_group(kind.streams, size).astype(float)
        power = abs2(block[: kind.tx, : kind.streams]) @ together
        is_used = power.max(axis=1, keepdims=True) > 1e-12 * power.max()
        owner = jnp.argmax(jnp.where(is_used, power, stream_modes(coupling, kind.streams, size)), axis=1)
        return jnp.asarray(together)[owner] > 0

    in_groups, every = _for_each_user(system, own_groups, modal), allowed_entries(system, on_axes=True)
    is_mixed = mixes_groups(system, modal)
    if may_mix:
        is_mixed |= system.by_user(lambda kind: kind.may_mix) & is_real(system, modal)
    return lambda change: jnp.where(is_mixed[:, None, None], change.real * every, change * in_groups)


def _for_each_user(system: System, function: Callable[[Kind, Array, Array], Array], values: Array) -> Array:
    """Stack `function(kind, coupling, value)`, a (tx, streams) array, with zeros for padding."""
    tx, streams = system.coupling.shape[2], max(kind.streams for kind in system.kinds)
    parts = []
    for kind in system.kinds:
        coupling, own = kind.pick(system.coupling)[..., : kind.tx], kind.pick(values)
        parts.append(padded(jax.vmap(functools.partial(function, kind))(coupling, own), tx, streams))
    return system.in_user_order(parts)


@compiled()
def random_precoders(problem: Problem, key: PRNGKeyArray) -> Precoders:
    system = System.of(problem)
    allowed = allowed_entries(system)
    return system.from_modal(
        at_full_power(jax.random.normal(key, allowed.shape, system.u_tx.dtype) * allowed, system.powers)
    )
