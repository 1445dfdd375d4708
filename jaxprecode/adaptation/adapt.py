"""The choice of every user's streams, modulation, precoder and power, together."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.numerics import is_traced, replaced
from jaxprecode.adaptation.candidates import Codebook, Handset
from jaxprecode.adaptation.choice import Channels, Scorer, Utility
from jaxprecode.adaptation.cross_validation import Search, cross_validate
from jaxprecode.adaptation.linear_scores import LinearScorer, MultistageScorer
from jaxprecode.adaptation.ml_scores import MOST_BITS, MlScorer
from jaxprecode.adaptation.multi_start import free_precoders, from_codebook
from jaxprecode.adaptation.plan import Baselines, Plan
from jaxprecode.adaptation.rating import Rater
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, checks_arguments, positive_count
from jaxprecode.model.constellations import Constellation, Modulation, constellation
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.holdout import require_enough_samples
from jaxprecode.model.prefixes import by_falling_weight
from jaxprecode.model.problem import Problem, effective_weights, for_each_user
from jaxprecode.model.types import Counts
from jaxprecode.nr.codebook import PORTS, Coherence
from jaxprecode.nr.mcs import TABLES
from jaxprecode.receivers.bicm import tables_of
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.receivers.ergodic import Receiver

Objective = Literal["sum", "fair"]


@checks_arguments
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
) -> Plan:
    """Choose ranks, modulations, precoders and powers for the rate behind a receiver. `print` shows the plan.

    The users' own `streams` and `modulation` are replaced.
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
        mcs_table: 1 (up to 64-QAM) or 2 (up to 256-QAM) of TS 38.214.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the last evaluations among.

    Returns:
        The plan, with its rates in bit/s/Hz and its baselines.

    Examples:
        >>> jp.adapt(jp.load_problem("paper", snr_db=5), jax.random.key(0)).modulations
        ('16qam', '16qam')
    """
    if is_traced(problem, key):
        raise ValueError("adapt chooses the shapes of its result, so it cannot run under jit, vmap or grad")
    checked_choice(receiver, get_args(Receiver), "receiver")
    is_fair = checked_choice(objective, get_args(Objective), "objective") == "fair"
    if checked_choice(codebook, (None, "nr"), "codebook") is None and (coherence != "full" or full_power):
        raise ValueError("coherence and full_power belong to a codebook: ask for the codebook nr too")
    table = TABLES[checked_choice(mcs_table, tuple(TABLES), "mcs_table")]
    alphabets = _alphabets([entry.modulation for entry in table] if modulations is None else modulations, receiver)
    problem = on_source(jax.device_get(problem), on)
    require_enough_samples(problem)
    handsets = _handsets(problem, max_streams, per_antenna)
    weights = effective_weights(problem)
    if not weights.any():
        raise ValueError("no user has both power and weight, so there is nothing to choose")
    if is_fair and receiver == "ml" and np.count_nonzero(weights) * alphabets[0].bits > MOST_BITS:
        raise ValueError(f"receiver ml keeps to {MOST_BITS} bits, too few for every user to send; use lmmse or sic")

    if receiver == "multistage":
        streams = sum(handset.most_streams for handset in handsets)
        limits.require_at_most(
            streams, limits.MULTISTAGE_STREAMS, "streams for the receiver multistage", "Lower max_streams"
        )

    codebooks = None if codebook is None else _codebooks(problem, handsets, coherence, full_power)
    order = by_falling_weight(np.array([user.weight for user in problem.users]))
    utility, (search_key, rate_key) = Utility(weights[order] / weights.sum(), is_fair), jax.random.split(key)

    def scorer_on(parts: Sequence[Channels]) -> Scorer:
        if receiver == "ml":
            return MlScorer(np.concatenate(parts), alphabets, utility, search_key)
        if receiver == "multistage":
            return MultistageScorer(parts, alphabets, utility)
        return LinearScorer(parts, tables_of(alphabets), utility, receiver == "sic")

    search: Search = free_precoders
    if codebooks:  # two users' combinations are few enough to try them all
        search = functools.partial(
            from_codebook, [codebooks[k].candidates() for k in order], 64 if receiver in ("lmmse", "sic") else 10
        )
    ordered = replaced(problem, users=tuple(problem.users[user] for user in order))
    found = cross_validate(ordered, search_key, [handsets[user] for user in order], scorer_on, search)

    rater = Rater(problem, np.argsort(order), alphabets, receiver, objective, codebooks, mcs_table, rate_key, mesh)
    plans = {name: rater.plan(tuned) for name, tuned in found.items() if np.isfinite(tuned.choice.score)}

    def best_of(candidates: Iterable[Plan]) -> Plan:
        """With few samples, a simpler plan can be the better one once each has lost its optimism."""
        return max(filter(rater.is_allowed, candidates), key=lambda plan: utility.of(plan.user_rates[order]))

    if {"best_ranks", "no_precoding"} <= plans.keys():
        plans["best_ranks"] = best_of([plans["best_ranks"], plans["no_precoding"]])
    again = functools.partial(
        adapt,
        problem,
        key,
        objective=objective,
        modulations=alphabets,
        max_streams=max_streams,
        per_antenna=per_antenna,
        mcs_table=mcs_table,
        mesh=mesh,
    )
    if receiver == "multistage":  # which can do all that sic does
        plans["sic"] = again("sic", codebook, coherence=coherence, full_power=full_power)
    best = best_of(plans.values())
    if best.receiver != receiver:
        best = dataclasses.replace(best, receiver=receiver, mcs=())
    baselines: dict[str, Any] = {name: plan for name, plan in plans.items() if name != "adapted"}
    if codebooks:
        baselines["free"] = functools.partial(again, receiver)
    return dataclasses.replace(best, converged=found["adapted"].converged, baselines=Baselines(baselines))


def _codebooks(problem: Problem, handsets: Sequence[Handset], coherence: Any, full_power: bool) -> list[Codebook]:
    if full_power and handsets[0].per_antenna:
        raise ValueError("full_power and per_antenna exclude each other: full power on some ports exceeds their share")
    for number, handset in enumerate(handsets, 1):
        if handset.tx not in PORTS:
            raise ValueError(
                f"user {number}: has {handset.tx} transmit antennas, but the NR codebook here is for 1, 2 or 4 ports; "
                "leave the codebook out for free precoders"
            )
    subsets = [
        checked_choice(each, get_args(Coherence), "coherence")
        for each in for_each_user(problem, coherence, "coherence")
    ]
    return [Codebook(handset, subset, full_power) for handset, subset in zip(handsets, subsets, strict=True)]


def _alphabets(given: Sequence[Modulation], receiver: Receiver) -> list[Constellation]:
    """Distinct, and the smallest first."""
    given = [given] if isinstance(given, str | Constellation) else given
    alphabets = sorted(dict.fromkeys(map(constellation, given)), key=lambda alphabet: alphabet.bits)
    if not alphabets:
        raise ValueError("modulations is empty: name at least one")
    bits_per_use(
        tuple(alphabet for alphabet in alphabets if receiver in ("ml", "multistage") or not alphabet.is_gaussian)
    )
    return alphabets


def _handsets(problem: Problem, max_streams: Any, per_antenna: bool) -> list[Handset]:
    antennas = [user.channel.tx for user in problem.users]
    limits.require_at_most(len(antennas) * max(antennas), limits.ADAPTED_ANTENNAS, "users × transmit antennas to adapt")
    wanted = antennas if max_streams is None else for_each_user(problem, max_streams, "max_streams")
    most = [min(positive_count(count, "max_streams"), tx) for count, tx in zip(wanted, antennas, strict=True)]
    return [Handset(tx, own, per_antenna, (max(antennas), max(most))) for tx, own in zip(antennas, most, strict=True)]
