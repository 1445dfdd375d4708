"""Users that the receiver does not decode, against plain NumPy sums."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from references import QPSK, approx, complex_normal, filter_rates, random_precoders
from scipy import special

import jaxprecode as jp

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)
SAMPLES = complex_normal(0, 4, 40, 3, 1)
CELL = jp.Problem(
    jp.User(jp.Channel.fit(own), "qpsk", 2.0, weight, decoded=weight > 0)
    for own, weight in zip(SAMPLES, (1, 0, 3, 0), strict=True)
)
BEAMS = random_precoders(CELL)
ALONE = jp.Problem([PAPER.users[0], dataclasses.replace(PAPER.users[1], decoded=False)])


def information(users, scale=(1, 1, 1, 1), draws=40_000):
    """Of these users given the others, on common draws."""
    links = np.tile(np.concatenate([SAMPLES[k] @ BEAMS[k] * scale[k] for k in users], axis=2), (draws // 40, 1, 1))
    vectors = np.array(list(itertools.product(QPSK, repeat=len(users)))).T
    sent = QPSK[np.random.default_rng(0).integers(4, size=(draws, 4, 1))][:, users]
    noise = complex_normal(1, draws, 3, 1)
    matched, grams = (links @ sent + noise).conj().mT @ links, links[:40] @ vectors
    scores = 2 * (matched[:, 0] @ vectors).real - np.tile(np.sum(abs(grams) ** 2, axis=1), (draws // 40, 1))
    return 2 * len(users) - special.entr(special.softmax(scores, axis=1)).sum(axis=1).mean() / np.log(2)


def true_rates(scale=(1, 1, 1, 1)):
    others, heavy, everyone = (information(users, scale) for users in ([1, 3], [1, 3, 2], [1, 3, 2, 0]))
    return np.array([everyone - heavy, 0, heavy - others, 0])


@pytest.mark.slow
def test_the_true_rates_and_their_gradient_are_those_of_a_plain_sum():
    expected, found, bounds = true_rates(), jp.exact_rate(CELL, BEAMS, KEY), jp.rate_bounds(CELL, BEAMS, KEY)
    np.testing.assert_allclose(found.user_rates, expected, atol=0.02)
    assert found.sum_rate == approx(expected.sum(), abs=0.025) and not found.user_rates[1::2].any()
    assert found.weighted_sum_rate == approx(expected @ CELL.weights, abs=0.05)
    for side in (bounds.lower, bounds.upper):
        assert side == approx(expected.sum(), abs=0.02 + 3 * bounds.standard_error)
    assert bounds.weighted_lower == approx(found.weighted_sum_rate, abs=0.03 + 3 * bounds.weighted_standard_error)

    def rate(scale):
        return jp.exact_rate(CELL.with_powers(9), [s * b for s, b in zip(scale, BEAMS, strict=True)], KEY)

    slopes = jax.jit(jax.grad(lambda scale: rate(scale).weighted_sum_rate))(np.ones(4))
    for user in (1, 2):
        ahead, behind = (true_rates(1 + step * np.eye(4)[user]) @ CELL.weights for step in (0.05, -0.05))
        assert slopes[user] == approx((ahead - behind) / 0.1, abs=0.05)


def test_the_asymptotic_rate_is_a_difference_and_its_gradients_agree():
    precoders = random_precoders(PAPER)
    both, other = (jp.asymptotic_rates(PAPER, [scale * precoders[0], precoders[1]]).sum_rate for scale in (1, 0))
    rates = jp.asymptotic_rates(ALONE, precoders)
    np.testing.assert_allclose([rates.weighted_sum_rate, *rates.user_rates], [both - other, both - other, 0], atol=1e-6)
    slopes = np.subtract(*(jp.kkt_gradient(PAPER, [scale * precoders[0], precoders[1]]) for scale in (1, 0)))
    np.testing.assert_allclose(jp.kkt_gradient(ALONE, precoders), slopes, atol=1e-6)


@pytest.mark.slow
def test_designs_leave_an_undecoded_precoder_alone(run):
    found = run("design paper --snr 5 --undecoded 2 --refine --out d.mat --json")
    saved = jp.load_design("d.mat")
    assert saved.problem.is_decoded.tolist() == [True, False] and found["exact_user_rates"][1] == 0
    assert found["exact_gain"] > 0.2 and found["converged"] and found["kkt_residual"] < 0.05
    for precoders in (saved.precoders, *(jp.design_scheme(name, ALONE, KEY).precoders for name in ("gp", "eigenbeam"))):
        np.testing.assert_allclose(precoders[1], jp.no_precoding(PAPER)[1], atol=1e-12)
    given = jp.no_precoding(PAPER)[0], 0.5 * random_precoders(PAPER)[1]
    solution = jp.optimize(ALONE, KEY, initial=given, starts=1)
    np.testing.assert_allclose(solution.precoders[1], given[1], atol=1e-12)
    assert solution.history[-1] == approx(jp.asymptotic_rates(ALONE, solution.precoders).weighted_sum_rate, abs=0.02)


def test_behind_a_filter_they_are_never_cancelled():
    decoded = jp.Problem(dataclasses.replace(user, decoded=True, weight=1) for user in CELL.users)
    for receiver, order in (("lmmse", None), ("sic", [0, 2, 1, 3])):
        expected = filter_rates(decoded, BEAMS, None, order) * CELL.is_decoded
        np.testing.assert_allclose(jp.receiver_rate(CELL, BEAMS, KEY, receiver).user_rates, expected, atol=1e-3)


def test_a_plan_steers_around_an_undecoded_user():
    """It jams the receive antenna that the stronger transmit antenna reaches."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 300, 1, 2)))
    jammer = jp.User(jp.Channel.fit(phases[0] * np.array([[[1], [0]]])), "16qam", 50.0, decoded=False)
    problem = jp.Problem([jammer, jp.User(jp.Channel.fit(phases[1] * np.diag([1.5, 1])[None]), power=2.0)])
    plan = jp.adapt(problem, KEY, max_streams=[2, 1])
    assert (
        plan.streams == (2, 1) and plan.modulations[0] == "16qam" and plan.mcs[0] is None and "undecoded" in str(plan)
    )
    assert abs(plan.precoders[1][1, 0]) ** 2 == approx(2, abs=0.02)
    np.testing.assert_allclose(plan.user_rates, filter_rates(plan.problem, plan.precoders) * [0, 1], atol=0.02)
    with pytest.raises(ValueError, match="user 1 is not decoded"):
        jp.simulate_plan(plan, KEY)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jp.receiver_rate(CELL, BEAMS, KEY, "ml"),
        lambda: jp.simulate_multilevel(CELL, BEAMS, KEY),
        lambda: jp.simulate_link(CELL, BEAMS, KEY, 1),
        lambda: jp.instantaneous_rate(CELL, BEAMS, KEY),
        lambda: jp.adapt(CELL, KEY, "ml"),
        lambda: jp.rate_region(ALONE, KEY),
    ],
)
def test_what_cannot_take_them_says_so(call):
    with pytest.raises(ValueError, match=r"user 2 is not decoded, and .* cannot take"):
        call()


