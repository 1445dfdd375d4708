"""A refusal's advice is followed to the letter, and must then give the right channel.

Offers of `axes` and the carrier frequency are followed beside their own tests.
"""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError

H = complex_normal(0, 40, 4, 2)
MATLAB = H.transpose(1, 2, 0)
R = H[:6] @ H[:6].conj().swapaxes(1, 2)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def advice(pattern, source, **options):
    with pytest.raises(InputError, match=pattern) as refusal:
        jp.load_problem(source, **options)
    return re.search(pattern, str(refusal.value))[1]


def assert_reads(source, **options):
    np.testing.assert_array_equal(jp.load_problem(source, **options).users[0].channel.samples, H)


def scenario(text):
    Path("s.toml").write_text(text)
    return "s.toml"


def cell(*arrays):
    holder = np.empty(len(arrays), object)
    for number, array in enumerate(arrays):
        holder[number] = array
    return holder


def test_naming_a_variable_or_a_field():
    scipy.io.savemat("h.mat", {"first": MATLAB, "run": {"H": MATLAB}})
    assert_reads("h.mat" + advice(r"Name one as FILE(:\S+)", "h.mat"))
    assert_reads("h.mat:" + advice(r"did you mean '(.*?)'", "h.mat:frist"))
    assert_reads("h.mat:" + advice(r"Name one of its fields: (\S+)", "h.mat:run"))
    advice("(Name the whole array)", "h.mat:first(1)")
    assert_reads("h.mat:first")


def test_picking_a_site_and_spelling_an_axis():
    np.save("h.npy", [H, 2 * H])
    assert_reads("h.npy", axes="site sample rx tx", site=int(advice(r"site=(\d)", "h.npy", axes="site sample rx tx")))
    assert_reads("h.npy", axes=advice("did you mean '(.*?)'", "h.npy", axes="usr sample rx tx") + " sample rx tx")


def test_saving_objects_as_plain_arrays():
    np.save("h.npy", cell(H, H[:30]))
    exec(advice("differ: (.*)", "h.npy"), {"np": np, "H1": H, "H2": H[:30]})
    assert_reads(["channels.npz:H1", "channels.npz:H2"])


def test_naming_the_file_behind_a_link():
    with h5py.File("h.h5", "w") as data, h5py.File("link.h5", "w") as link:
        data["H"], link["H"] = H, h5py.ExternalLink("h.h5", "H")
    advice("(Name that file itself)", "link.h5:H")
    assert_reads("h.h5")


def test_saving_a_sparse_or_logical_matrix_in_full():
    text = '[[users]]\nrx_correlation = "r.mat:R"\ntx_correlation = 1'
    for matrix, remedy in ((scipy.sparse.eye(3).tocsc(), "(full)"), (np.eye(3, dtype=bool), "(double)")):
        scipy.io.savemat("r.mat", {"R": matrix})
        advice(remedy, scenario(text))
        scipy.io.savemat("r.mat", {"R": np.eye(3)})
        assert jp.load_problem("s.toml").rx == 3


@pytest.mark.parametrize(
    ("variables", "rx"),
    [
        ({"R": R[1]}, 4),
        ({"R": R}, 4),
        ({"R": R.transpose(1, 2, 0)}, 4),
        ({"R": cell(*R)}, 4),
        ({"R_real": R.real, "R_imag": R.imag}, 4),
        ({"R": R[None, :2].transpose(2, 3, 0, 1)}, 4),
        ({"R": np.stack([R[:2]] * 3).transpose(2, 3, 0, 1)}, 12),
    ],
)
def test_giving_covariances_to_a_scenario(variables, rx):
    scipy.io.savemat("r.mat", variables)
    key, pick = advice('(rx_correlation = ".*?")', "r.mat"), advice(r"(user = \d)", "r.mat")
    text = f"[[users]]\n{key.replace('FILE:VARIABLE', 'r.mat:R')}\ntx_correlation = 1\n{pick}"
    channel = jp.load_problem(scenario(text)).users[0].channel
    assert (channel.rx, channel.gain) == (rx, pytest.approx(np.trace(R[1]).real / 4))


def test_answering_each_question_about_a_stack():
    np.savez("r.npz", R=R.reshape(3, 2, 4, 4))
    text = '[[users]]\nrx_correlation = 1\ntx_correlation = "r.npz"\n'
    for pattern in ('(axes = ".*?")', "with (user = 1)", "with (site = 1)"):
        text += advice(pattern, scenario(text)) + "\n"
    assert jp.load_problem(scenario(text)).users[0].channel.gain == pytest.approx(np.trace(R[0]).real / 4)


def test_naming_a_cell_beside_empty_ones():
    scipy.io.savemat("r.mat", {"R": cell(np.zeros((0, 0)), R[0])})
    text = '[[users]]\nrx_correlation = "r.mat{}"\ntx_correlation = 1\nuser = 2'
    assert jp.load_problem(scenario(text.format(advice(r"FILE(:\S+)", scenario(text.format(":R")))))).rx == 4


def test_mending_a_scenario():
    user = "[[users]]\nrx_antennas = 2\ntx_antennas = 1\npower_dbm = 3\n"
    Path("s.txt").write_text(user)
    Path("s.txt").rename("s" + advice(r"must end in (\.\w+)", "s.txt"))
    key = advice(r"give power_dbm with (\w+)", "s.toml")
    advice("(belongs at the top)", scenario(f"{user}{key} = 1"))
    text = f"{key} = 1\nnoise_covariance = [[{{0}}, 1], [1, {{0}}]]\n{user}"
    advice("(add the identity)", scenario(text.format(1)))
    assert jp.load_problem(scenario(text.format(2))).users[0].snr_db == pytest.approx(2)
