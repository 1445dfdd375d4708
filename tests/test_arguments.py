"""Keys and arguments of the wrong kind."""

import inspect

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.model.checks import checked_key

PAPER = jp.load_problem("paper")
PUBLIC = [getattr(jp, name) for name in jp.__all__] + [PAPER.users[0].channel.sample]
KEYED = [each for each in PUBLIC if inspect.isroutine(each) and "key" in inspect.signature(each).parameters]


@pytest.mark.parametrize("function", KEYED, ids=lambda function: function.__name__)
def test_a_seed_in_place_of_a_key_is_refused_with_the_remedy(function):
    required = [name for name, each in inspect.signature(function).parameters.items() if each.default is each.empty]
    with pytest.raises(ValueError, match=r"jax\.random\.key\(7\)"):
        function(**{**dict.fromkeys(required), "key": 7})


SOUND = {
    "problem": PAPER,
    "key": jax.random.key(0),
    "precoders": [np.eye(2) / 2] * 2,
    "snrs_db": [0],
    "frames": 1,
    "scheme": "np",
    "modulation": "qpsk",
    "channel": np.eye(2),
    "channels": [np.eye(2)],
    "received": np.eye(2),
    "rows": [],
    "target": 1,
    "code": jp.LdpcCode.ieee80216e(480),
    "path": "never_written.npz",
    "function": abs,
    "batch": np.zeros(1),
}


@pytest.mark.parametrize("function", [*filter(inspect.isfunction, PUBLIC)], ids=lambda function: function.__name__)
def test_a_wrong_kind_of_argument_is_named(function):
    required = [name for name, each in inspect.signature(function).parameters.items() if each.default is each.empty]
    required = [name for name in required if name != "search"]
    sound = SOUND | ({"channel": np.ones((2, 2, 1))} if function is jp.detect else {})
    for name in required:
        if {*required} - {name} <= SOUND.keys():
            with pytest.raises(ValueError, match=name.removesuffix("s")):
                function(**{each: sound.get(each) for each in required} | {name: object()})


def test_a_name_in_place_of_a_problem_points_to_load_problem():
    with pytest.raises(ValueError, match="not 'paper': load_problem"):
        jp.optimize("paper", jax.random.key(0))


def test_a_legacy_key_draws_the_same_numbers_and_other_arrays_are_refused():
    expected = jax.random.bits(jax.random.key(3))
    for legacy in (jax.random.PRNGKey(3), np.asarray(jax.random.PRNGKey(3))):
        assert jax.random.bits(checked_key(legacy)) == jax.random.bits(jax.jit(checked_key)(legacy)) == expected
    for wrong in (None, np.array(3), np.zeros(3, np.uint32), jax.random.split(jax.random.key(0))):
        with pytest.raises(ValueError, match="one random key"):
            checked_key(wrong)


def test_a_stack_of_problems_is_refused_outside_vmap():
    stack = jax.tree.map(lambda leaf: np.stack([leaf] * 3), jp.load_problem("paper"))
    for call in (jp.no_precoding, lambda problem: jp.design(problem, jax.random.key(0))):
        with pytest.raises(ValueError, match="a stack of 3: map the call"):
            call(stack)


@pytest.mark.parametrize("read", [jp.Problem.from_samples, jp.Channel.fit, lambda h: jp.Problem.from_samples(list(h))])
def test_an_array_over_the_limit_is_refused_before_it_is_copied(read):
    with pytest.raises(ValueError, match="the limit is 1,073,741,824"):
        read(np.broadcast_to(1j, (2, 10**9, 256, 4)))
