"""The rows of a study, as CSV or JSON."""

import contextlib
import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.paths import PathLike, readable, replacing, writable
from jaxprecode.io.formats.text import read_text
from jaxprecode.model.checks import checks_arguments
from jaxprecode.studies.rows import Row, checked_rows

SUFFIXES = (".csv", ".json")
_NAMES = ("scheme", "receiver", "modulation")  # columns of text
_ESCAPED = tuple("=+-@\t\r'")


@checks_arguments
def save_table(
    path: PathLike, rows: Sequence[Mapping[str, object]], summary: Mapping[str, object] | None = None
) -> None:
    """Write the rows of a study, atomically.

    Args:
        path: a name that ends in `.csv` or `.json`.
        rows: one mapping from columns to values for each.
        summary: for JSON, what stands beside "rows".
    """
    rows = checked_rows(rows)
    target, text = writable(path, SUFFIXES), io.StringIO()
    if target.suffix.lower() == ".json":
        json.dump({**(summary or {}), "rows": list(rows)}, text, indent=1, allow_nan=False)
    else:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        writer = csv.DictWriter(text, columns)
        writer.writeheader()
        writer.writerows({column: _inert(value) for column, value in row.items()} for row in rows)
    with replacing(target) as file:
        file.write(text.getvalue().encode())


@checks_arguments
def load_table(path: PathLike) -> list[Row]:
    """Read the rows that `save_table` wrote, for the plots or to go on with a study.

    Args:
        path: a `.csv` or `.json` file. In CSV, an empty cell is None, and text that looks like a number is one,
            except in the columns of names.

    Returns:
        One dict for each row.
    """
    with naming(str(path)):
        file = readable(path)
        if file.suffix.lower() not in SUFFIXES:
            raise InputError(f"the name must end in {' or '.join(SUFFIXES)}")
        text = read_text(file)
        try:
            return _json_rows(text) if file.suffix.lower() == ".json" else _csv_rows(text)
        except (json.JSONDecodeError, csv.Error, RecursionError) as error:
            raise InputError(f"is not a table that save_table wrote: {error}") from None


def _json_rows(text: str) -> list[Row]:
    content = json.loads(text)
    if not isinstance(content, dict) or not isinstance(content.get("rows"), list):
        raise InputError('has no list of "rows"')
    return checked_rows(content["rows"])


def _csv_rows(text: str) -> list[Row]:
    """A spreadsheet may have saved it again with semicolons or tabs, and then with decimal commas."""
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    header, *lines = [
        line for line in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True) if line
    ] or [[]]
    for number, line in enumerate(lines, 1):
        if len(line) != len(header):
            raise InputError(f"row {number} has {len(line)} cells, but the header has {len(header)}")
    columns = [column.strip() for column in header]
    return [{name: _value(name, cell, delimiter) for name, cell in zip(columns, line, strict=True)} for line in lines]


def _value(column: str, cell: str, delimiter: str) -> Any:
    word = cell.strip().lower()
    if not word:
        return None
    if not column.startswith(_NAMES):
        if word in ("true", "false"):
            return word == "true"
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(word if delimiter == "," else word.replace(",", "."))
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_ESCAPED) else cell


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_ESCAPED) else value
