"""Link adaptation, against a brute-force search and rates on fresh channels."""

import functools
import itertools

import jax
import numpy as np
import pytest
from references import compilations, complex_normal, filter_rates, model_draws, random_channel, rate_at, user_sinrs

import jaxprecode as jp
from jaxprecode.adaptation.candidates import Handset
from jaxprecode.adaptation.choices import Utility
from jaxprecode.adaptation.linear_scores import LinearScorer
from jaxprecode.nr.codebook import entries
from jaxprecode.receivers.bicm import tables_of

KEY = jax.random.key(0)
PAPER = jp.load_problem("paper", 10)
MODULATIONS = ("qpsk", "16qam")


@functools.cache
def fresh():
    """Draws of the paper's channels, which no search has seen."""
    return [model_draws(user.channel, 40_000, [7, k]) for k, user in enumerate(PAPER.users)]


def sampled(seed=0, snr_db=10, dead=False):
    """Few samples of three and two antennas, at two. Their model has no direction to prefer."""
    samples = [complex_normal([seed, tx], 32, 2, tx) for tx in (3, 2)]
    if dead:
        samples[0][:, :, 0], samples[1][:, 1] = 0, 0
    return jp.Problem.from_samples(samples, snr_db=snr_db)


def brute_force(problem, bases):
    """The best weighted sum over all ranks and modulations, at full and equal power."""
    channels, best = fresh(), 0
    for ranks in itertools.product(range(3), repeat=2):
        parts = zip(problem.users, bases, ranks, strict=True)
        sinrs = user_sinrs(
            channels, [basis[:, :rank] * np.sqrt(user.power / max(rank, 1)) for user, basis, rank in parts]
        )
        rates = [max(rate_at(own, name) for name in MODULATIONS) for own in sinrs]
        best = max(best, np.dot(rates, problem.weights))
    return best


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "weights"), [pytest.param(-5, (1, 1), marks=pytest.mark.slow), (15, (1, 2))])
def test_no_worse_than_brute_force(snr_db, weights):
    problem = PAPER.with_snr(snr_db).with_weights(weights)
    plan = jp.adapt(problem, KEY, modulations=MODULATIONS)
    rates = filter_rates(plan.problem, plan.precoders, fresh())
    np.testing.assert_allclose(plan.user_rates, rates, rtol=0.01)
    modes = [user.channel.u_tx[:, np.argsort(-user.channel.coupling.sum(axis=0))] for user in problem.users]
    for name, bases in (("eigenbeams", modes), ("best_ranks", [np.eye(2)] * 2)):
        best = brute_force(problem, bases)
        assert rates @ weights >= 0.999 * best
        assert plan.weighted_sum_rate >= plan.baselines[name].weighted_sum_rate >= 0.99 * best


@pytest.mark.slow
@pytest.mark.parametrize("per_antenna", [False, True])
def test_limits_hold_for_users_with_different_antennas(per_antenna):
    problem = sampled(snr_db=(20, 5))
    plan = jp.adapt(problem, KEY, modulations=("bpsk", "8psk"), max_streams=(3, 1), per_antenna=per_antenna)
    for each in (plan, *plan.baselines.values()):
        assert set(each.modulations) <= {"bpsk", "8psk", None}
        assert each.streams[1] <= 1
        for user, block in zip(problem.users, each.precoders, strict=True):
            shares = np.sum(abs(np.asarray(block)) ** 2, axis=1) / user.power
            assert len(shares) == user.channel.tx
            assert (shares.max() * len(shares) if per_antenna else shares.sum()) <= 1 + 1e-9
    assert plan.sum_rate + plan.optimism == pytest.approx(filter_rates(plan.problem, plan.precoders).sum(), abs=2e-3)


