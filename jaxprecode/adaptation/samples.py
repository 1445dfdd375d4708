"""The search for the best rate on samples or on a model, with cross-validation to measure its overfitting.

Each half of the samples has a whole search of its own, which the other half then judges. The two results
are also the starts of the last search, on both halves.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.candidates import Handset, eigenbeams, eigenbeams_of_samples
from jaxprecode.adaptation.choices import Choice, Scorer, Utility
from jaxprecode.adaptation.linear_scores import (
    AxisScorer,
    Channels,
    LinearScorer,
    MultistageScorer,
    clipped,
    joint_channels,
)
from jaxprecode.adaptation.ml_scores import MlScorer
from jaxprecode.adaptation.search import searches
from jaxprecode.adaptation.undecoded import Undecoded
from jaxprecode.model.constellations import Constellation, pseudo_variances
from jaxprecode.model.draws import even_channels, held_out, recorded_together, splittable
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.prefixes import by_falling_weight
from jaxprecode.model.problem import Problem
from jaxprecode.receivers.bicm import tables_of
from jaxprecode.receivers.ergodic import Receiver


def cross_validated(
    problem: Problem,
    receiver: Receiver,
    alphabets: Sequence[Constellation],
    families: Sequence[Sequence[Handset]],
    utility: Utility,
    key: PRNGKeyArray,
    others: Undecoded,
) -> list[dict[str, Choice]]:
    """What the search finds, by name, each with its optimism. A baseline that the receiver rules out is left out.

    Each family of handsets has a search. A second one goes on from what the first found on the same channels.
    """
    order = by_falling_weight(np.array([user.weight for user in problem.users]))  # as the scorers need them
    problem = splittable(replaced(problem, users=(*(problem.users[user] for user in order), *others.users)))
    families = [[handsets[user] for user in order] for handsets in families]
    utility = utility._replace(weights=utility.weights[order])
    most = 2 ** int(np.clip(16 - 2 * math.log2(len(order) * families[0][0].shape[0]), 7, 11))
    seeds, tables = np.random.SeedSequence(np.asarray(jax.random.key_data(key)).tolist()), tables_of(alphabets)

    def scorer_on(parts: Sequence[Channels]) -> Scorer:
        if receiver == "ml":
            return MlScorer(np.concatenate(parts), alphabets, utility, key)
        if receiver == "multistage":
            return MultistageScorer(parts, alphabets, utility)
        if pseudo_variances(alphabets).any():
            return AxisScorer(parts, alphabets, tables, utility, receiver == "sic")
        return LinearScorer(parts, tables, utility, receiver == "sic")

    losses = []
    with single_precision_for(problem):
        for blocks in _splits(problem):
            parts = zip(held_out(problem, 2, blocks), jax.random.split(key), strict=True)
            halves = [_channels(part, own_key, most, recorded_together(problem), others) for part, own_key in parts]
            scorers = [scorer_on([half]) for half in halves]
            by_half = (
                searches(scorer, families, eigenbeams_of_samples(half, families[0]), np.random.default_rng(seed))
                for scorer, half, seed in zip(scorers, halves, seeds.spawn(2), strict=True)
            )
            earlier = list(zip(*by_half, strict=True))  # by family
            losses.append([{name: _loss(scorers, [each[name] for each in own]) for name in own[0]} for own in earlier])
        modes = [eigenbeams(user.channel) for user in problem.users if user.decoded]
        found = searches(scorer_on(halves), families, modes, np.random.default_rng(seeds), earlier)
    by_family, places = zip(found, zip(*losses, strict=True), strict=True), np.argsort(order)
    return [_with_optimism(own, splits if problem.has_samples else (), places) for own, splits in by_family]


def _with_optimism(found: dict[str, Choice], losses: Sequence[dict[str, float]], places: Any) -> dict[str, Choice]:
    """From the `losses` of each split, and with the users back in their own `places`."""
    # Twice the samples leave between 1/2 and 1/√2 of a loss. The largest counts, or the plan that wins would be the
    # one whose loss happened to be underrated; and the widest search overfits no less than any other.
    optimism = {name: max([0, *(split[name] for split in losses)]) / math.sqrt(2) for name in found}
    optimism["adapted"] = max(optimism.values())
    return {
        name: each._replace(blocks=each.blocks[places], modulations=each.modulations[places], optimism=optimism[name])
        for name, each in found.items()
        if np.isfinite(each.score)
    }


def _splits(problem: Problem) -> tuple[int, ...]:
    """The blocks in each split. With few samples, one split says too little."""
    counts = [len(user.channel.samples) for user in problem.users if user.channel.samples is not None]
    return (2, 4, 8, 16) if counts and min(counts) < 256 else (16,)


def _loss(scorers: Sequence[Scorer], choices: Sequence[Choice]) -> float:
    """The share of their rate that the halves' results lose on each other's samples."""
    if not all(np.isfinite(choice.score) for choice in choices):
        return 0
    rates = np.array([[scorer.rates(choice) @ scorer.utility.weights for scorer in scorers] for choice in choices])
    return 1 - np.trace(rates[::-1]) / np.trace(rates) if np.trace(rates) > 0 else 0


def _channels(half: Problem, key: PRNGKeyArray, most: int, together: int | None, others: Undecoded) -> Channels:
    """At most so many of one half's channels. Samples that were recorded `together` stay together."""
    if together:
        size = min(most, together // 2)
        picks = np.arange(size) * (together // 2) // size
        draws = [np.asarray(user.channel.samples)[picks] for user in half.users]
    else:
        draws = jax.device_get(_drawn(half, key, most))
    decoded = replaced(half, users=tuple(user for user in half.users if user.decoded))
    return clipped(joint_channels(decoded, others.whitened(draws)))


_drawn = padding_samples(compiled("count")(even_channels))
