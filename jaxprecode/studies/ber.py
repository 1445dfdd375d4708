"""Bit and frame error rates against SNR, with intervals that count frames as independent."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from jaxprecode.designs.schemes import SCHEMES, designs_of_a_study, transmitted
from jaxprecode.link.error_rates import clopper_pearson
from jaxprecode.link.simulation import Link, check_link, data_rate, simulate_link
from jaxprecode.model.checks import checks_arguments, finite_array, on_the_host, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Problem, with_static_shaping
from jaxprecode.model.types import Reals
from jaxprecode.studies.rows import OnRow, Row, by_scheme, checked_schemes, checked_snrs, collect, warn_of_levelling

DEFAULT_BER_SCHEMES = ("fap", "np", "gp")
_FRAMES_PER_CALL = 8
_MISS = 0.05  # intervals hold 95 %


class Crossing(NamedTuple):
    """Where a curve falls through a BER, in dB.

    Attributes:
        snr_db: the estimate.
        above: the last simulated SNR whose BER is above the target.
        below: the next one.
    """

    snr_db: float
    above: float
    below: float


@on_the_host("simulate_link can")
def ber_sweep(
    problem: Problem,
    snrs_db: Reals,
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
    """Simulate each scheme on a coded link at each SNR.

    Args:
        problem: the users. Each SNR sets all their powers.
        snrs_db: the SNRs.
        key: draws starts and frames.
        schemes: those of `design_scheme`.
        link: the codes and the receiver. The default is `Link()`.
        frame_errors: a point stops after so many failed frames.
        max_frames: or after so many frames.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.
        done: rows of an interrupted call, which are not computed again.
        on_row: is called with each new row.
        on_frames: is called with the point and the frames so far.
        keep_gap: whether an SNR is that of the strongest user, and the others stay as far below it.

    Returns:
        One row for each point, with `ber`, `fer` and their 95 % intervals, for all users and for each, and
        the `data_rate` in bits for each channel use.
    """
    link, problem = link or Link(), with_static_shaping(on_source(problem, on))
    check_link(problem, link)
    positive_count(frame_errors, "frame_errors")
    positive_count(max_frames, "max_frames")
    warn_of_levelling([problem], keep_gap)
    design_key, link_key = jax.random.split(key)
    designed = designs_of_a_study(lambda snr_db: [problem.with_snr(snr_db, keep_gap=keep_gap)], [design_key], on=on)

    def measure(point: Row) -> Row:
        at_snr = problem.with_snr(point["snr_db"], keep_gap=keep_gap)
        (design,) = designed(point["scheme"], point["snr_db"])
        sent = transmitted(point["scheme"], at_snr, design.precoders)
        point_key = jax.random.fold_in(link_key, round(1000 * point["snr_db"]) % 2**31)
        batches: list[np.ndarray] = []
        failed, size = 0, min(_FRAMES_PER_CALL, max_frames)
        while failed < frame_errors and len(batches) * size < max_frames:
            found = simulate_link(at_snr, sent, jax.random.fold_in(point_key, len(batches)), size, link, mesh=mesh)
            batches.append(np.asarray(found.bit_errors))
            failed += int(batches[-1].any(axis=1).sum())
            if on_frames:
                on_frames(point, len(batches) * size)
        errors, bits = np.concatenate(batches)[:max_frames], np.asarray(found.data_bits)
        row = {"frames": len(errors)} | error_rates(errors.sum(axis=1), int(bits.sum()))
        for user, own in enumerate(errors.T):
            row |= {f"{column}_{user + 1}": value for column, value in error_rates(own, int(bits[user])).items()}
        return row | {"data_rate": data_rate(problem, link), "converged": bool(design.converged)}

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
    ber_low, ber_high = clopper_pearson(ber * trials, trials, _MISS / 2)
    fer_low, fer_high = clopper_pearson(failed, frames, _MISS / 2)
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


@checks_arguments
def snr_at_ber(rows: Sequence[Row], target: float) -> dict[str, Crossing | None]:
    """Where each scheme falls below a BER for good, or None if the points do not show that.

    The estimate interpolates log BER. A point without errors counts only if its bound `ber_high` is under the target,
    and that bound then stands in for it.

    Args:
        rows: from `ber_sweep`.
        target: the BER.

    Returns:
        By scheme, the SNR in dB with the two simulated ones around it.
    """
    finite_array(target, "target", 0, float)
    found: dict[str, Crossing | None] = {}
    for scheme, curve in by_scheme(rows).items():
        found[scheme] = None
        telling = [row for row in curve if row["ber"] or row["ber_high"] <= target]
        for before, after in itertools.pairwise(telling):
            if before["ber"] > target >= after["ber"] and telling[-1]["ber"] <= target:
                share = math.log(before["ber"] / target) / math.log(before["ber"] / (after["ber"] or after["ber_high"]))
                low, high = before["snr_db"], after["snr_db"]
                found[scheme] = Crossing(low + share * (high - low), low, high)
    return found
