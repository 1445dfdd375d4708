"""A plan on the coded link: each user's MCS with the NR code, behind the plan's receiver."""

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.plan import Plan
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.confidence import clopper_pearson
from jaxprecode.link.simulation import Link, simulate_link
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.constellations import constellation
from jaxprecode.nr.mcs import TABLES, Mcs


@dataclasses.dataclass(frozen=True, eq=False)
class PlanSimulation:
    """What got through. A block is all that a user sends in a frame, and one wrong bit loses it.

    Attributes:
        user_throughputs: the data of the blocks that were right, in bit/s/Hz.
        block_error_rates: None for a user without an MCS, who does not send.
        block_error_bounds: each rate is below its bound, with 95 % confidence.
        blocks: how many each user sent.
    """

    user_throughputs: Float[np.ndarray, " users"]
    block_error_rates: tuple[float | None, ...]
    block_error_bounds: tuple[float | None, ...]
    blocks: int

    @property
    def throughput(self) -> float:
        return float(self.user_throughputs.sum())


@checks_arguments
def simulate_plan(plan: Plan, key: PRNGKeyArray, blocks: int = 100, *, mesh: Mesh | None = None) -> PlanSimulation:
    """Send a plan through the NR LDPC code, with a new draw of the channel in each channel use.

    Args:
        plan: from `adapt`, or one of its baselines. A user without an MCS does not send.
        key: draws data, channels and noise.
        blocks: how many each user sends.
        mesh: devices to share the work among. The result does not depend on it.

    Returns:
        Each user's block error rate, and its throughput in bit/s/Hz.
    """
    blocks = positive_count(blocks, "blocks")
    if len(plan.mcs) != len(plan.precoders):
        raise ValueError("plan.mcs must hold an index, or None, for each user")
    senders = {user: TABLES[plan.mcs_table][index] for user, index in enumerate(plan.mcs) if index is not None}
    lost = _lost_blocks(plan, senders, key, blocks, mesh) if senders else {}
    users, throughputs = range(len(plan.mcs)), np.zeros(len(plan.mcs))
    for user, mcs in senders.items():
        throughputs[user] = plan.streams[user] * mcs.bits * mcs.data_length / mcs.length * (1 - lost[user] / blocks)
    return PlanSimulation(
        user_throughputs=throughputs,
        block_error_rates=tuple(lost[user] / blocks if user in lost else None for user in users),
        block_error_bounds=tuple(clopper_pearson(lost[user], blocks)[1] if user in lost else None for user in users),
        blocks=blocks,
    )


def _lost_blocks(
    plan: Plan, senders: dict[int, Mcs], key: PRNGKeyArray, blocks: int, mesh: Mesh | None
) -> dict[int, int]:
    users = [replaced(plan.problem.users[user], modulation=constellation(senders[user].modulation)) for user in senders]
    codes = {mcs: LdpcCode.nr(mcs.data_length, mcs.length) for mcs in set(senders.values())}
    detector = "map" if plan.receiver == "ml" else plan.receiver
    link = Link(code=[codes[mcs] for mcs in senders.values()], detector=detector, rounds=1)
    problem, precoders = replaced(plan.problem, users=tuple(users)), [plan.precoders[user] for user in senders]
    errors = jax.device_get(simulate_link(problem, precoders, key, blocks, link, mesh=mesh).bit_errors)
    return dict(zip(senders, np.count_nonzero(errors, axis=0).tolist(), strict=True))
