"""A plan on the coded link: each user's MCS with the NR code, behind the plan's receiver."""

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxprecode.adaptation.mcs import FRAME_USES, TABLES, Mcs
from jaxprecode.adaptation.plan import Plan
from jaxprecode.link.codes import LdpcCode
from jaxprecode.link.simulation import Link, simulate_link
from jaxprecode.model.checks import checked_key, positive_count
from jaxprecode.model.constellations import constellation
from jaxprecode.model.draws import source_name
from jaxprecode.numerics import replaced
from jaxprecode.text import Section, table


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


def simulate_plan(plan: Plan, key: PRNGKeyArray, blocks: int = 100, *, mesh: Mesh | None = None) -> PlanSimulation:
    """Send `blocks` blocks from every user who has an MCS, with a new draw of the channel in each channel use.

    `mesh` shares the blocks among devices, with the same result.
    """
    key = checked_key(key)
    blocks = positive_count(blocks, "blocks")
    senders = {user: TABLES[plan.mcs_table][index] for user, index in enumerate(plan.mcs) if index is not None}
    lost = _lost_blocks(plan, senders, key, blocks, mesh) if senders else {}
    users, throughputs = range(len(plan.mcs)), np.zeros(len(plan.mcs))
    for user, mcs in senders.items():
        throughputs[user] = plan.streams[user] * mcs.bits * mcs.data_length / mcs.length * (1 - lost[user] / blocks)
    return PlanSimulation(
        user_throughputs=throughputs,
        block_error_rates=tuple(lost[user] / blocks if user in lost else None for user in users),
        block_error_bounds=tuple(_upper_bound(lost[user], blocks) if user in lost else None for user in users),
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


def _upper_bound(lost: int, blocks: int) -> float:
    """Clopper and Pearson's, one-sided."""
    from scipy.special import betaincinv  # slow to import, so not at the top

    return float(betaincinv(lost + 1, blocks - lost, 0.95)) if lost < blocks else 1.0


def simulation_section(plan: Plan, found: PlanSimulation) -> Section:
    shares = zip(found.block_error_rates, found.block_error_bounds, strict=True)
    errors = [["-" if share is None else f"{share:.1%}" for share in pair] for pair in shares]
    rows = [
        [user + 1, "-" if mcs is None else mcs, *errors[user], f"{sent:.2f}", f"{rate:.2f}"]
        for user, (mcs, sent, rate) in enumerate(zip(plan.mcs, found.user_throughputs, plan.user_rates, strict=True))
    ]
    rows.append(["sum", "", "", "", f"{found.throughput:.2f}", f"{plan.sum_rate:.2f}"])
    lines = [""] + table(["user", "MCS", "block errors", "95% bound", "throughput", "predicted"], rows) + [""]
    if all(mcs is None for mcs in plan.mcs):
        lines.append("No user has an MCS, so nothing was sent.")
    else:
        lines += [
            f"The throughput is {found.throughput / plan.sum_rate:.0%} of the predicted rate. Each user with an MCS "
            f"sent {found.blocks} blocks of up to {FRAME_USES} channel uses, with the NR LDPC code.",
            f"The receiver knows the channel, and a codeword spans the fading of the {source_name(plan.problem)}. "
            "There is no HARQ, CRC or pilot overhead.",
        ]
    names = ("throughput", "user_throughputs", "block_error_rates", "block_error_bounds", "blocks")
    return Section({name: getattr(found, name) for name in names}, lines)
