"""Every cell of the guide's table, and the derivatives that a layer needs, against finite differences."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import complex_normal, random_channel

import jaxprecode as jp
from jaxprecode._jax import lapack
from jaxprecode.model.problem import sent_alphabet
from jaxprecode.sums import joint

KEY, PAPER = jax.random.key(0), jp.load_problem("paper", 5)
# Small, as each cell compiles.
SMALL = jp.Problem([jp.User(random_channel(0, 1, 2), "bpsk", streams=1)])
BEAM, SAMPLES, CODE = np.array([[0.6], [0.5j]]), complex_normal(0, 2, 40, 2, 2), jp.LdpcCode.ieee80216e(48)
POINTS, BEND = np.array([1, 1j, -1.2, 0.2 - 1j]), np.array([0.3j, -0.2, 0.1, 0.1 - 0.3j])


def at(x):
    return SMALL.with_powers(x)


def beam(x):
    return [BEAM * jnp.array([[1], [x]])]


def fitted(channel):
    return channel.coupling[0, 0] + abs(channel.u_tx[0, 0]) ** 2


CALLS = {
    "mutual_information": lambda x: jp.mutual_information(x * BEAM, POINTS + x * BEND),
    "mmse_matrix": lambda x: jp.mmse_matrix(x * BEAM, POINTS + x * BEND)[0, 0].real,
    "weighted_sum_rate": lambda x: jp.weighted_sum_rate(SMALL.with_modulation(POINTS + x * BEND), beam(x)),
    "asymptotic_rates": lambda x: jp.asymptotic_rates(SMALL, beam(x)).user_rates[0],
    "kkt_gradient": lambda x: jp.kkt_gradient(SMALL, beam(x))[0][0, 0].real,
    "exact_rate": lambda x: (
        jp.exact_rate(
            SMALL.with_weights([x]).with_modulation(POINTS + x * BEND), beam(x), KEY, max_draws=1
        ).weighted_sum_rate
    ),
    "receiver_rate": lambda x: sum(
        jp.receiver_rate(SMALL, beam(x), KEY, name, draws=64).sum_rate for name in ("sic", "ml", "multistage")
    ),
    "design": lambda x: jp.design(at(x).with_weights([x]), KEY, starts=1).rate.weighted_sum_rate,
    "optimize": lambda x: jp.optimize(at(x).with_weights([x]), KEY, starts=1).weighted_sum_rate,
    "instantaneous_design": lambda x: (
        jp.instantaneous_design([x * BEAM], KEY, "bpsk", powers=x, starts=1).weighted_sum_rate
    ),
    "maximize": lambda x: jp.maximize(lambda y: x * jnp.log(y) - y, 1.0).value,
    "design_scheme": lambda x: abs(jp.design_scheme("gp", at(x), KEY).precoders[0][0, 0]),
    "no_precoding": lambda x: jp.no_precoding(at(x))[0][0, 0].real,
    "Channel.fit": lambda x: fitted(jp.Channel.fit(SAMPLES[0] + x * SAMPLES[1])),
    "Channel.kronecker": lambda x: fitted(jp.Channel.kronecker(np.eye(2), jnp.array([[2, x], [x, 1]]))),
    "Channel.local_scattering": lambda x: jp.Channel.local_scattering(2, 2, x, x, x / 3).coupling[0, 0],
    "Problem.from_samples": lambda x: jp.Problem.from_samples(SAMPLES + x).powers.sum(),
    "detect": lambda x: sum(
        jp.detect(SAMPLES[1, :, 0], x * SAMPLES[0], "qpsk", None, name)[0, 0] for name in ("map", "ep", "lmmse")
    ),
    "rate_bounds": lambda x: jp.rate_bounds(SMALL, beam(x), KEY, budget=0, max_particles=2).lower,
    "refine": lambda x: jp.refine(SMALL, beam(x), KEY, steps=2, starts=1).rate_before,
    "instantaneous_rate": lambda x: jp.instantaneous_rate(SMALL, beam(x), KEY, draws=2, precision=1).sum_rate,
    "simulate_link": lambda x: jp.simulate_link(SMALL, beam(x), KEY, 2, jp.Link(CODE, rounds=1)).bit_errors.sum() * x,
    "decode": lambda x: jp.decode(CODE, x * np.linspace(-1, 4, 48)).llrs[30].astype(float),
    "train_designer": lambda x: jp.train_designer([at(x)] * 10, KEY),
    "simulate_plan": lambda x: jp.simulate_plan(jp.Plan(SMALL, (), "lmmse", "sum", 0, 0, 0, True), KEY, x),
    "fit_quality": lambda x: jp.fit_quality(jp.Channel.fit(x * SAMPLES[0])),
    "simulate_multilevel": lambda x: jp.simulate_multilevel(SMALL, beam(x), KEY),
    **{name: lambda x, f=name: getattr(jp, f)(at(x), KEY) for name in ("adapt", "design_report", "rate_region")},
    **{name: lambda x, f=name: getattr(jp, f)(at(x), [0], KEY) for name in ("sweep", "ber_sweep")},
    **{
        name: lambda x, f=name: getattr(jp, f)(SMALL, beam(x))
        for name in ("verify", "proposition2", "proposition2_as_printed")
    },
}
GUIDE = (Path(__file__).parent.parent / "docs" / "objectives.md").read_text("utf-8")
TABLE = {
    name: [cell == "yes" for cell in cells]
    for names, *cells in re.findall(r"(?m)^\| (`.*`)" + r" \| (yes|no)" * 4, GUIDE)
    for name in re.findall(r"`(.*?)`", names)
}
OURS = "cannot run under jit|ha(s|ve) no derivative"


def test_the_table_is_whole():
    assert TABLE.keys() == CALLS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_a_row_of_the_table(name):
    call, (can_jit, can_vmap, can_grad, can_jvp) = CALLS[name], TABLE[name]
    assert (can_jit, can_grad) == (can_vmap, can_jvp)
    is_search = name in ("design", "optimize", "maximize", "instantaneous_design")  # smooth only to its tolerance
    step, slopes = 0.05 if is_search else 1e-4, [jax.grad(call), lambda x: jax.jvp(call, (x,), (1.0,))[1]]
    points = 0.8 + step * np.array([-1, 1])
    refused = [] if can_grad else slopes
    for transformed in refused + ([] if can_jit else [jax.jit(call), lambda _: jax.vmap(call)(points)]):
        with pytest.raises(ValueError, match=OURS):
            transformed(0.8)
    if can_jit:
        behind, ahead = jax.jit(jax.vmap(call))(points)
        assert np.isfinite(behind) and behind != ahead
        direct = [call(point) for point in points[: 1 if can_grad else 2]]  # a slope ties the second to the first
        np.testing.assert_allclose([behind, ahead][: len(direct)], direct, rtol=1e-3 if is_search else 1e-6)
    if can_grad:
        found = jax.jit(slopes[0])(0.8)
        assert jax.eval_shape(slopes[1], 0.8).shape == ()  # reverse mode transposes this, and so has checked its value
        np.testing.assert_allclose(found, (ahead - behind) / (2 * step), rtol=0.01 if is_search else 1e-4)


@pytest.mark.slow
def test_the_optimum_rises_as_the_reference_does_and_has_no_second_derivative():
    def optimum(snr_db):
        return jp.optimize(PAPER.with_snr(snr_db), KEY).weighted_sum_rate

    assert jax.grad(optimum)(5.0) == pytest.approx((6.820 - 4.486) / 5, abs=0.006)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: CALLS["optimize"](x)), 0.8)


@pytest.mark.slow
@pytest.mark.parametrize("weak", [0, 1e-7, 1e-3])
def test_second_derivatives_hold_at_deficient_rank(weak):
    folded = np.outer([1, 0.3j, 0.2], [1, 0.5]) + weak * complex_normal(0, 3, 2)
    direction, step = complex_normal(1, 3, 2), 0.02

    def slope(t):
        channel = folded + t * direction
        return 2 * np.vdot(direction, channel @ jp.mmse_matrix(channel, "qpsk", jp.GaussHermite())).real / np.log(2)

    assert curvature(folded, direction) == pytest.approx(float(slope(step) - slope(-step)) / (2 * step), rel=0.02)


@jax.jit
def curvature(channel, direction):
    return jax.hessian(lambda t: jp.mutual_information(channel + t * direction, "qpsk"))(0.0)


@pytest.mark.parametrize(
    "samples", [np.tile(np.eye(2), (40, 1, 1)), SAMPLES[0] * np.eye(2)[0][None, None]], ids=["repeated", "zero"]
)
def test_a_fit_has_a_finite_gradient_at_repeated_or_zero_eigenvalues(samples):
    gradient = slope_in_samples(samples.astype(complex))
    assert np.isfinite(gradient).all() and np.any(gradient)


@jax.jit
@jax.grad
def slope_in_samples(samples):
    return jp.weighted_sum_rate(jp.Problem([jp.User(jp.Channel.fit(samples), "gaussian", streams=1)]), [BEAM])


@pytest.mark.slow
def test_traced_points_are_normalised_and_give_the_named_alphabets_rates():
    def rates(points):
        problem = PAPER.with_modulation(points)
        return jp.weighted_sum_rate(problem, plain), jp.exact_rate(problem, plain, KEY).sum_rate

    plain = jp.no_precoding(PAPER)
    np.testing.assert_allclose(jax.jit(rates)(3 + 5 * np.array([1, 1j, -1, -1j])), [4.386, 4.206], atol=0.015)
    for unsupported in (jp.receiver_rate, jp.rate_bounds):
        with pytest.raises(ValueError, match="traced points work in"):
            jax.eval_shape(lambda points, f=unsupported: f(PAPER.with_modulation(points), plain, KEY), POINTS)


def test_the_exact_rates_gradient_takes_no_more_memory_for_more_draws():
    def memory(draws):
        slope = jax.jit(
            jax.grad(lambda blocks: jp.exact_rate(SMALL, blocks, KEY, precision=0, max_draws=draws).sum_rate)
        )
        return slope.lower([BEAM]).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**26) == memory(2**16)


@pytest.mark.parametrize("outputs, snr_db", [(2, 0), (3, 25)])
def test_the_joint_sums_own_derivative_matches_differences(outputs, snr_db):
    """Halves of unequal size, with traced points in both. The nearest vectors stay confusable at 25 dB."""
    channel, change = 10 ** (snr_db / 20) * complex_normal(0, 2, 64, outputs, 3) * np.array([1, 0.1, 0.03])
    picks, noise = np.random.default_rng(0).integers(4, size=(64, 3)), complex_normal(1, 64, outputs)

    def rate(x):
        alphabet = sent_alphabet(jp.Problem([jp.User(jp.Channel.iid(outputs, 3))]).with_modulation(POINTS + x * BEND))
        return joint.information(channel + x * change, alphabet, alphabet[0].points[picks], noise).mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.array([-1e-5, 0, 1e-5]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


SEARCHES = {
    "optimize": lambda x: jp.optimize(at(x), KEY, starts=1).precoders[0],
    "design": lambda x: jp.design(at(x), KEY, starts=1).precoders[0],
    "a user's rate": lambda x: jp.design(PAPER.with_snr(x), KEY).rate.user_rates,
    "an unweighted sum": lambda x: jp.design(PAPER.with_snr(x).with_weights([2, 1]), KEY).rate.sum_rate,
    "shape": lambda x: jp.shape(at(x).with_modulation("4pam"), KEY).entropies,
    "maximize": lambda x: jp.maximize(lambda y: x * jnp.log(y) - y, 1.0).parameters,
    "instantaneous_design": lambda x: jp.instantaneous_design([x * BEAM], KEY, "bpsk", starts=1).precoders[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_what_moves_with_an_optimum_has_no_derivative(search):
    with pytest.raises(ValueError, match="has no derivative in"):
        jax.eval_shape(jax.grad(lambda x: abs(search(x)).sum()), 0.8)


@pytest.mark.slow
def test_the_parameters_of_a_maximum_may_be_held_or_returned_beside_a_loss():
    def loss(x):
        found = jp.maximize(lambda y: x * jnp.log(y) - y, 1.0)
        return found.value + x * jax.lax.stop_gradient(found.parameters), found.parameters

    for function in (loss, jax.jit(loss)):
        np.testing.assert_allclose(jax.grad(function, has_aux=True)(2.0), (np.log(2) + 2, 2), rtol=1e-3)
    assert jax.jvp(CALLS["maximize"], (2.0,), (1.0,))[1] == pytest.approx(np.log(2), rel=1e-3)
    with pytest.raises(ValueError, match="has no derivative in parameters"):
        jax.jvp(SEARCHES["maximize"], (2.0,), (1.0,))


@pytest.mark.parametrize("name", ["mmse_matrix", "kkt_gradient"])
def test_second_derivatives_of_the_errors_are_refused(name):
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(CALLS[name]), 0.8)


@pytest.mark.slow
def test_a_correlation_has_its_derivative_at_repeated_eigenvalues():
    def rate(x):
        user = jp.User(jp.Channel.kronecker(np.eye(1), jnp.array([[1, x], [x, 1]])), "bpsk", streams=1)
        return jp.weighted_sum_rate(jp.Problem([user]), [np.array([[0.6], [0.5]])], jp.GaussHermite())

    (behind, _, ahead), (_, slope, _) = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.array([-0.01, 0, 0.01]))
    assert float(slope) == pytest.approx(float(ahead - behind) / 0.02, rel=1e-3) and slope > 0.1


WIDE = jp.Problem([jp.User(random_channel(k, 70, 3)) for k in range(2)])
BATCHED = {name: CALLS[name] for name, (can_jit, *_) in TABLE.items() if can_jit} | {
    "a noise covariance": lambda x: WIDE.with_noise_covariance(x * jnp.eye(70)).users[0].channel.u_rx.real.sum(),
    "many antennas": lambda x: jp.weighted_sum_rate(WIDE, [x * np.eye(3) / 2] * 2),
    "many streams": lambda x: jp.receiver_rate(WIDE, [x * np.eye(3) / 2] * 2, KEY, draws=64).sum_rate,
    "a gradient on many streams": lambda x: jax.grad(BATCHED["many streams"])(x),
}


@pytest.mark.slow
@pytest.mark.skipif(np.inf == lapack.MOST_WORK, reason="only jaxlib 0.10 deadlocks")
@pytest.mark.parametrize("name", BATCHED)
def test_a_large_vmap_gives_lapack_no_batch_that_it_would_share_among_threads(name):
    program = jax.jit(jax.vmap(BATCHED[name])).trace(np.ones(512)).lower(lowering_platforms=("cpu",)).as_text()
    for shape in re.findall(r"@lapack_.*? : \(tensor<([\dx]+)x[cf]", program):
        *batch, rows, columns = map(int, shape.split("x"))
        assert np.prod(batch) == 1 or np.prod(batch) * rows * columns * min(rows, columns) <= lapack.MOST_WORK
