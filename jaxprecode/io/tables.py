"""The rows of a study, as CSV or JSON."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from jaxprecode.io.formats.paths import PathLike, replacing, writable
from jaxprecode.model.checks import checks_arguments
from jaxprecode.studies.rows import checked_rows

SUFFIXES = (".csv", ".json")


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
