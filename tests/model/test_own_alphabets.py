"""An alphabet is its points. Its name decides nothing."""

import jax
import numpy as np
import pytest
from references import CLUSTERED, LEVELS, QPSK, approx, by_monte_carlo

import jaxprecode as jp
from jaxprecode.model.qam_axes import axis_alphabet
from jaxprecode.nr.mcs import mcs_modulation

PAPER = jp.load_problem("paper", 5)


@pytest.mark.parametrize("scale", [3, 1e-200, 1e200])
def test_points_are_set_to_unit_energy(scale):
    np.testing.assert_allclose(jp.Constellation("custom", scale * QPSK).points, QPSK)


@pytest.mark.parametrize(
    "points, cause", [((1, 1), "two points"), ((1,), "two points"), ((1, np.nan), "NaN"), ("qpsk", "numbers")]
)
def test_points_that_are_no_alphabet_are_refused(points, cause):
    with pytest.raises(ValueError, match=cause):
        jp.Constellation("mine", points)


@pytest.mark.parametrize("name", ["mine", "custom", "16qam", "gaussian", "traced"])
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_alphabet_opens_with_its_points_under_any_name(tmp_path, name, suffix):
    alphabet, path = jp.Constellation(name, CLUSTERED), tmp_path / f"cell{suffix}"
    jp.save_problem(path, PAPER.with_modulation(alphabet))
    assert jp.load_problem(path).users[1].modulation == alphabet
    assert str(alphabet.points[0]) in repr(alphabet)
    assert not mcs_modulation(alphabet)
    np.testing.assert_allclose(axis_alphabet(alphabet).points, LEVELS / np.sqrt(1.22))


@pytest.mark.parametrize(
    "name, points, warning", [("mine", 3 * QPSK + 1, "zero mean and unit energy"), ("16qam", QPSK, "are qpsk")]
)
def test_saved_points_that_need_mending_or_belie_their_name_open_with_a_warning(tmp_path, name, points, warning):
    jp.save_problem(path := tmp_path / "cell.npz", PAPER)
    with np.load(path) as saved:
        arrays = dict(saved) | {"modulation_1": name, "points_1": points}
    np.savez(path, **arrays)
    with pytest.warns(UserWarning, match=warning):
        np.testing.assert_allclose(jp.load_problem(path).users[0].modulation.points, QPSK)


def test_only_equal_independent_axes_are_summed_apart():
    wide, narrow = np.arange(-7, 8, 2), np.arange(-3, 4, 2)
    grid = np.add.outer(narrow, 1j * narrow).ravel()
    twice_half = np.tile(grid[(grid.real + grid.imag) % 4 == 0], 2)
    for points in (np.add.outer(wide, 1j * narrow), grid.real + 2j * grid.imag, grid * 1j**0.1, twice_half):
        assert axis_alphabet(jp.Constellation("16qam", points.ravel())) is None
    assert mcs_modulation(jp.Constellation("mine", jp.constellation("16qam-nr").points)) == "16qam"


def test_repeated_points_do_not_pass_for_a_symmetry():
    points = np.array([1, 1, 1, -1, -1, -1, 1j, -1j])
    channel = np.array([[1.5, 1]], complex)
    bits, error, _ = by_monte_carlo(channel, points, 100_000)
    assert jp.mutual_information(channel, jp.Constellation("shaped", points)) == approx(bits, abs=0.005 + 4 * error)


def test_points_follow_one_rule_whether_traced_or_not():
    points = np.array([0.4, 0.4, 1.1j, -0.6 - 0.9j]) + 0.02  # two labels on one point, and a mean
    traced = jax.jit(lambda own: jp.mutual_information([[2.0]], own))(points)
    for given in (points, jp.Constellation("own", points)):
        assert jp.mutual_information([[2.0]], given) == approx(traced, abs=1e-9)
    assert jp.mutual_information([[100.0]], points) == pytest.approx(1.5, abs=1e-3)
    with pytest.warns(UserWarning, match="mean 0.5.* is subtracted"):
        assert jp.constellation([1, 0]).points == (1, -1)


@pytest.mark.slow
def test_learned_points_do_not_fit_the_noise_nodes():
    start = np.array(jp.constellation("64qam").points)
    found = jp.maximize(lambda points: jp.mutual_information([[5**0.5]], points), start, max_steps=60)
    points = 5**0.5 * np.array(jp.constellation(np.asarray(found.parameters)).points)
    nodes, weights = np.polynomial.hermite.hermgauss(24)
    noise, weights = np.add.outer(nodes, 1j * nodes).reshape(-1, 1), np.outer(weights, weights).ravel() / np.pi
    losses = [weights @ np.log2(np.exp(abs(noise) ** 2 - abs(p + noise - points) ** 2).sum(axis=1)) for p in points]
    assert found.value == pytest.approx(6 - np.mean(losses), abs=0.005)
