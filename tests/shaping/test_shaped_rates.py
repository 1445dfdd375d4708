"""Alphabets with probabilities: every rate against a plain NumPy sum, and the designs against a prototype's figures."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import OPTIMISED, approx, compilations, complex_normal, model_draws, random_precoders, relative_error
from scipy import linalg, special

import jaxprecode as jp
from jaxprecode.model.qam_axes import axis_alphabet, split_axes

KEY, QAM = jax.random.key(0), jp.constellation("16qam")
SHAPED = jp.maxwell_boltzmann("16qam", 3.4776)
PAPER = jp.load_problem("paper", 5)


def lopsided(name, seed=0):
    """With no symmetry, and one point that is never sent."""
    points = jp.constellation(name).points
    shares = np.random.default_rng(seed).dirichlet(np.full(len(points), 2.0)) * (np.arange(len(points)) != 1)
    return jp.Constellation("lopsided", points, shares / shares.sum())


def plain_sum(channels, alphabets, draws=60_000):
    """I in bits, its standard error and the MMSE matrix, from the sent vector's posterior over the prior."""
    vectors = np.array(list(itertools.product(*(own.points for own in alphabets))))
    prior = np.prod(list(itertools.product(*(own.probabilities for own in alphabets))), axis=1)
    vectors, prior = vectors[prior > 0], prior[prior > 0]
    sent = np.random.default_rng(0).choice(len(prior), draws, p=prior)
    received = (channels @ vectors[sent, :, None])[..., 0] + complex_normal(1, draws, channels.shape[-2])
    distances = sum(
        abs(received[:, [row]] - channels[..., row, :] @ vectors.T) ** 2 for row in range(received.shape[1])
    )
    log_posterior = special.log_softmax(np.log(prior) - distances, axis=1)
    bits = (log_posterior[np.arange(draws), sent] - np.log(prior[sent])) / np.log(2)
    excess = -np.log2(prior[sent]) + prior @ np.log2(prior)  # its mean is zero, and at high SNR it is all the scatter
    bits -= np.polyfit(excess, bits, 1)[0] * excess
    error = vectors[sent] - np.exp(log_posterior) @ vectors
    return bits.mean(), bits.std() / np.sqrt(draws), error.T @ error.conj() / draws


def test_an_alphabet_has_zero_mean_and_unit_energy_under_its_probabilities():
    for alphabet in (lopsided("16qam"), SHAPED, QAM):
        points, shares = np.array(alphabet.points), np.array(alphabet.probabilities)
        assert abs(shares @ points) < 1e-12 and shares @ abs(points) ** 2 == approx(1, abs=1e-12)
        assert alphabet.bits == 4 and alphabet.entropy == approx(special.entr(shares).sum() / np.log(2), abs=1e-6)
        assert eval(repr(alphabet), {name: getattr(jp, name) for name in jp.__all__}) == alphabet
    assert jp.Constellation("16qam", QAM.points, [1 / 16] * 16) == QAM
    np.testing.assert_allclose(jp.maxwell_boltzmann(SHAPED, 4.0).points, QAM.points)
    assert dataclasses.replace(QAM, points=(1, -1)).entropy == 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jp.Constellation("own", (1, -1), (1.2, -0.2)), "negative"),
        (lambda: jp.Constellation("own", (1, -1), (0.5, 0.3, 0.2)), "3 values for 2 points"),
        (lambda: jp.Constellation("own", (1, -1), (0.5, 0.3)), "sum is 0.8"),
        (lambda: jp.Constellation("own", (1, -1), (1, 0)), "two points that differ and are sent"),
        (lambda: jp.Constellation("own", (1, -1), (np.nan, 1)), "NaN"),
        (lambda: PAPER.with_probabilities([[0.25] * 4] * 3), "3 values for 2 users"),
        (lambda: PAPER.with_modulation("gaussian").with_probabilities([0.5, 0.5]), "user 1: Gaussian"),
        (lambda: jp.maxwell_boltzmann("64qam", 6.1), "above 2 and at most 6"),
        (lambda: jp.maxwell_boltzmann("64qam", 2), "above 2 and at most 6"),
        (lambda: jp.maxwell_boltzmann("8psk", 2.5), "nothing to shape"),
        (lambda: jp.adapt(PAPER.with_modulation(SHAPED), KEY), "adapt.*shaping"),
        (lambda: jp.adapt(PAPER, KEY, modulations=[SHAPED]), "adapt.*shaping"),
        (
            lambda: jp.simulate_multilevel(PAPER.with_modulation(SHAPED), jp.no_precoding(PAPER), KEY),
            "multilevel.*shaping",
        ),
        (lambda: jp.proposition2(PAPER.with_modulation(SHAPED), jp.no_precoding(PAPER)), "Proposition 2.*shaping"),
        (lambda: jp.instantaneous_design([np.eye(2)], KEY, SHAPED), "instantaneous.*shaping"),
        (lambda: jp.design_scheme("shaped", PAPER, KEY), "shape=True"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_shortcut_needs_probabilities_that_allow_it():
    by_row = np.array([0.1, 0.4, 0.3, 0.2]).repeat(4) / 4
    assert axis_alphabet(SHAPED) and not split_axes(lopsided("16qam"))
    assert split_axes(own := jp.Constellation("own", QAM.points, by_row)) and not axis_alphabet(own)


def test_the_sums_of_an_independent_prototype():
    channel = np.array([[2, 1j], [0.5, 1.5]])
    assert max(SHAPED.probabilities) == approx(0.395696**2, abs=1e-5)
    assert jp.mutual_information([[10**0.5]], SHAPED) == approx(3.160, abs=0.005)
    assert jp.mutual_information(channel, SHAPED) == approx(4.129, abs=0.005)
    assert jp.mutual_information([[10**0.5]], SHAPED, jp.GaussHermite(24)) == approx(3.160, abs=0.001)
    expected = [[0.230, -0.040 - 0.108j], [-0.040 + 0.108j, 0.289]]
    np.testing.assert_allclose(jp.mmse_matrix(channel, SHAPED), expected, atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "streams"), [("16qam", 1), ("8psk", 2), ("16qam", 2)])
