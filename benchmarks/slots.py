"""Plans on slots: their cost; and, if `sionna-no-rt` is installed, their promises against Sionna's PUSCH blocks."""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.problems import correlated
from benchmarks.runner import run
from benchmarks.timing import NO_SIONNA, Rows, peak_gigabytes, seconds, sionna_release, unit

KEY = jax.random.key(0)


def drop(users: int, rx: int, tx: int, slots: int) -> np.ndarray:
    """Seeded slots of 72 subcarriers at 30 kHz, from four taps within 600 ns, with a gain of one."""
    channels = [user.channel for user in correlated(users, rx, tx, "qpsk", 0).users]
    taps = [
        each.sample(jax.random.key(k), 4 * slots).reshape(slots, 4, rx, tx) / each.gain**0.5
        for k, each in enumerate(channels)
    ]
    turns = np.exp(-2j * np.pi * 30e3 * np.outer(np.linspace(0, 600e-9, 4), np.arange(72)))
    return np.einsum("uspRt,pc->uscRt", np.array(taps), turns / 2)


def rows() -> Rows:
    problem = jp.Problem.from_samples(drop(4, 16, 4, 100), snr_db=3)
    taken = seconds(lambda: jp.adapt(problem, KEY, codebook="nr"), 3)
    yield (
        "four users, 16×4, 100 slots of 72 carriers, NR codebook",
        f"{taken / unit():.0f} units, {peak_gigabytes():.2f} GB",
    )
    longer = jp.Problem.from_samples(drop(4, 16, 4, 1000), snr_db=3)
    yield "1000 slots against 100", f"{seconds(lambda: jp.adapt(longer, KEY, codebook='nr'), 1) / taken:.1f}× the time"
    if not sionna_release():
        yield NO_SIONNA
        return
    slots = drop(3, 8, 2, 200)
    for snr_db in (-2, 12):
        plan = jp.adapt(jp.Problem.from_samples(slots, snr_db=snr_db), KEY, codebook="nr", max_streams=2, hold_out=0.5)
        assert plan.slots
        ours, lost = jp.simulate_plan(plan, KEY), sionna_block_errors(plan, slots[:, 100:])
        theirs = sum((1 - share) * plan.slots.transport_block_sizes[user] for user, share in lost.items()) / (14 * 72)
        yield (
            f"three users, 8×2, least squares, {snr_db} dB: throughput on 100 later slots",
            f"expected {plan.slots.throughput:.2f}; our link {ours.throughput:.2f}; Sionna {theirs:.2f}, "
            f"at a BLER of up to {max(lost.values()):.2f}",
        )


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


if __name__ == "__main__":
    run(rows)
