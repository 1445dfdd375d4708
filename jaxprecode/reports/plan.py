"""A plan, its baselines and its simulation, as a report."""

from typing import Any

import numpy as np

from jaxprecode.adaptation.ml_scores import MOST_BITS
from jaxprecode.adaptation.plan import Plan
from jaxprecode.errors import option
from jaxprecode.link.error_rates import PlanSimulation
from jaxprecode.link.multilevel import MultilevelSimulation
from jaxprecode.model.draws import source_name
from jaxprecode.model.problem import effective_weights
from jaxprecode.nr.mcs import FRAME_USES, TABLES, Mcs
from jaxprecode.receivers.ergodic import assumptions
from jaxprecode.reports.multilevel import multilevel_section
from jaxprecode.reports.slots import slot_columns, slot_figures, slot_headline, slot_notes, slot_simulation_notes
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


def plan_section(plan: Plan) -> Section:
    users = plan.problem.users
    columns: dict[str, list[Any]] = {
        "user": list(range(1, len(users) + 1)),
        "rx×tx": [f"{plan.problem.rx}×{user.channel.tx}" for user in users],
        "SNR dB": [f"{user.snr_db:z.1f}" for user in users],
        "weight": [f"{user.weight:g}" for user in users],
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
        columns |= slot_columns(plan.slots)
    lines = [
        *(slot_headline(plan.slots) if plan.slots else ()),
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
        slot_figures(plan.slots) if plan.slots else {}
    )


def _comparison(plan: Plan) -> list[str]:
    plans = {"this plan": plan} | {_LABELS[name]: each for name, each in plan.baselines.items()}
    columns = {"throughput" if plan.slots else "sum": [each.merits.sum() for each in plans.values()]}
    if plan.slots:
        columns["Mbit/s"] = [plan.slots.megabits(total) for total in columns["throughput"]]
    if any(user.weight != 1 for user in plan.problem.users):
        columns["weighted sum"] = [each.merits @ effective_weights(plan.problem) for each in plans.values()]
    if plan.objective == "fair":
        columns["geometric mean"] = [_merit(each) for each in plans.values()]
    rows = [[label, *(f"{figure:.2f}" for figure in row)] for label, *row in zip(plans, *columns.values(), strict=True)]
    return table(["", *columns], rows)


def _notes(plan: Plan) -> list[str]:
    if plan.slots:
        return [*slot_notes(plan, plan.slots), *(_codebook_notes(plan) if plan.tpmi else ())]
    notes = [assumptions(plan.problem, plan.receiver, plan.standard_error), "Every row has its best modulations."]
    if plan.problem.has_samples:
        notes[-1] += f" The plan's sum leaves out {plan.optimism:.2f} that it owes to the samples it was tuned on."
    if plan.tpmi:
        notes += _codebook_notes(plan)
    if plan.mcs:
        notes.append(
            f"The MCS is from table {plan.mcs_table} of TS 38.214, for at most 10 % BLER. That holds only for a "
            "codeword that spans the fading.\nAn NR transport block sees one slot and an estimated channel, and fails "
            f"far more often. To plan for it behind lmmse, name the slots: "
            f"{option('axes', 'user slot carrier rx tx')}."
        )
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
    if any(index is None and streams for index, streams in zip(plan.mcs, plan.streams, strict=False)):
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
        lines += slot_simulation_notes(plan.slots, found)
    else:
        lines += [
            f"The throughput is {found.throughput / plan.sum_rate:.0%} of the predicted rate. Each user with an MCS "
            f"sent {found.blocks} blocks of up to {FRAME_USES} channel uses, with the NR LDPC code.",
            f"The receiver knows the channel, and a codeword spans the fading of the {source_name(plan.problem)}. "
            "There is no HARQ, CRC or pilot overhead.",
        ]
    names = ("throughput", "user_throughputs", "block_error_rates", "block_error_bounds", "blocks")
    return Section({name: getattr(found, name) for name in names}, lines)
