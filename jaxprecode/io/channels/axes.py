"""What each axis of a sample array means, and the array in the order of those meanings."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxprecode.errors import InputError
from jaxprecode.io.channels.presets import TOOLS
from jaxprecode.io.formats.arrays import did_you_mean

Axes = str | Sequence[str] | None
Roles = tuple[str, ...]
_ORDER = ("part", "user", "sample", "path", "rx", "tx")
_SAMPLE_KINDS = ("slot", "carrier", "site")
_SAMPLES = ("batch", "packet", "position", "snapshot", "symbol", "time")
_SYNONYMS = dict.fromkeys(_SAMPLES, "sample") | {
    "subcarrier": "carrier",
    "frequency": "carrier",
    "tap": "path",
    "reim": "part",
    "complex": "part",
}


class Reading(NamedTuple):
    cells: Roles  # for the axes of the cells around the arrays; one role stands for all of them
    axes: Roles
    tool: str = ""
    kinds: Roles = ()  # the axes again, with those samples that are slots, carriers or sites named so

    def __str__(self) -> str:
        return " ".join([*(f"{{{role}}}" for role in self.cells), *(self.kinds or self.axes)])


def parse_axes(axes: str | Sequence[str]) -> Reading:
    """A tool's name is left for the array to resolve, as a tool has several layouts."""
    text = axes if isinstance(axes, str) else " ".join(map(str, axes)) if isinstance(axes, Sequence) else str(axes)
    braces = r"\{\s*(\w+)\s*\}"
    cells = plain(tuple(_role(word) for word in re.findall(braces, text.lower())))
    if not set(cells) <= {"user", "sample"}:
        raise InputError(f"axes: in {text!r}, cells must be {{user}} or {{sample}}")
    rest = re.sub(braces, " ", text.lower())
    words = re.findall(r"[^\W_]+", re.sub(r"\bre(al)?[/_-]?im(ag(inary)?)?\b", "part", rest))
    if (tool := "-".join(words)) in TOOLS:
        return Reading(cells, (), tool)
    kinds = tuple(_role(word) for word in words)
    roles = plain(kinds)
    if (
        not (roles or cells)
        or kinds.count("site") > 1
        or any(roles.count(role) > 1 for role in _ORDER if role != "sample")
    ):
        raise InputError(f"axes: {text!r} must name every axis, and only sample, slot and carrier may repeat")
    return Reading(cells, roles, "", kinds)


def plain(kinds: Roles) -> Roles:
    """Slots, carriers and sites are kinds of sample."""
    return tuple("sample" if kind in _SAMPLE_KINDS else kind for kind in kinds)


def _role(word: str) -> str:
    role = _SYNONYMS.get(word.removesuffix("s"), word.removesuffix("s"))
    if role not in _ORDER + _SAMPLE_KINDS:
        raise InputError(
            f"axes: unknown axis {word!r}{did_you_mean(word, (*_ORDER, *TOOLS))} "
            f"Use {', '.join(_ORDER + _SAMPLE_KINDS)}; or one of {', '.join(TOOLS)}"
        )
    return role


def padded(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length one."""
    return shape + (1,) * (count - len(shape))


def sizes(shape: tuple[int, ...], roles: Roles) -> dict[str, int]:
    return {wanted: math.prod(n for n, role in zip(shape, roles, strict=False) if role == wanted) for wanted in _ORDER}


def arranged(values: np.ndarray, roles: Roles) -> Inexact[np.ndarray, "user sample path rx tx"]:
    order = sorted(range(len(roles)), key=lambda axis: _ORDER.index(roles[axis]))
    parts = values.reshape(padded(values.shape, len(roles))).transpose(order)
    parts = parts.reshape(*sizes(values.shape, roles).values())
    return joined(parts[0], parts[1]) if len(parts) == 2 else parts[0]


def kinds_in(tool: str, roles: Roles) -> Roles:
    """These roles as the tool's layout names them, if it has them."""
    layouts = (tuple(layout.split()) for layout in TOOLS.get(tool, ()))
    return next((kinds for kinds in layouts if plain(kinds) == roles), ())


def carriers_last(reading: Reading) -> list[int]:
    """An order of the axes in which the samples of a slot come in a row. Other samples count as further slots."""
    return sorted(
        range(len(reading.axes)), key=lambda axis: "slot" in reading.kinds and reading.kinds[axis] == "carrier"
    )


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if np.imag(real).any() or np.imag(imaginary).any():
        raise InputError("is complex already, so it holds no separate real and imaginary parts")
    values = np.array(real, complex)
    values.imag = np.real(imaginary)
    return values


def summary(users: int, samples: int, rx: int, tx: int) -> str:
    return f"{users} user{'s' * (users > 1)}, {samples} sample{'s' * (samples > 1)}, {rx} rx × {tx} tx"


def turned(roles: Roles) -> Roles:
    """The link the other way round."""
    return tuple({"rx": "tx", "tx": "rx"}.get(role, role) for role in roles)
