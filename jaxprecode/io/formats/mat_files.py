"""The variables of MAT files of version 5 to 7.

SciPy trusts a file's types and sizes: wrong ones crash the interpreter, or make it allocate at will. It also cannot
list a file that holds a MATLAB object. So the elements are walked here, and each size is checked before it is used.
"""

import functools
import math
import mmap
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxprecode.io.formats.variables import (
    EMPTY,
    Budget,
    Elements,
    MatlabVariables,
    Node,
    Refusal,
    Variable,
    matlab_object,
    node_or_refusal,
)
from jaxprecode.model import limits

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_NUMBER_CLASSES = range(6, 16)
_OTHER_CLASSES = {3: "object", 5: "sparse matrix", 16: "function handle"}
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_HEAD_BYTES = 4096  # hold a variable's class, shape and name
_DAMAGED = "the file is damaged: an element has an unknown type or a wrong size"
# The start of a character array whose size is no multiple of eight, which the format does not allow.
_OVERSTATED = re.compile(b"\x0e\0\0\0[" + re.escape(bytes(range(4, 256, 8))) + b"]\0\0\0\x06\0\0\0\x08\0\0\0\x04")

Parts = Iterator[tuple[int, memoryview]]


def mat_variables(path: Path) -> MatlabVariables:
    """Plain arrays stay on the disk until they are read."""
    roots: dict[str, Node] = {}
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
    for start, size in _extents(path, order):
        load = functools.partial(_load, path, order, start, size)
        flags, shape, name = _header(_elements(load(only_head=True), order), order)
        if name:  # the variable without a name is MATLAB's store of objects
            roots[name] = _root(load, flags, shape, order)
    return MatlabVariables(roots)


def _root(load: Callable[[], memoryview], flags: int, shape: tuple[int, ...], order: str) -> Node:
    def read() -> np.ndarray:
        parts = _elements(load(), order)
        return _numbers(*_header(parts, order)[:2], parts, order).reader()  # type: ignore[no-any-return]

    if flags & 0xFF in _NUMBER_CLASSES:
        return matlab_object("logical") if flags & _LOGICAL_FLAG else Variable("numbers", shape, read, True)
    return node_or_refusal(lambda: _node(load(), order, Budget(), 0))


def _extents(path: Path, order: str) -> Iterator[tuple[int, int]]:
    """Where each variable starts, and its bytes."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = 128
        while start < len(data):
            kind, size = struct.unpack_from(order + "II", data, start)
            size = 8 + (_true_size(data, start, size) if kind == _MATRIX else size)
            if start + size > len(data):
                raise Refusal("the file is truncated")
            yield start, size
            start += size


def _true_size(data: memoryview | mmap.mmap, start: int, size: int) -> int:
    """Octave claims four bytes too many for a matrix of three or four characters, and so for all that holds one."""
    if {_CELL, _STRUCT, _CHAR} & set(data[start + 16 : start + 17]):
        for found in _OVERSTATED.finditer(data, start, start + 8 + size):
            size -= 4 * (found.start() < start + size)
    return size


def _load(path: Path, order: str, start: int, size: int, only_head: bool = False) -> memoryview:
    """The content of a variable's element."""
    too_large = Refusal(f"is larger than the limit of {limits.ARRAY_BYTES:,} bytes. Save fewer samples")
    if size > limits.ARRAY_BYTES and not only_head:
        raise too_large
    with path.open("rb") as file:
        file.seek(start)
        element = memoryview(file.read(min(size, 16 * _HEAD_BYTES) if only_head else size))
    if struct.unpack_from(order + "I", element)[0] == _COMPRESSED:
        inflater = zlib.decompressobj()
        head = zlib.decompressobj().decompress(element[8 : 16 * _HEAD_BYTES], _HEAD_BYTES)
        claimed = 8 + struct.unpack_from(order + "II", head)[1]
        if claimed > limits.ARRAY_BYTES and not only_head:
            raise too_large
        element = memoryview(head if only_head else inflater.decompress(element[8:], claimed + 8))
        if inflater.unconsumed_tail:
            raise Refusal(_DAMAGED)
    if struct.unpack_from(order + "I", element)[0] != _MATRIX:
        raise Refusal(_DAMAGED)
    return element[8:]


