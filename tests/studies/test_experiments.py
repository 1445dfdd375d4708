"""A paper's experiments, each as one call of `sweep`: drops, own schemes, a true channel; and their figures."""

import jax
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from references import approx, compilations, complex_normal, model_draws, random_channel, random_precoders
from scipy import integrate

import jaxprecode as jp
from jaxprecode import plots

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
DROPS = [jp.Problem([jp.User(random_channel([drop, k], 2, 2)) for k in range(2)]).with_snr(0) for drop in range(6)]
OWN = ("mine", lambda problem, key: random_precoders(problem))


@pytest.mark.slow
def test_drops_give_means_with_their_scatter_and_paired_gains():
    alone = [jp.sweep(drop, [3], KEY, schemes=["gp", "np"]) for drop in DROPS]
    designed, plain = np.array([[row["sum_rate"] for row in rows] for rows in alone]).T
    with compilations() as seen:
        (row,) = jp.sweep(DROPS, [3], KEY, schemes=["gp"])
    assert all("convert_element" in each["fun_name"] or "fold_in" in each["fun_name"] for each in seen)  # the keys
    assert (row["drops"], row["sum_rate"]) == (6, approx(designed.mean(), abs=0.02))
    assert row["standard_error"] == approx(designed.std(ddof=1) / 6**0.5, abs=0.006) and row["standard_error"] > 0.02
    assert row["gain"] == approx(np.mean(designed - plain), abs=0.02)
    assert row["gain_standard_error"] == approx(np.std(designed - plain, ddof=1) / 6**0.5, abs=0.006)
    assert row["rate_1"] + row["rate_2"] == pytest.approx(row["sum_rate"])


def test_equal_drops_keep_the_monte_carlos_error():
    (row,) = jp.sweep([PAPER] * 4, [5], KEY, schemes=["np"])
    (one,) = jp.sweep(PAPER, [5], KEY, schemes=["np"])
    assert one["standard_error"] / 3 < row["standard_error"] < 0.01 and row["sum_rate"] == pytest.approx(
        4.206, abs=0.02
    )
    assert row["gain"] == row["gain_standard_error"] == 0


def test_a_design_on_estimates_is_rated_on_the_truth_at_its_powers():
    estimated = jp.Problem([jp.User(user.channel.scaled(100)) for user in DROPS[0].users])
    known = []

    def remembered(problem, key):
        known.append(problem)
        return OWN[1](problem, key)

    truth = PAPER.with_snr([0, -6])
    (row,) = jp.sweep(estimated, [5], KEY, schemes=[("mine", remembered)], evaluate_on=truth, keep_gap=True)
    truth = PAPER.with_snr([5, -1])
    np.testing.assert_allclose(known[0].powers, truth.powers)
    np.testing.assert_array_equal(known[0].users[0].channel.coupling, estimated.users[0].channel.coupling)
    assert row["sum_rate"] == approx(jp.exact_rate(truth, random_precoders(truth), KEY).sum_rate, abs=0.02)


@pytest.mark.slow
def test_a_plan_from_wrong_statistics_loses_on_the_truth():
    settings = {"schemes": ["adapted"], "receiver": "lmmse"}
    (own,), (same,), (wrong,) = (
        jp.sweep(known, [5], KEY, evaluate_on=truth, **settings)
        for known, truth in ((PAPER, None), (PAPER, PAPER), (DROPS[0], PAPER))
    )
    assert same["sum_rate"] == pytest.approx(own["sum_rate"], abs=0.03) and wrong["sum_rate"] < own["sum_rate"] - 0.3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"problem": [PAPER, jp.Problem(PAPER.users[:1])]}, "drop 2 has 1 users, but drop 1 has 2"),
        ({"problem": []}, "at least one"),
        ({"evaluate_on": jp.Problem(PAPER.users[:1])}, "evaluate_on: it has 1 users"),
        ({"evaluate_on": jp.Problem([jp.User(jp.Channel.iid(2, 3))] * 2)}, r"\[3, 3\] transmit antennas"),
        ({"evaluate_on": jp.Problem([jp.User(jp.Channel.iid(4, 2))] * 2)}, "4 receive antennas"),
        ({"problem": DROPS, "evaluate_on": DROPS[:2]}, "2 problems for 6 drops"),
        ({"schemes": [("np", OWN[1])]}, "'np' is taken"),
        ({"schemes": [OWN[1]]}, "a pair such as"),
    ],
)
def test_what_does_not_fit_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        jp.sweep(**{"problem": PAPER, "snrs_db": [0], "key": KEY} | arguments)


