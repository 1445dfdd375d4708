"""Plans on slots: ranks, precoders, MCS, DMRS and who sends, for the bits that arrive."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Complex, PRNGKeyArray

from jaxprecode._jax.numerics import replaced
from jaxprecode._jax.parallel import single_threaded_blas
from jaxprecode.adaptation.block_errors import Target, independent_slots, slots_needed
from jaxprecode.adaptation.candidates import Handset, eigenbeams
from jaxprecode.adaptation.choice import Choice, Utility, ranks
from jaxprecode.adaptation.cross_validation import Validated
from jaxprecode.adaptation.plan import Plan, SlotPlan
from jaxprecode.adaptation.rating import Rater
from jaxprecode.adaptation.slot_scores import Schedule, SlotScorer
from jaxprecode.adaptation.slot_search import SlotSearch
from jaxprecode.errors import InputError, option
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, finite_array, positive_count
from jaxprecode.model.problem import Problem
from jaxprecode.nr.dmrs import SUBCARRIERS
from jaxprecode.nr.mcs import TABLES, TransportBlock, mcs_modulation
from jaxprecode.receivers.estimation import Estimation

_FAST_CHANGE = 0.1  # (2π Δf τ)², for subcarriers of 30 kHz and delays τ of 1.7 µs


class SlotSettings(NamedTuple):
    """As `adapt` takes them, where None is the default."""

    prbs: int | None = None
    estimation: Estimation | None = None
    target_bler: float | None = None
    subcarrier_spacing: float | None = None
    hold_out: float | None = None


def slots_of(problem: Problem) -> list[Complex[np.ndarray, "slots carriers rx tx"]] | None:
    """Each user's, if all have slots or one matrix."""
    slots = []
    for user in problem.users:
        samples, carriers = user.channel.samples, user.channel.carriers
        if samples is None or not (carriers or len(samples) == 1):
            return None
        slots.append(np.asarray(samples).reshape(-1, carriers or 1, *samples.shape[1:]))
    return slots


def _split(problem: Problem, share: float) -> tuple[Problem, Problem | None]:
    """The earlier slots, and this share of the later ones. A fixed channel is its own future."""
    slots = slots_of(problem) or []
    if len({own.shape[:2] for own in slots}) > 1:
        sizes = ", ".join("{} × {}".format(*own.shape[:2]) for own in slots)
        raise InputError(f"users share their slots, so each needs equally many slots and carriers; they have {sizes}")
    count, carriers = slots[0].shape[:2]
    held = min(round(share * count), count - 1) * carriers

    def part(rows: slice) -> Problem:
        users = (
            replaced(user, channel=replaced(user.channel, samples=np.asarray(user.channel.samples)[rows]))
            for user in problem.users
        )
        return replaced(problem, users=tuple(users))

    if not held:
        return problem, problem if count * carriers == 1 else None
    return part(np.s_[:-held]), part(np.s_[-held:])


