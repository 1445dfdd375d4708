"""No finished work is lost, and no wait is silent."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.studies import evaluation


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_design_is_saved_as_soon_as_the_search_ends(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxprecode.designs.true_design.winners", failing(KeyboardInterrupt))
        run("design paper --snr 5 --out design.npz", status=130)
    problem, precoders, details = jp.load_design("design.npz")
    assert jp.asymptotic_rates(problem, precoders).weighted_sum_rate == pytest.approx(5.617, abs=0.01)
    assert (details["complete"], details["converged"]) == (False, True)
    run("design paper --snr 5 --out design.npz")
    details = jp.load_design("design.npz").details
    assert details["complete"] and details["exact_sum_rate"] == pytest.approx(5.406, abs=0.02)


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("design paper --snr 5 --out result.npz", "5.61"),
        ("fit paper --out result.npz", "Channel gains"),
        ("sweep paper --snr 5 --schemes np --no-exact --out result.csv", "4.386"),
    ],
)
def test_a_full_disk_still_shows_the_results(run, monkeypatch, command, shown):
    monkeypatch.setattr(os, "fsync", failing(OSError(errno.ENOSPC, "No space left on device")))
    report = run(command, status=2)
    assert shown in report and "cannot be written: No space left" in report
    assert "Saved" not in report


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")  # noqa: PTH110
@pytest.mark.parametrize("redirection", [">/dev/full", ">&-", "| true"])
def test_a_lost_standard_output_gives_no_traceback_and_loses_no_file(tmp_path, redirection):
    line = f'"{sys.executable}" -m jaxprecode fit paper --out fit.npz {redirection}'
    done = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    assert ("No space left" in done.stderr) == ("full" in redirection)
    assert done.returncode == (0 if "|" in redirection else 1)
    assert len(jp.load_problem(tmp_path / "fit.npz").users) == 2


def test_a_fault_of_ours_is_not_called_bad_input(run, monkeypatch):
    monkeypatch.setattr("jaxprecode.designs.true_design.optimize", failing(ValueError("shapes differ")))
    assert "not of your input" in run("design paper", status=1)
    monkeypatch.setattr(np.linalg, "eigh", failing(ValueError("shapes differ")))
    np.save("h.npy", np.random.default_rng(0).normal(size=(2, 100, 2, 2, 2)) @ [1, 1j])
    assert "not of your input" in run("fit h.npy --out fit.npz", status=1)


def test_the_users_rates_have_a_budget(run, monkeypatch):
    monkeypatch.setattr(evaluation, "_USER_OPERATIONS", 0)
    monkeypatch.setattr(evaluation, "_FEW_USERS", 1)
    found = run("design paper --snr 5 --no-exact --weights 2,2 --json")
    assert found["asymptotic_user_rates"] is None and "jaxprecode rate" in found["user_rates_unavailable"]
    assert found["asymptotic_sum_rate"] == pytest.approx(5.617, abs=0.01)
    assert "n/a" in run("design paper --snr 5 --no-exact")
    assert sum(run("design paper --snr 5 --exact --json")["asymptotic_user_rates"]) == pytest.approx(5.617, abs=0.01)


def test_many_streams_take_a_few_of_their_samples_for_lmmse(monkeypatch):
    monkeypatch.setattr(evaluation, "receiver_rate", lambda *_, draws=None, mesh: draws)
    user = jp.User(jp.Channel.fit(np.random.default_rng(0).normal(size=(200, 16, 2))))
    draws = [evaluation._budgeted_lmmse_rate(jp.Problem([user] * n), (), jax.random.key(0), None) for n in (8, 256)]
    assert draws == [None, 16]


def test_limits_come_before_any_decomposition(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", failing(AssertionError))
    with pytest.raises(ValueError, match="17 users at 2048 antennas"):
        jp.Problem.from_samples(np.ones((17, 2, 2048, 1)))
    with pytest.raises(ValueError, match="user 2: 300 transmit antennas"):
        jp.Problem.from_samples([np.ones((40, 2, 2)), np.ones((40, 2, 300))])


def test_a_study_outlives_a_table_that_is_held_open(run, tmp_path, monkeypatch):
    (tmp_path / "t.json").write_text("old")
    replace, command = Path.replace, "sweep paper --snr 0,5,10 --schemes np --no-exact --out t.json --out free.csv"

    def as_on_windows(path, target):
        if target.name == "t.json":
            raise PermissionError(13, "The file is being used by another process")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        report = run(command, status=2)
    assert report.count("The study goes on") == 1 and "Saved free.csv" in report and "another process" in report
    assert (tmp_path / "t.json").read_text("utf-8") == "old"
    assert "Resuming after 3" in run(command)
    assert [row["snr_db"] for row in json.loads((tmp_path / "t.json").read_text("utf-8"))["rows"]] == [0, 5, 10]


def test_on_a_drive_without_inodes_an_old_output_is_no_input(run, tmp_path, monkeypatch):
    np.save("h.npy", np.random.default_rng(0).normal(size=(2, 100, 2, 2, 2)) @ [1, 1j])
    stat = Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda path, **how: os.stat_result((stat(path, **how)[0], 0, *stat(path, **how)[2:]))
    )
    for _ in range(2):
        run("fit h.npy --out fit.npz")
    assert "would be overwritten" in run("fit fit.npz --out fit.npz", status=2)
