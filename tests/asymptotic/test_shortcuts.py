"""Sums by axis and by group, and given starts: what is reported is what the returned precoders give."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import CLUSTERED, approx, random_channel, random_precoders

import jaxprecode as jp

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)
MINE = jp.Constellation("mine", CLUSTERED)


def correlated(ratio, modulation, snr_db):
    channel = jp.Channel.kronecker(np.eye(4), ratio ** abs(np.subtract.outer(range(3), range(3))))
    return jp.Problem([jp.User(channel, modulation)]).with_snr(snr_db)


# Each user's alphabet, antennas and group size. Both are small enough for the sum without any shortcut.
SHAPES = {"axes": [(jp.Constellation("16qam", CLUSTERED), 3, None)] * 2, "groups": [("qpsk", 3, 2), ("bpsk", 2, 1)]}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), snr=st.floats(-5, 22), weights=st.permutations([0, 0.5, 1, 1]))
def test_every_reported_rate_is_that_of_the_plain_sum(shape, seed, snr, weights):
    users = [
        jp.User(random_channel(seed + k, 4, tx), alphabet, weight=weights[k], group_size=size)
        for k, (alphabet, tx, size) in enumerate(SHAPES[shape])
    ]
    problem = jp.Problem(users).with_snr(snr)
    report = jp.design_report(problem, KEY, exact=False, refine=False)
    whole = jp.Problem([dataclasses.replace(user, group_size=None) for user in problem.users])
    plain, baseline = (jp.asymptotic_rates(whole, each) for each in (report.precoders, jp.no_precoding(problem)))
    assert report.summary["converged"]
    np.testing.assert_allclose(report.summary["asymptotic_user_rates"], plain.user_rates, atol=0.01)
    for reported in (report.summary["asymptotic_weighted_sum_rate"], report.solution.weighted_sum_rate):
        assert reported == approx(plain.weighted_sum_rate, abs=0.01)
    assert report.solution.no_precoding_rate == approx(baseline.weighted_sum_rate, abs=0.01)


def test_a_user_without_weight_is_rated_by_its_own_complex_precoder():
    users = [jp.User(random_channel(k, 4, 3), SHAPES["axes"][0][0], weight=1 - k) for k in range(2)]
    problem = jp.Problem(users).with_snr(10)
    report = jp.design_report(problem, KEY, exact=False, refine=False)
    assert abs((users[1].channel.u_tx.conj().T @ report.precoders[1]).imag).max() > 0.1
    assert report.summary["asymptotic_user_rates"][1] == approx(
        jp.asymptotic_rates(problem, report.precoders).user_rates[1], abs=0.01
    )


@pytest.mark.slow
def test_an_own_alphabet_is_not_rated_as_uniform_qam():
    channel = jp.Channel.kronecker(np.eye(4), [[1, 0.5, 0.2], [0.5, 1, 0.5], [0.2, 0.5, 1]])
    problem = jp.Problem([jp.User(channel, MINE)]).with_snr(15)
    solution = jp.optimize(problem, KEY)
    assert solution.weighted_sum_rate == approx(jp.weighted_sum_rate(problem, solution.precoders), abs=0.01)
    assert solution.weighted_sum_rate > 7.43


def test_points_of_any_energy_send_the_users_power():
    louder = jp.Constellation("custom", 3 * np.array(jp.constellation("qpsk").points))
    problem = PAPER.with_modulation(louder)
    assert jp.weighted_sum_rate(problem, jp.no_precoding(problem)) == approx(4.3855, abs=0.005)


@pytest.mark.slow
def test_a_design_that_mixes_groups_is_a_start_as_it_is():
    problem = correlated(0.7, "64qam", 18)
    first = jp.optimize(problem, KEY)
    again = jp.optimize(problem, KEY, initial=first.precoders, starts=1)
    assert again.history[0] == approx(14.65, abs=0.02)
    assert again.weighted_sum_rate >= first.weighted_sum_rate - 1e-9
    assert again.converged
    with pytest.warns(UserWarning, match="user 1: initial mixes groups"):
        cut = jp.optimize(problem, KEY, initial=random_precoders(problem), starts=1)
    assert cut.weighted_sum_rate == approx(jp.weighted_sum_rate(problem, cut.precoders), abs=0.01)


@pytest.mark.parametrize("silent", ["user", "all", "stream", "mode"])
def test_a_start_with_something_silent_wakes_it(silent):
    plain, bases = jp.no_precoding(PAPER), [user.channel.u_tx for user in PAPER.users]
    initial = {
        "user": [plain[0], 0 * plain[1]],
        "all": [0 * block for block in plain],
        "stream": [block * np.array([[1, 0]]) for block in plain],
        "mode": [basis @ np.diag([0, 1]) @ basis.conj().T @ block for basis, block in zip(bases, plain, strict=True)],
    }
    for seed in range(3):
        solution = jp.optimize(PAPER, jax.random.key(seed), initial=initial[silent], starts=1)
        assert solution.converged
        assert solution.weighted_sum_rate == approx(5.617, abs=0.01)


@pytest.mark.slow
def test_a_start_keeps_its_own_grouping_of_the_eigenmodes():
    problem = jp.Problem([jp.User(random_channel(0, 4, 3), group_size=2)]).with_snr(5)
    (user,) = problem.users
    start = [np.sqrt(user.power / 3) * user.channel.u_tx[:, np.argsort(user.channel.coupling.sum(axis=0))]]
    solution = jp.optimize(problem, KEY, initial=start, starts=1)
    assert solution.history[0] == approx(jp.weighted_sum_rate(problem, start), abs=0.03)
    assert solution.weighted_sum_rate >= jp.weighted_sum_rate(problem, start)


def test_a_faint_mix_of_groups_counts_where_the_receiver_hears_it():
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 2), group_size=1)])
    leaky = np.array([[1, 5e-4], [0, 1]]) / 1.5
    assert jp.weighted_sum_rate(problem.with_powers(1), [leaky]) > 0
    with pytest.raises(ValueError, match="mixes groups"):
        jp.weighted_sum_rate(problem.with_powers(1e8), [1e4 * leaky])
