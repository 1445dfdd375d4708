"""The rate on samples against a plain NumPy form of it, and channels with a mean."""

import jax
import numpy as np
import pytest
from references import approx, complex_normal, model_draws, random_channel, random_precoders, relative_error
from scipy import linalg

import jaxprecode as jp
from jaxprecode.adaptation.candidates import eigenbeams

KEY = jax.random.key(0)
MEANS = 1.5 * complex_normal(7, 2, 2, 2)
SAMPLES = MEANS[:, None] + 0.5 * complex_normal(0, 2, 100, 2, 2)
SIGHTED = jp.Problem.from_samples(SAMPLES, snr_db=-2)
RICIAN = jp.Problem(jp.User(random_channel(k, 2, 2).scaled(0.3).with_mean(MEANS[k])) for k in range(2)).with_snr(-2)


def plain_rate(links, alphabets):
    """By the damped iteration, for each group's (samples, rx, streams). Only the sums are the package's."""
    joint, edges = np.concatenate(links, axis=2), np.cumsum([0, *(link.shape[2] for link in links)])
    gram, blocks, rates = joint.conj().mT @ joint, list(map(slice, edges[:-1], edges[1:])), []

    def clipped(matrix, most, power=1):
        values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
        return vectors * np.clip(values, 0, most) ** power @ vectors.conj().T

    for start in (0, 1):
        s = [start * np.eye(link.shape[2]) for link in links]
        for _ in range(40):
            loaded = np.eye(edges[-1]) + gram @ linalg.block_diag(*s)
            q, rate = np.linalg.solve(loaded, gram).mean(axis=0), np.linalg.slogdet(loaded)[1].mean() / np.log(2)
            for k, (block, alphabet) in enumerate(zip(blocks, alphabets, strict=True)):
                one = np.eye(len(s[k]))
                t = clipped(np.linalg.solve(one - q[block, block] @ s[k], q[block, block]), np.inf)
                root = clipped(t, np.inf, 0.5)
                rate += jp.mutual_information(root, alphabet) - np.linalg.slogdet(one + t @ s[k])[1] / np.log(2)
                e = np.asarray(jp.mmse_matrix(root, alphabet))
                s[k] = 0.3 * s[k] + 0.7 * clipped(np.linalg.solve(one - e @ t, e), 1)
        rates.append(float(rate))
    return min(rates)


