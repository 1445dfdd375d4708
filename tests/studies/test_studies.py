import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode.plots import plot_sweep
from jaxprecode.reports.studies import sweep_section

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
SNRS = [-10, -5, 0, 2.5, 5, 7.5, 10]
# Exact rates from a separate implementation, ±0.004.
TABLE = {
    "fap": [0.826, 1.852, 3.478, 4.435, 5.406, 6.274, 7.050],
    "np": [0.485, 1.202, 2.476, 3.302, 4.206, 5.132, 6.016],
    "gp": [0.817, 1.765, 2.933, 3.396, 3.702, 3.871, 3.950],
}


@pytest.mark.slow
def test_the_papers_sweep_matches_the_reference_and_a_new_snr_does_not_recompile(caplog):
    first = jp.sweep(PAPER, SNRS[:1], KEY)
    with jax.log_compiles():
        new = []
        rows = jp.sweep(PAPER, SNRS, KEY, done=first, on_row=new.append)
    assert not caplog.records
    assert rows == first + new
    assert all(row["converged"] and row["exact"] for row in rows)
    curves = {
        scheme: np.array([row["sum_rate"] for row in rows if row["scheme"] == scheme])
        for scheme in (*TABLE, "gp_gaussian")
    }
    for scheme, expected in TABLE.items():
        np.testing.assert_allclose(curves[scheme], expected, atol=0.03)
    assert np.all(curves["gp_gaussian"] > curves["fap"] - 0.01)
    snrs = jp.snr_at_rate(rows, 4)
    assert snrs["np"] - snrs["fap"] == pytest.approx(3.0, abs=0.15)
    assert snrs["gp"] is None


@pytest.mark.slow
def test_instantaneous_csi_is_above_fap_and_within_1_db():
    here, ahead = (PAPER.with_snr(snr) for snr in (1.4, 2.4))
    designs = [jp.optimize(problem, KEY).precoders for problem in (here, ahead)]
    found = jp.instantaneous_rate(here, designs[0], KEY, draws=48)
    assert (
        jp.exact_rate(here, designs[0], KEY).sum_rate + 0.03
        < found.sum_rate
        < jp.exact_rate(ahead, designs[1], KEY).sum_rate
    )


def test_the_region_has_both_corners_and_trades_rates():
    rows = jp.rate_region(PAPER.with_snr(5), KEY, points=4, schemes=["fap"])
    first, second = (row for row in rows if row["weight_1"] == 0.5)
    assert (first["decoded_last"], second["decoded_last"]) == (2, 1)
    assert first["sum_rate"] == pytest.approx(second["sum_rate"], abs=1e-6)
    assert first["sum_rate"] == pytest.approx(5.406, abs=0.02)
    assert second["rate_1"] > first["rate_1"] + 0.1
    assert rows[-1]["rate_1"] >= max(row["rate_1"] for row in rows) - 0.01
    assert rows[0]["rate_2"] >= max(row["rate_2"] for row in rows) - 0.01


def test_a_sweep_behind_lmmse_ranks_the_plans_above_fap():
    rows = {row["scheme"]: row for row in jp.sweep(PAPER, [5], KEY, receiver="lmmse")}
    assert all(row["receiver"] == "lmmse" and "asymptotic_sum_rate" not in row for row in rows.values())
    adapted, eigenbeam, fap = (rows[scheme]["sum_rate"] for scheme in ("adapted", "eigenbeam", "fap"))
    assert adapted >= eigenbeam > fap + 1
    assert (rows["eigenbeam"]["streams_1"], rows["eigenbeam"]["streams_2"]) == (1, 1)
    assert rows["adapted"]["modulation_1"] in ("16qam", "64qam")

    # Gaussian streams behind the textbook filter, one at a time.
    users = zip(PAPER.with_snr(5).users, jax.random.split(KEY), strict=True)
    joint = np.concatenate([np.sqrt(u.power / 2) * np.asarray(u.channel.sample(key, 40000)) for u, key in users], 2)
    expected = 0
    for stream in range(4):
        own, others = joint[:, :, [stream]], np.delete(joint, stream, 2)
        filtered = np.linalg.solve(np.eye(2) + others @ others.conj().mT, own)
        expected += np.log2(1 + (own.conj().mT @ filtered).real).mean()
    assert rows["np_gaussian"]["sum_rate"] == pytest.approx(expected, abs=0.03)

    axes = plot_sweep(list(rows.values())).axes[0]
    assert "LMMSE" in axes.get_ylabel()
    assert "Asymptotic" not in axes.get_legend_handles_labels()[1]


