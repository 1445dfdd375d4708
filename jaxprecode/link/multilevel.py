"""Multilevel coding: an NR LDPC code for each bit of each user's vector, sent to the multistage receiver."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import take
from jaxprecode.errors import InputError
from jaxprecode.link import decoder
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.error_rates import PlanSimulation, clopper_pearson
from jaxprecode.link.graph import Graph, padded_degrees
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host, positive_count
from jaxprecode.model.draws import Source, draw_channels, joint_channel, on_source
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices
from jaxprecode.nr import ldpc
from jaxprecode.nr.waterfalls import level_waterfall
from jaxprecode.progress import reached
from jaxprecode.receivers import multistage
from jaxprecode.receivers.bits import LARGEST_LLR
from jaxprecode.receivers.ep import Likelihood
from jaxprecode.receivers.ergodic import multistage_rate
from jaxprecode.text import summarised

FRAMES, USES, ITERATIONS = 20, 8000, 100
_ATTEMPTS = 4  # at one level in a frame
_CHUNK = 128  # channel uses, whose detector state then stays in the cache
_SHORTEST, _LONGEST = 1000, 9000  # channel uses; at the highest rate, the longest fills one code block
_FRAME_ERRORS = 0.005  # are aimed for, at the levels' first attempts
CODE_RATES = np.arange(2, 186) / 200  # up to that of NR's highest MCS


@summarised("in bits per channel use", "throughput", "throughput_interval")
@dataclasses.dataclass(frozen=True, eq=False)
class MultilevelSimulation(PlanSimulation):
    """A `PlanSimulation` whose blocks are frames. A user's frame counts only if all its levels are right.

    Attributes:
        code_rates: by user and level. A level with the rate zero sends bits that the receiver knows.
        level_rates: by user and level, I(bit; LLR | earlier levels), on other draws than the frames.
        uses: the channel uses of a frame, and so the bits of each codeword.
    """

    code_rates: tuple[tuple[float, ...], ...]
    level_rates: tuple[tuple[float, ...], ...]
    uses: int

    @property
    def throughput_interval(self) -> tuple[float, float]:
        """Where these codes' throughput lies in the long run, in bit/s/Hz. Each end holds with 95 % confidence.

        These are Clopper–Pearson bounds on the share of data that is lost. They count frames and not blocks, as the
        users of a frame may fail together.
        """
        sent = [sum(own) for own in self.code_rates]
        lost = sum(bits * (share or 0) for bits, share in zip(sent, self.block_error_rates, strict=True))
        least, most = clopper_pearson(self.blocks * lost / sum(sent) if lost else 0, self.blocks)
        return sum(sent) * (1 - most), sum(sent) * (1 - least)


@on_the_host("receiver_rate with multistage can")
def simulate_multilevel(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    frames: int = FRAMES,
    *,
    uses: int = USES,
    on: Source | None = None,
    mesh: Mesh | None = None,
    on_frame: Callable[[int], None] | None = None,
) -> MultilevelSimulation:
    """Choose an NR LDPC code for each level, and send frames to the receiver "multistage".

    The receiver knows the channel, which is drawn anew in each use. It decodes one level at a time, and takes it as
    known if it satisfies its checks. Otherwise it goes on with that level's soft bits, and comes back to it once others
    are known. The codes depend on the data, so this does not work under `jit`.

    Args:
        problem: the users. Their alphabets have 2, 4, 8, … points.
        precoders: B_k, one (tx, streams) array for each user.
        key: draws data, channels and noise: some to choose the codes by, and others to send.
        frames: how many. Memory does not grow with them.
        uses: the channel uses of a frame, from 1000 to 9000. Shorter frames need lower code rates.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the choice of codes among. The result does not depend on it.
        on_frame: is called with the number of frames so far.

    Returns:
        The code rates, each user's block error rate, and the throughput in bit/s/Hz with its interval.
    """
    require_multilevel(problem, frames, uses)
    problem, blocks = on_source(problem, on), checked_precoders(problem, precoders)
    (choice_key, frame_key), owners = jax.random.split(key), multistage.level_owners(problem)
    with single_precision_for(problem):
        batches = np.asarray(multistage_rate(problem, blocks, choice_key, None, mesh)[1], float)
        rates = batches.mean(axis=0)
        lengths = chosen_lengths(rates, batches.std(axis=0, ddof=1) / math.sqrt(len(batches)), uses)
        each = [family_code(length or int(data_lengths(uses)[0]), uses) for length in lengths.tolist()]
        codes, lost = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *each)), np.zeros(len(blocks), int)
        for frame in range(frames):
            outcome = send_frame(problem, blocks, codes, lengths, jax.random.fold_in(frame_key, frame), uses)
            lost += np.bincount(owners, np.asarray(outcome.wrong_bits)) > 0
            reached(f"{frame + 1} of {frames} frames")
            if on_frame:
                on_frame(frame + 1)

    def by_user(values: np.ndarray) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple(values[owners == user].tolist()) for user in range(len(blocks)))

    code_rates, level_rates = by_user(lengths / uses), by_user(np.maximum(rates, 0))
    sent = [sum(own) for own in code_rates]
    return MultilevelSimulation.counted(
        sent, lost.tolist(), frames, code_rates=code_rates, level_rates=level_rates, uses=uses
    )


def require_multilevel(problem: Problem, frames: int, uses: int) -> None:
    multistage.require_multistage(problem)
    limits.require_at_most(positive_count(frames, "frames"), limits.STEPS, "frames")
    if not _SHORTEST <= positive_count(uses, "uses") <= _LONGEST:
        raise InputError(f"uses, the length of a frame, must lie between {_SHORTEST} and {_LONGEST}, not {uses}")
    state = 8 * uses * (2 * len(problem.alphabet)) ** 2
    limits.require_at_most(state, limits.ARRAY_BYTES // 3, "bytes of detector state in a frame", "Use shorter frames")


def chosen_lengths(
    rates: Float[np.ndarray, " levels"], errors: Float[np.ndarray, " levels"], uses: int
) -> Int[np.ndarray, " levels"]:
    """Each level's most data bits, or none. A failed level weakens all later ones, so they share the risk."""
    from scipy.special import ndtri

    lengths, sigmas = data_lengths(uses), -ndtri(_FRAME_ERRORS / len(rates))
    gap, width = level_waterfall(lengths / uses, uses)
    needed = lengths / uses + gap + sigmas * np.hypot(width, errors[:, None])
    return np.max(lengths * (needed <= rates[:, None]), axis=1)


