"""The ascent loop and its methods, on objectives whose maxima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprecode as jp
from jaxprecode._jax.numerics import stack, take
from jaxprecode.designs.ascent import Ascent, AscentRules, Evaluation, Objective, as_vector, ascend, from_vector
from jaxprecode.designs.lbfgs import LBFGS, Curvature
from jaxprecode.designs.optax_steps import best_of

GAINS = np.array([4.0, 2.0, 1.0])  # the maximum of Σ g |x|² on the unit sphere is the largest


def by_autodiff(function):
    def evaluate(point, *_):
        value, gradient = jax.value_and_grad(function)(point)
        return Evaluation(value, jax.tree.map(jnp.conj, gradient))

    return Objective(evaluate)


def climbed(objective, method, projection, start, steps=2000):
    @jax.jit
    def climb(start):
        begun = Ascent.begin(objective, method, stack([projection(start)]), steps)
        best = take(ascend(AscentRules(objective, method, projection, start, 1e-5, steps), begun), 0)
        return from_vector(best.current.point, start), best.current.value, best.verdict(), best.history

    return climb(start)


def on_the_sphere(optimizer, start=(0.3, 1j, 1)):
    objective = by_autodiff(lambda x: jnp.sum(GAINS * (x * x.conj()).real))
    return climbed(objective, best_of(optimizer, 6), lambda x: x / jnp.linalg.norm(x), np.array(start, complex))[1:3]


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_any_pytree_climbs_under_any_projection(optimizer):
    """The nearest point to a target: on a circle for one leaf, in a box for another, and free for a third."""
    target = {"phases": np.array([3 + 4j, -0.2j]), "rest": (np.array([[2.0, 0.3]]), np.array(-1.5))}
    start = {"phases": np.array([1, 1 + 0j]), "rest": (np.array([[0.1, 0.9]]), np.array(1.0))}

    def projection(x):
        return {"phases": x["phases"] / abs(x["phases"]), "rest": (jnp.clip(x["rest"][0], 0, 1), x["rest"][1])}

    objective = by_autodiff(lambda x: -jnp.sum((as_vector(x) - as_vector(target)) ** 2))
    point, _, status, history = climbed(objective, best_of(optimizer, 7) if optimizer else LBFGS, projection, start)
    np.testing.assert_allclose(point["phases"], [0.6 + 0.8j, -1j], atol=0.01)
    np.testing.assert_allclose([*point["rest"][0][0], point["rest"][1]], [1, 0.3, -1.5], atol=0.01)
    assert status <= jp.Status.NO_ASCENT
    assert np.all(np.diff(history) >= 0)


def test_a_maximum_that_only_warm_starts_show_is_not_confirmed():
    """Warm values peak at 3 and cold ones at 1. Each takes three turns."""

    def evaluate(x, turns, warm_start, is_cold):
        peak, height = jnp.where(is_cold, 1, 3), jnp.where(is_cold, 5, 20)
        return Evaluation(height - (x - peak) ** 2, 2 * (peak - x), turns == 2, (turns + 1) % 3, warm_start)

    point, value, status, _ = climbed(Objective(evaluate, jnp.array(0), 0.0), LBFGS, lambda x: x, np.array(0.5))
    assert (point, value) == (pytest.approx(1, abs=0.01), pytest.approx(5, abs=1e-3))
    assert status <= jp.Status.NO_ASCENT


def test_an_objective_that_is_nan_does_not_look_converged():
    status = climbed(by_autodiff(lambda x: jnp.log(-x)), LBFGS, lambda x: x, np.array(1.0))[2]
    assert status == jp.Status.FIXED_POINT_FAILED


def test_the_compact_form_gives_the_directions_of_optaxs_recursion():
    rng = np.random.default_rng(0)
    root, points = rng.normal(size=(12, 12)), rng.normal(size=(14, 12))
    slopes, theirs = -points @ root @ root.T, optax.scale_by_lbfgs(memory_size=8)
    curvature, (_, state) = Curvature.unknown(12), theirs.update(-slopes[0], theirs.init(points[0]), points[0])
    for n in range(1, 14):
        curvature = curvature.with_pair(points[n] - points[n - 1], slopes[n - 1] - slopes[n])
        descent, state = jax.jit(theirs.update)(-slopes[n], state, points[n])
        np.testing.assert_allclose(curvature.direction(slopes[n]), -descent, rtol=1e-8)


CLIMBERS = {
    "polyak": optax.polyak_sgd(),
    "momo": optax.contrib.momo(),
    "with rests": optax.MultiSteps(optax.sgd(0.15), 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLIMBERS)
def test_unusual_optimisers_reach_the_maximum(name):
    assert on_the_sphere(CLIMBERS[name]) == (pytest.approx(4, abs=1e-3), jp.Status.SMALL_GAIN)


@pytest.mark.parametrize("size", [0, 1e-9, -0.1])
def test_a_search_that_never_climbs_has_not_converged(size):
    solution = jp.Solution(*[None] * 7, on_the_sphere(optax.sgd(size))[1], None)
    assert not solution.converged
    assert "never moved" in solution.message


def test_a_search_that_starts_at_the_maximum_has_converged():
    assert on_the_sphere(optax.sgd(0.1), (1, 0, 0))[1] == jp.Status.SMALL_GAIN


def test_an_optimiser_that_cannot_step_is_refused():
    with pytest.raises(ValueError, match="cannot step one set"):
        on_the_sphere(optax.lookahead(optax.polyak_sgd(), 5, 0.5))
