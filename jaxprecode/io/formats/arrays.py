"""Any file of arrays, recognised by its content; or why it is not read, and how to convert it."""

import codecs
import contextlib
import difflib
import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import readable
from jaxprecode.io.formats.variables import Refusal, Variable, Variables, damage_explained, unusable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FORMATS = "a NumPy, MAT (version 5 to 7.3) or HDF5 file"
_TORCH_MAGIC = bytes.fromhex("6cfc9c46f9206aa85019")  # the number that torch.save pickled first, until PyTorch 1.6
_PACKED = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR"}


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[Variables]:
    with readable(path).open("rb") as file:
        head = file.read(4096)
    with contextlib.ExitStack() as stack:
        with damage_explained():
            variables = _variables(path, head, stack)
        yield variables


def choose(variables: Variables, name: str | None, fits: Callable[[Variable], bool], what: str) -> str:
    """The variable of that name, or else the only one that fits."""
    if name is not None:
        for spelling in (name, name.strip("/"), name.strip("/").replace("/", ".")):
            if spelling in variables:
                return spelling
        raise InputError(f"has no variable {name!r}{did_you_mean(name, variables)} It holds {_listed(variables)}")
    candidates = {name: variable for name, variable in variables.items() if fits(variable)}
    if not candidates:
        raise InputError(f"no variable can be {what}. The file holds {_listed(variables)}")
    if len(candidates) > 1:
        raise InputError(
            f"several variables can be {what}: {_listed(candidates)}. Name one as FILE:{next(iter(candidates))}"
        )
    return next(iter(candidates))


def did_you_mean(word: str, known: Mapping[str, object] | tuple[str, ...]) -> str:
    """The end of a sentence about an unknown word."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, 1, 0.5)
    return f"; did you mean {lowered[close[0]]!r}?" if close else "."


def _variables(path: Path, head: bytes, stack: contextlib.ExitStack) -> Variables:
    # SciPy and h5py are imported only for their own files, which saves every other run a third of a second.
    if head.startswith(b"\x93NUMPY"):
        return {"array": _numpy_variable(lambda: path.open("rb"), path.stat().st_size)}
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise Refusal(_why_zip_is_not_read(path, archive.namelist()))
        return {
            each.filename[:-4]: _numpy_variable(functools.partial(archive.open, each), each.file_size)
            for each in members
        }
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        from jaxprecode.io.formats.hdf5_files import hdf5_variables, open_hdf5

        file = stack.enter_context(open_hdf5(path))
        if "# Created by Octave" in str(file.id.get_comment(b"/")):
            raise Refusal("is in Octave's own HDF5 format; save it with `save -v7`")
        return hdf5_variables(file, head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from jaxprecode.io.formats.mat_files import mat_variables

        return mat_variables(path)
    raise Refusal(_why_not_read(path, head))


def _listed(variables: Variables) -> str:
    largest = set(sorted(variables, key=lambda name: -variables[name].size)[:20])  # the channel is among them
    entries = [f"{name} ({variable})" for name, variable in variables.items() if name in largest]
    return ", ".join(entries + ["…"] * (len(variables) > 20)) or "nothing"


def _numpy_variable(opener: Callable[[], IO[bytes]], stored_bytes: int) -> Variable:
    """Nothing is ever unpickled."""
    with opener() as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )(file)

    def read() -> Any:
        if math.prod(shape) * dtype.itemsize > stored_bytes:
            raise Refusal(f"the file is truncated: its header claims the shape {shape}")
        with opener() as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
        return str(values) if dtype.kind == "U" else values

    is_text = dtype.kind == "U" and shape == () and dtype.itemsize < 2**26
    if dtype.kind in "iufc" or is_text:
        return Variable("text" if is_text else "numbers", shape, read)
    if dtype.hasobject:
        return unusable(
            "Python objects",
            "holds Python objects, such as a dict or arrays of unequal shapes, and pickles are never loaded. "
            "Save plain arrays, one for each user if their shapes differ: np.savez('channels.npz', H1=H1, H2=H2)",
        )
    label = {"b": "logical", "U": "strings", "S": "strings", "V": "records"}.get(dtype.kind, "not plain numbers")
    return unusable(label, f"holds {str(dtype)[:100]}, not plain numbers. Save it as a real or complex array")


def _why_not_read(path: Path, head: bytes) -> str:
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
            f"import numpy as np; np.save({_converted(path)}, np.load({str(path)!r}, allow_pickle=True))"
        )
    for magic, packer in _PACKED.items():
        if head.startswith(magic):
            return f"is compressed with {packer}. Unpack it first"
    if (text := _as_text(head)) is not None:
        return _text_advice(path, text)
    if path.suffix.lower() == ".mat":
        return f"is not {_FORMATS}. If it is of version 4, load it in MATLAB and save it with `save -v7`"
    return f"is not {_FORMATS}. Load it with the tool that wrote it, and save the channel with np.save or `save -v7`"


def _why_zip_is_not_read(path: Path, members: Sequence[str]) -> str:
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
