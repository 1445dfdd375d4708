"""The variables of `.npy` and `.npz` files. Nothing is ever unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxprecode.files.variables import Refusal, Variable


def npy_variables(path: Path) -> dict[str, Variable]:
    return {"array": _variable(lambda: path.open("rb"), path.stat().st_size)}


def npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise Refusal("is a zip archive without NumPy arrays")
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
    return Variable("numbers" if dtype.kind in "iufc" else "text" if is_text else "other", shape, read)
