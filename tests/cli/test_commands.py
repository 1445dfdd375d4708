"""The main commands as users run them: in a process of their own, without the settings of conftest.py."""

import json
import os
import subprocess
import sys

import pytest


@pytest.fixture(autouse=True)
def every_core():
    """A child takes the cores of the thread that starts it, and a worker has only its share."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    share = os.sched_getaffinity(0)
    os.sched_setaffinity(0, os.sched_getaffinity(os.getppid()))
    yield
    os.sched_setaffinity(0, share)


def command(text, folder):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA", "JAX", "OPENBLAS"))}
    words = [sys.executable, "-m", "jaxprecode", *text.split(), "--json"]
    done = subprocess.run(words, env=environment | {"XDG_CACHE_HOME": str(folder)}, cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_design_twice(tmp_path):
    first, second = (command("design paper --snr 5", tmp_path) for _ in range(2))
    assert first == second
    assert first["asymptotic_weighted_sum_rate"] == pytest.approx(5.617, abs=0.01)
    assert first["exact_sum_rate"] == pytest.approx(5.406, abs=0.02)


@pytest.mark.slow
def test_adapt_with_a_codebook_and_a_simulation(tmp_path):
    plan = command("adapt paper --snr 5 --codebook nr --simulate --blocks 20 --out plan.npz", tmp_path)
    assert None not in plan["tpmi"] + plan["mcs"]
    assert max(plan["block_error_rates"]) <= 0.1
    assert 0.7 * plan["sum_rate"] < plan["throughput"] < plan["sum_rate"]
    again = command("rate paper --precoders plan.npz", tmp_path)
    assert again["receiver_user_rates"] == pytest.approx(plan["user_rates"], abs=0.02)


@pytest.mark.slow
def test_sweep(tmp_path):
    rows = command("sweep paper --snr 0,10 --schemes np,gp", tmp_path)["rows"]
    assert [row["sum_rate"] for row in rows] == pytest.approx([2.476, 2.933, 6.016, 3.950], abs=0.02)
