"""The choice of every user's streams, modulation, precoder and power, together."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.choice import Channels, Goal, Scorer, ranks
from jaxprecode.adaptation.joint_scores import MOST_BITS, JointScorer
from jaxprecode.adaptation.linear_scores import LinearScorer
from jaxprecode.adaptation.menus import Handset
from jaxprecode.adaptation.plan import Plan
from jaxprecode.adaptation.tuning import Tuned, free_precoders, tune
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, positive_count
from jaxprecode.model.constellations import Constellation, Modulation, constellation
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.holdout import require_enough_samples
from jaxprecode.model.problem import Problem, User, for_each_user
from jaxprecode.numerics import is_traced, replaced
from jaxprecode.receivers.bit_rates import tables_of
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.receivers.rates import Receiver, linear_rate, receiver_rate

Objective = Literal["sum", "fair"]
MODULATIONS = ("qpsk", "16qam", "64qam", "256qam")


def adapt(
    problem: Problem,
    key: PRNGKeyArray,
    receiver: Receiver = "lmmse",
    *,
    objective: Objective = "sum",
    modulations: Sequence[Modulation] | None = None,
    max_streams: Any = None,
    per_antenna: bool = False,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> Plan:
    """Choose ranks, modulations, precoders and powers for the rate behind a receiver. `print` shows the plan.

    The users' own `streams` and `modulation` are replaced. The plan is no worse than any of its `baselines`.
    Its shapes depend on the data, so this does not work under `jit`.

    Args:
        problem: the users, with their power limits and weights.
        key: draws channels and starts.
        receiver: as in `receiver_rate`. For "ml", all users together send at most 12 bits in a channel use.
        objective: "sum" is Σ μ R. "fair" is proportional fairness, Σ μ log R, which leaves nobody silent.
        modulations: those to choose from. The default is QPSK to 256-QAM.
        max_streams: one limit for all, or one for each user.
        per_antenna: whether each antenna may send at most P / N_t.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the last evaluations among.
    """
    if is_traced(problem, key):
        raise ValueError("adapt chooses the shapes of its result, so it cannot run under jit, vmap or grad")
    checked_choice(receiver, get_args(Receiver), "receiver")
    is_fair = checked_choice(objective, get_args(Objective), "objective") == "fair"
    problem, alphabets = on_source(jax.device_get(problem), on), _alphabets(modulations, receiver)
    require_enough_samples(problem)
    handsets = _handsets(problem, max_streams, per_antenna)
    weights = np.array([user.weight * (user.power > 0) for user in problem.users], float)
    if not weights.any():
        raise ValueError("no user has both power and weight, so there is nothing to choose")
    if is_fair and receiver == "ml" and np.count_nonzero(weights) * alphabets[0].bits > MOST_BITS:
        raise ValueError(f"receiver ml keeps to {MOST_BITS} bits, too few for every user to send; use lmmse or sic")

    order = np.argsort([-float(user.weight) for user in problem.users], kind="stable")
    goal, (search_key, rate_key) = Goal(weights[order] / weights.sum(), is_fair), jax.random.split(key)

    def scorer_on(channels: Channels) -> Scorer:
        if receiver == "ml":
            return JointScorer(channels, alphabets, goal, search_key)
        return LinearScorer(channels, tables_of(alphabets), goal, receiver == "sic")

    ordered = replaced(problem, users=tuple(problem.users[user] for user in order))
    found = tune(ordered, search_key, [handsets[user] for user in order], scorer_on, free_precoders)
    plans = {
        name: _plan(problem, tuned, np.argsort(order), alphabets, receiver, objective, rate_key, mesh)
        for name, tuned in found.items()
        if np.isfinite(tuned.choice.score)
    }
    # With few samples, a simpler plan can be the better one once each has lost its optimism.
    best = max(plans.values(), key=lambda plan: goal.of(plan.user_rates[order]))
    return dataclasses.replace(
        best,
        converged=found["adapted"].converged,
        baselines={name: plan for name, plan in plans.items() if name != "adapted"},
    )


def _alphabets(modulations: Sequence[Modulation] | None, receiver: Receiver) -> list[Constellation]:
    """Distinct, and the smallest first."""
    given = MODULATIONS if modulations is None else modulations
    given = [given] if isinstance(given, str | Constellation) else given
    alphabets = sorted(dict.fromkeys(map(constellation, given)), key=lambda alphabet: alphabet.bits)
    if not alphabets:
        raise ValueError("modulations is empty: name at least one")
    bits_per_use(tuple(alphabet for alphabet in alphabets if receiver == "ml" or not alphabet.is_gaussian))
    return alphabets


def _handsets(problem: Problem, max_streams: Any, per_antenna: bool) -> list[Handset]:
    antennas = [user.channel.tx for user in problem.users]
    limits.require_at_most(len(antennas) * max(antennas), limits.ADAPTED_ANTENNAS, "users × transmit antennas to adapt")
    wanted = antennas if max_streams is None else for_each_user(problem, max_streams, "max_streams")
    most = [min(positive_count(count, "max_streams"), tx) for count, tx in zip(wanted, antennas, strict=True)]
    return [Handset(tx, own, per_antenna, (max(antennas), max(most))) for tx, own in zip(antennas, most, strict=True)]


def _plan(
    problem: Problem,
    tuned: Tuned,
    places: np.ndarray,
    alphabets: Sequence[Constellation],
    receiver: Receiver,
    objective: Objective,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Plan:
    """In the users' own order and powers, with rates from all samples or from fresh draws."""
    chosen = [alphabets[index] for index in tuned.choice.modulations[places]]
    blocks = [
        np.sqrt(user.power) * block[: user.channel.tx]
        for user, block in zip(problem.users, tuned.choice.blocks[places], strict=True)
    ]
    # A silent user keeps one stream of the smallest alphabet, with a zero precoder.
    precoders = [block[:, np.any(block, axis=0)] if block.any() else block[:, :1] for block in blocks]
    adapted = Problem(
        User(user.channel, alphabet if block.any() else alphabets[0], user.power, user.weight, block.shape[1])
        for user, alphabet, block in zip(problem.users, chosen, precoders, strict=True)
    )
    if receiver == "ml":
        heard = [index for index, block in enumerate(blocks) if block.any()]
        senders = replaced(adapted, users=tuple(adapted.users[index] for index in heard))
        found = jax.device_get(receiver_rate(senders, [precoders[index] for index in heard], key, "ml", mesh=mesh))
        rates = np.bincount(heard, found.user_rates, len(blocks))
    else:
        # At the padded shapes, one program serves every plan.
        padded = replaced(problem, users=tuple(replaced(user, streams=blocks[0].shape[1]) for user in problem.users))
        found = jax.device_get(
            linear_rate(padded, tuple(blocks), tables_of(chosen), key, receiver == "sic", None, mesh)
        )
        rates = np.where([ranks(block) > 0 for block in blocks], found.user_rates, 0)
    return Plan(
        problem=adapted,
        precoders=tuple(map(jax.device_put, precoders)),
        receiver=receiver,
        objective=objective,
        user_rates=rates.astype(float) * (1 - tuned.optimism),
        standard_error=float(found.standard_error),
        optimism=float(rates.sum() * tuned.optimism),
        converged=tuned.converged,
    )
