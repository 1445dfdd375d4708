"""The benchmarks' command lines, and what they write. Nothing is measured here."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from unittest import mock

import pytest

from benchmarks import runner
from benchmarks.__main__ import main
from benchmarks.page import BENCHMARKS, group_of
from benchmarks.speed import survey
from benchmarks.surveyed import Cell

FOLDER = runner.ROOT / "benchmarks"


def test_the_help_lists_every_benchmark_with_its_time_and_imports_no_jax():
    arguments = [sys.executable, "-X", "importtime", "-m", "benchmarks", "--help"]
    found = subprocess.run(arguments, cwd=runner.ROOT, capture_output=True, text=True, check=True)
    modules = {path.stem for path in FOLDER.rglob("*.py") if "\ndef rows(" in path.read_text("utf-8")}
    assert set(re.findall(r"(?m)^  (\w+) +~?\d+ min  \w", found.stdout)) == modules | {"gpu"}
    imported = re.findall(r"(?m)\| +([\w.]+)$", found.stderr)
    assert "benchmarks.page" in imported
    assert "jax" not in imported


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_can_be_imported_and_says_what_it_does(name):
    with mock.patch.dict(os.environ):
        assert importlib.import_module(f"benchmarks.{group_of(name)}.{name}").__doc__


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("--quick --write", "not allowed with"),
        ("kernels --small", "for gpu alone"),
        ("kernels --seed 2", "for survey alone"),
        ("kernels kernel", "no benchmark kernel;"),
        ("--quick studies", "no quick form"),
        ("--write waterfalls", "nothing to write"),
    ],
)
def test_a_bad_command_is_refused_before_any_work(arguments, cause, monkeypatch, capsys):
    monkeypatch.setattr(subprocess, "call", mock.Mock(side_effect=AssertionError))
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code == 2
    assert cause in capsys.readouterr().err


def test_flags_are_passed_on_and_one_failure_does_not_stop_the_rest(monkeypatch, capsys):
    monkeypatch.setattr(subprocess, "call", start := mock.Mock(side_effect=[1, 0]))
    assert main(["link", "kernels", "--quick"]) == 1
    started = [call.args[0][2:] for call in start.call_args_list]
    assert started == [["benchmarks", "link", "--quick"], ["benchmarks", "kernels", "--quick"]]
    assert capsys.readouterr().err == "failed: link\n"


@pytest.fixture
def changed_by(tmp_path, monkeypatch):
    """Runs made-up rows under a benchmark's name, on a copy of the manual, and gives the files that changed."""
    shutil.copytree(runner.DOCS, tmp_path / "docs")
    monkeypatch.setattr(runner, "DOCS", tmp_path / "docs")
    monkeypatch.setattr(runner, "FIGURES", tmp_path / "elsewhere")
    monkeypatch.setattr("benchmarks.timing.machine", lambda: "a machine")

    def files():
        paths = (path for path in tmp_path.rglob("*") if path.is_file())
        return {(path.relative_to(tmp_path).as_posix(), path.read_bytes()) for path in paths}

    def run(name, *flags):
        def rows(figures=None):
            if figures:
                (figures / "sum_rate.png").write_text("drawn")
            yield from [("first", "1"), ("second", "2")]

        before = files()
        monkeypatch.setattr(f"benchmarks.{group_of(name)}.{name}.rows", rows)
        with mock.patch.dict(os.environ):
            assert main([name, *flags]) == 0
        return dict(files() - before)

    return run


TABLE = "| what | measured |\n|---|---|\n| first | 1 |\n| second | 2 |\n\na machine\n"


def test_without_write_the_table_is_printed_and_the_manual_stays(changed_by, tmp_path, capsys):
    assert changed_by("studies").keys() == {"elsewhere/sum_rate.png"}
    printed = capsys.readouterr().out
    assert TABLE in printed
    assert str(tmp_path / "elsewhere") in printed
    assert changed_by("studies", "--figures", str(tmp_path / "mine")).keys() == {"mine/sum_rate.png"}


def test_write_replaces_the_table_and_the_figure(changed_by):
    changed = changed_by("pilots", "--write")
    assert changed.keys() == {"docs/pilots.md", "docs/figures/sum_rate.png"}
    assert f"<!-- pilots -->\n{TABLE}<!-- end -->" in changed["docs/pilots.md"].decode()


def test_the_quick_form_stops_early_and_says_so(changed_by, capsys):
    assert changed_by("gradients", "--quick") == {}
    printed = capsys.readouterr().out
    assert "quick form" in printed
    assert "| first | 1 |\n\na machine" in printed


def test_the_survey_draws_other_inputs_from_another_seed():
    assert Cell.drawn(1, "large") == Cell.drawn(1, "large")
    assert len({Cell.drawn(seed, size)[1:] for seed in range(5) for size in ("small", "large")}) == 10


@pytest.mark.slow
def test_the_survey_gives_one_result_through_every_interface():
    rows = [row for row in survey.rows(3, "receiver_rate .* small") if row[1]]
    assert [row[1] for row in rows] == ["direct", "jit", "vmap", "grad"]
    assert len({row[-1] for row in rows}) == 1
    assert all(float(figure) > 0 for row in rows for figure in row[4:])
