"""What a GPU would wait for, and the command that checks one."""

import functools
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import complex_normal, equations_in, random_channel

import jaxprecode as jp
from benchmarks.speed import gpu
from benchmarks.speed.waits import waits_and_solver_calls

KEY, KEEP = jax.random.key(0), np.array([0, 2])


def true_sum(problem, precoders):
    return jp.exact_rate(problem, precoders, KEY).sum_rate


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


def complex_scatters(jaxpr):
    return sum("scatter" in op.primitive.name and op.outvars[0].aval.dtype == complex for op in equations_in(jaxpr))


def test_a_complex_scatter_is_found_inside_a_loop():
    assert complex_scatters(jax.make_jaxpr(lambda x: lax.map(lambda row: row.at[KEEP].set(0), x))(np.eye(3) + 0j).jaxpr)


@pytest.mark.slow
@pytest.mark.parametrize("pilots", [None, 8])
@pytest.mark.parametrize("rate", [functools.partial(jp.weighted_sum_rate, on="samples"), true_sum])
def test_no_gradient_scatters_complex128_which_a_gpu_does_serially(rate, pilots):
    problem = jp.Problem.from_samples(complex_normal(0, 3, 40, 4, 2)).with_pilots(pilots)
    assert complex_scatters(jax.make_jaxpr(jax.grad(rate, 1))(problem, jp.no_precoding(problem)).jaxpr) == 0


def gpu_command(*flags):
    """With the setting of a GPU machine, which hides the CPU."""
    command = [sys.executable, "-m", "benchmarks", "gpu", *flags]
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    return subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, text=True, capture_output=True)


@pytest.mark.slow
def test_the_gpu_command_runs_on_two_cpu_devices():
    done = gpu_command("--second-cpu", "--small", "--precision=float32")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith("a second CPU device against the CPU: cpu, device 1")
    assert [done.stdout.count(word) for word in ("| float64 |", "| float32 |", "holds")] == [0, 3, 3]


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_the_gpu_command_says_that_there_is_no_gpu():
    done = gpu_command()
    assert done.returncode == 1
    assert "JAX finds no GPU" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("found", [{"rate": 1.001}, {"gradient": [1, 1.1]}, {"bits": 0.97}, {"bits": np.nan}])
def test_the_gpu_command_notices_a_device_that_differs(found, capsys):
    table = gpu.Table()
    table.compare("float32", "work", found, jax.tree.map(np.ones_like, found), (1, 1))
    assert not table.holds and "DIFFERS" in capsys.readouterr().out


@pytest.mark.parametrize("error, verdict", [(RuntimeError(), "FAILS"), (multiprocessing.TimeoutError(), "NOT REACHED")])
def test_the_gpu_command_counts_work_that_has_no_result(error, verdict, capsys):
    table = gpu.Table()
    with table.row("float32", "work"):
        raise error
    assert not table.holds and verdict in capsys.readouterr().out
