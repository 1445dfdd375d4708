"""Input that is over a limit is refused before any of its matrices is decomposed."""

import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError

TOO_MANY_BYTES = "bytes for 17 users at 2048 antennas"


@pytest.fixture(autouse=True)
def without_decompositions(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("a matrix was decomposed")

    monkeypatch.chdir(tmp_path)
    np.save("one.npy", complex_normal(0, 1, 2, 2048, 1))
    np.save("sixteen.npy", complex_normal(1, 16, 2, 2048, 1))
    np.save("seventeen.npy", complex_normal(2, 17, 2, 2048, 1))
    for name in ("eigh", "eigvalsh", "svd", "cholesky"):
        monkeypatch.setattr(np.linalg, name, refuse)


def load(source):
    return jp.load_problem(source, axes="user sample rx tx")


def test_input_within_the_limits_reaches_the_decomposition():
    with pytest.raises(AssertionError, match="decomposed"), pytest.warns(UserWarning, match="unreliable"):
        load("sixteen.npy")


@pytest.mark.parametrize("source", ["seventeen.npy", ["one.npy"] * 17, ["one.npy", "sixteen.npy"]])
def test_the_users_of_all_files_count_together(source):
    with pytest.raises(InputError, match=TOO_MANY_BYTES):
        load(source)


def test_scenarios_and_saved_statistics_count_with_the_other_files(tmp_path):
    (tmp_path / "s.toml").write_text('[[users]]\nsamples = "one.npy"')
    np.savez("fit.npz", format_version=1, users=1, coupling_1=np.ones((2048, 1)))
    for first in ("s.toml", "fit.npz"):
        with pytest.raises(InputError, match=TOO_MANY_BYTES):
            load([first, "sixteen.npy"])


@pytest.mark.parametrize(
    ("keys", "users", "message"),
    [
        ('samples = "one.npy"', 17, TOO_MANY_BYTES),
        ("rx_antennas = 2048\ntx_antennas = 1", 17, TOO_MANY_BYTES),
        ('rx_correlation = "r.npy"\ntx_correlation = 1', 200, "bytes for 187 users at 600 antennas"),
        ('rx_correlation = 1\ntx_correlation = "r.npy"', 1, "600 transmit antennas"),
        ('samples = "small.npy"', 3, "300 users"),
    ],
)
def test_the_users_of_a_scenario_count_together(tmp_path, keys, users, message):
    np.save("r.npy", np.ones((600, 1)))  # only the rows count here, and a square one would take much memory
    np.save("small.npy", complex_normal(0, 100, 40, 2, 1))
    (tmp_path / "s.toml").write_text(keys + "\n[[users]]" * users)
    with pytest.raises(InputError, match=message):
        load("s.toml")
