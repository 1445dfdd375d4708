import contextlib
import sys

import jax
import numpy as np
import pytest
from references import DATA, complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError
from jaxprecode.io.saved import design_in

CLEAN = """\
snr_db = -5  # both users
modulation = "16qam"

[[users]]
weight = 2
u_rx = [["0.6", "0.8j"], ["0.8j", "0.6"]]
u_tx = [["0.6+0.8j", 0], [0, -1]]
coupling = [[4, 0.25], [1, 0]]

[[users]]
samples = "new/test.npz:h"
axes = "sample rx tx"
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "new").mkdir()
    np.savez(tmp_path / "new" / "test.npz", h=complex_normal(0, 40, 2, 2))

    def load(text, encoding="utf-8", **options):
        (tmp_path / "cell.toml").write_bytes(text.encode(encoding))
        return jp.load_problem(tmp_path / "cell.toml", **options)

    return load


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_a_scenario_holds_what_it_says(load):
    first, second = load(CLEAN).users
    assert (first.weight, second.weight, first.modulation.size) == (2, 1, 16)
    assert first.power == pytest.approx(10**-0.5 * 4 / 5.25)
    assert first.channel.u_tx[0, 0] == pytest.approx(0.6 + 0.8j)
    overridden = load(CLEAN, snr_db=3, modulation="bpsk", weights=[1, 5]).users[1]
    assert (overridden.snr_db, overridden.modulation.size, overridden.weight) == (pytest.approx(3), 2, 5)


def test_a_byte_order_mark_and_windows_line_ends(load):
    assert_same(load(CLEAN.replace("both", "bôth").replace("\n", "\r\n"), "utf-8-sig"), load(CLEAN))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_another_encoding_is_named(load, encoding):
    with pytest.raises(InputError, match="in UTF-8"):
        load(CLEAN.replace("both", "bôth"), encoding)


@pytest.mark.parametrize(
    ("old", "new", "mend"),
    [
        ("-5", "−5", "plain hyphen"),
        ('"0.6+0.8j"', "0.6+0.8i", "complex numbers need straight quotes"),
        ('"16qam"', "“16qam”", "straight quotes"),
        ("0.25", ".25", "a digit on each side"),
        ("new/test", r"new\test", "use single ones"),
        ("new/test", r"C:\data", "a Windows path single ones"),
    ],
)
def test_what_toml_does_not_allow_gets_its_mend(load, old, new, mend):
    with pytest.raises(InputError, match=mend):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("16qam", name) for name in ("16QAM", "16-qam", "qam16", "16 QAM")),
        *(("-5", value) for value in ('"-5"', '" −5.0 "')),
        *(('"0.6+0.8j"', value) for value in ('"0.6+0.8i"', '"0.6 + 0.8j"', '"(.6+8e-1J)"', '"0.6+0.8*i"')),
        *(('"new/test.npz:h"', value) for value in (r'"new\\test.npz"', r"'.\new\test.npz:h'")),
        ("weight = 2", "Weight = '2'"),
        ("snr_db", "SNR-dB"),
        ('"sample rx tx"', '["samples", "RX", "tx"]'),
        ("coupling = [[4, 0.25]", "coupling_amplitude = [[2, 0.5]"),
    ],
)
def test_respellings_give_the_clean_result(load, old, new):
    assert_same(load(CLEAN.replace(old, new)), load(CLEAN))


def test_powers_keep_near_and_far_users_apart(load):
    users = "[[users]]\n{0} = {1}\n[[users]]\n{0} = {2}\n"
    channel = "rx_correlation = [[1, 0.5], [0.5, 1]]\ntx_correlation = 1\n"
    linear = load(channel + "noise_power = 0.01\n" + users.format("power", 1, 0.1))
    in_dbm = load(channel + "noise_power_dbm = -20\n" + users.format("power_dbm", 0, -10))
    assert [user.snr_db for user in linear.users] == pytest.approx([20, 10])
    assert_same(in_dbm, linear)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight", "wieght", "user 1: unknown key 'wieght'; did you mean 'weight'"),
        ("weight = 2", "weight = -2", "user 1: weight must not be negative"),
        ("weight = 2", 'weight = "2,5"', "user 1: weight: '2,5' is not a number; write decimals with a point"),
        ("weight = 2", "weight = 2,5", "line 5.*decimals a point"),
        ("weight = 2", "weight = true", "user 1: weight"),
        ("weight = 2", "streams = 1.5", "user 1: streams must be a whole number"),
        ("weight = 2", "power = 1\nsnr_db = 1", "user 1: snr_db and power exclude each other"),
        ("weight = 2", "power_dbm = 23", "user 1: give power_dbm with noise_power_dbm"),
        ("weight = 2", "noise_power = 2", "user 1: noise_power belongs at the top"),
        ("0.25", "-0.25", "user 1: coupling must not be negative"),
        ("0.25", "nan", "user 1: coupling holds NaN"),
        ("0.25]", "0.25, 1]", "user 1: coupling has rows of different lengths"),
        ("[0, -1]", "[0, 0.9]", "user 1: u_tx is not unitary"),
        ('"16qam"', "[1, [2, 3]]", "user 1: modulation has rows of different lengths"),
        ('"16qam"', "nan", "user 1: modulation holds NaN"),
        pytest.param("weight = 2", "weight = 0x" + "f" * 5000, "weight must be a finite number", id="a long integer"),
        ("sample rx tx", "sample " * 70, "user 2: .*70 axes: the limit"),
        ("new/test.npz", r"\u0000.npz", "user 2: .*is no file name"),
        ("test.npz", "gone.npz", "user 2: samples: .*gone.npz: no such file"),
    ],
)
def test_faults_name_the_file_the_user_and_the_field(load, old, new, message):
    with pytest.raises(InputError, match=f"cell.toml: .*{message}"):
        load(CLEAN.replace(old, new))


def test_mangled_scenarios_raise_nothing_but_input_errors(load):
    rng, lines = np.random.default_rng(0), CLEAN.splitlines()
    values = [
        "[]",
        "[[]]",
        "{}",
        '""',
        "0",
        "1e400",
        "9" * 400,
        "2026-01-01",
        '[1, "a"]',
        "[[1], 2]",
        "true",
        '"a.b"',
        '"\\u0000.npz"',
    ]
    keys = [
        "users",
        "modulation",
        "streams",
        "group_size",
        "axes",
        "user",
        "samples",
        "u_rx",
        "coupling",
        "snr_db",
        "noise_power",
    ]
    for _ in range(600):
        place, key = rng.integers(len(lines)), rng.choice(keys)
        mangled = (
            [line for line in lines[:place] if not line.startswith(key)]
            + [f"{key} = {rng.choice(values)}"]
            + lines[place + 1 :]
        )
        with contextlib.suppress(InputError):
            assert load("\n".join(mangled)).users


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_format_1_still_opens(suffix):
    problem, precoders, details = jp.load_design(DATA / f"format_1.{suffix}")
    first, second = problem.users
    assert (first.modulation.name, first.power, first.weight, first.streams, first.group_size) == ("16qam", 2, 3, 2, 1)
    assert second.modulation.points == pytest.approx(np.array([1, 2, -3]) / np.sqrt(14 / 3))
    np.testing.assert_array_equal(first.channel.coupling, [[4, 0.25], [1, 0]])
    np.testing.assert_array_equal(first.channel.u_rx, [[0.6, 0.8j], [0.8j, 0.6]])
    np.testing.assert_array_equal(precoders[0], [[1, 0], [0, 1j]])
    assert details == {"seed": 7, "note": "größe"}


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=6, precoder_1=np.eye(2))
    for load in (jp.load_problem, jp.load_design, jp.load_precoders):
        with pytest.raises(InputError, match="new.npz: format_version is 6.*upgrade"):
            load(tmp_path / "new.npz")


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "design.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jp.save_problem(tmp_path / "design.npz", jp.load_problem("paper"))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_text_in_a_table_stays_text(tmp_path):
    jp.save_table(tmp_path / "rows.csv", [{"scheme": "=1+1", "snr_db": -5}])
    assert (tmp_path / "rows.csv").read_text("utf-8") == "scheme,snr_db\n'=1+1,-5\n"


@pytest.mark.parametrize("is_design", [True, False])
def test_a_mat_file_that_is_cut_between_variables_is_refused(tmp_path, is_design):
    problem, path = jp.load_problem("paper"), tmp_path / "saved.mat"
    jp.save_design(path, problem, [np.eye(2) / 2] * 2) if is_design else jp.save_problem(path, problem)
    whole, end = path.read_bytes(), 128
    while end < len(whole):
        path.write_bytes(whole[:end])
        for read in (jp.load_problem, jp.load_design, jp.load_precoders, as_precoders_flag):
            with pytest.raises(InputError):
                read(path)
        end += 8 + int.from_bytes(whole[end + 4 : end + 8], sys.byteorder)
    assert end == len(whole) > 1000


def test_an_earlier_design_that_lacks_a_precoder_is_refused(tmp_path):
    kept = {
        name: each for name, each in np.load(DATA / "format_1.npz").items() if name not in ("precoder_2", "details")
    }
    np.savez(tmp_path / "cut.npz", **kept)
    for read in (jp.load_problem, jp.load_precoders, as_precoders_flag):
        with pytest.raises(InputError, match="precoder_2 is missing"):
            read(tmp_path / "cut.npz")


def as_precoders_flag(path):
    return design_in(path) or jp.load_precoders(path)
