import jax
import numpy as np
import pytest

import jaxprecode as jp

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
SNRS = [-10, -5, 0, 2.5, 5, 7.5, 10]
# Exact rates from a separate implementation, ±0.004.
TABLE = {
    "fap": [0.826, 1.852, 3.478, 4.435, 5.406, 6.274, 7.050],
    "np": [0.485, 1.202, 2.476, 3.302, 4.206, 5.132, 6.016],
    "gp": [0.817, 1.765, 2.933, 3.396, 3.702, 3.871, 3.950],
}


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
