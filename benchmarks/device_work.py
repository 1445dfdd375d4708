"""The work that the GPU check gives to each device, in a process whose default device that is."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, sampled, scattering_drop, stacked
from benchmarks.timing import once


class Work(NamedTuple):
    """`prepare(count)` gives a function whose results are compared, by the names of their `gpu.ALLOWED` errors."""

    what: str
    count: int  # type: ignore[assignment]
    prepare: Callable[[int], Callable[[], dict[str, Any]]]


def _batch(function: Callable[[jp.Problem], dict[str, Any]], problem: jp.Problem, count: int) -> Callable[[], Any]:
    """A jitted `vmap` over SNRs within 5 dB of the problem's."""
    members = [problem.with_snr(problem.users[0].snr_db + step) for step in np.linspace(-5, 5, count)]
    return functools.partial(jax.jit(jax.vmap(function)), jax.device_put(stacked(members)))


def _with_gradient(rate: Callable[[jp.Problem, Any], Any], problem: jp.Problem) -> dict[str, Any]:
    value, gradient = jax.value_and_grad(rate, 1)(problem, jp.no_precoding(problem))
    return {"rate": value, "gradient": gradient}


def _exact(problem: jp.Problem, precoders: Any) -> Any:
    return jp.exact_rate(problem, precoders, jax.random.key(0), draws=1024).sum_rate


def _if_converged(rate: Any, converged: Any) -> dict[str, Any]:
    return {"bits": jax.numpy.where(converged, rate, np.nan)}


def _optimize(problem: jp.Problem) -> dict[str, Any]:
    solution = jp.optimize(problem, jax.random.key(0))
    return _if_converged(solution.weighted_sum_rate, solution.converged)


def _design(problem: jp.Problem) -> dict[str, Any]:
    design = jp.design(problem, jax.random.key(0))
    return _if_converged(design.rate.weighted_sum_rate, design.converged)


def _training(steps: int) -> Callable[[], dict[str, Any]]:
    drops = [scattering_drop(key) for key in jax.random.split(jax.random.key(0), 50)]
    return lambda: {"bits": jp.train_designer(drops, jax.random.key(0), steps=steps).rate.sum_rate}


def _plans(count: int) -> Callable[[], dict[str, Any]]:
    cells = [sampled(3, 8, 2, snr_db, 500) for snr_db in np.linspace(0, 10, count)]
    return lambda: {"bits": np.array([jp.adapt(cell, jax.random.key(0), codebook="nr").sum_rate for cell in cells])}


def _link(frames: int) -> Callable[[], dict[str, Any]]:
    """Below the waterfall, so that there are errors to count."""
    problem, link = _paper(), jp.Link(jp.LdpcCode.ieee80216e(2304))
    send = functools.partial(jp.simulate_link, problem, jp.no_precoding(problem), jax.random.key(0), frames, link)
    return lambda: {"errors": send().bit_errors.mean(axis=0)}


def _paper() -> jp.Problem:
    return jp.load_problem("paper", 5)


def _batched(function: Callable[[jp.Problem], dict[str, Any]], problem: Callable[[], jp.Problem]) -> Callable[..., Any]:
    return lambda count: _batch(function, problem(), count)


_LARGE = functools.partial(correlated, 4, 64, 4, "qpsk", -8)
_SAMPLED = functools.partial(sampled, 2, 8, 2, 0, 200)
_ON_THE_MODEL = functools.partial(_with_gradient, jp.weighted_sum_rate)
_ON_SAMPLES = functools.partial(_with_gradient, functools.partial(jp.weighted_sum_rate, on="samples"))
WORK = (
    Work("exact rates, with gradients", 256, _batched(functools.partial(_with_gradient, _exact), _paper)),
    Work("frames on the link", 64, _link),
    Work("asymptotic rates of 64×4, with gradients", 16, _batched(_ON_THE_MODEL, _LARGE)),
    Work("rates on samples of 8×2, with gradients", 32, _batched(_ON_SAMPLES, _SAMPLED)),
    Work("calls of `optimize` on 64×4", 8, _batched(_optimize, _LARGE)),
    Work("calls of `design`", 8, _batched(_design, _paper)),
    Work("steps of a designer's training", 200, _training),
    Work("plans of `adapt`", 4, _plans),
)


def start(device: str, cache: str | None = None) -> None:
    """Make "gpu", "cpu" or "second cpu" this process's device, whatever JAX_PLATFORMS has."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share the card
    jax.config.update("jax_platforms", "" if device == "gpu" else "cpu")
    jax.config.update("jax_cuda_visible_devices", "0")
    if device == "second cpu":
        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_default_device", jax.devices()[1])
    if cache:
        os.environ["XDG_CACHE_HOME"] = cache


def description() -> tuple[str, str]:
    """The platform, and the device with its software."""
    (device,) = jax.numpy.zeros(()).devices()
    driver = " ".join(device.client.platform_version.split())
    return device.platform, f"{device.device_kind}, device {device.id}; JAX {jax.__version__}; {driver}"


def run(number: int, count: int, precision: str) -> tuple[dict[str, Any], float]:
    """The results of that `WORK`, and their seconds. A first call includes compiling."""
    with jax.enable_x64(precision == "float64"):
        return jax.device_get(once(_prepared(number, count, precision)))


def stored_design() -> tuple[dict[str, Any], float, dict[str, int]]:
    """A direct `design` with the cache on, its seconds, and when each stored program was written."""
    folder = jp.enable_cache()
    results, seconds = jax.device_get(once(lambda: _design(_paper())))
    return results, seconds, {path.name: path.stat().st_mtime_ns for path in folder.glob("*.program")} if folder else {}


@functools.lru_cache(maxsize=1)
def _prepared(number: int, count: int, precision: str) -> Callable[[], dict[str, Any]]:
    return WORK[number].prepare(count)
