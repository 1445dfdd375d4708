"""From a slot's channel to the chance that a transport block fails, and from many slots to the best MCS.

A block's *quality* is its BICM rate per code bit, over its layers and subcarriers.
"""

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
from jaxprecode.model.constellations import constellation
from jaxprecode.nr.dmrs import SUBCARRIERS, SYMBOLS, Dmrs
from jaxprecode.nr.mcs import Mcs, TransportBlock
from jaxprecode.receivers.bicm import bit_rate, tables_of
from jaxprecode.receivers.estimation import Pilots, equaliser, least_squares

MOST_LAYERS = 4  # of a user's one codeword
_BITS = np.array([2, 4, 6, 8])
# From `python -m benchmarks.slot_waterfalls`, by code rate: the excess of quality at which half of the code blocks
# fail, for QPSK and for larger QAMs; and the width of that step, times the root of their length.
_RATES = (0.03, 0.12, 0.3, 0.6, 0.93)
_GAPS = {True: (0.01, 0.036, 0.052, 0.063, 0.04), False: (0.01, 0.036, 0.051, 0.048, 0.025)}
_WIDTHS = (0.52, 0.72, 0.84, 0.68, 0.3)
_MODEL_ERROR = 0.004  # in quality
_MOST_SUBCARRIERS = 96  # are equalised in each slot
_SIGMAS = 0.5  # standard errors of a block error rate are kept below its target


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
            gap = np.interp(rate, _RATES, _GAPS[mcs.bits == 2]) * max(3456 / block.length, 1) ** 0.15
            width = math.hypot(np.interp(rate, _RATES, _WIDTHS) / block.length**0.5, _MODEL_ERROR)
            bits = block.size * (rank > 0 and rate <= 0.95) / (SYMBOLS * SUBCARRIERS * prbs)
            return bits, rate + float(gap), width, block.code_blocks

        columns = np.array([[figures(mcs, rank) for mcs in schemes] for rank in range(MOST_LAYERS + 1)])
        return cls(np.searchsorted(_BITS, [mcs.bits for mcs in schemes]), *np.moveaxis(columns, 2, 0))


class Target(NamedTuple):
    block_error_rate: float
    slots: float  # how many independent ones were seen. A fixed channel has infinitely many


class Delivery(NamedTuple):
    """Each user's best MCS. Where none meets the target, its throughput is zero."""

    throughputs: Float[Array, "*users"]
    entries: Int[Array, "*users"]
    block_error_rates: Float[Array, "*users"]


@compiled()
def best_entries(
    qualities: Float[Any, "*users qams slots"], ranks: Int[Any, "*users"], entries: Entries, target: Target
) -> Delivery:
    """A later slot is worse than all n seen ones with a chance of 1 / (n + 1), and their mean has an error too."""
    bits, thresholds, widths, blocks = (jnp.asarray(each)[ranks] for each in entries[1:])
    fails = jax.nn.sigmoid(1.7 * (thresholds[..., None] - qualities[..., entries.qams, :]) / widths[..., None])
    fails = -jnp.expm1(blocks[..., None] * jnp.log1p(-fails))
    unseen = jnp.minimum(1 / (target.slots + 1), 0.9 * target.block_error_rate)
    seen = fails.mean(axis=-1)
    error = jnp.sqrt(jnp.maximum(jnp.mean(fails**2, axis=-1) - seen**2, 0) / target.slots)
    expected = seen + (1 - seen) * unseen
    delivered = jnp.where(expected + _SIGMAS * error <= target.block_error_rate, bits * (1 - expected), 0)
    best = delivered.argmax(axis=-1)
    return Delivery(delivered.max(axis=-1), best, jnp.take_along_axis(expected, best[..., None], axis=-1)[..., 0])


def stream_qualities(capacities: Sequence[Float[Array, "*shape"]]) -> Float[Array, "qams *shape"]:
    """From the log(1 + SINR) that each QAM sees."""
    tables = tables_of([constellation(f"{2**bits}qam") for bits in _BITS])
    return jnp.stack([bit_rate(tables, np.array(n), own) / _BITS[n] for n, own in enumerate(capacities)])


@compiled("is_contiguous")
def layer_qualities(
    channels: Complex[np.ndarray, "slots subcarriers rx layers"],
    pilots: Pilots | None,
    key: PRNGKeyArray,
    is_contiguous: bool,
) -> Float[Array, "layers qams slots"]:
    """Behind the filter that one draw of the estimates gives, with the true leakage and interference."""
    slots, count, _, layers = channels.shape
    picks = np.unique(np.linspace(0, count - 1, _MOST_SUBCARRIERS).round().astype(int))

    def of_slot(slot: tuple[Array, PRNGKeyArray]) -> Array:
        true = as_complex(slot[0])
        estimate, error = true[picks], jnp.zeros(())
        if pilots is not None:  # each subcarrier stands for one of the data symbols
            first, second = least_squares(pilots, true, slot[1], is_contiguous)[:, picks]
            times = pilots.times[5 * np.arange(len(picks)) % 12, None, None]
            estimate, error = first + times * (second - first), jnp.asarray(pilots.error)
        filters = equaliser(estimate, 1 + error)[0]
        response = filters @ true[picks]
        gain = jnp.diagonal(response, axis1=1, axis2=2)
        rest = jnp.sum(abs2(response) * (1 - jnp.eye(layers))[None], axis=2) + abs2(filters).sum(axis=2) + gain.imag**2
        signal = jnp.maximum(gain.real, 0) ** 2
        # A wrong amplitude moves the outer points of a QAM, but none of QPSK across a boundary.
        qpsk, qam = (jnp.log1p(signal / (rest + bias + 1e-30)) for bias in (0, (1 - gain.real) ** 2))
        return stream_qualities([qpsk, qam, qam, qam]).mean(axis=1)

    return lax.map(of_slot, (channels, jax.random.split(key, slots))).T


def independent_slots(samples: Sequence[Complex[np.ndarray, "slots carriers rx tx"]]) -> float:
    """The slots over their correlation time, as the users' received powers show it. One matrix is a fixed channel."""
    powers = np.array([np.mean(np.abs(own) ** 2, axis=(1, 2, 3)) for own in samples])
    slots, varying = powers.shape[1], powers.std(axis=1) > 1e-6 * powers.mean(axis=1)
    if samples[0].shape[:2] == (1, 1):
        return math.inf
    if not varying.any():
        return slots
    centred = (powers - powers.mean(axis=1, keepdims=True))[varying] / powers.std(axis=1)[varying, None]
    correlation = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * slots)) ** 2).mean(axis=0)[1:slots] / slots
    return slots / (1 + 2 * np.sum(correlation * np.cumprod(correlation > 0.2)))


def slots_needed(block_error_rate: float) -> int:
    """So many slots without a failure show that rate, with 95 % confidence."""
    return math.ceil(math.log(0.05) / math.log1p(-block_error_rate))
