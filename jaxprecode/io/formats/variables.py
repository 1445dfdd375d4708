"""The variables of a file, whose shapes are known before their values are read.

MATLAB's cells and structs become variables too: `ue(k).H` for every k is the cell `ue.H`.
"""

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

_MOST_ELEMENTS = 2**22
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


def unusable(label: str, cause: str) -> Variable:
    """A variable that is listed, and refused only if it is read."""

    def refuse() -> None:
        raise InputError(cause)

    return Variable("other", (), refuse, label=label)


@contextlib.contextmanager
def damage_explained() -> Iterator[None]:
    """Libraries meet a damaged file with all kinds of exception. Users get one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the file is truncated or damaged ({str(error)[:200] or type(error).__name__})") from None


@dataclasses.dataclass(frozen=True)
class Elements:
    """A cell array or a struct array, in MATLAB's order."""

    shape: tuple[int, ...]
    items: list["Node"]


Node = Variable | Elements | dict[str, "Node"]  # a dict is one struct


def require_few_elements(count: int) -> None:
    """Before they are built, since a small file can claim any number."""
    limits.require_at_most(count, _MOST_ELEMENTS, "elements of cells and structs", "Save the channel as a plain array")


class Listed(dict[str, Variable]):
    """Variables of which only some are listed. `find` looks for the others, and raises a `KeyError`."""

    def __init__(self, listed: Variables, find: Callable[[str], Variable]) -> None:
        super().__init__(listed)
        self.find = find

    def __missing__(self, name: str) -> Variable:
        return self.find(name)


def matlab_variables(roots: dict[str, Node]) -> Listed:
    """Lists each field once. Single elements, such as `ue(2).H` and `c{2}`, are found but not listed."""

    def find(name: str) -> Variable:
        if not re.fullmatch(f"(?:{_STEP})+", f".{name}"):
            raise KeyError(name)
        found = flattened(name, _select(roots, re.findall(_STEP, f".{name}"), name))
        if name not in found and found:
            raise InputError(f"{name} is a struct. Name one of its fields: {', '.join(list(found)[:20])}")
        return found[name]

    return Listed({key: each for name, node in roots.items() for key, each in flattened(name, node).items()}, find)


def matlab_object(matlab_class: str) -> Variable:
    if matlab_class == "logical":
        return unusable("logical", "is a logical mask, not numbers. Name another variable, or save double(…) of it")
    remedy = "full(…) of it" if matlab_class == "sparse" else "its numbers as a plain array"
    return unusable(f"MATLAB {matlab_class}", f"is a MATLAB {matlab_class}, which is not read. Save {remedy}")


def node_or_refusal(build: Callable[[], Node]) -> Node:
    """A damaged variable may lie beside a sound channel, so its error waits until it is asked for."""
    try:
        with damage_explained():
            return build()
    except InputError as error:
        return unusable(f"unreadable: {error}", str(error))


def flattened(name: str, node: Node) -> dict[str, Variable]:
    """One variable for each path of fields."""
    if isinstance(node, Variable):
        return {name: node}
    if isinstance(node, dict):
        return {path: each for key, item in node.items() for path, each in flattened(f"{name}.{key}", item).items()}
    items = [flattened(name, item) for item in node.items]
    paths = dict.fromkeys(path for item in items for path, each in item.items() if path != name or each.size) or [name]
    require_few_elements(len(paths) * len(items))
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
        raise InputError(f"{name}: only cells and struct arrays can be indexed. Name the whole array")
    array = node if isinstance(node, Elements) else Elements((1, 1), [node])
    last = len(index) - 1  # as in MATLAB, the last index runs over all remaining axes
    sizes = [*(array.shape + (1,) * last)[:last], math.prod(array.shape[last:])]
    if not all(1 <= n <= size for n, size in zip(index, sizes, strict=True)):
        raise InputError(
            f"{name}: there is no such element among {'×'.join(map(str, array.shape))}; indices start at 1"
        )
    return array.items[sum((n - 1) * math.prod(sizes[:axis]) for axis, n in enumerate(index))]
