"""The form that reports share."""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Section:
    """Figures by name, and the lines that say the same to a reader."""

    summary: dict[str, Any] = dataclasses.field(default_factory=dict)
    lines: Sequence[str] = ()

    def __add__(self, other: "Section") -> "Section":
        return Section(self.summary | other.summary, [*self.lines, *other.lines])

    def __str__(self) -> str:
        return "\n".join(self.lines)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Lines with columns aligned: the first to the left, the others to the right."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
