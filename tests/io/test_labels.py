"""What a file says about itself, and the layouts whose last axes mislead."""

import re

import h5py
import numpy as np
import pytest
import scipy.io
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError

H = complex_normal(0, 2, 40, 4, 2)  # user, sample, rx, tx


def labelled(path, names, how="netcdf", attributes=(), **variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            dataset = file.create_dataset(name, data=values)
            dataset.attrs.update(attributes)
            for dimension, label, length in zip(dataset.dims, names.split(), values.shape, strict=True):
                if how == "label":
                    dimension.label = label
                    continue
                scale = file.require_dataset(label, (length,), int)
                scale.make_scale("This is a netCDF dimension but not a netCDF variable." if how == "netcdf" else label)
                dimension.attach_scale(scale)
    return path


def samples(path, **options):
    return np.array([user.channel.samples for user in jp.load_problem(path, **options).users])


@pytest.mark.parametrize("how", ["netcdf", "scale", "label"])
@pytest.mark.parametrize("names", ["time tx ue rx", "Snapshots ue_antenna user bs_antenna", "t numTxAnt users n_rx"])
def test_named_axes_beat_the_convention(tmp_path, names, how):
    np.testing.assert_array_equal(samples(labelled(tmp_path / "h.nc", names, how, H=H.transpose(1, 3, 0, 2))), H)


def test_beside_their_antennas_rx_and_tx_count_the_ends(tmp_path):
    path = labelled(tmp_path / "h.nc", "batch_size rx rx_ant tx tx_ant", H=H.transpose(1, 2, 0, 3)[:, None])
    np.testing.assert_array_equal(samples(path), H)


def test_names_that_say_nothing_leave_the_convention(tmp_path):
    np.testing.assert_array_equal(samples(labelled(tmp_path / "h.nc", "dim_0 dim_1 dim_2 dim_3", H=H)), H)


def test_an_unknown_name_is_asked_about_and_the_known_ones_are_kept(tmp_path):
    path = labelled(tmp_path / "h.nc", "run tx rx", H=H[0].swapaxes(1, 2))
    with pytest.raises(InputError, match="named run, tx, rx") as refusal:
        samples(path)
    offers = re.findall('axes="(.*?)"', str(refusal.value))
    assert all(offer.endswith("tx rx") for offer in offers)
    np.testing.assert_array_equal(samples(path, axes=offers[0]), H[:1])


def test_a_labelled_downlink_is_doubted_and_the_flag_beats_the_labels(tmp_path):
    path = labelled(tmp_path / "h.nc", "user time tx rx", H=H)
    with pytest.raises(ValueError, match="downlink") as doubt:
        samples(path)
    np.testing.assert_array_equal(samples(path, axes=re.findall('axes="(.*?)"', str(doubt.value))[0]), H)


def test_packed_values_are_unpacked_and_missing_ones_dropped(tmp_path):
    real, imaginary = (np.round((part - 0.5) * 4000).astype(np.int16) for part in (H[0].real, H[0].imag))
    real[3] = imaginary[3] = -32767
    packing = {"scale_factor": [1 / 4000], "add_offset": 0.5, "_FillValue": np.int16(-32767)}
    path = labelled(tmp_path / "h.nc", "time rx tx", attributes=packing, H_real=real, H_imag=imaginary)
    with pytest.warns(UserWarning, match="1 of 40 samples are dropped"):
        np.testing.assert_allclose(samples(path)[0], np.delete(H[0], 3, 0), atol=2e-4)


def test_a_stack_of_covariances_may_name_its_axes(tmp_path):
    labelled(tmp_path / "r.nc", "row column ue ap", R=np.eye(2)[..., None, None] * [[1, 1, 1], [2, 3, 4]])
    (tmp_path / "s.toml").write_text('[[users]]\nrx_correlation = "r.nc:R"\ntx_correlation = 1\nuser = 2')
    coupling = jp.load_problem(tmp_path / "s.toml").users[0].channel.coupling
    np.testing.assert_allclose(coupling.ravel(), [4, 4, 3, 3, 2, 2])


@pytest.mark.filterwarnings("ignore:only .* samples")
@pytest.mark.parametrize(("count", "spread"), [(10, 0), (32, 1)])
def test_a_mat_file_with_its_samples_first_is_doubted(tmp_path, count, spread):
    white = complex_normal(0, count, 1, 64)
    values = white + spread * np.roll(white, 1, axis=2)
    scipy.io.savemat(tmp_path / "h.mat", {"H": values})
    with pytest.raises(ValueError, match=rf'axes="sample tx rx" \(1 user, {count} samples, 64 rx × 1 tx'):
        samples(tmp_path / "h.mat")
    np.testing.assert_array_equal(samples(tmp_path / "h.mat", axes="sample tx rx")[0], values.swapaxes(1, 2))


@pytest.mark.parametrize("has_paths", [False, True])
def test_deepmimo_may_have_a_last_axis_of_time(tmp_path, has_paths):
    values = complex_normal(0, 6, 2, 8, 10, 3) * (0.5 if has_paths else 1) ** np.arange(10).reshape(1, 1, 1, 10, 1)
    np.save(tmp_path / "h.npy", values)
    responses = np.fft.fft(values, axis=3).transpose(0, 4, 3, 2, 1) if has_paths else values.transpose(0, 3, 4, 2, 1)
    np.testing.assert_allclose(samples(tmp_path / "h.npy", axes="deepmimo")[0], responses.reshape(-1, 8, 2))


def test_one_position_of_deepmimo_in_time_is_doubted(tmp_path):
    tones = np.exp(-0.03j * np.outer(np.arange(6), np.arange(64)))
    np.save(tmp_path / "h.npy", np.einsum("trpn,pc->trcn", complex_normal(0, 2, 8, 6, 70), tones))
    with pytest.raises(ValueError, match='axes="tx rx sample sample"'):
        samples(tmp_path / "h.npy", axes="deepmimo")


def test_fourteen_symbols_are_one_slot(tmp_path):
    slots = complex_normal(0, 3, 24, 4, 2)
    np.save(tmp_path / "h.npy", np.repeat(slots, 14, axis=0).swapaxes(0, 1))
    channel = jp.load_problem(tmp_path / "h.npy", axes="5g-toolbox").users[0].channel
    np.testing.assert_array_equal(channel.samples.reshape(-1, channel.carriers, 4, 2), slots)


def test_symbols_that_make_no_slots_are_samples_until_they_are_named_slots(tmp_path, caplog):
    caplog.set_level("INFO", "jaxprecode")
    np.save(tmp_path / "h.npy", complex_normal(0, 24, 5, 4, 2))
    assert jp.load_problem(tmp_path / "h.npy", axes="5g-toolbox").users[0].channel.carriers is None
    (advised,) = re.findall('axes="(.*?)"', caplog.text)
    assert jp.load_problem(tmp_path / "h.npy", axes=advised).users[0].channel.carriers == 24
