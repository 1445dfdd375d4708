"""Path gains, summed into frequency responses."""

import itertools
import re
from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact

from jaxprecode.errors import InputError
from jaxprecode.io.channels.axes import Roles, arranged, padded
from jaxprecode.io.formats.text import number
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array

BANDWIDTH = 20e6
CARRIERS = 64
_LONGEST_DELAY = 1.0  # seconds; a larger number is in some other unit


def in_hertz(value: Any, field: str, lowest: float) -> float | None:
    """From a number, or text such as "20 MHz"."""
    if value is None:
        return None
    scale = 1.0
    if isinstance(value, str) and (unit := re.search(r"(?i)\s*([kmg]?)hz\s*$", value)):
        value, scale = value[: unit.start()], {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[unit[1].lower()]
    value = number(value, field) if isinstance(value, str) else value
    hertz = scale * float(finite_array(value, field, 0, float))
    if not lowest <= hertz <= 1e12:
        raise InputError(f"{field} is in Hz, from {lowest:g} to 1e12, as in 20e6 or 20MHz; not {hertz:g}")
    return hertz


def delay_axes(delays: tuple[int, ...], gains: tuple[int, ...], roles: Roles) -> tuple[int, ...] | None:
    """The axis of the gains that each long axis of the delays runs along, if they fit."""
    lengths, gains = [n for n in delays if n != 1], padded(gains, len(roles))
    path = roles.index("path")
    options = [[axis for axis, n in enumerate(gains) if n == length and roles[axis] != "part"] for length in lengths]
    fitting = [
        axes
        for axes in itertools.product(*options)
        if len(set(axes)) == len(axes) and (path in axes or gains[path] < 2)
    ]
    # Antennas mostly share their delays, so an axis of the same length is more likely the users'.
    return min(
        fitting,
        key=lambda axes: (list(axes) != sorted(axes), sum(roles[axis] in ("rx", "tx") for axis in axes)),
        default=None,
    )


def responses(
    gains: np.ndarray, roles: Roles, delays: np.ndarray | None, bandwidth: float, carrier: float = 0
) -> Complex[np.ndarray, "user sample rx tx"]:
    """Without delays, the paths are evenly spaced taps, and each tap gives one carrier. Delays are `spread`."""
    paths: Inexact[np.ndarray, "user sample path rx tx"] = arranged(gains, roles).astype(complex)
    users, _, count, rx, tx = paths.shape
    if delays is None:
        return np.fft.fft(paths, axis=2).reshape(users, -1, rx, tx)
    size = 16 * CARRIERS * (paths.size // count)
    limits.require_at_most(size, limits.ARRAY_BYTES, "bytes of frequency responses", "Use fewer samples")
    seconds = arranged(delays, roles)
    seconds = np.where(paths == 0, 0, seconds)  # tools mark a missing path with -1 or NaN
    if not np.all(np.abs(seconds) < _LONGEST_DELAY):
        raise InputError(f"its delays must be finite and in seconds, but reach {np.abs(seconds).max():g}")
    terms = paths * np.exp(1j * np.pi * (bandwidth - 2 * carrier) * seconds)  # at the band's lower edge
    step = np.exp(-2j * np.pi * bandwidth / CARRIERS * seconds)
    carriers = []
    for _ in range(CARRIERS):
        carriers.append(terms.sum(axis=2))
        terms *= step
    return np.stack(carriers, axis=2).reshape(users, -1, rx, tx)


def spread(delays: np.ndarray, shape: tuple[int, ...], roles: Roles) -> np.ndarray:
    """A delay for each gain."""
    axes = delay_axes(delays.shape, shape, roles) or ()
    ordered = np.real(delays).astype(float).squeeze().transpose(np.argsort(axes).astype(int))
    own = ordered.reshape([n if axis in axes else 1 for axis, n in enumerate(shape)])
    full = [1 if role == "part" else n for n, role in zip(shape, roles, strict=True)]
    return np.broadcast_to(own, full)


def is_passband(gains: np.ndarray, roles: Roles, delays: np.ndarray) -> bool | None:
    """Whether a path reaches antennas at different times, but with one phase. None if they share their delays."""
    paths, seconds = (arranged(each, roles)[:, :16] for each in (gains, delays))
    turns = paths * paths[..., :1, :1].conj()
    is_later = (turns != 0) & (np.abs(seconds - seconds[..., :1, :1]) > 1e-13)
    # Only antennas of one polarisation need agree, and a sign may be the pattern's.
    return bool(np.mean(np.abs(np.angle(turns[is_later] ** 2)) < 0.02) > 0.2) if is_later.any() else None
