import os
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError
from jaxprecode.io.formats.arrays import choose, open_arrays

H = complex_normal(0, 6, 3, 2, 40)  # element rx tx sample


def cell(items, shape=None):
    holder = np.empty(len(items), object)
    for k, item in enumerate(items):
        holder[k] = item
    return holder.reshape(shape or (1, -1), order="F")


def structs(**fields):
    return np.rec.fromarrays([cell(values) for values in fields.values()], names=list(fields))


def save_v73(path, variables):
    def store(group, name, value):
        def references(values):
            return [[store(refs, os.urandom(8).hex(), each).ref for each in column] for column in values.T]

        if isinstance(value, dict):
            item, matlab_class = group.create_group(name), "struct"
            for field, each in value.items():
                store(item, field, each)
        elif value.dtype.names:
            item, matlab_class = group.create_group(name), "struct"
            for field in value.dtype.names:
                item.create_dataset(field, data=references(value[field]), dtype=h5py.ref_dtype)
        elif value.dtype == object:
            item, matlab_class = group.create_dataset(name, data=references(value), dtype=h5py.ref_dtype), "cell"
        elif value.dtype == bool:
            item, matlab_class = group.create_dataset(name, data=value.T.astype("u1")), "logical"
        elif not value.size:
            item, matlab_class = group.create_dataset(name, data=value.shape), "double"
            item.attrs["MATLAB_empty"] = 1
        else:
            parts = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
            item, matlab_class = group.create_dataset(name, data=parts), "double"
        item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(params=["v5", "v7", "v7.3"])
def mat(request, tmp_path):
    def save(**variables):
        if request.param == "v7.3":
            save_v73(tmp_path / "h.mat", variables)
        else:
            scipy.io.savemat(tmp_path / "h.mat", variables, do_compression=request.param == "v7")
        return tmp_path / "h.mat"

    return save


def values(variable):
    return [values(each) for each in variable.cells] if variable.kind == "cell" else variable.read()


def read(path, name=None):
    with open_arrays(path) as variables:
        return values(variables[choose(variables, name, lambda each: each.kind == "numbers", "a channel")])


def test_fields_are_listed_once_and_elements_can_be_named(mat):
    path = mat(
        ue=structs(H=H[:2], G=H[2:4]),
        trace=cell([{"csi": H[0]}, {"csi": H[1]}, np.zeros((0, 0))]),
        sites=cell([{"user": cell([{"H": each} for each in site])} for site in (H[:3], H[3:])]),
        grid=cell(H, (2, 3)),
    )
    with open_arrays(path) as variables:
        assert set(variables) == {"ue.H", "ue.G", "trace.csi", "sites.user.H", "grid"}
        assert [each.size for each in variables["trace.csi"].cells] == [240, 240, 0]
    for name, expected in {
        "ue.G": H[2:4],
        "ue(2).H": H[1],
        "trace{2}.csi": H[1],
        "sites.user.H": [H[:3], H[3:]],
        "sites{2}.user.H": H[3:],
        "sites.user{2}.H": H[[1, 4]],
        "sites{2}.user{1}.H": H[3],
        "grid{4}": H[3],
        "grid{1, 3}": H[4],
    }.items():
        np.testing.assert_array_equal(read(path, name), expected, name)
    for name, cause in {
        "ue(3).H": "among 1×2",
        "ue(0).H": "start at 1",
        "ue(1)": "fields",
        "ue(1).X": "no var",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(path, name)


def test_a_cell_may_be_longer_than_the_most_users(mat):
    packets = complex_normal(1, 300, 3, 2)
    np.testing.assert_array_equal(read(mat(trace=cell([{"csi": each} for each in packets])), "trace.csi"), packets)


def test_a_logical_mask_is_no_channel(mat):
    path = mat(run={"H": H[0], "mask": H[0].real > 0}, mask=H[0].real > 0)
    np.testing.assert_array_equal(read(path), H[0])
    with pytest.raises(InputError, match="logical mask"):
        read(path, "run.mask")


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"])
def test_numbers_and_text_are_what_was_saved(tmp_path, dtype):
    saved = (H[0] if "c" in dtype else 20 * abs(H[0])).astype(dtype)
    scipy.io.savemat(tmp_path / "h.mat", {"H": saved, "s": {"H": saved, "note": "3 µs", "S": scipy.sparse.eye(2)}})
    for name in ("H", "s.H"):
        np.testing.assert_array_equal(read(tmp_path / "h.mat", name), saved, strict=True)
    assert read(tmp_path / "h.mat", "s.note") == "3 µs"


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, shape, name, *parts):
    sizes = element(5, struct.pack(f"<{len(shape)}i", *shape)) if shape else b""
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + sizes + element(1, name) + b"".join(parts))


