"""`maximize` and the projections, on problems whose answers are known in closed form or from SciPy."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import OPTIMISED, approx, compilations, complex_normal, equations_in, random_channel, random_precoders
from scipy import optimize

import jaxprecode as jp
from jaxprecode.projections import constant_modulus, per_antenna, total_power
from jaxprecode.studies.evaluation import Rating, evaluate

climbed = functools.partial(jp.weighted_sum_rate, derivative="closed_form")
ADAM, KEY, PAPER = optax.adam(0.03), jax.random.key(0), jp.load_problem("paper", 5)
METHODS = pytest.mark.parametrize("method", ["lbfgs", ADAM], ids=["lbfgs", "adam"])
H, GAINS = complex_normal(0, 8), np.array([3, 1, 0.3, 0.01])


def power_of(x):
    return jnp.sum((x * x.conj()).real)


@pytest.mark.parametrize(
    ("projection", "slack"),
    [
        (lambda x: total_power(x, 3), lambda x: 3 - np.sum(abs(x) ** 2)),
        (lambda x: per_antenna(x, 3), lambda x: 1 - np.sum(abs(x) ** 2, axis=1)),
    ],
    ids=["total", "per antenna"],
)
def test_a_projection_is_the_nearest_point(projection, slack):
    given = complex_normal(1, 3, 2) * [[0.2], [1.5], [3]]

    def unpacked(x):
        return x.view(complex).reshape(3, 2)

    nearest = optimize.minimize(
        lambda x: np.sum(abs(unpacked(x) - given) ** 2),
        np.zeros(12),
        constraints={"type": "ineq", "fun": lambda x: slack(unpacked(x))},
        tol=1e-12,
    )
    np.testing.assert_allclose(projection(given), unpacked(nearest.x), atol=1e-5)
    np.testing.assert_array_equal(projection(given / 100), given / 100)


@pytest.mark.slow
def test_projections_are_finite_at_zero_and_at_any_scale():
    np.testing.assert_allclose(constant_modulus(np.array([0, 3 + 4j, -1e-200, 1e200j]), 2), [2, 1.2 + 1.6j, -2, 2j])
    np.testing.assert_allclose(total_power(np.array([3e200, 4e200]), 1), [0.6, 0.8])
    zero = jnp.zeros((2, 2), complex)
    for projection in (total_power, per_antenna, constant_modulus):
        for limit in (0.0, 1.0):
            slopes = jax.grad(lambda x, p, f=projection: f(x, p).real.sum(), (0, 1))(zero, limit)
            assert all(np.isfinite(each).all() for each in (projection(zero, limit), *slopes))
    with pytest.raises(ValueError, match="power must not be negative"):
        total_power(np.eye(2), -1)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("watts", [1e-8, 1e8])
def test_phases_and_precoders_of_unlike_scales(method, watts):
    def rate(x):
        return jnp.log2(1 + power_of(H[:4] @ jnp.exp(1j * x["phases"]) * H[4:] @ x["beam"]) / watts)

    def within(x):
        return x | {"beam": total_power(x["beam"], watts)}

    start = {"phases": np.zeros(4), "beam": np.sqrt(watts) * complex_normal(1, 4) / 3}
    found = jp.maximize(rate, start, within, method=method)
    assert found.converged
    assert found.value == approx(np.log2(1 + np.sum(abs(H[:4])) ** 2 * np.sum(abs(H[4:]) ** 2)), abs=1e-4)
    assert found.value == approx(rate(found.parameters), rel=1e-12) and found.history[found.steps] == found.value
    assert found.history[0] == approx(rate(within(start)), rel=1e-12) and np.all(np.diff(found.history) >= 0)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_start_at_zero_tells_no_scale(method, scale):
    def bowl(x):
        a, b = x[0] - 1, x[1] / scale - 3
        return -(a**2) - b**2 - a * b / 2

    found = jp.maximize(bowl, (0, 0), method=method)
    assert found.converged
    np.testing.assert_allclose(found.parameters, [1, 3 * scale], rtol=1e-3)


@pytest.mark.slow
@METHODS
def test_a_constraint_that_joins_leaves_gives_water_filling(method):
    def shared(beams):
        return list(total_power(jnp.stack(beams), 1))

    start = tuple(complex_normal(2, 4, 2) * [[1], [0.1], [1], [3]])

    def rate(beams):
        return jnp.log2(1 + 10 * GAINS * jnp.array([power_of(b) for b in beams])).sum()

    found = jp.maximize(rate, start, shared, method=method)
    level = (1 + np.sum(0.1 / GAINS[:3])) / 3
    np.testing.assert_allclose(list(map(power_of, found.parameters)), np.maximum(level - 0.1 / GAINS, 0), atol=1e-3)


@pytest.mark.slow
def test_kinks_under_jit_and_vmap_against_linear_programming():
    rng = np.random.default_rng(0)
    slopes, offsets = rng.normal(size=(8, 12, 6)), rng.normal(size=(8, 12))

    def solved(slope, offset):
        return jp.maximize(lambda x: jnp.min(slope @ x + offset), np.zeros(6), lambda x: jnp.clip(x, -1, 1))

    found, limits = jax.jit(jax.vmap(solved))(slopes, offsets), [(-1, 1)] * 6 + [(None, None)]
    best = [
        -optimize.linprog([0] * 6 + [-1], np.c_[-slope, np.ones(12)], offset, bounds=limits).fun
        for slope, offset in zip(slopes, offsets, strict=True)
    ]
    np.testing.assert_allclose(found.value, best, atol=0.01)
    assert "× converged" in repr(found) and len(set(found.steps.tolist())) > 1
    for history, evaluations, steps in zip(found.history, found.evaluations, found.steps, strict=True):
        assert np.all(np.diff(history) >= 0) and np.all(np.diff(evaluations)[:steps] > 0)


@pytest.mark.slow
def test_the_value_has_the_derivative_of_the_optimum():
    def best(power, gain):
        return jp.maximize(lambda x: jnp.log(1 + gain * power_of(H @ x)), H, lambda x: total_power(x, power)).value

    heard = np.sum(abs(H) ** 2)  # the optimum is log(1 + gain · power · heard)
    np.testing.assert_allclose(jax.grad(best, (0, 1))(2.0, 0.5), heard / (1 + heard) * np.array([0.5, 2]), rtol=1e-4)


@pytest.mark.slow
def test_new_values_are_seen_and_do_not_compile():
    target = np.array([1.0, 2.0])

    def nearness(x):
        return -power_of(x - target)

    jp.maximize(nearness, np.zeros(2))
    target = np.array([-3.0, 5.0])
    with compilations() as seen:
        found = jp.maximize(nearness, np.ones(2))
    assert not seen
    np.testing.assert_allclose(found.parameters, target, atol=1e-4)
    assert [jp.maximize(lambda x, c=c: -((x - c) ** 2), 0).parameters for c in (1.0, 2.0)] == pytest.approx([1, 2])


def test_an_optax_optimiser_can_tell_the_leaves_apart():
    frozen = optax.partition({"on": ADAM, "off": optax.set_to_zero()}, {"a": "on", "b": "off"})
    found = jp.maximize(lambda x: -power_of(x["a"] - 1j) - (x["b"] - 1) ** 2, {"a": 1 + 0j, "b": 3.0}, method=frozen)
    assert (found.parameters["a"], found.parameters["b"]) == (pytest.approx(1j, abs=1e-2), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "settings", "words"),
    [
        (lambda x: jnp.log(-x), {}, "NaN"),
        (lambda x: jnp.log(-x), {"method": ADAM}, "NaN"),
        (lambda x: jnp.where(x > 2, jnp.nan, x), {}, "NaN"),
        (lambda x: x, {}, "infinite"),
        (lambda x: -(x**2), {"projection": lambda x: x * jnp.nan}, "NaN"),
        (lambda x: -((x - 3) ** 4), {"max_steps": 2}, "raise max_steps"),
        (lambda x: -((x - 3) ** 2), {"method": optax.sgd(0.0)}, "never moved"),
    ],
)
def test_a_failure_does_not_look_converged(objective, settings, words):
    found = jp.maximize(objective, 1.0, **settings)
    assert not found.converged and words in found.message


@pytest.mark.parametrize(
    ("objective", "start", "projection", "words"),
    [
        (jnp.sum, H, None, "one real number.*complex128"),
        (jnp.abs, H, None, r"one real number.*shape \(8,\)"),
        (lambda x: (power_of(x), 0), H, None, "one real number.*tuple"),
        (power_of, H, lambda x: x[:4], r"changes the shape of start from \(8,\) to \(4,\)"),
        (power_of, H, lambda x: [x, x], "keep the structure"),
        (power_of, H.real, lambda x: 1j * x, "complex start"),
        (power_of, {"a": np.nan}, None, r"start\['a'\] holds NaN"),
        (power_of, {}, None, "no array"),
    ],
)
def test_bad_input_is_named(objective, start, projection, words):
    with pytest.raises(ValueError, match=words):
        jp.maximize(objective, start, projection)


def loads(problem, precoders):
    """Each antenna's power over its limit."""
    pairs = zip(problem.users, precoders, strict=True)
    return np.concatenate([np.sum(np.abs(b) ** 2, axis=1) * len(b) / user.power for user, b in pairs])


