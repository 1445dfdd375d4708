import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from references import OPTIMISED, approx, complex_normal, model_draws, random_channel, random_precoders, relative_error
from scipy.special import logsumexp

import jaxprecode as jp
from jaxprecode.errors import InputError
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.few_draws import rate_on_draws

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)
NOISE = np.array([[2, 0.8j, 0], [-0.8j, 1, 0.2], [0, 0.2, 0.6]])


def unlike(seed):
    """With unequal weights, a mean, shaping, coloured noise and an undecoded user."""
    users = [
        jp.User(random_channel(seed, 3, 2).with_mean(complex_normal(seed, 3, 2) / 2), weight=1),
        jp.User(random_channel(seed + 1, 3, 1), jp.maxwell_boltzmann("4pam", 1.7), weight=2.5),
        jp.User(random_channel(seed + 2, 3, 1), "bpsk", decoded=False),
    ]
    return jp.Problem(users).with_snr([3, 5, -4]).with_noise_covariance(NOISE).with_pilots(5)


def sampled():
    """Whose power varies, so that the estimator's statistics are wrong."""
    scales = np.exp(np.random.default_rng(0).normal(size=(300, 1, 1)) / 2)
    samples = [scales * model_draws(random_channel(k, 5, 2), 300, k) for k in range(2)]
    return jp.Problem.from_samples(samples, snr_db=-2).with_weights([1, 1.5]).with_pilots(4)


def sent_and_estimated(problem, precoders, count=40_000):
    """In plain NumPy, with pilot sequences through the air. It gives y, each user's Ĥ B and labels, all whitened."""
    rng, uses, rx = np.random.default_rng(1), int(problem.pilots), problem.rx
    noise = np.eye(rx) if (own := problem.users[0].channel.noise_covariance) is None else own
    users, picks = problem.with_noise_covariance(None).users, np.arange(count)

    def noises(length):
        return np.linalg.cholesky(noise) @ (rng.normal(size=(count, rx, length, 2)) @ [1, 1j]) / 2**0.5

    sequences = np.split(scipy.linalg.dft(uses), np.cumsum([user.channel.tx for user in users]))
    at_pilots, at_data, covariance, parts = noises(uses), noises(1)[..., 0], noise.astype(complex), []
    for k, (user, b) in enumerate(zip(users, precoders, strict=True)):
        own, alphabet = user.channel, user.modulation
        mean = np.zeros((rx, own.tx)) if own.mean is None else own.mean
        fading = model_draws(own.with_mean(None), count, 10 + k) if own.samples is None else None
        h = own.samples[picks % len(own.samples)] if fading is None else mean + fading
        labels = rng.choice(alphabet.size, (count, user.streams), p=alphabet.probabilities)
        at_data += (h @ b @ np.array(alphabet.points)[labels][..., None])[..., 0]
        powers = np.sum(abs(own.u_tx.conj().T @ b) ** 2, axis=1)
        if user.decoded:
            at_pilots += (h - mean) @ own.u_tx * np.sqrt(powers) @ sequences[k]
        parts.append((mean, powers, labels))
    estimates = []
    for user, b, own_sequences, (mean, powers, _) in zip(users, precoders, sequences, parts, strict=False):
        own, estimate, error = user.channel, 0 * mean[None], user.channel.coupling
        if user.decoded:
            least_squares = own.u_rx.conj().T @ at_pilots @ own_sequences.conj().T / (uses * np.sqrt(powers))
            variance = np.diag(own.u_rx.conj().T @ noise @ own.u_rx).real[:, None] / (uses * powers)
            estimate = own.u_rx @ (error / (error + variance) * least_squares) @ own.u_tx.conj().T
            error = error * variance / (error + variance)
        covariance += own.u_rx * (error @ powers) @ own.u_rx.conj().T
        estimates.append(np.broadcast_to(mean + estimate, (count, rx, own.tx)) @ b)
    whitening = scipy.linalg.inv(scipy.linalg.sqrtm(covariance))
    return at_data @ whitening.T, [whitening @ each for each in estimates], [labels for *_, labels in parts]


def log_metrics(problem, received, estimates, users):
    """log p(d) − ‖y − Â d‖² for every vector of these users, with its labels."""
    streams = [problem.users[k].modulation for k in users for _ in range(problem.users[k].streams)]
    labels = np.array(list(itertools.product(*(range(stream.size) for stream in streams)))).T
    vectors = np.array([np.array(stream.points)[own] for stream, own in zip(streams, labels, strict=True)])
    priors = sum(np.log(stream.probabilities)[own] for stream, own in zip(streams, labels, strict=True))
    signals = np.concatenate([estimates[k] for k in users], axis=2) @ vectors
    return priors - np.sum(abs(received[..., None] - signals) ** 2, axis=1), labels


