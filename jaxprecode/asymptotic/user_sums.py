"""The constellation sums of all users, vmapped, with their two shortcuts: groups of streams, and a QAM's axes.

Whether a shortcut holds is decided here alone, from the points and the precoders.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import Tree, abs2, adjoint, as_complex, bounded_vmap, only_if, padded, safe_sqrt
from jaxprecode.asymptotic.equations import Sums, SumsOf
from jaxprecode.asymptotic.system import Kind, Modal, PerMode, System
from jaxprecode.model.constellations import Symbols
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.qam_axes import axis_symbols
from jaxprecode.sums.information import Estimate, batch_width, estimate, estimate_on_axes, nodes_for
from jaxprecode.sums.noise import NoiseRule

# When a large QAM is summed on its axes. "needed": where a real X mixes groups. "real": wherever X is real, which keeps
# first derivatives only. "always": in a search that keeps X real.
Axes = Literal["needed", "real", "always"]


def user_sums(system: System, rule: NoiseRule, axes: Axes = "needed", for_search: bool = False) -> SumsOf:
    """The sums as a function of X and t."""

    def of_kind(kind: Kind, symbols: Symbols | None, modal: Modal, t: PerMode) -> Sums:
        summed = functools.partial(_summed, kind, symbols, rule, for_search, kind.pick(t))
        own = kind.pick(modal)
        if kind.axis is None or (axes == "needed" and not kind.may_mix):
            return summed(own, on_axes=False)
        if axes == "always" and kind.decoded:  # the search does not keep the others' X real
            return summed(own, on_axes=True)

        def of_those(chosen: Bool[Array, " own"], on_axes: bool) -> Sums:
            share = own * chosen[:, None, None]
            found = only_if(chosen.any(), lambda: summed(share, on_axes=on_axes), _silence(own))
            return found._replace(information=found.information * chosen)

        by_axis = kind.pick(is_real(system, modal) if axes != "needed" else mixes_groups(system, modal))
        return jax.tree.map(jnp.add, of_those(by_axis, True), of_those(~by_axis, False))

    return lambda modal, t: system.in_user_order(
        [of_kind(kind, symbols, modal, t) for kind, symbols in zip(system.kinds, system.symbols, strict=True)]
    )


def can_be_summed(system: System, modal: Modal) -> Bool[Array, " users"]:
    """Whether no two groups of a user share an eigenmode, as the sum over groups assumes, or else need not."""
    if system.samples is not None:  # where groups interfere as users do
        return jnp.ones(len(modal), bool)
    return ~mixes_groups(system, modal) | (system.by_user(lambda kind: kind.may_mix) & is_real(system, modal))


@compiled()
def summable_users(problem: Problem, precoders: Precoders) -> Bool[Array, " users"]:
    """On the model."""
    system = System.of(problem)
    return can_be_summed(system, system.to_modal(precoders))


def is_real(system: System, modal: Modal) -> Bool[Array, " users"]:
    return _is_negligible(system, jnp.sum(modal.imag**2, axis=2), modal)


def mixes_groups(system: System, modal: Modal) -> Bool[Array, " users"]:
    if all(kind.groups == 1 for kind in system.kinds):
        return jnp.zeros(len(modal), bool)

    def strays(kind: Kind) -> PerMode:
        """The power on each eigenmode of all groups but the strongest there."""
        power = abs2(_by_group(kind.pick(modal), kind.streams, len(kind.alphabet))).sum(axis=3)
        return jnp.sum(power * (jnp.arange(kind.groups)[None, :, None] != power.argmax(1, keepdims=True)), axis=1)

    return ~_is_negligible(system, system.in_user_order(list(map(strays, system.kinds))), modal)


def _is_negligible(system: System, part: PerMode, modal: Modal) -> Bool[Array, " users"]:
    """Whether this part of each eigenmode's power is tiny, and arrives far below the noise or is only rounding."""
    whole, gains = abs2(modal).sum(axis=2), system.free_gains
    is_unheard = jnp.sum(gains * part, axis=1) <= 1e-4 + 1e-11 * jnp.sum(gains * whole, axis=1)
    return is_unheard & (part.sum(axis=1) <= 1e-6 * whole.sum(axis=1))


