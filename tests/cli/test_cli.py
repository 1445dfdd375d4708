import csv
import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp
from jaxprecode.cli.study_outputs import Journal
from jaxprecode.reports.rates import lmmse_column
from jaxprecode.studies.evaluation import Rating, evaluate


def budgeted_lmmse_rate(problem, precoders, key):
    return evaluate(problem, precoders, key, Rating(exact=False, asymptotic=None, glances_at_lmmse=True)).behind


@pytest.mark.slow
def test_a_saved_design_gives_its_rate_again(run):
    design = run("design paper --snr -5 --out design.mat --json")
    assert design["converged"]
    assert design["asymptotic_weighted_sum_rate"] == pytest.approx(1.845, abs=0.01)
    assert design["exact_sum_rate"] == pytest.approx(1.852, abs=0.02)
    again = run("rate design.mat --precoders design.mat --exact --json")
    assert again["asymptotic_user_rates"] == pytest.approx(design["asymptotic_user_rates"], abs=1e-8)
    assert again["exact_standard_error"] < 0.005
    assert jp.load_design("design.mat").details["seed"] == 0
    behind = run("rate design.mat --precoders design.mat --receiver lmmse --json")
    assert design["lmmse_user_rates"] == pytest.approx(behind["receiver_user_rates"], abs=0.02)
    plain = run("rate design.mat --precoders none --receiver lmmse --json")
    assert design["lmmse_no_precoding_rate"] == pytest.approx(plain["receiver_sum_rate"], abs=0.02)
    report = run("design paper --snr 5")
    assert "no precoding" in report
    assert "need a joint receiver" in report


def test_the_design_report_points_to_adapt_only_when_lmmse_loses():
    problem = jp.load_problem("paper", 15)
    plain = [np.sqrt(power / 2) * np.eye(2, dtype=complex) for power in problem.powers]
    folded = [block[:, [0, 0]] for block in plain]  # no linear filter parts two streams on one antenna
    good, bad = (budgeted_lmmse_rate(problem, blocks, jax.random.key(0)) for blocks in (plain, folded))
    assert "`adapt`" in str(lmmse_column(problem, bad, good).section)
    assert "`adapt`" not in str(lmmse_column(problem, good, bad).section)


def test_an_alphabet_without_bit_labels_has_no_lmmse_rate():
    problem = jp.load_problem("paper", modulation=np.exp(2j * np.pi * np.arange(3) / 3))
    found = budgeted_lmmse_rate(problem, [np.eye(2) / 2] * 2, jax.random.key(0))
    summary = lmmse_column(problem, found, found).section.summary
    assert summary["lmmse_sum_rate"] is summary["lmmse_no_precoding_rate"] is None
    assert "bit labels" in summary["lmmse_unavailable"]


@pytest.mark.slow
def test_behind_a_receiver_no_precoding_is_plain_for_grouped_users_too(run, tmp_path):
    np.save("h.npy", complex_normal(0, 2, 100, 2, 2))
    (tmp_path / "grouped.toml").write_text('[[users]]\nsamples = "h.npy"\ngroup_size = 1')
    grouped = run("rate grouped.toml --precoders none --receiver lmmse --json")
    assert grouped["asymptotic_sum_rate"] is None
    assert "mixes the groups" in grouped["asymptotic_unavailable"]
    expected = jp.receiver_rate(
        problem := jp.load_problem("h.npy"), [np.sqrt(p / 2) * np.eye(2) for p in problem.powers], jax.random.key(0)
    )
    assert grouped["receiver_user_rates"] == pytest.approx(np.asarray(expected.user_rates), abs=1e-8)