def plain_user_rates(problem, precoders):
    """Decoding from the lowest weight up. An undecoded user without a mean is only noise."""
    received, estimates, labels = sent_and_estimated(problem, precoders)
    left = sorted(np.flatnonzero(problem.is_decoded), key=lambda k: -problem.users[k].weight)
    rates = np.zeros(len(problem.users))
    while left:
        before = logsumexp(log_metrics(problem, received, estimates, left)[0], axis=1)
        user = left.pop()
        symbols = np.array(problem.users[user].modulation.points)[labels[user]]
        received = received - (estimates[user] @ symbols[..., None])[..., 0]
        metrics = (
            log_metrics(problem, received, estimates, left)[0] if left else -np.sum(abs(received) ** 2, 1)[:, None]
        )
        rates[user] = np.mean(logsumexp(metrics, axis=1) - before) / np.log(2)
    return rates


def on_numpy(precoders):
    return [np.asarray(block) for block in precoders]


def test_the_papers_example_has_its_reference_rates_and_a_million_uses_give_the_channel():
    problem = PAPER.with_pilots(4)
    plain, solution = jp.no_precoding(problem), jp.optimize(problem, KEY)
    np.testing.assert_allclose([solution.no_precoding_rate, solution.weighted_sum_rate], [3.335, 4.762], atol=0.01)
    true = [jp.exact_rate(problem, own, KEY).sum_rate for own in (plain, solution.precoders)]
    np.testing.assert_allclose(true, [3.27, 4.72], atol=0.04)
    many = PAPER.with_pilots(1e6)
    assert jp.weighted_sum_rate(many, plain) == approx(jp.weighted_sum_rate(PAPER, plain), abs=1e-4)
    assert jp.exact_rate(many, plain, KEY).sum_rate == approx(4.205, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [unlike(0), unlike(5), sampled()], ids=["unlike", "another", "samples"])
def test_the_true_rates_are_those_of_pilots_that_are_sent(problem):
    precoders = on_numpy(random_precoders(problem))
    expected = plain_user_rates(problem, precoders)
    np.testing.assert_allclose(jp.exact_rate(problem, precoders, KEY).user_rates, expected, atol=0.035)
    bounds = jp.rate_bounds(problem, precoders, KEY, max_particles=4)
    assert (
        bounds.lower - 3 * bounds.standard_error - 0.03
        < expected.sum()
        < bounds.upper + 3 * bounds.standard_error + 0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("problem", [unlike(0), sampled()], ids=["unlike", "samples"])
def test_the_true_gradient_is_that_of_differences_and_particles_give_it_too(problem):
    precoders, moves = random_precoders(problem), random_precoders(problem, 1)

    def rate(step, uses, batch):
        moved = tuple(0.9 * block + step * move for block, move in zip(precoders, moves, strict=True))
        return rate_on_draws(problem.with_pilots(uses), moved, KEY, np.inf, 8192, batch, None).weighted_sum_rate

    slope = jax.jit(jax.value_and_grad(rate, (0, 1)), static_argnums=2)
    full = Batch.full_sum(problem)
    value, found = slope(0.0, 6.0, full)
    for own, change in zip(found, 1e-5 * np.eye(2), strict=True):
        ahead, behind = (slope(*np.array([0, 6.0]) + sign * change, full)[0] for sign in (1, -1))
        assert own == approx((ahead - behind) / 2e-5, rel=1e-5)
    by_particles, slopes = slope(0.0, 6.0, Batch.of_particles(problem, 16))
    assert by_particles == approx(value, abs=0.12)
    np.testing.assert_allclose(slopes, found, rtol=0.1, atol=0.02)


@pytest.mark.slow
def test_gaussian_inputs_have_the_closed_form_and_its_derivative():
    problem = sampled().with_modulation("gaussian").with_weights([1, 1])
    precoders = on_numpy(random_precoders(problem))
    # The metric's quadratic terms need only second moments, which QPSK shares.
    received, estimates, labels = sent_and_estimated(problem.with_modulation("qpsk"), precoders)
    channel, sent = np.concatenate(estimates, 2), np.array(jp.constellation("qpsk").points)[np.hstack(labels)]
    covariance = np.eye(5) + channel @ channel.conj().swapaxes(1, 2)
    heard = np.sum(received.conj() * np.linalg.solve(covariance, received[..., None])[..., 0], axis=1).real
    missed = np.sum(abs(received - (channel @ sent[..., None])[..., 0]) ** 2, axis=1)
    expected = np.mean(np.linalg.slogdet(covariance)[1] + heard - missed) / np.log(2)

    def scaled(scale):
        return jp.exact_rate(problem, [precoders[0] * scale, precoders[1]], KEY, draws=32_768).sum_rate

    rate = jax.jit(jax.value_and_grad(scaled), compiler_options=OPTIMISED)
    value, slope = rate(1.0)
    assert value == approx(expected, abs=0.06)
    assert slope == approx((rate(1.0001)[0] - rate(0.9999)[0]) / 2e-4, rel=1e-5)


def centred(problem):
    return jp.Problem(dataclasses.replace(user, channel=user.channel.with_mean(None)) for user in problem.users)


GROUPED = jp.Problem([jp.User(random_channel(0, 3, 4), "bpsk", group_size=2), jp.User(random_channel(1, 3, 1))])


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [centred(unlike(0)), unlike(0), GROUPED.with_pilots(6)], ids=["model", "mean", "groups"]
)
def test_the_asymptotic_gradients_agree_and_the_design_is_stationary(problem):
    plain = [0.9 * block for block in on_numpy(jp.no_precoding(problem))]
    found = jp.verify(problem, plain)
    assert max(found.errors.values()) < 0.02 and "finite_differences" in found.errors
    nearly_known = jp.kkt_gradient(problem.with_pilots(1e6), plain)
    assert relative_error(nearly_known, found.gradients["kkt_gradient"]) > 0.1
    solution = jp.optimize(problem, KEY)
    assert solution.converged and solution.kkt_residual < 0.05
    assert solution.weighted_sum_rate == approx(
        jp.exact_rate(problem, solution.precoders, KEY).weighted_sum_rate, rel=0.1
    )


