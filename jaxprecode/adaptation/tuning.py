"""The search for a plan and its baselines, and the measure of how much the samples flatter them.

Each half of the samples has a whole search of its own, which the other half then judges. The two results
are also the starts of the last search, on both halves.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, PRNGKeyArray

from jaxprecode.adaptation.choice import Channels, Choice, Menu, Scorer, best_of, ranks
from jaxprecode.adaptation.menus import Handset
from jaxprecode.adaptation.search import best_responses, climb, free_search, from_menus
from jaxprecode.model.draws import even_channels, recorded_together
from jaxprecode.model.holdout import held_out
from jaxprecode.model.problem import Problem
from jaxprecode.numerics import compiled, epsilon


class Tuned(NamedTuple):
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

    def starts(self, name: str, menus: Sequence[Menu]) -> list[Choice]:
        """The results on the halves, or else every user's lowest and highest rank."""
        if self.earlier:
            first, second = (found[name] for found in self.earlier)
            distinct = [first] if np.array_equal(first.blocks, second.blocks) else [first, second]
            return [self.scorer.scored(_nearest(each.blocks, menus), each.modulations) for each in distinct]
        return [self.scorer.scored(np.stack([menu[place] for menu in menus])) for place in (1, -1)]


Search = Callable[[Stage], tuple[dict[str, Choice], bool]]


def tune(
    problem: Problem,
    key: PRNGKeyArray,
    handsets: Sequence[Handset],
    scorer_on: Callable[[Channels], Scorer],
    search: Search,
) -> dict[str, Tuned]:
    """What `search` finds, by name."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    streams = len(handsets) * handsets[0].shape[0]
    most = 2 ** int(np.clip(16 - 2 * math.log2(streams), 7, 11))
    parts = zip(held_out(problem, every=2), jax.random.split(key), strict=True)
    halves = [_channels(part, key, most, recorded_together(problem)) for part, key in parts]
    scorers = [scorer_on(channels) for channels in halves]
    earlier = [
        search(Stage(scorer, handsets, _modes_of(channels, handsets), rng, []))[0]
        for scorer, channels in zip(scorers, halves, strict=True)
    ]
    modes = [
        np.asarray(user.channel.u_tx)[:, np.argsort(-np.sum(user.channel.coupling, axis=0), kind="stable")]
        for user in problem.users
    ]
    found, converged = search(Stage(scorer_on(np.concatenate(halves)), handsets, modes, rng, earlier))

    def optimism(name: str) -> float:
        """Twice the samples leave between 1/2 and 1/√2 of the halves' optimism. This takes the larger."""
        if not problem.has_samples or not all(np.isfinite(each[name].score) for each in earlier):
            return 0.0
        rates = np.array([[scorer.rates(each[name]) @ scorer.goal.weights for scorer in scorers] for each in earlier])
        return max(0.0, 1 - np.trace(rates[::-1]) / np.trace(rates)) / math.sqrt(2) if np.trace(rates) > 0 else 0.0

    return {name: Tuned(choice, optimism(name), converged) for name, choice in found.items()}


def baselines(stage: Stage) -> dict[str, Choice]:
    """No precoding on all antennas; and the best ranks, without precoding and on eigenbeams."""
    antennas = [handset.antennas() for handset in stage.handsets]
    beams = [handset.beams(modes) for handset, modes in zip(stage.handsets, stage.modes, strict=True)]
    found = {"no_precoding": stage.scorer.scored(np.stack([menu[-1] for menu in antennas]))}
    for name, menus in (("best_ranks", antennas), ("eigenbeams", beams)):
        found[name] = from_menus(stage.scorer, menus, stage.starts(name, menus), 9)
    found["best_ranks"] = best_of([found["best_ranks"], found["no_precoding"]])
    return found


def free_precoders(stage: Stage) -> tuple[dict[str, Choice], bool]:
    """From eigenbeams, from beams that avoid the others, and from more streams, which a climb can thin out."""
    scorer, handsets, modes, rng, earlier = stage
    found = baselines(stage)

    def climbed(choice: Choice, widen: bool = False) -> Choice:
        blocks = [
            handset.shaken(handset.widened(block, own, 0.8) if widen else block, rng)
            for handset, block, own in zip(handsets, choice.blocks, modes, strict=True)
        ]
        return climb(
            scorer, scorer.scored(np.stack(blocks), None if widen else choice.modulations), handsets, 20, 1e-5
        )[0]

    if earlier:
        starts = [scorer.scored(each["adapted"].blocks, each["adapted"].modulations) for each in earlier]
    else:
        menus = [handset.scattered(own, rng, 5) for handset, own in zip(handsets, modes, strict=True)]
        scattered = best_responses(
            scorer, best_of([found["best_ranks"], found["eigenbeams"]]), lambda user, _: menus[user]
        )
        starts = [climbed(found["eigenbeams"], widen=True), climbed(scattered)]
    best, converged = free_search(scorer, best_of([*starts, *found.values()]), handsets, modes, bool(earlier))
    return found | {"adapted": best}, converged


def _nearest(blocks: np.ndarray, menus: Sequence[Menu]) -> np.ndarray:
    """Each user's entry if the menu has it, and otherwise the one of its rank: eigenbeams differ between stages."""
    return np.stack(
        [
            menu[np.argmin(9 * (ranks(menu) != ranks(block)) + np.linalg.norm(menu - block, axis=(1, 2)))]
            for block, menu in zip(blocks, menus, strict=True)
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
