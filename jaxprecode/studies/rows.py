"""What the studies share: one row for each point, kept as soon as it is finished."""

import itertools
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxprecode.errors import InputError, option
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array
from jaxprecode.model.problem import Problem, snr_gap_db
from jaxprecode.progress import reached

Row = dict[str, Any]
OnRow = Callable[[Row], None] | None
_STUDY_COLUMNS = ("receiver", "exact", "on", "users", "unequal_weights", "drops", "subbands")


def collect(
    points: Sequence[Row],
    measure: Callable[[Row], Row],
    done: Sequence[Row],
    on_row: OnRow,
    study: Row | None = None,
) -> list[Row]:
    """Complete each point's row by the `study`'s columns and by `measure`, unless `done` holds it already."""
    done = checked_rows(done)
    known = [next((row for row in done if point.items() <= row.items()), None) for point in points]
    for row in filter(None, known):
        _require_same_study(row, study or {})
    for place, point in enumerate(points):
        try:
            if known[place] is None:
                reached(f"point {place + 1} of {len(points)}")
                known[place] = row = point | (study or {}) | measure(point)
                if on_row:
                    on_row(row)
        except BaseException as error:
            error.rows = rows = list(filter(None, known))  # type: ignore[attr-defined]
            error.add_note(f"The {len(rows)} finished rows are this exception's `rows`. Pass them as `done` to go on.")
            raise
    return list(filter(None, known))


def _require_same_study(row: Row, study: Row) -> None:
    for name, value in study.items():
        if row.get(name) != value:
            raise InputError(
                f"done: the row of {row['scheme']} at {row['snr_db']} dB is from another study: "
                f"it has {name} = {row.get(name)}, and this one {value}"
            )


def checked_snrs(snrs_db: Any) -> list[float]:
    """Distinct SNRs, rising."""
    limits.require_at_most(operator.length_hint(snrs_db), limits.SWEEP_POINTS, "SNR points")
    values = finite_array(np.atleast_1d(snrs_db), "snrs_db", 1, float)
    if np.abs(values).max() > 200:
        raise InputError("snrs_db must lie between -200 and 200 dB")
    return np.unique(values).tolist()


def checked_schemes(schemes: Sequence[str], known: Sequence[str]) -> list[str]:
    names = [schemes] if isinstance(schemes, str) else list(dict.fromkeys(schemes))
    for name in names or [""]:
        if name not in known:
            raise InputError(f"schemes: unknown scheme {name!r}; choose from {', '.join(known)}")
    return names


def warn_of_levelling(drops: Sequence[Problem], keep_gap: bool) -> None:
    if not keep_gap and (gap := max(map(snr_gap_db, drops))) >= 0.05:
        size = f"are {gap:.1f} dB apart" if gap < np.inf else "differ, as some have no power"
        message = f"the users' SNRs {size}, but each point levels them to one; {option('keep_gap')} keeps the gap"
        warnings.warn(message, stacklevel=5)


def per_user(column: str, values: Any) -> Row:
    return {f"{column}_{number}": value for number, value in enumerate(np.asarray(values).tolist(), 1)}


def checked_rows(rows: Iterable[Any], *columns: str) -> list[Row]:
    listed = list(rows)
    if not all(isinstance(row, Mapping) and row.keys() >= set(columns) for row in listed):
        raise InputError("rows must be a list with one dict for each point, as a study gives it")
    return listed


def by_scheme(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Each scheme's rows, by rising SNR."""
    rows = checked_rows(rows, "scheme", "snr_db")
    schemes = dict.fromkeys(row["scheme"] for row in rows)
    return {
        scheme: sorted((row for row in rows if row["scheme"] == scheme), key=lambda row: row["snr_db"])
        for scheme in schemes
    }


def curves_of(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """`by_scheme`, for curves against SNR. Rows of two studies would join into one zig-zag line, and are refused."""
    curves = by_scheme(rows)
    for scheme, curve in curves.items():
        is_twice = any(a["snr_db"] == b["snr_db"] and a != b for a, b in itertools.pairwise(curve))
        if is_twice or any(row.get(name) != curve[0].get(name) for row in curve for name in _STUDY_COLUMNS):
            raise InputError(
                f"rows: those of the scheme {scheme} are from several studies. "
                'Give each study\'s another name, as in row | {"scheme": "other"}'
            )
    return curves