def test_a_user_is_left_silent_unless_the_objective_is_fair():
    problem = PAPER.with_snr(20).with_weights((0.05, 1))
    plan, fair = (jp.adapt(problem, KEY, objective=name, modulations=MODULATIONS) for name in ("sum", "fair"))
    assert (plan.streams[0], plan.modulations[0], plan.user_rates[0]) == (0, None, 0)
    assert "silent" in str(plan)
    assert fair.user_rates.min() > 0.1
    assert plan.weighted_sum_rate > fair.weighted_sum_rate


@pytest.mark.slow
def test_few_samples_do_not_inflate_the_rate():
    channels, reported, tuned = [complex_normal([99, tx], 10_000, 2, tx) for tx in (3, 2)], [], []
    for seed in range(10):
        plan = jp.adapt(sampled(seed, 0), KEY, modulations=MODULATIONS)
        true = filter_rates(plan.problem, plan.precoders, channels).sum()
        reported.append(plan.sum_rate - true)
        assert plan.baselines["best_ranks"].sum_rate >= plan.baselines["no_precoding"].sum_rate
        tuned.append(filter_rates(plan.problem, plan.precoders).sum() - true)
    error = np.std(reported, ddof=1) / np.sqrt(len(reported))
    assert abs(np.mean(reported)) < 2.5 * error < np.mean(tuned)


@pytest.mark.slow
def test_sic_plan_has_the_rates_of_its_receiver():
    plan = jp.adapt(PAPER.with_weights((1, 1.2)), KEY, "sic", modulations=MODULATIONS)
    np.testing.assert_allclose(plan.user_rates, filter_rates(plan.problem, plan.precoders, fresh(), [0, 1]), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "cancels"), [((1, 2, 2), False), ((3, 2, 3), False), ((2, 0, 1), True)])
def test_the_search_scores_what_textbook_filters_give(ranks, cancels):
    """Nine padded streams, of which few or most are in use, on channels that come in two parts."""
    channels = complex_normal(0, 16, 4, 3, 3)
    blocks = complex_normal(1, 3, 3, 3) / 2 * (np.arange(3) < np.array(ranks)[:, None, None])
    utility = Utility(np.array([0.5, 0.3, 0.2]), is_fair=not cancels)
    scorer = LinearScorer(np.split(channels, 2), tables_of([jp.constellation("gaussian")]), utility, cancels)

    def rates(blocks):
        joint, found = np.einsum("nrkt,kts->nksr", channels, blocks), np.zeros(3)
        for user, stream in np.ndindex(3, 3):
            met, own = joint[:, : user + 1 if cancels else 3].reshape(16, -1, 4), joint[:, user, stream, :, None]
            noise = np.eye(4) + met.mT @ met.conj() - own @ own.conj().mT
            found[user] += np.log2(1 + (own.conj().mT @ np.linalg.solve(noise, own)).real).mean()
        return found

    choice, step = scorer.scored(blocks), 1e-6 * complex_normal(2, 3, 3, 3) * (blocks != 0)
    value, gradient = scorer.slope(choice)
    np.testing.assert_allclose(scorer.rates(choice), rates(blocks), atol=1e-9)
    assert value == pytest.approx(utility.of(rates(blocks)))
    rise = (utility.of(rates(blocks + step)) - utility.of(rates(blocks - step))) / 2
    assert np.vdot(gradient, step).real == pytest.approx(rise, rel=1e-5)
    for user in range(3):
        assert scorer.respond(choice, user, blocks[user][None]).score == pytest.approx(choice.score)


@pytest.mark.slow
def test_ml_plan_has_the_rates_of_its_receiver():
    plan = jp.adapt(PAPER.with_weights((1, 1.2)), KEY, "ml", modulations="qpsk")
    found = jp.receiver_rate(plan.problem, plan.precoders, jax.random.key(1), "ml")
    np.testing.assert_allclose(plan.user_rates, found.user_rates, atol=0.02)
    assert "cheap joint alphabets" in str(plan)


