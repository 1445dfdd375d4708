"""Rates, gradients and designs are computed on both devices, in both precisions.

It needs no network, and exits with 1 if a result differs. Times leave out compiling, and short ones are medians of
three.
"""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated, stacked
from benchmarks.timing import once

# The relative error that a rate and a gradient may have, and the bits by which a design may differ: a search can take
# another path after the last digit of one comparison.
_ALLOWED = {"float64": (1e-8, 1e-6, 0.02), "float32": (1e-4, 5e-3, 0.02)}
_LONG = 5  # seconds


def on(device: Any, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result on this device, and the seconds that it takes once compiled."""
    placed = jax.device_put(arguments, device)
    program = jax.jit(function).lower(*placed).compile()
    result, seconds = once(lambda: program(*placed))
    times = [seconds, *(once(lambda: program(*placed))[1] for _ in range(2 if seconds < _LONG else 0))]
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(result))
    return jax.device_get(result), statistics.median(times)


def design(problem: jp.Problem, seed: Any) -> Any:
    solution = jp.optimize(problem, jax.random.key(seed))
    return solution.weighted_sum_rate, solution.converged


def distance(found: Any, expected: Any) -> float:
    found, expected = (np.concatenate(list(map(np.ravel, jax.tree.leaves(each)))) for each in (found, expected))
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def compared(devices: list[Any], precision: str, problems: dict[str, jp.Problem], batch: int) -> bool:
    """Print the rows of one precision, and say whether all hold."""
    (rate_error, gradient_error, bits), verdicts = _ALLOWED[precision], []

    def row(what: str, difference: float, allowed: float, times: Any) -> None:
        verdicts.append(difference <= allowed)
        verdict = f"{difference:.1e} of {allowed:.0e}: {'holds' if verdicts[-1] else 'DIFFERS'}"
        print(f"| {precision} | {what} | {verdict} | {times[0]:.3g} | {times[1]:.3g} |", flush=True)

    def designs(what: str, function: Callable[..., Any], problem: jp.Problem) -> None:
        (ours, theirs), times = zip(*(on(device, function, problem, 0) for device in devices), strict=True)
        row(what, np.abs(ours[0] - theirs[0]).max() if np.all([ours[1], theirs[1]]) else np.nan, bits, times)

    for name, problem in problems.items():
        both, plain = jax.value_and_grad(jp.weighted_sum_rate, 1), jax.device_get(jp.no_precoding(problem))
        (ours, theirs), times = zip(*(on(device, both, problem, plain) for device in devices), strict=True)
        row(f"{name}: the rate, timed with its gradient", distance(ours[0], theirs[0]), rate_error, times)
        row(f"{name}: that gradient", distance(ours[1], theirs[1]), gradient_error, times)
        designs(f"{name}: one design", design, problem)
    name, first = next(iter(problems.items()))
    cells = stacked([first.with_snr(snr) for snr in np.linspace(-5, 5, batch)])
    designs(f"{name}: a vmap of {batch} designs, -5 to 5 dB", jax.vmap(design, (0, None)), cells)
    return all(verdicts)


def check(second_cpu: bool, small: bool, only_precision: str | None) -> int:
    """Print the table, and give the exit code."""
    if second_cpu:
        jax.config.update("jax_num_cpu_devices", 2)
    try:
        devices = [jax.devices("cpu")[1] if second_cpu else jax.devices("gpu")[0], jax.devices("cpu")[0]]
    except RuntimeError:
        advice = 'From the checkout: pip install ".[cuda13]", or ".[cuda]" for CUDA 12'
        raise SystemExit(f"JAX finds no GPU. {advice}") from None
    problems = {"2×1": correlated(2, 2, 1, "bpsk", 0)}
    if not small:
        problems = {"paper": jp.load_problem("paper", 5), "64×4": correlated(4, 64, 4, "qpsk", -8)}
    card = "a second CPU device" if second_cpu else devices[0].device_kind
    print(f"{card} against the CPU; JAX {jax.__version__}; {' '.join(devices[0].client.platform_version.split())}\n")
    print(f"| precision | what | difference | seconds on {card} | on the CPU |\n|---|---|---|---|---|")
    verdicts = []
    for precision in [only_precision] if only_precision else _ALLOWED:
        with jax.enable_x64(precision == "float64"):
            verdicts.append(compared(devices, precision, problems, 2 if small else 256))
    return 0 if all(verdicts) else 1
