"""Results as text: sections and tables for reports, and short summaries for `print`."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")
MOST_REMARKS = 5
_WIDTH, _MOST_SHOWN = 96, 8


class Rank(enum.IntEnum):
    """Of a remark, the most important first."""

    CAUTION = 0  # the figures are not what a reader would take them for
    CAPTION = 1
    OUTCOME = 2
    ADVICE = 3
    DETAIL = 4  # only in a verbose report


@dataclasses.dataclass(frozen=True)
class Section:
    """Figures by name, the lines that say the same to a reader, and remarks of one line each."""

    summary: dict[str, Any] = dataclasses.field(default_factory=dict)
    lines: Sequence[str] = ()
    remarks: Sequence[tuple[Rank, str]] = ()

    def __add__(self, other: "Section") -> "Section":
        return Section(self.summary | other.summary, [*self.lines, *other.lines], [*self.remarks, *other.remarks])

    def __str__(self) -> str:
        return "\n".join(self.shown().lines)

    def shown(self, verbose: bool = False, most: int = MOST_REMARKS) -> "Section":
        """With the `most` important remarks as its last lines, or if `verbose` with all."""
        ranked = sorted(self.remarks, key=lambda remark: remark[0])
        kept = ranked if verbose else [remark for remark in ranked if remark[0] < Rank.DETAIL][:most]
        return Section(self.summary, [*self.lines, *(line for _, line in kept)])


def remark(rank: Rank, line: str, summary: dict[str, Any] | None = None) -> Section:
    return Section(summary or {}, remarks=[(rank, line)])


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Lines with columns aligned: the first to the left, the others to the right."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def summarised(caption: str = "", *extras: str) -> Callable[[type[Record]], type[Record]]:
    """Let a dataclass or named tuple print as a few lines: its fields and the `extras`, with large arrays by shape."""

    def describe(record: Any) -> str:
        names = getattr(record, "_fields", None) or [field.name for field in dataclasses.fields(record) if field.repr]
        values = {name: functools.reduce(_member, name.split("."), record) for name in (*names, *extras)}
        entries = [f"{name}={brief(value)}" for name, value in values.items() if value is not None or name in names]
        lines = entries[:1]
        for entry in entries[1:]:
            lines[-1:] = [f"{lines[-1]}, {entry}"] if len(lines[-1] + entry) < _WIDTH else [f"{lines[-1]},", entry]
        return "\n  ".join([f"{type(record).__name__}({f'  # {caption}' * bool(caption)}", *lines]) + ")"

    def decorate(cls: type[Record]) -> type[Record]:
        cls.__repr__ = describe  # type: ignore[method-assign,assignment]
        return cls

    return decorate


def _member(record: Any, name: str) -> Any:
    return getattr(record, name, None)


def in_words(codes: Any, messages: Mapping[Any, str]) -> str:
    """The message of a code. A batch of codes gives each of their messages once, with its count."""
    try:
        found, counts = np.unique(np.asarray(codes, int), return_counts=True)
        words = [messages[code] for code in found.tolist()]
    except (TypeError, ValueError, LookupError, RuntimeError):  # a tracer or placeholder
        return "not known yet"
    counted = (f"{count} × {text}" for count, text in zip(counts, words, strict=True))
    return "; ".join(counted if np.ndim(codes) else words)


def brief(value: Any) -> str:
    """One short line for any value. JAX also puts tracers and placeholders where arrays were."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _brief_array(value)
    if isinstance(value, Mapping | tuple | list) and not hasattr(value, "_fields"):
        shown = [f"{key}: {brief(value[key])}" for key in value] if isinstance(value, Mapping) else map(brief, value)
        entries = list(shown)
        text = ", ".join(entries if len(entries) <= _MOST_SHOWN else [*entries[:2], f"... {len(entries)} in all"])
        return f"{{{text}}}" if isinstance(value, Mapping) else f"({text})"
    text = f"{value:.4g}" if isinstance(value, float) else repr(value)
    return f"<{type(value).__name__}>" if "\n" in text or len(text) > 2 * _WIDTH else text


def _brief_array(array: Any) -> str:
    kind = f"{array.dtype}[{', '.join(map(str, array.shape))}]"
    try:
        values = np.asarray(array)
    except (TypeError, RuntimeError):  # traced, or on other hosts
        return f"<{kind}>"
    if values.dtype.kind not in "biuf" or not values.size:
        return f"<{kind}>"
    if values.ndim == 0:
        return brief(values.item())
    if values.ndim == 1 and len(values) <= _MOST_SHOWN:
        return f"[{', '.join(map(brief, values.tolist()))}]"
    return f"<{kind} from {brief(values.min())} to {brief(values.max())}>"
