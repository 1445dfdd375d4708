import dataclasses

import jax
import numpy as np
import pytest
import scipy.io
from references import approx

import jaxprecode as jp
from jaxprecode.errors import InputError
from jaxprecode.learning.drops import pool_of

KEY = jax.random.key(0)


def drop(seed, snr_db=None, rx=2):
    rng = np.random.default_rng(seed)
    angles = rng.uniform([-1, -1, 0.1], [1, 1, 0.4], (2, 3))
    problem = jp.Problem(jp.User(jp.Channel.local_scattering(rx, 2, *own)) for own in angles)
    return problem.with_snr(rng.uniform(-5, 5) if snr_db is None else snr_db)


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def true_rate(problem, precoders):
    return float(jp.exact_rate(problem, precoders, KEY).sum_rate)


@pytest.fixture(scope="module")
def designer():
    return jp.train_designer([drop(seed) for seed in range(200)], KEY, steps=300)


def test_it_gets_nearly_all_of_the_searchs_gain_and_states_the_rates_of_unseen_drops(designer):
    new = [drop(seed) for seed in range(1000, 1004)]
    schemes = jp.no_precoding, designer, lambda problem: jp.optimize(problem, KEY).precoders
    plain, learned, searched = (np.mean([true_rate(each, scheme(each)) for each in new]) for scheme in schemes)
    assert learned - plain > 0.95 * (searched - plain) > 0.5
    unseen = pool_of([drop(seed) for seed in range(200)], jax.random.split(KEY, 4)[0]).unseen
    members = [jax.tree.map(lambda leaf, n=n: leaf[n], unseen) for n in range(40)]
    for stated, scheme in ((designer.rate, designer), (designer.baseline, jp.no_precoding)):
        rates = [true_rate(each, scheme(each)) for each in members]
        assert stated.sum_rate == pytest.approx(np.mean(rates), abs=0.03)
        assert stated.standard_error == pytest.approx(np.std(rates, ddof=1) / 40**0.5, rel=0.05)
        assert f"{stated.sum_rate:.3f}" in str(designer)


def test_it_spends_the_power_and_follows_the_users_order_and_a_rotation(designer):
    problem = drop(1000)
    first, second = designer(problem)
    np.testing.assert_allclose([np.sum(abs(first) ** 2), np.sum(abs(second) ** 2)], problem.powers)
    np.testing.assert_allclose(designer(jp.Problem(problem.users[::-1])), [second, first], atol=1e-10)
    turn, user = np.array([[0.6, 0.8j], [0.8j, 0.6]]), problem.users[0]
    own = user.channel
    turned = dataclasses.replace(user, channel=jp.Channel(own.u_rx, turn @ own.u_tx[:, ::-1], own.coupling[:, ::-1]))
    np.testing.assert_allclose(designer(jp.Problem([turned, problem.users[1]]))[0], turn @ first, atol=1e-10)


def test_it_works_under_jit_vmap_and_grad(designer):
    problems = [drop(1000), drop(1001, 30)]
    precoders, covered = jax.jit(jax.vmap(lambda d, p: (d(p), d.covers(p)), (None, 0)))(designer, stacked(problems))
    np.testing.assert_allclose([each[0] for each in precoders], designer(problems[0]), atol=1e-10)
    assert covered.tolist() == [True, False]

    @jax.jit
    def entry(own, snr_db):
        return own(problems[0].with_snr(snr_db))[0][0, 0].real

    in_designer, in_snr = jax.jit(jax.grad(entry, (0, 1)))(designer, 1.0)
    assert in_snr == approx((entry(designer, 1.0001) - entry(designer, 0.9999)) / 2e-4, rel=1e-5)
    moved = jax.tree.map(lambda value, slope: value + 1e-7 * slope, designer, in_designer)
    squares = sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(in_designer))
    assert (entry(moved, 1.0) - entry(designer, 1.0)) / 1e-7 == approx(squares, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (drop(0, 12), "user 1's SNR is 12 dB"),
        (drop(0).with_snr([4, -4]), "user 2's SNR against the strongest"),
        (drop(0).with_weights([1, 0.5]), "user 2's weight"),
        (jp.Problem([jp.User(jp.Channel.iid(2, 2))] * 2), "strongest transmit eigenmode is 0.5"),
        (drop(0, rx=4), "4 receive antennas, and not 2"),
        (drop(0).with_modulation("16qam"), "another modulation"),
        (drop(0).with_streams([2, 1]), "user 2 has 1 streams"),
        (jp.Problem(drop(0).users[:1]), "1 users, and not 2"),
    ],
)
def test_an_unlike_problem_is_refused_with_the_cause(designer, problem, cause):
    with pytest.raises(InputError, match=cause):
        designer(problem)
    assert not designer.covers(problem)


