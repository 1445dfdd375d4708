"""What each axis of a sample array means, and the layouts that tools write.

In every layout, rx is the site's array and tx the handset's, whichever of them sends.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxprecode.errors import InputError
from jaxprecode.io.formats.arrays import did_you_mean
from jaxprecode.model import limits

Axes = str | Sequence[str] | None
Roles = tuple[str, ...]
_ORDER = ("part", "user", "sample", "path", "rx", "tx")
_SAMPLE_KINDS = ("slot", "symbol", "carrier", "site")
_SAMPLES = ("batch", "packet", "position", "snapshot", "time")
_SYNONYMS = dict.fromkeys(_SAMPLES, "sample") | {
    "subcarrier": "carrier",
    "frequency": "carrier",
    "tap": "path",
    "reim": "part",
    "complex": "part",
}
# What files call their axes, beside the words above. Antennas go by whose they are.
_LABELS = {
    **dict.fromkeys(("receive", "nr", "bs antenna", "site antenna", "ap antenna", "gnb antenna"), "rx"),
    **dict.fromkeys(("transmit", "nt", "ue antenna", "user antenna"), "tx"),
    **dict.fromkeys(("frame", "realization", "realisation", "t"), "sample"),
    **{"ue": "user", "ap": "site", "access point": "site", "freq": "carrier", "sc": "carrier", "ri": "part"},
    **{"delay": "path", "ofdm symbol": "symbol", "time step": "sample", "re im": "part"},
}
MOST_AXES = 30  # NumPy itself allows few more

NUMPY = {3: "sample rx tx", 4: "user sample rx tx", 7: "sample sample rx user tx sample sample"}
MATLAB = NUMPY | {3: "rx tx sample", 4: "rx tx sample user"}

_UP, _DOWN = "site rx user tx", "user tx site rx"  # Sionna's receiver, its antennas, transmitter, its antennas


def _ray_traced(link: str, *ends: str) -> tuple[str, ...]:
    """Sionna RT returns (real, imaginary) unless it is asked for complex numbers."""
    return tuple(f"{part}{link} {end}" for part in ("", "part ") for end in ends)


# A name with several layouts takes the first that suits the array.
TOOLS = {
    "sionna": (f"slot {_UP} sample carrier", f"slot {_UP} path sample", f"slot {_UP} sample path"),
    "sionna-downlink": (f"slot {_DOWN} sample carrier", f"slot {_DOWN} path sample", f"slot {_DOWN} sample path"),
    "sionna-cir": (f"slot {_UP} path sample",),
    "sionna-cir-downlink": (f"slot {_DOWN} path sample",),
    "sionna-rt": _ray_traced(_UP, "slot carrier", "path slot", "slot path", "path"),
    "sionna-rt-downlink": _ray_traced(_DOWN, "slot carrier", "path slot", "slot path", "path"),
    "sionna-rt-cir": _ray_traced(_UP, "path slot", "path"),
    "sionna-rt-cir-downlink": _ray_traced(_DOWN, "path slot", "path"),
    "quadriga": ("rx tx carrier slot", "rx tx path slot"),
    "quadriga-downlink": ("tx rx carrier slot", "tx rx path slot"),
    "quadriga-coeff": ("rx tx path slot",),
    "deepmimo": (
        *("tx rx sample", "tx rx path", "sample tx rx sample", "sample tx rx path"),
        *("sample tx rx sample sample", "sample tx rx path sample"),  # version 4 puts time last
    ),
    "5g-toolbox": ("carrier symbol rx tx", "slot path tx rx"),
    "5g-toolbox-downlink": ("carrier symbol tx rx", "slot path rx tx"),
    "5g-toolbox-path-gains": ("slot path tx rx",),
    "csiread": ("sample sample rx tx", "sample sample rx", "sample sample"),
    "csikit": ("sample sample rx tx", "tx rx sample"),
    "argos": ("sample user sample rx sample",),
    "intel-5300": ("tx rx sample", "sample tx rx sample"),
    "atheros": ("rx tx sample", "sample rx tx sample"),
}
CELLS_ARE_SAMPLES = ("deepmimo", "csiread", "csikit", "intel-5300", "atheros")
WRITTEN_BY_MATLAB = ("quadriga", "5g-toolbox", "intel-5300", "atheros")  # which drops a last axis of length one


class Reading(NamedTuple):
    """The meaning of every axis, as `axes` spells it."""

    cells: Roles  # for the axes of the cells around the arrays; one role stands for all of them
    names: Roles
    tool: str = ""

    @property
    def roles(self) -> Roles:
        """Slots, symbols, carriers and sites are kinds of sample."""
        return tuple("sample" if name in _SAMPLE_KINDS else name for name in self.names)

    def __str__(self) -> str:
        return " ".join([*(f"{{{role}}}" for role in self.cells), *self.names])


def layouts_of(tool: str) -> list[Reading]:
    return [Reading((), tuple(layout.split()), tool) for layout in TOOLS[tool]]


def parse_axes(axes: Axes) -> Reading:
    """A tool's name is left for the array to resolve, as a tool has several layouts."""
    if axes is None:
        return Reading((), ())
    text = axes if isinstance(axes, str) else " ".join(map(str, axes)) if isinstance(axes, Sequence) else str(axes)
    braces = r"\{\s*(\w+)\s*\}"
    cells = Reading((), tuple(map(_role, re.findall(braces, text.lower())))).roles
    if not set(cells) <= {"user", "sample"}:
        raise InputError(f"axes: in {text!r}, cells must be {{user}} or {{sample}}")
    rest = re.sub(braces, " ", text.lower())
    words = re.findall(r"[^\W_]+", re.sub(r"\bre(al)?[/_-]?im(ag(inary)?)?\b", "part", rest))
    if (tool := "-".join(words)) in TOOLS:
        return Reading(cells, (), tool)
    limits.require_at_most(len(words), MOST_AXES, "axes")
    names = tuple(map(_role, words))
    if not (names or cells) or any(
        names.count(name) > 1 for name in set(names) - {"sample", "slot", "symbol", "carrier"}
    ):
        raise InputError(f"axes: {text!r} must name every axis, and only sample, slot, symbol and carrier may repeat")
    return Reading(cells, names)


