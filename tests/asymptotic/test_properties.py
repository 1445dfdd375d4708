"""Seeded properties. Shapes come from a short list, as each new one compiles."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import random_channel, random_precoders

import jaxprecode as jp

# The receive antennas, and each user's alphabet, antennas and streams.
SHAPES = [
    (2, [("qpsk", 2, 2), ("qpsk", 2, 2)]),
    (1, [("bpsk", 1, 2), ("4pam", 3, 1), ("bpsk", 1, 2)]),
    (5, [("8psk", 2, 2), ("gaussian", 3, 2)]),
]


@st.composite
def problems(draw, shape):
    rx, users = shape
    seed, snr = draw(st.integers(0, 10**6)), draw(st.floats(-40, 70))
    weights = draw(st.lists(st.sampled_from([0, 0.1, 1, 2.5]), min_size=len(users), max_size=len(users)).filter(any))
    built = [
        jp.User(random_channel(seed + k, rx, tx).scaled(10.0 ** draw(st.integers(-15, 3))), name, 1, weight, streams)
        for k, ((name, tx, streams), weight) in enumerate(zip(users, weights, strict=True))
    ]
    return jp.Problem(built).with_snr([snr + draw(st.floats(-10, 10)) for _ in users])


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=60)
@given(data=st.data())
def test_rates_lie_between_zero_the_bits_sent_and_jensens_bound(shape, double, data):
    """The weighted sum is not clipped, so users' rates that were far outside their bounds would not add up to it."""
    problem = data.draw(problems(shape))
    precoders, weights = random_precoders(problem), np.array([user.weight for user in problem.users])
    with jax.enable_x64(double):
        rates = jp.asymptotic_rates(problem, precoders)
    assert rates.converged
    ceilings = []
    for user, block in zip(problem.users, precoders, strict=True):
        received = np.sum(user.channel.coupling @ abs(user.channel.u_tx.conj().T @ block) ** 2)
        ceilings.append(user.streams * min(user.modulation.bits, np.log2(1 + received / user.streams)))
    slack = 0.005 * weights.sum()
    assert -slack <= rates.weighted_sum_rate <= weights @ ceilings + slack
    assert abs(weights @ np.asarray(rates.user_rates) - rates.weighted_sum_rate) <= slack


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES[::2])
@settings(max_examples=8)
@given(data=st.data())
def test_designs_are_feasible_and_no_worse_than_no_precoding(shape, data):
    problem = data.draw(problems(shape))
    solution = jp.optimize(problem, jax.random.key(0))
    assert solution.converged
    assert solution.weighted_sum_rate >= jp.asymptotic_rates(problem, jp.no_precoding(problem)).weighted_sum_rate - 1e-8
    for block, user in zip(solution.precoders, problem.users, strict=True):
        assert np.linalg.norm(block) ** 2 <= user.power * (1 + 1e-9)


alphabets = st.sampled_from(["bpsk", "16qam", "gaussian", (1, -1, 3j, -3j), (1, 2, -3)])
any_shape = st.tuples(
    st.integers(1, 6), st.lists(st.tuples(alphabets, st.integers(1, 4), st.integers(1, 3)), min_size=1, max_size=11)
)


@given(problem=any_shape.flatmap(problems), suffix=st.sampled_from([".npz", ".mat", ".MAT"]), note=st.text())
def test_files_round_trip_exactly(tmp_path_factory, problem, suffix, note):
    path, precoders = tmp_path_factory.mktemp("saved") / f"design{suffix}", random_precoders(problem)
    jp.save_design(path, problem, precoders, {"note": note})
    loaded = jp.load_design(path)
    assert loaded.details == {"note": note}
    assert jax.tree.structure(loaded[:2]) == jax.tree.structure((problem, precoders))
    assert all(map(np.array_equal, jax.tree.leaves(loaded[:2]), jax.tree.leaves((problem, precoders))))
