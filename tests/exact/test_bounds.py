"""The bounds on the true rate, against a sum over the whole joint alphabet in NumPy."""

import functools
import itertools

import jax
import numpy as np
import pytest
from references import complex_normal, equations_in, model_draws, random_precoders
from scipy import special

import jaxprecode as jp
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.monte_carlo import unasked_rate
from jaxprecode.exact.particles import Branches, particle_sums, triangular

KEY = jax.random.key(0)
SIGMAS = 4


def set_rates(links, alphabets):
    """log p(y | d) − log p(y) of each draw in bits. Gaussian streams are part of the noise in p(y)."""
    count, rx, _ = links.shape
    rng, is_finite = np.random.default_rng(0), np.array([len(points) > 0 for points in alphabets])
    vectors = np.array(list(itertools.product(*filter(len, alphabets))), complex)
    left, sizes, _ = np.linalg.svd(links * ~is_finite)
    variances = 1 + np.pad(sizes, ((0, 0), (0, rx - sizes.shape[1]))) ** 2
    whitened = left.conj().mT @ links[..., is_finite] / np.sqrt(variances)[..., None]
    signals, noise = whitened @ vectors.T, complex_normal(1, count, rx)
    received = signals[np.arange(count), :, rng.integers(len(vectors), size=count)] + noise
    scores = np.sum(abs(noise) ** 2, axis=1)[:, None] - np.sum(abs(received[..., None] - signals) ** 2, axis=1)
    return (np.log(variances).sum(axis=1) + np.log(len(vectors)) - special.logsumexp(scores, axis=1)) / np.log(2)


def full_sum(problem, precoders, count=8000):
    """The sum, the weighted sum and each user's rate, and their standard errors."""
    users, weights = problem.users, np.asarray(problem.weights, float)
    links = [
        (
            model_draws(user.channel, count, [7, k])
            if user.channel.samples is None
            else np.resize(user.channel.samples, (count, *user.channel.coupling.shape))
        )
        @ np.asarray(precoders[k])
        for k, user in enumerate(users)
    ]
    order, rates, before = np.argsort(-weights, kind="stable"), np.zeros((len(users), count)), 0
    for place, k in enumerate(order, 1):
        alphabets = [users[j].modulation.points for j in order[:place] for _ in range(users[j].streams)]
        joint = set_rates(np.concatenate([links[j] for j in order[:place]], axis=2).astype(complex), alphabets)
        rates[k], before = joint - before, joint
    rows = np.vstack([rates.sum(axis=0), weights @ rates, rates])
    return rows.mean(axis=1), rows.std(axis=1) / np.sqrt(count)


def sides(bounds):
    return (
        np.hstack([bounds.lower, bounds.weighted_lower, bounds.user_lower]),
        np.hstack([bounds.upper, bounds.weighted_upper, bounds.user_upper]),
        np.hstack([bounds.standard_error, bounds.weighted_standard_error, bounds.user_standard_errors]),
    )


def assert_encloses(problem, precoders, double=True, **options):
    truth, truth_error = full_sum(problem, precoders)
    with jax.enable_x64(double):
        bounds = jp.rate_bounds(problem, precoders, jax.random.key(0), **options)
    lower, upper, error = sides(bounds)
    assert lower.dtype == (np.float64 if double else np.float32)
    # Errors too rare for either side to draw leave no trace in a standard error.
    slack = SIGMAS * np.hypot(error, truth_error) + 1e-3 * np.minimum(truth, 1).clip(1e-3)
    assert np.all(lower <= truth + slack), (lower, truth, slack)
    assert np.all(upper >= truth - slack), (upper, truth, slack)
    assert np.all(error < 0.05)
    return bounds


def mixed(snr_db, weights=(1, 3, 2)):
    """Four streams on two antennas."""
    users = zip(("8psk", "gaussian", "16qam"), (1, 2, 1), weights, strict=True)
    return jp.Problem(
        jp.User(jp.Channel.iid(2, 2), name, weight=weight, streams=streams) for name, streams, weight in users
    ).with_snr(snr_db)


def qpsk(snr_db, weights=(1, 1), coupling=((1, 1), (1, 1))):
    channel = jp.Channel(np.eye(2), np.eye(2), coupling)
    return jp.Problem(jp.User(channel, weight=weight) for weight in weights).with_snr(snr_db)


few_particles = functools.partial(jp.rate_bounds, key=KEY, max_particles=2)
SHORT = {"precision": 0, "max_draws": 16_384}


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("snr_db", "weights"),
    [(-40, (1, 3, 2)), (0, (2, 1, 3)), (12, (3, 1, 2)), (25, (1, 1, 0)), (80, (3, 1, 2)), (80, (1, 3, 2))],
)
def test_bounds_enclose_mixed_alphabets_on_too_few_antennas(snr_db, weights, double):
    problem = mixed(snr_db, weights)
    assert_encloses(problem, random_precoders(problem), double, max_particles=4, **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-40, 8, 80])
