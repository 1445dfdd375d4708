"""The variables of HDF5 files, and of MAT files of version 7.3, which are HDF5 with the axes reversed."""

import contextlib
import importlib
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxprecode.io.formats.variables import (
    EMPTY,
    Budget,
    Elements,
    Listed,
    MatlabVariables,
    Node,
    Refusal,
    Variable,
    Variables,
    damage_explained,
    flattened,
    matlab_object,
    node_or_refusal,
    unusable,
)

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_NUMBER_CLASSES = {"", "double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MOST_LINKS = 16  # in one path, as in HDF5 itself
_ELSEWHERE = "lies in another file, which is never opened from this one. Name that file itself"


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if re.search("unable to lock|already open for", str(error)):
            raise Refusal(
                "is locked, as a program has it open for writing. Close it there, or read a copy. "
                "If that program has crashed, `h5clear -s` frees the file"
            ) from None
        raise


def hdf5_variables(file: h5py.File, is_matlab: bool) -> Variables:
    if is_matlab:
        return MatlabVariables({name: _root(file[name], True) for name in _members(file) if not name.startswith("#")})
    return _Datasets(file)


class _Datasets(Listed):
    """Datasets by their path. Soft links are found but not listed, or one array would count as several."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.listed: dict[str, Variable] = {}
        self.parts: set[str] = set()  # of virtual datasets, which stand for them
        file.visititems(self._add)
        self.listed = {name: variable for name, variable in self.listed.items() if name not in self.parts}

    def _add(self, name: str | bytes, item: Any) -> None:
        name = _decoded(name)
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            self.listed |= flattened(name, _root(item, False))
            if item.is_virtual:
                self.parts |= {part.dset_name.strip("/") for part in item.virtual_sources() if part.file_name == "."}

    def find(self, name: str) -> Variable:
        with damage_explained():
            item = _followed(self.file, name)
            found = flattened(name, _root(item, False)) if isinstance(item, h5py.Dataset) else {}
        return found[name]


def _followed(file: h5py.File, path: str) -> Any:
    """The item at a path, or None. It goes link by link, since HDF5 would follow a soft link out of the file."""
    item, steps, links = file, path.split("/"), 0
    while steps:
        step = steps.pop(0)
        if step in ("", "."):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.SoftLink):
            if (links := links + 1) > _MOST_LINKS:
                raise Refusal(f"{path}: its links form a cycle, or are more than {_MOST_LINKS}. Name the array itself")
            item, steps = file if link.path.startswith("/") else item, link.path.split("/") + steps
        elif link is not None:
            raise Refusal(f"{path} {_ELSEWHERE}")
        elif links:
            raise Refusal(f"{path}: the link leads to {step!r}, which is not in the file")
        else:
            return None
    return item


def _members(group: Any) -> list[str]:
    return [
        name for name in group if isinstance(name, str) and isinstance(group.get(name, getlink=True), h5py.HardLink)
    ]


def _decoded(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode("latin-1")


def _leaves_its_file(dataset: Any, depth: int = 0) -> bool:
    """HDF5 would fill a missing part of a virtual dataset with zeros, and would follow a part out of the file."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != ".":
            return True
        part = _followed(dataset.file, source.dset_name)
        if not isinstance(part, h5py.Dataset) or depth > _MOST_LINKS:
            raise Refusal(f"is a virtual dataset whose part {source.dset_name!r} is missing, or leads back to it")
        if _leaves_its_file(part, depth + 1):
            return True
        _require_filters(part)
    return bool(dataset.external)


def _require_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # registers its filters
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"is compressed with the HDF5 filter {_decoded(name).split(';')[0] or code} (number {code}), "
                "which is not installed. `pip install hdf5plugin` adds the usual ones; or save the file uncompressed"
            )


def _root(item: Any, is_matlab: bool) -> Node:
    return node_or_refusal(lambda: _node(item, is_matlab or "MATLAB_class" in item.attrs, Budget(), 0))


def _node(item: Any, is_matlab: bool, budget: Budget, depth: int) -> Node:
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode(errors="replace")
    if "MATLAB_sparse" in item.attrs:
        return matlab_object("sparse matrix")
    if "MATLAB_empty" in item.attrs:
        return EMPTY if depth else unusable("empty", "is empty")
    if matlab_class not in _NUMBER_CLASSES | {"cell", "struct", "char"}:
        return matlab_object(matlab_class.replace("function_handle", "function handle"))
    if isinstance(item, h5py.Group):
        return _struct(item, budget, depth)
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return unusable("empty", "is empty")
    if _leaves_its_file(item):
        return unusable("in another file", _ELSEWHERE)
    if is_matlab and h5py.check_ref_dtype(item.dtype):
        budget.spend(item.size, depth)
        file = item.file
        return Elements(item.shape[::-1], [_node(file[each], True, budget, depth + 1) for each in item[()].ravel()])
    if matlab_class == "char":
        return Variable("text", item.shape[::-1], lambda: "".join(map(chr, item[()].ravel())), True)
    return _numbers(item, is_matlab)


def _struct(group: Any, budget: Budget, depth: int) -> Node:
    """A struct array keeps each field as references without a class, one for each element."""
    budget.spend(len(group), depth)
    fields = {name: _node(group[name], True, budget, depth + 1) for name in _members(group)}
    columns = {
        name: node
        for name, node in fields.items()
        if isinstance(node, Elements) and isinstance(group[name], h5py.Dataset)
        if "MATLAB_class" not in group[name].attrs
    }
    if not columns or len(columns) < len(fields):
        return fields
    rows = zip(*(column.items for column in columns.values()), strict=True)
    return Elements(next(iter(columns.values())).shape, [dict(zip(columns, row, strict=True)) for row in rows])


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
        return str(name if name and "netCDF" not in name else _decoded(scale.name).rpartition("/")[2])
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
            raise Refusal("its scale_factor and add_offset must each be one number")
        values = values.astype(np.result_type(values, float)) * scale[0] + offset[0]
    for mark in map(np.ravel, marks):
        if mark.dtype.kind in "iufc":
            values = np.where(
                np.isin(stored, mark.astype(stored.dtype) if stored.dtype.kind == "f" else mark), np.nan, values
            )
    return values
