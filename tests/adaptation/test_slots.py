"""Plans on slots: the standard's figures, the estimator against theory, and promises against the coded link."""

import dataclasses
import itertools
import json
import pickle

import jax
import numpy as np
import pytest
from references import complex_normal, filter_rates, model_draws, random_channel, random_precoders

import jaxprecode as jp
from jaxprecode.adaptation.block_errors import Entries, mismatched_qualities
from jaxprecode.cli import main
from jaxprecode.nr.dmrs import CONFIGURATIONS, Dmrs, assign_ports
from jaxprecode.nr.mcs import TABLES, TransportBlock
from jaxprecode.receivers.estimation import Pilots, least_squares

KEY = jax.random.key(0)


def drop(slots=200, tx=2, seed=0):
    """Two users at four antennas, with three taps over 24 subcarriers."""
    taps = np.array([model_draws(random_channel(k, 4, tx), 3 * slots, [seed, k]) for k in range(2)])
    return np.einsum("uspRt,pc->uscRt", taps.reshape(2, slots, 3, 4, tx), np.exp(-0.1j * np.outer(range(3), range(24))))


# The table, index, layers, resource blocks and DMRS length; and the size that Sionna 2.2 gives.
SIZES = [
    (1, 0, 1, 1, 1, 32),
    (1, 8, 2, 1, 2, 288),
    (1, 16, 3, 2, 1, 2216),
    (1, 24, 4, 2, 2, 4352),
    (2, 4, 1, 6, 1, 1032),
    (2, 12, 2, 6, 2, 4352),
    (2, 20, 3, 25, 1, 57376),
    (3, 0, 4, 25, 2, 704),
    (3, 9, 1, 106, 1, 7432),
    (3, 17, 2, 106, 2, 43032),
    (3, 25, 3, 273, 1, 426336),
]


@pytest.mark.parametrize(("table", "index", "layers", "prbs", "length", "size"), SIZES)
def test_transport_block_sizes(table, index, layers, prbs, length, size):
    assert TransportBlock.of(TABLES[table][index], layers, prbs, Dmrs(1, length)).size == size


def test_only_ports_that_can_be_signalled_are_assigned():
    assert assign_ports(Dmrs(1, 2), [3, 3, 2]) is None
    assert sorted(assign_ports(Dmrs(2, 1), [3, 0, 3])) == [(), (0, 1, 2), (3, 4, 5)]
    assert sorted(assign_ports(Dmrs(2, 1), [1, 1, 1])) == [(0,), (2,), (4,)]


# TS 38.212, tables 7.3.1.1.2-9 to -23: the rows of several ports in which no CDM group carries data, by the
# type and the number of front-loaded symbols.
SIGNALLED = {
    (1, 1): [(0, 1), (2, 3), (0, 2), (0, 1, 2), (0, 1, 2, 3)],
    (1, 2): [(0, 1), (2, 3), (4, 5), (6, 7), (0, 4), (2, 6), (0, 1, 4), (2, 3, 6)]
    + [(0, 1, 4, 5), (2, 3, 6, 7), (0, 2, 4, 6)],
    (2, 1): [(0, 1), (2, 3), (4, 5), (0, 1, 2), (3, 4, 5), (0, 1, 2, 3)],
    (2, 2): [(0, 1), (2, 3), (4, 5), (6, 7), (8, 9), (10, 11), (0, 1, 6), (2, 3, 8), (4, 5, 10)]
    + [(0, 1, 6, 7), (2, 3, 8, 9), (4, 5, 10, 11)],
}


