"""A plan on the coded link: each user's MCS with the NR code, behind the plan's receiver."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.adaptation.slots import slots_of
from jaxprecode.errors import InputError
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.multilevel import FRAMES, simulate_multilevel
from jaxprecode.link.simulation import Link, simulate_link
from jaxprecode.link.slots import lost_blocks
from jaxprecode.model.checks import on_the_host, positive_count
from jaxprecode.model.constellations import constellation
from jaxprecode.model.problem import require_decoded
from jaxprecode.nr.dmrs import SUBCARRIERS, SYMBOLS
from jaxprecode.nr.mcs import TABLES, Mcs


@on_the_host("simulate_link can")
def simulate_plan(
    plan: Plan, key: PRNGKeyArray, blocks: int | None = None, *, mesh: Mesh | None = None
) -> PlanSimulation:
    """Send a plan through the NR LDPC code, with a new draw of the channel in each channel use.

    A plan on slots sends one transport block in each held-out slot instead, and estimates the channel as planned.

    Args:
        plan: from `adapt`, or one of its baselines. A user without an MCS does not send.
        key: draws data, channels and noise.
        blocks: how many each user sends: 100, or as in `simulate_multilevel` for the receiver "multistage".
        mesh: devices to share the work among. The result does not depend on it.

    Returns:
        Each user's block error rate, and its throughput in bit/s/Hz.
    """
    require_decoded(plan.problem, "the coded link")
    blocks = positive_count((FRAMES if plan.receiver == "multistage" else 100) if blocks is None else blocks, "blocks")
    if plan.receiver == "multistage":
        return simulate_multilevel(plan.problem, plan.precoders, key, blocks, mesh=mesh)
    if len(plan.mcs) != len(plan.precoders):
        raise InputError("plan.mcs must hold an index, or None, for each user")
    senders = {user: TABLES[plan.mcs_table][index] for user, index in enumerate(plan.mcs) if index is not None}
    if plan.slots:
        return _on_slots(plan, plan.slots, senders, key, blocks)
    lost = _lost_blocks(plan, senders, key, blocks, mesh) if senders else {}
    sent = {user: plan.streams[user] * mcs.bits * mcs.data_length / mcs.length for user, mcs in senders.items()}
    users = range(len(plan.mcs))
    return PlanSimulation.counted([sent.get(user, 0) for user in users], [lost.get(user, 0) for user in users], blocks)


def _on_slots(plan: Plan, slots: SlotPlan, senders: dict[int, Mcs], key: PRNGKeyArray, blocks: int) -> PlanSimulation:
    if slots.held_out is None:
        warnings.warn("the plan has seen these slots, so later ones may do worse: give adapt a hold_out", stacklevel=2)
    channels, lost = slots_of(slots.held_out or plan.problem) or [], np.zeros(len(plan.mcs), int)
    if channels[0].shape[:2] != (1, 1):  # a slot that was sent twice would count as two in the bound
        blocks = min(blocks, len(channels[0]))
    if senders:
        joint = np.concatenate([channels[user] @ np.asarray(plan.precoders[user]) for user in senders], axis=3)
        ports = tuple(slots.dmrs_ports[user] for user in senders)
        found = lost_blocks(joint, list(senders.values()), slots.dmrs, ports, slots.prbs, slots.estimation, key, blocks)
        lost[list(senders)] = found.sum(axis=0)
    sent = np.array(slots.transport_block_sizes) / (SYMBOLS * SUBCARRIERS * slots.prbs)
    return PlanSimulation.counted(sent.tolist(), lost.tolist(), blocks)


def _lost_blocks(
    plan: Plan, senders: dict[int, Mcs], key: PRNGKeyArray, blocks: int, mesh: Mesh | None
) -> dict[int, int]:
    users = [replaced(plan.problem.users[user], modulation=constellation(senders[user].modulation)) for user in senders]
    codes = {mcs: LdpcCode.nr(mcs.data_length, mcs.length) for mcs in set(senders.values())}
    detector: Any = "map" if plan.receiver == "ml" else plan.receiver
    link = Link(code=[codes[mcs] for mcs in senders.values()], detector=detector, rounds=1)
    problem, precoders = replaced(plan.problem, users=tuple(users)), [plan.precoders[user] for user in senders]
    errors = jax.device_get(simulate_link(problem, precoders, key, blocks, link, mesh=mesh).bit_errors)
    return dict(zip(senders, np.count_nonzero(errors, axis=0).tolist(), strict=True))