@pytest.mark.slow
def test_the_number_of_uses_has_a_derivative_and_a_noise_level_is_a_change_of_snr():
    plain = jp.no_precoding(PAPER)
    rate = jax.jit(jax.value_and_grad(lambda uses: jp.weighted_sum_rate(PAPER.with_pilots(uses), plain)))
    assert rate(5.0)[1] == approx((rate(5.001)[0] - rate(4.999)[0]) / 2e-3, rel=5e-3)
    for level in (0.01, 4):
        other = PAPER.with_powers(level * PAPER.powers).with_noise_covariance(level * np.eye(2))
        for uses, expected in ((5, rate(5.0)[0]), (None, jp.weighted_sum_rate(PAPER, plain))):
            assert jp.weighted_sum_rate(other.with_pilots(uses), jp.no_precoding(other)) == approx(expected, abs=1e-6)


@pytest.mark.slow
def test_shaping_and_a_designer_take_pilots():
    problem = jp.Problem([jp.User(random_channel(0, 2, 2), "16qam")]).with_snr(6).with_pilots(2)
    shaped = jp.design(problem, KEY, shape=True)
    assert shaped.problem.pilots == 2 and shaped.rate.sum_rate >= shaped.uniform.rate.sum_rate
    assert shaped.rate.sum_rate == approx(plain_user_rates(shaped.problem, on_numpy(shaped.precoders)).sum(), abs=0.04)
    designer = jp.train_designer([PAPER.with_pilots(uses) for uses in range(4, 9)] * 4, KEY, steps=200)
    assert jp.exact_rate(PAPER.with_pilots(4), designer(PAPER.with_pilots(4)), KEY).sum_rate == approx(4.72, abs=0.04)
    assert not designer.covers(PAPER) and not designer.covers(PAPER.with_pilots(40))


def plain_bit_rate(metrics, labels, sent):
    """Of QPSK streams, from the log metrics of all vectors."""
    total = logsumexp(metrics, axis=1)
    masks = (
        ((own >> bit) & 1)[None] == ((true >> bit) & 1)[:, None]
        for own, true in zip(labels, sent, strict=True)
        for bit in (0, 1)
    )
    return sum(1 + np.mean(logsumexp(metrics, axis=1, b=mask) - total) / np.log(2) for mask in masks)


@pytest.mark.slow
def test_the_receivers_collect_what_plain_detectors_do_and_no_more_than_the_true_rate():
    problem = sampled()
    precoders, points = on_numpy(random_precoders(problem)), np.array(jp.constellation("qpsk").points)
    received, estimates, labels = sent_and_estimated(problem, precoders)
    channel, sent = np.concatenate(estimates, axis=2), np.hstack(labels).T

    def filtered(received, channel, sent):
        rate = 0
        for stream, true in enumerate(sent):
            own, others = channel[..., stream], np.delete(channel, stream, axis=2)
            beam = np.linalg.solve(np.eye(5) + others @ others.conj().swapaxes(1, 2), own[..., None])[..., 0].conj()
            metrics = 2 * (np.sum(beam * received, axis=1)[:, None] * points.conj()).real
            rate += plain_bit_rate(metrics, [np.arange(4)], [true])
        return rate

    cleaned = received - (estimates[0] @ points[labels[0]][..., None])[..., 0]
    expected = {
        "ml": plain_bit_rate(*log_metrics(problem, received, estimates, [0, 1]), sent),
        "lmmse": filtered(received, channel, sent),
        "sic": filtered(received, channel, sent[:2]) + filtered(cleaned, estimates[1], sent[2:]),
    }
    for receiver, rate in expected.items():
        assert jp.receiver_rate(problem, precoders, KEY, receiver).sum_rate == approx(rate, abs=0.05)
    assert max(expected.values()) < jp.exact_rate(problem, precoders, KEY).sum_rate


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["lmmse", "sic"])
def test_a_million_uses_give_a_linear_receiver_the_channel(receiver):
    problem = centred(unlike(0)).with_modulation(["gaussian", jp.maxwell_boltzmann("16qam", 3.6), "qpsk"])
    problem = problem.with_powers([1, 3, 0])  # an undecoded user's channel is never estimated
    known, estimated = (
        jp.receiver_rate(problem.with_pilots(uses), jp.no_precoding(problem), KEY, receiver) for uses in (None, 1e6)
    )
    np.testing.assert_allclose(estimated.user_rates, known.user_rates, atol=0.02)


