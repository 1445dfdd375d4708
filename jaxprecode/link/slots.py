"""Transport blocks through slots: NR's code blocks, interleaver, QAM and DMRS, and channel estimation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex
from jaxprecode.link import decoder
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model.constellations import Constellation, constellation
from jaxprecode.nr.dmrs import SUBCARRIERS, Dmrs, Ports
from jaxprecode.nr.mcs import Mcs, TransportBlock
from jaxprecode.receivers.bits import LARGEST_LLR
from jaxprecode.receivers.estimation import Estimation, Pilots, equaliser, least_squares
from jaxprecode.receivers.lmmse import demap

ITERATIONS = 20


def nearest_carriers(carriers: int, prbs: int) -> Int[np.ndarray, " subcarriers"]:
    """The carriers stand for the allocation: each subcarrier takes the nearest."""
    count = SUBCARRIERS * prbs
    return (2 * np.arange(count) + 1) * carriers // (2 * count)


def lost_blocks(
    channels: Complex[np.ndarray, "slots carriers rx layers"],
    schemes: Sequence[Mcs],
    dmrs: Dmrs,
    ports: Ports,
    prbs: int,
    estimation: Estimation,
    key: PRNGKeyArray,
    blocks: int,
) -> Bool[np.ndarray, "blocks users"]:
    """One slot at a time, going round the `channels` H B of the users who send."""
    each = [TransportBlock.of(mcs, len(own), prbs, dmrs) for mcs, own in zip(schemes, ports, strict=True)]
    codes = [LdpcCode.nr(block.data_length, block.length, base_graph=block.base_graph) for block in each]
    senders = tuple(
        (constellation(f"{mcs.modulation}-nr"), len(own), block.code_blocks)
        for mcs, own, block in zip(schemes, ports, each, strict=True)
    )
    pilots = Pilots.of(dmrs, sum(ports, ()), channels.shape[3], prbs) if estimation == "ls" else None
    settings = senders, len(dmrs.data_symbols), channels.shape[1] == SUBCARRIERS * prbs
    slots = (channels[index % len(channels), nearest_carriers(channels.shape[1], prbs)] for index in range(blocks))
    return np.array([send_slot(slot, codes, pilots, key, index, *settings) for index, slot in enumerate(slots)])


@compiled("senders", "symbols", "is_contiguous")
def send_slot(
    channel: Complex[np.ndarray, "subcarriers rx layers"],
    codes: Sequence[LdpcCode],
    pilots: Pilots | None,
    key: PRNGKeyArray,
    index: int,
    senders: tuple[tuple[Constellation, int, int], ...],  # each one's QAM, layers and code blocks
    symbols: int,
    is_contiguous: bool,
) -> Bool[Array, " users"]:
    true, count = as_complex(channel), len(channel)
    noise_key, pilot_key, *keys = jax.random.split(jax.random.fold_in(key, index), 2 + len(codes))
    data, grids = [], []
    for code, (qam, layers, words), own_key in zip(codes, senders, keys, strict=True):
        data.append(jax.random.bernoulli(own_key, shape=(words, code.data_length)).astype(jnp.uint8))
        # The interleaver gives each symbol one bit from each part of the word, so that data takes the safest bits.
        values = 2 ** np.arange(int(qam.bits))[::-1]
        labels = jnp.sum(code.encode(data[-1]).reshape(words, len(values), -1) * values[None, :, None], axis=1)
        grids.append(jnp.resize(as_complex(qam.points)[labels], (symbols, count, layers)))
    noise = jax.random.normal(noise_key, (symbols, count, true.shape[1]), true.dtype)
    received = jnp.einsum("crl,scl->scr", true, jnp.concatenate(grids, axis=2)) + noise

    estimate, error = true[None], jnp.zeros(())
    if pilots is not None:
        first, second = least_squares(pilots, true, pilot_key, is_contiguous)
        estimate, error = (
            first[None] + pilots.times[:symbols, None, None, None] * (second - first)[None],
            jnp.asarray(pilots.error),
        )
    filters, variances = equaliser(estimate, 1 + error)
    outputs = jnp.sum(filters * received[:, :, None], axis=3)
    edges = np.cumsum([layers for _, layers, _ in senders])[:-1]
    parts = (jnp.split(each, edges, axis=2) for each in (outputs, jnp.broadcast_to(variances, outputs.shape)))

    lost = []
    for code, (qam, _, words), sent, *own in zip(codes, senders, data, *parts, strict=True):
        output, variance = (each.ravel()[: words * code.length // int(qam.bits)].reshape(words, -1) for each in own)
        llrs = jnp.clip(demap(qam, output, jnp.ones_like(variance), variance), -LARGEST_LLR, LARGEST_LLR).reshape(
            words, -1
        )
        found = decoder.propagate(code, llrs, decoder.no_messages(code, words), ITERATIONS, "sum-product")[0]
        lost.append(jnp.any(found.data != sent))
    return jnp.stack(lost)
