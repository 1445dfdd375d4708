"""A frame: on which channel uses and streams its codewords travel, and how a receiver gets their data back."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, UInt8

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import is_traced
from jaxprecode.errors import naming
from jaxprecode.link import decoder
from jaxprecode.link.amplitude_shaping import AmplitudeShaping
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Problem, User, precoding_blocks
from jaxprecode.receivers import detection, lmmse
from jaxprecode.receivers.bits import LARGEST_LLR, bits_per_use, modulate

Batches = tuple[UInt8[Array, "words data"], ...]  # data bits: one batch for each distinct code
Decode = Callable[[LdpcCode, Float[Array, "words length"], decoder.Messages], tuple[decoder.Decoded, decoder.Messages]]


class Frame(NamedTuple):
    """The words of all users who share a code form one batch, in the users' order."""

    uses: int
    codes: Sequence[LdpcCode]  # the distinct ones
    code_of: Sequence[int]  # each user's
    words: Int[np.ndarray, " users"]
    interleavers: Sequence[Int[np.ndarray, "uses bits"]]  # which of a user's code bits each of its places carries
    shapings: Sequence[AmplitudeShaping | None]

    @classmethod
    def of(cls, users: Sequence[User], codes: Sequence[LdpcCode], code_of: Sequence[int]) -> Self:
        lengths, rng = [codes[index].length for index in code_of], np.random.default_rng(0)
        uses = uses_per_frame(users, lengths)
        sent = uses * np.array(_bits(users))
        shapings = shapings_of(users, [codes[index] for index in code_of])
        interleavers = [
            (shaping.interleaver(bits // length, rng) if shaping else rng.permutation(bits)).reshape(uses, -1)
            for shaping, bits, length in zip(shapings, sent, lengths, strict=True)
        ]
        return cls(uses, codes, code_of, sent // lengths, interleavers, shapings)

    @property
    def data_bits(self) -> Int[np.ndarray, " users"]:
        pairs = zip(self.shapings, self.code_of, strict=True)
        return self.words * [(shaping or self.codes[index]).data_length for shaping, index in pairs]

    def matched(self, data: Batches) -> Batches:
        """The codes' data. A shaped user's own is only the first bits of each row."""
        batches = list(data)
        for shaping, index, rows in self._shaped_words():
            own = jax.vmap(shaping.shaped)(data[index][rows, : shaping.data_length])
            batches[index] = batches[index].at[rows].set(own)
        return tuple(batches)

    def errors(self, data: Batches, decided: Batches) -> Int[Array, " users"]:
        """In the users' own `data`, from the codes' data that was `decided`."""
        wrong = [jnp.sum(found != own, axis=1) for found, own in zip(decided, data, strict=True)]
        for shaping, index, rows in self._shaped_words():
            is_wrong = jax.vmap(shaping.unshaped)(decided[index][rows]) != data[index][rows, : shaping.data_length]
            wrong[index] = wrong[index].at[rows].set(is_wrong.sum(axis=1))
        return jax.ops.segment_sum(jnp.concatenate(wrong), np.concatenate(self.owners), len(self.words))

    def _shaped_words(self) -> list[tuple[AmplitudeShaping, int, Int[np.ndarray, " words"]]]:
        """Each distinct shaping, with its batch and its rows there."""
        alike: dict[Any, tuple[AmplitudeShaping, list[int]]] = {}
        for user, (shaping, index) in enumerate(zip(self.shapings, self.code_of, strict=True)):
            if shaping:
                alike.setdefault((index, shaping.matcher), (shaping, []))[1].append(user)
        return [(own, n, np.flatnonzero(np.isin(self.owners[n], users))) for (n, _), (own, users) in alike.items()]

    @property
    def owners(self) -> list[Int[np.ndarray, " words"]]:
        """The user of each word, batch by batch."""
        users = np.repeat(np.arange(len(self.words)), self.words)
        return [users[np.array(self.code_of)[users] == index] for index in range(len(self.codes))]

    @property
    def order(self) -> Int[np.ndarray, "uses bits"]:
        """Which bit each place carries, of all batches' code bits in a row."""
        sizes, users = np.array([own.size for own in self.interleavers]), np.argsort(self.code_of, stable=True)
        starts = (np.cumsum(sizes[users]) - sizes[users])[np.argsort(users)]
        xp: Any = jnp if is_traced(self.interleavers) else np
        return xp.concatenate([start + own for start, own in zip(starts, self.interleavers, strict=True)], axis=1)

    def symbols(self, users: Sequence[User], data: Batches) -> Complex[Array, "uses streams"]:
        """Encode, interleave and map."""
        coded = jnp.concatenate([code.encode(own).ravel() for code, own in zip(self.codes, data, strict=True)])
        parts = jnp.split(coded[self.order], np.cumsum(_bits(users))[:-1], axis=1)
        return jnp.concatenate([modulate(user, own) for user, own in zip(users, parts, strict=True)], axis=1)


def uses_per_frame(users: Sequence[User], lengths: Sequence[int]) -> int:
    """The fewest channel uses that hold whole codewords of these lengths."""
    return math.lcm(*(length // math.gcd(length, bits) for length, bits in zip(lengths, _bits(users), strict=True)))


def shapings_of(users: Sequence[User], codes: Sequence[LdpcCode]) -> list[AmplitudeShaping | None]:
    """For each user, with its own code."""
    shapings = []
    for number, (user, code) in enumerate(zip(users, codes, strict=True), 1):
        with naming(f"user {number}"):
            shapings.append(AmplitudeShaping.of(user.modulation, code) if user.modulation.is_shaped else None)
    return shapings


def _bits(users: Sequence[User]) -> list[int]:
    """What each user sends in one channel use."""
    bits = []
    for number, user in enumerate(users, 1):
        with naming(f"user {number}"):
            bits.append(bits_per_use((user.modulation,) * user.streams))
    return bits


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
    edges = np.cumsum([0, *(words * code.length for code, words in batches)])
    inverse = order.ravel().argsort()
    restore = [inverse[start:stop] for start, stop in itertools.pairwise(edges)]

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
    places, streams = Prefixes.of(problem).places, np.array([user.streams for user in problem.users])
    filters = lmmse.Successive.of(received, channel, places[problem.stream_owners], problem.alphabet)
    first_streams = jnp.asarray(np.cumsum(streams) - streams)
    first_words = jnp.array([np.searchsorted(frame.owners[index], k) for k, index in enumerate(frame.code_of)])

    def decode_one(alike: list[int], number: Array, sent: Array, data: Batches) -> tuple[Array, Batches]:
        user, index, words = problem.users[alike[0]], frame.code_of[alike[0]], int(frame.words[alike[0]])
        code, member = frame.codes[index], jnp.argmax(jnp.array(alike) == number)
        interleaver = jnp.stack([frame.interleavers[k] for k in alike])[member]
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
