"""Path gains, summed into frequency responses: H(f) = Σ a exp(−2πj f τ)."""

import itertools
import re
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Inexact

from jaxprecode.errors import InputError, option
from jaxprecode.io.channels.axes import Roles, arranged, padded
from jaxprecode.io.formats.text import number
from jaxprecode.io.formats.variables import Variable
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array

Paths = Inexact[np.ndarray, "user sample path rx tx"]
BANDWIDTH = 20e6
CARRIERS = 64
_LONGEST_DELAY = 1.0  # seconds; a larger number is in some other unit
_TWICE = "its gains hold the phase between antennas already, and the carrier frequency adds it again"


class Band(NamedTuple):
    """In Hz, or None where the user gave none."""

    bandwidth: float | None
    carrier_frequency: float | None

    @classmethod
    def of(cls, bandwidth: Any, carrier_frequency: Any) -> Self:
        return cls(_in_hertz(bandwidth, "bandwidth", 1e3), _in_hertz(carrier_frequency, "carrier_frequency", 1e6))

    def unused(self, reason: str) -> list[str]:
        return [
            f"the {name.replace('_', ' ')} has no effect {reason}" for name, value in self._asdict().items() if value
        ]


def summed(
    arrays: list[np.ndarray], site: tuple[slice, ...], roles: Roles, delays: dict[str, list[Variable]], band: Band
) -> tuple[list[Complex[np.ndarray, "user sample rx tx"]], float | None, str, list[str]]:
    """Each array's responses at one site, with the first `delays` that fit; their band in Hz; a note; the doubts."""
    hertz, carrier = band.bandwidth or BANDWIDTH, band.carrier_frequency or 0
    for name, own in delays.items():
        pairs = list(zip(arrays, own, strict=True))
        if any(delay_axes(delay.shape, gains.shape, roles) is None for gains, delay in pairs):
            continue
        paths = [
            (arranged(gains[site], roles), arranged(_spread(delay.read(), gains.shape, roles)[site], roles))
            for gains, delay in pairs
        ]
        is_passband = _is_passband(*paths[0])
        if is_passband and not carrier:
            raise InputError(
                f"its paths are passband: the phase between antennas is in {name}, so it needs the carrier, as in "
                + option("carrier_frequency", "3.5GHz")
            )
        doubts = [_TWICE] if carrier and is_passband is False else []
        how = f"its paths are summed with the delays in {name}, on {CARRIERS} carriers over {hertz / 1e6:g} MHz"
        how += f" ({option('bandwidth', None)} sets it)" + f", around {carrier / 1e9:g} GHz" * bool(carrier)
        return [_responses(*each, hertz, carrier) for each in paths], hertz, how, doubts
    doubts = [f"{name} ({own[0]}) does not fit its paths, and is not used" for name, own in delays.items()]
    how = "with no delays, its paths are summed as evenly spaced taps, over a band that resolves them all"
    spectra = (np.fft.fft(arranged(gains[site], roles).astype(complex), axis=2) for gains in arrays)
    blocks = [each.reshape(len(each), -1, *each.shape[3:]) for each in spectra]
    return blocks, None, how, doubts + band.unused("without delays, in a variable tau or delay")


def _in_hertz(value: Any, field: str, lowest: float) -> float | None:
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


def _responses(
    paths: Paths, seconds: Paths, bandwidth: float, carrier: float
) -> Complex[np.ndarray, "user sample rx tx"]:
    """Each sample gives `CARRIERS` samples, evenly spaced over the band."""
    users, _, count, rx, tx = paths.shape
    size = 16 * CARRIERS * (paths.size // count)
    limits.require_at_most(size, limits.ARRAY_BYTES, "bytes of frequency responses", "Use fewer samples")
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


def _spread(delays: np.ndarray, shape: tuple[int, ...], roles: Roles) -> np.ndarray:
    """A delay for each gain."""
    axes = delay_axes(delays.shape, shape, roles) or ()
    ordered = np.real(delays).astype(float).squeeze().transpose(np.argsort(axes).astype(int))
    own = ordered.reshape([n if axis in axes else 1 for axis, n in enumerate(shape)])
    full = [1 if role == "part" else n for n, role in zip(shape, roles, strict=True)]
    return np.broadcast_to(own, full)


def _is_passband(paths: Paths, seconds: Paths) -> bool | None:
    """Whether a path reaches antennas at different times, but with one phase. None if they share their delays."""
    paths, seconds = paths[:, :16], seconds[:, :16]
    turns = paths * paths[..., :1, :1].conj()
    is_later = (turns != 0) & (np.abs(seconds - seconds[..., :1, :1]) > 1e-13)
    # Only antennas of one polarisation need agree, and a sign may be the pattern's.
    return bool(np.mean(np.abs(np.angle(turns[is_later] ** 2)) < 0.02) > 0.2) if is_later.any() else None
