"""The design for the true rate, where the paper's rate is a poor guide; and reports that say which rate they give."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from references import OPTIMISED, QPSK, approx, complex_normal
from scipy import special

import jaxprecode as jp
from jaxprecode.designs import true_design
from jaxprecode.studies import evaluation
from jaxprecode.text import Rank, Section

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
VECTORS = {streams: np.array(list(itertools.product(QPSK, repeat=streams))).T for streams in (2, 4)}


def shadowed(seed, spread_db=8):
    gains = 10 ** (np.random.default_rng(seed).normal(size=(2, 100, 1, 1)) * spread_db / 20)
    return complex_normal(seed, 2, 100, 2, 2) * [1, 0.5] * gains


def true_rate(samples, precoders, count=20_000):
    """The sum rate of QPSK in NumPy, on the same draws for any precoders."""
    links = np.concatenate([h @ np.asarray(b) for h, b in zip(samples, precoders, strict=True)], axis=2)
    signals = np.resize(links, (count, *links.shape[1:])) @ VECTORS[links.shape[2]]
    noise, sent = (
        complex_normal(1, count, links.shape[1]),
        np.random.default_rng(2).integers(signals.shape[2], size=count),
    )
    misses = (signals[np.arange(count), :, sent] + noise)[..., None] - signals
    scores = np.sum(abs(noise) ** 2, axis=1)[:, None] - np.sum(abs(misses) ** 2, axis=1)
    return np.log2(signals.shape[2]) - special.logsumexp(scores, axis=1).mean() / np.log(2)


def remarks_of(report):
    lines = report.splitlines()
    return lines[max(n for n, line in enumerate(lines) if line.startswith(("gain ", "sum "))) + 1 :]


def test_where_nothing_is_to_gain_there_is_no_climb():
    found = jp.design(PAPER.with_snr(5), KEY)
    np.testing.assert_allclose(found.precoders, jp.optimize(PAPER.with_snr(5), KEY).precoders, rtol=1e-14)
    assert found.converged and "little to gain" in found.message and "little to gain" in repr(found)
    assert (found.rate.sum_rate, found.baseline.sum_rate) == (approx(5.41, abs=0.02), approx(4.21, abs=0.02))
    assert found.rate.user_rates.sum() == approx(found.rate.sum_rate, abs=1e-4)


def test_plain_keys_are_gone_and_only_those_that_say_so_are_asymptotic():
    summary = jp.design_report(PAPER.with_snr(5), KEY).summary
    assert not summary.keys() & {"sum_rate", "weighted_sum_rate", "user_rates", "no_precoding_rate"}
    assert (summary["exact_sum_rate"], summary["asymptotic_sum_rate"]) == pytest.approx((5.41, 5.61), abs=0.02)
    assert not summary["refined"] and summary["refinement_gain"] is None


def test_a_saturated_design_is_climbed_and_is_the_scheme_refined():
    problem = PAPER.with_snr(15)
    for key in map(jax.random.key, range(2)):
        report = jp.design_report(problem, key)
        assert report.summary["exact_sum_rate"] == approx(7.79, abs=0.02)
    np.testing.assert_array_equal(jp.design_scheme("refined", problem, key).precoders, report.precoders)
    alone = jp.design_report(problem, key, refine=False)
    np.testing.assert_array_equal(alone.precoders, jp.optimize(problem, key).precoders)
    assert "saturated" in remarks_of(alone.text)[0]


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_with_the_envelope_derivative():
    def designed(snr_db):
        found = jp.design(PAPER.with_snr(snr_db), KEY)
        return found.rate.weighted_sum_rate, found.precoders

    both = jax.jit(jax.vmap(jax.value_and_grad(designed, has_aux=True)), compiler_options=OPTIMISED)
    (rates, precoders), slopes = both(np.array([4.0, 5.0, 6.0, 15.0]))
    for place, snr_db, expected in ((1, 5, 5.41), (3, 15, 7.79)):
        rated = jp.exact_rate(PAPER.with_snr(snr_db), [block[place] for block in precoders], KEY)
        assert (rates[place], rated.sum_rate) == (approx(expected, abs=0.02),) * 2
    assert slopes[1] == approx((rates[2] - rates[0]) / 2, rel=0.03)


@pytest.mark.slow
def test_shaping_climbs_the_true_rate():
    """The best Maxwell–Boltzmann 64-QAM on this channel has 4.893 bit, and the uniform one 4.68."""
    problem = jp.Problem.from_samples(np.ones((1, 1, 1, 1)), snr_db=15, modulation="64qam")
    found = jp.design(problem, KEY, shape=True)
    alphabet, noise = found.problem.users[0].modulation, np.linspace(-5, 5, 41)
    signals, shares = found.precoders[0][0, 0] * np.array(alphabet.points), np.array(alphabet.probabilities)
    noise = np.add.outer(noise, 1j * noise).ravel()
    scores = abs(noise) ** 2 - abs(np.subtract.outer(signals, signals)[..., None] + noise) ** 2
    by_quadrature = -shares @ np.log2(shares @ np.exp(scores)) @ special.softmax(-(abs(noise) ** 2))
    assert by_quadrature == approx(4.893, abs=0.005)
    assert (found.rate.sum_rate, found.uniform.rate.sum_rate) == (approx(4.893, abs=0.02), approx(4.68, abs=0.02))


@pytest.mark.slow
def test_users_with_one_antenna_have_nothing_to_choose():
    problem = jp.Problem.from_samples(samples := shadowed(0)[..., :1], snr_db=5)
    found = jp.design(problem, KEY)
    np.testing.assert_allclose(np.ravel(found.precoders), np.sqrt(problem.powers))
    assert found.converged and found.solution.steps == 0
    assert found.rate.sum_rate == found.baseline.sum_rate == approx(true_rate(samples, found.precoders), abs=0.04)


@pytest.mark.slow
def test_a_fixed_channel_reaches_the_design_for_a_known_one():
    channel = np.array([[2, 1], [1, 1]], complex)
    problem = jp.Problem.from_samples(channel[None, None], snr_db=7)
    known = jp.instantaneous_design([channel], KEY, powers=problem.powers)
    found = true_rate([channel[None]], jp.design_scheme("refined", problem, KEY).precoders)
    assert found > true_rate([channel[None]], known.precoders) - 0.02 > 3.69


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "snr_db", "gain"), [(0, -5, -0.01), (1, 10, 0.02), (2, 22, 0.02)])
def test_under_shadowing_it_is_no_worse_than_the_papers_design_or_none(seed, snr_db, gain):
    problem = jp.Problem.from_samples(samples := shadowed(seed), snr_db=snr_db)
    refined, *others = (
        true_rate(samples, jp.design_scheme(s, problem, KEY).precoders) for s in ("refined", "fap", "np")
    )
    assert refined > max(others) + gain


def test_no_precoding_takes_the_place_of_a_worse_design():
    problem = PAPER.with_snr(25)
    folded = tuple(np.sqrt(power / 2) * np.array([[1, 1], [0, 0]], complex) for power in problem.powers)
    bad = dataclasses.replace(jp.optimize(problem, KEY), precoders=folded)
    found = true_design.designed(problem, KEY, true_design.Wishes(), solution=bad)
    assert "no precoding" in found.message and found.rate.sum_rate > 7.9


@pytest.mark.slow
def test_a_large_climb_keeps_to_groups_and_to_each_antennas_limit():
    channel = jp.Channel.kronecker(np.eye(3), 0.8 ** abs(np.subtract.outer(range(4), range(4))))
    problem = jp.Problem([jp.User(channel, "qpsk", group_size=2), jp.User(channel, "16qam", streams=3, weight=2)])
    problem = problem.with_snr(-3)
    found = jp.refine(problem, jp.no_precoding(problem), KEY, steps=40, per_antenna=True)
    assert found.improved and found.gain > 0.5
    for block, power in zip(found.precoders, problem.powers, strict=True):
        assert np.sum(abs(block) ** 2, axis=1).max() <= power / 4 * (1 + 1e-9)
    by_group = np.sum(abs(np.conj(channel.u_tx).T @ found.precoders[0]).reshape(4, 2, 2) ** 2, axis=2)
    assert by_group.min(axis=1).max() < 1e-12


def test_very_many_streams_wait_to_be_asked_and_say_so(monkeypatch):
    for module in (true_design, evaluation):
        monkeypatch.setattr(module, "UNASKED_STREAMS", 3)
    found = jp.design(PAPER.with_snr(15), KEY)
    assert found.rate is None and "untested" in found.message
    assert "untested" in jp.design_report(PAPER.with_snr(15), KEY).text
    assert jp.design(PAPER.with_snr(15), KEY, refine=True).rate.sum_rate == approx(7.79, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:there are few samples")
def test_neighbouring_carriers_are_not_independent_samples(tmp_path):
    """Four batches, whose 25 carriers are all alike."""
    batches = shadowed(1)[:, :4]
    np.save(tmp_path / "h.npy", np.repeat(batches[:, :, None], 25, axis=2))
    problem = jp.load_problem(tmp_path / "h.npy", 10, axes="user sample sample rx tx")
    report = jp.design_report(problem, KEY, refine=True)
    by_batch = [true_rate(batches[:, [batch]], report.precoders, 4000) for batch in range(4)]
    assert report.summary["sample_error"] == approx(np.std(by_batch, ddof=1) / 2, rel=0.15)
    assert report.summary["refinement_gain"] is None and "on these samples" in report.text


def test_a_report_leads_with_the_true_rate_and_has_few_remarks(run):
    np.save("h.npy", samples := shadowed(1))
    report = run("design h.npy --snr 10 --out design.npz").partition("Saved")[0]
    verbose = run("design h.npy --snr 10 --verbose")
    total = next(line for line in report.splitlines() if line.startswith("sum"))
    assert float(total.split()[1]) == approx(true_rate(samples, jp.load_design("design.npz").precoders), abs=0.04)
    assert len(remarks_of(report)) <= 5 and "A climb on the true rate gained" in report
    assert "power varies" in verbose and "KKT" in verbose and "KKT" not in report and "fits" not in verbose


def test_remarks_come_by_rank():
    section = Section(remarks=[(Rank.DETAIL, "d"), *((Rank.ADVICE, str(n)) for n in range(6)), (Rank.CAUTION, "c")])
    assert "".join(section.shown().lines) == "c0123"
    assert "".join(section.shown(verbose=True).lines) == "c012345d"


def test_rate_gives_the_rate_of_the_samples_or_warns(run, monkeypatch):
    np.save("h.npy", samples := shadowed(1))
    found, command = run("rate h.npy --snr 10 --precoders none --json"), "rate h.npy --snr 10 --precoders none"
    expected = true_rate(samples, jp.no_precoding(jp.load_problem("h.npy", 10)))
    assert found["exact_sum_rate"] == approx(expected, abs=0.04) and found["asymptotic_sum_rate"] > expected + 1
    assert "Warning: the samples are outside the model" in run(f"{command} --no-exact")
    assert "exclude each other" in run(f"{command} --no-exact --on samples", status=2)
    monkeypatch.setattr(evaluation, "UNASKED_STREAMS", 0)
    assert "not those of the channel" in run(command) and "unchecked" in run(command)
    assert run(f"{command} --on samples --json")["exact_sum_rate"] == approx(expected, abs=0.04)


@pytest.mark.filterwarnings("ignore:there are few samples")
def test_sweep_gives_the_rate_of_the_samples_or_warns():
    problem = jp.Problem.from_samples(samples := shadowed(1), snr_db=10)
    plain, at_10_db = jp.no_precoding(problem), lambda **options: jp.sweep(problem, 10, KEY, schemes="np", **options)[0]
    row = at_10_db()
    assert row["exact"] and row["converged"] and row["sum_rate"] == approx(true_rate(samples, plain), abs=0.08)
    with pytest.warns(UserWarning, match="outside the model"):
        row = at_10_db(exact=False, on="samples")
    assert (row["on"], row["sum_rate"]) == ("samples", approx(jp.weighted_sum_rate(problem, plain, on="samples")))


@pytest.mark.slow
def test_a_sweep_on_a_large_model_gives_the_true_rate():
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 2), "16qam")] * 2)
    (row,) = jp.sweep(problem, 20, KEY, schemes="np")
    full_sum = jp.exact_rate(problem.with_snr(20), jp.no_precoding(problem.with_snr(20)), KEY, draws=2048)
    assert row["exact"] and row["sum_rate"] == approx(full_sum.sum_rate, abs=0.1)
    assert row["asymptotic_sum_rate"] > row["sum_rate"] + 0.3


def test_sweep_names_refined_where_fap_has_saturated():
    with pytest.warns(UserWarning, match="from 15 dB .* saturated.* refined"):
        jp.sweep(PAPER, [5, 15], KEY, schemes="fap")
    rows = jp.sweep(PAPER, [12.5, 15, 17.5, 20], KEY, schemes="refined")
    assert np.diff([row["sum_rate"] for row in rows]).min() > 0


@pytest.mark.parametrize("count", [30, 500])
def test_the_fit_notices_power_that_varies_but_not_fading(count):
    for seed in range(20):
        fading = complex_normal(seed, count, 4, 2)
        for samples in (fading, np.multiply.outer(complex_normal(seed, count), complex_normal(99, 4, 2))):
            assert jp.fit_quality(jp.Channel.fit(samples)).power_spread_db == 0
    fading, gains = complex_normal(0, 2000, 4, 2), 10 ** (np.random.default_rng(0).normal(size=(2000, 1, 1)) * 3 / 20)
    assert jp.fit_quality(jp.Channel.fit(fading * gains)).power_spread_db == approx(3, abs=0.3)
    half_zero = jp.fit_quality(jp.Channel.fit(fading * (np.arange(2000) % 2)[:, None, None]))
    assert half_zero.explained == approx(0.5, abs=0.03)
