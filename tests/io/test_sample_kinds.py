"""Taps, sites, passband paths, single matrices, gaps and unusual containers, on files built here."""

import re
import struct
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io

import jaxprecode as jp
from jaxprecode.errors import InputError


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


def channels(path, **options):
    return [user.channel for user in jp.load_problem(path, **options).users]


def advised(path):
    with warnings.catch_warnings(), pytest.raises((InputError, UserWarning)) as caught:
        warnings.filterwarnings("error", ".*may be wrong")
        warnings.filterwarnings("ignore", ".*unreliable")
        jp.load_problem(path)
    return re.findall(r'axes="([^"]+)"', str(caught.value))


@pytest.mark.parametrize("axes", [None, "sionna"])
@pytest.mark.parametrize("count", [17, 60])
def test_taps_are_summed(tmp_path, axes, count):
    power = np.exp(-np.abs(np.arange(count) - 5) / 1.5)
    taps = normal(200, 1, 4, 1, 2, 1, count) * np.sqrt(power / power.sum())
    (channel,) = channels(saved(tmp_path, taps), axes=axes)
    assert channel.gain == pytest.approx(np.sum(np.abs(taps) ** 2, axis=-1).mean(), rel=1e-5)  # Parseval


def test_a_user_who_walks_away_has_no_paths(tmp_path):
    track = normal(400, 4, 2) * np.geomspace(1, 0.3, 400)[:, None, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert channels(saved(tmp_path, track))[0].samples.shape == (400, 4, 2)


def test_sites_are_picked_and_never_pooled(tmp_path):
    array = normal(20, 3, 4, 2, 2, 1, 12)
    path = saved(tmp_path, array)
    with pytest.raises(InputError, match="3 base stations.*site=1"):
        channels(path, axes="sionna")
    with pytest.raises(InputError, match="site is 4"):
        channels(path, axes="sionna", site=4)
    (tmp_path / "s.toml").write_text('[[users]]\nsamples = "h.npy"\naxes = "sionna"\nsite = 2\n')
    for found in (channels(path, axes="sionna", site=2), channels(tmp_path / "s.toml")):
        assert [each.gain for each in found] == pytest.approx([np.mean(abs(array[:, 1, :, k]) ** 2) for k in (0, 1)])


def test_passband_paths_get_their_angle_from_the_carrier(tmp_path):
    carrier, sine = 28e9, 0.6
    gains = np.broadcast_to(normal(6) * np.geomspace(1, 0.1, 6), (1, 8, 1, 1, 6))
    delays = np.linspace(1e-7, 9e-7, 6) + sine * np.arange(8).reshape(1, 8, 1, 1, 1) / (2 * carrier)
    np.savez(tmp_path / "rt.npz", a=gains, tau=delays)
    with pytest.raises(InputError, match="carrier_frequency"):
        channels(tmp_path / "rt.npz")
    (channel,) = channels(tmp_path / "rt.npz", carrier_frequency="28GHz")
    np.testing.assert_allclose(channel.samples[:, 1] / channel.samples[:, 0], np.exp(-1j * np.pi * sine), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*its samples are real")
@pytest.mark.parametrize(
    "matrix, axes, users", [(normal(6, 2), "rx tx", 1), (np.eye(2), "rx tx", 1), (normal(32, 5), "rx user", 5)]
)
def test_one_matrix_is_a_fixed_channel(tmp_path, matrix, axes, users):
    path = saved(tmp_path, matrix)
    assert advised(path)[0] == axes
    found = channels(path, axes=axes)
    assert len(found) == users
    np.testing.assert_allclose(np.hstack([each.samples[0] for each in found]), matrix)


def test_gaps_are_dropped_and_counted_but_scattered_nan_is_refused(tmp_path):
    array = normal(40, 24, 4, 2)
    array[:, [0, 12, 23]] = array[7] = np.nan
    axes = advised(saved(tmp_path, array))[0]
    with pytest.warns(UserWarning, match="141 of 960 samples are dropped"):
        (channel,) = channels(tmp_path / "h.npy", axes=axes)
    assert channel.samples.shape == (39 * 21, 4, 2)
    array[3, 3, 0, 0] = np.nan
    with pytest.raises(InputError, match="finite|NaN"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        channels(saved(tmp_path, array), axes=axes)


def test_argos_frames_are_offered_with_their_users(tmp_path):
    path = saved(tmp_path, normal(30, 5, 2, 32, 11))
    assert [each.samples.shape for each in channels(path, axes=advised(path)[0])] == [(660, 32, 1)] * 5


def test_hdf5_with_a_latin_name_a_virtual_dataset_and_a_writer(tmp_path):
    array, path = normal(60, 4, 2), tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        file[b"temp\xe9rature"] = 20.0
        layout = h5py.VirtualLayout(array.shape, complex)
        for name, part in (("early", slice(30)), ("late", slice(30, 60))):
            file[name] = array[part]
            layout[part] = h5py.VirtualSource(".", name, (30, 4, 2))
        file.create_virtual_dataset("H", layout)
    writer = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", writer], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        try:
            with pytest.raises(InputError, match="open for writing.*read a copy"):
                channels(path)
        finally:
            process.communicate(b"\n")
    np.testing.assert_allclose(channels(path)[0].samples, array)


def test_a_missing_hdf5_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        shape = (60, 4, 2)
        data = file.create_dataset("H", shape, complex, chunks=shape, compression=32999, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(InputError, match="32999.*hdf5plugin"):
        channels(tmp_path / "h.h5")


def test_octave_overstates_the_size_of_a_small_character_matrix(tmp_path):
    array, path = normal(4, 2, 60), tmp_path / "h.mat"
    scipy.io.savemat(path, {"s": {"names": np.array(["ab", "cd"]), "H": array}})
    data = bytearray(path.read_bytes())
    for size in (132, data.index(b"\x06\0\0\0\x08\0\0\0\x04") - 4):  # of the struct, and of its characters
        struct.pack_into("<I", data, size, struct.unpack_from("<I", data, size)[0] + 4)
    path.write_bytes(data)
    np.testing.assert_allclose(channels(path)[0].samples, np.moveaxis(array, 2, 0))