@single_threaded_blas()
def plans_on_slots(
    rater: Rater, handsets: Sequence[Handset], utility: Utility, settings: SlotSettings, key: PRNGKeyArray
) -> dict[str, Plan]:
    """The plan "adapted", and its baselines. The users keep their own order."""
    problem, held_out = _split(rater.problem, _within(settings.hold_out, 0, "hold_out", -1e-9, 1))
    slots, rater = slots_of(problem) or [], dataclasses.replace(rater, problem=problem, places=np.arange(len(handsets)))
    prbs = max(round(slots[0].shape[1] / SUBCARRIERS), 1) if slots[0].shape[1] >= SUBCARRIERS else 6
    prbs = min(prbs, limits.RESOURCE_BLOCKS) if settings.prbs is None else positive_count(settings.prbs, "prbs")
    limits.require_at_most(prbs, limits.RESOURCE_BLOCKS, "resource blocks")
    estimation = checked_choice(settings.estimation or "ls", get_args(Estimation), "estimation")
    target = Target(_within(settings.target_bler, 0.1, "target_bler", 0, 1), independent_slots(slots))
    spacing = _within(settings.subcarrier_spacing, 30, "subcarrier_spacing, in kHz,", 1, 1000)
    if target.slots < (needed := slots_needed(target.block_error_rate)):
        warnings.warn(
            f"too few slots to judge a block error rate of {100 * target.block_error_rate:g} %: that needs {needed} "
            f"independent ones, and these {len(slots[0])} are worth {target.slots:.0f}. Later slots may miss it",
            stacklevel=2,
        )
    if estimation == "ls" and slots[0].shape[1] == SUBCARRIERS * prbs:
        _doubt_distant_carriers(slots)
    alphabets = [mcs_modulation(alphabet) for alphabet in rater.alphabets]
    schemes = [mcs for mcs in TABLES[rater.mcs_table] if mcs.modulation in alphabets]
    channels = np.zeros((*slots[0].shape[:3], len(slots), handsets[0].shape[0]), complex)
    for index, (user, own) in enumerate(zip(problem.users, slots, strict=True)):
        channels[..., index, : own.shape[3]] = np.sqrt(user.power) * own

    def plan(schedule: Schedule) -> Plan:
        layers, found = ranks(schedule.blocks), schedule.delivery
        chosen = [schemes[entry] if rank else None for entry, rank in zip(found.entries, layers, strict=True)]
        modulations = np.array([alphabets.index(mcs.modulation) if mcs else 0 for mcs in chosen])
        sizes = (
            TransportBlock.of(mcs, int(rank), prbs, schedule.dmrs).size if mcs else 0
            for mcs, rank in zip(chosen, layers, strict=True)
        )
        on_slots = SlotPlan(
            user_throughputs=np.asarray(found.throughputs, float),
            block_error_rates=tuple(
                float(share) if rank else None for share, rank in zip(found.block_error_rates, layers, strict=True)
            ),
            transport_block_sizes=tuple(sizes),
            dmrs=schedule.dmrs,
            dmrs_ports=schedule.ports,
            prbs=prbs,
            estimation=estimation,
            target_bler=target.block_error_rate,
            subcarrier_spacing=spacing,
            held_out=held_out,
        )
        rated = rater.plan(Validated(Choice(schedule.blocks, modulations), 0, True))
        return dataclasses.replace(rated, mcs=tuple(mcs.index if mcs else None for mcs in chosen), slots=on_slots)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    search = SlotSearch(SlotScorer(channels, utility, schemes, prbs, estimation, target, key), rng)
    return {name: plan(schedule) for name, schedule in _schedules(search, rater, handsets).items()}


def _doubt_distant_carriers(slots: Sequence[Complex[np.ndarray, "slots carriers rx tx"]]) -> None:
    change = max(np.mean(np.abs(np.diff(own, axis=1)) ** 2) / np.mean(np.abs(own) ** 2) for own in slots)
    if change > _FAST_CHANGE:
        warnings.warn(
            f"the carriers are taken as neighbouring subcarriers, but the channel changes by {change:.0%} of its power "
            "from one to the next, which least squares cannot follow. If they lie further apart, give the resource "
            f"blocks that they span, as in {option('prbs', slots[0].shape[1])}",
            stacklevel=3,
        )


def _schedules(search: SlotSearch, rater: Rater, handsets: Sequence[Handset]) -> dict[str, Schedule]:
    antennas = [handset.antennas() for handset in handsets]
    found = {"no_precoding": search.within_the_ports(antennas, list(map(ranks, antennas)))}
    if rater.codebooks:
        entries = [codebook.candidates() for codebook in rater.codebooks]
        return found | {"codebook_alone": search.alone(entries), "adapted": search.best(entries)}
    modes = [eigenbeams(user.channel) for user in rater.problem.users]
    beams = [handset.beams(own) for handset, own in zip(handsets, modes, strict=True)]
    found |= {
        "alone": search.alone(beams),
        "best_ranks": search.best(antennas, 0, 1),
        "eigenbeams": search.best(beams, 1, 2),
    }
    random = [handset.random_beams(own, search.rng, 3) for handset, own in zip(handsets, modes, strict=True)]
    ends = (search.freed(start, handsets) for start in (found["eigenbeams"], search.best(random, 1, 3)))
    return found | {"adapted": max(ends, key=lambda each: each.score)}


def _within(value: float | None, default: float, field: str, low: float, high: float) -> float:
    number = default if value is None else float(finite_array(value, field, 0, float))
    if not low < number < high:
        raise InputError(f"{field} must lie between {low:z.0f} and {high:g}, not {number:g}")
    return number
