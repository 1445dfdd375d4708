"""Soft detection of all users' bits from y = A d + v. An LLR is log P(0) / P(1)."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex
from jaxprecode._jax.parallel import chunk_elements
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, finite_array, positive_count
from jaxprecode.model.constellations import Alphabet, Modulation, alphabet_size, constellation
from jaxprecode.receivers import ep, lmmse, ml
from jaxprecode.receivers.bits import LARGEST_LLR, bits_per_use
from jaxprecode.receivers.ep import JOINT_BITS, Groups
from jaxprecode.sums.joint import require_joint_sum

Detector = Literal["map", "ep", "lmmse"]
_CHUNK_ELEMENTS = 2**17


@checks_arguments
def detect(
    received: Inexact[ArrayLike, "uses rx"],
    channel: Inexact[ArrayLike, "uses rx streams"],
    modulation: Modulation,
    priors: Float[ArrayLike, "uses bits"] | None = None,
    detector: Detector | None = None,
    *,
    streams: Sequence[int] | None = None,
) -> Float[Array, "uses bits"]:
    """Extrinsic LLRs of every stream's bits, for unit noise.

    Args:
        received: y, of shape (uses, rx).
        channel: A = [H_1 B_1, …], of shape (uses, rx, streams).
        modulation: the alphabet of every stream, with its labels. Symbols mapped as in 5G NR or by Sionna need a
            name such as "16qam-nr": see `constellation`.
        priors: LLRs of shape (uses, bits), stream by stream. The default is none.
        detector: "map"; "ep", which is MAP for each user with expectation propagation between them; or "lmmse" with
            soft cancellation. The default is MAP up to 4096 joint vectors, then EP up to 128 streams, and then LMMSE.
        streams: each user's number of streams, for "ep". The default cuts neighbouring streams into groups.

    Returns:
        log P(0) / P(1) less the priors, of shape (uses, bits), within ±30.
    """
    received, channel = finite_array(received, "received", 2), finite_array(channel, "channel", 3)
    alphabet = (constellation(modulation),) * channel.shape[2]
    shape = (len(channel), bits_per_use(alphabet))
    priors = np.zeros(shape) if priors is None else finite_array(priors, "priors", 2, float)
    if received.shape != channel.shape[:2] or priors.shape != shape:
        raise InputError(f"for this channel, received must have shape {channel.shape[:2]} and priors {shape}")
    blocks = (len(alphabet),) if streams is None else tuple(positive_count(count, "streams") for count in streams)
    if sum(blocks) != len(alphabet):
        raise InputError(f"streams add up to {sum(blocks)}, but the channel has {len(alphabet)}")
    return extrinsic(received, channel, priors, alphabet, choose_detector(alphabet, detector), blocks)


def choose_detector(alphabet: Alphabet, detector: Detector | None) -> Detector:
    if detector == "sic":  # type: ignore[comparison-overlap]
        raise InputError("detector 'sic' subtracts decoded codewords, so it needs the codes: use Link(detector='sic')")
    checked_choice(detector, (None, *get_args(Detector)), "detector")
    if detector == "map":
        require_joint_sum(alphabet, "Use ep or lmmse")
    if detector == "ep":
        limits.require_at_most(len(alphabet), limits.MULTISTAGE_STREAMS, "streams for the detector ep", "Use lmmse")
    if detector is None and alphabet_size(alphabet) > 2**JOINT_BITS:
        return "ep" if len(alphabet) <= limits.MULTISTAGE_STREAMS else "lmmse"
    return detector or "map"


def elements(alphabet: Alphabet, rx: int, detector: str) -> int:
    """Of the largest array that a detector holds for one channel use."""
    streams = len(alphabet)
    if detector == "map":
        return alphabet_size(alphabet)
    return max(streams * max(rx, streams), max(4 * streams**2, 256) * (detector == "ep"))


@compiled("alphabet", "detector", "blocks")
def extrinsic(
    received: Array, channel: Array, priors: Any, alphabet: Alphabet, detector: Detector, blocks: tuple[int, ...]
) -> Float[Array, "uses bits"]:
    uses = len(channel)
    cost = elements(alphabet, channel.shape[1], detector)
    chunks = -(-uses // max(chunk_elements(_CHUNK_ELEMENTS) // cost, 16))

    def in_chunks(values: Array) -> Array:
        padding = [(0, -uses % chunks)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(chunks, -1, *values.shape[1:])

    priors = jnp.clip(priors.astype(float), -LARGEST_LLR, LARGEST_LLR)
    posterior = functools.partial(ml.posterior if detector == "map" else lmmse.posterior, alphabet=alphabet)
    if detector == "ep":
        posterior = functools.partial(ep.posterior, groups=Groups.of(alphabet, blocks))
    parts = tuple(map(in_chunks, (as_complex(received), as_complex(channel), priors)))
    # Without the checkpoint, reverse mode would keep every chunk's working arrays.
    llrs = lax.map(jax.checkpoint(lambda part: posterior(part[0], part[1], part[2].T).T), parts)
    return jnp.clip(llrs.reshape(-1, priors.shape[1])[:uses] - priors, -LARGEST_LLR, LARGEST_LLR)
