"""Text and numbers as people type them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import readable
from jaxprecode.model import limits

_DASHES = dict.fromkeys(map(ord, "−‐‑‒–—﹣－"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_STRING_OR_COMMENT = re.compile(r'''("""[\s\S]*?"""|"[^"\n]*"|'[^'\n]*'|[“„][^“”"\n]*[”“"]|‘[^’\n]*’|#.*)''')
_BARE_NUMBER = re.compile(
    rf"([=\[,]\s*)([+-]?{_REAL}(?:[ \t]*[+-][ \t]*{_REAL})?[ij]?)(?=\s*(?:[,\]}}]|$))", re.MULTILINE
)


def read_text(path: Path, keeps_quoted: bool = False) -> str:
    """In UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends. In CSV, quoted ones are text."""
    limits.require_at_most(readable(path).stat().st_size, limits.TEXT_BYTES, "bytes of text")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252", "latin-1"]  # beyond ASCII there are only comments, dashes and file names
    for encoding in encodings:
        try:
            text = data.decode(encoding).rstrip("\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            pattern = r'\r+\n?|("[^"]*")' if keeps_quoted else r"\r+\n?()"
            return re.sub(pattern, lambda found: found[1] or "\n", text.translate(_INVISIBLE))
    raise InputError("is not a text file, or is truncated")


def read_toml(path: Path) -> dict[str, Any]:
    """TOML, which may also hold Windows paths, curly quotes, Unicode minus signs and bare complex numbers."""
    text = read_text(path)
    pieces = _STRING_OR_COMMENT.split(text)
    pieces[0::2] = [_BARE_NUMBER.sub(r'\1"\2"', _plain(piece)) for piece in pieces[0::2]]
    pieces[1::2] = map(_mended_string, pieces[1::2])
    try:
        table = tomllib.loads("".join(pieces))
        repr(table)  # fails here, and not in some later message, on an integer that Python will not print
        return table
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1].strip()[:100]!r}" if place else ""
        advice = ". Words need quotes, decimals a point, and a matrix commas: [[1, 0.5], [0.5, 1]]"
        raise InputError(f"is not valid TOML: {error}{line}{advice}") from None
    except ValueError:
        raise InputError("is not valid TOML: a number has too many digits") from None
    except RecursionError:
        raise InputError("is not valid TOML: its brackets are nested too deeply") from None


def number(value: Any, field: str) -> complex | float:
    """From a number, or from text such as "−3", "1+2i" or "1 + 2j"."""
    if isinstance(value, str):
        text = re.sub(r"\s*([+-])\s*", r"\1", _plain(value).strip().lower())
        try:
            parsed = complex(re.sub(r"\s*\*?\s*[ij](\)?)$", r"j\1", text))
        except ValueError:
            advice = "; write decimals with a point, and no thousands separator" if "," in text else ""
            raise InputError(f"{field}: {value!r} is not a number{advice}") from None
        return parsed if parsed.imag else parsed.real
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        raise InputError(f"{field}: {value!r} is not a finite number")
    return float(value)


def numbers(values: list[Any], field: str) -> np.ndarray:
    """`number`, throughout a list or a list of rows."""
    rows = [[number(each, field) for each in row] if isinstance(row, list) else number(row, field) for row in values]
    if len({np.shape(row) for row in rows}) > 1:
        raise InputError(f"{field} has rows of different lengths")
    return np.array(rows)


def _plain(text: str) -> str:
    """ASCII dashes, spaces and digits. Superscripts stay, or 10³ would become 103."""
    widths = re.sub(r"[\uff01-\uff5e]|[^\S\n\t ]", lambda match: unicodedata.normalize("NFKC", match[0]), text)
    return widths.translate(_DASHES)


def _mended_string(piece: str) -> str:
    if piece.startswith("#"):
        return ""
    if piece.startswith('"""'):
        return piece
    # No value needs an escape but \uXXXX, so every other backslash separates folders.
    inside = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", piece[1:-1])
    if _is_network_path(piece):
        inside = "//" + inside.lstrip().lstrip("/")
    return f"'{inside}'" if piece.startswith("'") else f'"{inside}"'


def _is_network_path(piece: str) -> bool:
    """Two leading backslashes name a server, unless all are doubled, as TOML asks: then four do."""
    inside = piece[1:-1].lstrip()
    has_single = re.search(r"\\(?!u[0-9a-fA-F]{4})|/", inside.replace("\\" * 2, ""))
    return inside.startswith("\\" * (2 if has_single or not piece.startswith('"') else 4))
