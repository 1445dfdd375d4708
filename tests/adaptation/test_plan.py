"""A plan as data: its report, on figures that are made up; and how the command saves it."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.adaptation.plan import plan_section
from jaxprecode.adaptation.search import Search
from jaxprecode.cli import main
from jaxprecode.errors import InputError
from jaxprecode.nr.dmrs import Dmrs


def made_up(rates, objective="sum", **baselines):
    """One stream of 16-QAM for each user, from a codebook. The baselines are given by their rates."""
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 2), "16qam", streams=1)] * len(rates))
    precoders, others = (
        (np.eye(2)[:, :1],) * len(rates),
        {name: made_up(own, objective) for name, own in baselines.items()},
    )
    choices = {"tpmi": (0,) * len(rates), "mcs": (5,) * len(rates), "baselines": others}
    return jp.Plan(problem, precoders, "lmmse", objective, np.array(rates, float), 0, 0, True, **choices)


@pytest.mark.parametrize(
    ("objective", "gain", "loss", "notes"),
    [
        ("sum", -0.2, 0.2, ["together gains -20.0% over", "loses 20.0% against"]),
        ("fair", 0.25, 0.2, ["gains 25.0% in the geometric mean over", "loses 20.0% in the geometric mean against"]),
    ],
)
def test_a_codebooks_gain_and_loss_follow_the_objective(objective, gain, loss, notes):
    """The sums are 10, 12.5 and 12.5; the geometric means are 5, 4 and 6.25."""
    root = np.sqrt(6.25**2 - 16)
    section = plan_section(made_up([5, 5], objective, codebook_alone=[6.25 + root, 6.25 - root], free=[6.25, 6.25]))
    assert (section.summary["gain_over_alone"], section.summary["loss_against_free"]) == pytest.approx((gain, loss))
    assert [note for note in notes if note not in str(section)] == []


def test_only_several_users_can_gain_by_choosing_together():
    assert "together gains 100.0%" in str(made_up([2, 2], codebook_alone=[1, 1]))
    assert "together" not in str(made_up([2], codebook_alone=[1]))


@pytest.mark.parametrize(("plain", "warns"), [(2.1, True), (2, False), (1.9, False)])
def test_the_report_owns_up_to_a_plan_below_no_precoding(plain, warns):
    assert ("below no precoding" in str(made_up([2], no_precoding=[plain]))) == warns


def test_the_report_shows_the_modulation_that_is_sent():
    text = str(dataclasses.replace(made_up([2, 2]), mcs=(1, 5)))
    assert [line.split()[5] for line in text.splitlines()[1:3]] == ["qpsk", "16qam"]
    assert "User 1's rate is that of 16qam" in text and "User 2's" not in text


def test_a_repr_is_a_few_lines_without_arrays():
    plan = made_up([1, 2.5], free=[2, 2])
    slots = jp.SlotPlan(np.ones(2), (0.1, 0.1), (168, 168), Dmrs(1, 1), ((0,), (2,)), 1, "ls", 0.1, 30, plan.problem)
    assert repr(dataclasses.replace(plan, slots=slots, converged=False)).splitlines() == [
        "Plan for lmmse: a sum rate of 3.50 bit/s/Hz, not converged",
        "  streams: (1, 1)",
        "  modulations: ('16qam', '16qam')",
        "  tpmi: (0, 0)",
        "  mcs: (5, 5)",
        "  baselines: free",
        "  SlotPlan: 2.00 bits per resource element, 0.7 Mbit/s",
        "    DMRS of type 1 and length 1, with the ports ((0,), (2,))",
        "    transport blocks of (168, 168) bits, for a BLER of at most 0.1",
    ]


def test_a_plan_is_printed_saved_and_pickled_without_a_search(monkeypatch, tmp_path):
    plan = jp.adapt(jp.load_problem("paper", 5), jax.random.key(0), codebook="nr", modulations=("qpsk", "16qam"))
    monkeypatch.delattr(Search, "run")
    copy = pickle.loads(pickle.dumps(plan))
    jp.save_plan(tmp_path / "plan.mat", copy)
    saved = jp.load_design(tmp_path / "plan.mat")
    assert str(copy) == str(plan) and "against free precoders" in str(plan)
    assert (saved.details["command"], saved.details["mcs"]) == ("adapt", list(plan.mcs))
    assert saved.details["baselines"]["free"]["sum_rate"] == plan.baselines["free"].sum_rate > plan.sum_rate
    np.testing.assert_array_equal(saved.precoders, plan.precoders)


def command(path, monkeypatch, *flags):
    """The exit code of `adapt`, with a search that finds a sum rate of 3.5."""
    monkeypatch.setattr(jp, "adapt", lambda *_, **__: made_up([1, 2.5]))
    with pytest.raises(SystemExit) as stop:
        main(["adapt", "paper", f"--out={path}", *flags])
    return stop.value.code


def test_the_command_saves_before_it_simulates_and_again_after(tmp_path, monkeypatch):
    path, before = tmp_path / "plan.npz", {}

    def simulate(*_, **__):
        (copy := tmp_path / "copy.npz").write_bytes(path.read_bytes())  # a command may not read its own output
        before.update(jp.load_design(copy).details)
        return jp.PlanSimulation.counted([1, 2], [0, 5], 10)

    monkeypatch.setattr(jp, "simulate_plan", simulate)
    assert command(path, monkeypatch, "--simulate") == 0
    assert before["sum_rate"] == 3.5 and "throughput" not in before
    assert (before | {"throughput": 2}).items() <= jp.load_design(path).details.items()


def test_a_write_that_fails_still_shows_the_report(tmp_path, monkeypatch, capsys):
    def full_disk(*_):
        raise InputError("no space left")

    monkeypatch.setattr(jp, "save_plan", full_disk)
    assert command(tmp_path / "plan.npz", monkeypatch) == 2
    shown = capsys.readouterr()
    assert "this plan  3.50" in shown.out and "Saved" not in shown.out and "no space left" in shown.err
    assert command(tmp_path / "plan.npz", monkeypatch, "--json") == 2
    assert json.loads(capsys.readouterr().out)["sum_rate"] == 3.5
