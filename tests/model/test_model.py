import itertools
import pickle

import jax
import numpy as np
import pytest
from references import complex_normal, random_channel

import jaxprecode as jp
from jaxprecode.reports.fits import fit_section
from jaxprecode.studies.evaluation import fits_of


@pytest.mark.parametrize(
    "name", ["bpsk", "qpsk", "8psk", "16psk", "4pam", "8pam", "16qam", "64qam", "256qam", "64qam-nr"]
)
def test_alphabets_have_unit_energy_and_gray_labels(name):
    points = np.array(jp.constellation(name).points)
    assert abs(points.mean()) < 1e-12
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distances = abs(np.subtract.outer(points, points)) + 9 * np.eye(len(points))
    assert all(int(a ^ b).bit_count() == 1 for a, b in np.argwhere(distances < distances.min() + 1e-9))


NR_POINTS = {  # TS 38.211, section 5.1, with s = 1 − 2b
    "BPSK-NR": (1, lambda s: (s[0] + 1j * s[0]) / 2**0.5),
    "qpsk-nr": (2, lambda s: (s[0] + 1j * s[1]) / 2**0.5),
    "16qam-nr": (4, lambda s: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5),
    "64-QAM NR": (6, lambda s: (s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))) / 42**0.5),
    "256qam_nr": (
        8,
        lambda s: (
            (s[0] * (8 - s[2] * (4 - s[4] * (2 - s[6]))) + 1j * s[1] * (8 - s[3] * (4 - s[5] * (2 - s[7])))) / 170**0.5
        ),
    ),
}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", NR_POINTS)
def test_nr_labels_follow_the_standard_and_survive_saving(tmp_path, name, suffix):
    (bits, formula), path = NR_POINTS[name], tmp_path / f"problem{suffix}"
    jp.save_problem(path, jp.Problem([jp.User(jp.Channel.iid(2, 1), name)]))
    expected = [formula(signs) for signs in itertools.product((1, -1), repeat=bits)]
    np.testing.assert_allclose(jp.constellation(name).points, expected, atol=1e-14)
    np.testing.assert_allclose(jp.load_problem(path).users[0].modulation.points, expected, atol=1e-14)


def test_default_labels_split_the_bits_in_halves():
    points = np.array(jp.constellation("16qam").points) * 10**0.5
    np.testing.assert_allclose(points[[0b0000, 0b0001, 0b0111, 0b1110]], [3 + 3j, 3 + 1j, 1 - 1j, -1 - 3j])


@pytest.mark.parametrize("name", ["8psk-nr", "4pam-nr", "32qam-nr", "gaussian-nr", "nr"])
def test_nr_has_only_its_own_modulations(name):
    with pytest.raises(ValueError, match="add -nr to bpsk, qpsk or a QAM"):
        jp.constellation(name)


def test_own_points_are_scaled():
    assert jp.constellation([-3, 3]).points == (-1, 1)


def test_draws_have_the_kronecker_correlation():
    rx, tx = np.array([[1, 0.6j], [-0.6j, 1]]), np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 1]])
    draws = np.asarray(jp.Channel.kronecker(rx, tx).sample(jax.random.key(0), 40_000))
    np.testing.assert_allclose(np.einsum("nij,nkj->ik", draws, draws.conj()) / 80_000, rx, atol=0.015)
    np.testing.assert_allclose(np.einsum("nji,njk->ik", draws.conj(), draws) / 80_000, tx, atol=0.015)


def test_fit_recovers_the_coupling_and_reports_its_quality():
    coupling = np.array([[4, 0.5], [1, 0.8], [0.1, 0.3]])
    bases = random_channel(0, 3, 2)
    draws = np.asarray(jp.Channel(bases.u_rx, bases.u_tx, coupling).sample(jax.random.key(0), 40_000))
    fitted = jp.Channel.fit(draws)
    np.testing.assert_allclose(fitted.coupling, coupling, rtol=0.03)
    assert jp.fit_quality(fitted).explained > 0.98
    assert jp.fit_quality(fitted).mean_power < 0.001
    # A full-rank mean with 36 of 42.7 units of power: its entries move together, which the model cannot hold.
    line_of_sight = jp.fit_quality(jp.Channel.fit(draws + np.sqrt(18) * np.eye(3, 2)))
    assert line_of_sight.mean_power == pytest.approx(36 / 42.7, abs=0.01)
    assert line_of_sight.explained < 0.7


