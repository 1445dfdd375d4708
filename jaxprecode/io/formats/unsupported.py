"""Why a file is not read, and how to convert it. Only its first bytes and its members' names are looked at."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

_FORMATS = "a NumPy, MAT (version 5 to 7.3) or HDF5 file"
_TORCH_MAGIC = bytes.fromhex("6cfc9c46f9206aa85019")  # the number that torch.save pickled first, until PyTorch 1.6
_PACKED = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR"}


def why_not_read(path: Path, head: bytes) -> str:
    if head.startswith((b"# Created by Octave", b"Octave-1")):
        return "is in Octave's own format; save it with `save -v7`"
    if head.startswith(b"MATLAB"):
        return "the file is truncated or damaged"
    if head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Fetch that with `git lfs pull`"
    if head.startswith(b"\x80") and _TORCH_MAGIC in head[:32]:
        return _torch_advice(path)
    if re.match(rb"\x80[\x02-\x05]", head) or path.suffix.lower() in (".pkl", ".pickle"):
        return (
            "is a Python pickle, and pickles are never loaded, since they can run code. If you trust it, convert it: "
            f"import pickle, numpy as np; np.save({_converted(path)}, pickle.load(open({str(path)!r}, 'rb')))"
        )
    for magic, packer in _PACKED.items():
        if head.startswith(magic):
            return f"is compressed with {packer}. Unpack it first"
    if (text := _as_text(head)) is not None:
        return _text_advice(path, text)
    if path.suffix.lower() == ".mat":
        return f"is not {_FORMATS}. If it is of version 4, load it in MATLAB and save it with `save -v7`"
    return f"is not {_FORMATS}. Load it with the tool that wrote it, and save the channel with np.save or `save -v7`"


def why_zip_is_not_read(path: Path, members: Sequence[str]) -> str:
    if any(member.rpartition("/")[2] == "data.pkl" for member in members):
        return _torch_advice(path)
    if "xl/workbook.xml" in members or "content.xml" in members:
        return "is a spreadsheet, which does not say what its axes are. Save the channel with np.save or `save -v7`"
    return "is a zip archive without NumPy arrays. Unpack it, and name the file that holds the channel"


def _torch_advice(path: Path) -> str:
    return (
        "is a PyTorch file, which is a pickle, and pickles are never loaded. Convert it in Python (from a dict, pick "
        f"the tensor first): import numpy as np, torch; np.save({_converted(path)}, "
        f"torch.load({str(path)!r}, map_location='cpu', weights_only=True).numpy(force=True))"
    )


def _text_advice(path: Path, text: str) -> str:
    lines = [line for line in text.splitlines() if re.match(r"""[\s"(]*[-+]?\.?\d""", line)]
    is_table = path.suffix.lower() in (".csv", ".tsv") or (lines and "=" not in text and "{" not in text)
    if not is_table:
        return (
            f"is not {_FORMATS}, but text. A scenario's name must end in .toml; save samples with np.save or `save -v7`"
        )
    delimiter = next((mark for mark in ";\t," if lines and mark in lines[0]), None)
    headings = text.splitlines().index(lines[0]) if lines else 0
    return (
        f"is not {_FORMATS}, but CSV or other text, which does not say what its axes are. If each row is one sample "
        "of complex numbers such as 1+2j, convert it in Python, with your antenna counts for RX and TX: "
        f"import numpy as np; np.save({_converted(path)}, "
        f"np.loadtxt({str(path)!r}, complex, delimiter={delimiter!r}, skiprows={headings}).reshape(-1, RX, TX))"
    )


def _as_text(head: bytes) -> str | None:
    is_wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text) else text


def _converted(path: Path) -> str:
    return repr(str(path.with_name(path.stem + "_converted" * (path.suffix.lower() == ".npy") + ".npy")))
