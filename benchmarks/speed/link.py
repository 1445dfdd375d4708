"""The decoder and the MAP detector, against Sionna's if `sionna-no-rt` is installed. Both run in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprecode as jp
from benchmarks.problems import complex_normal
from benchmarks.timing import NO_SIONNA, Rows, seconds, sionna_release

WORDS, USES = 32, 9600


def rows() -> Rows:
    rng, code = np.random.default_rng(0), jp.LdpcCode.ieee80216e()
    data, variance = rng.integers(0, 2, (WORDS, code.data_length)), 10**-0.1
    signs = 1 - 2.0 * np.asarray(code.encode(data))
    llrs = (2 * (signs + np.sqrt(variance) * rng.normal(size=signs.shape)) / variance).astype(np.float32)
    channel, received = (complex_normal(rng, USES, *shape).astype(np.complex64) for shape in ((2, 4), (2,)))
    priors = rng.normal(size=(USES, 8)).astype(np.float32)

    with jax.enable_x64(False):
        decode = lambda: jp.decode(code, llrs, stop_early=False).data  # noqa: E731
        detect = lambda: jp.detect(received, channel, "qpsk", priors) + priors  # noqa: E731
        (decoding, decided), (detecting, posterior) = ((seconds(work), np.asarray(work())) for work in (decode, detect))
    yield "the decoder: n = 9600, 30 iterations, no early stop", f"{llrs.size / decoding / 1e6:.1f} Mbit/s coded"
    yield "the MAP detector: four QPSK streams, with priors", f"{USES / detecting:,.0f} vectors/s"
    if not (peer := sionna_release()):
        yield NO_SIONNA
        return

    decode, detect = sionna_decoder(code, llrs), sionna_detector(received, channel, priors)
    errors = (
        f"BER {np.mean(decided != data):.4f} against {np.mean(decode()[:, : code.data_length] != data):.4f} at 1 dB"
    )
    yield f"the decoder against {peer}", f"{seconds(decode, 2) / decoding:.0f}× as fast ({errors})"
    apart = f"LLRs within {np.abs(detect() - posterior).max():.0e}"
    yield f"the detector against {peer}", f"{seconds(detect, 2) / detecting:.0f}× as fast ({apart})"


def sionna_decoder(code: jp.LdpcCode, llrs: np.ndarray) -> Callable[[], Any]:
    """Sionna's LLRs have the opposite sign."""
    import torch
    from scipy.sparse import csr_matrix
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    units = jnp.eye(code.length, dtype=jnp.uint8).reshape(code.length, -1, code.z)
    checks = csr_matrix(np.asarray(jax.lax.map(code.graph.parities, units)).reshape(code.length, -1).T)
    decoder = LDPCBPDecoder(checks.astype(np.float32), num_iter=30)
    return torch.no_grad()(lambda: decoder(torch.as_tensor(-llrs)).cpu().numpy())


def sionna_detector(received: np.ndarray, channel: np.ndarray, priors: np.ndarray) -> Callable[[], Any]:
    import torch
    from sionna.phy.mimo import MaximumLikelihoodDetector

    detector = MaximumLikelihoodDetector("bit", "app", 4, "qam", 2)
    noise = np.tile(np.eye(2, dtype=np.complex64), (USES, 1, 1))
    *inputs, prior = map(torch.as_tensor, (received, channel, noise, -priors.reshape(USES, 4, 2)))
    return torch.no_grad()(lambda: -detector(*inputs, prior=prior).cpu().numpy().reshape(USES, 8))