@pytest.mark.slow
def test_a_saved_plan_brings_its_streams_modulations_and_powers(run):
    plan = run("adapt paper --snr 12 --weights 1,0 --modulation 16qam --streams 2,1 --out plan.mat --json")
    assert (plan["streams"][1], plan["modulations"]) == (0, ["16qam", None])
    assert any("are replaced" in note for note in plan["input"])
    again = run("rate paper --precoders plan.mat --json")
    assert again["receiver_user_rates"] == pytest.approx(plan["user_rates"], abs=0.02)
    assert "taken from the plan: streams, modulations, powers, weights" in again["input"]
    assert run("rate paper --precoders plan.mat --snr 15 --json")["receiver_sum_rate"] > plan["sum_rate"] + 0.2
    np.save("other.npy", complex_normal(0, 2, 100, 2, 1))
    assert "transmit antennas" in run("rate other.npy --precoders plan.mat", status=2)


def test_a_gap_is_kept_on_request_and_never_levelled_in_silence(run, tmp_path):
    near = complex_normal(0, 100, 2, 2)
    for name, samples in {"near": near, "far": near / 10, "both": [near, near / 10], "same": [near, near]}.items():
        np.save(name, samples)
    (tmp_path / "file.toml").write_text('[[users]]\nsamples = "both.npy"')
    (tmp_path / "own.toml").write_text('samples = "near.npy"\n[[users]]\nsnr_db = 9\n[[users]]\nsnr_db = -11')
    for source in ("both.npy", "near.npy far.npy", "file.toml", "own.toml"):
        for flag, snrs in (("", [5, 5]), ("--keep-gap", [5, -15])):
            report = run(f"fit {source} --snr 5 --streams 2,1 --out fit.npz {flag}")
            assert ("by 20.0 dB" in report) == ("--keep-gap" in report) == (not flag)
            users = jp.load_problem("fit.npz").users
            assert [user.snr_db for user in users] == pytest.approx(snrs)
            assert [user.streams for user in users] == [2, 1]
    for source in ("same.npy", "own.toml", "both.npy --snr 5,0"):
        assert "--keep-gap" not in run(f"fit {source} --out fit.npz")


def test_the_gap_is_kept_under_jit():
    problem = jp.load_problem("paper", [-7, 0])
    powers = jax.jit(lambda problem, snr: problem.with_snr(snr, keep_gap=True).powers)(problem, 10.0)
    assert np.asarray(powers) == pytest.approx(10 * np.asarray(problem.powers))


def test_fit_says_how_it_read_and_points_to_design(run):
    np.save("[b]los.npy", 3 + complex_normal(0, 2, 100, 2, 2))
    report = run("fit [b]los.npy --out fit.npz")
    assert '[b]los.npy: array (2×100×2×2) read as "user sample rx tx"' in report
    assert "`jaxprecode design` goes by the true rate" in report
    assert (
        run("rate fit.npz --precoders none --json")["asymptotic_user_rates"]
        == run("rate [b]los.npy --precoders none --json")["asymptotic_user_rates"]
    )


