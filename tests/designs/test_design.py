import jax
import numpy as np
import optax
import pytest
from references import approx, complex_normal, random_channel

import jaxprecode as jp

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
# The best of several starts of a separate implementation.
OPTIMA = {-10: 0.824, -5: 1.845, 0: 3.467, 2.5: 4.486, 5: 5.617, 7.5: 6.820, 10: 7.908, 12.5: 7.997, 15: 8, 20: 8}


def used_powers(precoders):
    return [np.linalg.norm(block) ** 2 for block in precoders]


@pytest.mark.slow
@pytest.mark.parametrize("snr", OPTIMA)
def test_default_designs_reach_the_optimum_for_every_seed(snr):
    problem = PAPER.with_snr(snr)
    for seed in range(5):
        solution = jp.optimize(problem, jax.random.key(seed))
        assert solution.converged
        assert solution.weighted_sum_rate == approx(OPTIMA[snr], abs=0.03 if snr == 10 else 0.01)
        assert solution.weighted_sum_rate >= solution.no_precoding_rate
        np.testing.assert_allclose(used_powers(solution.precoders), problem.powers, rtol=1e-9)


def test_a_solution_describes_itself():
    problem = PAPER.with_snr(5)
    solution = jp.optimize(problem, KEY)
    assert solution.weighted_sum_rate == approx(jp.weighted_sum_rate(problem, solution.precoders), abs=1e-8)
    assert solution.history[-1] == solution.history[solution.steps] != solution.weighted_sum_rate
    assert solution.history[0] < solution.history[-1]
    assert solution.kkt_residual < 0.03
    assert solution.message.startswith("converged")
    ahead, behind = (
        jp.optimize(problem.with_powers(factor * problem.powers), KEY).weighted_sum_rate for factor in (1.1, 0.9)
    )
    assert solution.multipliers @ problem.powers == approx((ahead - behind) / 0.2, rel=0.03)


def test_a_user_without_weight_or_power_is_harmless():
    alone = jp.optimize(PAPER.with_weights([1, 0]), KEY), jp.optimize(PAPER.with_powers([PAPER.users[0].power, 0]), KEY)
    assert all(solution.converged for solution in alone)
    assert alone[0].weighted_sum_rate == approx(alone[1].weighted_sum_rate, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("snr", [-10, 7.5])
def test_algorithm_1_reaches_the_optimum_and_never_falls(snr):
    solution = jp.optimize(PAPER.with_snr(snr), KEY, method="paper")
    assert solution.converged
    assert solution.weighted_sum_rate == approx(OPTIMA[snr], abs=0.01)
    assert np.all(np.diff(solution.history) >= 0)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.03), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_can_be_used(optimizer):
    solution = jp.optimize(PAPER, KEY, method=optimizer, starts=1, max_steps=120)
    assert solution.weighted_sum_rate == approx(OPTIMA[0], abs=0.01)


@pytest.mark.slow
def test_a_step_limit_is_reported_under_jit_and_vmap():
    design = jax.jit(jax.vmap(lambda snr: jp.optimize(PAPER.with_snr(snr), KEY, starts=1, max_steps=2)))
    solutions = design(np.array([0.0, 5.0]))
    assert not solutions.converged.any()
    assert np.all(solutions.status == int(jp.Status.STEP_LIMIT))


@pytest.mark.slow
def test_many_antennas_are_grouped_strong_with_weak():
    gains = 0.6 ** np.arange(7)
    problem = jp.Problem([jp.User(jp.Channel(np.eye(8), np.eye(7), np.outer(np.ones(8), gains)), "16qam")]).with_snr(8)
    solution = jp.optimize(problem, KEY, starts=1)
    assert solution.converged
    assert solution.weighted_sum_rate > solution.no_precoding_rate + 0.5
    modes = [
        np.flatnonzero(np.abs(solution.precoders[0][:, first : first + 2]).sum(axis=1)).tolist()
        for first in (0, 2, 4, 6)
    ]
    assert modes == [[0, 6], [1, 5], [2, 4], [3]]


def test_the_gaussian_design_matches_a_search_over_power_splits():
    channel = jp.Channel(np.eye(2), np.eye(2), [[2, 0.5], [1, 0.3]])
    design = jp.design_scheme("gp", jp.Problem([jp.User(channel, power=6)]), KEY)
    draws, splits = np.sqrt(channel.coupling) * complex_normal(0, 20_000, 2, 2), np.linspace(0, 6, 61)
    rates = [
        np.linalg.slogdet(np.eye(2) + (draws * [p, 6 - p]) @ draws.conj().swapaxes(1, 2))[1].mean() for p in splits
    ]
    assert design.converged
    best = splits[np.argmax(rates)]
    np.testing.assert_allclose(np.abs(design.precoders[0]) ** 2, np.diag([best, 6 - best]), atol=0.12)


