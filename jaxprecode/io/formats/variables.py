"""A variable in a file: its shape is known before its values are read."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

from jaxprecode.errors import InputError
from jaxprecode.model import limits


@dataclasses.dataclass(frozen=True)
class Variable:
    """Numbers, text, a cell array of variables, or something that is of no use here."""

    kind: Literal["numbers", "text", "cell", "other"]
    shape: tuple[int, ...]
    reader: Callable[[], Any]
    is_matlab: bool = False
    cells: tuple["Variable", ...] = ()
    label: str = "not plain numbers"  # how a listing shows the kind "other", whose reader raises the cause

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
