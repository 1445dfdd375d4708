"""Variables that belong together: real and imaginary parts, and path gains with their delays."""

import dataclasses
import re

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.channels.axes import joined
from jaxprecode.io.formats.arrays import Variables
from jaxprecode.io.formats.variables import Refusal, Variable

_PARTS = {"real": "imag imaginary", "re": "im", "r": "i", "i": "q"}
_DELAYS = re.compile(r"(?i)(?:^|[./_])(?:(?:path|tap)_?)?(?:taus?|delays?|toa)(?:_?(?:\d+|s|sec))?$")
_GAINS = re.compile(r"(?i)(?:^|[./_])(?:coeffs?|cir|taps|path_?gains?)(?:_?\d+)?$")


def part_pairs(variables: Variables) -> dict[str, tuple[str, str]]:
    """The names of both parts, under the name of the whole: H for H_real and H_imag."""
    lowered = {name.lower(): name for name in variables}
    pairs = {}
    for name in variables:
        for real, endings in _PARTS.items():
            for found in re.finditer(real, name, re.IGNORECASE):
                before, after = name[: found.start()], name[found.end() :]
                if before[-1:].isalpha() and after[:1].islower():
                    continue  # inside a word
                for ending in endings.split():
                    other = lowered.get(f"{before}{ending}{after}".lower())
                    if other and _are_alike(variables[name], variables[other]):
                        whole = (before + after).strip("_./")
                        pairs[whole if whole and whole not in variables else f"{name}+{other}"] = name, other
    return pairs


def _are_alike(first: Variable, second: Variable) -> bool:
    return (
        first.kind in ("numbers", "cell")
        and (first.kind, first.shape) == (second.kind, second.shape)
        and all(map(_are_alike, first.cells, second.cells))
    )


def whole(real: Variable, imaginary: Variable) -> Variable:
    def read() -> np.ndarray:
        try:
            return joined(np.asarray(real.read()), np.asarray(imaginary.read()))
        except InputError as error:
            raise Refusal(str(error)) from None

    return dataclasses.replace(real, reader=read, cells=tuple(map(whole, real.cells, imaginary.cells)))


def names_delays(name: str) -> bool:
    return bool(_DELAYS.search(name))


def names_path_gains(name: str) -> bool:
    return bool(_GAINS.search(name))


def delay_names(variables: Variables, name: str) -> list[str]:
    """The variables that may hold the delays of `name`: those of its own struct and number come first."""

    def kinship(other: str) -> tuple[bool, bool]:
        folders = (re.sub(r"[^./]*$", "", each) for each in (name, other))
        return len(set(folders)) > 1, re.findall(r"\d+", name) != re.findall(r"\d+", other)

    plain = re.sub(r"[({][\d, ]+[)}]", "", name)
    found = [other for other in variables if other != plain and names_delays(other)]
    if plain != name:  # one element of a struct array has its own delays
        folder, own = plain.rpartition(".")[0], name.rpartition(".")[0]
        found = [own + other[len(folder) :] if folder and other.startswith(f"{folder}.") else other for other in found]
    return sorted(found, key=kinship)
