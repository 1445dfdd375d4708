"""The variables of HDF5 files, and of MAT files of version 7.3, which are HDF5 with the axes reversed."""

from typing import Any

import h5py
import numpy as np

from jaxprecode.files.variables import Variable
from jaxprecode.model import limits

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def hdf5_variables(file: h5py.File, is_matlab: bool) -> dict[str, Variable]:
    """Datasets by their path. Links to other files are not followed."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            found[name.replace("/", ".") if is_matlab else name] = _variable(
                item, is_matlab or "MATLAB_class" in item.attrs
            )

    file.visititems(visit)
    return found


def _variable(dataset: Any, is_matlab: bool, may_be_cell: bool = True) -> Variable:
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or dataset.external or dataset.is_virtual:
        return Variable("other", (), lambda: None)
    shape = dataset.shape[::-1] if is_matlab else dataset.shape
    matlab_class = np.bytes_(dataset.attrs.get("MATLAB_class", b""))
    if matlab_class == b"cell" and may_be_cell and h5py.check_ref_dtype(dataset.dtype) and dataset.size <= limits.USERS:
        cells = tuple(_variable(dataset.file[reference], True, False) for reference in dataset[()].ravel())
        return Variable("cell", shape, lambda: None, True, cells)
    if matlab_class == b"char":
        return Variable("text", shape, lambda: "".join(map(chr, dataset[()].ravel())), True)
    fields = tuple(name.lower() for name in dataset.dtype.names or ())

    def read() -> np.ndarray:
        values = np.asarray(dataset[()])
        if fields:
            real, imaginary = dataset.dtype.names
            values = values[real] + 1j * values[imaginary]
        return values.T if is_matlab else values

    is_numeric = (dataset.dtype.kind in "iufc" or fields in _COMPLEX_FIELDS) and dataset.dtype.itemsize <= 32
    return Variable(
        "numbers" if is_numeric and "MATLAB_empty" not in dataset.attrs else "other", shape, read, is_matlab
    )
