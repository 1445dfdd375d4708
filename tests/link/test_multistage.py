"""Multistage decoding and the EP detector, against the exact rate, a chain rule by brute force, and real codes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import QPSK, bits_of, complex_normal, information_in, model_draws, random_channel, random_precoders

import jaxprecode as jp
from jaxprecode.link import multilevel
from jaxprecode.link.multilevel import family_code
from jaxprecode.receivers import ep
from jaxprecode.reports.simulations import comparison_section

KEY = jax.random.key(0)
PAPER = jp.load_problem("paper", 5)
# 15 bits, so not one sum: a QAM that is cut into its axes, a PSK, and a user who precodes per group.
MIXED = jp.Problem(
    [
        jp.User(random_channel(0, 6, 3), "16qam-nr"),
        jp.User(random_channel(1, 6, 2), "bpsk", group_size=1),
        jp.User(random_channel(2, 6, 1), "bpsk"),
    ]
)


@pytest.mark.parametrize("weights", [(2, 1), (1, 3)])
def test_with_joint_map_the_levels_sum_to_the_exact_rate(weights):
    problem, precoders = PAPER.with_weights(weights), random_precoders(PAPER)
    found, exact = jp.receiver_rate(problem, precoders, KEY, "multistage"), jp.exact_rate(problem, precoders, KEY)
    np.testing.assert_allclose(found.user_rates, exact.user_rates, atol=0.025)


def test_it_is_pure_under_jit_and_vmap():
    def rate(snr_db):
        problem = PAPER.with_snr(snr_db)
        return jp.receiver_rate(problem, jp.no_precoding(problem), KEY, "multistage", draws=8192).sum_rate

    np.testing.assert_allclose(jax.jit(jax.vmap(rate))(np.array([0.0, 10.0])), [2.476, 6.016], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "weights"), [(0, (1, 1, 1)), (6, (1, 1, 1)), (6, (3, 1, 2))])
def test_ep_collects_nearly_all_of_the_exact_rate_and_no_more(snr_db, weights):
    problem = MIXED.with_snr(snr_db).with_weights(weights)
    found = jp.receiver_rate(problem, random_precoders(problem), KEY, "multistage", draws=8192)
    true = jp.rate_bounds(problem, random_precoders(problem), KEY, max_particles=32, budget=0.2)
    slack = 3 * np.hypot(found.standard_error, true.standard_error)
    assert 0.97 * true.lower - slack < found.sum_rate < true.upper + slack
    if len(set(weights)) > 1:
        np.testing.assert_allclose(found.user_rates, true.user_lower, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_levels_may_carry_nothing_or_everything(double):
    for snr_db, expected in ((-60, [0, 0, 0]), (80, [12, 2, 0])):
        problem = MIXED.with_snr(snr_db)
        precoders = (*random_precoders(problem)[:2], np.zeros((1, 1), complex))
        with jax.enable_x64(double):
            found = jp.receiver_rate(problem, precoders, KEY, "multistage", draws=8192)
        np.testing.assert_allclose(found.user_rates, expected, atol=0.02)


def test_ep_is_exact_for_orthogonal_users_and_near_map_for_others():
    labels = np.random.default_rng(0).integers(4, size=(400, 6))
    bits, channel = bits_of(labels, 4).reshape(400, -1), complex_normal(0, 400, 6, 6)
    priors = np.random.default_rng(1).normal(size=bits.shape) * 2**0.5 + (1 - 2 * bits)

    def detected(channel, detector):
        received = (channel @ QPSK[labels][..., None])[..., 0] + complex_normal(1, 400, 6)
        return np.asarray(jp.detect(received, channel, "qpsk", priors, detector, streams=[3, 2, 1]))

    apart = channel * np.equal.outer(*[[0, 0, 0, 1, 1, 2]] * 2)[None]
    np.testing.assert_allclose(detected(apart, "ep"), detected(apart, "map"), atol=1e-6)
    best, propagated, linear = (information_in(detected(channel, name), bits).mean() for name in ("map", "ep", "lmmse"))
    assert best + 0.003 > propagated > (best + linear) / 2


@pytest.mark.parametrize("data_length", [10, 250, 500, 925])
def test_a_code_of_the_family_is_nrs(data_length):
    data, code = np.random.default_rng(0).integers(2, size=data_length), family_code(data_length, 1000)
    word = np.asarray(code.encode(np.pad(data, (0, 925 - data_length))))
    np.testing.assert_array_equal(word, jp.LdpcCode.nr(data_length, 1000).encode(data))


@pytest.fixture(scope="module")
def report():
    return jp.design_report(PAPER, KEY, simulate=True, frames=4, uses=4000)


@pytest.mark.slow
def test_the_design_delivers_its_gain(report):
    found = report.summary
    assert found["block_error_rates"] == (0, 0)
    assert found["throughput"] == pytest.approx(sum(itertools.chain(*found["code_rates"])))
    assert 5.406 > found["throughput"] > 4.6 > 4.206 > found["no_precoding_throughput"] > 3.3
    assert 3.702 > found["gaussian_design_throughput"] > 2.8
    assert "4000 uses" in str(report) and "knows the channel" in str(report)


def test_the_report_ranks_only_what_it_can_tell_apart(report):
    found = report.summary
    # With no loss in four frames, the share of lost frames is below 1 − 0.05^(1/4).
    for prefix in ("", "no_precoding_", "gaussian_design_"):
        throughput = found[f"{prefix}throughput"]
        assert found[f"{prefix}throughput_interval"] == pytest.approx((throughput * 0.05**0.25, throughput))
    assert "cannot tell the design from no precoding" in str(report) and "design delivers" not in str(report)

    def counted(rate, lost):
        rates = ((rate,), (rate,))
        return jp.MultilevelSimulation.counted([rate] * 2, lost, 100, code_rates=rates, level_rates=rates, uses=1000)

    # Tables give 0.0199 and 0.1023 as the bounds for 5 in 100.
    assert counted(0.5, [5, 5]).throughput_interval == pytest.approx((1 - 0.1023, 1 - 0.0199), abs=1e-4)
    assert counted(0.5, [100, 100]).throughput_interval == pytest.approx((0, 1 - 0.05**0.01))
    assert counted(0, [0, 0]).throughput_interval == (0, 0)
    schemes = {"fap": counted(0.5, [5, 5]), "np": counted(0.4, [0, 0]), "gp": counted(0.6, [0, 0])}
    text = " ".join(comparison_section(PAPER, schemes).lines)
    assert "more than no precoding" in text and "less than the Gaussian-input design" in text


def send_with_one_rate_raised(monkeypatch, level, excess, frames=2):
    """The simulation, when one level's code lies above that level's rate."""

    def raised(rates, errors, uses, choose=multilevel.chosen_lengths):
        lengths, family = choose(rates, errors, uses), multilevel.data_lengths(uses)
        lengths[level] = family[np.argmin(np.abs(family / uses - rates[level] - excess))]
        return lengths

    monkeypatch.setattr(multilevel, "chosen_lengths", raised)
    return jp.simulate_multilevel(PAPER, jp.no_precoding(PAPER), KEY, frames, uses=4000)


@pytest.mark.slow
def test_the_receiver_comes_back_to_a_level_that_failed(monkeypatch):
    """No code above its level's rate can be decoded at its turn, but it can once later levels are known."""
    found = send_with_one_rate_raised(monkeypatch, 0, 0.01, frames=8)
    assert found.code_rates[0][0] > found.level_rates[0][0]
    assert (
        max(found.block_error_rates) <= 1 / 8
    )  # rounding decides the first frame, which is at the decoder's threshold


