"""Where the ascents begin, and which entries of the modal precoders they may use."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, PRNGKeyArray

from jaxprecode._jax.numerics import as_complex
from jaxprecode.asymptotic.system import Kind, System, in_user_order, padded
from jaxprecode.design.objective import at_full_power
from jaxprecode.model.groups import same_group, stream_modes
from jaxprecode.model.problem import Precoders, Problem

# Start by start, the power on each eigenmode is its gain to one of these powers.
_TILTS = (0.0, 2.0, 0.0, 0.5, 1.0, -0.5, 4.0, 0.25)
_JITTER = 0.05  # diagonal and rank-one precoders can be saddle points, so no start is exactly one


def allowed_entries(system: System, diagonal: Bool[Array, ""]) -> Bool[Array, "users tx streams"]:
    """Each group's own eigenmodes or, if `diagonal`, each stream's."""

    def entries(kind: Kind, coupling: Array, _: Array) -> Array:
        modes = stream_modes(coupling, kind.streams, len(kind.alphabet))
        in_group = modes @ same_group(kind.streams, len(kind.alphabet)).astype(float)
        return jnp.where(diagonal, modes, in_group if kind.groups > 1 else 1) > 0

    return _for_each_user(system, entries, system.weights)


def draw_starts(system: System, key: PRNGKeyArray, count: int) -> Complex[Array, "count users tx streams"]:
    """diag(√p) V at any power, which is the form of the optimum. V is the identity first, and then random."""

    def draw(index: Array, key: PRNGKeyArray) -> Array:
        def one_user(kind: Kind, coupling: Array, noise: Array) -> Array:
            noise = as_complex(math.sqrt(2) * noise.real) if kind.on_axes else noise
            size, streams, gains = len(kind.alphabet), kind.streams, coupling.sum(axis=0)
            mixing = jnp.linalg.qr(noise[0, :streams, :streams] * same_group(streams, size))[0]
            mixing = jnp.where(index == 0, jnp.eye(streams), mixing)
            amplitudes = jnp.maximum(gains / gains.max(), 0.01) ** (jnp.array(_TILTS)[index % len(_TILTS)] / 2)
            shaped = amplitudes[:, None] * (stream_modes(coupling, streams, size) @ mixing)
            return shaped / jnp.abs(shaped).max() + _JITTER * noise[1, : kind.tx, :streams]

        side = max(max(kind.tx, kind.streams) for kind in system.kinds)
        noise = jax.random.normal(key, (len(system.weights), 2, side, side), jnp.result_type(complex))
        return _for_each_user(system, one_user, noise)

    return jax.vmap(draw)(jnp.arange(count), jax.random.split(key, count))


def _for_each_user(system: System, function: Callable[[Kind, Array, Array], Array], values: Array) -> Array:
    """Stack `function(kind, coupling, value)`, a (tx, streams) array, with zeros for padding."""
    tx, streams = system.coupling.shape[2], max(kind.streams for kind in system.kinds)
    parts = []
    for kind in system.kinds:
        coupling, own = kind.pick(system.coupling)[..., : kind.tx], kind.pick(values)
        parts.append(padded(jax.vmap(functools.partial(function, kind))(coupling, own), tx, streams))
    return in_user_order(system.kinds, parts)


def random_precoders(problem: Problem, key: PRNGKeyArray) -> Precoders:
    system = System.of(problem)
    allowed = allowed_entries(system, jnp.array(False))
    return system.from_modal(
        at_full_power(jax.random.normal(key, allowed.shape, system.u_tx.dtype) * allowed, system.powers)
    )
