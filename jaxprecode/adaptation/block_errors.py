"""The chance that a transport block fails in a slot.

A code block's *quality* is the rate per code bit that its LLRs carry, taken at their word as the decoder takes them.
It fails when that is below its code rate plus a gap, and a transport block fails with any of its code blocks.

The filter is rated near the start, the middle and the end of the slot, as an estimate is worst where it is
extrapolated. The demapper does not know the estimate's errors, so some LLRs are too sure, and others too timid.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import abs2, as_complex
from jaxprecode.adaptation.candidates import MOST_LAYERS
from jaxprecode.link.slots import nearest_carriers
from jaxprecode.model.constellations import constellation, label_bits
from jaxprecode.nr.dmrs import SUBCARRIERS, SYMBOLS, Dmrs
from jaxprecode.nr.mcs import Mcs, TransportBlock
from jaxprecode.nr.waterfalls import slot_waterfall
from jaxprecode.receivers.bicm import bit_rate, tables_of
from jaxprecode.receivers.estimation import Estimation, Pilots, equaliser, least_squares, symbol_times

Outputs = Float[Array, "times picks layers"]
_BITS = np.array([2, 4, 6, 8])
_MODEL_ERROR = 0.004  # in quality
_FORGIVEN = 0.6  # of the LLRs' common excess of size, in dB: fitted to the link, with 16 antennas at a low SNR
_FEWEST_PICKS, _MOST_PICKS = 24, 192  # subcarriers that are equalised in each slot
_STRIDE = 3  # subcarriers so close share most of their estimate's error
_FEWEST_DRAWS = 64  # of the estimates, over all slots


class Entries(NamedTuple):
    """The allowed entries of an MCS table, by rank. Rank zero sends nothing."""

    qams: Int[np.ndarray, " entries"]  # 0 for QPSK, up to 3 for 256-QAM
    throughputs: Float[np.ndarray, "ranks entries"]  # in bits per resource element of the slot
    thresholds: Float[np.ndarray, "ranks entries"]
    widths: Float[np.ndarray, "ranks entries"]
    code_blocks: Float[np.ndarray, "ranks entries"]

    @classmethod
    def of(cls, schemes: Sequence[Mcs], prbs: int, length: int) -> Self:
        def figures(mcs: Mcs, rank: int) -> tuple[float, ...]:
            block = TransportBlock.of(mcs, max(rank, 1), prbs, Dmrs(1, length))
            rate = block.data_length / block.length
            gap, width = slot_waterfall(mcs.bits, rate, block.length)
            bits = block.size * (rank > 0 and rate <= 0.95) / (SYMBOLS * SUBCARRIERS * prbs)
            return bits, rate + gap, math.hypot(width, _MODEL_ERROR), block.code_blocks

        columns = np.array([[figures(mcs, rank) for mcs in schemes] for rank in range(MOST_LAYERS + 1)])
        return cls(np.searchsorted(_BITS, [mcs.bits for mcs in schemes]), *np.moveaxis(columns, 2, 0))

    def even_failures(
        self, qualities: Float[Array, "*users qams slots"], ranks: Int[Any, "*users"]
    ) -> Float[Array, "*users entries slots"]:
        """If all code blocks of a slot have one quality."""
        thresholds, widths, blocks = (jnp.asarray(each)[ranks][..., None] for each in self[2:])
        fails = jax.nn.sigmoid(1.7 * (thresholds - qualities[..., self.qams, :]) / widths)
        return -jnp.expm1(blocks * jnp.log1p(-fails))

    def failures(
        self, qualities: Float[np.ndarray, "qams draws times picks"], rank: int, dmrs: Dmrs
    ) -> Float[np.ndarray, "entries draws"]:
        """Of one user, whose code blocks each have the quality of their own part of the slot."""
        found = []
        for qam, threshold, width, blocks in zip(self.qams, *(each[rank] for each in self[2:]), strict=True):
            own = np.tensordot(qualities[qam], _shares(int(blocks), dmrs, *qualities.shape[2:]), 2)
            found.append(-np.expm1(-np.logaddexp(0, 1.7 * (threshold - own) / width).sum(axis=1)))
        return np.array(found)


def stream_qualities(capacities: Float[Array, "*shape"]) -> Float[Array, "qams *shape"]:
    """From log(1 + SINR), for a demapper that knows the SINR."""
    tables = tables_of([constellation(f"{2**bits}qam") for bits in _BITS])
    return jnp.stack([bit_rate(tables, np.array(qam), capacities) / bits for qam, bits in enumerate(_BITS)])


def layer_qualities(
    channels: Complex[np.ndarray, "slots carriers rx layers"],
    dmrs: Dmrs,
    ports: Sequence[int],
    prbs: int,
    estimation: Estimation,
    key: PRNGKeyArray,
) -> Float[np.ndarray, "layers qams draws times picks"]:
    """At a few times and subcarriers of each slot. Few slots are each drawn several times."""
    slots, carriers, _, layers = channels.shape
    is_contiguous = carriers == SUBCARRIERS * prbs
    # Where the channel is flat around each carrier, a narrower band has the same estimates.
    prbs = prbs if is_contiguous else min(prbs, _STRIDE * _MOST_PICKS // SUBCARRIERS)
    count = SUBCARRIERS * prbs
    wanted = count // _STRIDE if estimation == "ls" else carriers
    size = min(max(wanted, _FEWEST_PICKS if is_contiguous else carriers), count, _MOST_PICKS)
    # Each pick has another place in its cell, or all might lie on the pilots.
    picks = ((np.arange(size) + np.arange(size) * 0.618 % 1 * (size < count)) * count / size).astype(int)
    pilots = Pilots.of(dmrs, ports, layers, prbs) if estimation == "ls" else None
    draws = np.arange(slots * (-(-_FEWEST_DRAWS // slots) if pilots else 1)) % slots
    places = draws, nearest_carriers(carriers, prbs), picks, _rated_times(dmrs)
    return np.asarray(_layer_qualities(channels, *places, pilots, key, is_contiguous))[: len(ports)]


@compiled("is_contiguous")
def _layer_qualities(
    channels: Complex[np.ndarray, "slots carriers rx layers"],
    draws: Int[np.ndarray, " draws"],
    carriers: Int[np.ndarray, " subcarriers"],
    picks: Int[np.ndarray, " picks"],
    times: Float[np.ndarray, " times"],
    pilots: Pilots | None,
    key: PRNGKeyArray,
    is_contiguous: bool,
) -> Float[Array, "layers qams draws times picks"]:
    """Behind the filter that a draw of the estimates gives, with the true leakage and interference."""
    is_other = 1 - jnp.eye(channels.shape[3])[None, None]

    def of_draw(draw: tuple[Array, PRNGKeyArray]) -> Float[Array, "qams times picks layers"]:
        whole = as_complex(channels[draw[0]])[carriers]
        true, (pilot_key, data_key) = whole[picks][None], jax.random.split(draw[1])
        if pilots is None:
            return stream_qualities(jnp.log1p(1 / equaliser(true, jnp.ones(()))[1]))
        first, second = least_squares(pilots, whole, pilot_key, is_contiguous)[:, None, picks]
        estimate = first + times[:, None, None, None] * (second - first)
        filters, believed = equaliser(estimate, 1 + jnp.asarray(pilots.error))
        response = filters @ true
        gain = jnp.diagonal(response, axis1=2, axis2=3)
        rest = jnp.sum(abs2(response) * is_other, axis=3) + abs2(filters).sum(axis=3) + gain.imag**2 + 1e-30
        return mismatched_qualities(gain.real, rest, _tempered(gain.real, rest, believed), data_key)

    return jnp.transpose(lax.map(of_draw, (draws, jax.random.split(key, len(draws)))), (4, 1, 0, 2, 3))


def _tempered(gain: Outputs, noise: Outputs, believed: Outputs) -> Outputs:
    """The believed noise, raised if all of a layer's LLRs are too large, which the decoder partly forgives."""
    weights = 1 / (1 + believed)  # a faded subcarrier's LLRs say little, however wrong their size
    claimed, earned = (jnp.sum(weights * each, axis=(0, 1), keepdims=True) for each in (noise / believed, abs(gain)))
    return believed * jnp.maximum(claimed / (earned + 1e-30), 1) ** _FORGIVEN


