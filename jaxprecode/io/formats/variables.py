"""The variables of a file, whose shapes are known before their values are read.

MATLAB's cells and structs become variables too: `ue(k).H` for every k is the cell `ue.H`.
"""

import abc
import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.model import limits

_MOST_ELEMENTS, _MOST_DEPTH = 2**22, 100
_STEP = r"[./](\w+)|[({]\s*(\d{1,18}(?:\s*,\s*\d{1,18})*)\s*[)}]"


@dataclasses.dataclass(frozen=True)
class Variable:
    """Numbers, text, a cell array of variables, or something that is of no use here."""

    kind: Literal["numbers", "text", "cell", "other"]
    shape: tuple[int, ...]
    reader: Callable[[], Any]
    is_matlab: bool = False
    cells: tuple["Variable", ...] = ()
    label: str = "not plain numbers"  # how a listing shows the kind "other", whose reader raises the cause
    labels: tuple[str, ...] = ()  # the file's own name for each axis, if it has any

    @functools.cached_property
    def size(self) -> int:
        return sum(cell.size for cell in self.cells) if self.kind == "cell" else math.prod(self.shape)

    def require_room(self) -> None:
        limits.require_at_most(16 * self.size, limits.ARRAY_BYTES, "bytes as complex numbers", "Use fewer samples")

    def read(self) -> Any:
        self.require_room()
        with damage_explained():
            return self.reader()

    def __str__(self) -> str:
        sizes = "×".join(map(str, self.shape)) or "scalar"
        return {"numbers": sizes, "cell": f"{sizes} cell", "text": "text", "other": self.label}[self.kind]


Variables = Mapping[str, Variable]
EMPTY = Variable("numbers", (0, 0), lambda: np.zeros((0, 0)), True)  # also stands for a field that an element lacks


class Refusal(InputError):
    """An error that already names its cause."""


def unusable(label: str, cause: str) -> Variable:
    """A variable that is listed, and refused only if it is read."""

    def refuse() -> None:
        raise Refusal(cause)

    return Variable("other", (), refuse, label=label)


@contextlib.contextmanager
def damage_explained() -> Iterator[None]:
    """Libraries meet a damaged file with all kinds of exception. Users get one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(f"the file is truncated or damaged ({str(error)[:200] or type(error).__name__})") from None


@dataclasses.dataclass(frozen=True)
class Elements:
    """A cell array or a struct array, in MATLAB's order."""

    shape: tuple[int, ...]
    items: list["Node"]


Node = Variable | Elements | dict[str, "Node"]  # a dict is one struct


class Budget:
    """Counts a variable's elements before they are built, since a small file can claim any number."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, count: int, depth: int = 0) -> None:
        self.spent += count
        if self.spent > _MOST_ELEMENTS or depth > _MOST_DEPTH:
            raise Refusal(
                f"its cells and structs exceed the limit of {_MOST_ELEMENTS:,} elements or {_MOST_DEPTH} levels. "
                "Save the channel as a plain array"
            )


class Listed(Mapping[str, Variable]):
    """Variables of which only some are listed. `find` looks for the others, and raises a `KeyError`."""

    listed: dict[str, Variable]

    @abc.abstractmethod
    def find(self, name: str) -> Variable: ...

    def __iter__(self) -> Iterator[str]:
        return iter(self.listed)

    def __len__(self) -> int:
        return len(self.listed)

    def __getitem__(self, name: str) -> Variable:
        return self.listed[name] if name in self.listed else self.find(name)


class MatlabVariables(Listed):
    """Lists each field once. Single elements, such as `ue(2).H` and `c{2}`, are found but not listed."""

    def __init__(self, roots: dict[str, Node]) -> None:
        self.roots = roots
        self.listed = {key: each for name, node in roots.items() for key, each in flattened(name, node).items()}

    def find(self, name: str) -> Variable:
        if not re.fullmatch(f"(?:{_STEP})+", f".{name}"):
            raise KeyError(name)
        found = flattened(name, _select(self.roots, re.findall(_STEP, f".{name}"), name))
        if name not in found and found:
            raise Refusal(f"{name} is a struct. Name one of its fields: {', '.join(list(found)[:20])}")
        return found[name]


def matlab_object(matlab_class: str) -> Variable:
    if matlab_class == "logical":
        return unusable("logical", "is a logical mask, not numbers. Name another variable, or save double(…) of it")
    remedy = "full(…) of it" if matlab_class == "sparse matrix" else "its numbers as a plain array"
    return unusable(f"MATLAB {matlab_class}", f"is a MATLAB {matlab_class}, which is not read. Save {remedy}")


def node_or_refusal(build: Callable[[], Node]) -> Node:
    """A damaged variable may lie beside a sound channel, so its error waits until it is asked for."""
    try:
        with damage_explained():
            return build()
    except Refusal as error:
        return _unreadable(error)


def _unreadable(error: Refusal) -> Variable:
    return unusable(f"unreadable: {error}", str(error))


def flattened(name: str, node: Node) -> dict[str, Variable]:
    """One variable for each path of fields."""
    try:
        return {name + path: variable for path, variable in _by_path(node, Budget()).items()}
    except Refusal as error:
        return {name: _unreadable(error)}


def _by_path(node: Node, budget: Budget) -> dict[str, Variable]:
    if isinstance(node, Variable):
        return {"": node}
    if isinstance(node, dict):
        return {f".{key}{path}": each for key, item in node.items() for path, each in _by_path(item, budget).items()}
    items = [_by_path(item, budget) for item in node.items]
    paths = dict.fromkeys(path for item in items for path, each in item.items() if path or each.size) or {"": None}
    budget.spend(len(paths) * len(items) - sum(map(len, items)))  # only the gaps are new
    return {
        path: Variable("cell", node.shape, lambda: None, True, tuple(item.get(path, EMPTY) for item in items))
        for path in paths
    }


def _select(node: Node, steps: list[tuple[str, str]], name: str) -> Node:
    """Follow fields and indices. An array that is given no index stays whole."""
    if not steps:
        return node
    field, index = steps[0]
    if index:
        return _select(_element(node, [int(n) for n in index.split(",")], name), steps[1:], name)
    if isinstance(node, dict):
        return _select(node[field], steps[1:], name)
    if isinstance(node, Variable):
        raise KeyError(field)
    items: list[Node] = []
    for item in node.items:
        try:
            items.append(_select(item, steps, name))
        except KeyError:
            items.append(EMPTY)
    if all(item is EMPTY for item in items):
        raise KeyError(field)
    return Elements(node.shape, items)


def _element(node: Node, index: list[int], name: str) -> Node:
    if isinstance(node, Variable):
        raise Refusal(f"{name}: only cells and struct arrays can be indexed. Name the whole array")
    array = node if isinstance(node, Elements) else Elements((1, 1), [node])
    last = len(index) - 1  # as in MATLAB, the last index runs over all remaining axes
    sizes = [*(array.shape + (1,) * last)[:last], math.prod(array.shape[last:])]
    if not all(1 <= n <= size for n, size in zip(index, sizes, strict=True)):
        raise Refusal(f"{name}: there is no such element among {'×'.join(map(str, array.shape))}; indices start at 1")
    return array.items[sum((n - 1) * math.prod(sizes[:axis]) for axis, n in enumerate(index))]
