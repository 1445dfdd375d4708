"""The search for a plan and its baselines, with cross-validation to measure their overfitting.

Each half of the samples has a whole search of its own, which the other half then judges. The two results
are also the starts of the last search, on both halves.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import epsilon
from jaxprecode._jax.parallel import single_threaded_blas
from jaxprecode.adaptation.candidates import Handset, eigenbeams
from jaxprecode.adaptation.choice import Candidates, Channels, Choice, Scorer, ranks
from jaxprecode.model.draws import even_channels, held_out, recorded_together
from jaxprecode.model.problem import Problem


class Validated(NamedTuple):
    choice: Choice
    optimism: float  # the share of its rate that it owes to the samples that it was tuned on
    converged: bool


class Stage(NamedTuple):
    """One set of channels to search on."""

    scorer: Scorer
    handsets: Sequence[Handset]
    modes: Sequence[Complex[np.ndarray, "tx tx"]]  # each user's eigenbeams, strongest first
    rng: np.random.Generator
    earlier: Sequence[dict[str, Choice]]  # the results on the two halves, if this is the whole

    def starts(self, name: str, candidate_sets: Sequence[Candidates]) -> list[Choice]:
        """The results on the halves, or else every user's lowest and highest rank."""
        if self.earlier:
            first, second = (found[name] for found in self.earlier)
            distinct = [first] if np.array_equal(first.blocks, second.blocks) else [first, second]
            return [self.scorer.scored(_nearest(each.blocks, candidate_sets), each.modulations) for each in distinct]
        return [self.scorer.scored(np.stack([candidates[place] for candidates in candidate_sets])) for place in (1, -1)]


Search = Callable[[Stage], tuple[dict[str, Choice], bool]]


@single_threaded_blas()
def cross_validate(
    problem: Problem,
    key: PRNGKeyArray,
    handsets: Sequence[Handset],
    scorer_on: Callable[[Sequence[Channels]], Scorer],
    search: Search,
) -> dict[str, Validated]:
    """What `search` finds, by name, from the simplest plan to the most finely tuned."""
    streams = len(handsets) * handsets[0].shape[0]
    most, together = 2 ** int(np.clip(16 - 2 * math.log2(streams), 7, 11)), recorded_together(problem)
    seeds = np.random.SeedSequence(np.asarray(jax.random.key_data(key)).tolist())

    def searched(channels: Channels, seed: np.random.SeedSequence) -> tuple[Scorer, dict[str, Choice]]:
        scorer = scorer_on([channels])
        half = Stage(scorer, handsets, _modes_of(channels, handsets), np.random.default_rng(seed), [])
        return scorer, search(half)[0]

    losses = []
    for blocks in _splits(problem):
        parts = zip(held_out(problem, 2, blocks), jax.random.split(key), strict=True)
        halves = [_channels(part, key, most, together) for part, key in parts]
        scorers, earlier = zip(*map(searched, halves, seeds.spawn(2)), strict=True)
        losses.append({name: _loss(scorers, [each[name] for each in earlier]) for name in earlier[0]})
    modes = [eigenbeams(user.channel) for user in problem.users]
    whole = Stage(scorer_on(halves), handsets, modes, np.random.default_rng(seeds), earlier)
    found, converged = search(whole)
    # Twice the samples leave between 1/2 and 1/√2 of a loss. The largest counts, or the plan that wins would be the
    # one whose loss happened to be underrated; and the widest search overfits no less than any other.
    optimism = {name: problem.has_samples * max(0, *(split[name] for split in losses)) / math.sqrt(2) for name in found}
    optimism["adapted"] = max(optimism.values())
    return {name: Validated(choice, optimism[name], converged) for name, choice in found.items()}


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


def _nearest(blocks: np.ndarray, candidate_sets: Sequence[Candidates]) -> np.ndarray:
    """Each user's entry if it is a candidate, and otherwise the one of its rank: eigenbeams differ between stages."""
    return np.stack(
        [
            candidates[
                np.argmin(9 * (ranks(candidates) != ranks(block)) + np.linalg.norm(candidates - block, axis=(1, 2)))
            ]
            for block, candidates in zip(blocks, candidate_sets, strict=True)
        ]
    )


def _channels(half: Problem, key: PRNGKeyArray, most: int, together: int | None) -> Channels:
    """√P H, padded to the most antennas."""
    if together:
        size = min(most, together // 2)
        picks = np.arange(size) * (together // 2) // size
        draws = [np.asarray(user.channel.samples)[picks] for user in half.users]
    else:
        draws = jax.device_get(_drawn(half, key, most))
    channels = np.zeros((len(draws[0]), half.rx, len(draws), max(draw.shape[2] for draw in draws)), complex)
    for index, (user, draw) in enumerate(zip(half.users, draws, strict=True)):
        scaled = np.sqrt(user.power) * draw
        # A Gram matrix loses the noise beside a gain near 1/ε, so the search sees no more than this.
        excess = np.sum(np.abs(scaled) ** 2, axis=(1, 2), keepdims=True) * 16 * epsilon()
        channels[:, :, index, : draw.shape[2]] = scaled / np.sqrt(np.maximum(excess, 1))
    return channels


_drawn = compiled("count")(even_channels)


def _modes_of(channels: Channels, handsets: Sequence[Handset]) -> list[np.ndarray]:
    own = (channels[:, :, user, : handset.tx] for user, handset in enumerate(handsets))
    return [np.linalg.eigh(np.einsum("nrt,nrs->ts", each.conj(), each))[1][:, ::-1] for each in own]
