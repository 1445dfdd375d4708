"""What the package assumes of JAX's keys and of Optax's optimisers."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprecode as jp
from jaxprecode.design import optax_ascent
from jaxprecode.design.landscape import Landscape, Probe, Spheres
from jaxprecode.model.checks import checked_key

PAPER = jp.load_problem("paper")
PUBLIC = [getattr(jp, name) for name in jp.__all__] + [PAPER.users[0].channel.sample]
KEYED = [each for each in PUBLIC if inspect.isroutine(each) and "key" in inspect.signature(each).parameters]
GAINS = np.array([4.0, 2.0, 1.0])[None, :, None]  # the summit of Σ g |x|² on the unit sphere is the largest


@pytest.mark.parametrize("function", KEYED, ids=lambda function: function.__name__)
def test_a_seed_in_place_of_a_key_is_refused_with_the_remedy(function):
    required = [name for name, each in inspect.signature(function).parameters.items() if each.default is each.empty]
    with pytest.raises(ValueError, match=r"jax\.random\.key\(7\)"):
        function(**{**dict.fromkeys(required), "key": 7})


def test_a_legacy_key_draws_the_same_numbers_and_other_arrays_are_refused():
    expected = jax.random.bits(jax.random.key(3))
    for legacy in (jax.random.PRNGKey(3), np.asarray(jax.random.PRNGKey(3))):
        assert jax.random.bits(checked_key(legacy)) == jax.random.bits(jax.jit(checked_key)(legacy)) == expected
    for wrong in (None, np.array(3), np.zeros(3, np.uint32), jax.random.split(jax.random.key(0))):
        with pytest.raises(ValueError, match="one random key"):
            checked_key(wrong)


def climb(optimizer, start=(0.3, 1j, 1)):
    def probe(modal, memory, is_warm):
        return Probe(jnp.sum(GAINS * jnp.abs(modal) ** 2), GAINS * modal, memory, jnp.array(True))

    landscape = Landscape(probe, None, Spheres(np.ones(1), np.ones(1)))
    ascend = jax.jit(lambda start: optax_ascent.ascend(landscape, start, 2000, 1e-4, optimizer))
    return ascend(np.array(start, complex)[None, :, None])


CLIMBERS = {
    "polyak": optax.polyak_sgd(),
    "momo": optax.contrib.momo(),
    "rests longer than the patience": optax.MultiSteps(optax.sgd(0.15), 35),
    "lookahead": optax.lookahead(optax.sgd(0.1), 5, 0.5),
}


@pytest.mark.parametrize("name", CLIMBERS)
def test_unusual_optimisers_reach_the_summit(name):
    found = climb(CLIMBERS[name])
    assert (found.status, found.rate) == (jp.Status.SMALL_GAIN, pytest.approx(4, abs=1e-3))


@pytest.mark.parametrize("size", [0, 1e-9, -0.1])
def test_a_search_that_never_climbs_has_not_converged(size):
    solution = jp.Solution(*[None] * 7, climb(optax.sgd(size)).status)
    assert not solution.converged
    assert "never moved" in solution.message


def test_a_search_that_starts_at_the_summit_has_converged():
    assert climb(optax.sgd(0.1), (1, 0, 0)).status == jp.Status.SMALL_GAIN


def test_an_optimiser_that_cannot_step_is_refused():
    with pytest.raises(ValueError, match="needs only gradients"):
        climb(optax.lookahead(optax.polyak_sgd(), 5, 0.5))
