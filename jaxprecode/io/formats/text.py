"""Text files, and numbers as people type them."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import readable
from jaxprecode.model import limits

_TOML_ADVICE = (
    "Words and complex numbers need straight quotes, a Windows path single ones, decimals a point with a digit on each "
    "side, a negative number a plain hyphen, and a matrix commas: [[1, 0.5], [0.5, 1]]"
)


def read_text(path: Path) -> str:
    limits.require_at_most(readable(path).stat().st_size, limits.TEXT_BYTES, "bytes of text")
    try:
        return path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("is not text in UTF-8. Save it again with that encoding") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML in UTF-8: {error}. {_TOML_ADVICE}") from None


def number(value: Any, field: str) -> complex | float:
    """From a number, or from text such as "−3", "1+2i" or "1 + 2j"."""
    if isinstance(value, str):
        text = re.sub(r"\s*([+-])\s*", r"\1", re.sub("[−–]", "-", value).strip().lower())
        try:
            parsed = complex(re.sub(r"\s*\*?\s*[ij](\)?)$", r"j\1", text))
        except ValueError:
            advice = "; write decimals with a point, and no thousands separator" if "," in text else ""
            raise InputError(f"{field}: {value!r} is not a number{advice}") from None
        return parsed if parsed.imag else parsed.real
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        raise InputError(f"{field} must be a finite number")
    return float(value)


def numbers(values: list[Any], field: str) -> np.ndarray:
    """`number`, throughout a list or a list of rows."""
    rows = [[number(each, field) for each in row] if isinstance(row, list) else number(row, field) for row in values]
    if len({np.shape(row) for row in rows}) > 1:
        raise InputError(f"{field} has rows of different lengths")
    return np.array(rows)
