import jax
import numpy as np
import pytest
from references import EXPECTED, approx, bpsk_by_quadrature, load_case, random_channel, random_precoders
from scipy import special

import jaxprecode as jp
from jaxprecode._jax.numerics import without_idle_outputs
from jaxprecode.exact.batch import Batch, Wanted
from jaxprecode.model.draws import joint_channel
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.uses import Portion

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EXPECTED if "exact_sum_rate" in EXPECTED[name]])
def test_reference_cases(name):
    problem, precoders, _ = load_case(name)
    found, expected = jp.exact_rate(problem, precoders, KEY, precision=0.01), EXPECTED[name]
    assert found.converged
    assert found.sum_rate == approx(
        expected["exact_sum_rate"], abs=4 * np.hypot(found.standard_error, expected["exact_standard_error"])
    )
    assert found.weighted_sum_rate == approx(found.user_rates @ problem.weights, abs=1e-6)


def test_the_standard_error_matches_the_scatter():
    problem, precoders, _ = load_case("weighted")
    runs = [jp.exact_rate(problem, precoders, jax.random.key(seed)) for seed in range(30)]
    ratio = np.std([run.sum_rate for run in runs], ddof=1) / np.mean([run.standard_error for run in runs])
    assert 0.7 < ratio < 1.35


def test_the_target_precision_is_reached_or_reported():
    problem, precoders, _ = load_case("weighted")
    assert jp.exact_rate(problem, precoders, KEY, precision=0.0015).standard_error <= 0.0015
    assert not jp.exact_rate(problem, precoders, KEY, precision=1e-6, max_draws=1).converged


def test_samples_are_used_as_they_are_and_the_heavier_user_is_decoded_last():
    constant = jp.Channel.fit(np.ones((30, 1, 1)))
    problem = jp.Problem([jp.User(constant, "gaussian", 3, weight=1), jp.User(constant, "bpsk", 1, weight=2)])
    found = jp.exact_rate(problem, jp.no_precoding(problem), KEY, precision=0.001)
    assert found.user_rates[1] == approx(bpsk_by_quadrature(1)[0], abs=0.003)
    assert found.sum_rate == approx(2 + bpsk_by_quadrature(1 / 4)[0], abs=0.003)


def test_gaussian_input_on_rayleigh_fading_matches_the_closed_form():
    problem = jp.Problem([jp.User(jp.Channel.iid(1, 1), "gaussian", 5)])
    found = jp.exact_rate(problem, jp.no_precoding(problem), KEY)
    assert found.sum_rate == approx(np.exp(0.2) * special.exp1(0.2) / np.log(2), abs=4 * found.standard_error)


@pytest.mark.slow
def test_a_large_joint_alphabet_gets_the_middle_of_the_bounds():
    """Nine users on orthogonal channels, so that the rate is a sum of scalar ones."""
    users = [jp.User(jp.Channel.fit(np.tile(np.eye(9)[:, [k]], (30, 1, 1))), "qpsk", 2) for k in range(9)]
    found = jp.exact_rate(jp.Problem(users), [np.sqrt([[2.0]])] * 9, KEY)
    assert found.standard_error < 0.04
    assert found.sum_rate == approx(18 * bpsk_by_quadrature(1)[0], abs=4 * found.standard_error)


@pytest.mark.parametrize(("rx", "streams"), [(2, (2, 2)), (6, (1, 3, 1))])
def test_a_prefix_of_few_streams_has_the_rate_of_the_whole_sum(rx, streams):
    @jax.jit
    def both(problem, precoders):
        batch = Batch.full_sum(problem)
        uses = batch.uses(problem, KEY, Portion())
        channel = without_idle_outputs(joint_channel(uses.channels, precoders))

        def rates(wanted):
            sets = Prefixes.of(problem).members
            return jax.lax.map(lambda members: batch.rated(problem, channel, uses, members, wanted)[0], sets)

        return rates(Wanted()), rates(Wanted(slopes=True))  # which skips no streams

    for seed, snr_db in enumerate((-20, 0, 10, 20, 70)):
        weights = np.roll(np.arange(1.0, len(streams) + 1), seed)
        problem = jp.Problem(jp.User(random_channel([seed, k], rx, own)) for k, own in enumerate(streams))
        problem = problem.with_weights(weights).with_snr(snr_db)
        np.testing.assert_allclose(*both(problem, random_precoders(problem, seed)), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 64, 1500])
def test_it_takes_exactly_the_draws_asked_for_and_is_unbiased(draws):
    problem, precoders, _ = load_case("weighted")
    keys, expected = jax.random.split(KEY, 6000 // draws + 8), EXPECTED["weighted"]
    found = jax.jit(jax.vmap(lambda key: jp.exact_rate(problem, precoders, key, draws=draws)))(keys)
    assert np.all(found.draws == draws)
    error = np.hypot(np.std(found.sum_rate, ddof=1) / len(keys) ** 0.5, expected["exact_standard_error"])
    assert found.sum_rate.mean() == approx(expected["exact_sum_rate"], abs=4 * error)
    assert error < 0.03


@pytest.mark.parametrize("most", [64, 20_000])
def test_max_draws_is_a_limit(most):
    problem, precoders, _ = load_case("weighted")
    found = jp.exact_rate(problem, precoders, KEY, precision=1e-6, max_draws=most)
    assert most / 2 < found.draws <= most and not found.converged
