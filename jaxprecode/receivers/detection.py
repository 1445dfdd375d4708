"""Soft detection of all users' bits from y = A d + v. An LLR is log P(0) / P(1)."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxprecode._jax.numerics import as_complex
from jaxprecode._jax.platforms import chunk_elements, compiled_by_platform
from jaxprecode.model.checks import checks_arguments, finite_array
from jaxprecode.model.constellations import Alphabet, Modulation, alphabet_size, constellation
from jaxprecode.receivers import lmmse, ml
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.sums.joint import require_joint_sum

Detector = Literal["map", "lmmse"]
LARGEST_LLR = 30.0  # priors and results are clipped here, so that no sum that matters underflows
_MAP_UP_TO = 4096  # joint vectors, where the choice is left open
_CHUNK_ELEMENTS = 2**17


@checks_arguments
def detect(
    received: Inexact[ArrayLike, "uses rx"],
    channel: Inexact[ArrayLike, "uses rx streams"],
    modulation: Modulation,
    priors: Float[ArrayLike, "uses bits"] | None = None,
    detector: Detector | None = None,
) -> Float[Array, "uses bits"]:
    """Extrinsic LLRs of every stream's bits, for unit noise.

    Args:
        received: y, of shape (uses, rx).
        channel: A = [H_1 B_1, …], of shape (uses, rx, streams).
        modulation: the alphabet of every stream, with its labels. Symbols mapped as in 5G NR or by Sionna need a
            name such as "16qam-nr": see `constellation`.
        priors: LLRs of shape (uses, bits), stream by stream. The default is none.
        detector: "map", or "lmmse" with soft cancellation. The default is MAP up to 4096 joint vectors.

    Returns:
        log P(0) / P(1) less the priors, of shape (uses, bits), within ±30.
    """
    received, channel = finite_array(received, "received", 2), finite_array(channel, "channel", 3)
    alphabet = (constellation(modulation),) * channel.shape[2]
    shape = (len(channel), bits_per_use(alphabet))
    priors = np.zeros(shape) if priors is None else finite_array(priors, "priors", 2, float)
    if received.shape != channel.shape[:2] or priors.shape != shape:
        raise ValueError(f"for this channel, received must have shape {channel.shape[:2]} and priors {shape}")
    return extrinsic(received, channel, priors, alphabet, choose_detector(alphabet, detector))


def choose_detector(alphabet: Alphabet, detector: Detector | None) -> Detector:
    if detector == "sic":  # type: ignore[comparison-overlap]
        raise ValueError("detector 'sic' subtracts decoded codewords, so it needs the codes: use Link(detector='sic')")
    if detector not in (None, "map", "lmmse"):
        raise ValueError(f"detector must be 'map' or 'lmmse', not {detector!r}")
    if detector == "map":
        require_joint_sum(alphabet, "Use lmmse")
    return detector or ("map" if alphabet_size(alphabet) <= _MAP_UP_TO else "lmmse")


@compiled_by_platform("alphabet", "detector")
def extrinsic(
    received: Array, channel: Array, priors: Any, alphabet: Alphabet, detector: Detector
) -> Float[Array, "uses bits"]:
    uses = len(channel)
    cost = alphabet_size(alphabet) if detector == "map" else len(alphabet) * max(channel.shape[1:])
    chunks = -(-uses // max(chunk_elements(_CHUNK_ELEMENTS) // cost, 16))

    def in_chunks(values: Array) -> Array:
        padding = [(0, -uses % chunks)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(chunks, -1, *values.shape[1:])

    priors = jnp.clip(priors.astype(float), -LARGEST_LLR, LARGEST_LLR)
    posterior = ml.posterior if detector == "map" else lmmse.posterior
    parts = tuple(map(in_chunks, (as_complex(received), as_complex(channel), priors)))
    llrs = lax.map(lambda part: posterior(part[0], part[1], part[2].T, alphabet).T, parts)
    return jnp.clip(llrs.reshape(-1, priors.shape[1])[:uses] - priors, -LARGEST_LLR, LARGEST_LLR)
