"""What `adapt` returns, and the report that it prints as."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxprecode.adaptation.candidates import MOST_BITS, ranks
from jaxprecode.errors import option
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import Precoders, Problem, distinct_weights, effective_weights, weight_in_words
from jaxprecode.nr.codebook import PortOrder
from jaxprecode.nr.dmrs import SUBCARRIERS, SYMBOLS, Dmrs, Ports
from jaxprecode.nr.mcs import TABLES, Mcs
from jaxprecode.receivers.ergodic import Receiver, assumptions
from jaxprecode.receivers.estimation import Estimation
from jaxprecode.text import Section, table

_LABELS = {
    "no_precoding": "no precoding",
    "best_ranks": "no precoding, best ranks",
    "eigenbeams": "eigenbeams, best ranks",
    "codebook_alone": "codebook, each user alone",
    "alone": "eigenbeams, each user alone",
    "free": "free precoders",
    "sic": "the plan for sic, behind sic",
}


@dataclasses.dataclass(frozen=True, eq=False)
class SlotPlan:
    """What a plan on slots adds. Throughput is in bits per resource element of the whole slot, DMRS included.

    Attributes:
        user_throughputs: what is expected to arrive on later slots.
        block_error_rates: likewise. It is None for a user who is off.
        transport_block_sizes: the data bits that each user sends in a slot.
        dmrs: its `type` and `length`.
        dmrs_ports: one for each layer of each user, from 0.
        prbs: the resource blocks that all users share.
        estimation: "ls" or "perfect".
        target_bler: what no user's block error rate should exceed.
        subcarrier_spacing: in kHz.
        held_out: the users with the later slots, which the plan has not seen, if any.
    """

    user_throughputs: Float[np.ndarray, " users"]
    block_error_rates: tuple[float | None, ...]
    transport_block_sizes: tuple[int, ...]
    dmrs: Dmrs
    dmrs_ports: Ports
    prbs: int
    estimation: Estimation
    target_bler: float
    subcarrier_spacing: float
    held_out: Problem | None

    @property
    def throughput(self) -> float:
        return float(self.user_throughputs.sum())

    def megabits(self, throughput: float) -> float:
        """A throughput in Mbit/s, if every slot is an uplink slot."""
        return throughput * SYMBOLS * SUBCARRIERS * self.prbs * self.subcarrier_spacing / 15 / 1000

    def __repr__(self) -> str:
        return (
            f"SlotPlan: {self.throughput:.2f} bits per resource element, {self.megabits(self.throughput):.1f} Mbit/s\n"
            f"  DMRS of type {self.dmrs.type} and length {self.dmrs.length}, with the ports {self.dmrs_ports}\n"
            f"  transport blocks of {self.transport_block_sizes} bits, for a BLER of at most {self.target_bler:g}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What each user sends. Rates are in bit/s/Hz, behind `receiver`.

    Attributes:
        problem: the users, with the chosen streams and modulations. Their powers are still the limits.
        precoders: one (tx, streams) array for each. That of a silent user is one column of zeros.
        user_rates: what to expect on channels that the search has not seen.
        standard_error: of the Monte Carlo, in the sum.
        optimism: how much higher the sum is on the samples that it was tuned on.
        converged: whether the search came to rest.
        tpmi: with a codebook, each user's entry among those of its rank. It is None for silence or one antenna.
        mcs: each user's index in `mcs_table`, for a block error rate of 10 %, or None if no entry fits. Its
            modulation can be lower than the one with the best rate, as the tables pair each with high code rates.
        baselines: other plans, each with its best modulations: "no_precoding" on all antennas, "best_ranks"
            without precoding, and "eigenbeams" with their best ranks. With a codebook, the last two give way to
            "codebook_alone", where each user chooses for itself, and "free", the plan without a codebook.
            On slots, "alone" has the eigenbeams that each user would choose for itself. For the receiver
            "multistage", "sic" is the plan for that receiver.
        slots: on slots, the DMRS, the block sizes and the throughput, which is then what the plan maximises.
        port_order: that of the codebook.
        switched_off: the users, from 0, who are silent because they could carry no MCS.
    """

    problem: Problem
    precoders: Precoders
    receiver: Receiver
    objective: str
    user_rates: Float[np.ndarray, " users"]
    standard_error: float
    optimism: float
    converged: bool
    tpmi: tuple[int | None, ...] | None = None
    mcs: tuple[int | None, ...] = ()
    mcs_table: int = 2
    baselines: dict[str, "Plan"] = dataclasses.field(default_factory=dict)
    slots: SlotPlan | None = None
    port_order: PortOrder = "grouped"
    switched_off: tuple[int, ...] = ()

    @property
    def sum_rate(self) -> float:
        return float(self.user_rates.sum())

    @property
    def weighted_sum_rate(self) -> float:
        return float(self.user_rates @ [float(user.weight) for user in self.problem.users])

    @property
    def merits(self) -> Float[np.ndarray, " users"]:
        """What the objective weighs: each user's throughput on slots, and otherwise its rate."""
        return self.user_rates if self.slots is None else self.slots.user_throughputs

    @property
    def streams(self) -> tuple[int, ...]:
        """Zero for a user who is best left silent."""
        return tuple(int(ranks(np.asarray(block))) for block in self.precoders)

    @property
    def modulations(self) -> tuple[str | None, ...]:
        pairs = zip(self.problem.users, self.streams, strict=True)
        return tuple(user.modulation.name if streams else None for user, streams in pairs)

    @property
    def power_shares(self) -> tuple[float, ...]:
        """The share of its power limit that each user spends."""
        pairs = zip(self.problem.users, self.precoders, strict=True)
        return tuple(float(np.linalg.norm(np.asarray(block)) ** 2 / (user.power or 1)) for user, block in pairs)

    def __repr__(self) -> str:
        choices = {"streams": self.streams, "modulations": self.modulations, "tpmi": self.tpmi, "mcs": self.mcs}
        lines = [
            f"Plan for {self.receiver}: a sum rate of {self.sum_rate:.2f} bit/s/Hz"
            + ", not converged" * (not self.converged),
            *(f"{name}: {values}" for name, values in choices.items() if values),
            f"baselines: {', '.join(self.baselines) or 'none'}",
            *(repr(self.slots).splitlines() if self.slots else ()),
        ]
        return "\n  ".join(lines)

    def __str__(self) -> str:
        return str(plan_section(self))


