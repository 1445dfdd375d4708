import contextlib
import io
import os
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError

SAMPLES = complex_normal(0, 2, 40, 3, 2)  # user sample rx tx
MATLAB = SAMPLES.transpose(2, 3, 1, 0)


def cell(arrays):
    holder = np.empty((1, len(arrays)), object)
    holder[0, :] = list(arrays)
    return holder


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/h"], file["fc"] = SAMPLES, 3.5e9


def save_v73(path, as_cell=False):
    def store(file, name, values):
        file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file[name].attrs["MATLAB_class"] = np.bytes_("double")
        return file[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        if as_cell:
            references = [[store(file, f"#refs#/{k}", MATLAB[..., k])] for k in range(2)]
            file.create_dataset("H", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        else:
            store(file, "H", MATLAB)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "h.NPY": lambda path: save_npy(path, np.asfortranarray(SAMPLES).astype(">c16")),
    "h.npz": lambda path: np.savez_compressed(path, fc=1.0, h=SAMPLES, note="text"),
    "h.h5": save_hdf5,
    "v5.mat": lambda path: scipy.io.savemat(path, {"fc": 1.0, "H": MATLAB, "note": "text"}),
    "v7.Mat": lambda path: scipy.io.savemat(path, {"H": MATLAB}, appendmat=False, do_compression=True),
    "cell.mat": lambda path: scipy.io.savemat(path, {"H": cell(np.moveaxis(MATLAB, 3, 0))}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"run": {"H": MATLAB, "fc": 1.0}}),
    "v73.mat": save_v73,
    "cell73.mat": lambda path: save_v73(path, as_cell=True),
}


def samples_of(source, **options):
    return np.array([user.channel.samples for user in jp.load_problem(source, **options).users])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_samples(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(samples_of(tmp_path / name), SAMPLES)


def test_one_file_or_variable_for_each_user(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H1": MATLAB[..., 0], "H2": MATLAB[..., 1]})
    with pytest.raises(InputError, match=r"h.mat: several .* H1 \(3×2×40\), H2"):
        jp.load_problem(tmp_path / "h.mat")
    with pytest.raises(InputError, match="did you mean 'H1'"):
        jp.load_problem(f"{tmp_path}/h.mat:h1")
    np.testing.assert_array_equal(samples_of([f"{tmp_path}/h.mat:H1", f"{tmp_path}/h.mat:H2"]), SAMPLES)


def test_seven_axes_are_sionnas_ofdm_layout(tmp_path):
    save_npy(tmp_path / "h.npy", SAMPLES.reshape(2, 4, 1, 2, 5, 3, 2).transpose(1, 2, 5, 0, 6, 3, 4))
    np.testing.assert_array_equal(samples_of(tmp_path / "h.npy"), SAMPLES)


def test_faint_real_single_precision_samples_keep_their_statistics(tmp_path):
    save_npy(tmp_path / "h.npy", (1e-25 * SAMPLES.real).astype(np.float32))
    with pytest.warns(UserWarning, match="samples are real"):
        gain = jp.load_problem(tmp_path / "h.npy", axes="user sample rx tx").users[0].channel.gain
    assert gain == pytest.approx(1e-50 * np.mean(SAMPLES[0].real ** 2), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("values", "axes"),
    [
        (MATLAB, "rx tx sample user"),
        (SAMPLES.swapaxes(0, 1), "sample user rx tx"),
        (complex_normal(0, 540, 30, 3, 2), "sample sample rx tx"),
    ],
)
def test_swapped_axes_are_refused_with_the_axes_to_use(tmp_path, values, axes):
    save_npy(tmp_path / "h.npy", values)
    with pytest.raises(InputError, match=f'look swapped.* Try axes="{axes}"'):
        jp.load_problem(tmp_path / "h.npy")
    assert samples_of(tmp_path / "h.npy", axes=axes).shape[2:] == (3, 2)


def terabyte_header():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (2, 2**32, 4, 2)})
    return file.getvalue()


def terabyte_archive(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("h.npy", terabyte_header())


def terabyte_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("h", (2, 2**32, 4, 2), complex, chunks=(1, 8, 4, 2))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (f"{self.path}.unpickled",)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.touch(), "the file is empty"),
        (lambda path: path.write_text("1,2\n3,4"), "is not a NumPy, MAT"),
        (lambda path: path.write_bytes(terabyte_header()), "the limit is"),
        (terabyte_archive, "the limit is"),
        (terabyte_hdf5, "the limit is"),
        (lambda path: save_npy(path, np.array([Trap(path)])), "pickles are never loaded"),
        (lambda path: save_npy(path, SAMPLES * np.reshape([1, np.nan], (2, 1, 1, 1))), "user 2: samples holds NaN"),
        (lambda path: save_npy(path, SAMPLES * np.reshape([1, 0], (2, 1, 1, 1))), "user 2: samples are all zero"),
        (lambda path: save_npy(path, SAMPLES[None]), "axes are ambiguous"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, write, message):
    write(tmp_path / "bad.dat")
    with pytest.raises(InputError, match=f"bad.dat: .*{message}"):
        jp.load_problem(tmp_path / "bad.dat")
    assert not (tmp_path / "bad.dat.unpickled").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_raise_nothing_but_input_errors(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="truncated"):
        jp.load_problem(path)
    is_unchecked = name in ("v5.mat", "cell.mat", "struct.mat")  # uncompressed, which SciPy trusts
    for _ in range(0 if is_unchecked else 100):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(rng.choice([400, len(whole)]), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert all(np.isfinite(user.channel.coupling).all() for user in jp.load_problem(path).users)


@pytest.mark.parametrize("load", [jp.load_problem, jp.load_code])
def test_a_name_that_starts_with_a_tilde_need_not_be_a_home_folder(load):
    with pytest.raises(InputError, match="no such file"):
        load("~$run.mat")


def test_cells_whose_sites_or_parts_differ_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": cell([MATLAB.real, MATLAB.real[..., :1]])})
    with pytest.raises(InputError, match="number of base stations"):
        jp.load_problem(tmp_path / "h.mat", axes="rx tx sample site", site=2)
    with pytest.raises(InputError, match="parts has the length 1"):
        jp.load_problem(tmp_path / "h.mat", axes="rx tx sample part")
