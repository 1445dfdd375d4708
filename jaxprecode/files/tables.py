"""The rows of a study, as CSV or JSON."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from jaxprecode.files.paths import PathLike, replacing, writable

SUFFIXES = (".csv", ".json")


def save_table(path: PathLike, rows: Sequence[Mapping[str, Any]], summary: Mapping[str, Any] | None = None) -> None:
    """Write rows to `.csv`, or to `.json` as {"rows": […]} beside the `summary`, atomically."""
    target, text = writable(path, SUFFIXES), io.StringIO()
    if target.suffix.lower() == ".json":
        json.dump({**(summary or {}), "rows": list(rows)}, text, indent=1, allow_nan=False)
    else:
        writer = csv.DictWriter(
            text, list(dict.fromkeys(column for row in rows for column in row)), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows({column: _inert(value) for column, value in row.items()} for row in rows)
    with replacing(target) as file:
        file.write(text.getvalue().encode())


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
