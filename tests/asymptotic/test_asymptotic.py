import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import (
    EXPECTED,
    approx,
    bpsk_by_quadrature,
    complex_normal,
    flat,
    load_case,
    random_channel,
    random_precoders,
    relative_error,
)
from scipy import optimize

import jaxprecode as jp

PAPER = jp.load_problem("paper")
gradient = jax.jit(jax.grad(jp.weighted_sum_rate, (0, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_cases(name):
    problem, precoders, expected_gradient = load_case(name)
    rates, tolerance = jp.asymptotic_rates(problem, precoders), 0.005 * float(problem.weights.sum())
    assert rates.converged
    assert rates.weighted_sum_rate == approx(EXPECTED[name]["weighted_sum_rate"], abs=tolerance)
    np.testing.assert_allclose(rates.user_rates, EXPECTED[name]["user_rates"], atol=0.005)
    if name in ("plain_10db", "weighted", "mixed", "ill_conditioned"):
        assert relative_error(jp.kkt_gradient(problem, precoders), expected_gradient) < 0.02


def test_a_third_fixed_point_wins_where_only_the_strong_users_are_decoded():
    """On an i.i.d. channel the system is scalar, so every solution can be found on a grid."""
    powers, copies = np.array([3e5, 10.0]), 3

    def rate_at(log_gain):
        gain = np.exp(log_gain)
        bits, mmse = np.array([bpsk_by_quadrature(min(gain * power / 2, 100)) for power in powers]).T
        return 2 * copies * bits.sum() + (gain - 1 - log_gain) / np.log(2), 1 / (1 + copies * powers @ mmse) - gain

    grid = np.linspace(-16, 0, 65)
    signs = np.sign([rate_at(x)[1] for x in grid])
    roots = [optimize.brentq(lambda x: rate_at(x)[1], *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))]
    rates = [rate_at(x)[0] for x in roots]
    users = [jp.User(jp.Channel.iid(1, 1), power=power) for power in powers for _ in range(copies)]
    problem = jp.Problem(users)
    assert len(rates) >= 3
    assert jp.weighted_sum_rate(problem, jp.no_precoding(problem)) == approx(min(rates), abs=0.03)


def test_gaussian_input_matches_monte_carlo_on_a_large_array():
    problem = jp.Problem([jp.User(random_channel(k, 24, 12), "gaussian") for k in range(2)]).with_snr(5)
    precoders, joint = random_precoders(problem), []
    for k, (user, precoder) in enumerate(zip(problem.users, precoders, strict=True)):
        fading = np.sqrt(user.channel.coupling) * complex_normal(k, 2000, 24, 12)
        joint.append(user.channel.u_rx @ fading @ user.channel.u_tx.conj().T @ precoder)
    joint = np.concatenate(joint, axis=2)
    bits = np.linalg.slogdet(np.eye(24) + joint @ joint.conj().swapaxes(1, 2))[1] / np.log(2)
    assert jp.weighted_sum_rate(problem, precoders) == approx(bits.mean(), abs=4 * bits.std() / np.sqrt(2000))


def test_low_and_high_snr_limits():
    low, high = PAPER.with_snr(-40), PAPER.with_snr(60)
    assert jp.weighted_sum_rate(low, jp.no_precoding(low)) == approx(2 * 2 * 1e-4 / np.log(2), rel=0.005)
    assert jp.weighted_sum_rate(high, jp.no_precoding(high)) == approx(8, abs=1e-6)


def test_the_order_of_users_does_not_matter():
    problem, precoders, _ = load_case("weighted")
    forth, back = (
        jp.asymptotic_rates(problem, precoders),
        jp.asymptotic_rates(jp.Problem(problem.users[::-1]), precoders[::-1]),
    )
    np.testing.assert_allclose(forth.user_rates, back.user_rates[::-1], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_rates_and_gradients_are_finite_at_any_snr(double):
    with jax.enable_x64(double):
        for snr in range(-40, 81, 10):
            problem = PAPER.with_snr(snr)
            beams = tuple(np.outer(block[:, 0], [1, 0.5j]) / 1.2 for block in random_precoders(problem))
            for precoders in (random_precoders(problem), beams):
                assert 0 < jp.weighted_sum_rate(problem, precoders) < 8.0001
                assert np.isfinite(flat(jax.tree.leaves(gradient(problem, precoders)))).all()
                assert np.isfinite(flat(jp.kkt_gradient(problem, precoders))).all()


def test_path_loss_changes_nothing_in_float32():
    faint = jp.Problem(
        [dataclasses.replace(user, channel=user.channel.scaled(1e-15)) for user in PAPER.users]
    ).with_snr(5)
    with jax.enable_x64(False):
        assert jp.weighted_sum_rate(faint, jp.no_precoding(faint)) == approx(4.3855, abs=0.005)


def test_gradients_in_statistics_and_weights():
    precoders, rule = random_precoders(PAPER), jp.GaussHermite(16)  # on whose nodes f is stationary to many digits
    slopes = jax.jit(jax.grad(jp.weighted_sum_rate), static_argnums=2)(PAPER, precoders, rule)
    # At equal weights the rate has a kink; the slope on the side of the users' own order is each one's rate.
    np.testing.assert_allclose(
        [user.weight for user in slopes.users], jp.asymptotic_rates(PAPER, precoders, rule).user_rates, atol=1e-7
    )

    def moved(step):
        first, channel = PAPER.users[0], PAPER.users[0].channel
        changed = jp.Channel(channel.u_rx, channel.u_tx, channel.coupling + step * np.array([[0, 1], [0, 0]]))
        return jp.weighted_sum_rate(
            jp.Problem([dataclasses.replace(first, channel=changed), PAPER.users[1]]), precoders, rule
        )

    assert slopes.users[0].channel.coupling[0, 1] == approx((moved(1e-4) - moved(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_vmap_and_a_gradient_in_the_powers():
    def rate(powers):
        problem = PAPER.with_streams(1).with_powers(powers)  # one stream, for which many nodes are cheap
        return jp.weighted_sum_rate(problem, jp.no_precoding(problem), jp.GaussHermite(64))

    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([[1.0, 2], [1.0001, 2], [0.9999, 2]]))
    assert slopes[0, 0] == approx((rates[1] - rates[2]) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_non_convergence_is_reported_also_under_jit():
    precoders = jp.no_precoding(PAPER)
    with pytest.raises(RuntimeError, match="did not converge"):
        jp.weighted_sum_rate(PAPER, precoders, max_iterations=2)
    both = jax.jit(
        lambda b: (jp.weighted_sum_rate(PAPER, b, max_iterations=2), jp.asymptotic_rates(PAPER, b, max_iterations=2))
    )
    rate, rates = both(precoders)
    assert np.isnan(rate)
    assert not rates.converged


def test_the_program_holds_one_set_of_sums_for_any_number_of_like_users():
    def products(users):
        problem = jp.Problem([jp.User(jp.Channel.iid(4, 2))] * users)
        return jax.jit(jp.weighted_sum_rate).lower(problem, jp.no_precoding(problem)).as_text().count("dot_general")

    assert products(3) == products(12)


def test_precoders_over_their_power_get_a_warning():
    with pytest.warns(UserWarning, match="user 2: precoder uses the power"):
        jp.weighted_sum_rate(PAPER, [np.eye(2) / 2, 2 * np.eye(2)])


@pytest.mark.slow
def test_groups_add_up_to_the_full_sum_and_may_not_mix():
    channel = jp.Channel(np.eye(4), np.eye(4), np.outer(np.ones(4), [2, 1, 0.6, 0.3]))
    full, grouped = (jp.Problem([jp.User(channel, power=4, group_size=size)]) for size in (4, 2))
    precoder = np.zeros((4, 4), complex)
    precoder[[0, 3], :2], precoder[[1, 2], 2:] = complex_normal(0, 2, 2, 2)
    precoder *= 2 / np.linalg.norm(precoder)
    assert jp.weighted_sum_rate(grouped, [precoder]) == approx(jp.weighted_sum_rate(full, [precoder]), abs=0.005)
    with pytest.raises(ValueError, match="user 1: precoder mixes groups"):
        jp.weighted_sum_rate(grouped, random_precoders(grouped))


def test_the_gradient_of_a_large_alphabet_keeps_double_precision():
    channel = jp.Channel.kronecker(np.eye(4), np.diag([1.6, 1.2, 0.8, 0.4]))
    problem = jp.Problem([jp.User(channel, "8psk", 1.0)])
    (plain,) = jp.no_precoding(problem)
    slopes = [jp.kkt_gradient(problem, [plain * (1 + step * 1e-7)], rule=jp.Sobol(2048))[0] for step in range(5)]
    assert np.abs(np.diff(slopes, 2, axis=0)).max() < 1e-11


@pytest.mark.slow
def test_the_gradient_of_the_largest_sums_keeps_few_of_their_steps():
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 4), "16qam")] * 4)
    slope = jax.grad(lambda precoders: jp.weighted_sum_rate(problem, precoders, jp.Sobol(1024)))
    program = jax.jit(slope).lower(jp.no_precoding(problem)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**31
