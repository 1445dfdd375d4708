from unittest import mock

import jax
import numpy as np
import pytest
from references import QPSK, approx, bpsk_by_quadrature, by_monte_carlo, complex_normal

import jaxprecode as jp
from jaxprecode._jax.numerics import inverse_factor, regularised_inverses
from jaxprecode.sums.information import estimate, triangular_root


@pytest.mark.parametrize(("rule", "tolerance"), [(jp.Sobol(), 0.005), (jp.GaussHermite(120), 1e-5)])
def test_scalar_bpsk_and_qpsk_match_quadrature(rule, tolerance):
    for snr in (0.01, 0.3, 1, 3, 10):
        for name, axes in (("bpsk", 1), ("qpsk", 2)):
            bits, mmse = bpsk_by_quadrature(snr / axes)
            channel = [[np.sqrt(snr) * np.exp(0.7j)]]
            assert jp.mutual_information(channel, name, rule) == approx(axes * bits, abs=tolerance)
            assert jp.mmse_matrix(channel, name, rule)[0, 0] == approx(mmse, abs=tolerance)


@pytest.mark.parametrize("gains", [(0.5, 1, 1.5, 2), (1e3, 1, 30, 0.3)], ids=["factorised", "overflow-safe"])
@pytest.mark.parametrize("double", [True, False])
def test_parallel_streams_add_up(gains, double):
    channel = np.linalg.qr(complex_normal(0, 4, 4))[0] * np.array(gains)
    expected = sum(2 * bpsk_by_quadrature(gain**2 / 2)[0] for gain in gains)
    with jax.enable_x64(double):
        assert jp.mutual_information(channel, "qpsk") == approx(expected, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "points"),
    [
        (complex_normal(1, 3, 2), QPSK),
        (2 * complex_normal(2, 2, 4), QPSK),
        (60 * complex_normal(3, 1, 2) / 5, jp.constellation("16qam").points),
        (40 * np.array([[1, 1], [1, 1.05j**0.02]]), jp.constellation("16qam").points),
        (complex_normal(4, 2, 2), np.array([0, 1, 2j, -1 - 2j]) / np.sqrt(2.5)),
    ],
)
def test_mixed_streams_match_monte_carlo(channel, points):
    bits, error, mmse = by_monte_carlo(channel, points, 100_000)
    assert jp.mutual_information(channel, points) == approx(bits, abs=0.005 + 4 * error)
    np.testing.assert_allclose(jp.mmse_matrix(channel, points), mmse, atol=0.015)


def test_the_i_mmse_relation_holds():
    channel, rule = 0.7 * complex_normal(5, 2, 2), jp.GaussHermite()
    slope = jax.grad(lambda snr: jp.mutual_information(snr**0.5 * channel, "qpsk", rule))(1.0) * np.log(2)
    mmse = np.asarray(jp.mmse_matrix(channel, "qpsk", rule))
    assert slope == approx(np.trace(channel @ mmse @ channel.conj().T).real, rel=1e-5)


@pytest.mark.slow
def test_the_overflow_safe_form_is_differentiable():
    channel = 30 * np.array([[1, 1], [1, 1.05j**0.02]])
    information = jax.jit(lambda scale: jp.mutual_information(scale * channel, "16qam"))
    difference = (information(1 + 1e-5) - information(1 - 1e-5)) / 2e-5
    assert abs(difference) > 0.05
    assert jax.grad(information)(1.0) == approx(difference, rel=1e-5)


def test_gaussian_input_is_a_log_determinant():
    channel = complex_normal(6, 3, 2)
    expected = np.log2(np.linalg.det(np.eye(3) + channel @ channel.conj().T).real)
    assert jp.mutual_information(channel, "gaussian") == approx(expected)


def test_256qam_on_two_streams_is_twice_one_stream():
    one = jp.mutual_information([[9.0]], "256qam", jp.GaussHermite(30))
    assert jp.mutual_information(9 * np.eye(2), "256qam") == approx(2 * one, abs=0.005)


