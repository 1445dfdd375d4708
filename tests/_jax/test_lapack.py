"""The factorisations in pieces, with their own derivatives, against JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import complex_normal

from jaxprecode._jax import lapack


def gram(matrix):
    return matrix.mT.conj() @ matrix


PAIRS = {
    "qr": (lapack.qr, lambda a: tuple(jnp.linalg.qr(a))),
    "its factor": (lapack.triangular_factor, lambda a: jnp.linalg.qr(a, mode="r")),
    "a Cholesky solve": (
        lambda a: lapack.solve_adjoint(lower := lapack.cholesky(gram(a)), lapack.solve_lower(lower, a.mT)),
        lambda a: jnp.linalg.solve(gram(a), a.mT),
    ),
}


@pytest.mark.parametrize("ours, theirs", PAIRS.values(), ids=PAIRS)
def test_values_and_derivatives_on_a_batch_with_a_remainder(ours, theirs, monkeypatch):
    monkeypatch.setattr(lapack, "MOST_WORK", 200)
    matrices = complex_normal(0, 11, 5, 3)

    def with_slope(function):
        values, pull_back = jax.vjp(jax.vmap(function), matrices)
        return jax.tree.leaves((values, pull_back(jax.tree.map(jnp.sin, values))))

    for found, expected in zip(*(jax.jit(with_slope, static_argnums=0)(f) for f in (ours, theirs)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
