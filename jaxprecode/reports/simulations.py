"""What designs and plans delivered on a coded link."""

from collections.abc import Mapping

from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.multilevel import ITERATIONS, MultilevelSimulation
from jaxprecode.link.slots import ITERATIONS as SLOT_ITERATIONS
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import Problem
from jaxprecode.nr.mcs import FRAME_USES
from jaxprecode.receivers.multistage import is_joint
from jaxprecode.text import Section, table

_LABELS = {"fap": "the design", "np": "no precoding", "gp": "Gaussian-input design"}
_RIVALS = {"np": "no precoding", "gp": "the Gaussian-input design"}
_PREFIXES = {"np": "no_precoding", "gp": "gaussian_design"}


def comparison_section(problem: Problem, found: Mapping[str, MultilevelSimulation]) -> Section:
    """The design beside no precoding and the Gaussian-input design, each with its own codes."""
    summary = {
        f"{prefix}_{field}": value
        for scheme, prefix in _PREFIXES.items()
        for field, value in _figures(found[scheme]).items()
    }
    verdicts = [_verdict(found["fap"], found[scheme], _RIVALS[scheme]) for scheme in _PREFIXES]
    labelled = {_LABELS[scheme]: each for scheme, each in found.items()}
    return multilevel_section(problem, labelled) + Section(summary, verdicts)


def _verdict(design: MultilevelSimulation, baseline: MultilevelSimulation, name: str) -> str:
    """Two throughputs are ranked only if their intervals lie apart."""
    (low, high), (baseline_low, baseline_high) = design.throughput_interval, baseline.throughput_interval
    if low > baseline_high or high < baseline_low:
        return f"The design delivers {'more' if low > baseline_high else 'less'} than {name}."
    return f"This run cannot tell the design from {name}: their intervals overlap. More frames narrow them."


def multilevel_section(problem: Problem, found: Mapping[str, MultilevelSimulation]) -> Section:
    """The first simulation in full, and the sums of all."""
    first = next(iter(found.values()))
    each = zip(first.block_error_rates, first.block_error_bounds, first.user_throughputs, first.code_rates, strict=True)
    users = [
        [number, _percent(share), _percent(bound), f"{bits:.2f}", " ".join(f"{rate:.2f}" for rate in rates)]
        for number, (share, bound, bits, rates) in enumerate(each, 1)
    ]
    sums = [
        [
            label,
            *(
                f"{bits:.2f}"
                for bits in (sum(map(sum, own.level_rates)), sum(map(sum, own.code_rates)), own.throughput)
            ),
            "{:.2f} to {:.2f}".format(*own.throughput_interval),
            _percent(max(share or 0 for share in own.block_error_rates)),
        ]
        for label, own in found.items()
    ]
    detector = "joint MAP" if is_joint(problem) else "MAP for each user, and expectation propagation between them"
    lines = [
        "",
        *table(["user", "block errors", "95% bound", "throughput", "code rates, by level"], users),
        "",
        *table(["", "multistage rate", "sent", "throughput", "interval", "most block errors"], sums),
        "Each end of an interval bounds these codes' throughput in the long run, with 95% confidence.",
        f"Each bit of a user's vector has an NR LDPC code of its own, with up to {ITERATIONS} iterations. "
        "A frame counts if all the user's levels are right.",
        f"The receiver decodes level by level, and comes back to a level that failed. Its detector is {detector}.",
        f"It knows the channel, which is drawn anew from the {source_name(problem)} in each of a frame's {first.uses} "
        f"uses. There were {first.blocks} frames, without HARQ, CRC or pilots.",
    ]
    return Section(_figures(first) | {"blocks": first.blocks, "uses": first.uses}, lines)


def _figures(found: MultilevelSimulation) -> dict[str, object]:
    by_user = ("user_throughputs", "block_error_rates", "block_error_bounds", "code_rates", "level_rates")
    return {name: getattr(found, name) for name in ("throughput", "throughput_interval", *by_user)}


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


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
        f"interleaver and DMRS, the planned receiver, and {SLOT_ITERATIONS} decoder iterations."
    ]
    if max(share or 0 for share in found.block_error_rates) > slots.target_bler:
        lines.append(
            "A user lost more blocks than the target allows. With few slots that can be chance: see its bound."
        )
    return lines