def _role(word: str) -> str:
    role = _SYNONYMS.get(word.removesuffix("s"), word.removesuffix("s"))
    if role not in _ORDER + _SAMPLE_KINDS:
        raise InputError(
            f"axes: unknown axis {word!r}{did_you_mean(word, (*_ORDER, *TOOLS))} "
            f"Use {', '.join(_ORDER + _SAMPLE_KINDS)}; or one of {', '.join(TOOLS)}"
        )
    return role


def labelled_roles(labels: Sequence[str], shape: tuple[int, ...]) -> Roles:
    """What a file's own names for its axes mean, with "" for each that does not tell. Empty if none does."""
    spelt = [_plain_label(label) for label in labels]
    # Beside their antennas, as in Sionna's documents, rx and tx count the receivers and the transmitters.
    owners = {side: role for side, role in (("rx", "site"), ("tx", "user")) if f"{side} antenna" in spelt}
    roles = []
    for label in spelt:
        word = re.sub(r"^(rx|tx|receive|transmit) antenna$", r"\1", label)
        role = owners.get(label) or (_SYNONYMS | _LABELS).get(word, word)
        roles.append(role if role in _ORDER + _SAMPLE_KINDS else "")
    roles = ["" if role != "sample" and roles.count(role) > 1 else role for role in roles]
    if not any(roles):
        return ()
    return tuple(role or "sample" * (length == 1) for role, length in zip(roles, shape, strict=True))


def _plain_label(label: str) -> str:
    """`numRxAnt` and `rx_antennas` are both "rx antenna"."""
    if count := re.fullmatch(r"(?i)\W*[nm][\W_]*([rt])\W*|\W*[nm]([rt])x\W*", label):  # N_t, M_r or Ntx, as in papers
        return f"n{(count[1] or count[2]).lower()}"
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", label).lower())
    words = [re.sub("^(ant|port|element)$", "antenna", re.sub(r"(?<=\w[^\Ws])s$", "", word)) for word in words]
    return " ".join(word for word in words if word not in ("n", "num", "index", "idx", "id", "dim", "size"))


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


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if np.imag(real).any() or np.imag(imaginary).any():
        raise InputError("is complex already, so it holds no separate real and imaginary parts")
    values = np.array(real, complex)
    values.imag = np.real(imaginary)
    return values


def summary(users: int, samples: int, rx: int, tx: int) -> str:
    return f"{users} user{'s' * (users > 1)}, {samples} sample{'s' * (samples > 1)}, {rx} rx × {tx} tx"
