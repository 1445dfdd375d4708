"""The NR code, against parity checks and rate matching written out from TS 38.212."""

import hashlib
import itertools

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.link import decoder
from jaxprecode.nr import base_graphs
from jaxprecode.nr.dmrs import Dmrs
from jaxprecode.nr.mcs import TABLES, TransportBlock

# One lifting size from each set of Table 5.3.2-1, in its order.
SIZES = (16, 12, 10, 14, 18, 11, 13, 15)
DATA_BLOCKS, ROWS = {1: 22, 2: 10}, {1: 46, 2: 42}


def parity_checks(base_graph, lifting_set, z):
    table = np.array(getattr(base_graphs, f"BASE_GRAPH_{base_graph}").split(), int).reshape(-1, 10)
    matrix = np.zeros((ROWS[base_graph], z, DATA_BLOCKS[base_graph] + ROWS[base_graph], z), int)
    for row, column, *shifts in table:
        matrix[row, :, column] = np.roll(np.eye(z, dtype=int), shifts[lifting_set], axis=1)
    return matrix.reshape(ROWS[base_graph] * z, -1)


def bits(*shape):
    return np.random.default_rng(0).integers(0, 2, shape)


def noisy_llrs(sent, snr_db):
    snr, noise = 10 ** (snr_db / 10), np.random.default_rng(1).normal(size=sent.shape)
    return (2 * (snr * (1 - 2.0 * np.asarray(sent)) + np.sqrt(snr) * noise)).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("base_graph", [1, 2])
@pytest.mark.parametrize(("lifting_set", "z"), list(enumerate(SIZES)))
def test_words_satisfy_the_checks_and_then_repeat(base_graph, lifting_set, z):
    data_length = (22 if base_graph == 1 else 6) * z - 3
    fillers = DATA_BLOCKS[base_graph] * z - data_length
    buffer = data_length - 2 * z + ROWS[base_graph] * z
    code, data = jp.LdpcCode.nr(data_length, buffer + 50, base_graph=base_graph), bits(2, data_length)
    sent = np.asarray(code.encode(data))
    assert (code.z, code.data_length, code.length) == (z, data_length, buffer + 50)
    systematic, parity, repeated = np.split(sent, [data_length - 2 * z, buffer], axis=1)
    words = np.concatenate([data, np.zeros((2, fillers), int), parity], axis=1)
    assert not (words @ parity_checks(base_graph, lifting_set, z).T % 2).any()
    np.testing.assert_array_equal(systematic, data[:, 2 * z :])
    np.testing.assert_array_equal(repeated, sent[:, :50])


@pytest.mark.parametrize(
    ("data_length", "length", "digest"), [(2000, 9000, "ec429c19fac4f625"), (4560, 6000, "b0c7d22140496140")]
)
def test_words_equal_those_of_sionna(data_length, length, digest):
    """The digests are of Sionna 2.2's words."""
    data = np.unpackbits(np.frombuffer(hashlib.shake_128(b"nr").digest(data_length // 8), np.uint8))
    sent = np.asarray(jp.LdpcCode.nr(data_length, length).encode(data))
    assert hashlib.sha256(sent.tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("data_length", "length", "z"),
    [
        *[(1, 30, 2), (192, 400, 32), (193, 400, 26), (560, 1200, 72), (640, 1300, 72), (650, 1300, 72)],
        *[(292, 320, 40), (293, 320, 14), (670, 1000, 72), (671, 1000, 32), (3824, 8000, 384), (3825, 8000, 176)],
        *[(3840, 15360, 384), (3840, 15359, 176), (8448, 9600, 384)],
    ],
)
def test_base_graph_and_lifting_size_at_the_standards_borders(data_length, length, z):
    assert jp.LdpcCode.nr(data_length, length).z == z


@pytest.mark.parametrize("length", [250, 700])  # punctured, and repeated
def test_posteriors_equal_belief_propagation_on_the_whole_matrix(length):
    code, z = jp.LdpcCode.nr(70, length), 12
    llrs = noisy_llrs(code.encode(bits(70)), -7)
    places = np.resize(np.r_[2 * z : 70, 10 * z : 52 * z], length)
    channel = np.bincount(places, llrs, 52 * z)
    channel[70 : 10 * z] = np.inf
    rows, columns = np.nonzero(parity_checks(2, 1, z))
    others = [np.flatnonzero((rows == row) & (columns != column)) for row, column in zip(rows, columns, strict=True)]
    messages, totals = np.zeros(len(rows)), channel
    for _ in range(4):
        soft = np.tanh((totals[columns] - messages) / 2)
        messages = 2 * np.arctanh([soft[edges].prod() for edges in others])
        totals = channel + np.bincount(columns, messages)
    np.testing.assert_allclose(jp.decode(code, llrs, 4, stop_early=False).llrs, totals[places], atol=1e-4)


@pytest.mark.parametrize("check_rule", ["sum-product", "min-sum"])
def test_decoding_corrects_errors_and_does_not_pass_silence(check_rule):
    code, data = jp.LdpcCode.nr(400, 530), bits(8, 400)
    sent = np.asarray(code.encode(data))
    llrs = noisy_llrs(sent, 6.5)
    llrs[0] = 0
    assert ((llrs < 0) != sent).any(axis=1).all()
    found = jp.decode(code, llrs, check_rule=check_rule)
    np.testing.assert_array_equal(found.is_codeword, np.arange(8) > 0)
    np.testing.assert_array_equal(found.data[1:], data[1:])
    np.testing.assert_array_equal(found.llrs[1:] < 0, sent[1:])


def test_propagation_goes_on_from_its_messages():
    code = jp.LdpcCode.nr(70, 250)
    llrs = noisy_llrs(code.encode(bits(70)), -7)[None]
    go_on = jax.jit(lambda messages, turns: decoder.propagate(code, llrs, messages, turns, "sum-product", False))
    start = decoder.no_messages(code, 1)
    np.testing.assert_allclose(go_on(go_on(start, 2)[1], 2)[0].llrs, go_on(start, 4)[0].llrs, atol=1e-5)


@pytest.mark.parametrize(
    ("data_length", "length", "base_graph", "cause"),
    [
        (8449, 20000, None, "at most 8448"),
        (3841, 8000, 2, "at most 3840"),
        (4000, 20000, None, "base_graph=1"),
        (100, 100, None, "must exceed"),
        (0, 100, None, "data_length"),
        (100, 200.5, None, "length"),
        (100, 200, 3, "base_graph must be"),
    ],
)
def test_refusals(data_length, length, base_graph, cause):
    with pytest.raises(ValueError, match=cause):
        jp.LdpcCode.nr(data_length, length, base_graph=base_graph)


@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_a_code_block_fills_whole_symbols_of_every_layer(layers):
    """TS 38.212, 5.4.2.1."""
    for mcs, prbs in itertools.product(TABLES[1], (25, 51, 273)):
        block = TransportBlock.of(mcs, layers, prbs, dmrs := Dmrs(1, 1))
        sent = 12 * prbs * len(dmrs.data_symbols) * layers * mcs.bits
        assert block.length % (layers * mcs.bits) == 0
        assert 0 <= sent - block.code_blocks * block.length < block.code_blocks * layers * mcs.bits
