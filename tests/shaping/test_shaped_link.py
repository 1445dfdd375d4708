"""Shaped symbols behind real receivers, and on the coded link."""

import itertools
import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import approx, bits_of, complex_normal
from scipy import special

import jaxprecode as jp
from jaxprecode.link.frames import Frame
from jaxprecode.link.matcher import Matcher

KEY, SHAPED = jax.random.key(0), jp.maxwell_boltzmann("16qam-nr", 3.4)
LOPSIDED = jp.Constellation("own", SHAPED.points, np.random.default_rng(0).dirichlet(np.ones(16)))
CELL = jp.Problem([jp.User(jp.Channel.iid(8, 2), "64qam")] * 2)


def there_and_back(matcher):
    return jax.jit(jax.vmap(lambda data: (word := matcher.match(data), matcher.dematch(word))))


@pytest.mark.parametrize("counts", [(5, 3, 2, 1), (4, 0, 4), (12, 1)])
def test_a_short_matcher_inverts_every_input(counts):
    matcher = Matcher(counts)
    assert matcher.data_length == int(math.log2(math.factorial(sum(counts)) / math.prod(map(math.factorial, counts))))
    data = bits_of(np.arange(2**matcher.data_length), 2**matcher.data_length).astype(np.uint8)
    words, back = there_and_back(matcher)(data)
    np.testing.assert_array_equal(back, data)
    assert (np.sort(words, axis=1) == np.arange(len(counts)).repeat(counts)[None]).all()


LONG = Matcher.of([0.55, 0.3, 0.149, 0.001], 4800)
LONG_TRIP = there_and_back(LONG)


@given(st.integers(0, 10**6), st.sampled_from([0, 1e-3, 0.5, 0.999, 1]))
def test_a_long_matcher_inverts_any_input(seed, share_of_ones):
    data = (np.random.default_rng(seed).random((8, LONG.data_length)) < share_of_ones).astype(np.uint8)
    words, back = LONG_TRIP(data)
    np.testing.assert_array_equal(back, data)
    assert all(tuple(np.bincount(word)) == LONG.counts for word in np.asarray(words))


def sent_over(channel, alphabet, uses):
    sent = np.random.default_rng(0).choice(16, (uses, channel.shape[1]), p=alphabet.probabilities)
    return sent, np.array(alphabet.points)[sent] @ channel.T + complex_normal(1, uses, len(channel))


def plain_llrs(received, channel, alphabet):
    vectors = np.array(list(itertools.product(alphabet.points, repeat=2)))
    prior = np.outer(alphabet.probabilities, alphabet.probabilities).ravel()
    masses = special.softmax(np.log(prior) - np.sum(abs(received[:, None] - vectors @ channel.T) ** 2, axis=2), axis=1)
    labels = bits_of(np.arange(256), 256)
    return np.log(masses @ (1 - labels) + 1e-300) - np.log(masses @ labels + 1e-300)


@pytest.mark.slow
@pytest.mark.parametrize("alphabet", [SHAPED, LOPSIDED], ids=["by axis", "lopsided"])
def test_detectors_use_the_prior_and_their_rates_are_what_the_llrs_carry(alphabet):
    channel, uses = np.array([[2.0, 1.5j], [2.0, -1.5j]]), 40_000  # orthogonal, so that every detector is exact
    sent, received = sent_over(channel, alphabet, uses)
    expected = plain_llrs(received, channel, alphabet)
    for detector in ("map", "lmmse", "ep"):
        found = jp.detect(received[:50], np.tile(channel, (50, 1, 1)), alphabet, detector=detector, streams=[1, 1])
        np.testing.assert_allclose(found, np.clip(expected[:50], -30, 30), atol=1e-3)
    doubts = np.logaddexp(0, (2 * bits_of(sent, 16).reshape(uses, 8) - 1) * expected).mean(axis=0) / np.log(2)
    problem = jp.Problem([jp.User(jp.Channel.fit(column.reshape(1, 2, 1)), alphabet) for column in channel.T])
    for receiver in ("lmmse", "sic", "ml"):
        rates = jp.receiver_rate(problem, [np.eye(1)] * 2, KEY, receiver).user_rates
        np.testing.assert_allclose(rates, alphabet.entropy - doubts.reshape(2, 4).sum(axis=1), atol=0.025)
    assert jp.receiver_rate(problem, [np.zeros((1, 1))] * 2, KEY).sum_rate == approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["64qam", "64qam-nr", "8pam"])
