import json
import os
import socket
import subprocess
import sys

import jax
import jax.export
import numpy as np
import pytest
import sharded_work

import jaxprecode as jp

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)


@pytest.fixture(scope="module")
def on_one_device():
    return sharded_work.results(None)


@pytest.mark.parametrize("hosts", [1, 2])
def test_sharded_results_equal_those_of_one_device(on_one_device, hosts):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = [[3]] if hosts == 1 else [[1, port, rank] for rank in range(2)]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [[sys.executable, sharded_work.__file__, *map(str, each)] for each in arguments]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) for command in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        found = json.loads(output[output.index('{"devices') :].splitlines()[0])
        assert (found.pop("devices"), len(found)) == ((3, 4) if hosts == 1 else (2, 3))
        for name, value in found.items():
            np.testing.assert_allclose(value, on_one_device[name], rtol=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        jp.weighted_sum_rate,
        jax.grad(jp.weighted_sum_rate, 1),
        lambda problem, _: jp.optimize(problem, KEY),
        lambda problem, precoders: jp.exact_rate(problem, precoders, KEY),
        lambda problem, precoders: jp.simulate_link(problem, precoders, KEY, 4),
    ],
    ids=["rate", "gradient", "optimiser", "exact", "link"],
)
def test_programs_export_for_cuda_with_full_precision_and_no_host_call(function):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(PAPER, jp.no_precoding(PAPER)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text
    assert "lapack" not in text
