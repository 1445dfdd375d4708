"""Frames through encoder, interleaver, mapper, precoder and channel, to a receiver."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Complex, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import is_traced, replaced
from jaxprecode._jax.parallel import map_members
from jaxprecode.errors import InputError
from jaxprecode.link import decoder
from jaxprecode.link.amplitude_shaping import without_rounding
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.frames import Frame, in_rounds, shapings_of, successively, uses_per_frame
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.draws import Source, draw_channels, joint_channel, on_source
from jaxprecode.model.pilots import estimated_uses, pilot_shape
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, require_decoded, with_static_shaping
from jaxprecode.model.types import Matrices
from jaxprecode.receivers import detection
from jaxprecode.text import summarised

LinkDetector = Literal["map", "ep", "lmmse", "sic"]
_STATIC = {"static": True}


@summarised()
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """The settings of a coded link.

    Attributes:
        code: every user's code, or a sequence with one for each user. The default is IEEE 802.16e with
            n = 9600, which extends it past the standard's 2304.
        block_length: channel uses for each draw of the channel. 1 is fast fading.
        detector: "map", "ep" or "lmmse", with the default of `detect`; or "sic", which is LMMSE that
            decodes one user at a time and subtracts its decisions, right or wrong. The lowest weight goes first,
            and among equals the later user.
        rounds: the most exchanges between detector and decoders. "sic" makes one pass, whatever this is.
        iterations: the most decoder iterations in a round.
        check_rule: "sum-product" or "min-sum".
    """

    code: LdpcCode | Sequence[LdpcCode] = dataclasses.field(default_factory=LdpcCode.ieee80216e)
    block_length: int = dataclasses.field(default=1, metadata=_STATIC)
    detector: LinkDetector | None = dataclasses.field(default=None, metadata=_STATIC)
    rounds: int = dataclasses.field(default=5, metadata=_STATIC)
    iterations: int = dataclasses.field(default=30, metadata=_STATIC)
    check_rule: decoder.CheckRule = dataclasses.field(default="sum-product", metadata=_STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.code, Sequence):
            object.__setattr__(self, "code", tuple(self.code))
        for field in ("block_length", "rounds", "iterations"):
            positive_count(getattr(self, field), field)
        decoder.checked_check_rule(self.check_rule)


@summarised()
class FrameErrors(NamedTuple):
    """What `simulate_link` finds.

    Attributes:
        bit_errors: the wrong data bits of each user in each frame.
        data_bits: those that a user sends in one frame.
    """

    bit_errors: Int[Array, "frames users"]
    data_bits: Int[Array, " users"]


@checks_arguments
def simulate_link(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    frames: int,
    link: Link | None = None,
    *,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> FrameErrors:
    """Send independent frames. A frame is the fewest channel uses that hold whole codewords of every user.

    A shaped QAM is sent by amplitude shaping. Its errors are counted after the inverse matcher. With pilots, the
    receiver estimates each draw of the channel from them, and detects with that estimate.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        key: draws data, channels and noise.
        frames: how many.
        link: the codes and the receiver. The default is `Link()`.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.

    Returns:
        The wrong data bits, of shape (frames, users).
    """
    problem, precoders = without_derivative(
        (problem, precoders), "simulate_link counts errors, which have no derivative: use receiver_rate"
    )
    link, problem = link or Link(), as_sent(problem)
    check_link(problem, link)
    limits.require_at_most(positive_count(frames, "frames"), limits.STEPS, "frames in one call")
    codes, code_of = _distinct(user_codes(problem, link))
    blocks = checked_precoders(problem, precoders)
    return _simulate(on_source(problem, on), blocks, key, frames, replaced(link, code=codes), code_of, mesh)


def as_sent(problem: Problem) -> Problem:
    """With the probabilities that the link sends, and that its detector expects."""
    users = with_static_shaping(problem).users
    known = (u if u.points is not None else replaced(u, modulation=without_rounding(u.modulation)) for u in users)
    return replaced(problem, users=tuple(known))


def check_link(problem: Problem, link: Link) -> None:
    """Refuse a link that cannot be simulated for this problem."""
    require_decoded(problem, "the coded link")
    uses = uses_per_frame(problem.users, [code.length for code in user_codes(problem, link)])
    link_detector(problem, link)
    shapings_of(as_sent(problem).users, user_codes(problem, link))
    inputs = sum(max(user.channel.tx, user.streams) for user in problem.users)
    # Cancellation keeps a matrix of streams × streams for each use.
    rows = max(problem.rx, len(problem.alphabet)) if link.detector == "sic" else problem.rx
    advice = "Use a shorter code" if isinstance(link.code, LdpcCode) else "Use lengths that fill the same channel uses"
    limits.require_at_most(16 * uses * rows * inputs, limits.ARRAY_BYTES, "bytes of channels in a frame", advice)


def data_rate(problem: Problem, link: Link) -> float:
    """The bits that all users send in a channel use, after the loss of any matcher."""
    codes, problem = user_codes(problem, link), as_sent(problem)
    each = zip(problem.users, codes, shapings_of(problem.users, codes), strict=True)
    return sum(
        user.streams * user.modulation.bits * (own or code).data_length / code.length for user, code, own in each
    )


def user_codes(problem: Problem, link: Link) -> tuple[LdpcCode, ...]:
    codes: tuple[Any, ...] = link.code if isinstance(link.code, tuple) else (link.code,) * len(problem.users)
    if not all(isinstance(code, LdpcCode) for code in codes):
        raise InputError("code must be an LdpcCode, or a sequence with one for each user")
    if len(codes) != len(problem.users):
        raise InputError(f"code must be one code, or one for each of the {len(problem.users)} users, not {len(codes)}")
    return codes


def link_detector(problem: Problem, link: Link) -> LinkDetector:
    if link.detector not in (None, "map", "ep", "lmmse", "sic"):
        raise InputError(f"detector must be 'map', 'ep', 'lmmse' or 'sic', not {link.detector!r}")
    return "sic" if link.detector == "sic" else detection.choose_detector(problem.alphabet, link.detector)


def _distinct(codes: Sequence[LdpcCode]) -> tuple[tuple[LdpcCode, ...], tuple[int, ...]]:
    """The different codes, and which of them each user has. Equal ones may have been built twice."""

    def is_same(one: LdpcCode, other: LdpcCode) -> bool:
        if one is other or is_traced(one, other):
            return one is other
        (ours, our_form), (theirs, their_form) = jax.tree.flatten(one), jax.tree.flatten(other)
        return our_form == their_form and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]

    firsts = [next(k for k, other in enumerate(codes) if is_same(code, other)) for code in codes]
    kept = sorted(set(firsts))
    return tuple(codes[k] for k in kept), tuple(map(kept.index, firsts))


def _through_the_air(
    problem: Problem,
    precoders: Precoders,
    sent: Complex[Array, "uses streams"],
    block_length: int,
    channel_key: PRNGKeyArray,
    noise_key: PRNGKeyArray,
) -> tuple[Complex[Array, "uses rx streams"], Complex[Array, "uses rx"]]:
    """The channel that the receiver detects with, and all else that it hears. Each block has pilots of its own."""
    uses, dtype = len(sent), jnp.result_type(complex)
    blocks = -(-uses // block_length)
    channels = draw_channels(problem, channel_key, blocks)
    noise = jax.random.normal(noise_key, (uses, problem.rx), dtype)
    if problem.pilots is None:
        return jnp.repeat(joint_channel(channels, precoders), block_length, axis=0)[:uses], noise
    pilot_noise = jax.random.normal(jax.random.fold_in(noise_key, 1), (blocks, *pilot_shape(problem)), dtype)
    return estimated_uses(problem, precoders, channels, pilot_noise, sent, noise, block_length)


@compiled("frames", "code_of", "mesh")
def _simulate(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    frames: int,
    link: Link,
    code_of: tuple[int, ...],
    mesh: Mesh | None,
) -> FrameErrors:
    """`link.code` holds the distinct codes here."""
    assert isinstance(link.code, tuple)
    frame, detector = Frame.of(problem.users, link.code, code_of), link_detector(problem, link)
    decode = functools.partial(decoder.propagate, iterations=link.iterations, check_rule=link.check_rule)
    uses, owners = frame.uses, frame.owners

    def one_frame(index: Array) -> Int[Array, " users"]:
        data_key, channel_key, noise_key = jax.random.split(jax.random.fold_in(key, index), 3)
        keys = [data_key, *(jax.random.fold_in(data_key, batch) for batch in range(1, len(owners)))]
        data = tuple(
            jax.random.bernoulli(own_key, shape=(len(own), code.data_length)).astype(jnp.uint8)
            for own_key, own, code in zip(keys, owners, frame.codes, strict=True)
        )
        sent = frame.symbols(problem.users, frame.matched(data))
        channel, noise = _through_the_air(
            problem, precoders, sent, min(link.block_length, uses), channel_key, noise_key
        )
        received = jnp.sum(channel * sent[:, None], axis=2) + noise
        if detector == "sic":
            decided = successively(problem, frame, received, channel, decode)
        else:
            decided = in_rounds(problem, frame, received, channel, decode, detector, link.rounds)
        return frame.errors(data, decided)

    inputs = sum(max(user.channel.tx, user.streams) for user in problem.users)
    per_use = 64 * (problem.rx + inputs) * inputs + 32 * detection.elements(problem.alphabet, problem.rx, detector)
    errors = map_members(one_frame, jnp.arange(frames), mesh, uses * per_use + 400 * frame.order.size)
    return FrameErrors(errors, jnp.asarray(frame.data_bits))
