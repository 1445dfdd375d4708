"""What a plan delivers on the coded link, as a report."""

from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.multilevel import MultilevelSimulation
from jaxprecode.link.slots import ITERATIONS
from jaxprecode.model.draws import source_name
from jaxprecode.nr.mcs import FRAME_USES
from jaxprecode.reports.multilevel import multilevel_section
from jaxprecode.text import Section, table


def simulation_section(plan: Plan, found: PlanSimulation) -> Section:
    if isinstance(found, MultilevelSimulation):
        return multilevel_section(plan.problem, {"this plan": found})
    shares = zip(found.block_error_rates, found.block_error_bounds, strict=True)
    errors = [["-" if share is None else f"{share:.1%}" for share in pair] for pair in shares]
    rows = [
        [user + 1, "-" if mcs is None else mcs, *errors[user], f"{sent:.2f}", f"{rate:.2f}"]
        for user, (mcs, sent, rate) in enumerate(zip(plan.mcs, found.user_throughputs, plan.merits, strict=True))
    ]
    rows.append(["sum", "", "", "", f"{found.throughput:.2f}", f"{plan.merits.sum():.2f}"])
    lines = [""] + table(["user", "MCS", "block errors", "95% bound", "throughput", "predicted"], rows) + [""]
    if all(mcs is None for mcs in plan.mcs):
        lines.append("No user has an MCS, so nothing was sent.")
    elif plan.slots:
        lines += _slot_notes(plan.slots, found)
    else:
        lines += [
            f"The throughput is {found.throughput / plan.sum_rate:.0%} of the predicted rate. Each user with an MCS "
            f"sent {found.blocks} blocks of up to {FRAME_USES} channel uses, with the NR LDPC code.",
            f"The receiver knows the channel, and a codeword spans the fading of the {source_name(plan.problem)}. "
            "There is no HARQ, CRC or pilot overhead.",
        ]
    names = ("throughput", "user_throughputs", "block_error_rates", "block_error_bounds", "blocks")
    return Section({name: getattr(found, name) for name in names}, lines)


def _slot_notes(slots: SlotPlan, found: PlanSimulation) -> list[str]:
    source = "slots that the plan has seen" if slots.held_out is None else "held-out slots"
    lines = [
        f"{slots.megabits(found.throughput):.1f} Mbit/s arrived, in {found.blocks} {source}, with NR's code blocks, "
        f"interleaver and DMRS, the planned receiver, and {ITERATIONS} decoder iterations."
    ]
    if max(share or 0 for share in found.block_error_rates) > slots.target_bler:
        lines.append(
            "A user lost more blocks than the target allows. With few slots that can be chance: see its bound."
        )
    return lines