def plan_section(plan: Plan) -> Section:
    """The report of a plan and its baselines, and the figures that `--json` and a saved plan hold."""
    users = plan.problem.users
    columns: dict[str, list[Any]] = {
        "user": list(range(1, len(users) + 1)),
        "rx×tx": [f"{plan.problem.rx}×{user.channel.tx}" for user in users],
        "SNR dB": [f"{user.snr_db:z.1f}" for user in users],
        "weight": list(map(weight_in_words, users)),
        "streams": list(plan.streams),
        "modulation": [mcs.modulation if mcs else name or "silent" for name, mcs in _modulations(plan)],
        "power": [f"{share:.0%}" for share in plan.power_shares],
        "rate": [f"{rate:.2f}" for rate in plan.user_rates],
    }
    if plan.tpmi:
        columns["TPMI"] = ["-" if tpmi is None else tpmi for tpmi in plan.tpmi]
    if plan.mcs:
        columns["MCS"] = [mcs.index if mcs else "none" for _, mcs in _modulations(plan)]
        columns["code rate"] = [f"{mcs.code_rate:.2f}" if mcs else "-" for _, mcs in _modulations(plan)]
    if plan.slots:
        del columns["rate"]
        columns |= _slot_columns(plan.slots)
    lines = [
        *(_slot_headline(plan.slots) if plan.slots else ()),
        *table(list(columns), list(zip(*columns.values(), strict=True))),
        "",
        *_comparison(plan),
        "",
        *_notes(plan),
    ]
    summary = _figures(plan) | {
        "receiver": plan.receiver,
        "objective": plan.objective,
        "on": source_name(plan.problem),
        "converged": plan.converged,
        "mcs": plan.mcs,
        "mcs_table": plan.mcs_table,
        "baselines": {name: _figures(baseline) for name, baseline in plan.baselines.items()},
    }
    if plan.tpmi:
        summary |= {"codebook": "nr", "port_order": plan.port_order} | _codebook_shares(plan)
    return Section(summary, lines)


def _modulations(plan: Plan) -> list[tuple[str | None, Mcs | None]]:
    """Each user's modulation with the best rate, and its MCS, whose modulation it sends."""
    entries = [None if index is None else TABLES[plan.mcs_table][index] for index in plan.mcs]
    return list(zip(plan.modulations, entries or [None] * len(plan.streams), strict=True))


def _merit(plan: Plan) -> float:
    """What the plan's objective ranks by: the weighted sum, or the weighted geometric mean."""
    weights = effective_weights(plan.problem)
    is_fair = plan.objective == "fair"
    return float(np.prod(plan.merits ** (weights / weights.sum())) if is_fair else plan.merits @ weights)


def _codebook_shares(plan: Plan) -> dict[str, float | None]:
    def ratio(name: str) -> float | None:
        other = _merit(plan.baselines[name]) if name in plan.baselines else 0
        return _merit(plan) / other if other else None

    free, alone = ratio("free"), ratio("codebook_alone")
    return {"loss_against_free": free and 1 - free, "gain_over_alone": alone and alone - 1}


def _codebook_notes(plan: Plan) -> list[str]:
    (loss, gain), notes = _codebook_shares(plan).values(), []
    measure = " in the geometric mean" * (plan.objective == "fair")
    if loss is not None:
        notes.append(
            f"The codebook {'gains' if loss < 0 else 'loses'} {abs(loss):.1%}{measure} against free precoders."
        )
    if gain is not None and len(plan.streams) > 1:
        notes.append(f"Choosing together gains {gain:z.1%}{measure} over choosing alone.")
    if "no_precoding" in plan.baselines and _merit(plan.baselines["no_precoding"]) > 1.0005 * _merit(plan):
        notes.append(
            "This plan is below no precoding, which is no entry of this codebook: an entry that leaves ports idle "
            f"sends less power. If the handset can raise it, give {option('full_power')}."
        )
    return notes