@pytest.mark.parametrize("dmrs", CONFIGURATIONS, ids=str)
def test_all_ranks_get_rows_of_the_standards_tables_whenever_there_are_any(dmrs):
    def fits(ranks, free):
        rows = (row for row in SIGNALLED[dmrs] if ranks and len(row) == ranks[0] and free >= set(row))
        return not ranks or any(fits(ranks[1:], free - set(row)) for row in rows)

    every = set(range(dmrs.ports))
    for counts in itertools.product(*(range(dmrs.ports // rank + 1) for rank in (1, 2, 3, 4))):
        ranks = np.repeat([1, 2, 3, 4], counts)
        found = assign_ports(dmrs, ranks)
        assert (found is not None) == (ranks.sum() <= dmrs.ports and fits(list(ranks[ranks > 1]), every))
        if found is not None:
            assert list(map(len, found)) == list(ranks) and len(every & set(sum(found, ()))) == ranks.sum()
            assert all(len(own) == 1 or own in SIGNALLED[dmrs] for own in found)


def test_a_quality_is_what_the_llrs_of_a_mistaken_demapper_carry():
    gain, noise, believed, count = 0.85, 0.08, 0.05, 20_000
    found = jax.jit(mismatched_qualities)(*(np.full(count, each) for each in (gain, noise, believed)), KEY).mean(axis=1)
    for quality, bits in zip(found[:3], (2, 4, 6), strict=True):
        points, sent = np.array(jp.constellation(f"{2**bits}qam").points), np.arange(5 * count) % 2**bits
        received = (
            gain * points[sent] + np.random.default_rng(0).normal(size=(len(sent), 2)) @ [1, 1j] * (noise / 2) ** 0.5
        )
        mass = np.exp(-(abs(received[:, None] - points[None]) ** 2) / believed)
        differing = sent[:, None] ^ np.arange(2**bits)[None]
        right = [np.sum(mass * (differing >> bit & 1 == 0), axis=1) / mass.sum(axis=1) for bit in range(bits)]
        assert quality == pytest.approx(1 + np.log2(right).mean(), abs=0.005)


def test_one_bad_part_of_the_band_fails_only_a_block_of_many_code_blocks():
    qualities = np.ones((4, 1, 3, 96))
    qualities[..., :12] = 0.3  # the mean is 0.91, and the code rate 0.67
    narrow, wide = (Entries.of([TABLES[2][20]], prbs, 1).failures(qualities, 4, Dmrs(1, 1)) for prbs in (2, 273))
    assert narrow < 0.001 and wide > 0.999


@pytest.mark.slow
def test_the_promise_holds_at_a_low_snr_where_estimates_are_poor():
    """A demapper that knew each estimate's error would carry more. MCS 1 carries 0.26."""
    found = jp.adapt(jp.Problem.from_samples(np.ones((1, 1, 1, 1)), snr_db=-3), KEY, mcs_table=1, prbs=52)
    assert found.slots.throughput > 0.25 and jp.simulate_plan(found, KEY, 50).block_error_rates[0] <= 0.1


@pytest.mark.parametrize("dmrs", CONFIGURATIONS, ids=str)
def test_least_squares_parts_all_ports_with_the_noise_of_theory(dmrs):
    flat, pilots = 100 * complex_normal(0, 1, 300, 12).repeat(24, axis=0), Pilots.of(dmrs, range(dmrs.ports), 12, 2)
    flat[..., dmrs.ports :] = 0
    errors = abs(np.asarray(jax.jit(least_squares, static_argnums=3)(pilots, flat, KEY, True)) - flat) ** 2
    assert errors[:, 0, :, :2].mean() == pytest.approx(1 / dmrs.ports, rel=0.1)
    assert errors[..., : dmrs.ports].mean() < 1 / dmrs.ports


@pytest.fixture(scope="module")
def plan():
    return jp.adapt(jp.Problem.from_samples(drop(), snr_db=8), KEY, codebook="nr", hold_out=0.5)


@pytest.mark.slow
def test_the_promise_holds_on_the_coded_link_and_the_next_entries_break_it(plan):
    found = jp.simulate_plan(plan, KEY)
    assert found.throughput == pytest.approx(plan.slots.throughput, rel=0.1)
    assert max(plan.slots.block_error_rates) <= 0.1 and max(found.block_error_rates) <= 0.2
    weak = dataclasses.replace(plan, precoders=tuple(0.7 * block for block in plan.precoders))
    assert min(jp.simulate_plan(weak, KEY).block_error_rates) > 0.2


def test_a_plan_on_slots_beats_its_baselines_and_pickles(plan):
    plain, alone = (plan.baselines[name].slots.throughput for name in ("no_precoding", "codebook_alone"))
    assert plain < plan.slots.throughput >= alone
    assert "100 slots of 24 carriers" in str(pickle.loads(pickle.dumps(plan)))


def test_a_known_channel_and_a_looser_target_deliver_more(plan):
    for settings in ({"estimation": "perfect"}, {"target_bler": 0.3}):
        assert jp.adapt(plan.problem, KEY, codebook="nr", **settings).slots.throughput > plan.slots.throughput


def test_the_held_out_slots_have_no_say_in_the_plan(plan):
    channels = drop()
    channels[:, 100:] *= [1j, -1]  # other beams, with the same power
    other = jp.adapt(jp.Problem.from_samples(channels, snr_db=8), KEY, codebook="nr", hold_out=0.5)
    for name in ("eigenbeams", "alone"):
        precoders = (np.hstack(each.baselines["free"].baselines[name].precoders) for each in (plan, other))
        np.testing.assert_allclose(*precoders, atol=1e-6)
    assert (other.tpmi, other.mcs) == (plan.tpmi, plan.mcs)


def test_a_user_who_can_carry_no_mcs_is_off(plan):
    found = jp.adapt(plan.problem.with_snr([8, -25]), KEY, codebook="nr", objective="fair")
    assert (found.streams[1], found.mcs[1], found.slots.dmrs_ports[1]) == (0, None, ())
    assert found.slots.user_throughputs[0] > plan.slots.user_throughputs[0]


@pytest.mark.slow
def test_without_slots_too_weak_users_make_room_for_the_rest():
    problem = jp.Problem.from_samples(complex_normal(0, 8, 256, 4, 1), snr_db=-10)
    found = jp.adapt(problem, KEY, modulations="qpsk")
    assert 4 <= sum(found.streams) < 8
    assert [index is not None for index in found.mcs] == [streams > 0 for streams in found.streams]
    assert min(filter_rates(found.problem, found.precoders)[np.flatnonzero(found.streams)]) > 0.34
    assert "spans the fading" in str(found) and "user slot carrier rx tx" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_scarce_ports_go_to_the_users_whose_layers_are_worth_most(seed):
    """Orthogonal layers all carry the highest MCS, so the twelve ports belong to the three heaviest users."""
    channels, weights = np.eye(16).reshape(4, 1, 4, 16).swapaxes(2, 3), np.roll([1, 0.9, 0.8, 0.7], seed)
    problem = jp.Problem.from_samples(channels, snr_db=45).with_weights(weights)
    plan = jp.adapt(problem, jax.random.key(seed), codebook="nr", estimation="perfect")
    assert plan.streams == tuple(4 * (weights > 0.7))


def test_few_or_correlated_slots_get_a_warning_with_the_number_needed():
    with pytest.warns(UserWarning, match="needs 29 independent ones, and these 100 are worth [0-9]\\."):
        jp.adapt(jp.Problem.from_samples(drop(5).repeat(20, axis=1), snr_db=8), KEY)


@pytest.mark.slow
def test_distant_carriers_get_a_warning_whose_advice_helps():
    problem = jp.Problem.from_samples(complex_normal(0, 2, 100, 24, 4, 2), snr_db=8)
    with pytest.warns(UserWarning, match="neighbouring subcarriers.*prbs=24"):
        adjacent = jp.adapt(problem, KEY, codebook="nr")
    assert jp.adapt(problem, KEY, codebook="nr", prbs=24).slots.throughput > 2 * adjacent.slots.throughput


@pytest.mark.slow
def test_interleaved_ports_give_the_same_plan_on_interleaved_antennas():
    channel = drop(1, 4)[:1, :, :1]
    grouped, interleaved = (
        jp.adapt(
            jp.Problem.from_samples(channel[..., rows], snr_db=5), KEY, codebook="nr", max_streams=1, port_order=order
        )
        for order, rows in (("grouped", [0, 1, 2, 3]), ("interleaved", [0, 2, 1, 3]))
    )
    assert (grouped.tpmi, grouped.mcs) == (interleaved.tpmi, interleaved.mcs) and "fixed channel" in str(grouped)
    np.testing.assert_allclose(np.asarray(grouped.precoders[0])[[0, 2, 1, 3]], interleaved.precoders[0])


def test_the_command_reports_and_saves_a_free_plan(tmp_path, capsys):
    np.save(tmp_path / "h.npy", drop(100).transpose(2, 3, 4, 1, 0))
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "adapt",
                str(tmp_path / "h.npy"),
                "--axes",
                "carrier rx tx slot user",
                "--snr=8",
                "--json",
                f"--out={tmp_path}/p.mat",
            ]
        )
    found, saved = json.loads(capsys.readouterr().out), jp.load_design(tmp_path / "p.mat").details
    assert stop.value.code == 0 and found["prbs"] == 2
    sent = np.array(found["transport_block_sizes"]) * (1 - np.array(found["expected_block_error_rates"]))
    assert found["expected_throughput"] == pytest.approx(sent.sum() / (14 * 24))
    assert found["expected_mbit_per_s"] == pytest.approx(sent.sum() / 500)
    assert all(saved[name] == found[name] for name in ("dmrs", "dmrs_ports", "transport_block_sizes", "mcs"))


def test_a_tools_layout_knows_its_slots(tmp_path):
    slots = drop(40)[0]
    np.save(tmp_path / "h.npy", slots.transpose(2, 3, 1, 0))
    channel = jp.load_problem(tmp_path / "h.npy", axes="quadriga").users[0].channel
    np.testing.assert_array_equal(channel.samples.reshape(-1, channel.carriers, 4, 2), slots)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prbs": 276}, "resource blocks"),
        ({"target_bler": 1}, "target_bler"),
        ({"estimation": "mmse"}, "estimation"),
        ({"receiver": "sic", "prbs": 2}, "belongs to a plan on slots"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(ValueError, match=cause):
        jp.adapt(jp.Problem.from_samples(drop(40)), KEY, **settings)


@pytest.fixture
def paths(tmp_path):
    np.savez(tmp_path / "h.npz", a=complex_normal(0, 40, 3, 2, 1), tau=[0, 1e-7, 3e-7])
    (tmp_path / "s.toml").write_text('[[users]]\nsamples = "h.npz:a"\naxes = "slot path rx tx"\nbandwidth = "10MHz"')
    return lambda band: jp.load_problem(f"{tmp_path}/h.npz:a", 10, axes="slot path rx tx", bandwidth=band)


@pytest.mark.slow
def test_paths_are_planned_on_the_resource_blocks_that_fill_their_band(paths, tmp_path):
    found = jp.adapt(paths(None), KEY, estimation="perfect").slots
    assert found.prbs == 55 and found.megabits(1) == pytest.approx(20 * 14 / 15, rel=0.02)
    for problem, settings, prbs in (
        (paths(None), {"prbs": 51}, 51),
        (paths("2.16MHz"), {"prbs": 6}, 6),
        (paths(100e6), {}, 275),
        (jp.load_problem(tmp_path / "s.toml", 10), {"subcarrier_spacing": 15}, 55),
    ):
        assert jp.adapt(problem, KEY, estimation="perfect", **settings).slots.prbs == prbs


@pytest.mark.parametrize(("band", "prbs", "span"), [(None, 6, "2.16"), (None, 106, "38.16"), (400e6, None, "99")])
def test_resource_blocks_that_do_not_fill_the_band_are_refused(paths, band, prbs, span):
    with pytest.raises(ValueError, match=f'bandwidth="{span}MHz".*subcarrier_spacing'):
        jp.adapt(paths(band), KEY, prbs=prbs)


COVARIANCE = np.array([[3, 1 + 1.5j], [1 - 1.5j, 2]])


def test_a_noise_covariance_gives_the_rate_of_coloured_noise(tmp_path):
    white = jp.load_problem("paper", 5, modulation="gaussian")
    problem, precoders = white.with_noise_covariance(COVARIANCE), random_precoders(white)
    links = np.concatenate([model_draws(u.channel, 50_000, k) @ precoders[k] for k, u in enumerate(white.users)], 2)
    expected = np.log2(np.linalg.det(COVARIANCE + links @ links.conj().mT).real / np.linalg.det(COVARIANCE).real).mean()
    assert jp.exact_rate(problem, precoders, KEY).sum_rate == pytest.approx(expected, abs=0.02)
    rate = float(jp.weighted_sum_rate(problem, precoders))
    assert rate == pytest.approx(expected, abs=0.15)
    jp.save_problem(tmp_path / "p.npz", problem)
    np.save(tmp_path / "c.npy", COVARIANCE)
    for loaded in (
        jp.load_problem(tmp_path / "p.npz"),
        jp.load_problem("paper", 5, modulation="gaussian", noise_covariance=tmp_path / "c.npy"),
    ):
        assert float(jp.weighted_sum_rate(loaded, precoders)) == pytest.approx(rate)


def test_a_scenarios_covariance_whitens_samples(tmp_path):
    samples = complex_normal(0, 100, 2, 2)
    np.save(tmp_path / "h.npy", samples)
    (tmp_path / "s.toml").write_text('noise_covariance = [[3, "1+1.5j"], ["1-1.5j", 2]]\n[[users]]\nsamples = "h.npy"')
    found = jp.load_problem(tmp_path / "s.toml").users[0].channel.samples
    np.testing.assert_allclose(found.conj().mT @ found, samples.conj().mT @ np.linalg.inv(COVARIANCE) @ samples)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(np.eye(3), "must be 2×2"), ([[1, 1], [0, 1]], "not Hermitian"), (np.ones((2, 2)), "not positive definite")],
)
def test_a_bad_covariance_is_refused_by_name(matrix, cause):
    with pytest.raises(ValueError, match=f"noise_covariance .*{cause}"):
        jp.load_problem("paper", noise_covariance=matrix)
