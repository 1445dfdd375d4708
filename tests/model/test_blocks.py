"""Which samples a round of draws takes."""

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.model.uses import Portion, draw_uses

pytestmark = pytest.mark.filterwarnings("ignore:.*samples")


def drawn(count, holds_out):
    """The indices of the samples, and their weights."""
    problem = jp.Problem.from_samples(np.arange(1.0, count + 1).reshape(1, count, 1, 1))
    uses = jax.jit(lambda: draw_uses(problem, jax.random.key(0), 256, Portion(holds_out=holds_out)))()
    return np.ravel(uses.channels[0]).real.round().astype(int) - 1, np.asarray(uses.weights)


@pytest.mark.parametrize("count", [3, 100])
def test_every_sample_counts_equally(count):
    np.testing.assert_allclose(np.bincount(*drawn(count, False)), np.full(count, 256 / count))


@pytest.mark.parametrize(("count", "length"), [(3, 0), (4, 1), (100, 4)])
def test_every_fourth_block_of_neighbours_is_held_out(count, length):
    held = {index for index in range(count) if length and index // length % 4 == 2}
    assert set(drawn(count, True)[0]) == set(range(count)) - held