def _figures(plan: Plan) -> dict[str, Any]:
    names = ("sum_rate", "weighted_sum_rate", "user_rates", "standard_error", "optimism", "streams", "modulations")
    return {name: getattr(plan, name) for name in (*names, "power_shares", *["tpmi"] * bool(plan.tpmi))} | (
        _slot_figures(plan.slots) if plan.slots else {}
    )


def _comparison(plan: Plan) -> list[str]:
    plans = {"this plan": plan} | {_LABELS[name]: each for name, each in plan.baselines.items()}
    columns = {"throughput" if plan.slots else "sum": [each.merits.sum() for each in plans.values()]}
    if plan.slots:
        columns["Mbit/s"] = [plan.slots.megabits(total) for total in columns["throughput"]]
    if distinct_weights(plan.problem) != {1}:
        columns["weighted sum"] = [each.merits @ effective_weights(plan.problem) for each in plans.values()]
    if plan.objective == "fair":
        columns["geometric mean"] = [_merit(each) for each in plans.values()]
    rows = [[label, *(f"{figure:.2f}" for figure in row)] for label, *row in zip(plans, *columns.values(), strict=True)]
    return table(["", *columns], rows)


def _notes(plan: Plan) -> list[str]:
    if plan.slots:
        return [*_slot_notes(plan, plan.slots), *(_codebook_notes(plan) if plan.tpmi else ())]
    notes = [assumptions(plan.problem, plan.receiver, plan.standard_error), "Every row has its best modulations."]
    if plan.problem.has_samples:
        notes[-1] += f" The plan's sum leaves out {plan.optimism:.2f} that it owes to the samples it was tuned on."
    if plan.tpmi:
        notes += _codebook_notes(plan)
    if plan.mcs:
        notes.append(
            f"The MCS is from table {plan.mcs_table} of TS 38.214, for at most 10 % BLER. That holds only for a "
            "codeword that spans the fading.\nAn NR transport block sees one slot and an estimated channel, and fails "
            "far more often."
        )
        if plan.problem.is_decoded.all():
            notes[-1] += f" To plan for it behind lmmse, name the slots: {option('axes', 'user slot carrier rx tx')}."
    if plan.switched_off:
        notes.append(
            f"Users who could carry no MCS are off: {', '.join(str(user + 1) for user in plan.switched_off)}. "
            "That frees the others from their interference, though the sum of rates can fall below a baseline's."
        )
    notes += [
        f"User {number}'s rate is that of {best}, but the best MCS that it can carry has {mcs.modulation}."
        for number, (best, mcs) in enumerate(_modulations(plan), 1)
        if best and mcs and best.removesuffix("-nr") != mcs.modulation
    ]
    senders = np.multiply(plan.streams, plan.problem.is_decoded)
    if any(index is None and streams for index, streams in zip(plan.mcs, senders, strict=False)):
        notes.append("A sender has no MCS if its rate is too low for every entry, or none has an allowed modulation.")
    if plan.receiver == "ml":
        notes.append(
            f"For ml the search keeps to cheap joint alphabets: {MOST_BITS} bits in a channel use, or "
            f"{2**MOST_BITS} vectors. Where that is too few, lmmse or sic gives more."
        )
    if plan.streams.count(0) > len(plan.switched_off) and plan.objective == "sum":
        notes.append("The weighted sum is highest with the silent users off. The objective fair leaves nobody silent.")
    if not plan.converged:
        notes.append("The search had not converged at its last step, so a better plan may exist.")
    return notes


def _slot_headline(slots: SlotPlan) -> list[str]:
    worst = max(share or 0 for share in slots.block_error_rates)
    return [
        f"Expected throughput: {slots.throughput:.2f} bits per resource element, "
        f"or {slots.megabits(slots.throughput):.1f} Mbit/s, "
        f"at a BLER of up to {worst:.1%} (target {100 * slots.target_bler:g} %).",
        "",
    ]


def _slot_columns(slots: SlotPlan) -> dict[str, list[Any]]:
    return {
        "ports": [",".join(map(str, ports)) or "-" for ports in slots.dmrs_ports],
        "block bits": list(slots.transport_block_sizes),
        "BLER": ["-" if share is None else f"{share:.1%}" for share in slots.block_error_rates],
        "throughput": [f"{bits:.2f}" for bits in slots.user_throughputs],
    }


def _slot_figures(slots: SlotPlan) -> dict[str, Any]:
    names = ("dmrs_ports", "transport_block_sizes", "prbs", "estimation", "target_bler", "subcarrier_spacing")
    return {name: getattr(slots, name) for name in names} | {
        "expected_throughput": slots.throughput,
        "expected_mbit_per_s": slots.megabits(slots.throughput),
        "expected_user_throughputs": slots.user_throughputs,
        "expected_block_error_rates": slots.block_error_rates,
        "dmrs": slots.dmrs._asdict(),
    }


def _slot_notes(plan: Plan, slots: SlotPlan) -> list[str]:
    channel = plan.problem.users[0].channel
    carriers = channel.carriers or 1
    count = len(np.asarray(channel.samples)) // carriers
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
