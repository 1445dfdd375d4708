"""From a received frame to every user's data: in rounds of soft values, or user by user with cancellation."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode._jax import loops
from jaxprecode.link import decoder
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.frames import Batches, Frame
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Problem, precoding_blocks
from jaxprecode.receivers import detection, lmmse
from jaxprecode.receivers.bits import LARGEST_LLR, modulate

Decode = Callable[[LdpcCode, Float[Array, "words length"], decoder.Messages], tuple[decoder.Decoded, decoder.Messages]]


def in_rounds(
    problem: Problem,
    frame: Frame,
    received: Complex[Array, "uses rx"],
    channel: Complex[Array, "uses rx streams"],
    decode: Decode,
    detector: detection.Detector,
    rounds: int,
) -> Batches:
    """Exchange extrinsic LLRs until every word satisfies its checks. The decoders keep their messages."""
    order, batches = frame.order, list(zip(frame.codes, map(len, frame.owners), strict=True))
    restore = np.split(np.argsort(order.ravel()), np.cumsum([words * code.length for code, words in batches])[:-1])

    blocks = precoding_blocks(problem)

    def exchange(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, _, priors, messages = state
        detected = detection.extrinsic(received, channel, priors[order], problem.alphabet, detector, blocks).ravel()
        results = []
        for (code, words), places, own in zip(batches, restore, messages, strict=True):
            llrs = detected[places].reshape(words, -1).astype(jnp.float32)
            found, own = decode(code, llrs, own)
            results.append((found.is_codeword, found.data, (found.llrs - llrs).ravel(), own))
        is_codeword, data, priors, messages = zip(*results, strict=True)
        return count + 1, jnp.concatenate(is_codeword).all(), data, jnp.concatenate(priors), messages

    messages = tuple(decoder.no_messages(code, words) for code, words in batches)
    first = (jnp.array(0), jnp.array(False), _no_data(frame), jnp.zeros(order.size, jnp.float32), messages)
    return loops.while_loop(lambda state: (state[0] < rounds) & ~state[1], exchange, first)[2]


def successively(
    problem: Problem,
    frame: Frame,
    received: Complex[Array, "uses rx"],
    channel: Complex[Array, "uses rx streams"],
    decode: Decode,
) -> Batches:
    """Filter and decode one user, and subtract what its decided data would have sent, right or wrong."""
    places, streams = Prefixes.of(problem.weights).places, np.array([user.streams for user in problem.users])
    filters = lmmse.Successive.of(received, channel, places[np.repeat(np.arange(len(streams)), streams)])
    first_streams = jnp.asarray(np.cumsum(streams) - streams)
    first_words = jnp.array([np.searchsorted(frame.owners[index], k) for k, index in enumerate(frame.code_of)])

    def decode_one(alike: list[int], number: Array, sent: Array, data: Batches) -> tuple[Array, Batches]:
        user, index, words = problem.users[alike[0]], frame.code_of[alike[0]], int(frame.words[alike[0]])
        code, member = frame.codes[index], jnp.argmax(jnp.array(alike) == number)
        interleaver = jnp.asarray(np.stack([frame.interleavers[k] for k in alike]))[member]
        detected = filters.llrs(sent, first_streams[number], user.streams, user.modulation)
        detected = jnp.clip(detected, -LARGEST_LLR, LARGEST_LLR).astype(jnp.float32)
        llrs = jnp.zeros(interleaver.size, jnp.float32).at[interleaver].set(detected, unique_indices=True)
        decided = decode(code, llrs.reshape(words, -1), decoder.no_messages(code, words))[0].data
        symbols = modulate(user, code.encode(decided).ravel()[interleaver])
        batch = lax.dynamic_update_slice_in_dim(data[index], decided, first_words[number], 0)
        sent = lax.dynamic_update_slice_in_dim(sent, symbols, first_streams[number], 1)
        return sent, (*data[:index], batch, *data[index + 1 :])

    # Users who are alike share a branch, so that it is compiled once.
    kinds = [(index, user.modulation, user.streams) for index, user in zip(frame.code_of, problem.users, strict=True)]
    distinct = list(dict.fromkeys(kinds))
    branches = [functools.partial(decode_one, [k for k, own in enumerate(kinds) if own == kind]) for kind in distinct]
    branch_of = jnp.array([distinct.index(kind) for kind in kinds])

    def take_turn(state: tuple[Array, Batches], number: Array) -> tuple[tuple[Array, Batches], None]:
        return loops.switch(branch_of[number], branches, number, *state), None

    return loops.scan(take_turn, (jnp.zeros_like(channel[:, 0]), _no_data(frame)), jnp.argsort(-places))[0][1]


def _no_data(frame: Frame) -> Batches:
    batches = zip(frame.codes, frame.owners, strict=True)
    return tuple(jnp.zeros((len(owners), code.data_length), jnp.uint8) for code, owners in batches)
