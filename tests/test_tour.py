"""Every public function once, on the paper's example and against a known value."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from references import approx, bpsk_by_quadrature, complex_normal, filter_rates, load_case, model_draws, relative_error

import jaxprecode as jp
from jaxprecode import plots

PAPER, KEY = jp.load_problem("paper", 5), jax.random.key(0)
PLAIN = tuple(np.sqrt(user.power / 2) * np.eye(2, dtype=complex) for user in PAPER.users)
# From a separate NumPy implementation: the asymptotic rate and the true one, without precoding and at the optimum.
PLAIN_RATE, PLAIN_TRUE, BEST_RATE, BEST_TRUE = 4.386, 4.205, 5.617, 5.406


def test_the_tour_is_whole():
    functions = [f"jp.{name}(" for name in jp.__all__ if inspect.isfunction(getattr(jp, name))]
    functions += [f"plots.{name}(" for name in plots.__all__]
    assert [call for call in functions if call not in Path(__file__).read_text("utf-8")] == []


def test_one_users_sums():
    information, mmse = bpsk_by_quadrature(2.0)
    channel, bpsk = np.sqrt([[2.0]]), jp.constellation("bpsk")
    assert jp.mutual_information(channel, bpsk) == approx(information, abs=0.003)
    assert jp.mmse_matrix(channel, bpsk)[0, 0].real == approx(mmse, abs=0.003)


def test_rates():
    np.testing.assert_allclose(jp.no_precoding(PAPER), PLAIN)
    assert jp.weighted_sum_rate(PAPER, PLAIN) == approx(PLAIN_RATE, abs=0.005)
    assert jp.asymptotic_rates(PAPER, PLAIN).user_rates.sum() == approx(PLAIN_RATE, abs=0.005)
    assert jp.exact_rate(PAPER, PLAIN, KEY).sum_rate == approx(PLAIN_TRUE, abs=0.02)
    bounds = jp.rate_bounds(PAPER, PLAIN, KEY, max_particles=32)
    assert PLAIN_TRUE - 0.2 < bounds.lower < PLAIN_TRUE + 0.08 and PLAIN_TRUE - 0.08 < bounds.upper < PLAIN_TRUE + 0.2
    draws = [model_draws(user.channel, 20_000, seed) for seed, user in enumerate(PAPER.users)]
    assert jp.receiver_rate(PAPER, PLAIN, KEY).sum_rate == approx(filter_rates(PAPER, PLAIN, draws).sum(), abs=0.03)


def test_gradients():
    problem, precoders, expected = load_case("weighted")
    assert relative_error(jp.kkt_gradient(problem, precoders), expected) < 0.02
    assert relative_error(jp.proposition2(problem, precoders).gradient, expected) < 0.02
    assert relative_error(jp.proposition2_as_printed(problem, precoders).gradient, expected) > 0.1
    assert jp.verify(problem, precoders).passed


def test_a_design_and_its_files(tmp_path):
    solution, report = jp.optimize(PAPER, KEY), jp.design_report(PAPER, KEY)
    assert solution.weighted_sum_rate == approx(BEST_RATE, abs=0.01)
    np.testing.assert_array_equal(jp.design(PAPER, KEY).precoders, report.precoders)
    assert report.summary["exact_sum_rate"] == approx(BEST_TRUE, abs=0.02)
    assert f"{solution.weighted_sum_rate:.3f}" in repr(report)
    np.testing.assert_array_equal(jp.design_scheme("fap", PAPER, KEY).precoders, solution.precoders)
    assert plots.plot_convergence({"ours": solution}).axes[0].lines[0].get_ydata()[-1] == approx(BEST_RATE, abs=0.03)
    jp.save_design(tmp_path / "design.mat", PAPER, solution.precoders, {"note": "=1+1"})
    assert jp.load_design(tmp_path / "design.mat").details == {"note": "=1+1"}
    np.testing.assert_array_equal(jp.load_precoders(tmp_path / "design.mat"), solution.precoders)
    jp.save_problem(tmp_path / "fit.npz", PAPER)
    assert jp.load_problem(tmp_path / "fit.npz").powers.tolist() == PAPER.powers.tolist()


def test_an_objective_of_ones_own():
    channel = complex_normal(0, 4)
    found = jp.maximize(lambda beam: abs(channel @ beam), channel, jp.projections.constant_modulus)
    assert found.value == approx(abs(channel).sum(), abs=1e-5)


def test_shaping():
    assert jp.mutual_information([[10**0.5]], jp.maxwell_boltzmann("16qam", 3.4776)) == approx(3.160, abs=0.005)
    assert jp.shape(PAPER, KEY).weighted_sum_rate == approx(BEST_RATE, abs=0.01)  # QPSK has nothing to shape


def test_designs_on_the_true_rate():
    refined = jp.refine(PAPER, PLAIN, KEY, steps=40, starts=1)
    assert refined.rate_before == approx(PLAIN_TRUE, abs=0.05) and refined.gain > 0.5
    single = jp.Problem([jp.User(jp.Channel.fit(np.diag([2.0, 1.0])[None]), "gaussian", 2.0)])
    filled = np.log2(4 * ((2 + 1 / 4 + 1) / 2) ** 2)  # water-filling
    design = jp.instantaneous_design([np.diag([2.0, 1.0])], KEY, "gaussian", powers=2, starts=1)
    assert design.weighted_sum_rate == approx(filled, abs=1e-3)
    found = jp.instantaneous_rate(single, [np.eye(2)], KEY, draws=2, precision=1)
    assert found.sum_rate == approx(filled, abs=0.01)


def test_a_designer_and_its_file(tmp_path):
    designer = jp.train_designer([PAPER] * 10, KEY, steps=200)
    assert designer.baseline.sum_rate == approx(PLAIN_TRUE, abs=0.04)
    jp.save_designer(tmp_path / "designer.npz", designer)
    precoders = jp.load_designer(tmp_path / "designer.npz")(PAPER)
    assert jp.exact_rate(PAPER, precoders, KEY).sum_rate == approx(BEST_TRUE, abs=0.04)


def test_a_plan_and_its_link(tmp_path):
    plan = jp.adapt(PAPER, KEY)
    draws = [model_draws(user.channel, 20_000, seed) for seed, user in enumerate(PAPER.users)]
    assert plan.sum_rate == approx(filter_rates(plan.problem, plan.precoders, draws).sum(), abs=0.04)
    assert 0.7 * plan.sum_rate < jp.simulate_plan(plan, KEY, 4).throughput < plan.sum_rate
    jp.save_plan(tmp_path / "plan.npz", plan)
    assert jp.load_design(tmp_path / "plan.npz").details["streams"] == list(plan.streams)


def test_studies_and_their_figures(tmp_path):
    rows = jp.sweep(PAPER, [0, 5], KEY, schemes=["np"])
    assert rows[1]["sum_rate"] == approx(PLAIN_TRUE, abs=0.02)
    assert jp.snr_at_rate(rows, (rows[0]["sum_rate"] + rows[1]["sum_rate"]) / 2)["np"] == pytest.approx(2.5)
    corners = jp.rate_region(PAPER, KEY, points=1, schemes=["np"])
    assert [row["rate_1"] + row["rate_2"] for row in corners] == pytest.approx([PLAIN_TRUE] * 2, abs=0.02)
    jp.save_table(tmp_path / "rows.json", rows)
    assert jp.load_table(tmp_path / "rows.json") == rows
    assert corners[0]["rate_1"] in plots.plot_region(corners).axes[0].lines[0].get_xdata()
    plots.save_figure(tmp_path / "rows.svg", plots.plot_sweep(rows))
    assert "No precoding" in (tmp_path / "rows.svg").read_text("utf-8")


def test_detecting_and_decoding(tmp_path):
    assert jp.detect(np.array([[0.3]]), np.ones((1, 1, 1)), "bpsk")[0, 0] == approx(4 * 0.3, rel=1e-5)
    (tmp_path / "repeat.alist").write_text("3 2\n2 2\n1 2 1\n2 2\n1\n1 2\n2\n1 2\n2 3\n")
    repetition = jp.load_code(tmp_path / "repeat.alist")
    assert np.all(jp.decode(repetition, np.array([-2.0, 0.5, -1.0])).llrs < 0)


def test_coded_links():
    link = jp.Link(jp.LdpcCode.ieee80216e(480), rounds=1)
    rows = jp.ber_sweep(PAPER, [-10, 20], KEY, schemes=["np"], link=link, max_frames=8)
    assert rows[0]["ber"] > 0.1 and rows[1]["ber"] == 0
    assert jp.snr_at_ber([rows[0], rows[1] | {"ber": 1e-6 / rows[0]["ber"]}], 1e-3)["np"] == pytest.approx((5, -10, 20))
    assert plots.plot_ber(rows).axes[0].get_yscale() == "log"
    assert jp.simulate_link(PAPER, PLAIN, KEY, 8, link).data_bits.tolist() == [240, 240]
    levels = jp.simulate_multilevel(PAPER, PLAIN, KEY, 2, uses=4000)
    assert sum(map(sum, levels.level_rates)) == approx(PLAIN_TRUE, abs=0.05)
    assert 0.7 * PLAIN_TRUE < levels.throughput < PLAIN_TRUE


def test_fits_batches_and_the_cache():
    assert jp.fit_quality(jp.Channel.fit(3 + complex_normal(0, 2000, 2, 2))).mean_power == pytest.approx(0.9, abs=0.01)
    assert jp.map_batch(lambda x: x**2, np.arange(3.0), jp.device_mesh()).tolist() == [0, 1, 4]
    assert jp.enable_cache().is_dir()