class Outcome(NamedTuple):
    """Of each level's decoder in one frame."""

    attempts: Int[Array, " levels"]
    is_codeword: Bool[Array, " levels"]  # at the last attempt
    wrong_bits: Int[Array, " levels"]  # among the data, at the last attempt
    first_wrong_bits: Int[Array, " levels"]  # with the next, this tells a weak code from a weak frame
    first_information: Float[Array, " levels"]  # what the LLRs of the first attempt held, in bits per use


@compiled("uses")
def send_frame(
    problem: Problem,
    precoders: Precoders,
    codes: LdpcCode,
    lengths: Int[np.ndarray, " levels"],
    key: PRNGKeyArray,
    uses: int,
) -> Outcome:
    """The `codes` are stacked. Scrambling keeps the bits of an idle level random."""
    data_key, scrambling_key, channel_key = jax.random.split(key, 3)
    is_data = jnp.arange(codes.data_places.shape[1])[None] < lengths[:, None]
    data = (jax.random.bernoulli(data_key, shape=is_data.shape) & is_data).astype(jnp.uint8)
    flips = jax.random.bernoulli(scrambling_key, shape=(len(lengths), uses))
    bits = lax.map(lambda level: level[0].encode(level[1]), (codes, data)).astype(bool) ^ flips
    spare = -uses % _CHUNK  # uses that only fill the last chunk

    def decode(level: Array, llrs: Array) -> tuple[Array, tuple[Array, ...]]:
        code, is_idle, signs = take(codes, level), lengths[level] == 0, jnp.where(flips[level], -1, 1)
        llrs, iterations = llrs[:uses], jnp.where(is_idle, 0, ITERATIONS)
        found = decoder.propagate(code, (signs * llrs)[None], decoder.no_messages(code, 1), iterations, "sum-product")
        decided, posterior, is_codeword = take(found[0], 0)
        known = multistage.certain(((posterior < 0) & ~is_idle) ^ flips[level])
        priors = jnp.where(is_codeword | is_idle, known, jnp.clip(signs * posterior - llrs, -LARGEST_LLR, LARGEST_LLR))
        wrong_bits = jnp.sum((decided != data[level]) & is_data[level])
        information = multistage.information(llrs, bits[level]).mean()
        return jnp.pad(priors, (0, spare)), (is_codeword | is_idle, wrong_bits, information)

    sent = jnp.pad(bits.T, ((0, spare), (0, 0))).reshape(-1, _CHUNK, len(bits))
    return _decode_levels(problem, _through_channel(problem, precoders, sent, channel_key), decode)


