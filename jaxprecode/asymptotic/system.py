"""The two halves of the large-system equations: from errors ψ to gains t, and from gains back to errors.

Users are stacked, and padded with zeros to the most antennas and streams. Precoders are *modal*: X = U_Tᴴ B.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import (
    Tree,
    abs2,
    adjoint,
    anywhere,
    as_complex,
    bounded_vmap,
    complex_moments,
    epsilon,
    full_precision,
    only_if,
    real_matrix,
    real_vectors,
    safe_sqrt,
    select,
    stack,
    triangular_inverse,
)
from jaxprecode._jax.platforms import compiled, prefers_batches
from jaxprecode.model.constellations import Alphabet, alphabet_size, axis_alphabet
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.sums.information import batch_width, estimate, estimate_on_axes, nodes_for
from jaxprecode.sums.noise import NoiseRule

Modal = Complex[Array, "users tx streams"]
PerMode = Float[Array, "users tx"]
_BLOCK = 16
_MOST_ON_AN_AXIS = 4096  # vectors: four streams of 64-QAM


class Kind(NamedTuple):
    """Users whose constellation sums have one shape, and so share compiled code."""

    alphabet: Alphabet  # of one group
    tx: int
    streams: int
    users: tuple[int, ...]
    on_axes: bool = False  # X is real, and `alphabet` the PAM on each of a QAM's two axes
    may_mix: bool = False  # the groups were not asked for, and a real X may mix them

    @property
    def groups(self) -> int:
        return -(-self.streams // len(self.alphabet))

    def real_form(self, ungrouped: bool) -> "Kind":
        """With a real X, a square QAM's two axes are two equal problems, each with the root of the vectors."""
        axis = axis_alphabet(self.alphabet[0])
        if axis is None:
            return self
        return self._replace(
            alphabet=(axis,) * (self.streams if ungrouped else len(self.alphabet)), on_axes=True, may_mix=False
        )

    def pick(self, values: Array) -> Array:
        """These users' share of an array over all users."""
        return values if len(self.users) == len(values) else values[np.array(self.users)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """A problem as stacked arrays."""

    u_rx: Complex[Array, "users rx rx"]
    u_tx: Complex[Array, "users tx tx"]
    coupling: Float[Array, "users rx tx"]
    weights: Float[Array, " users"]
    powers: Float[Array, " users"]
    points: tuple[Complex[Array, "own size"] | None, ...]  # for each kind, if they are traced
    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem) -> "System":
        members: dict[tuple[Alphabet, int, int, bool], list[int]] = {}
        for index, user in enumerate(problem.users):
            axis = axis_alphabet(user.modulation) if user.is_grouped and user.group_size is None else None
            may_mix = axis is not None and axis.size**user.streams <= _MOST_ON_AN_AXIS
            shape = ((user.modulation,) * user.streams_per_group, user.channel.tx, user.streams, may_mix)
            members.setdefault(shape, []).append(index)
        channels = [user.channel for user in problem.users]
        return cls(
            as_complex(stack_padded([channel.u_rx for channel in channels])),
            as_complex(stack_padded([channel.u_tx for channel in channels])),
            stack_padded([channel.coupling for channel in channels]).astype(float),
            problem.weights,
            problem.powers,
            tuple(stack([problem.users[user].points for user in users]) for users in members.values()),
            tuple(Kind(*shape[:3], tuple(users), may_mix=shape[3]) for shape, users in members.items()),
        )

    def on_axes(self) -> "System":
        """For a search among real X, with the users for whom a complex one would cost much and gain little."""
        is_large = [kind.may_mix or alphabet_size(kind.alphabet) > 256 for kind in self.kinds]
        kinds = (
            kind.real_form(kind.may_mix) if large else kind for kind, large in zip(self.kinds, is_large, strict=True)
        )
        return dataclasses.replace(self, kinds=tuple(kinds))

    @full_precision
    def to_modal(self, precoders: Sequence[Any]) -> Modal:
        return adjoint(self.u_tx) @ as_complex(stack_padded(precoders))

    @full_precision
    def from_modal(self, modal: Modal) -> Precoders:
        full = self.u_tx @ modal
        blocks = {k: full[k, : kind.tx, : kind.streams] for kind in self.kinds for k in kind.users}
        return tuple(blocks[k] for k in range(len(blocks)))


