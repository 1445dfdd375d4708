"""The variables of MAT files of version 5 to 7, read by SciPy once their structure is known to be sound."""

import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxprecode.files.variables import Refusal, Variable
from jaxprecode.model import limits

_NUMERIC_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5
_COMPLEX_FLAG = 0x800


def mat_variables(path: Path) -> dict[str, Variable]:
    """Fields of a struct are named `s.field`."""
    found: dict[str, Variable] = {}
    for (name, shape, matlab_class), (start, size) in zip(
        scipy.io.whosmat(path, appendmat=False), _extents(path), strict=True
    ):
        read = functools.partial(_load, path, name, start, size)
        if matlab_class in ("cell", "struct", "char"):
            try:
                found.update(_unpack(name, read()))
            except Refusal:  # it may lie beside a sound channel, so the error waits until it is asked for
                found[name] = Variable("text", shape, read, True)
        else:
            found[name] = Variable("numbers" if matlab_class in _NUMERIC_CLASSES else "other", shape, read, True)
    return found


def _unpack(name: str, value: Any) -> dict[str, Variable]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {k: v for field in value.dtype.names for k, v in _unpack(f"{name}.{field}", value[field].item()).items()}
    return {name: _in_memory(value)}


def _in_memory(value: Any) -> Variable:
    kind = value.dtype.kind if isinstance(value, np.ndarray) else "V"
    if kind == "O":
        return Variable("cell", value.shape, lambda: value, True, tuple(map(_in_memory, value.ravel(order="F"))))
    if kind == "U":
        return Variable("text", (), lambda: "".join(value.ravel()), True)
    return Variable("numbers" if kind in "iufc" else "other", value.shape if kind != "V" else (), lambda: value, True)


def _extents(path: Path) -> Iterator[tuple[int, int]]:
    """Where each variable starts, and its bytes."""
    with path.open("rb") as file:
        order, start, end = _byte_order(file.read(128)), 128, path.stat().st_size
        while start < end:
            file.seek(start)
            size = 8 + struct.unpack(order + "II", file.read(8))[1]
            if start + size > end:
                raise Refusal("the file is truncated")
            yield start, size
            start += size


def _byte_order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


def _load(path: Path, name: str, start: int, size: int) -> Any:
    too_large = Refusal(f"{name} is larger than the limit of {limits.ARRAY_BYTES:,} bytes")
    if size > limits.ARRAY_BYTES:
        raise too_large
    with path.open("rb") as file:
        header = file.read(128)
        file.seek(start)
        element = file.read(size)
    order = _byte_order(header)
    if struct.unpack_from(order + "I", element)[0] == _COMPRESSED:
        inflater = zlib.decompressobj()
        element = inflater.decompress(memoryview(element)[8:], limits.ARRAY_BYTES)
        if inflater.unconsumed_tail:
            raise too_large
    for _, matrix in _elements(memoryview(element), order):
        _check_matrix(matrix, order)
    return scipy.io.loadmat(io.BytesIO(header + element))[name]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        if kind not in _DATA_TYPES | {_MATRIX} or start + size > (len(data) if start == 8 else 8):
            raise Refusal("the file is damaged: an element has an unknown type or a wrong size")
        yield kind, data[start : start + size]
        data = data[(start + size + 7) // 8 * 8 :]


def _check_matrix(matrix: memoryview, order: str) -> None:
    """SciPy trusts types and sizes: wrong ones crash the interpreter, or make it allocate at will."""
    if not len(matrix):
        return
    (_, flags), (_, sizes), _, *parts = _elements(matrix, order)
    word = struct.unpack_from(order + "I", flags)[0]
    matlab_class, count = word & 0xFF, math.prod(np.frombuffer(sizes, order + "u4").tolist())
    children = [part for kind, part in parts if kind == _MATRIX]
    if matlab_class in (_CELL, _STRUCT):
        is_sound = count <= max(len(children), 1)
    elif matlab_class == _SPARSE:
        is_sound = not children and len(parts) == 3 + bool(word & _COMPLEX_FLAG)
    else:
        is_sound = _CHAR <= matlab_class <= 15 and not children and len(parts) == 1 + bool(word & _COMPLEX_FLAG)
        is_sound = is_sound and count <= len(parts[0][1])
    if not is_sound or len(flags) != 8:
        raise Refusal("the variable is damaged, or holds a MATLAB object; save the channel as a plain array")
    for child in children:
        _check_matrix(child, order)
