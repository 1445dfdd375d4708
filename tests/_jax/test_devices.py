import json
import os
import socket
import subprocess
import sys
from unittest import mock

import jax
import jax.export
import numpy as np
import pytest
import sharded_work

import jaxprecode as jp
from jaxprecode.adaptation import linear_scores
from jaxprecode.adaptation.choices import Utility
from jaxprecode.receivers.bicm import tables_of

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
SHORT = jp.Link(jp.LdpcCode.ieee80216e(480))


def as_for_a_gpu():
    return mock.patch("jax.default_backend", lambda: "gpu")


@pytest.fixture(scope="module")
def on_one_device():
    return sharded_work.results(None)


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [1, 2])
def test_sharded_results_equal_those_of_one_device(on_one_device, hosts):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = [[3]] if hosts == 1 else [[1, port, rank] for rank in range(2)]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    commands = [[sys.executable, sharded_work.__file__, *map(str, each)] for each in arguments]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) for command in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        found = json.loads(output[output.index('{"devices') :].splitlines()[0])
        assert (found.pop("devices"), len(found)) == ((3, 5) if hosts == 1 else (2, 3))
        for name, value in found.items():
            np.testing.assert_allclose(value, on_one_device[name], rtol=1e-9)


PROGRAMS = {
    "rate": jp.weighted_sum_rate,
    "optimiser": lambda problem, _: jp.optimize(problem, KEY).weighted_sum_rate,
    "exact": lambda problem, precoders: jp.exact_rate(problem, precoders, KEY).user_rates,
    "link": lambda problem, precoders: jp.simulate_link(problem, precoders, KEY, 5, SHORT).bit_errors,
    "receiver": lambda problem, precoders: jp.receiver_rate(problem, precoders, KEY, "sic", draws=256).user_rates,
    "bounds": lambda problem, precoders: jp.rate_bounds(problem, precoders, KEY, max_particles=4, budget=0).user_lower,
}


def multistage(problem, precoders):
    return jp.receiver_rate(problem.with_modulation("16qam"), precoders, KEY, "multistage").sum_rate


def with_a_gaussian_user(problem, precoders):
    mixed = jp.Problem([problem.users[0], problem.with_modulation("gaussian").users[1]])
    return jp.exact_rate(mixed, precoders, KEY).sum_rate


GRADIENTS = {
    "gradient": jax.grad(jp.weighted_sum_rate, 1),
    "receiver's gradient": jax.grad(lambda problem, blocks: PROGRAMS["receiver"](problem, blocks).sum(), 1),
    "exact gradient": jax.grad(with_a_gaussian_user, 1),
    "multistage gradient": jax.grad(multistage, 1),
    "fit's gradient": lambda problem, _: jax.grad(lambda h: jp.Channel.fit(h).coupling[0, 0])(
        problem.users[0].channel.sample(KEY, 40)
    ),
}
NR = jp.Link(jp.LdpcCode.nr(4000, 8064), detector="sic")
LARGE = {
    "link": lambda problem, precoders: jp.simulate_link(problem, precoders, KEY, 100_000),
    "plan": lambda problem, precoders: jp.simulate_link(problem.with_modulation("16qam"), precoders, KEY, 10_000, NR),
    "instantaneous": lambda problem, precoders: jp.instantaneous_rate(problem, precoders, KEY, draws=100_000),
    "multistage": lambda problem, precoders: jp.receiver_rate(
        problem.with_modulation("16qam"), precoders, KEY, "multistage", draws=2**24
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_batched_programs_stay_under_2_gib_at_any_count(name):
    with as_for_a_gpu():
        program = (
            jax.jit(LARGE[name]).lower(PAPER, jp.no_precoding(PAPER)).compile({"xla_backend_optimization_level": 0})
        )
    assert program.memory_analysis().temp_size_in_bytes < 2**31


def search_step(problem, precoders):
    """The kernels that `adapt` calls from the host."""
    blocks, gram = jax.numpy.stack(precoders), linear_scores.gram_of(jax.numpy.ones((8, 2, 2, 2), complex))
    tables, utility = tables_of([jp.constellation("qpsk")]), Utility(np.ones(2), False)
    view = linear_scores.schur_complement(gram, blocks, 0, True)
    slope = linear_scores.utility_and_gradient(blocks, gram, np.zeros((2, 1)), tables, utility, True)
    return slope, linear_scores.rates_of_entries(view, 0, blocks, tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [*PROGRAMS.values(), *GRADIENTS.values(), multistage, search_step],
    ids=[*PROGRAMS, *GRADIENTS, "multistage", "adapt"],
)
def test_programs_export_for_cuda_with_full_precision_and_no_host_call(function):
    with jax.enable_x64(False), as_for_a_gpu():
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(PAPER, jp.no_precoding(PAPER)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text
    assert "lapack" not in text


def constrained_maximum(problem, precoders):
    def margin(blocks):
        return jp.weighted_sum_rate(problem, blocks, derivative="closed_form") - 1

    return jp.maximize(lambda blocks: -(abs(np.ones(2) @ sum(blocks)) ** 2).sum(), precoders, constraints=margin).value


IN_A_SHARD = {name: PROGRAMS[name] for name in ("optimiser", "exact", "link", "receiver", "bounds")}


@pytest.mark.parametrize("program", [*IN_A_SHARD.values(), constrained_maximum], ids=[*IN_A_SHARD, "maximize"])
def test_programs_trace_inside_a_callers_shard_map(program):
    """Types vary along a mesh axis even if it has one device, and tracing is where that fails."""

    def at_snr(snr):
        problem = PAPER.with_snr(snr[0])
        return program(problem, jp.no_precoding(problem))[None]

    size = jax.eval_shape(at_snr, np.zeros(1)).size
    mesh, split = jax.make_mesh((1,), ("x",)), jax.P("x")
    snrs = jax.device_put(np.zeros(1), jax.NamedSharding(mesh, split))
    assert jax.eval_shape(jax.shard_map(at_snr, mesh=mesh, in_specs=split, out_specs=split), snrs).size == size


@pytest.mark.parametrize("name", ["rate", "optimiser"])
def test_the_core_is_one_program_for_every_device(name):
    def traced():
        return str(jax.make_jaxpr(lambda *given: PROGRAMS[name](*given))(PAPER, jp.no_precoding(PAPER)))

    with as_for_a_gpu():
        for_a_gpu = traced()
    assert for_a_gpu == traced()
    assert "platform_index" not in for_a_gpu


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "link", "receiver", "bounds"])
def test_a_gpus_larger_batches_give_equal_results(name):
    arguments = PAPER.with_snr(5), jax.device_get(jp.no_precoding(PAPER.with_snr(5)))
    in_turn = PROGRAMS[name](*arguments)
    with as_for_a_gpu():
        np.testing.assert_allclose(PROGRAMS[name](*arguments), in_turn, rtol=1e-6)
