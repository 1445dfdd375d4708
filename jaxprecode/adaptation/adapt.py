"""The choice of every user's streams, modulation, precoder and power, together."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.admission import with_mcs_for_every_sender
from jaxprecode.adaptation.block_errors import MOST_LAYERS
from jaxprecode.adaptation.candidates import Codebook, Handset
from jaxprecode.adaptation.choice import Channels, Scorer, Utility
from jaxprecode.adaptation.cross_validation import Search, cross_validate
from jaxprecode.adaptation.linear_scores import LinearScorer, MultistageScorer
from jaxprecode.adaptation.ml_scores import MOST_BITS, MlScorer
from jaxprecode.adaptation.multi_start import free_precoders, from_codebook
from jaxprecode.adaptation.plan import Baselines, Plan
from jaxprecode.adaptation.rating import Rater
from jaxprecode.adaptation.slots import SlotSettings, plans_on_slots, slots_of
from jaxprecode.errors import InputError, option
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, on_the_host, positive_count
from jaxprecode.model.constellations import Constellation, Modulation, constellation
from jaxprecode.model.draws import Source, on_source, splittable
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.prefixes import by_falling_weight
from jaxprecode.model.problem import Problem, effective_weights, for_each_user
from jaxprecode.model.types import Counts
from jaxprecode.nr.codebook import PORTS, Coherence, PortOrder
from jaxprecode.nr.mcs import TABLES, mcs_modulation
from jaxprecode.receivers.bicm import tables_of
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.receivers.estimation import Estimation

Objective = Literal["sum", "fair"]


@on_the_host("call it outside, and differentiate receiver_rate at its plan")
def adapt(
    problem: Problem,
    key: PRNGKeyArray,
    receiver: Receiver = "lmmse",
    codebook: Literal["nr"] | None = None,
    *,
    objective: Objective = "sum",
    modulations: Sequence[Modulation] | None = None,
    max_streams: Counts | None = None,
    per_antenna: bool = False,
    coherence: Coherence | Sequence[Coherence] = "full",
    full_power: bool = False,
    mcs_table: int = 2,
    on: Source | None = None,
    mesh: Mesh | None = None,
    port_order: PortOrder = "grouped",
    prbs: int | None = None,
    estimation: Estimation | None = None,
    target_bler: float | None = None,
    subcarrier_spacing: float | None = None,
    hold_out: float | None = None,
) -> Plan:
    """Choose ranks, modulations, precoders and powers for the rate behind a receiver. `print` shows the plan.

    On slots, or on one matrix, a plan for "lmmse" maximises the throughput of NR's transport blocks instead, and also
    chooses the MCS and the DMRS. The users' own `streams` and `modulation` are replaced.
    Its shapes depend on the data, so this does not work under `jit`.

    Args:
        problem: the users, with their power limits and weights.
        key: draws channels and starts.
        receiver: as in `receiver_rate`. For "ml", all users together send at most 12 bits in a channel use. A plan
            for "multistage" has no MCS, as each of its levels has a code of its own.
        codebook: "nr" keeps to the uplink codebook of TS 38.211, for one, two or four ports.
        objective: "sum" is Σ μ R. "fair" is proportional fairness, Σ μ log R, which leaves nobody silent.
        modulations: those to choose from. The default is those of the MCS table.
        max_streams: one limit for all, or one for each user.
        per_antenna: whether each antenna may send at most P / N_t.
        coherence: the codebook's subset, "full", "partial" or "non", for all or for each user.
        full_power: whether an entry that leaves ports idle is raised to full power.
        mcs_table: 1 (up to 64-QAM), 2 (up to 256-QAM) or 3 (low rates) of TS 38.214.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the last evaluations among.
        port_order: of the polarisations of four antennas, for a codebook: "grouped" (A A B B) or "interleaved".
        prbs: on slots, the resource blocks that the carriers stand for. The default is a twelfth of the carriers,
            or 6 for under 12 carriers.
        estimation: on slots, "ls", the default, for least squares on the DMRS; or "perfect".
        target_bler: on slots, the most block errors of each user. The default is 0.1.
        subcarrier_spacing: on slots, in kHz, for figures in Mbit/s. The default is 30.
        hold_out: on slots, the share of the last ones to keep from the plan, for `simulate_plan`. The default is none.

    Returns:
        The plan, with its rates in bit/s/Hz and its baselines.

    Examples:
        >>> jp.adapt(jp.load_problem("paper", snr_db=5), jax.random.key(0)).modulations
        ('16qam', '16qam')
    """
    checked_choice(receiver, get_args(Receiver), "receiver")
    is_fair = checked_choice(objective, get_args(Objective), "objective") == "fair"
    if checked_choice(codebook, (None, "nr"), "codebook") is None and (
        coherence != "full" or full_power or port_order != "grouped"
    ):
        raise InputError("coherence, full_power and port_order belong to a codebook: ask for the codebook nr too")
    table = TABLES[checked_choice(mcs_table, tuple(TABLES), "mcs_table")]
    alphabets = _alphabets([entry.modulation for entry in table] if modulations is None else modulations, receiver)
    problem = on_source(jax.device_get(problem), on)
    settings = SlotSettings(prbs, estimation, target_bler, subcarrier_spacing, hold_out)
    has_mcs = any(mcs_modulation(alphabet) == entry.modulation for alphabet in alphabets for entry in table)
    is_on_slots = receiver == "lmmse" and has_mcs and slots_of(problem) is not None
    if not is_on_slots and (given := [name for name, value in settings._asdict().items() if value is not None]):
        raise InputError(
            f"{option(given[0], None)} belongs to a plan on slots. That needs the receiver lmmse, NR's modulations, "
            f"and every user's samples as slots, as with {option('axes', 'user slot carrier rx tx')}"
        )
    handsets = _handsets(problem, max_streams, per_antenna, MOST_LAYERS if is_on_slots else limits.TX_ANTENNAS)
    weights = effective_weights(problem)
    if not weights.any():
        raise InputError("no user has both power and weight, so there is nothing to choose")
    if is_fair and receiver == "ml" and np.count_nonzero(weights) * alphabets[0].bits > MOST_BITS:
        raise InputError(f"receiver ml keeps to {MOST_BITS} bits, too few for every user to send; use lmmse or sic")

    if receiver == "multistage":
        streams = sum(handset.most_streams for handset in handsets)
        limits.require_at_most(
            streams, limits.MULTISTAGE_STREAMS, "streams for the receiver multistage", "Lower max_streams"
        )

    codebooks = None if codebook is None else _codebooks(problem, handsets, coherence, full_power, port_order)
    order = by_falling_weight(np.array([user.weight for user in problem.users]))
    search_key, rate_key = jax.random.split(key)
    rater = Rater(problem, np.argsort(order), alphabets, receiver, objective, codebooks, mcs_table, rate_key, mesh)
    utility = Utility(weights / weights.sum(), is_fair)

    def best_of(candidates: Iterable[Plan]) -> Plan:
        """With few samples, a simpler plan can be the better one once each has lost its optimism."""
        return max(filter(rater.is_allowed, candidates), key=lambda plan: utility.of(plan.merits))

    if is_on_slots:
        plans = plans_on_slots(rater, handsets, utility, settings, search_key)
    else:
        plans = _plans_for_the_rate(
            rater, order, handsets, utility._replace(weights=utility.weights[order]), search_key
        )
    if {"best_ranks", "no_precoding"} <= plans.keys():
        plans["best_ranks"] = best_of([plans["best_ranks"], plans["no_precoding"]])
    again: Callable[..., Plan] = functools.partial(
        adapt,
        problem,
        key,
        objective=objective,
        modulations=alphabets,
        max_streams=max_streams,
        per_antenna=per_antenna,
        mcs_table=mcs_table,
        mesh=mesh,
        **settings._asdict(),
    )
    if receiver == "multistage":  # which can do all that sic does
        plans["sic"] = again("sic", codebook, coherence=coherence, full_power=full_power, port_order=port_order)
    best = best_of(plans.values())
    if best.receiver != receiver:
        best = dataclasses.replace(best, receiver=receiver, mcs=())
    if has_mcs and not is_on_slots:
        best = with_mcs_for_every_sender(best, rater, handsets)
    baselines: dict[str, Any] = {name: plan for name, plan in plans.items() if name != "adapted"}
    if codebooks:
        baselines["free"] = functools.partial(again, receiver)
    return dataclasses.replace(
        best, converged=plans.get("adapted", best).converged, baselines=Baselines(baselines), port_order=port_order
    )


def _plans_for_the_rate(
    rater: Rater, order: np.ndarray, handsets: Sequence[Handset], utility: Utility, key: PRNGKeyArray
) -> dict[str, Plan]:
    """The plan "adapted", and its baselines. In the search, and in `utility`, the users stand in this `order`."""
    problem, receiver, alphabets = rater.problem, rater.receiver, rater.alphabets
    tables = tables_of(alphabets)

    def scorer_on(parts: Sequence[Channels]) -> Scorer:
        if receiver == "ml":
            return MlScorer(np.concatenate(parts), alphabets, utility, key)
        if receiver == "multistage":
            return MultistageScorer(parts, alphabets, utility)
        return LinearScorer(parts, tables, utility, receiver == "sic")

    search: Search = free_precoders
    if rater.codebooks:  # two users' combinations are few enough to try them all
        entries = [rater.codebooks[user].candidates() for user in order]
        search = functools.partial(from_codebook, entries, 64 if receiver in ("lmmse", "sic") else 10)
    ordered = splittable(replaced(problem, users=tuple(problem.users[user] for user in order)))
    with single_precision_for(problem):
        found = cross_validate(ordered, key, [handsets[user] for user in order], scorer_on, search)
    return rater.plans({name: tuned for name, tuned in found.items() if np.isfinite(tuned.choice.score)})


def _codebooks(
    problem: Problem, handsets: Sequence[Handset], coherence: Any, full_power: bool, order: PortOrder
) -> list[Codebook]:
    if full_power and handsets[0].per_antenna:
        raise InputError("full_power and per_antenna exclude each other: full power on some ports exceeds their share")
    for number, handset in enumerate(handsets, 1):
        if handset.tx not in PORTS:
            raise InputError(
                f"user {number}: has {handset.tx} transmit antennas, but the NR codebook here is for 1, 2 or 4 ports; "
                "leave the codebook out for free precoders"
            )
    checked_choice(order, get_args(PortOrder), "port_order")
    subsets = [
        checked_choice(each, get_args(Coherence), "coherence")
        for each in for_each_user(problem, coherence, "coherence")
    ]
    return [Codebook(handset, subset, full_power, order) for handset, subset in zip(handsets, subsets, strict=True)]


def _alphabets(given: Sequence[Modulation], receiver: Receiver) -> list[Constellation]:
    """Distinct, and the smallest first."""
    given = [given] if isinstance(given, str | Constellation) else given
    alphabets = sorted(dict.fromkeys(map(constellation, given)), key=lambda alphabet: alphabet.bits)
    if not alphabets:
        raise InputError("modulations is empty: name at least one")
    bits_per_use(
        tuple(alphabet for alphabet in alphabets if receiver in ("ml", "multistage") or not alphabet.is_gaussian)
    )
    return alphabets


def _handsets(problem: Problem, max_streams: Any, per_antenna: bool, layers: int) -> list[Handset]:
    antennas = [user.channel.tx for user in problem.users]
    limits.require_at_most(len(antennas) * max(antennas), limits.ADAPTED_ANTENNAS, "users × transmit antennas to adapt")
    wanted = antennas if max_streams is None else for_each_user(problem, max_streams, "max_streams")
    most = [min(positive_count(count, "max_streams"), tx, layers) for count, tx in zip(wanted, antennas, strict=True)]
    return [Handset(tx, own, per_antenna, (max(antennas), max(most))) for tx, own in zip(antennas, most, strict=True)]