def links_of(problem, precoders):
    return [user.channel.samples @ np.asarray(b) for user, b in zip(problem.users, precoders, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("snr", [-20, -2, 8, 40])
def test_the_rate_is_that_of_the_plain_iteration(snr):
    problem = SIGHTED.with_snr(snr).with_weights([1, 2])
    precoders = random_precoders(problem, snr + 20)
    first, second = links_of(problem, precoders)
    found = jp.asymptotic_rates(problem, precoders, on="samples")
    expected = plain_rate([second], ["qpsk"]), plain_rate([first, second], ["qpsk"] * 2)
    assert found.converged and found.weighted_sum_rate == approx(sum(expected), abs=0.012)
    assert found.user_rates[1] == approx(expected[0], abs=0.006)


def test_groups_alphabets_and_a_fixed_channel():
    drawn = complex_normal(1, 100, 3, 3) + 1
    grouped, fixed = jp.User(jp.Channel.fit(drawn), "qpsk", 2, group_size=2), jp.Channel.fit(drawn[:1, :, :2])
    problem = jp.Problem([grouped, jp.User(fixed, "gaussian", streams=1)])
    precoders = random_precoders(problem)  # which mix the groups
    first, second = links_of(problem, precoders)
    expected = plain_rate([first[..., :2], first[..., 2:], second.repeat(100, 0)], ["qpsk", "qpsk", "gaussian"])
    assert jp.weighted_sum_rate(problem, precoders, on="samples") == approx(expected, abs=0.01)


def test_gaussian_inputs_give_the_mean_log_det_in_single_precision_too():
    problem = SIGHTED.with_modulation("gaussian").with_snr(30)
    joint = np.concatenate(links_of(problem, precoders := random_precoders(problem)), axis=2)
    expected = np.linalg.slogdet(np.eye(2) + joint @ joint.conj().mT)[1].mean() / np.log(2)
    with jax.enable_x64(False):
        assert jp.weighted_sum_rate(problem, precoders, on="samples") == approx(expected, abs=2e-3)


@pytest.mark.slow
def test_autodiff_agrees_with_the_closed_form_and_with_differences():
    def rate(samples, precoders):
        return jp.weighted_sum_rate(jp.Problem.from_samples(samples), precoders, on="samples")

    gradient = jax.jit(jax.value_and_grad(rate, (0, 1)))
    beams = tuple(b[:, :1] * [[0.8, 0.4j]] for b in random_precoders(SIGHTED))  # of rank one, as designs often are
    for precoders in (random_precoders(SIGHTED), beams):
        given = SAMPLES, np.array(precoders)
        slopes = gradient(*given)[1]
        assert relative_error(slopes[1].conj() / 2, jp.kkt_gradient(SIGHTED, precoders, on="samples")) < 0.02
        for place, slope in enumerate(slopes):
            change = 1e-5 * complex_normal(3, *slope.shape)
            ahead, behind = (
                gradient(*(x + sign * change if n == place else x for n, x in enumerate(given)))[0] for sign in (1, -1)
            )
            assert (ahead - behind) / 2 == approx(np.sum(slope * change).real, rel=1e-3)


def test_a_traced_problem_pays_for_no_fit():
    def rate(samples):
        problem = jp.Problem.from_samples(samples)
        return jp.weighted_sum_rate(problem, jp.no_precoding(problem), on="samples")

    program = jax.jit(rate).lower(complex_normal(0, 2, 80, 37, 2)).as_text()
    assert "80x37" in program and "37x37" not in program


@pytest.mark.slow
def test_a_report_shows_the_rate_that_holds_under_line_of_sight(run):
    samples = (MEANS[:, None] + 0.2 * complex_normal(0, 2, 100, 2, 2))[:, :, [0, 1, 0, 1]] * [[1], [1], [1j], [-1]]
    np.save("los.npy", samples)
    report = run("design los.npy --snr -4 --out los.npz --json")
    true = report["exact_sum_rate"]
    problem = jp.load_problem("los.npy", -4)
    designed, plain = jp.load_precoders("los.npz"), jp.no_precoding(problem)
    on_samples = [jp.weighted_sum_rate(problem, each, on="samples") for each in (designed, plain)]
    assert abs(on_samples[0] - true) < 0.15 < abs(report["asymptotic_sum_rate"] - true)
    assert on_samples[1] == approx(report["exact_no_precoding_rate"], abs=0.15)
    assert "line of sight" in run("rate los.npy --precoders none")


def test_unequal_and_missing_samples_are_refused():
    uneven = jp.Problem.from_samples([SAMPLES[0], SAMPLES[1, :60]])
    for problem, words in ((uneven, "they have 60 or 100"), (SIGHTED.without_samples(), "needs channel samples")):
        with pytest.raises(ValueError, match=words):
            jp.weighted_sum_rate(problem, random_precoders(problem), on="samples")
        with pytest.raises(ValueError, match=words):
            jp.optimize(problem, KEY, on="samples")


@pytest.mark.slow
def test_a_mean_reaches_every_rate_and_the_snr():
    noise = np.array([[2, 0.5j], [-0.5j, 1]])
    draws = [
        mean + model_draws(user.channel, 20_000, k)
        for k, (user, mean) in enumerate(zip(RICIAN.users, MEANS, strict=True))
    ]
    np.testing.assert_allclose(np.mean(np.abs(draws) ** 2, axis=(1, 2, 3)) * RICIAN.powers, 10**-0.2, rtol=0.01)
    np.testing.assert_allclose(RICIAN.users[0].channel.sample(KEY, 20_000).mean(axis=0), MEANS[0], atol=0.02)
    white = np.linalg.inv(np.linalg.cholesky(noise))
    drawn = jp.Problem.from_samples([white @ each for each in draws]).with_powers(RICIAN.powers)
    problem, precoders = RICIAN.with_noise_covariance(noise), random_precoders(RICIAN)
    for rate in (jp.exact_rate, jp.receiver_rate):
        assert rate(problem, precoders, KEY).sum_rate == approx(rate(drawn, precoders, KEY).sum_rate, abs=0.025)
    expected = plain_rate(links_of(drawn, precoders), ["qpsk"] * 2)
    assert jp.weighted_sum_rate(problem, precoders) == approx(expected, abs=0.02)
    with pytest.raises(ValueError, match="channel with a mean"):
        jp.proposition2(problem, precoders)


@pytest.mark.slow
def test_designs_and_beams_follow_the_mean():
    """The fading favours the first antenna, and the far stronger mean the second."""
    channel = jp.Channel.kronecker(np.eye(2), np.diag([0.2, 0.05])).with_mean([[0, 2], [0, 2j]])
    problem = jp.Problem([jp.User(channel, power=0.05, streams=1)])
    designs = [jp.design_scheme(name, problem, KEY).precoders for name in ("fap", "gp", "eigenbeam")]
    assert all(abs(beam[1, 0]) ** 2 > 0.049 for (beam,) in designs)
    assert abs(eigenbeams(channel)[1, 0]) > 0.99


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_mean_is_read_from_a_scenario_and_saved_whole(tmp_path, suffix):
    text = "noise_power = 4\nrx_antennas = 2\ntx_antennas = 1\nsnr_db = 3\n[[users]]\n[[users]]\nmean = [[2], ['2j']]"
    (tmp_path / "cell.toml").write_text(text)
    problem = jp.load_problem(tmp_path / "cell.toml")
    assert [float(user.channel.gain) for user in problem.users] == [0.25, 1.25]
    assert [user.snr_db for user in problem.users] == pytest.approx([3, 3])
    jp.save_problem(tmp_path / f"fit.{suffix}", problem)
    first, second = jp.load_problem(tmp_path / f"fit.{suffix}").users
    assert first.channel.mean is None and second.channel.mean.tolist() == [[1], [1j]]
