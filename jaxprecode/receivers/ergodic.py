"""The ergodic rate behind a receiver that decodes bit by bit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex, only_if, replaced
from jaxprecode._jax.parallel import map_members
from jaxprecode.errors import naming
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, positive_count
from jaxprecode.model.constellations import alphabet_size, constellation, pseudo_variances
from jaxprecode.model.draws import Source, even_channels, joint_channel, on_source, recorded_together, source_name
from jaxprecode.model.padded_samples import padding_samples, values_of
from jaxprecode.model.pilots import knowledge_in_words, pilot_shape
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import (
    Precoders,
    Problem,
    checked_precoders,
    require_decoded,
    require_known_channel,
    with_static_shaping,
)
from jaxprecode.model.rate import Rate, rate_of, with_sums
from jaxprecode.model.stand_ins import require_static
from jaxprecode.model.types import Matrices
from jaxprecode.model.uses import draw_uses
from jaxprecode.receivers import estimated, lmmse, ml, multistage
from jaxprecode.receivers.bicm import Tables, bit_rate, tables_of
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.sums import joint

Receiver = Literal["lmmse", "sic", "ml", "multistage"]
_LEAST_BATCHES = 16  # the standard error comes from their scatter
_CHUNK_ELEMENTS = 2**18


@checks_arguments
def receiver_rate(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    receiver: Receiver = "lmmse",
    *,
    draws: int | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> Rate:
    """The BICM rate Σ_bits I(bit; y) of each user, whose one codeword spans its streams and the fading.

    With shaping it is H(d) − Σ_bits H(bit | y), or zero if that is negative. With pilots, the detector takes its
    estimate for the channel, and the rate is what decoders get from those LLRs.

    Args:
        problem: the users. Their alphabets have 2, 4, 8, … points, or except for "multistage" are Gaussian.
        precoders: one (tx, streams) array for each.
        key: draws channels, and for "ml" and "multistage" symbols and noise.
        receiver: "lmmse"; "sic", which also cancels the users already decoded, from the lowest weight up;
            "ml", which detects up to 65,536 joint vectors at once; or "multistage", for up to 128 streams, where each
            bit of a user's vector has a code of its own. Its rate is Σ_levels I(bit; LLR | earlier levels).
        draws: at least so many channel uses. The default is 65,536 for small problems, and fewer for large ones.
            Without it, "lmmse" and "sic" take every sample once, if all users have equally many.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the draws among. The result does not depend on it.

    Returns:
        The sum, the weighted sum and each user's rate, in bit/s/Hz.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> print(f"{jp.receiver_rate(problem, precoders, jax.random.key(0)).sum_rate:.1f}")
        2.8
    """
    require_receiver(problem := with_static_shaping(problem), receiver)
    if draws is not None:
        limits.require_at_most(positive_count(draws, "draws"), limits.DRAWS, "draws")
    problem, blocks = on_source(problem, on), checked_precoders(problem, precoders)
    if problem.pilots is not None:
        require_static(problem.alphabet)
        return _estimated_rate(problem, blocks, key, receiver, draws, mesh)
    if receiver == "ml":
        return _ml_rate(problem, blocks, key, draws, mesh)
    if receiver == "multistage":
        return multistage_rate(problem, blocks, key, draws, mesh)[0]
    require_static(problem.alphabet)
    squares = pseudo_variances([user.modulation for user in problem.users])
    alphabets = [user.modulation if user.decoded else constellation("gaussian") for user in problem.users]
    return linear_rate(
        problem, blocks, tables_of(alphabets), squares if squares.any() else None, key, receiver == "sic", draws, mesh
    )


def rate_of_senders(
    problem: Problem, precoders: Sequence[Any], key: PRNGKeyArray, receiver: Receiver, mesh: Mesh | None
) -> Rate:
    """As `receiver_rate`, on the host. Silent users are kept from enlarging a joint alphabet."""
    heard = [user for user, block in enumerate(precoders) if receiver in ("lmmse", "sic") or np.any(block)] or [0]
    senders = replaced(problem, users=tuple(problem.users[user] for user in heard))
    found = jax.device_get(receiver_rate(senders, [precoders[user] for user in heard], key, receiver, mesh=mesh))
    rates, errors = (
        np.bincount(heard, each, len(precoders)) for each in (found.user_rates, found.user_standard_errors)
    )
    return dataclasses.replace(found, user_rates=rates, user_standard_errors=errors)  # type: ignore[arg-type]


def require_receiver(problem: Problem, receiver: Receiver) -> None:
    checked_choice(receiver, get_args(Receiver), "receiver")
    if receiver == "multistage":
        multistage.require_multistage(problem)
    for number, user in enumerate(problem.users, 1):
        if user.decoded and not user.modulation.is_gaussian:
            with naming(f"user {number}"):
                bits_per_use((user.modulation,))
    if receiver == "ml":
        require_decoded(problem, "the receiver ml")
        if any(stream.is_gaussian for stream in problem.alphabet):
            require_known_channel(problem, "the receiver ml with Gaussian inputs", "The receivers lmmse and sic can")
        joint.require_joint_sum(problem.alphabet, "The receivers lmmse and sic work at any size")


@padding_samples
@compiled("cancels", "draws", "mesh")
def linear_rate(
    problem: Problem,
    precoders: Sequence[Any],
    tables: Tables,
    squares: Complex[Array | np.ndarray, " users"] | None,
    key: PRNGKeyArray,
    cancels: bool,
    draws: int | None,
    mesh: Mesh | None,
) -> Rate:
    """With each user's table and any E[d²] as data, so that other alphabets need no new program."""
    owners, streams = problem.stream_owners, len(problem.alphabet)
    turns = Prefixes.of(problem).places[owners] if cancels else None
    receiver: Receiver = "sic" if cancels else "lmmse"
    elements = (problem.rx + streams) * max(streams, sum(user.channel.tx for user in problem.users))

    def stream_rates(channels: Sequence[Array]) -> Float[Array, "count streams"]:
        by_stream = None if squares is None else as_complex(squares)[owners]
        capacities = lmmse.capacities(joint_channel(channels, precoders), turns, by_stream)
        return bit_rate(tables, owners[None], capacities) * problem.is_decoded[owners][None]

    count = recorded_together(problem)
    if count is None or draws is not None:
        draws = draws or _default_draws(8 * elements * (streams + 16))
        batches = _batches(
            lambda key, size: stream_rates(even_channels(problem, key, size)), key, draws, elements, mesh
        )
        return _averaged(receiver, problem, *batches, owners)

    samples = [as_complex(values_of(user.channel.samples)) for user in problem.users]
    chunks = -(-len(samples[0]) // max(_CHUNK_ELEMENTS // elements, 1))
    if not isinstance(count, int):  # so that most of the padding is skipped
        chunks = max(chunks, min(len(samples[0]) // 32, 32))
    size = -(-len(samples[0]) // chunks)

    @jax.checkpoint
    def of_chunk(indices: Int[Array, " size"]) -> Array:
        def summed() -> Array:
            rates = stream_rates([own[indices % count] for own in samples])
            return jnp.sum(rates * (indices < count)[:, None], axis=0) / count

        return summed() if isinstance(count, int) else only_if(indices[0] < count, summed, jnp.zeros(streams))

    sums = map_members(of_chunk, jnp.arange(chunks * size).reshape(chunks, size), mesh)
    rates = jax.ops.segment_sum(sums.sum(axis=0), owners, len(problem.users))
    rates = jnp.where(rates < 0, 0, rates)
    return rate_of(receiver, with_sums(rates, problem.weights), draws=count)


@padding_samples
@compiled("draws", "mesh")
def _ml_rate(problem: Problem, precoders: Precoders, key: PRNGKeyArray, draws: int | None, mesh: Mesh | None) -> Rate:
    def stream_rates(key: PRNGKeyArray, size: int) -> Float[Array, "count streams"]:
        uses = draw_uses(problem, key, size)
        return ml.stream_rates(joint_channel(uses.channels, precoders), problem.alphabet, uses.sent, uses.noise)

    elements = max(alphabet_size(problem.alphabet), problem.rx * len(problem.alphabet))
    batches = _batches(stream_rates, key, draws or max(_default_draws(4 * elements), 8192), elements, mesh)
    return _averaged("ml", problem, *batches, problem.stream_owners)


@padding_samples
@compiled("receiver", "draws", "mesh")
def _estimated_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, receiver: Receiver, draws: int | None, mesh: Mesh | None
) -> Rate:
    streams = len(problem.alphabet)
    elements = max((problem.rx + streams) * streams, math.prod(pilot_shape(problem)))
    elements = max(elements, alphabet_size(problem.alphabet)) if receiver == "ml" else elements
    rates_of = functools.partial(estimated.user_rates, problem, precoders, receiver)
    batches = _batches(rates_of, key, draws or _default_draws(8 * elements * (streams + 16)), elements, mesh)
    return _averaged(receiver, problem, *batches, np.arange(len(problem.users)))


@padding_samples
@compiled("draws", "mesh")
def multistage_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, draws: int | None, mesh: Mesh | None
) -> tuple[Rate, Float[Array, "batches levels"]]:
    """Also each level's rate, batch by batch."""
    owners, streams = multistage.level_owners(problem), len(problem.alphabet)
    elements = 2 ** len(owners) if multistage.is_joint(problem) else max(4 * streams**2, 256)
    draws = draws or int(np.clip(2**28 // (elements * len(owners)), 2048, 2**16))
    batches = _batches(functools.partial(multistage.level_rates, problem, precoders), key, draws, elements, mesh)
    return _averaged("multistage", problem, *batches, owners), batches[0]


def _default_draws(cost: int) -> int:
    return int(np.clip(2**31 // cost, 512, 2**16))


def _batches(
    rates_of: Callable[[PRNGKeyArray, int], Float[Array, "count parts"]],
    key: PRNGKeyArray,
    draws: int,
    elements: int,
    mesh: Mesh | None,
) -> tuple[Float[Array, "batches parts"], int]:
    """The means of a fixed number of batches, and their size. A loop to a target would have no reverse mode."""
    size = 2 ** int(math.log2(max(min(draws // _LEAST_BATCHES, max(_CHUNK_ELEMENTS // elements, 8)), 1)))
    of_batch = jax.checkpoint(lambda index: rates_of(jax.random.fold_in(key, index), size).mean(axis=0))
    return map_members(of_batch, jnp.arange(max(-(-draws // size), _LEAST_BATCHES)), mesh), size


def _averaged(
    receiver: Receiver,
    problem: Problem,
    batches: Float[Array, "batches parts"],
    size: int,
    owners: Int[np.ndarray, " parts"],
) -> Rate:
    by_user = batches @ np.eye(len(problem.users))[owners]
    totals = with_sums(jnp.maximum(by_user.mean(axis=0), 0), problem.weights)
    scattered = jax.lax.stop_gradient(jax.vmap(with_sums, (0, None))(by_user, problem.weights))
    return rate_of(receiver, totals, scattered.std(axis=0, ddof=1) / math.sqrt(len(batches)), draws=size * len(batches))


_DESCRIPTIONS = {
    "lmmse": "an LMMSE filter and bit-wise decoders",
    "sic": "an LMMSE filter with successive cancellation of users and bit-wise decoders",
    "ml": "a joint ML detector and bit-wise decoders",
    "multistage": "multistage decoding, with a code for each bit of a user's vector",
}


def assumptions(problem: Problem, receiver: Receiver, standard_error: float = 0, subject: str = "Rates") -> str:
    """What a printed rate rests on."""
    error = f" (±{standard_error:.3f} in the sum)" if standard_error else ""
    return (
        f"{subject} are in bit/s/Hz on the {source_name(problem)}{error}, behind {_DESCRIPTIONS[receiver]}.\n"
        f"{knowledge_in_words(problem)} A codeword spans the fading."
    )