def mismatched_qualities(
    gain: Float[Array, "*shape"], noise: Float[Array, "*shape"], believed: Float[Array, "*shape"], key: PRNGKeyArray
) -> Float[Array, "qams *shape"]:
    """1 − E log₂(1 + exp(∓LLR)), for y = gain × d + noise, if the demapper takes y as d + noise of a `believed` power.

    That is the quality with the right LLRs, less their divergence from these. Only this small part is drawn.
    """
    shape, (gain, noise, believed) = gain.shape, (each.reshape(1, -1) for each in (gain, noise, believed))
    level_key, noise_key = jax.random.split(key)
    places = jax.random.uniform(level_key, gain.shape)
    offsets = jnp.array([[1], [-1]]) * jnp.sqrt(noise / 2) * jax.random.normal(noise_key, gain.shape)

    def divergence(bits: int) -> Float[Array, " size"]:
        """Of one axis with so many bits, in Gray's order."""
        steps = np.arange(2**bits)
        levels = (2 * steps + 1 - 2**bits) * math.sqrt(1.5 / (4**bits - 1))
        labels = label_bits(bits)[steps ^ (steps >> 1)].T
        sent = jnp.asarray(levels)[(jnp.concatenate([places, (places + 0.25) % 1]) * 2**bits).astype(int)]
        received, points = (gain * sent + offsets)[None], levels[:, None, None]
        right, taken = (
            jnp.tensordot(np.r_[labels, 1 - labels].astype(float), jax.nn.softmax(-(miss**2) / power[None], 0), 1)
            + 1e-9
            for miss, power in ((received - gain[None] * points, noise), (received - points, believed))
        )
        return jnp.sum(right * jnp.log2(right / taken), axis=0).mean(axis=0) / bits

    losses = jnp.stack([divergence(int(bits) // 2) for bits in _BITS])
    return (stream_qualities(jnp.log1p(gain**2 / noise)[0]) - losses).reshape(-1, *shape)


def _rated_times(dmrs: Dmrs) -> Float[np.ndarray, " 3"]:
    """An estimate is best midway between the pilots, and worst at the slot's ends."""
    times = symbol_times(dmrs)
    return np.array([times[1], 0.5, times[-2]])


@functools.lru_cache(maxsize=256)
def _shares(blocks: int, dmrs: Dmrs, times: int, picks: int) -> Float[np.ndarray, "times picks blocks"]:
    """The weights of the rated places in each code block.

    Blocks fill one symbol after another. A parabola through the rated times gives each symbol's quality.
    """
    symbols = symbol_times(dmrs)
    in_time = np.vander(symbols, times) @ np.linalg.inv(np.vander(_rated_times(dmrs)[:times]))
    cells = len(symbols) * picks
    filled = np.clip(np.linspace(0, cells, blocks + 1)[None] - np.arange(cells)[:, None], 0, 1)
    return np.tensordot(in_time.T, np.diff(filled).reshape(-1, picks, blocks), 1) * blocks / cells