def test_a_scenario_and_a_fit_keep_them(tmp_path):
    (tmp_path / "s.toml").write_text("rx_antennas = 2\ntx_antennas = 1\n[[users]]\ndecoded = false\n[[users]]")
    jp.save_problem(tmp_path / "fit.npz", jp.load_problem(tmp_path / "s.toml", weights=[2, 3]))
    assert np.load(tmp_path / "fit.npz")["format_version"] == 4
    assert [(user.decoded, user.weight) for user in jp.load_problem(tmp_path / "fit.npz").users] == [
        (False, 0),
        (True, 3),
    ]
    with pytest.raises(ValueError, match="at least one must be decoded"):
        jp.Problem(ALONE.users[1:])


def test_an_snr_does_not_raise_another_cells_user(tmp_path):
    samples = complex_normal(0, 1, 100, 2, 1) * np.array([1, 0.5, 0.1]).reshape(3, 1, 1, 1)
    np.save(path := tmp_path / "h.npy", samples)
    table = '[[users]]\nsamples = "h.npy"\naxes = "user sample rx tx"\nuser = {}\n'
    (scenario := tmp_path / "cell.toml").write_text(
        f"snr_db = 3\n{''.join(map(table.format, (1, 2, 3)))}decoded = false"
    )
    read = functools.partial(jp.load_problem, path, axes="user sample rx tx", undecoded=[3])
    for problem, snrs in (
        (read(15), [15, 15, -5]),
        (read().with_snr(15), [15, 15, -5]),
        (read(15, keep_gap=True), [15, 15 + 20 * np.log10(0.5), -5]),
        (read([15, 15, 7]), [15, 15, 7]),
        (jp.load_problem(scenario), [3, 3, -17]),
        (jax.jit(jp.Problem.with_snr)(jp.load_problem(scenario), 15.0), [15, 15, -5]),
    ):
        np.testing.assert_allclose([user.snr_db for user in problem.users], snrs)
