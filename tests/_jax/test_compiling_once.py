"""What must not compile again, and that the means to that end change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import compilations, complex_normal

import jaxprecode as jp
from jaxprecode._jax.staging import Staged
from jaxprecode.adaptation.choices import Utility
from jaxprecode.adaptation.linear_scores import LinearScorer
from jaxprecode.model.draws import channels_from
from jaxprecode.model.padded_samples import with_padded_samples
from jaxprecode.receivers.bicm import tables_of
from jaxprecode.sums import kernels

KEY, SAMPLES = jax.random.key(0), complex_normal(0, 2, 64, 2, 2)


def cell(count, snr_db=0):
    return jp.Problem.from_samples(SAMPLES[:, :count], snr_db=snr_db)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:there are few samples")
def test_fewer_samples_and_another_snr_compile_nothing():
    def work(problem):
        assert jp.design_report(problem, KEY, refine=True).summary["converged"]
        jp.adapt(problem, KEY)

    work(cell(64))
    with compilations() as seen:
        work(cell(43, snr_db=2))
    assert not seen


def test_rates_and_gradients_take_the_program_of_a_design():
    problem = jp.load_problem("paper", 5)
    precoders = jp.optimize(problem, KEY).precoders
    with compilations() as seen:
        for function in (jp.weighted_sum_rate, jp.asymptotic_rates, jp.kkt_gradient):
            function(problem, precoders)
    assert {each["fun_name"] for each in seen} <= {"jit(by_user)"}  # which only cuts the gradient into blocks


@pytest.mark.parametrize("counts", [(43, 43, 43), (50, 1, 33), (64, 37, 64)])
@pytest.mark.filterwarnings("ignore:only 1 samples")
def test_padding_changes_no_draw(counts):
    problem = jp.Problem.from_samples([complex_normal(k, count, 2, 2) for k, count in enumerate(counts)])
    uniform, padded = np.random.default_rng(0).random((3, 300)), with_padded_samples(problem)
    assert len(padded.users[0].channel.samples.values) == 512
    np.testing.assert_array_equal(*(channels_from(each, uniform) for each in (problem, padded)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:there are few samples")
def test_padding_changes_no_mean_over_the_samples():
    problem = cell(43)
    report = jp.design_report(problem, KEY, refine=False)
    summary, unpadded = report.summary, jax.device_put(problem)  # samples on a device are left as they are
    behind = jp.receiver_rate(unpadded, report.precoders, KEY)
    assert summary["lmmse_sum_rate"] == pytest.approx(float(behind.sum_rate), rel=1e-9)
    padded, plain = (jp.exact_rate(each, report.precoders, KEY) for each in (problem, unpadded))
    assert jnp.allclose(padded.sum_rate, plain.sum_rate, 1e-9, 0)
    assert jnp.allclose(padded.sample_error, plain.sample_error)


def test_padding_changes_no_score_of_a_plan():
    channels, blocks = SAMPLES[:, :25].transpose(1, 2, 0, 3), np.stack([np.eye(2) + 0j] * 2) / 2**0.5
    scorer = LinearScorer([channels], tables_of([jp.constellation("gaussian")]), Utility(np.ones(2) / 2, False), False)
    joint = channels.reshape(25, 2, 4) / 2**0.5
    errors = np.linalg.inv(np.eye(4) + joint.conj().mT @ joint).diagonal(0, 1, 2).real
    expected = -np.log2(errors).mean(axis=0).reshape(2, 2).sum(axis=1)
    np.testing.assert_allclose(scorer.rates(scorer.scored(blocks)), expected, rtol=1e-9)


def with_slope(slope):
    function = jax.custom_jvp(lambda x: jnp.sum(x))
    function.defjvp(lambda primals, tangents: (jnp.sum(*primals), jnp.sum(slope * tangents[0])))
    return function


def looped(factor):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + factor * jax.nn.relu(x).sum(), 0.0)


@pytest.mark.parametrize(
    "function_of, one, other",
    [(with_slope, 1.0, 2.0), (with_slope, np.ones(2), np.arange(2.0)), (looped, 1.0, 2.0)],
    ids=["a rule's number", "a rule's array", "a loop's number"],
)
def test_functions_that_are_made_anew_are_one_program_only_if_they_are_equal(function_of, one, other):
    first, second, third = (Staged.of(function_of(each), jnp.ones(2)).operations for each in (one, one, other))
    assert first == second
    assert first != third


@pytest.mark.parametrize("derivative", ["closed_form", "autodiff"])
def test_an_objective_on_samples_is_one_program(derivative):
    problem, start = cell(64), [jnp.eye(2, dtype=complex) / 2] * 2
    first, second = (
        Staged.of(lambda own: jp.weighted_sum_rate(problem, own, on="samples", derivative=derivative), start)
        for _ in range(2)
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_the_pruned_sum_of_a_gpu_is_the_direct_one(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
    rng, alphabet = np.random.default_rng(0), (jp.constellation("16qam"),) * 2
    channel, noise = 5 * rng.normal(size=(4, 4)), rng.normal(size=(4, 16)) / 2**0.5

    @jax.jit
    def both(channel):
        first, second, whole = (kernels.half(channel, alphabet, *ends) for ends in ((0, 1), (1, 2), (0, 2)))
        complement = jnp.linalg.qr(channel[:, ::2], mode="complete")[0][:, 2:].T
        forms = kernels.pruned_kernel(first, second, complement), kernels.direct_kernel(whole)
        return [form(whole.signals[:, ::16] + noise, noise) for form in forms]

    for pruned, direct in zip(*both(channel), strict=True):
        np.testing.assert_allclose(pruned, direct, atol=1e-4)
