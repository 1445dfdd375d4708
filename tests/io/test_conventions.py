"""What other tools mean by a transmit correlation, a label, a fill value or a layout."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from references import complex_normal

import jaxprecode as jp

R_TX = scipy.linalg.toeplitz(0.9j ** np.arange(4))


def tx_correlation(problem):
    channel = problem.users[0].channel
    return (channel.u_tx * channel.coupling.mean(axis=0)) @ channel.u_tx.conj().T


def test_matlabs_transmit_correlation_is_refused_until_its_convention_is_stated(tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", {"Rt": R_TX, "Rr": np.eye(2), "real": R_TX.real})
    cell, text = tmp_path / "cell.toml", '[[users]]\nrx_correlation = "r.mat:Rr"\ntx_correlation = "r.mat:Rt"\n'
    cell.write_text(text)
    with pytest.raises(ValueError, match="tx_convention"):
        jp.load_problem(cell)
    np.testing.assert_allclose(tx_correlation(jp.load_problem(cell, tx_convention="sionna")), R_TX, atol=1e-9)
    # MATLAB's channels have cov(vec H) = kron(Rt, Rr).
    drawn = (complex_normal(0, 20_000, 8) @ np.linalg.cholesky(np.kron(R_TX, np.eye(2))).T).reshape(-1, 4, 2).mT
    cell.write_text(text + 'tx_convention = "matlab"')
    np.testing.assert_allclose(
        tx_correlation(jp.load_problem(cell)), np.mean(drawn.conj().mT @ drawn, 0) / 2, atol=0.03
    )
    cell.write_text(text.replace("Rt", "real"))
    jp.load_problem(cell)
    cell.write_text(text + 'tx_convention = "octave"')
    with pytest.raises(ValueError, match="tx_convention"):
        jp.load_problem(cell)


@pytest.mark.parametrize(
    "labels", [("t", "N_t", "N_r"), ("time", "Ntx", "Nrx"), ("sample", "tx_port", "rx_port"), ("sample", "M_T", "nR")]
)
def test_antennas_are_known_by_their_usual_symbols(tmp_path, labels):
    samples = complex_normal(0, 200, 4, 2)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for axis, label in zip(file.create_dataset("H", data=samples.mT).dims, labels, strict=True):
            axis.label = label
    np.testing.assert_array_equal(jp.load_problem(tmp_path / "h.h5").users[0].channel.samples, samples)


def test_a_byte_of_netcdf_has_no_default_fill_value(tmp_path):
    parts = np.random.default_rng(0).integers(-127, 128, (200, 4, 2, 2)).astype(np.int8)
    assert (parts == -127).any()
    with h5py.File(tmp_path / "h.nc", "w") as file:
        data = file.create_dataset("H", data=parts, fillvalue=-127)
        for axis, name, length in zip(data.dims, ("sample", "rx", "tx", "part"), parts.shape, strict=True):
            (scale := file.create_dataset(name, data=np.arange(length))).make_scale(name)
            axis.attach_scale(scale)
    np.testing.assert_array_equal(jp.load_problem(f"{tmp_path}/h.nc:H").users[0].channel.samples, parts @ [1, 1j])


def over_carriers(carriers, *shape):
    """Four taps of fading, with the carriers first."""
    return np.tensordot(np.exp(-0.04j * np.outer(range(carriers), range(4))), complex_normal(0, 4, *shape), 1)


def test_samples_antennas_carriers_and_parts_are_offered_their_layout(tmp_path):
    samples = np.moveaxis(over_carriers(64, 50, 32), 0, 2)
    np.save(tmp_path / "h.npy", np.stack([samples.real, samples.imag], axis=3))
    with pytest.raises(ValueError, match="sample rx sample part"):
        jp.load_problem(tmp_path / "h.npy")


def test_matlabs_resource_grid_is_not_fitted_as_two_users(tmp_path):
    grid = over_carriers(72, 1, 32, 2) * np.exp(0.01j * np.arange(14))[:, None, None]
    scipy.io.savemat(tmp_path / "h.mat", {"H": grid})
    with pytest.raises(ValueError, match=r"sample sample rx tx.*1 user, 1008 samples, 32 rx × 2 tx"):
        jp.load_problem(tmp_path / "h.mat")


@pytest.mark.parametrize("antennas", [48, 96])
def test_a_last_axis_of_antennas_raises_a_doubt(tmp_path, antennas):
    beams = np.exp(0.3j * np.outer(range(20), range(antennas)))
    scipy.io.savemat(tmp_path / "h.mat", {"H": complex_normal(0, 10, 1, 20) @ beams})
    with pytest.raises(ValueError, match="looks more like the antennas"):
        jp.load_problem(tmp_path / "h.mat")


def test_a_name_with_a_carriage_return_comes_back_from_csv(tmp_path):
    rows = [{"scheme": name, "snr_db": 1.5} for name in ("a\rb", "\r", "c\r\nd", "plain")]
    jp.save_table(tmp_path / "t.csv", rows)
    assert jp.load_table(tmp_path / "t.csv") == rows
