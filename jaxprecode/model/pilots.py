"""A receiver that estimates the channel.

Each transmit eigenmode m of each decoded user has an orthogonal pilot of τ channel uses, at the power p_m that the data
has there. Between the eigenmodes, the fading is estimated entry by entry, and its error is noise to the data:

    G_error = G / (1 + τ p_m G / ν_n)        C = I + Σ_k U_R diag(G_error p) U_Rᴴ

Here ν_n is the noise on receive eigenmode n, which is one unless it has a covariance. All else is whitened for that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jaxprecode._jax.numerics import (
    abs2,
    adjoint,
    as_complex,
    indexed,
    inverse_factor,
    padded,
    safe_sqrt,
    stack_padded,
)
from jaxprecode.model.channels import Channel, heard_mean, receive_duals
from jaxprecode.model.problem import Problem

Stacked = Complex[Array, "count rx users tx"]  # all users' channels, padded with zeros to the most antennas
Powers = Float[Array, "users tx"]  # p


class Estimator(NamedTuple):
    """What the receiver assumes of each user."""

    u_rx: Complex[Array, "users rx rx"]
    duals: Complex[Array, "users rx rx"]  # the inverses of those
    u_tx: Complex[Array, "users tx tx"]
    coupling: Float[Array, "users rx tx"]
    means: Complex[Array, "1 rx users tx"] | None
    uses: Float[Array, " users"]  # τ, and zero for an undecoded user

    @classmethod
    def of(cls, problem: Problem, channels: Sequence[Channel] | None = None) -> "Estimator | None":
        """For the users' own statistics, or for these. A receiver without pilots has none."""
        if problem.pilots is None:
            return None
        channels = channels or [user.channel for user in problem.users]
        has_mean = any(channel.mean is not None for channel in channels)
        return cls(
            u_rx=as_complex(jnp.stack([channel.u_rx for channel in channels])),
            duals=as_complex(jnp.stack([receive_duals(channel) for channel in channels])),
            u_tx=as_complex(stack_padded([channel.u_tx for channel in channels])),
            coupling=stack_padded([channel.coupling for channel in channels]).astype(float),
            means=side_by_side([heard_mean(channel)[None] for channel in channels]) if has_mean else None,
            uses=jnp.asarray([user.pilots for user in problem.users], float) * problem.is_decoded,
        )

    def powers(self, precoders: Complex[Array, "users tx streams"]) -> Powers:
        return abs2(adjoint(self.u_tx) @ precoders).sum(axis=2)

    @property
    def noises(self) -> Float[Array, "users rx 1"]:
        """ν."""
        return abs2(self.duals).sum(axis=2, keepdims=True)

    @property
    def sensitivities(self) -> Float[Array, "users rx 1"]:
        """τ / ν: a pilot's SNR at unit power and gain."""
        return self.uses[:, None, None] / self.noises

    def pilot_snrs(self, powers: Powers) -> Float[Array, "users rx tx"]:
        """τ p G / ν."""
        return self.sensitivities * (powers[:, None] * self.coupling)

    def errors(self, powers: Powers) -> Float[Array, "users rx tx"]:
        """G_error."""
        return self.coupling / (1 + self.pilot_snrs(powers))

    def known(self, powers: Powers) -> Float[Array, "users rx tx"]:
        """G − G_error, in a form that keeps its digits."""
        return self.errors(powers) * self.pilot_snrs(powers)

    def whitening(self, powers: Powers) -> Complex[Array, "rx rx"]:
        """L⁻¹, for C = L Lᴴ."""
        loads = jnp.sum(self.errors(powers) * powers[:, None], axis=2)
        residual = jnp.einsum("kan,kbn->ab", self.u_rx * loads[:, None], self.u_rx.conj())
        return inverse_factor(jnp.eye(len(residual)) + residual)[0]

    def estimates(self, channels: Stacked, noise: Stacked, powers: Powers) -> Stacked:
        """Ĥ, from √(τ p) H U_T + `noise`, which is what is left after correlating with each mode's pilot."""
        amplitudes = safe_sqrt(self.uses[:, None] * powers)
        fading = channels if self.means is None else channels - self.means
        received = jnp.einsum("crkt,ktm->crkm", fading, self.u_tx * amplitudes[:, None]) + noise
        gains = self.errors(powers) * amplitudes[:, None] / self.noises
        filters = jnp.einsum("kan,knm,knb->kmab", self.u_rx, gains, self.duals)
        estimated = jnp.einsum("cakm,ktm->cakt", jnp.einsum("kmab,cbkm->cakm", filters, received), self.u_tx.conj())
        return estimated if self.means is None else estimated + self.means


class Estimated(NamedTuple):
    """Channel uses as the receiver takes them, whitened for C: y = Â d + z."""

    channel: Complex[Array, "count rx streams"]  # Â
    noise: Complex[Array, "count rx"]  # z, which holds the estimate's error times the symbols


def estimated_uses(
    problem: Problem,
    precoders: Sequence[Any],
    channels: Sequence[Complex[Array, "count rx tx"]],
    pilot_noise: Stacked,
    sent: Complex[Array, "uses streams"],
    noise: Complex[Array, "uses rx"],
    block_length: int = 1,
) -> Estimated:
    """Each channel is estimated once, and holds for `block_length` uses."""
    estimator = Estimator.of(problem)
    assert estimator is not None
    blocks, true = as_complex(stack_padded(precoders)), side_by_side(channels)
    powers, owners = estimator.powers(blocks), problem.stream_owners
    columns = [stream for user in problem.users for stream in range(user.streams)]

    def precoded(channels: Stacked) -> Complex[Array, "uses rx streams"]:
        by_stream = indexed(jnp.einsum("crkt,kts->crks", channels, blocks), ..., owners, columns)
        return jnp.repeat(by_stream, block_length, 0)[: len(sent)]

    believed, real = precoded(estimator.estimates(true, pilot_noise, powers)), precoded(true)
    whitening = estimator.whitening(powers)
    return Estimated(
        channel=jnp.einsum("ar,crs->cas", whitening, believed),
        noise=(jnp.sum((real - believed) * sent[:, None], axis=2) + noise) @ whitening.T,
    )


def side_by_side(channels: Sequence[Complex[Any, "count rx tx"]]) -> Stacked:
    rx, tx = channels[0].shape[1], max(each.shape[2] for each in channels)
    return as_complex(jnp.stack([padded(each, rx, tx) for each in channels], axis=2))


def pilot_shape(problem: Problem) -> tuple[int, int, int]:
    """Of the noise on one estimate's pilots."""
    return problem.rx, len(problem.users), max(user.channel.tx for user in problem.users)


def knowledge_in_words(problem: Problem) -> str:
    if problem.pilots is None:
        return "The receiver knows the channel."
    return f"The receiver estimates the channel from {problem.pilots:g} uses of pilots, whose time is not taken off."