def _elements(data: memoryview, order: str) -> Parts:
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        size = _true_size(data, 0, size) if kind == _MATRIX else size
        if start + size > (len(data) if start == 8 else 8):
            raise Refusal(_DAMAGED)
        yield kind, data[start : start + size]
        data = data[(start + size + 7) // 8 * 8 :]


def _header(parts: Parts, order: str) -> tuple[int, tuple[int, ...], str]:
    """The flags, whose last byte is the class, the shape and the name. An object has no shape."""
    flags = struct.unpack(order + "II", next(parts)[1])[0]
    shape = () if flags & 0xFF == _OPAQUE else tuple(np.frombuffer(next(parts)[1][:256], order + "u4").tolist())
    return flags, shape, _name(next(parts)[1])


def _name(data: memoryview) -> str:
    return bytes(data[:_HEAD_BYTES]).partition(b"\0")[0].decode(errors="replace")


def _node(matrix: memoryview, order: str, budget: Budget, depth: int) -> Node:
    if not len(matrix):
        return EMPTY
    parts = _elements(matrix, order)
    flags, shape, _ = _header(parts, order)
    matlab_class, count = flags & 0xFF, math.prod(shape)

    def child() -> Node:
        kind, data = next(parts, (0, matrix))
        if kind != _MATRIX:
            raise Refusal(_DAMAGED)
        return _node(data, order, budget, depth + 1)

    if matlab_class == _CELL:
        budget.spend(count, depth)
        return Elements(shape, [child() for _ in range(count)])
    if matlab_class == _STRUCT:
        (width,), names = struct.unpack(order + "I", next(parts)[1]), next(parts)[1]
        starts = range(0, len(names), width or 1)
        budget.spend(max(count, 1) * max(len(starts), 1), depth)
        fields = [_name(names[start : start + width]) for start in starts]
        structs: list[Node] = [{field: child() for field in fields} for _ in range(count)]
        return structs[0] if count == 1 else Elements(shape, structs)
    if matlab_class == _CHAR:
        return _text(shape, *next(parts, (16, matrix[:0])), order)
    if matlab_class == _OPAQUE:
        next(parts)  # the type system, which comes before the name of the class
        return matlab_object(_name(next(parts)[1]))
    if matlab_class in _OTHER_CLASSES:
        return matlab_object(_OTHER_CLASSES[matlab_class])
    return matlab_object("logical") if flags & _LOGICAL_FLAG else _numbers(flags, shape, parts, order)


def _numbers(flags: int, shape: tuple[int, ...], parts: Parts, order: str) -> Variable:
    stored = [next(parts) for _ in range(2 if flags & _COMPLEX_FLAG else 1)]
    is_sound = all(
        kind in _NUMBER_TYPES and len(data) == math.prod(shape) * int(_NUMBER_TYPES[kind][1]) for kind, data in stored
    )
    if not is_sound or flags & 0xFF not in _NUMBER_CLASSES or next(parts, None):
        raise Refusal(_DAMAGED)

    def read() -> np.ndarray:
        real, *imaginary = (np.frombuffer(data, order + _NUMBER_TYPES[kind]) for kind, data in stored)
        values = real.astype(np.result_type(real, *imaginary, np.complex64) if imaginary else real.dtype.type)
        if imaginary:
            values.imag = imaginary[0]
        return values.reshape(shape, order="F")

    return Variable("numbers", shape, read, True)


def _text(shape: tuple[int, ...], kind: int, data: memoryview, order: str) -> Variable:
    def read() -> str:
        encoding = _TEXT_TYPES[kind]
        ending = ("-le" if order == "<" else "-be") if encoding in ("utf-16", "utf-32") else ""
        text, rows = bytes(data).decode(encoding + ending, "replace"), shape[0]
        return "".join(text[row::rows] for row in range(min(rows, len(text))))

    return Variable("text", (), read, True)