def save_elements(path, *elements):
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + b"".join(elements))


@pytest.mark.parametrize("kind", ["string", "table", "datetime", "containers.Map", "function handle"])
def test_matlab_objects_do_not_hide_the_channel(tmp_path, kind):
    def thing(name):
        handle = matrix(13, (1, 1), b"", element(6, bytes(4)))
        if kind == "function handle":
            return matrix(16, (1, 1), name, handle)
        return matrix(17, (), name, element(1, b"MCOS"), element(1, kind.encode()), handle)

    channel = matrix(6, H[0].shape, b"", element(9, H[0].real.tobytes("F")))
    run = matrix(2, (1, 1), b"run", element(5, struct.pack("<i", 2)), element(1, b"x\0H\0"), thing(b""), channel)
    save_elements(tmp_path / "v5.mat", thing(b"x"), run, matrix(9, (1, 8), b"", element(2, bytes(8))))
    save_v73(tmp_path / "v73.mat", {"x": H[1], "run": {"x": H[1], "H": H[0].real}})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        for name in ("x", "run/x"):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind.replace(" ", "_"))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read(path), H[0].real)
        with pytest.raises(InputError, match="is a MATLAB .* plain array"):
            read(path, "run.x")


def test_sizes_are_checked_before_anything_is_built(tmp_path):
    path, packed = tmp_path / "h.mat", zlib.compress(struct.pack("<II", 14, 2**31) + matrix(1, (1, 1), b"d")[8:])
    save_elements(path, matrix(1, (2**20, 2**20), b"c"), struct.pack("<II", 15, len(packed)) + packed)
    for name in "cd":
        with pytest.raises(InputError, match="the limit"):
            read(path, name)
    save_v73(path, {"loop": cell([H[0]]), "H": H[0]})
    with h5py.File(path, "r+") as file:
        file["loop"][0, 0] = file["loop"].ref
        file.create_dataset("c", (2**20, 2**20), h5py.ref_dtype, chunks=(8, 8))
    for name, cause in {"c": "the limit", "loop": "damaged"}.items():
        with pytest.raises(InputError, match=cause):
            read(path, name)
    np.testing.assert_array_equal(read(path), H[0])


def test_soft_links_are_followed_inside_the_file_only(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["h"] = H[1]
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["runs/7/h"], file["out"] = H[0], h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        links = {"H": "/runs/7/h", "runs/last": "7", "a": "/b", "b": "/a", "far": "/out/h", "gone": "/runs/8"}
        for name, target in links.items():
            file[name] = h5py.SoftLink(target)
    for name in (None, "H", "/runs/last/h"):
        np.testing.assert_array_equal(read(path, name), H[0])
    for name, cause in {"a": "cycle", "far": "another file", "out/h": "another file", "gone": "no variable"}.items():
        with pytest.raises(InputError, match=cause):
            read(path, name)


def torch_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("h/data.pkl", b"")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (torch_zip, "from PyTorch with np.save"),
        (lambda path: path.write_bytes(pickle.dumps(H)), "Save the channel with np.save"),
        (lambda path: np.save(path, cell([H, 1])), "pickles are never loaded.*np.savez"),
        (lambda path: path.write_text(",0\n0,1+2i"), "is not a NumPy, MAT .* or HDF5 file"),
        (lambda path: path.write_text("[[user]]\nrx = 2"), "must end in .toml"),
    ],
)
def test_refusals_name_the_cause_and_a_remedy(tmp_path, write, message):
    write(tmp_path / "h.npy")
    with pytest.raises(InputError, match=message):
        jp.load_problem(tmp_path / "h.npy")
