import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy.stats import binom

import jaxprecode as jp
from jaxprecode.adaptation.simulation import simulate_plan
from jaxprecode.nr.mcs import FRAME_USES, TABLES, choose_mcs
from jaxprecode.reports.simulations import simulation_section

KEY = jax.random.key(0)
BLOCKS = 20


@pytest.mark.parametrize(
    ("table", "index", "modulation", "efficiency"),
    [  # the standard's column of spectral efficiencies
        (1, 0, "qpsk", 0.2344),
        (1, 9, "qpsk", 1.3262),
        (1, 16, "16qam", 2.5703),
        (1, 17, "64qam", 2.5664),
        (1, 28, "64qam", 5.5547),
        (2, 5, "16qam", 1.4766),
        (2, 20, "256qam", 5.3320),
        (2, 27, "256qam", 7.4063),
    ],
)
def test_entries_are_the_standards(table, index, modulation, efficiency):
    entry = TABLES[table][index]
    assert (entry.index, entry.modulation) == (index, modulation)
    assert entry.efficiency == pytest.approx(efficiency, abs=1e-4)


def test_every_entry_fits_the_code_and_the_frame_and_can_be_chosen():
    for entry in (*TABLES[1], *TABLES[2]):
        assert entry.data_length <= 8448
        assert FRAME_USES * entry.bits % entry.length == 0
        assert entry.efficiency < entry.needed_rate < entry.bits


def test_the_choice_is_the_most_efficient_entry_with_a_margin():
    assert choose_mcs({2: 2, 4: 4, 6: 6, 8: 8}, 2).index == 27
    assert choose_mcs({2: 2, 4: 4, 6: 6, 8: 8}, 1).index == 28
    assert choose_mcs({2: 2}, 2).index == 4
    assert choose_mcs({2: 2 * 602 / 1024}, 2).index == 3
    # Entry 17 of table 1 is less efficient than entry 16.
    assert choose_mcs({4: 4, 6: TABLES[1][17].needed_rate}, 1).index == 16


@pytest.mark.parametrize("rates", [{}, {2: 0.2344}, {2: np.nan}, {8: 8}])
def test_no_entry_may_be_low_enough(rates):
    assert choose_mcs(rates, 1) is None


def test_an_unknown_table_is_refused():
    with pytest.raises(ValueError, match="mcs_table"):
        choose_mcs({2: 1}, 4)


@pytest.fixture(scope="module")
def plan():
    return jp.adapt(jp.load_problem("paper").with_snr(5), KEY, modulations=("qpsk", "16qam"))


@pytest.mark.slow
def test_the_chosen_mcs_gets_through(plan):
    found = simulate_plan(plan, KEY, BLOCKS)
    assert max(found.block_error_rates) <= 0.1
    assert 0.7 * plan.sum_rate < found.throughput < plan.sum_rate
    for share, bound in zip(found.block_error_rates, found.block_error_bounds, strict=True):
        assert binom.cdf(round(share * BLOCKS), BLOCKS, bound) == pytest.approx(0.05)
    section = simulation_section(plan, found)
    assert section.summary["throughput"] == found.throughput
    assert "HARQ" in str(section)


def test_a_user_far_below_its_power_loses_every_block(plan):
    weak = dataclasses.replace(plan, precoders=(plan.precoders[0], plan.precoders[1] / 3))
    found = simulate_plan(weak, KEY, BLOCKS)
    assert found.block_error_rates == (0, 1)
    assert found.block_error_bounds[1] == 1
    assert found.throughput == pytest.approx(plan.streams[0] * TABLES[2][plan.mcs[0]].efficiency, rel=1e-3)


def test_a_user_without_an_mcs_does_not_send(plan):
    found = simulate_plan(dataclasses.replace(plan, mcs=(None, plan.mcs[1])), KEY, BLOCKS)
    assert found.block_error_rates == (None, 0)
    assert found.user_throughputs[0] == 0 < found.user_throughputs[1]


def test_nobody_may_send(plan):
    mute = dataclasses.replace(plan, mcs=(None, None))
    section = simulation_section(mute, simulate_plan(mute, KEY))
    assert section.summary["throughput"] == 0
    assert json.dumps(section.summary["block_error_rates"]) == "[null, null]"
    assert "nothing was sent" in str(section)


def test_no_blocks_are_refused(plan):
    with pytest.raises(ValueError, match="blocks"):
        simulate_plan(plan, KEY, 0)


def test_a_baseline_can_be_simulated(plan):
    baseline = plan.baselines["no_precoding"]
    sent = sum(2 * TABLES[2][index].efficiency for index in baseline.mcs)
    assert simulate_plan(baseline, KEY, BLOCKS).throughput == pytest.approx(sent, rel=1e-3)
    with pytest.raises(ValueError, match="plan.mcs"):
        simulate_plan(dataclasses.replace(plan, mcs=()), KEY)