@pytest.mark.parametrize(
    ("precoder", "words"),
    [(np.eye(2), "over its"), (np.eye(3), "must have shape"), (np.full((2, 2), np.nan), "NaN")],
)
def test_a_bad_scheme_is_refused_by_name_and_the_finished_rows_stay(precoder, words):
    with pytest.raises(ValueError, match=f"scheme greedy: user 1: .*{words}") as refusal:
        jp.sweep(PAPER, [0], KEY, schemes=["np", ("greedy", lambda *_: [precoder] * 2)])
    assert [(row["scheme"], round(row["sum_rate"], 1)) for row in refusal.value.rows] == [("np", 2.5)]


def test_weights_own_names_and_tables_reach_the_figure(tmp_path):
    names = ["_=$1", "007", "'=x"]
    rows = jp.sweep(PAPER.with_weights([3, 1]), [0, 5], KEY, schemes=[(name, OWN[1]) for name in names])
    assert all(row["weighted_standard_error"] > row["standard_error"] for row in rows)
    for suffix in ("csv", "json"):
        jp.save_table(tmp_path / f"rows.{suffix}", rows)
        assert jp.load_table(tmp_path / f"rows.{suffix}") == rows
    figure = plots.plot_sweep(jp.load_table(tmp_path / "rows.csv"), asymptotic=False)
    (axes,) = figure.axes
    assert axes.get_ylabel().startswith("Weighted sum rate") and len(axes.get_legend().get_texts()) == 3
    assert list(axes.lines[0].get_ydata()) == [row["weighted_sum_rate"] for row in rows[::3]]
    plots.save_figure(tmp_path / "ours.pdf", figure)
    figure.savefig(tmp_path / "theirs.pdf")
    assert all(b"Type3" not in (text := path.read_bytes()) and b"/FontFile2" in text for path in tmp_path.glob("*.pdf"))


def test_a_table_from_a_spreadsheet_is_read_and_a_cut_one_is_refused(tmp_path):
    (path := tmp_path / "t.csv").write_text("\ufeffscheme;snr_db;exact;error\r\nnp;2,5;TRUE;\r\n", "utf-8")
    assert jp.load_table(path) == [{"scheme": "np", "snr_db": 2.5, "exact": True, "error": None}]
    path.write_text("scheme,snr_db,exact\nnp,2")
    with pytest.raises(ValueError, match="t.csv: row 1 has 2 cells"):
        jp.load_table(path)


def test_the_command_sweeps_the_weighted_sum_on_a_true_channel(run):
    jp.save_problem("guess.npz", DROPS[0])
    report = run(
        "sweep guess.npz --evaluate-on paper --snr 0,5 --schemes np --weights 2,1 --no-asymptotic --plot p.svg"
    )
    truth = PAPER.with_snr(5).with_weights([2, 1])
    expected = jp.exact_rate(truth, jp.no_precoding(truth), KEY).weighted_sum_rate
    assert float(report.split("\n5 ")[1].split()[0]) == approx(expected, abs=0.04)
    assert "Weighted sum rates, for the weights 2, 1" in report and "SNR for a weighted sum of 6 bit" in report


@pytest.mark.slow
def test_searches_are_drawn_as_they_were_evaluated():
    problem = PAPER.with_snr(5)
    start = random_precoders(problem)
    methods = {"L-BFGS": "lbfgs", "Adam": optax.adam(0.03)}
    found = {name: jp.optimize(problem, KEY, method=each, initial=start, starts=1) for name, each in methods.items()}
    for against, scale in (("steps", "linear"), ("evaluations", "log")):
        lines = plots.plot_convergence(found, Figure().add_subplot(xscale=scale), against=against).axes[0].lines
        for line, solution in zip(lines, found.values(), strict=True):
            work, values = line.get_data()
            np.testing.assert_array_equal(values, solution.history[: solution.steps + 1])
            # On the tuning nodes, it is near the reported rate, but not that rate.
            assert 0 < abs(values[-1] - solution.weighted_sum_rate) < 0.03 and np.all(np.diff(work) > 0)
        assert lines[0].get_linestyle() != lines[1].get_linestyle()
    assert found["L-BFGS"].evaluations[-1] > found["L-BFGS"].steps


@pytest.mark.slow
def test_algorithm_1_is_a_scheme():
    (row,) = jp.sweep(PAPER, [5], KEY, schemes=["algorithm1"])
    assert row["asymptotic_sum_rate"] == pytest.approx(5.617, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "snr"), [(PAPER, 0), (PAPER, 10), (PAPER, 20), (DROPS[1], 5), (DROPS[2], 16)])
