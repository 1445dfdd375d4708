"""The variables of `.npy` and `.npz` files. Nothing is ever unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxprecode.io.formats.variables import Refusal, Variable, unusable


def npy_variables(path: Path) -> dict[str, Variable]:
    return {"array": _variable(lambda: path.open("rb"), path.stat().st_size)}


def npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {
        member.filename[:-4]: _variable(functools.partial(archive.open, member), member.file_size) for member in members
    }


def _variable(opener: Callable[[], IO[bytes]], stored_bytes: int) -> Variable:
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