def test_new_drops_of_its_family_are_covered_whatever_their_units_and_labels(designer):
    assert all(designer.covers(drop(seed)) for seed in range(1000, 1100))
    far = jp.Problem(jp.User(user.channel.scaled(1e-9), "qpsk-nr", 1e9 * user.power, 5) for user in drop(0).users)
    np.testing.assert_allclose(designer(far), 1e9**0.5 * np.array(designer(drop(0))), rtol=1e-8)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_it_is_saved_whole(designer, tmp_path, suffix):
    jp.save_designer(path := tmp_path / f"designer.{suffix}", designer)
    loaded = jp.load_designer(path)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, designer))
    assert str(loaded) == str(designer)
    arrays = dict(np.load(path, allow_pickle=False)) if suffix == "npz" else scipy.io.loadmat(path)
    assert arrays["format_version"] == 5
    with pytest.raises(InputError, match="load_designer reads it"):
        jp.load_problem(path)


def test_a_damaged_file_or_another_kind_is_refused(designer, tmp_path):
    jp.save_designer(path := tmp_path / "designer.npz", designer)
    arrays = dict(np.load(path))
    for change, cause in (
        ({"ranges": arrays["ranges"][0]}, "ranges must have the shape"),
        ({"own_biases": np.nan * arrays["own_biases"]}, "NaN"),
        ({"designer": "{}"}, "damaged"),
        ({"format_version": 6}, "upgrade"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=cause):
            jp.load_designer(path)
    jp.save_problem(path, drop(0))
    with pytest.raises(InputError, match="holds no designer"):
        jp.load_designer(path)


def test_it_is_a_scheme_of_a_sweep_and_a_start_of_a_design(designer):
    problem = drop(1000, 0)
    alone, named = jp.sweep(problem, [0], KEY, schemes=[designer, ("mine", designer)])
    assert (alone["scheme"], named["scheme"], alone["sum_rate"]) == ("learned", "mine", named["sum_rate"])
    assert alone["sum_rate"] == pytest.approx(true_rate(problem, designer(problem)), abs=0.03)
    with pytest.raises(InputError, match="SNR is 20 dB"):
        jp.sweep(problem, [20], KEY, schemes=[designer])
    found = jp.design(problem, KEY, initial=designer, max_steps=1, starts=1)
    assert found.rate.sum_rate > alone["sum_rate"] - 0.03


@pytest.mark.parametrize(
    ("drops", "cause"),
    [
        (drop(0), "Callable or Iterable, not a Problem"),
        ([drop(0)] * 9, "at least 10"),
        ([drop(0)] * 10 + [drop(0, rx=4)], "drop 11: is unlike drop 1: user 1 has 4 receive"),
        ([drop(0)] * 10 + [drop(0).with_noise_covariance(np.eye(2))], "noise_covariance"),
        (lambda key: np.ones(3), "drop 1: must be a Problem"),
    ],
)
def test_drops_that_it_cannot_take_are_refused(drops, cause):
    with pytest.raises(InputError, match=cause):
        jp.train_designer(drops, KEY)


@pytest.mark.slow
def test_a_function_of_unlike_users_with_samples_groups_and_a_limit_on_each_antenna(capsys):
    rng = np.random.default_rng(0)  # in place of the key, as some users will

    def mixed(_):
        sampled = jp.Channel.local_scattering(3, 2, *rng.uniform(-1, 1, 2), 0.2)
        fading = rng.normal(size=(rng.integers(30, 40), 3, 2, 2)) @ [1, 1j]
        users = [
            jp.User(jp.Channel.fit(sampled.u_rx @ (np.sqrt(sampled.coupling)[None] * fading) @ sampled.u_tx.conj().T)),
            jp.User(jp.Channel.local_scattering(3, 4, *rng.uniform(-1, 1, 2), 0.2), "bpsk", weight=2, group_size=2),
            jp.User(jp.Channel.iid(3, 1), decoded=False),
        ]
        return jp.Problem(users).with_snr([0, rng.uniform(-6, 0), -5])

    found = jp.train_designer(mixed, KEY, per_antenna=True, steps=200, progress=True)
    assert capsys.readouterr().err.count("bit/s/Hz") == 11
    assert found.rate.weighted_sum_rate > found.baseline.weighted_sum_rate + 0.3
    precoders = found(problem := mixed(KEY))
    for user, own in zip(problem.users, precoders, strict=True):
        assert np.sum(abs(own) ** 2, axis=1).max() == pytest.approx(user.power / user.channel.tx, rel=1e-6)
    modal = abs(problem.users[1].channel.u_tx.conj().T @ precoders[1])
    assert np.minimum(modal[:, :2].max(axis=1), modal[:, 2:].max(axis=1)).max() < 1e-10
