"""The variables of HDF5 files, and of MAT files of version 7.3, which are HDF5 with the axes reversed.

The libraries for that version drop axes of length one, which the reading of axes needs, and load before any limit.
"""

import contextlib
import importlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import is_hdf5 as is_hdf5

from jaxprecode.errors import InputError
from jaxprecode.io.formats.variables import (
    EMPTY,
    Elements,
    Listed,
    Node,
    Variable,
    Variables,
    flattened,
    matlab_object,
    matlab_variables,
    node_or_refusal,
    require_few_elements,
    unusable,
)

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_NUMBER_CLASSES = {"", "double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_ELSEWHERE = unusable("in another file", "lies in another file, or a part of it is missing. Name that file itself")


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise InputError("is locked, as a program has it open for writing. Close it there, or read a copy") from None


def hdf5_variables(file: h5py.File, is_matlab: bool) -> Variables:
    """Soft links are found but not listed, and nor are a virtual dataset's parts, or one array would be several."""

    def root(name: Any) -> Node:
        try:
            item = file[name]
        except RuntimeError as error:
            raise InputError(f"{name}: its links form a cycle ({error})") from None
        if item.file != file:
            return _ELSEWHERE
        return node_or_refusal(lambda: _node(item, is_matlab or "MATLAB_class" in item.attrs))

    if is_matlab:
        return matlab_variables({name: root(name) for name in file if not name.startswith("#")})
    datasets: dict[Any, h5py.Dataset] = {}
    file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
    parts = {part.dset_name.strip("/") for item in datasets.values() for part in _parts(item)}
    names = (name for name in datasets if name not in parts and not str(name).startswith("#"))
    listed = {path: each for name in names for path, each in flattened(str(name), root(name)).items()}
    return Listed(listed, lambda name: flattened(name, root(name))[name])


def _parts(dataset: h5py.Dataset) -> list[Any]:
    return dataset.virtual_sources() if dataset.is_virtual else []


def _is_whole(dataset: h5py.Dataset) -> bool:
    """HDF5 would fill a missing part of a virtual dataset with zeros, and would follow a part out of the file."""
    parts = (part.file_name == "." and dataset.file.get(part.dset_name) for part in _parts(dataset))
    return not dataset.external and all(part and part.file == dataset.file and _is_whole(part) for part in parts)


def _require_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        with contextlib.suppress(ImportError):
            h5py.h5z.filter_avail(code) or importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            label = f"{name.decode('latin-1').split(';')[0]} (number {code})"
            raise InputError(f"is compressed with the HDF5 filter {label}, which `pip install hdf5plugin` may add")


def _node(item: Any, is_matlab: bool) -> Node:
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode(errors="replace")
    if "MATLAB_sparse" in item.attrs:
        return matlab_object("sparse")
    if matlab_class not in _NUMBER_CLASSES | {"cell", "struct", "char"}:
        return matlab_object(matlab_class)
    if isinstance(item, h5py.Group):
        return _struct(item)
    if "MATLAB_empty" in item.attrs or item.shape is None:
        return EMPTY
    if not _is_whole(item):
        return _ELSEWHERE
    if is_matlab and h5py.check_ref_dtype(item.dtype):
        require_few_elements(item.size)
        return Elements(item.shape[::-1], [_node(item.file[each], True) for each in item[()].ravel()])
    if matlab_class == "char":
        return Variable("text", item.shape[::-1], lambda: "".join(map(chr, item[()].ravel())), True)
    return _numbers(item, is_matlab)


def _struct(group: h5py.Group) -> Node:
    """A struct array keeps each field as references without a class, one for each element."""
    fields: dict[str, Any] = {name: _node(item, True) for name, item in group.items() if item.file == group.file}
    if not fields or any("MATLAB_class" in item.attrs for item in group.values()):
        return fields
    rows = zip(*(column.items for column in fields.values()), strict=True)
    return Elements(next(iter(fields.values())).shape, [dict(zip(fields, row, strict=True)) for row in rows])


def _numbers(dataset: Any, is_matlab: bool) -> Variable:
    fields = tuple(name.lower() for name in dataset.dtype.names or ())
    if not (dataset.dtype.kind in "iufc" or fields in _COMPLEX_FIELDS) or dataset.dtype.itemsize > 32:
        return unusable("not plain numbers", f"holds {str(dataset.dtype)[:100]}. Save it as real or complex numbers")

    def read() -> np.ndarray:
        _require_filters(dataset)
        values = np.asarray(dataset[()])
        if fields:
            real, imaginary = dataset.dtype.names
            values = values[real] + 1j * values[imaginary]
        return values.T if is_matlab else _unpacked(values, dataset)

    if is_matlab:
        return Variable("numbers", dataset.shape[::-1], read, True)
    return Variable("numbers", dataset.shape, read, labels=tuple(map(_label, dataset.dims)))


def _label(dimension: Any) -> str:
    """Its own, or that of its dimension scale. netCDF names a dimension by the scale's dataset."""
    with contextlib.suppress(RuntimeError, OSError, KeyError, ValueError):  # a copied dataset has lost its scales
        if dimension.label or not len(dimension):
            return str(dimension.label)
        name, scale = dimension.items()[0]
        return str(name if name and "netCDF" not in name else scale.name.rpartition("/")[2])
    return ""


def _unpacked(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """By the CF conventions, which netCDF and xarray follow: stored × scale_factor + add_offset, or NaN if missing."""
    attributes, values = dataset.attrs, stored
    marks = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    # netCDF's own mark for what was never written. Bytes have too few values to spare one, so theirs is data.
    if "DIMENSION_LIST" in attributes and not dataset.dtype.names and dataset.dtype.itemsize > 1 and dataset.fillvalue:
        marks.append(dataset.fillvalue)
    if stored.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        values = stored.view(stored.dtype.str.replace("i", "u"))
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = np.ravel(attributes.get("scale_factor", 1)), np.ravel(attributes.get("add_offset", 0))
        if not all(each.size == 1 and each.dtype.kind in "iuf" for each in (scale, offset)):
            raise InputError("its scale_factor and add_offset must each be one number")
        values = values.astype(np.result_type(values, float)) * scale[0] + offset[0]
    for mark in map(np.ravel, marks):
        if mark.dtype.kind in "iufc":
            values = np.where(
                np.isin(stored, mark.astype(stored.dtype) if stored.dtype.kind == "f" else mark), np.nan, values
            )
    return values