@pytest.mark.parametrize("kind", ["singular channel", "equal columns", "silent user", "silent stream"])
def test_bounds_enclose_degenerate_problems(kind, snr_db):
    problem = qpsk(snr_db, (1, 2), np.diag([4, 0]) if kind == "singular channel" else np.ones((2, 2)))
    first, second = random_precoders(problem)
    changed = {"equal columns": second[:, [0, 0]] / 2, "silent user": 0 * second, "silent stream": second * [1, 0]}
    assert_encloses(problem, (first, changed.get(kind, second)), max_particles=2, **SHORT)


def test_each_bound_fails_if_built_the_other_way_round():
    """`rate_bounds` sorts its two sides, so only the runs themselves can show which is which."""
    count, points = 8000, np.array(jp.constellation("qpsk").points)
    links, noise = 1.5 * complex_normal(2, count, 2, 4), complex_normal(4, count, 2)
    sent = np.random.default_rng(3).choice(points, (count, 4))

    @jax.jit
    def both_runs(links, sent, noise):
        tree = triangular(links, sent, noise, np.ones(4, bool), np.ones(4, bool))
        return particle_sums(tree, Branches.of(qpsk(0)), 4, 2, jax.random.uniform(KEY, (8, count)))[:2]

    forced, free = np.asarray(both_runs(links, sent, noise))
    misses = links @ (sent[..., None] - np.array(list(itertools.product(points, repeat=4))).T) + noise[..., None]
    truth = special.logsumexp(-np.sum(abs(misses) ** 2, axis=1), axis=1) + np.sum(abs(noise) ** 2, axis=1)
    # The rate falls as the sum rises, so the forced run is no upper bound, and the free run no lower one.
    for log_ratio in (truth - forced, free - truth):
        assert log_ratio.mean() < -2 * SIGMAS * log_ratio.std() / np.sqrt(count)
        # Jensen's inequality makes them bounds only if these ratios are unbiased.
        assert abs(np.exp(log_ratio).mean() - 1) < SIGMAS * np.exp(log_ratio).std() / np.sqrt(count) < 0.1


def test_the_defaults_reach_their_target():
    problem = qpsk(8, (1, 2))
    bounds = assert_encloses(problem, random_precoders(problem))
    assert bounds.converged
    assert "reached the target" in bounds.message
    assert max(bounds.upper - bounds.lower, bounds.standard_error) <= 0.025


def test_it_says_when_the_budget_or_the_particles_fall_short():
    problem = qpsk(8)
    run = functools.partial(few_particles, problem, random_precoders(problem))
    least, more, loose = run(budget=0), run(budget=0.02), run(precision=8)
    for bounds in (least, more):
        assert not bounds.converged
        assert "stopped at the budget" in bounds.message
        assert bounds.upper - bounds.lower > 0.025
        assert bounds.particles == 2
    assert more.draws > least.draws == loose.draws > 0
    assert more.standard_error < least.standard_error
    assert loose.converged


@pytest.mark.parametrize("option", [{"precision": -1}, {"budget": np.nan}, {"max_particles": 0}, {"max_draws": 0}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jp.rate_bounds(qpsk(0), random_precoders(qpsk(0)), KEY, **option)


def test_a_vmap_of_bounds_still_branches_between_numbers_of_particles():
    """A batched switch would run them all, which takes forty times as long."""

    def branches(jaxpr):
        return [len(each.params["branches"]) for each in equations_in(jaxpr) if each.primitive.name == "cond"]

    def lower(snr_db):
        problem = jp.load_problem("paper").with_snr(snr_db)
        return jp.rate_bounds(problem, jp.no_precoding(problem), jax.random.key(0)).lower

    assert 3 in branches(jax.make_jaxpr(jax.vmap(lower))(np.arange(2.0)).jaxpr)  # for 32, 128 and 512


@pytest.mark.slow
def test_a_sweep_narrows_bounds_that_few_particles_leave_wide():
    users = [jp.User(jp.Channel.local_scattering(12, 4, angle, 0, 0.2), "16qam") for angle in (-0.4, 0, 0.4)]
    problem, key = jp.Problem(users).with_snr(15), jax.random.key(0)
    (row,) = jp.sweep(problem, [15], key, schemes=["np"])
    precoders = jax.device_get(jp.no_precoding(problem))
    quick = unasked_rate(problem, precoders, key, Batch.quick(problem), None)
    assert abs(row["sum_rate"] - quick.sum_rate) < quick.gap / 2
    assert row["standard_error"] < 0.6 * quick.standard_error
