"""The true gradient from the posterior, against autodiff of the full sum and against differences of the bounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import OPTIMISED, complex_normal, flat, random_channel, random_precoders

import jaxprecode as jp
from jaxprecode._jax.numerics import take
from jaxprecode.exact.batch import Batch, Wanted
from jaxprecode.exact.rounds import Work, rate_round

KEY, BATCHES = jax.random.key(0), 48
SAMPLES = complex_normal(0, 3, 40, 4, 2) * np.array([1, 0.4])
LARGE = jp.Problem.from_samples(SAMPLES, snr_db=4, modulation=["16qam", "8psk", "qpsk"]).with_weights([1, 2, 1.5])


def gradient(on_key, seed):
    """Its mean over keys, with the length of its standard error."""
    found = jax.jit(lambda keys: jax.lax.map(on_key, keys))(jax.random.split(jax.random.key(seed), BATCHES))
    found = np.concatenate([np.reshape(each, (BATCHES, -1)) for each in found], axis=1)
    return found.mean(axis=0), np.sqrt(found.var(axis=0).sum() / BATCHES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rx", "modulations", "batches"),
    [(2, ("qpsk", "8psk"), (Batch(256, (8,)), Batch(256))), (5, ("16qam", "gaussian"), (Batch(256, (8,)),))],
)
def test_the_posterior_gives_the_derivative_of_the_full_sum(rx, modulations, batches):
    users = [jp.User(random_channel(k, rx, 2), name, weight=1 + k) for k, name in enumerate(modulations)]
    problem = jp.Problem(users).with_snr(6)
    precoders = tuple(map(jnp.asarray, random_precoders(problem)))

    def by_autodiff(key):
        return jax.grad(lambda blocks: jp.exact_rate(problem, blocks, key, draws=256).weighted_sum_rate)(precoders)

    def from_posterior(batch, key):
        work = Work(batches=1, wanted=Wanted(slopes=True))
        return rate_round(batch, lambda blocks: (problem, blocks), precoders, key, 0, work)[1]

    expected, error = gradient(by_autodiff, 0)
    for batch in batches:
        found, own_error = gradient(functools.partial(from_posterior, batch), 1)
        assert np.linalg.norm(found - expected) < 2.5 * np.hypot(error, own_error) < 0.15 * np.linalg.norm(expected)


@pytest.mark.slow
def test_beyond_the_full_sum_it_agrees_with_differences_of_the_bounds():
    assert np.prod([float(stream.size) for stream in LARGE.alphabet]) > 65_536
    precoders = tuple(map(jnp.asarray, random_precoders(LARGE)))
    turns = [complex_normal(k + 5, 2, 2) * np.linalg.norm(b) / 4 + b / 2 for k, b in enumerate(precoders)]

    def moved(x):
        """Along precoders, the weak antenna's samples and one weight."""
        samples = SAMPLES * jnp.stack([1, 1 + x[1]])[None, None, None]
        users = [
            jp.User(jp.Channel.fit(own), user.modulation, power=100.0, weight=user.weight + x[2] * (k == 0))
            for k, (own, user) in enumerate(zip(samples, LARGE.users, strict=True))
        ]
        return jp.Problem(users), [b + x[0] * turn for b, turn in zip(precoders, turns, strict=True)]

    def rates(x):
        found = jp.exact_rate(*moved(x), KEY, draws=8192)
        return jnp.stack([found.sum_rate, found.weighted_sum_rate])

    def middle(x):
        found = jp.rate_bounds(*moved(x), KEY, precision=0, budget=10, max_draws=2048, max_particles=32)
        return np.array([found.lower + found.upper, found.weighted_lower + found.weighted_upper]) / 2

    slopes = jax.jit(jax.jacrev(rates), compiler_options=OPTIMISED)(np.zeros(3))
    differences = np.stack([(middle(step) - middle(-step)) / 0.3 for step in 0.15 * np.eye(3)], axis=1)
    assert np.all(abs(differences[1]) > 1)
    # The Monte Carlo error of their difference is about 2 % of the largest slope.
    np.testing.assert_allclose(slopes, differences, atol=0.04 * abs(differences).max())


@pytest.mark.slow
def test_beyond_the_full_sum_the_statistics_have_a_first_derivative_only():
    problem = LARGE.without_samples()
    precoders = tuple(map(jnp.asarray, random_precoders(problem)))

    def rate(problem, precoders):
        return jp.exact_rate(problem, precoders, KEY, max_draws=512).weighted_sum_rate

    slopes = jax.jit(jax.vmap(jax.grad(rate, (0, 1)), (None, 0)), compiler_options=OPTIMISED)
    in_problem, in_precoders = take(slopes(problem, tuple(block[None] for block in precoders)), 0)
    # The rate depends on √G B alone, so on any draws, scaling G by 1 + 2ε is scaling B by 1 + ε.
    for user, own, block, slope in zip(problem.users, in_problem.users, precoders, in_precoders, strict=True):
        along_gain = 2 * np.sum(own.channel.coupling * user.channel.coupling)
        assert along_gain == pytest.approx((flat([slope]) @ flat([block])).real, rel=1e-6)
        assert along_gain > 0.5
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: rate(problem, [x * block for block in precoders])), 1.0)
