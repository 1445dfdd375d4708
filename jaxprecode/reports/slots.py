"""What the report of a plan on slots adds."""

from typing import Any

from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.adaptation.slots import slots_of
from jaxprecode.errors import option
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.slots import ITERATIONS
from jaxprecode.nr.dmrs import SUBCARRIERS


def slot_headline(slots: SlotPlan) -> list[str]:
    worst = max(share or 0 for share in slots.block_error_rates)
    return [
        f"Expected throughput: {slots.throughput:.2f} bits per resource element, "
        f"or {slots.megabits(slots.throughput):.1f} Mbit/s, "
        f"at a BLER of up to {worst:.1%} (target {100 * slots.target_bler:g} %).",
        "",
    ]


def slot_columns(slots: SlotPlan) -> dict[str, list[Any]]:
    return {
        "ports": [",".join(map(str, ports)) or "-" for ports in slots.dmrs_ports],
        "block bits": list(slots.transport_block_sizes),
        "BLER": ["-" if share is None else f"{share:.1%}" for share in slots.block_error_rates],
        "throughput": [f"{bits:.2f}" for bits in slots.user_throughputs],
    }


def slot_figures(slots: SlotPlan) -> dict[str, Any]:
    names = ("dmrs_ports", "transport_block_sizes", "prbs", "estimation", "target_bler", "subcarrier_spacing")
    return {name: getattr(slots, name) for name in names} | {
        "expected_throughput": slots.throughput,
        "expected_mbit_per_s": slots.megabits(slots.throughput),
        "expected_user_throughputs": slots.user_throughputs,
        "expected_block_error_rates": slots.block_error_rates,
        "dmrs": slots.dmrs._asdict(),
    }


def slot_notes(plan: Plan, slots: SlotPlan) -> list[str]:
    count, carriers = (slots_of(plan.problem) or [])[0].shape[:2]
    seen = "one fixed channel" if count * carriers == 1 else f"{count} slots of {carriers} carriers"
    estimate = "estimates the channel by least squares" if slots.estimation == "ls" else "knows the channel"
    notes = [
        f"Planned on {seen}, for {slots.prbs} resource block{'s' * (slots.prbs > 1)}. Throughput counts the whole "
        f"slot, with DMRS of type {slots.dmrs.type} and length {slots.dmrs.length} at two places.",
        f"The receiver {estimate}, and has an LMMSE filter. There is no HARQ, and no fading within a slot.",
        f"Mbit/s are for {slots.subcarrier_spacing:g} kHz, if every slot is an uplink slot. "
        f"Every row has its best MCS, from table {plan.mcs_table} of TS 38.214, and its best DMRS.",
    ]
    if slots.estimation == "ls" and carriers not in (1, SUBCARRIERS * slots.prbs):
        notes.append(
            f"The carriers are not the allocation's {SUBCARRIERS * slots.prbs} subcarriers, so the channel counts "
            "as flat around each. That leaves out leakage between DMRS ports, which a long delay spread brings."
        )
    if 0 in plan.streams:
        notes.append(
            "A silent user can carry no MCS, has no DMRS port left, or would cost the others more than it adds."
        )
    if not any(plan.streams) and plan.mcs_table != 3:
        notes.append(f"Lower code rates are in {option('mcs_table', 3)}.")
    return notes


def slot_simulation_notes(slots: SlotPlan, found: PlanSimulation) -> list[str]:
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
