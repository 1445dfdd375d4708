"""Which variables of a file hold the channel: its arrays or cells, its two parts, and the delays of its paths."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxprecode.errors import InputError, naming
from jaxprecode.io.channels.axes import MOST_AXES, Reading, Roles, joined, padded
from jaxprecode.io.formats.arrays import choose
from jaxprecode.io.formats.variables import Variable, Variables
from jaxprecode.model import limits

_WANTED = "channel samples, which have three axes or more"
_PARTS = {"real": "imag imaginary", "re": "im", "r": "i", "i": "q"}
_DELAYS = re.compile(r"(?i)(?:^|[./_])(?:(?:path|tap)_?)?(?:taus?|delays?|toa)(?:_?(?:\d+|s|sec))?$")
_GAINS = re.compile(r"(?i)(?:^|[./_])(?:coeffs?|cir|taps|path_?gains?)(?:_?\d+)?$")


class Cells(NamedTuple):
    """A plain array counts as one cell, without axes."""

    arrays: list[Variable]
    labels: list[str]  # as in {2}{1}
    places: np.ndarray  # each array's index along those axes of the cells that are longer than one
    empty: int

    @classmethod
    def of(cls, variable: Variable) -> Self:
        leaves = list(_leaves(variable, "", ()))
        kept = [leaf for leaf in leaves if leaf[0].kind != "numbers" or leaf[0].size]
        depth = max((len(place) for _, _, place in kept), default=0)
        places = np.array([place + (0,) * (depth - len(place)) for _, _, place in kept], int).reshape(len(kept), depth)
        varying = (places != places[:1]).any(axis=0)
        return cls([leaf[0] for leaf in kept], [leaf[1] for leaf in kept], places[:, varying], len(leaves) - len(kept))

    @property
    def depth(self) -> int:
        return self.places.shape[1]

    def groups(self, roles: Roles) -> list[list[int]]:
        """The arrays of each user."""
        if len(roles) > 1 and len(roles) != self.depth:
            raise InputError(f"its cells have {self.depth} axes longer than one, but axes names {len(roles)} in braces")
        is_user = np.broadcast_to([role == "user" for role in roles or ("user",)], self.depth)
        groups: dict[tuple[int, ...], list[int]] = {}
        for number, place in enumerate(self.places[:, is_user].tolist()):
            groups.setdefault(tuple(place), []).append(number)
        return list(groups.values())


def _leaves(variable: Variable, label: str, place: tuple[int, ...]) -> Iterator[tuple[Variable, str, tuple[int, ...]]]:
    if variable.kind != "cell":
        yield variable, label, place
    rows = max(variable.shape[0], 1) if variable.shape else 1
    for number, cell in enumerate(variable.cells):  # in MATLAB's order, down the columns
        yield from _leaves(cell, f"{label}{{{number + 1}}}", (*place, number % rows, number // rows))


class Source(NamedTuple):
    """The variable that holds the channel, and what the variables beside it say about it."""

    name: str
    variable: Variable
    cells: Cells
    delays: dict[str, list[Variable]]  # what may be the delays of its paths, one for each of its arrays
    pairs: dict[str, tuple[str, str]]  # the file's real and imaginary parts, under the name of the whole

    @property
    def is_named_as_paths(self) -> bool:
        return bool(_GAINS.search(self.name))

    def read(self) -> list[np.ndarray]:
        """The arrays, all with the same number of axes."""
        arrays = self.cells.arrays
        if not arrays:
            raise InputError(f"is empty: its shape is {self.variable.shape}")
        for label, array in zip(self.cells.labels, arrays, strict=True):
            if array.kind != "numbers":
                with naming(f"cell {label}") if label else contextlib.nullcontext():
                    array.read()  # raises if there is a more exact cause
                    raise InputError(f"is {array}, not an array of numbers")
        self.variable.require_room()
        count = max(len(array.shape) for array in arrays)
        limits.require_at_most(count, MOST_AXES, "axes")
        return [np.reshape(array.read(), padded(array.shape, count)) for array in arrays]


def find_source(variables: Variables, name: str | None, given: Reading) -> Source:
    """The variable of this name, or else the only one that can be a channel."""
    pairs = _part_pairs(variables)
    wholes = {whole: _whole(variables[real], variables[imaginary]) for whole, (real, imaginary) in pairs.items()}
    if name is None:
        parts = {part for pair in pairs.values() for part in pair}
        name = _likeliest({key: each for key, each in variables.items() if key not in parts} | wholes, given)
    name, variable = (name, wholes[name]) if name in wholes else _named(variables, name)
    cells, delays = Cells.of(variable), {}
    for key, each in (_named(variables, other) for other in _delay_names(variables, name)):
        arrays = Cells.of(each).arrays
        if arrays and len(arrays) in (1, len(cells.arrays)) and all(array.kind == "numbers" for array in arrays):
            delays[key] = arrays * (len(cells.arrays) // len(arrays))
    return Source(name, variable, cells, delays, pairs)


def _named(variables: Variables, name: str) -> tuple[str, Variable]:
    name = choose(variables, name, lambda _: True, _WANTED)
    return name, variables[name]


def _likeliest(variables: Variables, given: Reading) -> str:
    def fits(variable: Variable, least: int = 3) -> bool:
        if variable.kind == "cell":
            arrays = Cells.of(variable).arrays
            return (
                bool(arrays)
                and all(each.kind == "numbers" for each in arrays)
                and any(fits(each, least) for each in arrays)
            )
        if variable.kind != "numbers":
            return False
        if 0 < len(given.names) < 3:
            return len(variable.shape) == len(given.names) and variable.size > 1
        return len(variable.shape) >= 3 or sum(n > 1 for n in variable.shape) >= least

    if len(variables) == 1 and next(iter(variables.values())).kind != "text":
        return next(iter(variables))
    others = {name: each for name, each in variables.items() if not _DELAYS.search(name)}
    arrays = [name for name, each in others.items() if fits(each)]
    # The fields of a cell of structs are often the raw form of what stands beside them.
    plain = [name for name in arrays if others[name].kind != "cell" or "." not in name]
    matrices = [name for name, each in others.items() if each.kind == "cell" and fits(each, 2)]
    lone = [name for name, each in others.items() if each.kind == "numbers" and fits(each, 2)]
    for names in (plain, arrays, matrices, lone):
        if names:
            return choose({name: others[name] for name in names}, None, lambda _: True, _WANTED)
    return choose(variables, None, fits, _WANTED)


def _part_pairs(variables: Variables) -> dict[str, tuple[str, str]]:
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


def _whole(real: Variable, imaginary: Variable) -> Variable:
    def read() -> np.ndarray:
        if real.labels != imaginary.labels and all((*real.labels, *imaginary.labels)):
            raise InputError(f"its two parts name their axes differently: {real.labels} and {imaginary.labels}")
        return joined(np.asarray(real.read()), np.asarray(imaginary.read()))

    return dataclasses.replace(real, reader=read, cells=tuple(map(_whole, real.cells, imaginary.cells)))


def _delay_names(variables: Variables, name: str) -> list[str]:
    """The variables that may hold the delays of `name`: those of its own struct and number come first."""

    def kinship(other: str) -> tuple[bool, bool]:
        folders = (re.sub(r"[^./]*$", "", each) for each in (name, other))
        return len(set(folders)) > 1, re.findall(r"\d+", name) != re.findall(r"\d+", other)

    plain = re.sub(r"[({][\d, ]+[)}]", "", name)
    found = [other for other in variables if other != plain and _DELAYS.search(other)]
    if plain != name:  # one element of a struct array has its own delays
        folder, own = plain.rpartition(".")[0], name.rpartition(".")[0]
        found = [own + other[len(folder) :] if folder and other.startswith(f"{folder}.") else other for other in found]
    return sorted(found, key=kinship)