def test_verify_exits_with_1_on_the_printed_formula(run):
    assert run("verify paper --json")["passed"]
    assert "DISAGREE" in run("verify paper --printed", status=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("design missing.npy", "missing.npy: no such file"),
        ("design paper --out nowhere/design.npz", "its folder does not exist"),
        ("design paper --out design.txt", "must end in .npz or .mat"),
        ("design paper --weights 0,0", "weight is zero"),
        ("design paper --weights 1", "1 values for 2 users"),
        ("design paper --snr nan", "--snr holds NaN"),
        ("rate paper --precoders wrong.npz", "wrong.npz: user 2: precoder must have shape"),
        ("design paper --streams 1.5", "--streams must be a whole number"),
        ("design paper --snr 1,2 --keep-gap", "give one SNR"),
        ("adapt paper --streams 1 --max-streams 2", "--max-streams and --streams disagree"),
        ("adapt paper --modulations qpsk,17qam", "17qam"),
        ("adapt paper --max-streams 1,1,1", "3 values for 2 users"),
        ("rate paper --precoders none --modulation 64qam --receiver ml", "lmmse and sic work at any size"),
        ("fit wrong.npz --out wrong.npz", "would be overwritten"),
        ("sweep paper --snr=0:1e-9:30", "points in --snr: the limit"),
        ("sweep paper --snr=0:10:2", "START:STEP:STOP"),
        ("sweep paper --schemes fab", "unknown scheme 'fab'"),
        ("ber paper --length 100", "divisible by 24"),
        ("ber paper --modulation gaussian", "user 1: modulation"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(run, command, message):
    np.savez("wrong.npz", precoder_1=np.eye(2) / 2, precoder_2=np.eye(3))
    report = run(command, status=2)
    assert message in report
    assert "Designing" not in report


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_a_missing_gpu_gets_the_install_hint(run):
    assert ".[cuda]" in run("design paper --device gpu", status=2)


@pytest.mark.parametrize(
    "command",
    [
        "sweep paper --snr=0:5:10 --schemes np",
        "region paper --points 3 --schemes np",
        "ber paper --snr 0,4,12 --schemes np --length 2400 --max-frames 8",
    ],
)
def test_an_interrupted_study_keeps_its_points_and_resumes(run, monkeypatch, tmp_path, command):
    whole, add, added = run(f"{command} --json")["rows"], Journal.add, []

    def add_until_interrupted(journal, row):
        add(journal, row)
        added.append(row)
        if len(added) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "add", add_until_interrupted)
    command += " --out rows.csv --out rows.json --plot rows.png"
    run(command, status=130)
    assert len(list(csv.DictReader((tmp_path / "rows.csv").read_text("utf-8").splitlines()))) == 2
    assert "Resuming after 2" in run(command)
    assert added == whole == json.loads((tmp_path / "rows.json").read_text("utf-8"))["rows"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rows.csv", "rows.json", "rows.png"]


def test_other_settings_do_not_resume(tmp_path):
    paper, tables = jp.load_problem("paper"), [tmp_path / "rows.csv"]
    Journal(tables, paper, "seed 0").add({"snr_db": 0})
    assert Journal(tables, paper, "seed 0").rows
    for problem, settings in (
        (paper, "seed 1"),
        (paper.with_snr(1), "seed 0"),
        (paper.with_modulation("bpsk"), "seed 0"),
    ):
        assert not Journal(tables, problem, settings).rows


def test_other_code_does_not_resume(tmp_path, monkeypatch):
    paper, tables = jp.load_problem("paper"), [tmp_path / "rows.csv"]
    Journal(tables, paper, "seed 0").add({"snr_db": 0})
    monkeypatch.setattr("jaxprecode.cli.study_outputs.code_stamp", lambda: "another release")
    assert not Journal(tables, paper, "seed 0").rows


def test_the_list_of_commands_needs_no_jax():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "jaxprecode", "--help"], capture_output=True)
    assert b"region" in done.stdout and b" jax\n" not in done.stderr and b" typer\n" in done.stderr


def test_importing_changes_no_setting_and_loads_no_interface_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); from jaxprecode import *;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'typer', 'rich', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_advice_names_flags_here_and_arguments_in_python(run):
    np.save("swapped.npy", complex_normal(0, 4, 2, 200))
    assert '--axes "rx tx sample"' in run("fit swapped.npy --out fit.npz", status=2)
    with pytest.raises(ValueError, match='axes="rx tx sample"') as refusal:
        jp.load_problem("swapped.npy")
    assert "--" not in str(refusal.value)


def test_a_sweep_behind_a_receiver_limits_its_plans_by_the_flags(run):
    command = "sweep paper --snr 15 --receiver lmmse --schemes adapted --streams 1 --modulation qpsk"
    (row,) = run(f"{command} --json")["rows"]
    assert [row[f"{name}_{k}"] for name in ("streams", "modulation") for k in (1, 2)] == [1, 1, "qpsk", "qpsk"]
    assert 3.5 < row["sum_rate"] <= 4
    assert "exclude each other" in run(f"{command} --standard-error 0.1", status=2)
