"""The NR decoder against Sionna's, if `sionna-no-rt` is installed. Both run sum-product in float32, by flooding."""

from collections.abc import Callable

import numpy as np

import jaxprecode as jp
from benchmarks.timing import NO_SIONNA, Rows, seconds, sionna_release

Decoder = Callable[[np.ndarray], np.ndarray]  # from LLRs to data

ITERATIONS, BATCH = 20, 32
# Data bits, sent bits, and two SNRs in dB on either side of a block error rate of 10 %.
CODES = ((500, 2000, (-2.7, -2.3)), (1200, 2400, (1.2, 1.45)), (2000, 2400, (5.25, 5.5)))
WORDS = 8 * BATCH


def rows() -> Rows:
    if not (peer := sionna_release()):
        yield NO_SIONNA
        return
    for data_length, length, snrs_db in CODES:
        yield from compare(jp.LdpcCode.nr(data_length, length), snrs_db, peer)


def compare(code: jp.LdpcCode, snrs_db: tuple[float, float], peer: str) -> Rows:
    """BPSK in white noise. Both decoders get the same LLRs, and neither stops early."""
    rng = np.random.default_rng(0)
    data = rng.integers(0, 2, (WORDS, code.data_length))
    signs, noise = 1 - 2.0 * np.asarray(code.encode(data)), rng.normal(size=(WORDS, code.length))
    llrs = [(2 * (snr * signs + np.sqrt(snr) * noise)).astype(np.float32) for snr in 10 ** (np.array(snrs_db) / 10)]
    ours, theirs = our_decoder(code), sionna_decoder(code)
    errors = [[block_error_rate(decode, point, data) for point in llrs] for decode in (ours, theirs)]
    here, there = (snr_at_one_tenth(snrs_db, rates) for rates in errors)
    what = f"the NR decoder against {peer}: {code.data_length} bits in {code.length}, {ITERATIONS} iterations"
    yield (
        f"{what}: SNR at a BLER of 10 %",
        f"{here - there:+.3f} dB ({here:.2f} against {there:.2f}; {WORDS} words)",
    )
    batch = llrs[0][:BATCH]
    yield f"{what}: speed", f"{seconds(lambda: theirs(batch), 3) / seconds(lambda: ours(batch)):.0f}× as fast"


def block_error_rate(decode: Decoder, llrs: np.ndarray, data: np.ndarray) -> float:
    decided = np.concatenate([decode(batch) for batch in np.split(llrs, WORDS // BATCH)])
    return float((decided != data).any(axis=1).mean())


def snr_at_one_tenth(snrs_db: tuple[float, float], rates: list[float]) -> float:
    if not rates[0] > 0.1 > rates[1] > 0:
        raise ValueError(f"the block error rates {rates} at {snrs_db} dB do not enclose 10 %")
    return float(np.interp(np.log(0.1), np.log(rates[::-1]), snrs_db[::-1]))


def our_decoder(code: jp.LdpcCode) -> Decoder:
    return lambda llrs: np.asarray(jp.decode(code, llrs, ITERATIONS, stop_early=False).data)


def sionna_decoder(code: jp.LdpcCode) -> Decoder:
    """Sionna's LLRs have the opposite sign."""
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    decoder = LDPC5GDecoder(LDPC5GEncoder(code.data_length, code.length), num_iter=ITERATIONS)
    return torch.no_grad()(lambda llrs: decoder(torch.as_tensor(-llrs)).cpu().numpy())