class Transmitters(NamedTuple):
    """What each user's own channel z = diag(√t) X d + v gives."""

    information: Float[Array, " users"]  # I(d; z), in nats
    errors: PerMode  # ψ = diag(X E Xᴴ)
    shaped_mmse: Modal  # X E


def stack_padded(matrices: Sequence[Any]) -> Array:
    rows, columns = np.max([matrix.shape for matrix in matrices], axis=0)
    return jnp.stack([padded(matrix, rows, columns) for matrix in matrices])


def receive(system: System, errors: PerMode) -> tuple[PerMode, Float[Array, ""]]:
    """The gains t_k = G_kᵀ γ_k, and log det(I + R), for R = Σ U_R diag(G_k ψ_k) U_Rᴴ."""
    users, rx, _ = system.coupling.shape
    bases = real_vectors(jnp.swapaxes(system.u_rx, 0, 1).reshape(rx, users * rx))  # real products are far quicker
    loads = jnp.sum(system.coupling * errors[:, None], axis=2).reshape(1, -1)
    interference = complex_moments((bases * loads) @ bases.T)
    # Where rounding in R exceeds the noise, it stands in for the noise, so that I + R stays positive.
    noise = lax.stop_gradient(jnp.maximum(1, 4 * epsilon() * loads.sum()))
    inverse, log_det = _inverse_factor(noise * jnp.eye(rx) + interference)
    gamma = jnp.sum((real_matrix(inverse) @ bases) ** 2, axis=0).reshape(users, rx, 1)
    return jnp.sum(system.coupling * gamma, axis=1), log_det


def _inverse_factor(matrix: Complex[Array, "n n"]) -> tuple[Complex[Array, "n n"], Float[Array, ""]]:
    """L⁻¹ for the Cholesky factor L, and log det.

    At middle sizes LAPACK wakes threads of its own, which then spin and slow XLA's. Its blocks stay below those.
    """
    size = len(matrix)
    if prefers_batches() or not _BLOCK < size <= 4 * _BLOCK:
        factor = jnp.linalg.cholesky(matrix)
        return triangular_inverse(factor, lower=True), 2 * jnp.log(jnp.diag(factor).real).sum()
    half = size // 2
    first, first_log = _inverse_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ adjoint(first)
    second, second_log = _inverse_factor(matrix[half:, half:] - below @ adjoint(below))
    return jnp.block(
        [[first, jnp.zeros((half, size - half))], [-second @ below @ first, second]]
    ), first_log + second_log


@compiled("kinds")
def transmit(
    kinds: tuple[Kind, ...], points: tuple[Array | None, ...], modal: Modal, gains: PerMode, rule: NoiseRule
) -> Transmitters:
    """The constellation sums of every user."""
    return in_user_order(
        kinds,
        [
            _transmit_mixable(kind, modal, gains, rule)
            if kind.may_mix
            else _transmit_kind(kind, modal, gains, rule, own)
            for kind, own in zip(kinds, points, strict=True)
        ],
    )