def test_a_frame_sends_the_shaped_distribution(name):
    alphabet = jp.maxwell_boltzmann(name, 0.85 * jp.constellation(name).bits)
    users, code = [jp.User(jp.Channel.iid(1, 1), alphabet)], jp.LdpcCode.nr(4160, 4992)
    data = (np.random.default_rng(0).integers(2, size=(1, 4160), dtype=np.uint8),)
    frame = Frame.of(users, [code], [0])
    symbols = np.asarray(jax.jit(lambda data: frame.symbols(users, frame.matched(data)))(data)).ravel()
    for part in (np.real, np.imag):
        assert np.mean(part(symbols) ** 2) == approx(
            np.dot(part(alphabet.points) ** 2, alphabet.probabilities), abs=0.06
        )
        assert (
            abs(part(symbols).mean()) < 0.08
            and abs(np.mean(part(symbols[:200]) ** 2) - np.mean(part(symbols) ** 2)) < 0.25
        )
    assert np.mean(abs(symbols) ** 2) == approx(1, abs=0.005)


def test_a_low_code_rate_is_refused_with_the_least_that_works():
    problem = CELL.with_modulation(jp.maxwell_boltzmann("64qam", 5))
    with pytest.raises(ValueError, match="least rate is 0.73") as refusal:
        jp.simulate_link(problem, jp.no_precoding(problem), KEY, 1, jp.Link(jp.LdpcCode.nr(3328, 4992)))
    least = int(re.search(r"(\d+) data bits", str(refusal.value))[1])
    assert Frame.of(problem.users, [jp.LdpcCode.nr(least, 4992)], [0, 0]).data_bits[0] > 2400
    with pytest.raises(ValueError, match="too low"):
        Frame.of(problem.users, [jp.LdpcCode.nr(least - 1, 4992)], [0, 0])
    with pytest.raises(ValueError, match=r"user 1.*equally likely signs"):
        jp.simulate_link(CELL.with_modulation(LOPSIDED), jp.no_precoding(CELL), KEY, 1)


@pytest.mark.slow
def test_a_code_with_its_data_anywhere_sends_shaped_and_uniform_users():
    checks = np.concatenate([np.eye(30, dtype=int), np.random.default_rng(0).random((30, 90)) < 0.1], axis=1)
    checks[np.arange(90) % 30, np.arange(30, 120)] = 1
    code = jp.LdpcCode.from_parity_checks(checks)
    problem = jp.Problem([jp.User(jp.Channel.iid(4, 1), own) for own in (SHAPED, "qpsk")])
    clear, noisy = (
        jp.simulate_link(own := problem.with_snr(snr), jp.no_precoding(own), KEY, 4, jp.Link(code, detector="sic"))
        for snr in (30, -20)
    )
    assert not np.any(clear.bit_errors) and clear.data_bits[0] < 2 * clear.data_bits[1] - 30
    np.testing.assert_allclose(np.mean(noisy.bit_errors, axis=0) / noisy.data_bits, 0.45, atol=0.12)


@pytest.mark.slow
def test_shaping_delivers_the_same_data_at_a_lower_snr(run, tmp_path):
    """A prototype loses 3 % of the shaped words at 9.5 dB, and 25 % of the uniform ones at 10 dB."""
    (tmp_path / "cell.toml").write_text("rx_antennas = 8\ntx_antennas = 2\n[[users]]\n[[users]]")
    command = "ber cell.toml --modulation 64qam --code nr --length 4992 --schemes np --detector lmmse --rounds 1 --json"
    (shaped,) = run(f"{command} --entropy 5.02 --code-rate 5/6 --snr 9.5 --max-frames 48")["rows"]
    (uniform,) = run(f"{command} --code-rate 2/3 --snr 9.9 --max-frames 48")["rows"]
    assert uniform["data_rate"] == 16 <= shaped["data_rate"] < 16.02
    assert shaped["fer_1"] < 0.15 < uniform["fer_1"]


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [3, 4])
def test_probabilities_from_a_printed_table_are_sent(decimals):
    exact = jp.maxwell_boltzmann("64qam", 5.25)
    printed = jp.Constellation("printed", exact.points, np.round(exact.probabilities, decimals))
    problem = jp.Problem([jp.User(jp.Channel.iid(2, 1), printed)]).with_snr(30)
    link = jp.Link(jp.LdpcCode.nr(1000, 1200))
    assert not jp.simulate_link(problem, jp.no_precoding(problem), jax.random.key(0), 2, link).bit_errors.any()