def test_the_error_of_few_samples_is_the_scatter_between_such_sets(cell, snr):
    problem = cell.with_snr(snr)
    precoders, rates, errors = (jp.no_precoding if cell is PAPER else random_precoders)(problem), [], []
    for seed in range(30):
        samples = [model_draws(user.channel, 10, [seed, k]) for k, user in enumerate(problem.users)]
        few = jp.Problem([jp.User(jp.Channel(np.eye(2), np.eye(2), np.ones((2, 2)), each)) for each in samples])
        few = few.with_powers(problem.powers)
        found = jp.exact_rate(few, precoders, KEY)
        rates.append(float(found.sum_rate))
        errors.append(float(found.sample_error))
    assert 1 / 1.5 < np.sqrt(np.mean(np.square(errors))) / np.std(rates, ddof=1) < 1.5


@pytest.mark.slow
def test_reports_warn_of_few_samples_and_not_of_many(run):
    for count in (30, 3000):
        np.save("h.npy", complex_normal(0, 2, count, 2, 2))
        report = run("rate h.npy --precoders none --exact")
        assert "The number of samples adds ±" in report and ("Warning: there are few samples" in report) == (count < 99)
    assert "adds roughly ±" in run("rate h.npy --precoders none --no-exact")
    with pytest.warns(UserWarning, match="few samples"):
        (row,) = jp.sweep(jp.Problem.from_samples(complex_normal(0, 2, 30, 2, 2)), [0], KEY, schemes=["np"])
    assert row["sample_error"] > 10 * row["standard_error"]


@pytest.mark.slow
def test_a_saved_design_brings_its_users_and_bare_precoders_their_own_snr(run):
    problem = jp.load_problem("paper", 3, modulation=["bpsk", "qpsk"], weights=[2, 1])
    precoders = random_precoders(problem)
    jp.save_design("design.npz", problem, precoders)
    for flag, snr in (("", 3), ("--snr 10", 10)):
        expected = jp.asymptotic_rates(problem.with_snr(snr), random_precoders(problem.with_snr(snr)))
        found = run(f"rate paper --precoders design.npz {flag} --json")
        assert found["asymptotic_weighted_sum_rate"] == approx(expected.weighted_sum_rate, abs=1e-6)
    np.savez("bare.npz", precoder_1=precoders[0], precoder_2=precoders[1])
    report = run("rate paper --precoders bare.npz --snr 10 --modulation bpsk,qpsk")
    assert [line.split()[3:5] for line in report.splitlines() if "2×2" in line] == [["bpsk", "3.0"], ["qpsk", "3.0"]]


def test_a_kronecker_fit_keeps_the_gain_and_both_correlations():
    samples = 1e-3 * model_draws(random_channel(0, 4, 2), 500)
    channel = jp.Channel.fit(samples, model="kronecker")
    assert np.linalg.matrix_rank(channel.coupling) == 1
    for modes, axis, products in (
        (channel.u_rx, 1, samples @ samples.conj().mT),
        (channel.u_tx, 0, samples.conj().mT @ samples),
    ):
        np.testing.assert_allclose(modes * channel.coupling.sum(axis) @ modes.conj().T, products.mean(0), atol=1e-16)


@pytest.mark.parametrize("spread", [0, 0.02, 0.3, 2])
def test_local_scattering_is_its_integral(spread):
    def entry(lag, angle):
        def weighted(x):
            return np.exp(1j * np.pi * lag * np.sin(angle + spread * x) - x**2 / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(weighted, -8, 8, complex_func=True, limit=2000)[0]

    channel = jp.Channel.local_scattering(24, 3, 0.7, -1.2, spread)
    for modes, axis, angle in ((channel.u_rx, 1, 0.7), (channel.u_tx, 0, -1.2)):
        first_column = (modes * channel.coupling.mean(axis) @ modes.conj().T)[:, 0]
        np.testing.assert_allclose(first_column, [entry(lag, angle) for lag in range(len(modes))], atol=1e-7)


def test_local_scattering_has_derivatives_in_its_angles():
    @jax.jit
    def felt(angles):
        channel = jp.Channel.local_scattering(6, 2, *angles)
        return abs(channel.u_rx.sum(axis=0)) ** 2 @ channel.coupling @ abs(channel.u_tx.sum(axis=0)) ** 2

    angles = np.array([0.3, -0.5, 0.1])
    differences = [(felt(angles + step) - felt(angles - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(felt)(angles), differences, rtol=1e-5)
