"""No result or verdict of `maximize` depends on the unit of the objective, a constraint or a parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import approx

import jaxprecode as jp

OWN = np.array([1, 1e-3, 5e-5])
CROSS = np.array([[0, 1e-5, 1e-6], [0.1, 0, 1e-6], [0.1, 1e-5, 0]])
LEAST_POWERS = np.linalg.solve(np.diag(OWN) - 2 * CROSS, np.full(3, 2e-6))


class Case(NamedTuple):
    objective: Any
    start: Any
    best: Any  # None if there is no feasible point
    constraints: Any = None
    box: Any = None


def coupled(x):
    a, b, c = x[0] - 1, x[1] - 3, x[2] + 2
    return -(a**2) - b**2 - a * b / 2 - c**2 + b * c


CASES = {
    "a bowl from zero": Case(coupled, [0, 0, 0], [1, 3, -2]),
    "a bowl from nearly zero, above a constant": Case(lambda x: 1e4 + coupled(x), [1e-17, 1, 0], [1, 3, -2]),
    "a curved valley": Case(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1], [1, 1]),
    "a box": Case(lambda x: jnp.log(1 + x).sum() - x @ np.array([0.1, 0.5, 2]), [1, 3, 2], [4, 1, 0], box=(0, 4)),
    "far from the start": Case(lambda x: -x @ x, [1e-3, 1e-3], [1e3, 1e3], lambda x: x - 1e3),
    "a faint target": Case(lambda x: -x @ x, [1], [3**0.5 * 1e-6], lambda x: jnp.log2(1 + 1e12 * x**2) - 2),
    "SINR targets": Case(
        lambda p: -p.sum(), [0.1] * 3, LEAST_POWERS, lambda p: OWN * p - 2 * (CROSS @ p + 1e-6), (0, 0.2)
    ),
    "a bound at zero": Case(lambda x: -((x[0] + 1) ** 2) - (x[1] - 2) ** 2, [1, 1], [0, 2], lambda x: x),
    "a disc, from zero": Case(lambda x: x[0] + 2 * x[1], [0, 0], [1, 2], lambda x: 5 - (x @ x)[None]),
    "no feasible point": Case(lambda x: x.sum(), [1, 1], None, lambda x: jnp.stack([1 - x @ x, x[0] - 2])),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_any_units_give_the_same_result_and_verdict(case):
    start = np.array(case.start, float)
    count = len(case.constraints(start)) if case.constraints else 0

    @jax.jit
    def in_units(factors):
        of_value, of_constraints, of_point = jnp.split(factors, [1, 1 + count])
        found = jp.maximize(
            lambda x: of_value[0] * case.objective(x / of_point),
            of_point * start,
            case.box and (lambda x: jnp.clip(x, case.box[0] * of_point, case.box[1] * of_point)),
            constraints=case.constraints and (lambda x: of_constraints * case.constraints(x / of_point)),
        )
        return found.parameters / of_point, found.status

    exponents = np.random.default_rng(0).uniform(-12, 12, (60, 1 + count + len(start)))
    for own in [0 * exponents[0], *exponents, *12 * np.sign(exponents[:12])]:
        point, status = in_units(10**own)
        assert status == (jp.Status.INFEASIBLE if case.best is None else jp.Status.NO_ASCENT), own
        if case.best is not None:
            slack = np.where(case.best, 0.01 * np.abs(case.best), 1e-4)
            assert np.all(abs(point - np.array(case.best)) <= slack), own


def test_smooth_maxima_near_the_edge_of_a_simplex():
    @jax.jit
    def maximum(cost):
        objective = lambda p: jax.scipy.special.entr(p).sum() - p @ cost  # noqa: E731
        return jp.maximize(objective, np.full(8, 1 / 8), optax.projections.projection_simplex)

    cost, rng = np.arange(1, 16, 2.0) ** 2 / 20, np.random.default_rng(1)
    assert maximum(cost).value == approx(np.log(np.exp(-cost).sum()), abs=1e-4)
    for own in [cost, *rng.uniform(0, rng.uniform(3, 20, (60, 1)), (60, 8))]:
        found = maximum(own)
        assert found.converged and found.value == approx(np.log(np.exp(-own).sum()), abs=1e-3)


EDGES = {
    "simplex": (lambda x, a: a @ jnp.sqrt(x), optax.projections.projection_simplex, np.linalg.norm),
    "box": (lambda x, a: a @ jnp.sqrt(x) - x.sum(), lambda x: jnp.clip(x, 0, 1), lambda a: a @ a / 4),
}


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "projection", "best"), EDGES.values(), ids=EDGES)
def test_an_infinite_slope_at_an_edge_hides_no_gain(objective, projection, best):
    """The maxima follow from Cauchy and Schwarz, and from a zero derivative in each entry."""
    maximum = jax.jit(lambda gains, start: jp.maximize(lambda x: objective(x, gains), start, projection))
    rng = np.random.default_rng(5)
    for _ in range(120):
        gains = 10 ** rng.uniform(-rng.uniform(0, 5), 0, 8)
        found = maximum(gains, rng.dirichlet(np.full(8, 5)))
        assert found.converged and found.value == approx(best(gains), rel=1e-4)