def test_mercury_water_filling_is_the_best_diagonal_design():
    problem = PAPER.with_snr(10)
    design = jp.design_scheme("mercury", problem, KEY)

    def diagonal(shares):
        return [
            u.channel.u_tx * np.sqrt(u.power * np.array([s, 1 - s])) for u, s in zip(problem.users, shares, strict=True)
        ]

    grid = max(jp.weighted_sum_rate(problem, diagonal(np.array(pair) / 10)) for pair in np.ndindex(11, 11))
    assert grid - 0.005 < jp.weighted_sum_rate(problem, design.precoders) < grid + 0.03
    for user, block in zip(problem.users, design.precoders, strict=True):
        assert np.count_nonzero(np.abs(user.channel.u_tx.conj().T @ block) > 1e-9) <= 2


def test_refinement_reaches_the_exact_optimum_at_15_db():
    problem = PAPER.with_snr(15)
    refined = jp.refine(problem, jp.optimize(problem, KEY).precoders, KEY)
    assert refined.improved
    assert jp.exact_rate(problem, refined.precoders, jax.random.key(1)).sum_rate > 7.78
    np.testing.assert_allclose(used_powers(refined.precoders), problem.powers, rtol=1e-9)


@pytest.mark.slow
def test_refinement_is_dropped_if_it_loses_on_held_out_samples():
    samples = complex_normal(0, 64, 1, 2) * [1, 0.01]
    held_out = np.arange(64) // 2 % 4 == 2
    samples[held_out] = samples[held_out, :, ::-1]
    problem, given = jp.Problem([jp.User(jp.Channel.fit(samples), streams=1)]), [np.array([[0.6], [0.8]])]
    refined = jp.refine(problem, given, KEY, steps=100, starts=1)
    assert not refined.improved
    assert refined.gain < -0.1
    np.testing.assert_array_equal(refined.precoders[0], given[0])


def test_a_known_channel_with_gaussian_input_is_water_filled():
    channel = random_channel(0, 2, 2).u_rx @ np.diag([2, 1]) @ random_channel(1, 2, 2).u_tx
    design = jp.instantaneous_design([channel], KEY, "gaussian", powers=2)
    level = (2 + 1 / 4 + 1) / 2
    assert design.converged
    assert design.weighted_sum_rate == approx(np.log2(4 * level * level), abs=1e-3)


@pytest.mark.slow
def test_square_qam_is_designed_on_its_axes_and_rated_as_by_the_full_sum():
    even = random_channel(0, 4, 3)
    problem = jp.Problem([jp.User(jp.Channel(even.u_rx, even.u_tx, even.coupling * [[1, 0.2, 0.02]]), "16qam")])
    problem = problem.with_snr(8)
    solution = jp.optimize(problem, KEY)
    assert np.abs((problem.users[0].channel.u_tx.conj().T @ solution.precoders[0]).imag).max() < 1e-9
    assert solution.weighted_sum_rate == approx(jp.weighted_sum_rate(problem, solution.precoders), abs=0.01)
    assert solution.weighted_sum_rate > solution.no_precoding_rate + 0.05


def test_a_real_precoder_may_mix_automatic_groups_and_a_complex_one_may_not():
    """Nearly the same precoder takes the sum over groups, or that on the axes."""
    problem = jp.Problem([jp.User(random_channel(0, 4, 3), "64qam")]).with_snr(15)
    grouped, basis = np.asarray(jp.no_precoding(problem)[0]), problem.users[0].channel.u_tx
    nudge = 0.003 * np.linalg.norm(grouped) * basis @ (1 - np.abs(basis.conj().T @ grouped).round(9).astype(bool))
    rates = [jp.weighted_sum_rate(problem, [0.999 * grouped + size * nudge]) for size in (0, 1)]
    assert 0 < abs(rates[0] - rates[1]) < 0.01
    with pytest.raises(ValueError, match="mixes groups"):
        jp.weighted_sum_rate(problem, [0.999 * grouped + 1j * nudge])


@pytest.mark.slow
def test_a_full_search_mixes_the_axes_and_gains_by_it():
    problem = jp.Problem([jp.User(jp.Channel.kronecker(np.eye(4), np.diag([1, 0.1, 0.02])), "16qam")]).with_snr(14)
    real, full = (jp.optimize(problem, KEY, starts=2, rule=jp.Sobol(1024), full_search=each) for each in (False, True))
    # Unlike B itself, BᴴB does not see the phases of the eigenmodes, which any start has at random.
    mixing = [abs((block.conj().T @ block).imag).max() for block in (real.precoders[0], full.precoders[0])]
    assert mixing[0] < 1e-9 and mixing[1] > 0.03
    assert full.converged and full.weighted_sum_rate > real.weighted_sum_rate + 0.04


@pytest.mark.slow
def test_refinement_takes_a_gaussian_user():
    first, second = jp.load_problem("paper", 5).users
    problem = jp.Problem([first, jp.User(second.channel, "gaussian", second.power)])
    assert jp.refine(problem, jp.no_precoding(problem), KEY, steps=40, starts=1).improved
