import itertools
import json

import jax
import numpy as np
import pytest
from references import QPSK, complex_normal
from scipy import special

import jaxprecode as jp
from jaxprecode.cli import main
from jaxprecode.link.codes import _IEEE_80216E
from jaxprecode.receivers.lmmse import Successive
from jaxprecode.studies.ber import error_rates

KEY, SHORT = jax.random.key(0), jp.Link(jp.LdpcCode.ieee80216e(960))


def parity_checks(z):
    """The standard's matrix, written out."""
    shifts = [line.split() for line in _IEEE_80216E.strip("\n").splitlines()]
    identity = np.eye(z, dtype=np.float32)
    return np.block(
        [[0 * identity if p == "." else np.roll(identity, int(p) * z // 96, 1) for p in row] for row in shifts]
    )


def write_alist(path, matrix, padded):
    lists = [[list(np.flatnonzero(line) + 1) for line in side] for side in (matrix.T, matrix)]
    widths = [max(map(len, side)) for side in lists]
    lines = [matrix.shape[::-1], widths, *([len(entry) for entry in side] for side in lists)]
    lines += [
        entry + [0] * padded * (width - len(entry)) for side, width in zip(lists, widths, strict=True) for entry in side
    ]
    path.write_text("\r\n".join(" ".join(map(str, line)) for line in lines))


def over_awgn(code, eb_n0_db, words):
    rng = np.random.default_rng(0)
    data, variance = rng.integers(0, 2, (words, code.data_length)), 10 ** (-eb_n0_db / 10)
    received = 1 - 2.0 * np.asarray(code.encode(data)) + np.sqrt(variance) * rng.normal(size=(words, code.length))
    return data, 2 * received / variance


@pytest.mark.parametrize("length", [24, 120, 2304, 9600])
def test_codewords_are_systematic_and_satisfy_their_checks(length):
    data = np.random.default_rng(0).integers(0, 2, (5, length // 2))
    words = np.asarray(jp.LdpcCode.ieee80216e(length).encode(data))
    np.testing.assert_array_equal(words[:, : length // 2], data)
    assert not np.any(parity_checks(length // 24) @ words.T % 2)


@pytest.mark.parametrize(("eb_n0_db", "most"), [(1.1, 2e-2), (1.3, 4e-4), (1.5, 0)])
def test_awgn_is_within_a_tenth_of_a_db_of_sionna(eb_n0_db, most):
    code = jp.LdpcCode.ieee80216e()
    data, llrs = over_awgn(code, eb_n0_db, 64)
    assert np.mean(jp.decode(code, llrs).data != data) <= most


def test_min_sum_decodes_and_failure_is_flagged():
    data, llrs = over_awgn(SHORT.code, 3, 8)
    found = jp.decode(SHORT.code, np.vstack([llrs, np.zeros(960), llrs[0, ::-1]]), check_rule="min-sum")
    np.testing.assert_array_equal(found.data[:8], data)
    assert found.is_codeword.tolist() == [True] * 8 + [False] * 2


def test_soft_output_is_exact_on_a_tree():
    matrix, llrs = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1]]), np.array([0.3, -1.2, 0.8, 2.0, -0.4])
    words = np.array([word for word in itertools.product((0, 1), repeat=5) if not np.any(matrix @ word % 2)])
    mass = np.exp(-words @ llrs)
    found = jp.decode(jp.LdpcCode.from_parity_checks(matrix), llrs, stop_early=False)
    np.testing.assert_allclose(found.llrs, np.log(mass @ (1 - words) / (mass @ words)), atol=1e-5)


@pytest.mark.parametrize("padded", [True, False])
def test_an_alist_code_with_a_dependent_row_encodes_and_decodes(tmp_path, padded):
    matrix = parity_checks(20)[:, np.random.default_rng(0).permutation(480)]
    matrix = np.vstack([matrix, (matrix[0] + matrix[1]) % 2])
    write_alist(tmp_path / "code.alist", matrix, padded)
    code = jp.load_code(tmp_path / "code.alist")
    data, llrs = over_awgn(code, 4, 4)
    assert code.data_length == 240
    assert not np.any(matrix @ np.asarray(code.encode(data)).T % 2)
    np.testing.assert_array_equal(jp.decode(code, llrs).data, data)
    (tmp_path / "cut.alist").write_text((tmp_path / "code.alist").read_text("utf-8")[:-200])
    with pytest.raises(ValueError, match="cut.alist: is truncated"):
        jp.load_code(tmp_path / "cut.alist")


@pytest.mark.parametrize("detector", ["map", "lmmse"])
def test_uncoded_qpsk_on_rayleigh_fading_matches_the_closed_form(detector):
    uses, snr = 100_000, 4
    labels, channel = np.random.default_rng(0).integers(4, size=uses), np.sqrt(snr) * complex_normal(1, uses, 1, 1)
    llrs = jp.detect(
        channel[:, 0] * QPSK[labels, None] + complex_normal(2, uses, 1), channel, "qpsk", detector=detector
    )
    ber = np.mean((np.asarray(llrs) < 0) != np.stack([labels >> 1, labels & 1], axis=1))
    assert ber == pytest.approx((1 - np.sqrt(snr / (2 + snr))) / 2, rel=0.03)


@pytest.mark.parametrize(("name", "rx", "streams"), [("qpsk", 2, 3), ("16qam", 5, 2), ("8psk", 1, 1)])
def test_the_map_detector_matches_brute_force(name, rx, streams):
    points = np.array(jp.constellation(name).points)
    bits = np.array(list(itertools.product((0, 1), repeat=streams * int(np.log2(len(points))))))
    vectors = np.array(list(itertools.product(points, repeat=streams)))
    channel, received = complex_normal(0, 20, rx, streams), complex_normal(1, 20, rx)
    priors = 2 * complex_normal(2, 20, bits.shape[1]).real
    scores = -np.sum(abs(received[..., None] - channel @ vectors.T) ** 2, axis=1) - priors @ bits.T
    posterior = [
        special.logsumexp(scores[:, bit == 0], 1) - special.logsumexp(scores[:, bit == 1], 1) for bit in bits.T
    ]
    np.testing.assert_allclose(jp.detect(received, channel, name, priors), np.transpose(posterior) - priors, atol=1e-9)


def test_lmmse_matches_the_textbook_filter():
    channel, received, priors = complex_normal(0, 6, 4, 3), complex_normal(1, 6, 4), 2 * complex_normal(2, 6, 6).real
    found = np.asarray(jp.detect(received, channel, "qpsk", priors, "lmmse"))
    for a, y, prior, llrs in zip(channel, received, priors, found, strict=True):
        mean = (np.tanh(prior[2::2] / 2) + 1j * np.tanh(prior[3::2] / 2)) / np.sqrt(2)
        noise = np.eye(4) + a[:, 1:] * (1 - abs(mean) ** 2) @ a[:, 1:].conj().T
        matched = a[:, 0].conj() @ np.linalg.solve(noise, y - a[:, 1:] @ mean)
        np.testing.assert_allclose(llrs[:2], np.sqrt(8) * np.array([matched.real, matched.imag]), atol=1e-9)


@pytest.mark.slow
def test_nothing_decodes_below_its_exact_rate_and_fap_decodes_first():
    problem, link = jp.load_problem("paper"), jp.Link(jp.LdpcCode.ieee80216e(2400))
    # The exact sum rates are 3.48, 2.48 and 2.93 at 0 dB, and GP never reaches 4.
    rows = jp.ber_sweep(problem, [0, 5.6], KEY, link=link, max_frames=8)
    assert [(row["scheme"], row["fer"]) for row in rows if row["fer"] < 1] == [("fap", 0)]
    assert jp.snr_at_ber(rows, 1e-4) == dict.fromkeys(["fap", "np", "gp"])  # eight frames cannot show so little


@pytest.mark.slow
def test_unlike_users_share_a_frame_on_block_fading_with_lmmse():
    users = [jp.User(jp.Channel.iid(16, 3), "16qam"), jp.User(jp.Channel.iid(16, 2), "8psk")]
    link = jp.Link(SHORT.code, block_length=7)
    clean, noisy = (
        jp.simulate_link(p, jp.no_precoding(p), KEY, 2, link) for p in map(jp.Problem(users).with_snr, (10, -15))
    )
    assert clean.data_bits.tolist() == [960, 480]
    assert not clean.bit_errors.any()
    assert noisy.bit_errors.all()


@pytest.mark.parametrize("name", ["64qam", "256qam-nr", "bpsk-nr"])
def test_lmmse_on_one_stream_is_the_exact_posterior(name):
    points = np.array(jp.constellation(name).points)
    bits = np.array(list(itertools.product((0, 1), repeat=int(np.log2(len(points))))))
    channel, received = 2 * complex_normal(0, 9, 1, 1), complex_normal(1, 9, 1)
    priors = 2 * complex_normal(2, 9, bits.shape[1]).real
    mass = np.exp(-(abs(received - channel[:, 0] * points) ** 2) - priors @ bits.T)
    expected = np.log(mass @ (1 - bits) / (mass @ bits)) - priors
    np.testing.assert_allclose(jp.detect(received, channel, name, priors, "lmmse"), expected, atol=1e-9)


def test_cancellation_matches_the_textbook_filter():
    channel, received, turns = complex_normal(0, 6, 4, 5), complex_normal(1, 6, 4), np.array([2, 1, 1, 0, 2])
    decided, qpsk = complex_normal(2, 6, 5) * (turns > 1), jp.constellation("qpsk")
    found = jax.jit(Successive.of, static_argnums=3)(received, channel, turns, (qpsk,) * 5).llrs(decided, 1, 2, qpsk)
    for a, y, known, llrs in zip(channel, received, decided, np.asarray(found), strict=True):
        for stream, others in ((1, [2, 3]), (2, [1, 3])):
            noise = np.eye(4) + a[:, others] @ a[:, others].conj().T
            matched = np.sqrt(8) * a[:, stream].conj() @ np.linalg.solve(noise, y - a @ known)
            np.testing.assert_allclose(llrs[2 * stream - 2 : 2 * stream], [matched.real, matched.imag], atol=1e-9)


@pytest.mark.slow
def test_cancellation_follows_the_weights_and_its_errors_propagate():
    # On one antenna, each user drowns the weaker ones. The first and the last share a code, built twice.
    codes = [jp.LdpcCode.ieee80216e(length) for length in (480, 240, 480)]

    def failed(powers, weights, detector="sic"):
        channels = [jp.Channel.iid(1, 1)] * 3
        problem = jp.Problem(list(map(jp.User, channels, ["qpsk"] * 3, powers, weights)))
        found = jp.simulate_link(problem, jp.no_precoding(problem), KEY, 2, jp.Link(codes, detector=detector, rounds=1))
        assert found.data_bits.tolist() == [240] * 3
        return found.bit_errors.any(axis=0).tolist()

    assert failed([1e2, 1e4, 1e6], [1, 1, 1]) == [False] * 3
    assert failed([1e4, 1e6, 1e2], [2, 1, 3]) == [False] * 3
    assert failed([1e2, 1e4, 1e6], [1, 1, 1], "lmmse") == [True, True, False]
    # The second user goes too early. A genie would still clear the way for the first.
    assert failed([1e2, 1e4, 1e6], [3, 1, 2]) == [True, True, False]


def test_a_link_refuses_what_it_cannot_do():
    problem = jp.load_problem("paper")
    for link, message in (
        (jp.Link([SHORT.code]), "each of the 2 users, not 1"),
        (jp.Link("nr"), "must be an LdpcCode"),
        (jp.Link(detector="zf"), "'lmmse' or 'sic'"),
    ):
        with pytest.raises(ValueError, match=message):
            jp.simulate_link(problem, jp.no_precoding(problem), KEY, 1, link)
    with pytest.raises(ValueError, match="needs the codes"):
        jp.detect(np.ones((1, 1)), np.ones((1, 1, 1)), "qpsk", detector="sic")


def run_ber(capsys, flags):
    with pytest.raises(SystemExit) as stop:
        main(f"ber paper --schemes np --max-frames 2 {flags}".split())
    return stop.value.code, *capsys.readouterr()


@pytest.mark.slow
def test_ber_gives_each_user_its_own_nr_rate(capsys):
    status, out, err = run_ber(capsys, "--code nr --code-rate 2/3,0.2 --length 480 --detector sic --snr=-10,25 --json")
    assert status == 0, err
    report = json.loads(out)
    assert (report["detector"], report["code"]["data_lengths"]) == ("sic", [320, 96])
    assert [row["fer"] for row in report["rows"]] == [1, 0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--code-rate 0.5", "needs --code nr"),
        ("--code nr --code-rate 3/2", "between 0 and 1"),
        ("--code nr --code-rate 1/0", "between 0 and 1"),
        ("--code nr --code-rate half", "between 0 and 1"),
        ("--code nr --code-rate .5,.5,.5", "3 values for 2 users"),
        ("--code nr --code-rate 0.9 --length 9600", "at most 8448"),
        ("--detector sic --rounds 3", "decodes each user once"),
    ],
)
def test_ber_refuses_bad_codes(capsys, flags, message):
    status, _, err = run_ber(capsys, flags)
    assert status == 2
    assert message in err


def test_intervals_count_frames_not_bits():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(400):
        errors = (rng.random(200) < 0.05) * rng.integers(1, 400, 200)
        found = error_rates(errors, 4800)
        covered += found["ber_low"] <= 0.05 * 200 / 4800 <= found["ber_high"]
    assert 0.93 <= covered / 400 < 1
    assert error_rates(np.zeros(100, int), 4800)["ber_high"] == pytest.approx(1 - 0.025**0.01)


def test_a_point_without_errors_shows_no_crossing_below_its_bound():
    points = [(-20, 0.4, 0.5), (20, 0, 1.8e-2), (60, 0, 1.8e-2)]
    rows = [{"scheme": "np", "snr_db": snr, "ber": ber, "ber_high": high} for snr, ber, high in points]
    assert jp.snr_at_ber(rows, 1e-4) == {"np": None}
    assert jp.snr_at_ber(rows, 0.1)["np"][1:] == (-20, 20)
