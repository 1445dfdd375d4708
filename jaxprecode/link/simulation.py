"""Frames through encoder, interleaver, mapper, precoder and channel, to an iterative receiver."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Complex, Int, PRNGKeyArray, UInt8

from jaxprecode.link import decoder
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model import limits
from jaxprecode.model.checks import naming, positive_count
from jaxprecode.model.draws import Source, draw_channels, joint_channel, on_source
from jaxprecode.model.problem import Precoders, Problem, User, checked_precoders
from jaxprecode.numerics import as_complex, compiled
from jaxprecode.parallel import map_batch, prefers_batches
from jaxprecode.receivers import detection
from jaxprecode.receivers.bits import bits_per_use

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """The settings of a coded link.

    Attributes:
        code: every user's code. The default is IEEE 802.16e with n = 9600.
        block_length: channel uses for each draw of the channel. 1 is fast fading.
        detector: "map" or "lmmse". The default is MAP up to 4096 joint vectors.
        rounds: the most exchanges between detector and decoders.
        iterations: the most decoder iterations in a round.
        check_rule: "sum-product" or "min-sum".
    """

    code: LdpcCode = dataclasses.field(default_factory=LdpcCode.ieee80216e)
    block_length: int = dataclasses.field(default=1, metadata=_STATIC)
    detector: detection.Detector | None = dataclasses.field(default=None, metadata=_STATIC)
    rounds: int = dataclasses.field(default=5, metadata=_STATIC)
    iterations: int = dataclasses.field(default=30, metadata=_STATIC)
    check_rule: decoder.CheckRule = dataclasses.field(default="sum-product", metadata=_STATIC)

    def __post_init__(self) -> None:
        for field in ("block_length", "rounds", "iterations"):
            positive_count(getattr(self, field), field)
        decoder.checked_check_rule(self.check_rule)


class FrameErrors(NamedTuple):
    """The wrong data bits of each user in each frame, and the data bits that a user sends in one."""

    bit_errors: Int[Array, "frames users"]
    data_bits: Int[Array, " users"]


def simulate_link(
    problem: Problem,
    precoders: Sequence[Any],
    key: PRNGKeyArray,
    frames: int,
    link: Link | None = None,
    *,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> FrameErrors:
    """Send independent frames. A frame is the fewest channel uses that hold whole codewords of every user.

    Channels come from the source `on`, by default the samples where there are any. `mesh` shares the frames
    among devices, with the same result.
    """
    link = link or Link()
    check_link(problem, link)
    limits.require_at_most(positive_count(frames, "frames"), limits.STEPS, "frames in one call")
    return _simulate(on_source(problem, on), checked_precoders(problem, precoders), key, frames, link, mesh)


def check_link(problem: Problem, link: Link) -> None:
    """Refuse a link that cannot be simulated for this problem."""
    uses, _ = _frame(problem, link.code)
    detection.choose_detector(problem.alphabet, link.detector)
    inputs = sum(max(user.channel.tx, user.streams) for user in problem.users)
    limits.require_at_most(
        16 * uses * problem.rx * inputs, limits.ARRAY_BYTES, "bytes of channels in a frame", "Use a shorter code"
    )


def _frame(problem: Problem, code: LdpcCode) -> tuple[int, np.ndarray]:
    """The channel uses in a frame, and each user's codewords."""
    bits = []
    for number, user in enumerate(problem.users, 1):
        with naming(f"user {number}"):
            bits.append(bits_per_use((user.modulation,) * user.streams))
    uses = code.length // math.gcd(code.length, *bits)
    return uses, uses * np.array(bits) // code.length


@compiled("frames", "mesh")
def _simulate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, frames: int, link: Link, mesh: Mesh | None
) -> FrameErrors:
    code = link.code
    uses, words = _frame(problem, code)
    owners = np.repeat(np.arange(len(words)), words)
    order = _interleaver(uses, words * code.length)

    def one_frame(index: Array) -> Int[Array, " users"]:
        data_key, channel_key, noise_key = jax.random.split(jax.random.fold_in(key, index), 3)
        data = jax.random.bernoulli(data_key, shape=(len(owners), code.data_length)).astype(jnp.uint8)
        sent = _modulate(problem.users, code.encode(data).ravel()[order])
        blocks = joint_channel(draw_channels(problem, channel_key, -(-uses // link.block_length)), precoders)
        channel = jnp.repeat(blocks, min(link.block_length, uses), axis=0)[:uses]
        noise = jax.random.normal(noise_key, (uses, problem.rx), channel.dtype)
        decided = _receive(problem, link, jnp.sum(channel * sent[:, None], axis=2) + noise, channel, order)
        return jax.ops.segment_sum(jnp.sum(decided != data, axis=1), owners, len(words))

    errors = map_batch(one_frame, jnp.arange(frames), mesh, vectorize=prefers_batches())
    return FrameErrors(errors, jnp.asarray(words * code.data_length))


def _interleaver(uses: int, lengths: np.ndarray) -> Int[np.ndarray, "uses bits"]:
    """Which of all users' code bits each place carries. Every user has a random permutation of its own."""
    rng, starts = np.random.default_rng(0), np.cumsum(lengths) - lengths
    parts = [start + rng.permutation(length).reshape(uses, -1) for start, length in zip(starts, lengths, strict=True)]
    return np.concatenate(parts, axis=1)


def _modulate(users: Sequence[User], bits: UInt8[Array, "uses bits"]) -> Complex[Array, "uses streams"]:
    edges = np.cumsum([user.streams * int(user.modulation.bits) for user in users])[:-1]
    symbols = []
    for user, own in zip(users, jnp.split(bits, edges, axis=1), strict=True):
        values = 2 ** np.arange(int(user.modulation.bits))[::-1]
        labels = jnp.sum(own.reshape(len(own), user.streams, -1) * values[None, None], axis=2)
        symbols.append(as_complex(user.modulation.points)[labels])
    return jnp.concatenate(symbols, axis=1)


def _receive(
    problem: Problem, link: Link, received: Array, channel: Array, order: np.ndarray
) -> UInt8[Array, "words data"]:
    """Exchange extrinsic LLRs until every word satisfies its checks. The decoders keep their messages."""
    code, words = link.code, order.size // link.code.length
    detector, restore = detection.choose_detector(problem.alphabet, link.detector), np.argsort(order.ravel())

    def exchange(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, _, priors, messages = state
        llrs = detection.extrinsic(received, channel, priors.ravel()[order], problem.alphabet, detector)
        llrs = llrs.ravel()[restore].reshape(words, -1).astype(jnp.float32)
        found, messages = decoder.propagate(code, llrs, messages, link.iterations, link.check_rule)
        return count + 1, found.is_codeword.all(), found.data, found.llrs - llrs, messages

    data, priors = (jnp.zeros((words, code.data_length), jnp.uint8), jnp.zeros((words, code.length), jnp.float32))
    first = (jnp.array(0), jnp.array(False), data, priors, decoder.no_messages(code, words))
    return lax.while_loop(lambda state: (state[0] < link.rounds) & ~state[1], exchange, first)[2]
