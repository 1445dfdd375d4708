"""Rates behind real receivers, against textbook filters and the LLRs of the detectors."""

import itertools

import jax
import numpy as np
import pytest
from references import (
    QPSK,
    approx,
    bits_of,
    complex_normal,
    filter_rates,
    information_in,
    model_draws,
    random_precoders,
)
from scipy import special

import jaxprecode as jp

KEY = jax.random.key(0)
PAPER = jp.load_problem("paper", 5)
LOPSIDED = [3, -1 + 1j, -1.5 - 2j, -0.5 + 1j]


def mixed(modulations=("qpsk",) * 3, weights=(1, 1, 1), snr_db=(12, 6, 9), dead=False):
    """Five streams on four antennas, from users with 2, 1 and 3 antennas."""
    users = []
    for k, (tx, streams) in enumerate([(2, 2), (1, 1), (3, 2)]):
        samples = complex_normal(k, 40, 4, tx)
        if dead:
            samples[:, 0], samples[:, :, 1:2] = 0, 0
        users.append(jp.User(jp.Channel.fit(samples), modulations[k], weight=weights[k], streams=streams))
    return jp.Problem(users).with_snr(snr_db)


@pytest.mark.parametrize("modulations", [("16qam", "8psk", "gaussian"), ("4pam", LOPSIDED, "bpsk")])
@pytest.mark.parametrize(
    ("receiver", "weights", "order"),
    [
        ("lmmse", (2, 1, 3), None),
        ("sic", (2, 1, 3), [1, 0, 2]),
        ("sic", (1, 3, 2), [0, 2, 1]),
        ("sic", (1, 1, 1), [2, 1, 0]),
    ],
)
def test_linear_receivers_match_textbook_filters(modulations, receiver, weights, order):
    problem = mixed(modulations, weights)
    precoders = random_precoders(problem)
    found, expected = jp.receiver_rate(problem, precoders, KEY, receiver), filter_rates(problem, precoders, None, order)
    np.testing.assert_allclose(found.user_rates, expected, atol=1e-3)
    assert float(found.weighted_sum_rate) == approx(expected @ weights, abs=3e-3)
    assert found.standard_error == 0


@pytest.mark.slow
@pytest.mark.parametrize(("receiver", "detector"), [("lmmse", "lmmse"), ("ml", "map")])
def test_rate_is_the_information_in_the_detectors_llrs(receiver, detector):
    precoders, uses = random_precoders(PAPER), 100_000
    links = [model_draws(user.channel, uses, k) @ precoders[k] for k, user in enumerate(PAPER.users)]
    channel, sent = np.concatenate(links, axis=2), np.random.default_rng(5).integers(4, size=(uses, 4))
    received = np.einsum("urs,us->ur", channel, QPSK[sent]) + complex_normal(6, uses, 2)
    llrs = np.asarray(jp.detect(received, channel, "qpsk", detector=detector))
    expected = information_in(llrs, bits_of(sent, 4).reshape(uses, 8)).reshape(uses, 2, 4).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(jp.receiver_rate(PAPER, precoders, KEY, receiver).user_rates, expected, atol=0.02)


def test_ml_with_a_gaussian_user_beside_a_finite_one():
    users = [
        jp.User(PAPER.users[0].channel, "qpsk", 3, streams=2),
        jp.User(PAPER.users[1].channel, "gaussian", 3, streams=1),
    ]
    problem, uses = jp.Problem(users), 100_000
    precoders = random_precoders(problem)
    finite, gaussian = (model_draws(user.channel, uses, k) @ precoders[k] for k, user in enumerate(users))
    indices, sent = np.array(list(itertools.product(range(4), repeat=2))), np.arange(uses) % 16
    signals, interference = finite @ QPSK[indices].T, gaussian * complex_normal(2, uses, 1, 1)
    gaps = signals[np.arange(uses), :, sent][..., None] + interference + complex_normal(3, uses, 2, 1) - signals
    covariance = np.eye(2) + gaussian @ gaussian.conj().mT
    scores = -np.sum(gaps.conj() * np.linalg.solve(covariance, gaps), axis=1).real
    bits = bits_of(indices, 4).reshape(16, 4)
    llrs = np.log(np.exp(scores) @ (1 - bits)) - np.log(np.exp(scores) @ bits)
    given = special.logsumexp(-np.sum(abs(gaps - interference) ** 2, axis=1), axis=1)
    nats = given - special.logsumexp(scores, axis=1) + np.linalg.slogdet(covariance)[1]
    expected = information_in(llrs, bits[sent]).sum(axis=1).mean(), nats.mean() / np.log(2)
    np.testing.assert_allclose(jp.receiver_rate(problem, precoders, KEY, "ml").user_rates, expected, atol=0.02)


