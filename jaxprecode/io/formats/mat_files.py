"""The variables of MAT files of version 5 to 7."""

import functools
import io
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from jaxprecode.io.formats.variables import (
    Elements,
    Node,
    Variable,
    Variables,
    matlab_object,
    matlab_variables,
    node_or_refusal,
    require_few_elements,
)
from jaxprecode.model import limits

_COMPRESSED = 15


def mat_variables(path: Path) -> Variables:
    """Each is taken alone, as `whosmat` cannot list a file that holds a MATLAB object. SciPy calls those None."""
    with path.open("rb") as file:
        files = {name: own for name, own in matlab.varmats_from_mat(file) if name not in ("", "None")}
    return matlab_variables({name: node_or_refusal(functools.partial(_root, own)) for name, own in files.items()})


def _root(file: io.BytesIO) -> Node:
    ((name, shape, kind),) = matlab.whosmat(file)

    def read() -> Any:
        limits.require_at_most(_unpacked_bytes(file), limits.ARRAY_BYTES, "bytes", "Save fewer samples")
        return matlab.loadmat(file, struct_as_record=False)[name]

    if kind in ("cell", "struct", "char"):
        require_few_elements(math.prod(shape))
        return _node(read())
    is_numbers = kind in ("double", "single") or "int" in kind
    return Variable("numbers", shape, read, True) if is_numbers else matlab_object(kind)


def _unpacked_bytes(file: io.BytesIO) -> int:
    """What a variable says that it needs. SciPy does not tell before it has allocated that."""
    head = bytes(file.getbuffer()[:4096])
    order = "<u4" if head[126:128] == b"IM" else ">u4"
    is_packed = np.frombuffer(head, order, 1, 128)[0] == _COMPRESSED
    return int(np.frombuffer(zlib.decompressobj().decompress(head[136:], 8) if is_packed else head[128:136], order)[1])


def _node(value: Any) -> Node:
    if isinstance(value, matlab.mat_struct):
        return {field: _node(getattr(value, field)) for field in value._fieldnames}
    if type(value) is not np.ndarray:
        return matlab_object("object" if isinstance(value, np.ndarray) else "sparse")
    if value.dtype == object:
        items = [_node(each) for each in value.ravel("F")]
        is_one_struct = value.size == 1 and isinstance(value.item(), matlab.mat_struct)
        return items[0] if is_one_struct else Elements(value.shape, items)
    if value.dtype.kind == "U":
        return Variable("text", (), lambda: "".join(value.ravel()), True)
    is_mask = value.dtype == np.uint8 and value.ndim > 2 and value.max(initial=0) <= 1  # as SciPy gives a logical array
    return matlab_object("logical") if is_mask else Variable("numbers", value.shape, lambda: value, True)