def test_a_hopeless_level_costs_only_its_own_user(monkeypatch):
    assert send_with_one_rate_raised(monkeypatch, 2, 0.3).block_error_rates == (1, 0)


@pytest.mark.parametrize("size", [1, 5])
def test_the_detectors_solver_needs_no_pivot(size):
    system, right = np.random.default_rng(0).normal(size=(2, size, size, 40))
    system[0, 0, :20] *= size == 1
    expected = np.linalg.solve(system.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)
    np.testing.assert_allclose(ep._solve(jnp.asarray(system), jnp.asarray(right)), expected, rtol=1e-9)


def test_a_silent_user_sends_nothing(report):
    found = jp.simulate_multilevel(PAPER, [report.precoders[0], np.zeros((2, 2))], KEY, 2, uses=4000)
    assert (found.block_error_rates, found.code_rates[1]) == ((0, None), (0, 0, 0, 0))


@pytest.mark.slow
def test_a_plan_for_multistage_is_never_below_that_for_sic():
    cell = jp.Problem.from_samples([model_draws(user.channel, 256, k) for k, user in enumerate(PAPER.users)], snr_db=5)
    plan = jp.adapt(cell, KEY, "multistage", modulations=("bpsk", "qpsk"))
    assert plan.sum_rate >= jp.adapt(cell, KEY, "sic", modulations=("bpsk", "qpsk")).sum_rate
    true = jp.exact_rate(plan.problem, plan.precoders, KEY).sum_rate
    assert plan.sum_rate + plan.optimism == pytest.approx(float(true), abs=0.03)
    assert "multistage decoding" in str(plan)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (PAPER.with_modulation("3psk"), "user 1: modulation: bit labels"),
        (PAPER.with_modulation("gaussian"), "bit labels"),
        (jp.Problem([jp.User(jp.Channel.iid(2, 4))] * 33), "132 streams"),
    ],
)
def test_refusals(problem, cause):
    with pytest.raises(ValueError, match=cause):
        jp.receiver_rate(problem, random_precoders(problem), KEY, "multistage")
    with pytest.raises(ValueError, match=cause):
        jp.design_report(problem, KEY, simulate=True)