def test_a_search_sums_as_the_reported_rates_do_on_both_sides_of_float32s_range():
    alphabet = (jp.constellation("8psk"),) * 4

    @jax.jit
    def both(channel):
        """With one kind of root, so that both see the same nodes."""
        searched = estimate(channel, alphabet, jp.Sobol(256).build(alphabet), for_search=True)
        with mock.patch("jaxprecode.sums.information.hermitian_root", triangular_root):
            return searched, estimate(channel, alphabet, jp.Sobol(256).build(alphabet))

    for gain in (0.01, 0.3, 0.7, 1, 1.5, 3, 30):
        searched, reported = both(gain * complex_normal(3, 4, 4))
        assert searched.information == approx(reported.information, abs=1e-5)
        assert abs(searched.mmse - reported.mmse).max() < 1e-5


@pytest.mark.parametrize("outputs, rank", [(5, 3), (2, 2), (3, 1), (3, 0)])
def test_a_triangular_root_keeps_the_gram_matrix(outputs, rank):
    channel = complex_normal(0, outputs, rank) @ complex_normal(1, rank, 3)
    root = np.asarray(triangular_root(channel)[0])
    np.testing.assert_allclose(root.conj().T @ root, channel.conj().T @ channel, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 8, 20, 65])
def test_the_inverse_factor_and_its_derivative_are_lapacks(size):
    def by_lapack(matrix):
        return np.linalg.inv(np.linalg.cholesky(matrix)), np.linalg.slogdet(matrix)[1]

    matrix, change = (np.eye(size) + each @ each.conj().T for each in complex_normal(size, 2, size, size))
    found, slopes = jax.jit(lambda *pair: jax.jvp(inverse_factor, pair[:1], pair[1:]))(matrix, change)
    ahead, behind = by_lapack(matrix + 1e-7 * change), by_lapack(matrix - 1e-7 * change)
    for part in range(2):
        np.testing.assert_allclose(found[part], by_lapack(matrix)[part], atol=1e-12)
        np.testing.assert_allclose(slopes[part], (ahead[part] - behind[part]) / 2e-7, rtol=1e-6, atol=1e-6)


def test_nodes_that_a_callers_jit_holds_serve_the_other_precision_too():
    information, found = jax.jit(lambda channel: jp.mutual_information(channel, "qpsk", jp.Sobol(64, seed=9))), []
    for double in (True, False):
        with jax.enable_x64(double):
            found.append(information(np.ones((1, 1))))
    assert [each.dtype for each in found] == [np.float64, np.float32]
    assert float(found[1]) == approx(found[0], abs=1e-5)


@pytest.mark.parametrize("snr_db", [-20, 20, 80])
def test_few_columns_keep_their_digits_in_float32(snr_db):
    """Of full rank, of rank one, and with a silent stream; against the SVD in float64."""
    full, beam = complex_normal(0, 50, 3, 4), complex_normal(1, 50, 3, 1) @ complex_normal(2, 50, 1, 4)
    channels = (10 ** (snr_db / 20) * np.concatenate([full, beam, full * [1, 1e-3, 1, 0]])).astype(np.complex64)
    _, gains, modes = np.linalg.svd(channels.astype(complex))
    variances = 1 / (1 + np.pad(gains, ((0, 0), (0, 1))) ** 2)
    with jax.enable_x64(False):
        inverses, log_det = map(np.asarray, jax.jit(regularised_inverses)(channels))
    np.testing.assert_allclose(inverses @ inverses.conj().mT, modes.conj().mT * variances[:, None] @ modes, atol=1e-3)
    errors = np.einsum("ck,cki->ci", variances, abs(modes) ** 2)
    np.testing.assert_allclose(np.sum(abs(inverses) ** 2, axis=2), errors, rtol=1e-3)
    np.testing.assert_allclose(log_det, -np.log(variances).sum(axis=1), atol=1e-3)
