"""The search on slots: best responses on the throughput from several starts, and a closer look at the best few."""

from collections.abc import Sequence

import numpy as np

from jaxprecode.adaptation.block_errors import MOST_LAYERS
from jaxprecode.adaptation.candidates import Handset
from jaxprecode.adaptation.choice import Blocks, Candidates, ranks, with_block
from jaxprecode.adaptation.linear_scores import LinearScorer
from jaxprecode.adaptation.search import ascend
from jaxprecode.adaptation.slot_scores import Schedule, SlotScorer
from jaxprecode.model.constellations import constellation
from jaxprecode.nr.dmrs import CONFIGURATIONS, Dmrs, assign_ports
from jaxprecode.receivers.bicm import tables_of

_ROUNDS, _RESTARTS, _FINALISTS = 5, 5, 4


class SlotSearch:
    """It remembers each choice that a best response made, by DMRS length."""

    def __init__(self, scorer: SlotScorer, rng: np.random.Generator) -> None:
        self.scorer, self.rng = scorer, rng
        self.seen: dict[tuple[int, bytes], tuple[float, int, Blocks]] = {}

    def best(
        self, candidate_sets: Sequence[Candidates], restarts: int = _RESTARTS, finalists: int = _FINALISTS
    ) -> Schedule:
        """Layer by layer, for either DMRS length; and then from the best so far, with two high ranks lowered."""
        self.seen, grown = {}, np.stack([own[0] for own in candidate_sets])
        for length in (1, 2):
            grown = self._grown(grown, candidate_sets, length)
            self._respond_in_turn(grown, candidate_sets, length)
        for _ in range(restarts):
            _, length, blocks = max(self.seen.values(), key=lambda each: each[0])
            for user in np.argsort(-ranks(blocks) - 2 * self.rng.random(len(blocks)))[:2]:
                own = candidate_sets[user]
                blocks = with_block(blocks, user, self.rng.choice(own[ranks(own) == max(ranks(blocks[user]) - 1, 0)]))
            self._respond_in_turn(blocks, candidate_sets, length)
        # The quick score knows no leakage between ports, so the finalists are the best, and the best of other ranks.
        rising = sorted(self.seen.values(), key=lambda each: each[0])
        distinct = {(length, tuple(ranks(blocks))): (score, length, blocks) for score, length, blocks in rising}
        top = sorted(distinct.values(), key=lambda each: -each[0])[:finalists]
        top += [each for each in rising[-finalists:] if not any(each[2] is other[2] for other in top)]
        schedules = (
            self.scorer.schedule(blocks, [each for each in CONFIGURATIONS if each.length == length])
            for _, length, blocks in top
        )
        return max(filter(None, schedules), key=lambda each: each.score)

    def _grown(self, blocks: Blocks, candidate_sets: Sequence[Candidates], length: int) -> Blocks:
        """Each layer goes to the user who gains most by it, as best responses cannot pass a scarce port on."""
        score = -np.inf
        while True:
            offers = []
            for user, own in enumerate(candidate_sets):
                if len(wider := own[ranks(own) == ranks(blocks[user]) + 1]):
                    scores = self.scorer.scores(blocks, user, wider, length)
                    offers.append((scores.max(), with_block(blocks, user, wider[scores.argmax()])))
            best, grown = max(offers, key=lambda offer: offer[0], default=(score, blocks))
            if not best > score:
                return blocks
            score, blocks = best, grown

    def _respond_in_turn(self, blocks: Blocks, candidate_sets: Sequence[Candidates], length: int) -> None:
        """In the first round each user takes one more layer at most, to leave ports for the rest."""
        order, score, unchanged = self.rng.permutation(len(blocks)), -np.inf, 0
        for turn, user in enumerate(np.tile(order, _ROUNDS)):
            is_first = turn < len(blocks)
            own = candidate_sets[user]
            own = own[ranks(own) <= (ranks(blocks[user]) + 1 if is_first else MOST_LAYERS)]
            scores = self.scorer.scores(blocks, user, own, length)
            unchanged = 0 if is_first else unchanged + 1
            if scores.max() > score + 1e-7:
                blocks, score, unchanged = (
                    with_block(blocks, user, own[scores.argmax()]),
                    scores.max(),
                    int(not is_first),
                )
                self.seen[length, blocks.tobytes()] = score, length, blocks
            if unchanged == len(blocks):
                break

    def alone(self, candidate_sets: Sequence[Candidates]) -> Schedule:
        """Each user's best choice if it had the receiver to itself."""
        silence = np.stack([own[0] for own in candidate_sets])
        return self.within_the_ports(
            candidate_sets, [self.scorer.scores(silence, k, own, 1) for k, own in enumerate(candidate_sets)]
        )

    def within_the_ports(self, candidate_sets: Sequence[Candidates], merits: Sequence[np.ndarray]) -> Schedule:
        """Each user's favourite. While the ports do not suffice, the highest rank is lowered."""
        most = np.full(len(merits), MOST_LAYERS)
        while True:
            each = zip(candidate_sets, merits, most, strict=True)
            blocks = np.stack(
                [own[np.where(ranks(own) <= limit, merit, -np.inf).argmax()] for own, merit, limit in each]
            )
            if assign_ports(Dmrs(2, 2), ranks(blocks)) is not None and (schedule := self.scorer.schedule(blocks)):
                return schedule
            user = len(most) - 1 - ranks(blocks)[::-1].argmax()
            most[user] = ranks(blocks)[user] - 1

    def freed(self, schedule: Schedule, handsets: Sequence[Handset]) -> Schedule:
        """With the beams ascended on the mean rate, if that also raises the throughput."""
        linear = LinearScorer([self.scorer.searched], tables_of([constellation("256qam")]), self.scorer.utility, False)
        found = self.scorer.schedule(ascend(linear, linear.scored(schedule.blocks), handsets, 30, 1e-5)[0].blocks)
        return found if found and found.score > schedule.score else schedule
