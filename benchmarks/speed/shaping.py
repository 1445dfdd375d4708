"""Shaped sums and designs against uniform ones, and the SNR that amplitude shaping saves on a coded link.

The link has two i.i.d. 8×2 users without precoding, one pass of LMMSE, and NR words of 4992 bits in 64-QAM. Shaping
moves the outer points out, so a shaped sum needs the slower, safe kernel at a lower SNR: hence the largest ratios.
"""

import functools

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.timing import Rows, seconds

KEY = jax.random.key(0)
SNRS = np.arange(8.75, 10.6, 0.25)


def sum_times(name: str, streams: int) -> str:
    """On random channels from about 0 to 20 dB. Shaping spreads the points, and so needs the safe kernel sooner."""
    uniform, rng = jp.constellation(name), np.random.default_rng(0)
    alphabets = jp.maxwell_boltzmann(name, uniform.bits - 0.6), uniform
    channels = (rng.normal(size=(16, streams, streams, 2)) @ [1, 1j]) * np.geomspace(0.7, 7, 16)[:, None, None]
    times = np.array(
        [[seconds(functools.partial(jp.mutual_information, a, own), 25) for own in alphabets] for a in channels]
    )
    ratios, total = times[:, 0] / times[:, 1], np.divide(*times.sum(axis=0))
    return f"{np.median(ratios):.2f}× the uniform time as a median, {total:.2f}× in all, at most {ratios.max():.1f}×"


def snr_for_a_tenth_lost(alphabet: jp.Constellation, data_length: int) -> tuple[float, float]:
    """And the data bits of a symbol."""
    problem = jp.Problem([jp.User(jp.Channel.iid(8, 2), alphabet)] * 2)
    link = jp.Link(jp.LdpcCode.nr(data_length, 4992), detector="lmmse", rounds=1)
    rows = jp.ber_sweep(problem, SNRS, KEY, schemes=["np"], link=link, frame_errors=100, max_frames=200)
    lost = np.array([max((row["fer_1"] + row["fer_2"]) / 2, 1e-3) for row in rows])
    last = np.flatnonzero(lost > 0.1)[-1]
    return np.interp(1, -np.log10(lost[last : last + 2]), SNRS[last : last + 2]), rows[0]["data_rate"] / 4


def rows() -> Rows:
    for name, streams in (("16qam", 2), ("64qam", 1), ("64qam", 2)):
        yield f"a shaped sum, {streams} × {name}", sum_times(name, streams)
    for snr_db in (0, 5, 10):
        problem = sampled(4, 16, 2, snr_db, 500).with_modulation("64qam")
        own, theirs = (seconds(functools.partial(design, problem, KEY), 5) for design in (jp.shape, jp.optimize))
        found = jp.shape(problem, KEY)
        rates = f"{found.weighted_sum_rate:.2f} for {found.uniform.weighted_sum_rate:.2f} bit"
        yield f"`shape`, four users of 16×2, 64qam, {snr_db} dB", f"{own / theirs:.1f}× the time of `optimize`; {rates}"
    for what, alphabet, data_length in (
        ("uniform, rate 2/3", jp.constellation("64qam"), 3328),
        ("5.02 bit of entropy, rate 5/6", jp.maxwell_boltzmann("64qam", 5.02), 4160),
    ):
        snr_db, bits = snr_for_a_tenth_lost(alphabet, data_length)
        yield f"link, {what}", f"{bits:.3f} data bits for each symbol; 10 % of words lost at {snr_db:.2f} dB"