@pytest.mark.parametrize("receiver", ["lmmse", "sic"])
def test_gradient_matches_finite_differences(receiver):
    problem = mixed(("16qam", "8psk", "gaussian"), (2, 1, 3))
    precoders, direction = [0.9 * block for block in random_precoders(problem)], random_precoders(problem, 1)

    def rate(blocks):
        return jp.receiver_rate(problem, blocks, KEY, receiver).weighted_sum_rate

    gradient_at = jax.jit(jax.grad(rate))
    for blocks in (precoders, [0 * precoders[0], *precoders[1:]]):
        ahead, behind = (rate([b + step * d for b, d in zip(blocks, direction, strict=True)]) for step in (1e-5, -1e-5))
        slope = sum(np.sum(np.asarray(g) * d).real for g, d in zip(gradient_at(blocks), direction, strict=True))
        assert slope == approx((ahead - behind) / 2e-5, rel=1e-5)


def test_vmap_over_problems():
    problems = [mixed(weights=(1, 2, 3)), mixed(weights=(3, 1, 2), snr_db=15)]
    precoders = random_precoders(problems[0])
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found = jax.jit(jax.vmap(lambda problem: jp.receiver_rate(problem, precoders, KEY, "sic").user_rates))(batch)
    expected = [
        filter_rates(each, precoders, None, order) for each, order in zip(problems, ([0, 1, 2], [1, 2, 0]), strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_new_powers_and_weights_compile_nothing(caplog):
    precoders = random_precoders(mixed())
    jp.receiver_rate(mixed(), precoders, KEY, "sic")
    with jax.log_compiles():
        jp.receiver_rate(mixed(weights=(0.5, 2, 0), snr_db=20), precoders, KEY, "sic")
    assert "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["lmmse", "ml"])
def test_standard_error_matches_the_scatter(receiver):
    found = [jp.receiver_rate(PAPER, random_precoders(PAPER), jax.random.key(seed), receiver) for seed in range(20)]
    scatter = np.std([each.sum_rate for each in found], ddof=1)
    assert 0.6 < scatter / np.mean([each.standard_error for each in found]) < 1.6


def test_unequal_sample_counts_are_paired_in_every_way():
    first, second = complex_normal(0, 30, 2, 2), complex_normal(1, 45, 2, 2)
    problem = jp.Problem.from_samples([first, second], snr_db=5)
    precoders = random_precoders(problem)
    expected = filter_rates(problem, precoders, [np.repeat(first, 45, axis=0), np.tile(second, (30, 1, 1))])
    found = jp.receiver_rate(problem, precoders, KEY)
    np.testing.assert_allclose(found.user_rates, expected, atol=3e-3)
    assert found.standard_error > 0


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("receiver", ["lmmse", "sic"])
def test_extremes_match_textbook_filters(receiver, double):
    for snr_db, dead, silent in itertools.product((-40, 20, 80), (False, True), (False, True)):
        problem = mixed(snr_db=snr_db, dead=dead)
        precoders = [block * (k > 0 or not silent) for k, block in enumerate(random_precoders(problem))]
        with jax.enable_x64(double):
            found = np.asarray(jp.receiver_rate(problem, precoders, KEY, receiver).user_rates)
        assert np.all((found >= 0) & (found <= problem.bits_sent + 1e-5))
        expected = filter_rates(problem, precoders, None, [2, 1, 0] if receiver == "sic" else None)
        np.testing.assert_allclose(found, expected, rtol=5e-3, atol=2e-6)


@pytest.mark.parametrize("double", [True, False])
def test_ml_at_extremes(double):
    for snr_db, silent, expected in [(-40, False, [0, 0]), (80, False, [4, 4]), (80, True, [0, 4])]:
        problem = PAPER.with_snr(snr_db)
        first, second = random_precoders(problem)
        with jax.enable_x64(double):
            found = jp.receiver_rate(problem, [first * (not silent), second], KEY, "ml")
        np.testing.assert_allclose(found.user_rates, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("modulation", "options", "cause"),
    [
        ("qpsk", {"receiver": "zf"}, "receiver"),
        ("qpsk", {"draws": 0}, "draws"),
        ("qpsk", {"on": "samples"}, "needs channel samples"),
        ("3psk", {}, "user 1.*bit labels"),
        ("64qam", {"receiver": "ml"}, "joint alphabet"),
    ],
)
def test_refusals(modulation, options, cause):
    with pytest.raises(ValueError, match=cause):
        jp.receiver_rate(PAPER.with_modulation(modulation), random_precoders(PAPER), KEY, **options)


def test_the_gradient_of_detect_keeps_no_working_arrays_for_each_use():
    def kept_bytes(uses):
        def llr_sum(channel):
            return jp.detect(np.ones((uses, 4), complex), channel, "8psk", detector="map").sum()

        residuals = jax.eval_shape(lambda channel: jax.vjp(llr_sum, channel)[1], np.ones((uses, 4, 4), complex))
        return sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(residuals))

    assert kept_bytes(2048) - kept_bytes(1024) < 1024 * 8**4  # which is a byte for each vector of each use