def test_every_kernel_agrees_with_the_plain_sum_in_both_precisions(name, streams):
    for seed, snr_db in enumerate((-10, 3, 14, 25, 40)):
        alphabet, channel = lopsided(name, seed), complex_normal(seed, 2, streams) * 10 ** (snr_db / 20)
        bits, error, mmse = plain_sum(channel, [alphabet] * streams, 30_000)
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                assert jp.mutual_information(channel, alphabet) == approx(bits, abs=0.005 + 3.5 * error)
                np.testing.assert_allclose(jp.mmse_matrix(channel, alphabet), mmse, atol=0.02)


@pytest.mark.slow
def test_a_repeated_point_is_one_of_higher_probability():
    points, counts = np.array([1, -0.4 + 1j, -0.3 - 0.8j]), np.array([1, 2, 1])
    points -= counts @ points / 4
    shaped, repeated = (
        PAPER.with_modulation(own) for own in (jp.Constellation("own", points, counts / 4), points.repeat(counts))
    )
    precoders = random_precoders(PAPER)
    rates = [jp.asymptotic_rates(each, precoders).user_rates for each in (shaped, repeated)]
    np.testing.assert_allclose(*rates, atol=0.01)
    rates = [jp.exact_rate(each, precoders, KEY).user_rates for each in (shaped, repeated)]
    np.testing.assert_allclose(*rates, atol=0.025)


@pytest.fixture(scope="module")
def mixed():
    """A lopsided user, and one whose axes are independent but differ, on samples."""
    by_axis = np.outer([0.1, 0.4, 0.2, 0.3], [0.3, 0.45, 0.25, 0]).ravel()
    samples = [model_draws(user.channel, 100, k)[..., :1] for k, user in enumerate(PAPER.users)]
    return jp.Problem.from_samples(samples, [lopsided("8psk"), jp.Constellation("own", QAM.points, by_axis)])