def test_a_curve_above_the_target_is_not_reported_like_one_below():
    curves = {"fap": (3, 5), "gp": (1, 2), "adapted": (5, 6)}
    study = {"receiver": None, "exact": True, "on": "model", "unequal_weights": False, "drops": 1, "subbands": 1}
    rows = [
        {"scheme": scheme, "snr_db": snr, "sum_rate": rate, "standard_error": 0.01, **study}
        for scheme, rates in curves.items()
        for snr, rate in zip((0, 10), rates, strict=True)
    ]
    lines = ["  fap: 5.00 dB", "  gp: not crossed in this range", "  adapted: already met at the lowest SNR"]
    assert sweep_section(rows, 4, PAPER).lines[-3:] == lines
    assert "on the model (±0.010 in the sum)" in str(sweep_section(rows, 4, PAPER))


def test_eigenbeams_stand_beside_a_codebook_plan():
    options = {"schemes": ["adapted", "eigenbeam"], "receiver": "lmmse", "adapt_options": {"codebook": "nr"}}
    codebook, eigenbeam = jp.sweep(PAPER, [5], KEY, **options)
    assert eigenbeam["sum_rate"] > codebook["sum_rate"] > 3


@pytest.mark.slow
def test_options_limit_the_plans():
    options = {"modulations": ["qpsk"], "max_streams": [1, 2]}
    (row,) = jp.sweep(PAPER, [30], KEY, schemes=["adapted"], receiver="lmmse", adapt_options=options)
    assert (row["modulation_1"], row["streams_1"]) == ("qpsk", 1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"schemes": ["adapted"]}, "need a receiver"),
        ({"schemes": ["instantaneous"], "receiver": "sic"}, "takes no receiver"),
        ({"receiver": "lmmse", "exact": False}, "no asymptotic rate"),
        ({"receiver": "zf"}, "receiver"),
        ({"receiver": "lmmse", "adapt_options": {"rank": 1}}, "adapt_options"),
    ],
)
def test_a_sweep_refuses_what_a_receiver_cannot_rate(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jp.sweep(PAPER, [0], KEY, **arguments)


def test_a_gap_is_levelled_aloud_or_kept():
    apart = PAPER.with_snr([-2, -9])
    (kept,) = jp.sweep(apart, [5], KEY, schemes=["np"], keep_gap=True)
    with pytest.warns(UserWarning, match="7.0 dB apart"):
        (levelled,) = jp.sweep(apart, [5], KEY, schemes=["np"])
    assert levelled["sum_rate"] == pytest.approx(TABLE["np"][SNRS.index(5)], abs=0.03)
    wanted = PAPER.with_snr([5, -2])
    assert kept["sum_rate"] == pytest.approx(
        float(jp.exact_rate(wanted, jp.no_precoding(wanted), KEY).sum_rate), abs=0.03
    )


def test_one_eigenbeam_collects_the_largest_eigenvalue():
    problem = PAPER.with_snr(5).with_streams(1)
    for user, beam in zip(problem.users, jp.design_scheme("eigenbeam", problem, KEY).precoders, strict=True):
        draws = np.asarray(user.channel.sample(KEY, 40000))
        largest = np.linalg.eigvalsh((draws.conj().mT @ draws).mean(axis=0))[-1]
        assert np.linalg.norm(beam) ** 2 == pytest.approx(user.power)
        assert np.sum(abs(draws @ np.asarray(beam)) ** 2) / 40000 == pytest.approx(user.power * largest, rel=1e-3)


def test_ber_keeps_a_gap_too():
    link = jp.Link(jp.LdpcCode.ieee80216e(1200))
    (row,) = jp.ber_sweep(PAPER.with_snr([0, -30]), [15], KEY, schemes=["np"], link=link, max_frames=8, keep_gap=True)
    assert row["ber_1"] < 0.01 < 0.2 < row["ber_2"]


def test_saturated_channels_gain_nothing_and_the_others_reach_a_design_of_their_own():
    """On a fixed channel every draw is the same, so the rate is that of `instantaneous_design`."""
    channel = np.array([[2, 1], [1, 1]], complex)
    for snr_db in (7, 40):
        problem = jp.Problem.from_samples(channel[None, None], snr_db=snr_db)
        found = jp.instantaneous_rate(problem, jp.no_precoding(problem), KEY, draws=8)
        alone = jp.instantaneous_design([channel], KEY, powers=problem.powers)
        assert found.converged and float(found.sum_rate) == pytest.approx(float(alone.weighted_sum_rate), abs=0.05)