@pytest.mark.slow
def test_a_design_per_antenna_reaches_the_reference_and_is_saved_as_one(run):
    report = run("design paper --snr 5 --per-antenna --out design.mat --json")
    assert report["converged"] and report["asymptotic_weighted_sum_rate"] == pytest.approx(5.326, abs=0.01)
    problem, precoders, details = jp.load_design("design.mat")
    assert details["per_antenna"] is True
    np.testing.assert_allclose(loads(problem, precoders), 1, atol=1e-3)
    assert loads(problem, precoders).max() <= 1 + 1e-9


@pytest.mark.slow
def test_beams_groups_and_baselines_keep_to_the_limit():
    """Alone and with one stream, a user's best beam on a channel of rank one is in phase with it, at equal gain."""
    mode = np.linalg.qr(complex_normal(3, 3, 3))[0]
    beam = jp.User(jp.Channel(np.eye(2), mode, np.outer([1, 1], [1, 0, 0])), power=2, streams=1)
    grouped = jp.User(random_channel(1, 2, 3), "bpsk", power=0.01, group_size=1)
    problem = jp.Problem([beam, grouped])
    report = jp.design_report(problem, KEY, per_antenna=True, starts=2, exact=True)
    assert report.solution.converged and loads(problem, report.precoders).max() <= 1 + 1e-9
    heard = abs(mode[:, 0].conj() @ report.precoders[0][:, 0])
    assert heard == approx(np.sqrt(2 / 3) * abs(mode[:, 0]).sum(), rel=0.01)
    cut = [np.sqrt(2 / 3) * np.eye(3, 1), np.sqrt(0.01 / 3) * np.eye(3)]
    expected = evaluate(problem, cut, KEY, Rating(exact=True, asymptotic=None)).true
    assert report.summary["exact_no_precoding_rate"] == approx(expected.sum_rate, abs=1e-9)
    assert report.summary["asymptotic_no_precoding_rate"] == approx(report.summary["exact_no_precoding_rate"], abs=0.1)