@pytest.mark.slow
def test_the_link_decodes_above_the_rate_with_pilots_and_not_below():
    def frames_lost(problem):
        link = jp.Link(jp.LdpcCode.ieee80216e(2400))
        return np.mean(jp.simulate_link(problem, jp.no_precoding(problem), KEY, 8, link).bit_errors.any(axis=1))

    iid = jp.Problem([jp.User(jp.Channel.iid(4, 2))] * 2).with_snr(0.5).with_pilots(4)
    assert jp.exact_rate(iid, jp.no_precoding(iid), KEY).sum_rate < 4  # which the codes send
    assert [frames_lost(each) for each in (iid, iid.with_pilots(1e6), iid.with_snr(5))] == [1, 0, 0]


def test_pilots_are_kept_by_every_change_and_every_file(tmp_path):
    problem = PAPER.with_pilots(6).with_snr(0).with_modulation("bpsk").with_streams(1).with_noise_covariance(np.eye(2))
    assert jp.Problem(problem.users).without_samples().pilots == 6 and "6 uses of pilots" in str(problem)
    for name in ("design.npz", "design.mat"):
        jp.save_design(tmp_path / name, problem, [np.ones((2, 1)) / 2] * 2)
        assert jp.load_design(tmp_path / name).problem.pilots == jp.load_problem(tmp_path / name).pilots == 6
    assert np.load(tmp_path / "design.npz")["format_version"] == 5
    (tmp_path / "cell.toml").write_text("pilots = 3\n[[users]]\nrx_antennas = 2\ntx_antennas = 2")
    assert jp.load_problem(tmp_path / "cell.toml").pilots == 3
    assert jp.load_problem([tmp_path / "cell.toml", "paper"], pilots=8).pilots == 8
    with pytest.raises(InputError, match="different pilots"):
        jp.load_problem([tmp_path / "cell.toml", "paper"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda problem, _: problem.with_pilots(3), "at least 4"),
        (lambda problem, _: jp.adapt(problem, KEY), "adapt cannot take pilots.*slots"),
        (lambda problem, plain: jp.proposition2(problem, plain), "Proposition 2 cannot take pilots"),
        (lambda problem, plain: jp.instantaneous_rate(problem, plain, KEY), "instantaneous design cannot take pilots"),
        (lambda problem, plain: jp.receiver_rate(problem, plain, KEY, "multistage"), "multistage.* cannot take pilots"),
        (lambda problem, plain: jp.simulate_multilevel(problem, plain, KEY), "multistage.* cannot take pilots"),
        (lambda problem, _: jp.design_report(problem, KEY, simulate=True), "multistage.* cannot take pilots"),
        (
            lambda problem, plain: jax.grad(
                lambda shares: jp.exact_rate(problem.with_probabilities(shares), plain, KEY, draws=8).sum_rate
            )(np.ones(4) / 4),
            "no derivative in points or probabilities",
        ),
    ],
)
def test_what_cannot_take_pilots_refuses_by_name(call, cause):
    with pytest.raises(InputError, match=cause):
        call(PAPER.with_pilots(4), [np.eye(2)] * 2)


@pytest.mark.slow
def test_the_commands_take_pilots_and_say_so(run):
    assert "from 4 uses of pilots, whose time is not taken off" in run("design paper --snr 5 --pilots 4 --out d.npz")
    again = run("rate paper --precoders d.npz --json")
    assert (again["pilots"], again["exact_sum_rate"]) == pytest.approx((4, 4.72), abs=0.04)
    (row,) = run("sweep paper --snr 0 --pilots 4 --schemes np --json")["rows"]
    assert (row["pilots"], row["sum_rate"]) == pytest.approx((4, 1.70), abs=0.04)
    assert "knows the channel" in run("rate paper --precoders none")
    assert "at least 4" in run("design paper --pilots 2", 2)