def test_a_second_snr_compiles_nothing():
    first = jp.adapt(PAPER.with_snr(-10), KEY, modulations=MODULATIONS)
    with compilations() as seen:
        second = jp.adapt(PAPER.with_snr(25), KEY, modulations=MODULATIONS)
    assert first.modulations != second.modulations
    assert not seen
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


@pytest.mark.slow
def test_three_users_with_four_ports_get_entries_that_no_single_change_improves():
    problem = jp.Problem.from_samples([model_draws(random_channel(k, 4, 4), 256, k) for k in range(3)], snr_db=5)
    plan = jp.adapt(problem, KEY, codebook="nr", modulations=MODULATIONS, max_streams=2)
    channels = [user.channel.samples for user in problem.users]

    def sum_rate(blocks):
        return sum(max(rate_at(own, name) for name in MODULATIONS) for own in user_sinrs(channels, blocks))

    found = sum_rate(plan.precoders)
    assert found > 1.01 * sum_rate(plan.baselines["codebook_alone"].precoders)  # so the turns had work to do
    assert plan.sum_rate + plan.optimism == pytest.approx(found, abs=0.01)
    for k, user in enumerate(problem.users):
        np.testing.assert_allclose(plan.precoders[k], np.sqrt(user.power) * entries(4, plan.streams[k])[plan.tpmi[k]])
        for entry in entries(4, 1) + entries(4, 2):
            assert sum_rate([*plan.precoders[:k], np.sqrt(user.power) * entry, *plan.precoders[k + 1 :]]) < found + 0.01


