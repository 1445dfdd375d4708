"""`maximize` on the paper's example at 5 dB: against `optimize` from one start, and on the best known optima.

Both are jitted, begin at random precoders or at their own first start, and are timed in turn. The best known values are
from SciPy's SLSQP, on a separate implementation of the rate.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprecode as jp
from benchmarks.timing import Rows, once

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)
STARTS = [tuple(each) for each in jax.random.normal(KEY, (9, 2, 2, 2), complex)]
rate = functools.partial(jp.weighted_sum_rate, derivative="closed_form")


def least_rate(problem: jp.Problem, precoders: Any) -> jax.Array:
    sets = jnp.array([[1, 0], [0, 1], [0.5, 0.5]])
    return jax.vmap(lambda weights: rate(problem.with_weights(weights), precoders))(sets).min()


def efficiency(problem: jp.Problem, precoders: Any) -> jax.Array:
    return rate(problem, precoders) / (1 + sum(jnp.vdot(b, b).real for b in precoders))


@functools.partial(jax.jit, static_argnums=(0, 1))
def climbed(objective: Callable[..., Any], projection: Any, problem: jp.Problem, start: Any, tolerance: float) -> Any:
    def within(precoders: Any) -> Any:
        return list(map(projection, precoders, problem.powers))

    return jp.maximize(functools.partial(objective, problem), start, within, tolerance=tolerance)


def rows() -> Rows:
    total = jp.projections.total_power
    design = jax.jit(functools.partial(jp.optimize, starts=1))
    for what, tolerance in (("at the tolerance of `optimize`", 1e-4), ("at its own tolerance", 1e-6)):
        pairs = [
            (once(lambda s=s, t=tolerance: climbed(rate, total, PAPER, s, t)), once(lambda: design(PAPER, KEY)))
            for s in STARTS
        ]
        ours, theirs = np.median([[seconds for _, seconds in pair] for pair in pairs[1:]], axis=0)
        value = np.median([found.value for (found, _), _ in pairs])
        yield f"`maximize` {what}, against `optimize(starts=1)`", f"{ours / theirs:.1f}× the time; {value:.3f} bit/s/Hz"
    gradient = jax.jit(jax.value_and_grad(jp.weighted_sum_rate, 1))
    calls = (lambda: gradient(PAPER, STARTS[0]), lambda: design(PAPER, KEY))
    one, whole = np.median([[once(call)[1] for call in calls] for _ in range(16)][1:], axis=0)
    yield (
        "one value and gradient of the rate, by autodiff, against that whole `optimize`",
        f"{one / whole:.2f}× the time",
    )
    for what, objective, projection, problem, best in (
        ("sum rate per antenna", rate, jp.projections.per_antenna, PAPER, 5.326),
        ("least rate, at powers 3 and 0.8", least_rate, total, PAPER.with_powers([3, 0.8]), 1.821),
        ("energy efficiency", efficiency, total, PAPER, 1.218),
    ):
        values = [climbed(objective, projection, problem, start, 1e-6).value for start in STARTS[:5]]
        yield f"{what}, from five starts", f"{min(values):.3f} to {max(values):.3f}; the best known is {best}"
