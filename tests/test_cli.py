import csv
import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp
from jaxprecode.cli import main
from jaxprecode.cli.journal import Journal


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return json.loads(out) if "--json" in command else out + err

    return run


def test_a_saved_design_gives_its_rate_again(run):
    design = run("design paper --snr -5 --out design.mat --json")
    assert design["converged"]
    assert design["weighted_sum_rate"] == pytest.approx(1.845, abs=0.01)
    assert design["exact_sum_rate"] == pytest.approx(1.852, abs=0.02)
    again = run("rate design.mat --precoders design.mat --exact --json")
    assert again["user_rates"] == pytest.approx(design["user_rates"], abs=1e-8)
    assert again["exact_standard_error"] < 0.005
    assert jp.load_design("design.mat").details["seed"] == 0
    assert "no precoding" in run("design paper --snr 5")


def test_fit_says_how_it_read_and_points_to_refinement(run):
    np.save("[b]los.npy", 3 + complex_normal(0, 2, 100, 2, 2))
    report = run("fit [b]los.npy --out fit.npz")
    assert '[b]los.npy: array (2×100×2×2) read as "user sample rx tx"' in report
    assert "--refine" in report
    assert (
        run("rate fit.npz --precoders none --json")["user_rates"]
        == run("rate [b]los.npy --precoders none --json")["user_rates"]
    )


def test_verify_exits_with_1_on_the_printed_formula(run):
    assert run("verify paper --json")["passed"]
    assert "DISAGREE" in run("verify paper --printed", status=1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("design missing.npy", "missing.npy: no such file"),
        ("design paper --out nowhere/design.npz", "its folder does not exist"),
        ("design paper --out design.txt", "must end in .npz or .mat"),
        ("design paper --weights 0,0", "weight is zero"),
        ("design paper --weights 1", "1 values for 2 users"),
        ("design paper --snr nan", "--snr holds NaN"),
        ("design paper --modulation 64qam --refine", "joint alphabet"),
        ("rate paper --precoders wrong.npz", "wrong.npz: user 2: precoder must have shape"),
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
    assert len(list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))) == 2
    assert "Resuming after 2" in run(command)
    assert added == whole == json.loads((tmp_path / "rows.json").read_text())["rows"]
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


def test_importing_changes_no_setting_and_loads_no_interface_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxprecode;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'typer', 'rich', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