def test_a_codebook_with_idle_ports_cannot_fall_back_on_no_precoding():
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 2))] * 2).with_snr(-5)
    settings = {"codebook": "nr", "modulations": MODULATIONS, "coherence": "non", "max_streams": 1}
    idle, raised = (jp.adapt(problem, KEY, full_power=full_power, **settings) for full_power in (False, True))
    assert (max(idle.power_shares), max(raised.power_shares)) == pytest.approx((0.5, 1))
    assert idle.sum_rate < 0.7 * idle.baselines["no_precoding"].sum_rate
    assert raised.sum_rate == pytest.approx(raised.baselines["no_precoding"].sum_rate, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_extremes(double):
    for snr_db, dead, silent in [(-40, False, False), (80, False, False), (80, True, False), (80, False, True)]:
        problem = sampled(0, snr_db, dead)
        problem = problem.with_powers([problem.users[0].power * (not silent), problem.users[1].power])
        with jax.enable_x64(double):
            plan = jp.adapt(problem, KEY, modulations=MODULATIONS)
        assert plan.sum_rate + plan.optimism == pytest.approx(
            filter_rates(plan.problem, plan.precoders).sum(), rel=0.01
        )
        assert plan.sum_rate > (7.9 if snr_db > 0 else 1e-4)
        assert not (silent and plan.streams[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"receiver": "zf"}, "receiver"),
        ({"objective": "best"}, "objective"),
        ({"modulations": []}, "modulations is empty"),
        ({"modulations": ["3psk"]}, "bit labels"),
        ({"max_streams": 0}, "max_streams"),
        ({"max_streams": [1, 1, 1]}, "3 values for 2 users"),
        ({"on": "samples"}, "needs channel samples"),
        ({"receiver": "ml", "objective": "fair", "modulations": "256qam"}, "too few for every user"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        jp.adapt(PAPER, KEY, **options)


def test_refuses_to_be_traced_or_to_choose_for_nobody():
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(jp.adapt)(PAPER, KEY)
    with pytest.raises(ValueError, match="nothing to choose"):
        jp.adapt(PAPER.with_powers(0), KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coherence", "full_power"),
    [("full", False), *(pytest.param("non", raised, marks=pytest.mark.slow) for raised in (False, True))],
)
def test_the_codebook_choice_is_the_exhaustive_optimum(coherence, full_power):
    """The two-port tables of TS 38.211, written out."""
    beams = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]
    book = {(1, tpmi): np.array(beam)[:, None] / np.sqrt(2) for tpmi, beam in enumerate(beams)}
    book |= {(2, 0): np.eye(2) / np.sqrt(2), (2, 1): np.array([[1, 1], [1, -1]]) / 2}
    book |= {(2, 2): np.array([[1, 1], [1j, -1j]]) / 2}
    if coherence == "non":
        book = {name: book[name] for name in ((1, 0), (1, 1), (2, 0))}
    if full_power:
        book = {name: matrix / np.linalg.norm(matrix) for name, matrix in book.items()}
    channels, powers = [draws[:4000] for draws in fresh()], np.sqrt(np.asarray(PAPER.powers))

    def sum_rate(names):
        sinrs = user_sinrs(channels, [book[name] * power for name, power in zip(names, powers, strict=True)])
        return sum(max(rate_at(own, name) for name in MODULATIONS) for own in sinrs)

    plan = jp.adapt(PAPER, KEY, codebook="nr", modulations=MODULATIONS, coherence=coherence, full_power=full_power)
    chosen = list(zip(plan.streams, plan.tpmi, strict=True))
    for name, power, precoder in zip(chosen, powers, plan.precoders, strict=True):
        np.testing.assert_allclose(precoder, book[name] * power)
    assert sum_rate(chosen) >= 0.998 * max(map(sum_rate, itertools.product(book, repeat=2)))
    assert plan.baselines["free"].sum_rate >= plan.sum_rate >= plan.baselines["codebook_alone"].sum_rate
    alone = plan.baselines["codebook_alone"]
    for user, name in enumerate(zip(alone.streams, alone.tpmi, strict=True)):
        sinrs = {each: user_sinrs([channels[user]], [matrix * powers[user]])[0] for each, matrix in book.items()}
        rates = {each: max(rate_at(own, modulation) for modulation in MODULATIONS) for each, own in sinrs.items()}
        assert rates[name] >= 0.998 * max(rates.values())


def test_the_four_port_codebook_has_the_standards_entries_powers_and_subsets():
    assert [len(entries(4, layers)) for layers in (1, 2, 3, 4)] == [28, 22, 7, 5]
    np.testing.assert_allclose(entries(4, 1)[27].ravel(), np.array([1, -1j, -1j, -1]) / 2)
    np.testing.assert_allclose(entries(4, 3)[0], np.eye(4)[:, :3] / 2)
    for matrix in (matrix for layers in (1, 2, 3, 4) for matrix in entries(4, layers)):
        gram = matrix.conj().T @ matrix
        np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)
        assert set(np.sum(abs(matrix) ** 2, axis=1).round(9)) <= {0, 0.25}
    for coherence, counts in (("non", [4, 6, 1, 1]), ("partial", [12, 14, 3, 3])):
        candidates = Handset(4, 4, False, (4, 4)).with_codebook(coherence, False, "grouped").entries(np.eye(4))
        assert np.bincount(candidates.any(axis=1).sum(axis=1)).tolist() == [1, *counts]


def test_the_codebook_refuses_other_sizes_and_stray_options():
    with pytest.raises(ValueError, match="user 1: has 3 transmit antennas"):
        jp.adapt(sampled(), KEY, codebook="nr")
    with pytest.raises(ValueError, match="belong to a codebook"):
        jp.adapt(PAPER, KEY, full_power=True)


@pytest.mark.slow
@pytest.mark.parametrize("coherence", ["full", "non"])
def test_the_free_baseline_of_a_codebook_is_within_a_percent_of_a_whole_search(coherence):
    plan = jp.adapt(PAPER, KEY, codebook="nr", modulations=MODULATIONS, coherence=coherence)
    assert plan.baselines["free"].sum_rate >= 0.99 * jp.adapt(PAPER, KEY, modulations=MODULATIONS).sum_rate