def turning_ray(share, count=2000, rx=4, tx=2):
    phases = np.exp(2j * np.pi * np.arange(count) / count)
    ray = np.multiply.outer(phases, np.exp(1j * np.outer(np.arange(rx), np.arange(tx))))
    return np.sqrt(share) * ray + np.sqrt(1 - share) * complex_normal(0, count, rx, tx)


@pytest.mark.parametrize(("share", "shape"), [(0.4, (2000, 4, 2)), (0.8, (5000, 1, 1)), (0.9, (64, 32, 4))])
def test_fit_finds_a_ray_whose_phase_turns(share, shape):
    fit = jp.fit_quality(jp.Channel.fit(1e-6 * turning_ray(share, *shape)))
    assert fit.mean_power < 0.01
    assert fit.steady_power == pytest.approx(share, abs=0.03)
    assert pickle.loads(pickle.dumps(fit)) == fit


def test_fit_finds_a_ray_beside_a_stronger_one_that_fades():
    samples = np.stack([np.exp(1j * np.arange(2000)), np.sqrt(2) * complex_normal(0, 2000)], axis=1)[..., None]
    assert jp.fit_quality(jp.Channel.fit(samples)).steady_power == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("count", [30, 200, 2000])
def test_rayleigh_fading_has_no_steady_ray_however_correlated(count):
    for seed in range(20):
        rank_one = np.multiply.outer(complex_normal(seed, count), complex_normal(99, 4, 2))
        for samples in (rank_one, complex_normal(seed, count, 4, 2)):
            assert jp.fit_quality(jp.Channel.fit(samples)).steady_power < 0.25


@pytest.mark.parametrize(("share", "warns"), [(0.8, True), (0.1, False)])
def test_the_report_warns_of_a_turning_ray_and_does_not_call_that_a_fit(share, warns):
    section = fit_section(fits_of(jp.Problem.from_samples([turning_ray(share)] * 2)))
    assert section.summary["fit"][0]["steady_power"] == pytest.approx(share, abs=0.03)
    assert ("line of sight" in str(section)) == ("`design_report`" in str(section)) == warns
    assert ("the model fits" in str(section)) != warns


def test_snr_follows_the_papers_formula():
    problem = jp.Problem([jp.User(jp.Channel(np.eye(2), np.eye(2), [[6, 1], [1, 0]]))]).with_snr(10)
    assert problem.users[0].power == pytest.approx(10 * 4 / 8)


def test_printed_bases_are_made_exact():
    basis = jp.load_problem("paper").users[0].channel.u_tx
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(2), atol=1e-14)
    assert basis[0, 1] == pytest.approx(0.6196 + 0.0547j, abs=1e-4)


IID = jp.Channel.iid(2, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Channel(np.eye(2), np.ones((2, 2)), np.ones((2, 2))), "u_tx is not unitary"),
        (lambda: jp.Channel(np.eye(2), np.eye(2), -np.eye(2)), "coupling must not be negative"),
        (lambda: jp.Channel.kronecker([[1, 2], [2, 1]], [[1]]), "rx_correlation has the negative eigenvalue"),
        (lambda: jp.Problem.from_samples(np.zeros((1, 50, 2, 2))), "user 1: samples are all zero"),
        (lambda: jp.User(IID, power=-1), "power must not be negative"),
        (lambda: jp.User(IID, "32qam"), "not built in"),
        (lambda: jp.User(IID, [1, 1]), "two points that differ"),
        (lambda: jp.User(jp.Channel.iid(8, 8), "256qam", group_size=8), "8 streams of 256qam: the limit"),
        (lambda: jp.Channel.iid(10**6, 2), "receive antennas: the limit"),
        (lambda: jp.Problem([jp.User(IID, weight=0)]), "weight is zero"),
        (lambda: jp.Problem([jp.User(IID), jp.User(jp.Channel.iid(3, 2))]), "user 2: .* 3 receive antennas"),
        (lambda: jp.weighted_sum_rate(jp.Problem([jp.User(IID)]), [np.eye(3)]), r"user 1: precoder must have shape"),
        (lambda: jp.mutual_information(np.eye(8), "256qam"), "the limit"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_few_samples_get_a_warning():
    with pytest.warns(UserWarning, match="only 5 samples"):
        jp.Channel.fit(complex_normal(0, 5, 4, 2))