@pytest.mark.slow
def test_the_reference_optima_of_the_papers_example():
    """SLSQP found these on an independent rate. One program serves all, by a mix of their objectives."""
    sets = np.array([[1, 0], [0, 1], [0.5, 0.5]])

    @functools.partial(jax.jit, compiler_options=OPTIMISED)
    def best(problem, mix, is_per_antenna):
        def objective(precoders):
            rates = jax.vmap(lambda weights: climbed(problem.with_weights(weights), precoders))(sets)
            return mix @ jnp.stack([2 * rates[2], rates.min(), 2 * rates[2] / (1 + sum(map(power_of, precoders)))])

        def within(precoders):
            pairs = zip(precoders, problem.powers, strict=True)
            return [jnp.where(is_per_antenna, per_antenna(b, power), total_power(b, power)) for b, power in pairs]

        return jp.maximize(objective, random_precoders(PAPER), within)

    cases = [(PAPER, 0, False), (PAPER, 0, True), (PAPER.with_powers([3, 0.8]), 1, False), (PAPER, 2, False)]
    found = [best(problem, np.eye(3)[which], flag) for problem, which, flag in cases]
    assert all(each.converged for each in found)
    np.testing.assert_allclose([each.value for each in found], [5.618, 5.326, 1.821, 1.218], atol=0.01)


@pytest.mark.slow
def test_the_rate_can_be_climbed_in_its_channel_too():
    """Only the gradient in precoders has a closed form."""

    def rate(gain):
        user = jp.User(jp.Channel(np.eye(1), np.eye(1), gain.reshape(1, 1)), "gaussian")
        return climbed(jp.Problem([user]), [np.eye(1)]) - gain / 2

    expected = optimize.minimize_scalar(lambda gain: -rate(np.array(gain)), bounds=(0.1, 5))
    assert jp.maximize(rate, 3.0).parameters == approx(expected.x, rel=0.01)


CASCADE = complex_normal(3, 16) * complex_normal(4, 16)


def surface_gain(phases):
    return abs(1 + phases @ CASCADE) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("start", [np.zeros(16), np.random.default_rng(0).uniform(0, 6, 16)])
def test_wrapped_angles_reach_the_optimum_beside_a_true_constraint(start):
    found = jp.maximize(
        lambda x: jnp.log(surface_gain(jnp.exp(1j * x[0])) * power_of(x[1])),
        (start, np.array([0.3, 0.4j])),
        lambda x: (x[0] % (2 * np.pi), total_power(x[1], 2.0)),
    )
    assert found.converged and found.value == approx(np.log(2 * (1 + abs(CASCADE).sum()) ** 2), abs=1e-4)
    assert found.parameters[0].min() >= 0 and found.parameters[0].max() <= 2 * np.pi