def _decode_levels(problem: Problem, likelihood: Likelihood, decode: multistage.Decide[tuple[Array, ...]]) -> Outcome:
    """Go round the levels, and come back to one that failed if another has been decoded since."""
    detector, order = multistage.detector_for(problem), multistage.decoding_order(problem)
    levels = len(order)

    def attempt(state: tuple[multistage.Beliefs, Array, Outcome]) -> tuple[multistage.Beliefs, Array, Outcome]:
        beliefs, is_due, so_far = state
        level = order[jnp.argmin(jnp.where(is_due, so_far.attempts, _ATTEMPTS)[order])]
        beliefs, (is_codeword, wrong_bits, information) = detector.visit(beliefs, level, decode)
        is_first = so_far.attempts[level] == 0
        own = Outcome(
            so_far.attempts[level] + 1,
            is_codeword,
            wrong_bits,
            jnp.where(is_first, wrong_bits, so_far.first_wrong_bits[level]),
            jnp.where(is_first, information, so_far.first_information[level]),
        )
        now = jax.tree.map(lambda each, value: each.at[level].set(value), so_far, own)
        is_due = (is_due | is_codeword).at[level].set(False) & ~now.is_codeword & (now.attempts < _ATTEMPTS)
        return beliefs, is_due, now

    nothing = Outcome(*(jnp.zeros(levels, kind) for kind in (int, bool, int, int, float)))
    first = detector.start(likelihood), jnp.ones(levels, bool), nothing
    return lax.while_loop(lambda state: state[1].any(), attempt, first)[2]


def _through_channel(
    problem: Problem, precoders: Precoders, bits: Bool[Array, "chunks uses levels"], key: PRNGKeyArray
) -> Likelihood:
    """Chunk by chunk, so that many receive antennas cost no memory."""

    def of_chunk(chunk: tuple[Array, PRNGKeyArray]) -> Likelihood:
        channel_key, noise_key = jax.random.split(chunk[1])
        channel = joint_channel(draw_channels(problem, channel_key, _CHUNK), precoders)
        noise = jax.random.normal(noise_key, (_CHUNK, problem.rx), channel.dtype)
        return multistage.received(problem, channel, chunk[0], noise)

    return lax.map(of_chunk, (bits, jax.random.split(key, len(bits))))


def data_lengths(length: int) -> Int[np.ndarray, " rates"]:
    return np.round(CODE_RATES * length).astype(int)


@functools.lru_cache(maxsize=64)
def family_code(data_length: int, length: int) -> LdpcCode:
    """`LdpcCode.nr` for one of the `data_lengths`, with blocks of one bit. Its data is padded with zeros."""
    (rows, columns, shifts), _, z, matching = ldpc.build(data_length, length, None)
    offsets, degrees = np.arange(z), _envelope(length)
    checks, variables = (
        (rows[:, None] * z + offsets).ravel(),
        (columns[:, None] * z + (shifts[:, None] + offsets) % z).ravel(),
    )
    is_filler = np.pad(matching.is_filler, (0, len(degrees[1]) - len(matching.is_filler)), constant_values=True)
    places = np.arange(data_lengths(length)[-1], dtype=np.int32)
    return LdpcCode(
        Graph.of(checks, variables, 0 * checks, 1, degrees=degrees),
        np.where(places < data_length, places, len(is_filler) - 1).astype(np.int32),
        np.zeros(0, np.int32),
        None,
        1,
        matching._replace(is_filler=is_filler),
    )


@functools.lru_cache(maxsize=4)
def _envelope(length: int) -> list[Int[np.ndarray, " nodes"]]:
    """For checks and for variables: the highest degree that the n-th node has in any code. The last is filler."""
    envelope = np.zeros((2, 3 * length + 2**12), int)
    for data_length in data_lengths(length).tolist():
        edges, _, z, _ = ldpc.build(data_length, length, None)
        for highest, nodes in zip(envelope, edges, strict=False):
            own = np.repeat(np.sort(np.bincount(nodes))[::-1], z)
            highest[: len(own)] = np.maximum(highest[: len(own)], own)
    return [padded_degrees(np.append(highest[highest > 0], 1), 4) for highest in envelope]