def _summed(
    kind: Kind, symbols: Symbols | None, rule: NoiseRule, for_search: bool, t: Array, own: Modal, on_axes: bool
) -> Sums:
    def along_modes(found: Estimate, block: Array) -> Sums:
        turned = block @ found.modes
        shaped = turned @ found.modal_mmse
        psi = jnp.sum(shaped * turned.conj(), axis=1).real
        return Sums(found.information, psi, as_complex(shaped @ adjoint(found.modes)))

    blocks = _by_group(own, kind.streams, len(kind.summed(on_axes)))
    found = group_sums(kind, symbols, rule, for_search, blocks, t, on_axes, along_modes)
    shaped = jnp.swapaxes(found.shaped_mmse, 1, 2).reshape(*own.shape[:2], -1)
    return Sums(
        found.information.sum(axis=1), found.psi.sum(axis=1), padded(shaped[..., : kind.streams], *own.shape[1:])
    )


def group_sums(
    kind: Kind,
    symbols: Symbols | None,
    rule: NoiseRule,
    for_search: bool,
    blocks: Complex[Array, "users groups rows size"],
    t: Float[Array, "users rows"],
    on_axes: bool,
    wanted: Callable[[Estimate, Array], Tree],
) -> Tree:
    """`wanted(estimate, block)` for each group's channel diag(√t) · block, with the leading axes (users, groups)."""
    alphabet, (users, groups, rows, size) = kind.summed(on_axes), blocks.shape
    nodes = nodes_for(alphabet, rule, groups * (1 + 3 * on_axes))
    width = batch_width(alphabet, nodes)

    def of_group(block: Array, t: Array, phase: Array, symbols: Symbols | None) -> Tree:
        block = block.real if on_axes else block
        channel = safe_sqrt(t)[:, None] * block
        if on_axes:
            levels = symbols and axis_symbols(kind.alphabet[0], symbols)
            return wanted(estimate_on_axes(channel, alphabet, nodes, for_search, levels), block)
        return wanted(estimate(channel, alphabet, nodes, for_search, phase, symbols=symbols), block)

    def of_member(member: tuple[Any, ...]) -> Tree:
        if width > 1:
            return of_group(*member)
        # A sum that fills the memory alone takes far longer than asking whether its user is silent.
        nothing = jnp.zeros((size, size), blocks.dtype)
        silence = wanted(Estimate(jnp.zeros(()), nothing, nothing), member[0])
        return only_if(jnp.any(member[0] != 0), lambda: of_group(*member), silence)

    # Golden-angle phases keep the groups' integration errors from adding up.
    phases = as_complex(np.tile(np.exp(1j * math.pi * (3 - 5**0.5) * np.arange(groups)), users))
    t, symbols = jax.tree.map(lambda each: jnp.repeat(each, groups, axis=0), (t, symbols))
    found = bounded_vmap(of_member, (blocks.reshape(-1, rows, size), t, phases, symbols), width)
    return jax.tree.map(lambda leaf: leaf.reshape(users, groups, *leaf.shape[1:]), found)


def _silence(modal: Complex[Array, "*users tx streams"]) -> Sums:
    return Sums(jnp.zeros(modal.shape[:-2]), jnp.zeros(modal.shape[:-1]), jnp.zeros_like(modal))


def _by_group(own: Modal, streams: int, size: int) -> Complex[Array, "users groups tx size"]:
    filled = padded(own[..., :streams], own.shape[1], streams + -streams % size)
    return jnp.swapaxes(filled.reshape(*own.shape[:2], -1, size), 1, 2)