@pytest.mark.slow
def test_a_discrete_set_is_not_called_converged_but_a_corner_is():
    found = jp.maximize(surface_gain, np.ones(16, complex), lambda x: 1j ** jnp.round(jnp.angle(x) * 2 / np.pi))
    assert found.status == jp.Status.DISCRETE and "then round" in found.message
    corner = jp.maximize(lambda x: x[0].sum() + x[1], (np.zeros(3), 0.0), lambda x: (jnp.clip(x[0], -1, 1), 2.0))
    assert corner.converged and corner.value == 5


@pytest.mark.slow
def test_a_projection_that_only_rescales_has_converged_only_at_the_maximum():
    """By Cauchy and Schwarz, the maximum of |h b| is Σ|h| where no |b| is above one, and ‖h W⁻¹‖ where ‖W b‖ is one."""
    mixing = complex_normal(5, 4, 4)
    projections = (lambda b: b / jnp.maximum(abs(b).max(), 1), lambda b: b / jnp.linalg.norm(mixing @ b))

    @jax.jit
    def maximum(channel, start, which):
        return jp.maximize(lambda b: abs(channel @ b), start, lambda b: jax.lax.switch(which, projections, b))

    for channel, start in complex_normal(6, 20, 2, 4):
        for which, best in enumerate([abs(channel).sum(), np.linalg.norm(channel @ np.linalg.inv(mixing))]):
            found = maximum(channel, start, which)
            assert found.value < 0.999 * best and "does not give the nearest point" in found.message
    level = np.exp(1j * np.arange(4))  # where rescaling happens to lead to the maximum
    found = maximum(level, 0.1 * level.conj(), 0)
    assert found.converged and found.value == approx(4, rel=1e-6)


@pytest.mark.slow
def test_an_unbounded_objective_is_not_called_converged():
    objectives = [lambda x: x, lambda x: x**2, jnp.log]
    maxima = jax.jit(jax.vmap(lambda which: jp.maximize(lambda x: jax.lax.switch(which, objectives, x), 1.0)))
    assert not maxima(np.arange(3)).converged.any()


def test_it_works_under_an_explicit_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("batch",))):
        found = jp.maximize(lambda x: -power_of(x - 2), np.zeros(2), lambda x: total_power(x, 2.0))
    np.testing.assert_allclose(found.parameters, [1, 1], atol=1e-4)


@pytest.mark.slow
def test_a_maximum_and_its_derivative_inside_a_callers_shard_map():
    def best(power):
        return jp.maximize(lambda x: power_of(H @ x), np.ones(8, complex), lambda x: total_power(x, power[0])).value

    def both(power):
        value, slope = jax.value_and_grad(best)(power)
        return jnp.append(value, slope)

    mesh, split = jax.make_mesh((1,), ("x",)), jax.P("x")
    power = jax.device_put(np.array([2.0]), jax.NamedSharding(mesh, split))
    found = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split))(power)
    np.testing.assert_allclose(found, np.array([2, 1]) * np.sum(abs(H) ** 2), rtol=1e-4)


def test_the_closed_form_derivative_is_asked_for_by_name():
    precoders = random_precoders(PAPER)
    closed = jax.grad(lambda b: jp.weighted_sum_rate(PAPER, b, derivative="closed_form"))(precoders)
    np.testing.assert_allclose(np.conj(closed) / 2, jp.kkt_gradient(PAPER, precoders), rtol=1e-9)
    with pytest.raises(ValueError, match="derivative"):
        jp.weighted_sum_rate(PAPER, precoders, derivative="kkt")


def test_it_keeps_none_of_the_callers_arrays():
    def best(target):
        return jp.maximize(lambda x: -power_of(x - target), np.zeros(3)).value

    alive = weakref.ref(target := jnp.arange(3.0))
    best(target)
    del target
    gc.collect()
    assert alive() is None
    with jax.checking_leaks():
        jax.jit(best).trace(jnp.ones(3))


def test_no_point_is_evaluated_twice_and_every_evaluation_is_counted():
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(tuple(np.asarray(x))), x)
        return -jnp.sum(np.arange(1, 4) * (x - 2) ** 2)

    found = jp.maximize(objective, np.array([0.3, -0.2, 0.5]), lambda x: x / jnp.linalg.norm(x))
    jax.effects_barrier()
    assert found.converged and len(set(seen)) == len(seen) == found.evaluations[-1]
    assert found.evaluations[0] == 1 and np.all(np.diff(found.evaluations[: found.steps + 1]) > 0)


@METHODS
def test_the_objective_compiles_once(method):
    traced = jax.make_jaxpr(lambda start: jp.maximize(lambda x: jnp.tanh(x).sum(), start, method=method))(np.ones(3))
    assert sum(each.primitive.name == "tanh" for each in equations_in(traced)) == 1
