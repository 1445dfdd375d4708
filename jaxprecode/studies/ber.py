"""Bit and frame error rates against SNR, with intervals that count frames as independent."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from jaxprecode.design.schemes import SCHEMES, designer
from jaxprecode.link.simulation import Link, check_link, simulate_link
from jaxprecode.model.checks import checked_key, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Problem
from jaxprecode.studies.rows import OnRow, Row, by_scheme, checked_schemes, checked_snrs, collect, snr_setter

DEFAULT_BER_SCHEMES = ("fap", "np", "gp")
_FRAMES_PER_CALL = 8
_MISS = 0.05  # intervals hold 95 %


class Crossing(NamedTuple):
    """Where a curve falls through a BER: an estimate, and the two simulated SNRs around it."""

    snr_db: float
    above: float
    below: float


def ber_sweep(
    problem: Problem,
    snrs_db: Any,
    key: PRNGKeyArray,
    *,
    schemes: Sequence[str] = DEFAULT_BER_SCHEMES,
    link: Link | None = None,
    frame_errors: int = 20,
    max_frames: int = 200,
    on: Source | None = None,
    mesh: Mesh | None = None,
    done: Sequence[Row] = (),
    on_row: OnRow = None,
    on_frames: Callable[[Row, int], None] | None = None,
    keep_gap: bool = False,
) -> list[Row]:
    """Simulate each scheme at each SNR, until `frame_errors` frames have failed or `max_frames` are sent.

    `on_frames` is called with the point and the frames so far. The other arguments are as in `sweep`.
    """
    key = checked_key(key)
    link, problem = link or Link(), on_source(problem, on)
    check_link(problem, link)
    positive_count(frame_errors, "frame_errors")
    positive_count(max_frames, "max_frames")
    (design_key, link_key), problem_at = jax.random.split(key), snr_setter(problem, keep_gap)
    designed = designer(problem_at, design_key)

    def measure(point: Row) -> Row:
        at_snr = problem_at(point["snr_db"])
        design = designed(point["scheme"], point["snr_db"])
        point_key = jax.random.fold_in(link_key, round(1000 * point["snr_db"]) % 2**31)
        batches: list[np.ndarray] = []
        failed, size = 0, min(_FRAMES_PER_CALL, max_frames)
        while failed < frame_errors and len(batches) * size < max_frames:
            found = simulate_link(
                at_snr, design.precoders, jax.random.fold_in(point_key, len(batches)), size, link, mesh=mesh
            )
            batches.append(np.asarray(found.bit_errors))
            failed += int(batches[-1].any(axis=1).sum())
            if on_frames:
                on_frames(point, len(batches) * size)
        errors, bits = np.concatenate(batches)[:max_frames], np.asarray(found.data_bits)
        row = {"frames": len(errors)} | error_rates(errors.sum(axis=1), int(bits.sum()))
        for user, own in enumerate(errors.T):
            row |= {f"{column}_{user + 1}": value for column, value in error_rates(own, int(bits[user])).items()}
        return row | {"converged": bool(design.converged)}

    grid = itertools.product(checked_schemes(schemes, SCHEMES), checked_snrs(snrs_db))
    return collect([{"snr_db": snr, "scheme": scheme} for scheme, snr in grid], measure, done, on_row)


def error_rates(bit_errors: Int[np.ndarray, " frames"], bits_per_frame: int) -> Row:
    """BER and FER with 95 % Clopper–Pearson intervals.

    Bit errors come in bursts, so the BER's interval uses the number of independent trials that would give the
    scatter between frames (the Korn–Graubard method). Without any error, both bounds are that of the FER.
    """
    frames, failed = len(bit_errors), int(np.count_nonzero(bit_errors))
    shares = bit_errors / bits_per_frame
    ber, trials = float(shares.mean()), float(frames)
    if failed and frames > 1 and ber < 1:
        from scipy.stats import t

        # With few frames the scatter itself is uncertain, which Student's t allows for.
        variance = shares.var(ddof=1) / frames * (t.ppf(1 - _MISS / 2, frames - 1) / 1.96) ** 2
        trials = max(frames, ber * (1 - ber) / max(variance, ber * (1 - ber) / (frames * bits_per_frame)))
    (ber_low, ber_high), (fer_low, fer_high) = _interval(ber * trials, trials), _interval(failed, frames)
    return {
        "ber": ber,
        "ber_low": ber_low,
        "ber_high": ber_high,
        "fer": failed / frames,
        "fer_low": fer_low,
        "fer_high": fer_high,
        "bit_errors": int(bit_errors.sum()),
        "frame_errors": failed,
    }


def snr_at_ber(rows: Sequence[Row], target: float) -> dict[str, Crossing | None]:
    """Where each scheme falls below a BER for good, or None if the curve does not cross it.

    The estimate interpolates log BER. If the second point saw no error, it is the middle of the two.
    """
    found: dict[str, Crossing | None] = {}
    for scheme, curve in by_scheme(rows).items():
        found[scheme] = None
        for before, after in itertools.pairwise(curve):
            if before["ber"] > target >= after["ber"] and curve[-1]["ber"] <= target:
                share = (
                    math.log(before["ber"] / target) / math.log(before["ber"] / after["ber"]) if after["ber"] else 0.5
                )
                low, high = before["snr_db"], after["snr_db"]
                found[scheme] = Crossing(low + share * (high - low), low, high)
    return found


def _interval(errors: float, trials: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    low = betaincinv(errors, trials - errors + 1, _MISS / 2) if errors else 0
    high = betaincinv(errors + 1, trials - errors, 1 - _MISS / 2) if errors < trials else 1
    return float(low), float(high)
