import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import OPTIMISED, approx, flat, load_case, random_channel, random_precoders, relative_error

import jaxprecode as jp
from jaxprecode.asymptotic.anderson import implicit

PAPER = jp.load_problem("paper")
PRECODERS = random_precoders(PAPER)
RULE = jp.GaussHermite(9)  # as in the notebook, so that both share their programs
THREE = jp.Problem(jp.User(random_channel(k, 2, 2), "bpsk", streams=1) for k in range(3))
THREE = THREE.with_weights([1, 3, 2]).with_snr(-6)


@pytest.mark.slow
@pytest.mark.parametrize("problem, rule", [(PAPER, RULE), (THREE, jp.GaussHermite(30))], ids=["paper", "three users"])
def test_four_gradients_agree(problem, rule):
    found = jp.verify(problem, random_precoders(problem), rule)
    assert found.passed
    for name in ("proposition2", "kkt_gradient", "finite_differences"):
        assert relative_error(found.gradients[name], found.gradients["autodiff"]) < 1e-4


@pytest.mark.slow
def test_the_check_rejects_the_printed_formula_and_a_conjugate():
    wrong = {
        "printed": jp.proposition2_as_printed(PAPER, PRECODERS).gradient,
        "conjugated": [np.conj(block) for block in jp.kkt_gradient(PAPER, PRECODERS)],
    }
    for name, gradient in wrong.items():
        found = jp.verify(PAPER, PRECODERS, others={name: gradient})
        assert not found.passed
        assert found.errors[name] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["singular", "weighted"])
def test_verify_passes_on_hard_cases(name):
    found = jp.verify(*load_case(name)[:2])
    assert found.passed
    assert set(found.errors) == {"proposition2", "kkt_gradient", "finite_differences"}
    assert max(found.tolerances.values()) <= 0.02


def test_a_proposition_too_large_to_form_is_refused():
    problem = jp.Problem([jp.User(jp.Channel.iid(4, 4), "16qam")])
    with pytest.raises(ValueError, match="Proposition 2: the limit"):
        jp.proposition2(problem, jp.no_precoding(problem))


@pytest.mark.slow
def test_reverse_forward_and_second_derivatives_match_differences():
    direction, step = random_precoders(PAPER, 1), 1e-4
    rule = jp.GaussHermite(16)  # the rate is as stationary in γ and ψ as its nodes are accurate
    along = jax.jit(
        lambda t: jp.weighted_sum_rate(PAPER, [b + t * d for b, d in zip(PRECODERS, direction, strict=True)], rule)
    )
    difference = (along(step) - along(-step)) / (2 * step)
    assert jax.jvp(along, (0.0,), (1.0,))[1] == approx(difference, rel=1e-5)

    gradient = jax.grad(lambda blocks: jp.weighted_sum_rate(PAPER, blocks, rule))
    product = jax.jit(
        lambda t: jax.jvp(gradient, (jax.tree.map(lambda b, d: b + t * d, PRECODERS, direction),), (direction,)),
        compiler_options=OPTIMISED,
    )
    (slope, curvature), (ahead, _), (behind, _) = product(0.0), product(step), product(-step)
    assert np.sum(flat(slope) * flat(direction)).real == approx(difference, rel=1e-5)
    assert relative_error(curvature, [(flat(ahead) - flat(behind)) / (2 * step)]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("user", [0, 1])
def test_each_term_is_the_derivative_that_it_stands_for(user):
    rule = jp.GaussHermite(16)
    found = jp.proposition2(PAPER, PRECODERS, rule)
    terms, states = found.terms[1, user], [found.states[1, k] for k in (0, 1)]
    channels = [each.channel for each in PAPER.users]

    def one_pass(precoder):
        """From one user's precoder to everything that depends on it, with its own T held fixed."""
        modal = channels[user].u_tx.conj().T @ precoder
        mmse = np.asarray(jp.mmse_matrix(np.sqrt(states[user].t)[:, None] * modal, "qpsk", rule))
        psi = [state.psi for state in states]
        psi[user] = np.diag(modal @ mmse @ modal.conj().T).real
        r = sum(c.u_rx @ np.diag(c.coupling @ p) @ c.u_rx.conj().T for c, p in zip(channels, psi, strict=True))
        gammas = [np.diag(c.u_rx.conj().T @ np.linalg.inv(np.eye(2) + r) @ c.u_rx) for c in channels]
        return mmse, psi[user], r, *gammas

    for m, n in np.ndindex(2, 2):
        unit = np.outer(np.eye(2)[m], np.eye(2)[n]) * 1e-5
        probes = zip(*(one_pass(PRECODERS[user] + turn * unit) for turn in (1, -1, 1j, -1j)), strict=True)
        mmse, psi, r, *gammas = ((a - b + 1j * (c - d)) / 4e-5 for a, b, c, d in probes)
        assert relative_error([states[user].xi[:, m + 2 * n]], [mmse.ravel(order="F")]) < 1e-4
        assert relative_error([terms.theta[m, n]], [psi]) < 1e-4
        assert relative_error([terms.ell[m, n]], [r]) < 1e-4
        assert relative_error([-terms.omega[k][m, n] for k in (0, 1)], gammas) < 1e-4


def test_kkt_conditions_see_spare_and_excess_power():
    spare = jp.verify(PAPER, tuple(block / 2 for block in PRECODERS)).kkt
    assert spare.feasibility == 0
    assert spare.slackness > 0.1
    assert spare.stationarity > 0.1
    with pytest.warns(UserWarning, match="over its"):
        assert jp.verify(PAPER, tuple(2 * block for block in PRECODERS)).kkt.feasibility == approx(3)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_an_implicit_derivative_is_right_or_nan(transform):
    """x = M x + p, where M turns x by one place. No short memory solves that, unless M also shrinks it."""

    @jax.jit
    def slope(gain):
        def first_entry(p):
            solution = implicit(
                lambda x, given: given[0] * jax.numpy.roll(x, 1) + given[1] * np.eye(64)[0], np.zeros(64), (gain, p)
            )
            return solution[0]

        return transform(first_entry)(0.0)

    assert slope(0.9) == approx(1 / (1 - 0.9**64), rel=1e-6)
    assert np.isnan(slope(0.9999))


@pytest.mark.slow
@pytest.mark.parametrize("weak", [1e-8, 0])
def test_the_slope_in_the_coupling_of_a_dead_eigenmode(weak):
    def rate(gain, rule=jp.Sobol()):  # noqa: B008
        first, second = PAPER.with_snr(5).users
        channel = jp.Channel(first.channel.u_rx, first.channel.u_tx, first.channel.coupling * jnp.array([[1, gain]]))
        return jp.weighted_sum_rate(jp.Problem([jp.User(channel, power=first.power), second]), blocks, rule)

    blocks = random_precoders(PAPER.with_snr(5))
    expected = (rate(2e-3, jp.GaussHermite(16)) - rate(1e-3, jp.GaussHermite(16))) / 1e-3
    assert jax.jit(jax.grad(rate))(float(weak)) == approx(expected, rel=0.02)