def true_sum(problem, draws=40_000):
    channels = np.concatenate([user.channel.samples * np.sqrt(user.power) for user in problem.users], axis=2)
    return plain_sum(np.tile(channels, (draws // len(channels), 1, 1)), problem.alphabet, draws)[:2]


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "is_double"), [(-10, True), (8, True), (40, True), (8, False), (40, False)])
def test_the_true_rates_agree_with_the_plain_sum(mixed, snr_db, is_double):
    problem = mixed.with_snr(snr_db)
    (bits, error), precoders = true_sum(problem), [np.sqrt([[user.power]]) for user in problem.users]
    with jax.enable_x64(is_double):
        exact, bounds = jp.exact_rate(problem, precoders, KEY), jp.rate_bounds(problem, precoders, KEY, precision=0.01)
    assert exact.sum_rate == approx(bits, abs=1e-4 + 3.5 * np.hypot(error, exact.standard_error))
    for side in (bounds.lower, bounds.upper):
        assert side == approx(bits, abs=0.005 + 3.5 * np.hypot(error, bounds.standard_error))


def test_the_rate_on_samples_is_exact_for_one_fixed_channel():
    channel, alphabet = 2 * complex_normal(0, 1, 2, 1), lopsided("8psk")
    problem = jp.Problem([jp.User(jp.Channel.fit(channel), alphabet)])
    bits, error, _ = plain_sum(channel[0], [alphabet])
    assert jp.weighted_sum_rate(problem, [np.eye(1)], on="samples") == approx(bits, abs=0.005 + 3.5 * error)


def test_traced_probabilities_have_the_derivative_of_a_quadrature():
    nodes, weights = np.polynomial.hermite.hermgauss(40)

    def by_quadrature(logits):
        shares = special.softmax(logits)
        levels = np.array([3.0, 1, -3, -1]) - shares @ [3, 1, -3, -1]
        gaps = np.subtract.outer(levels, levels)[..., None] * 1.5 / np.sqrt(shares @ levels**2)
        ratios = np.einsum("j,ijn->in", shares, np.exp(nodes**2 - (gaps + nodes) ** 2))
        return -shares @ np.log2(ratios) @ weights / np.sqrt(np.pi)

    def rate(shares):
        return jp.mutual_information([[1.5]], jp.Constellation("own", jp.constellation("4pam").points, shares))

    logits = np.array([0.3, 1.2, -1.0, 0.1])
    expected = [(by_quadrature(logits + step) - by_quadrature(logits - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    slope = jax.jit(jax.grad(rate))
    shares = special.softmax(logits)
    np.testing.assert_allclose(shares * slope(shares), expected, atol=0.003)
    assert np.isfinite(slope(np.array([0.5, 0.25, 0, 0.25]))).all()
    assert np.isnan(slope(np.array([0.5, 0.75, -0.5, 0.25]))).any()


def test_a_traced_entropy_is_reached_and_has_a_derivative():
    entropy = jax.jit(jax.value_and_grad(lambda bits: jp.maxwell_boltzmann("64qam", bits).entropy))
    np.testing.assert_allclose(entropy(4.5), (4.5, 1), atol=1e-5)
    assert np.isnan(entropy(6.5)[0])


@pytest.mark.slow
def test_the_true_rate_has_its_derivative_in_the_probabilities_at_any_size():
    """Users on orthogonal antennas add up, so one alone gives the slope that the particles must find for all."""
    logits, channels = np.log([0.1, 0.45, 0.15, 0.3]), 1.5 * np.eye(9).reshape(9, 1, 9, 1)

    def slope(users):
        problem = jp.Problem([jp.User(jp.Channel.fit(each), "4pam") for each in channels[:users]])

        def rate(logits):
            shaped = problem.with_probabilities(jax.nn.softmax(logits))
            return jp.exact_rate(shaped, [np.eye(1)] * users, KEY, precision=0.002 if users == 1 else None).sum_rate

        return jax.jit(jax.grad(rate), compiler_options=OPTIMISED if users > 1 else None)(logits) / users

    points = jp.constellation("4pam").points
    expected = jax.grad(
        lambda own: jp.mutual_information([[1.5]], jp.Constellation("own", points, jax.nn.softmax(own)))
    )
    expected = jax.jit(expected)(logits)
    np.testing.assert_allclose(slope(1), expected, atol=0.005)
    np.testing.assert_allclose(slope(9), expected, atol=0.015)
    assert abs(expected).max() > 0.05


@pytest.mark.slow
def test_shape_reaches_the_prototype_and_is_saved_whole(tmp_path):
    def with_idle_antennas(user):
        """Six more that hear nothing, so that the manual's cell has the same programs."""
        u_rx, coupling = (
            linalg.block_diag(user.channel.u_rx, np.eye(6)),
            np.pad(user.channel.coupling, ((0, 6), (0, 0))),
        )
        return jp.User(jp.Channel(u_rx, user.channel.u_tx, coupling), "64qam", user.power)

    problem = jp.Problem(map(with_idle_antennas, PAPER.with_snr(15).users))
    found = jp.shape(problem, KEY)
    assert found.converged and found.weighted_sum_rate == approx(11.16, abs=0.03)
    assert found.uniform.weighted_sum_rate == approx(11.10, abs=0.03) and (np.array(found.entropies) < 5.9).all()
    assert [user.modulation.entropy for user in found.problem.users] == pytest.approx(np.array(found.entropies))
    with compilations() as seen:
        saturated = jp.shape(problem.with_snr(45), KEY)
    assert saturated.weighted_sum_rate >= saturated.uniform.weighted_sum_rate and not seen
    assert saturated.problem.alphabet[0].entropy == approx(6, abs=1e-6)
    for suffix in ("npz", "mat"):
        jp.save_design(tmp_path / f"d.{suffix}", found.problem, found.precoders)
        assert jp.load_design(tmp_path / f"d.{suffix}").problem.alphabet == found.problem.alphabet
    (row,) = jp.sweep(problem, [problem.users[0].snr_db], KEY, schemes=["shaped"], exact=False)
    assert row["sum_rate"] == approx(11.16, abs=0.03) and row["entropy_1"] < 5.9


@pytest.mark.slow
def test_the_command_holds_the_true_rate_against_the_uniform_designs(run, tmp_path):
    (tmp_path / "s.toml").write_text('rx_antennas = 8\ntx_antennas = 1\nmodulation = "16qam"\n[[users]]\n[[users]]')
    found = run("design s.toml --snr 0 --shape --no-refine --out d.npz --json")
    assert found["shaped"] and found["exact_weighted_sum_rate"] > found["exact_uniform_weighted_sum_rate"] + 0.1
    assert jp.load_design("d.npz").problem.bits_sent == pytest.approx(found["entropies"])
    assert f"16qam at {found['entropies'][0]:.2f} bit" in run("rate s.toml --precoders d.npz")
    saturated = run("design s.toml --snr 20 --shape --no-refine")
    assert "uniform design" in saturated and "Shaping shows no gain" in saturated


@pytest.mark.slow
def test_the_gradients_agree_for_shaped_users():
    problem = PAPER.with_probabilities([0.03, 0.8, 0.05, 0.12])
    found = jp.verify(problem, random_precoders(problem))
    assert found.passed and "shaping" in found.notes[0]
    assert relative_error(found.gradients["kkt_gradient"], jp.kkt_gradient(PAPER, random_precoders(problem))) > 0.05


def test_files_keep_probabilities_and_miss_lost_ones(tmp_path):
    (tmp_path / "s.toml").write_text(
        'rx_antennas = 2\ntx_antennas = 1\nmodulation = "16qam"\nentropy = 3.4776\n[[users]]\n'
        '[[users]]\nmodulation = "qpsk"\nprobabilities = [0.5, 0.25, 0.25, 0]\n[[users]]\nentropy = 4'
    )
    problem = jp.load_problem(tmp_path / "s.toml")
    assert problem.alphabet[0] == SHAPED and problem.bits_sent == pytest.approx([3.4776, 1.5, 4])
    jp.save_problem(tmp_path / "fit.npz", jax.jit(lambda p: problem.with_probabilities([p, None, None]))(jnp.ones(16)))
    assert jp.load_problem(tmp_path / "fit.npz").bits_sent == pytest.approx([4, 2, 4])
    jp.save_problem(tmp_path / "fit.npz", problem)
    assert jp.load_problem(tmp_path / "fit.npz").alphabet == problem.alphabet
    arrays = dict(np.load(tmp_path / "fit.npz"))
    assert arrays["format_version"] == 4
    del arrays["probabilities_2"]
    np.savez(tmp_path / "cut.npz", **arrays)
    with pytest.raises(ValueError, match="probabilities_2 is missing"):
        jp.load_problem(tmp_path / "cut.npz")
