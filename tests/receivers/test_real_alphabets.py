"""BPSK and PAM on steady channels, where the phase between users counts; and LMMSE detection in float32."""

import itertools

import jax
import numpy as np
import pytest
from references import QPSK, approx, complex_normal, information_in, relative_error
from scipy import special

import jaxprecode as jp
from jaxprecode.receivers.lmmse import Successive

KEY, USES = jax.random.key(0), 40_000
GAINS = np.random.default_rng(0).uniform(0.2, 1, (4, 5))
PHASES = {"in phase": np.ones(5), "spread": np.exp(1j * np.pi * np.arange(5) / 5)}


def steady(modulations):
    return jp.Problem.from_samples([g.reshape(1, 4, 1) + 0j for g in GAINS.T], snr_db=-8, modulation=modulations)


def precoders_of(problem, phases):
    return [np.sqrt(power) * np.array([[phase]], complex) for power, phase in zip(problem.powers, phases, strict=True)]


def sent_over(channel, alphabets):
    """Every vector, the index of the one that was sent in each use, and y."""
    vectors = np.array(list(itertools.product(*alphabets))).T
    sent = np.random.default_rng(1).integers(vectors.shape[1], size=USES)
    return vectors, sent, (channel @ vectors).T[sent] + complex_normal(2, USES, len(channel))


@pytest.mark.slow
@pytest.mark.parametrize("phases", PHASES.values(), ids=PHASES)
def test_the_rate_on_samples_follows_the_phase(phases):
    problem = steady(["bpsk", "bpsk", "bpsk", "qpsk", "bpsk-nr"])
    precoders = precoders_of(problem, phases)
    channel = GAINS * np.ravel(precoders)
    vectors, sent, received = sent_over(channel, [stream.points for stream in problem.alphabet])
    scores = 2 * (received.conj() @ channel @ vectors).real - np.sum(abs(channel @ vectors) ** 2, axis=0)
    expected = 6 - np.mean(special.logsumexp(scores, 1) - scores[np.arange(USES), sent]) / np.log(2)
    rate, slopes = jax.value_and_grad(lambda b: jp.weighted_sum_rate(problem, b, on="samples"))(precoders)
    assert rate == approx(expected, abs=0.04)
    assert relative_error(jp.kkt_gradient(problem, precoders, on="samples"), np.conj(slopes) / 2) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("phases", PHASES.values(), ids=PHASES)
def test_linear_receivers_promise_what_their_llrs_carry(phases):
    problem = steady("bpsk")
    precoders = precoders_of(problem, phases)
    channel = GAINS * np.ravel(precoders)
    vectors, sent, received = sent_over(channel, [(1, -1)] * 5)
    symbols, channels = vectors.T[sent], np.broadcast_to(channel, (USES, 4, 5))
    filters = Successive.of(received, channels, np.arange(5), problem.alphabet)
    llrs = {
        "lmmse": jp.detect(received, channels, "bpsk", detector="lmmse"),
        "sic": np.hstack([filters.llrs(symbols * (np.arange(5) > k), k, 1, problem.alphabet[k]) for k in range(5)]),
    }
    for receiver, own in llrs.items():
        carried = information_in(np.asarray(own), symbols < 0).mean(axis=0)
        np.testing.assert_allclose(jp.receiver_rate(problem, precoders, KEY, receiver).user_rates, carried, atol=0.015)


def test_adapt_turns_two_bpsk_users_into_quadrature():
    samples = np.ones((2, 300, 1, 1), complex)
    plan = jp.adapt(jp.Problem.from_samples(samples, snr_db=15), KEY, modulations=["bpsk"])
    assert plan.sum_rate == approx(2, abs=0.02)
    assert abs(np.cos(np.angle(plan.precoders[0] / plan.precoders[1]))) < 0.3


@pytest.mark.parametrize("snr_db", [40, 70])
def test_lmmse_keeps_its_digits_on_dependent_streams_in_float32(snr_db):
    dependent = complex_normal(0, 500, 4, 1) @ complex_normal(1, 500, 1, 2)
    channel = np.concatenate([dependent, complex_normal(2, 500, 4, 2)], axis=2) * 10 ** (snr_db / 20)
    sent = QPSK[np.random.default_rng(0).integers(4, size=(500, 4, 1))]
    received = (channel @ sent)[..., 0] + complex_normal(3, 500, 4)
    errors = np.linalg.inv(np.eye(4) + channel.conj().mT @ channel)
    outputs = 8**0.5 * (errors @ channel.conj().mT @ received[..., None])[..., 0] / np.einsum("uss->us", errors).real
    expected = np.clip(np.stack([outputs.real, outputs.imag], axis=2).reshape(500, 8), -30, 30)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jp.detect(received, channel, "qpsk", detector="lmmse"), expected, atol=0.3)
