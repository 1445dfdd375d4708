"""The block error rates that plans on slots promise with least squares, against those that two links count.

A plan for a fading channel is made on 100 slots, and sent over the next 100. Sionna's PUSCH blocks are used if
`sionna-no-rt` is installed, and for up to 24 resource blocks, as they are slow. They have no code rate below 1/5.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.speed.slots import drop
from benchmarks.timing import Rows, sionna_release
from jaxprecode.nr.mcs import TABLES

KEY = jax.random.key(0)
SLOTS = 100
WIDEST_IN_SIONNA = 24
COLUMNS = ("what", "SNR, dB", "resource blocks", "table", "throughput", "promised, %", "our link", "Sionna")


class Point(NamedTuple):
    users: int  # one has a fixed channel, and several have fading ones
    rx: int
    tx: int
    snr_db: int
    prbs: int
    table: int


# On a fixed channel no fading hides an error of the model: a few tenths of a dB decide whether a block arrives.
GRID = [
    Point(1, 1, 1, -8, 273, 3),
    Point(1, 1, 1, -3, 52, 1),
    Point(1, 1, 1, 0, 1, 3),
    Point(1, 1, 1, 12, 1, 1),
    Point(1, 1, 1, 25, 273, 1),
    Point(1, 8, 2, -8, 6, 2),
    Point(1, 8, 2, 12, 24, 2),
    Point(3, 8, 2, 12, 6, 2),
    Point(3, 8, 2, -8, 6, 3),
    Point(3, 8, 2, 25, 1, 1),
    Point(3, 8, 2, 2, 52, 3),
]


def measured(point: Point) -> tuple[str, ...]:
    users, rx, tx, snr_db, prbs, table = point
    slots = drop(users, rx, tx, 2 * SLOTS, prbs)
    problem = jp.Problem.from_samples(slots if users > 1 else slots[:, :1, :1], snr_db=snr_db)
    plan = jp.adapt(problem, KEY, mcs_table=table, prbs=prbs, hold_out=0.5)
    assert plan.slots
    senders = np.flatnonzero(plan.streams)

    def percents(shares: Iterable[float | None]) -> str:
        return ", ".join(f"{100 * (share or 0):.0f}" for user, share in enumerate(shares) if user in senders)

    theirs = "not run"
    lowest_rate = min(TABLES[table][index].code_rate for index in plan.mcs if index is not None)
    if sionna_release() and prbs <= WIDEST_IN_SIONNA and lowest_rate > 0.2:
        later = slots[:, SLOTS:] if users > 1 else np.broadcast_to(slots[:, :1, :1], slots[:, SLOTS:].shape)
        theirs = percents(map(sionna_block_errors(plan, later).get, range(users)))
    channel = f"{users} users, {rx}×{tx}, fading" if users > 1 else f"{rx}×{tx}, fixed"
    ours = jp.simulate_plan(plan, jax.random.key(1), SLOTS).block_error_rates
    figures = snr_db, prbs, table, f"{plan.slots.throughput:.2f}"
    return channel, *map(str, figures), percents(plan.slots.block_error_rates), percents(ours), theirs


def rows() -> Rows:
    yield from map(measured, GRID)


def sionna_block_errors(plan: jp.Plan, slots: np.ndarray) -> dict[int, float]:
    """Sionna's transmitter, estimator, equaliser, demapper and decoder, for users of rank one or two."""
    import torch
    from sionna.phy import config, mapping, mimo, nr

    assert plan.slots
    config.seed = 0
    dmrs, (_, count, carriers, rx, _) = plan.slots.dmrs, slots.shape
    senders, grid = {}, torch.randn(count, rx, 14, carriers, dtype=torch.complex64)
    for user in np.flatnonzero(plan.streams):
        pusch = nr.PUSCHConfig(n_rnti=int(user) + 1)
        pusch.carrier.n_size_grid, pusch.tb.mcs_table, pusch.tb.mcs_index = (
            plan.slots.prbs,
            plan.mcs_table,
            plan.mcs[user],
        )
        pusch.dmrs.config_type, pusch.dmrs.length, pusch.dmrs.additional_position = dmrs.type, dmrs.length, 1
        pusch.dmrs.num_cdm_groups_without_data = dmrs.groups
        pusch.num_antenna_ports = pusch.num_layers = plan.streams[user]
        pusch.dmrs.dmrs_port_set = list(plan.slots.dmrs_ports[user])
        transmitter = nr.PUSCHTransmitter(pusch)
        signal, bits = transmitter(count)
        link = torch.as_tensor((slots[user] @ np.asarray(plan.precoders[user])).astype(np.complex64))
        grid += torch.einsum("bfrl,blsf->brsf", link, signal[:, 0])
        estimator = nr.PUSCHLSChannelEstimator(transmitter.resource_grid, dmrs.length, 1, dmrs.groups, "lin")
        senders[user] = pusch, transmitter, bits, estimator

    def on_data(values: torch.Tensor) -> torch.Tensor:
        return values[..., dmrs.data_symbols, :].movedim((-2, -1), (1, 2))

    found = [estimator(grid[:, None], torch.tensor(1.0)) for *_, estimator in senders.values()]
    estimate = on_data(torch.cat([channel[:, 0, :, 0] for channel, _ in found], dim=2))
    error = sum(on_data(variance.expand(channel.shape)[:, 0, :, 0]).sum(-1) for channel, variance in found)
    equalised = mimo.lmmse_equalizer(on_data(grid), estimate, torch.diag_embed(1 + error).to(torch.complex64))
    layers, lost = [plan.streams[user] for user in senders], {}
    for user, symbols, noise in zip(senders, *(each.split(layers, -1) for each in equalised), strict=True):
        pusch, transmitter, bits, _ = senders[user]
        llrs = mapping.Demapper("app", "qam", int(pusch.tb.num_bits_per_symbol))(symbols.flatten(1), noise.flatten(1))
        decided, _ = nr.TBDecoder(transmitter._tb_encoder)(llrs[:, None])
        lost[user] = float((decided != bits).any(-1).float().mean())
    return lost