def in_user_order(kinds: tuple[Kind, ...], parts: list[Tree]) -> Tree:
    """Join each kind's results."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([kind.users for kind in kinds]))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def can_be_summed(system: System, modal: Modal) -> Bool[Array, " users"]:
    """Whether no two groups of a user share an eigenmode, as the sum over groups assumes; or else X is real."""
    valid = jnp.ones(len(modal), bool)
    for kind in system.kinds:
        if kind.groups > 1:
            own = kind.pick(modal)
            is_real = jnp.sum(own.imag**2, axis=(1, 2)) <= 1e-6 * abs2(own).sum(axis=(1, 2))
            valid = valid.at[np.array(kind.users)].set(~mixes_groups(kind, modal) | (kind.may_mix & is_real))
    return valid


def mixes_groups(kind: Kind, modal: Modal) -> Bool[Array, " own"]:
    power = abs2(_by_group(kind, modal)).sum(axis=3)
    return jnp.sum(power.sum(axis=1) - power.max(axis=1), axis=1) > 1e-6 * power.sum(axis=(1, 2))


def _transmit_mixable(kind: Kind, modal: Modal, gains: PerMode, rule: NoiseRule) -> Transmitters:
    """Per group for the users who keep their groups apart, and on the axes for the others."""
    mixes, own = mixes_groups(kind, modal), kind.pick(modal)
    silent = Transmitters(jnp.zeros(len(own)), jnp.zeros(own.shape[:2]), jnp.zeros_like(own))
    grouped = only_if(jnp.any(~mixes), lambda: _transmit_kind(kind, modal, gains, rule), silent)
    whole = only_if(jnp.any(mixes), lambda: _transmit_kind(kind.real_form(True), modal, gains, rule), silent)
    return jax.vmap(select)(mixes, whole, grouped)


def _transmit_kind(
    kind: Kind, modal: Modal, gains: PerMode, rule: NoiseRule, points: Array | None = None
) -> Transmitters:
    nodes = nodes_for(kind.alphabet, rule, kind.groups * (1 + 3 * kind.on_axes))
    blocks = _by_group(kind, modal)
    users, groups, tx, size = blocks.shape

    def one_group(member: tuple[Any, ...]) -> Transmitters:
        block, gain, phase, own = member
        if kind.on_axes:
            block = block.real
        found = (estimate_on_axes if kind.on_axes else functools.partial(estimate, points=own))(
            safe_sqrt(gain)[:, None] * block, kind.alphabet, nodes, phase
        )
        along_modes = block @ found.modes
        shaped = along_modes @ found.modal_mmse
        errors = jnp.sum(shaped * along_modes.conj(), axis=1).real
        return Transmitters(found.information, errors, as_complex(shaped @ adjoint(found.modes)))

    def unless_silent(member: tuple[Any, ...]) -> Transmitters:
        silent = Transmitters(jnp.zeros(()), jnp.zeros(tx), jnp.zeros_like(member[0]))
        return loops.cond(anywhere(jnp.any(member[0] != 0)), one_group, lambda _: silent, member)

    # Golden-angle phases keep the groups' integration errors from adding up.
    phases = as_complex(np.tile(np.exp(1j * math.pi * (3 - 5**0.5) * np.arange(groups)), users))
    own_gains, points = jax.tree.map(lambda each: jnp.repeat(each, groups, axis=0), (kind.pick(gains), points))
    members = (blocks.reshape(-1, tx, size), own_gains, phases, points)
    width = batch_width(kind.alphabet, nodes)
    found = bounded_vmap(unless_silent if width == 1 else one_group, members, width)
    shaped = jnp.swapaxes(found.shaped_mmse.reshape(blocks.shape), 1, 2).reshape(users, tx, -1)
    return Transmitters(
        found.information.reshape(users, groups).sum(axis=1),
        found.errors.reshape(users, groups, tx).sum(axis=1),
        padded(shaped[..., : kind.streams], *modal.shape[1:]),
    )


def _by_group(kind: Kind, modal: Modal) -> Complex[Array, "users groups tx size"]:
    own = kind.pick(modal)[..., : kind.streams]
    filled = padded(own, own.shape[1], kind.groups * len(kind.alphabet))
    return jnp.swapaxes(filled.reshape(*own.shape[:2], kind.groups, -1), 1, 2)


def padded(matrices: Any, rows: int, columns: int) -> Array:
    if matrices.shape[-2:] == (rows, columns):
        return matrices
    extra = [(0, rows - matrices.shape[-2]), (0, columns - matrices.shape[-1])]
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + extra)
