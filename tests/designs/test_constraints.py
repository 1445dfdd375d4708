"""`maximize` with inequality constraints, against SciPy's SLSQP and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import approx, complex_normal
from scipy import optimize

import jaxprecode as jp

GAINS = np.array([[1, 0.2, 0.1], [0.3, 0.8, 0.1], [0.1, 0.2, 0.5]])
PROBLEMS = {
    "a curved valley in a disc": (
        lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2,
        lambda x: jnp.stack([1 - x @ x, x[1] + 1]),
        np.zeros(2),
    ),
    "power control in milliwatts": (
        lambda x: -1e3 * jnp.exp(x).sum(),
        lambda x: jnp.diag(GAINS) * jnp.exp(x) / (1 + GAINS * (1 - np.eye(3)) @ jnp.exp(x)) - np.array([2, 1, 1]),
        np.zeros(3),
    ),
    "Hock and Schittkowski 71, with an equality": (
        lambda x: -x[0] * x[3] * x[:3].sum() - x[2],
        lambda x: jnp.concatenate([jnp.stack([x.prod() - 25, x @ x - 40, 40 - x @ x]), x - 1, 5 - x]),
        np.array([1.0, 5, 5, 1]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "constraints", "start"), PROBLEMS.values(), ids=PROBLEMS)
def test_it_agrees_with_slsqp(objective, constraints, start):
    found, unit = jp.maximize(objective, start, constraints=constraints), abs(objective(start))
    limits = {"type": "ineq", "fun": jax.jit(constraints)}
    expected = optimize.minimize(jax.jit(lambda x: -objective(x) / unit), start, constraints=limits, tol=1e-12)
    assert found.converged and found.violation < 1e-3
    assert found.value == approx(-expected.fun * unit, rel=5e-4) and found.value == approx(objective(found.parameters))
    np.testing.assert_allclose(found.parameters, expected.x, atol=0.01)


@pytest.mark.slow
def test_targets_under_jit_and_vmap_and_one_that_cannot_be_met():
    channel = complex_normal(0, 3)
    gain = np.sum(abs(channel) ** 2)

    def least_power(target):
        return jp.maximize(
            lambda beam: -jnp.vdot(beam, beam).real,
            1e-3 * np.ones(3, complex),
            lambda beam: jp.projections.total_power(beam, 15 / gain),
            constraints=lambda beam: [beam[0].real + 100, jnp.log2(1 + abs(channel @ beam) ** 2) - target],
        )

    found = jax.jit(jax.vmap(least_power))(np.array([1.0, 3.0, 5.0]))
    np.testing.assert_allclose(found.value[:2], -np.array([1, 7]) / gain, rtol=1e-3)
    assert found.converged.tolist() == [True, True, False]
    beyond = jax.tree.map(lambda leaf: leaf[2], found)
    assert beyond.violation == approx(1, abs=1e-3) and beyond.message.endswith("index 1 is short by 1")
    with pytest.raises(ValueError, match="has no derivative"):
        jax.grad(lambda target: least_power(target).value)(1.0)
    with pytest.raises(ValueError, match="not comparisons"):
        jp.maximize(jnp.sum, np.ones(2), constraints=lambda x: x < 1)
