"""What a GPU would wait for, and the command that checks one."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import random_channel

import jaxprecode as jp
from benchmarks.speed.waits import waits_and_solver_calls

KEY = jax.random.key(0)


def test_the_count_of_a_known_program():
    def program(x):
        def turn(x):
            return lax.cond(x > 1, lambda: jnp.linalg.cholesky(x[None, None] ** 2)[0, 0] + 1, lambda: x + 1)

        return lax.fori_loop(0, 2, lambda _, __: lax.while_loop(lambda x: x < 5, turn, x), x)

    assert waits_and_solver_calls(program, 0.0) == (2 * (6 + 5), 2 * 3)


@pytest.mark.slow
@pytest.mark.parametrize("rx, users, tx, snr, most", [(2, 2, 2, 5, (300, 100)), (64, 4, 4, 6, (300, 400))])
def test_a_design_seldom_waits_or_calls_a_solver(rx, users, tx, snr, most):
    problem = jp.Problem([jp.User(random_channel(k, rx, tx)) for k in range(users)]).with_snr(snr)
    assert np.all(np.array(waits_and_solver_calls(jp.optimize, problem, KEY)) <= most)


@pytest.mark.slow
def test_the_gpu_command_runs_on_two_cpu_devices():
    command = [sys.executable, "-m", "benchmarks", "gpu", "--second-cpu", "--small", "--precision=float32"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert printed.startswith("a second CPU device against the CPU")
    assert [printed.count(word) for word in ("| float64 |", "| float32 |", "holds")] == [0, 4, 4]


def test_the_gpu_command_notices_a_device_that_differs(monkeypatch, capsys):
    from benchmarks.speed import gpu

    def on(device, function, problem, given):
        return ((1 + device, np.ones(2)), 1.0)

    monkeypatch.setattr(gpu, "on", on)
    assert not gpu.compared([0.03, 0], "float32", {"paper": jp.load_problem("paper")}, 2)
    assert capsys.readouterr().out.count("DIFFERS") == 3
