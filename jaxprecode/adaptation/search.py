"""The search for a plan and its baselines, over a score: a rate on samples, or a throughput on slots.

It has the two `moves`: best responses among candidates, and an ascent of all free precoders at once. The score decides
only where they start: on slots, layers compete for DMRS ports, so a start is grown layer by layer.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxprecode.adaptation.candidates import Blocks, Candidates, Handset, Modes, Padded, of_rank, ranks
from jaxprecode.adaptation.choices import Choice, Scorer, best_of, score_of, silence
from jaxprecode.adaptation.moves import MOST_ROUNDS, Effort, admitted, ascend, best_responses

_MANY_MAXIMA = 0.002  # where starts end this share of the rate apart, there are many local maxima to try
_FEW_USERS = 8  # among more, one user's maximum is too small a share of the sum to repay a wider search
_LOOKS = 5  # changes of rank that get a short ascent
_SURE_GAIN = 1e-4  # of the score, after such an ascent
# The ascents, by what they are for.
_EXPLORING = Effort(steps=20, tolerance=1e-5)
# Near a guide, the baseline `free` is usually within 1 % of a whole search, and was 1.5 % short at worst of fifty.
_EXPLORING_NEAR_A_GUIDE = Effort(steps=20, tolerance=5e-4)
_LOOKING_AHEAD = Effort(steps=10, tolerance=1e-5)
_POLISHING = Effort(steps=20, tolerance=3e-5)
_FINISHING = Effort(steps=200, tolerance=3e-6)
_FINISHING_NEAR_A_GUIDE = Effort(steps=200, tolerance=5e-4)
_ON_SLOTS = Effort(steps=30, tolerance=1e-5)
_ON_SLOTS_NEAR_A_GUIDE = Effort(steps=30, tolerance=1e-4)
_FEW_RESPONSES = 9  # trying every combination with so many takes no longer than best responses do


class _Breadth(NamedTuple):
    """Of a search on slots."""

    restarts: int
    finalists: int


_BREADTH_ON_SLOTS = {
    "best_ranks": _Breadth(restarts=0, finalists=1),
    "eigenbeams": _Breadth(restarts=1, finalists=2),
    "random_beams": _Breadth(restarts=1, finalists=3),
    "adapted": _Breadth(restarts=5, finalists=4),
}
_GUIDED_BREADTH = _Breadth(restarts=0, finalists=1)


@dataclasses.dataclass(frozen=True)
class Search:
    """One search, on one set of channels."""

    scorer: Scorer
    handsets: Sequence[Handset]
    modes: Sequence[Modes]
    rng: np.random.Generator
    earlier: Sequence[dict[str, Choice]] = ()  # results on parts of these channels, to start from
    guide: Choice | None = None  # the best of a codebook. Free precoders are then a baseline, and need less effort

    def run(self) -> dict[str, Choice]:
        """The baselines by name, from the simplest up, and last the plan "adapted"."""
        antennas = [handset.antennas() for handset in self.handsets]
        entries = [handset.entries(modes) for handset, modes in zip(self.handsets, self.modes, strict=True)]
        found = {"no_precoding": self._favourites(antennas, lambda _, candidates: candidates[-1])}
        if self.handsets[0].codebook:
            alone = self._favourites(entries, self.scorer.alone)
            return found | {"codebook_alone": alone, "adapted": self._among(entries, "adapted", alone)}
        if self.scorer.dmrs_lengths:
            found["alone"] = self._favourites(entries, self.scorer.alone)
        found |= {"best_ranks": self._among(antennas, "best_ranks"), "eigenbeams": self._among(entries, "eigenbeams")}
        return found | {"adapted": self._free(found)}

    def _favourites(self, offered: Sequence[Candidates], pick: Callable[[int, Candidates], Padded]) -> Choice:
        """Each user picks for itself. While the ports do not suffice, the highest rank is lowered."""

        def highest(blocks: Blocks) -> int | None:
            layers = ranks(blocks)
            return None if self.scorer.has_ports_for(layers) else np.flatnonzero(layers == layers.max())[-1]

        def lowered(user: int, rank: int) -> Padded:
            return pick(user, offered[user][ranks(offered[user]) <= rank])

        wanted = np.stack([pick(user, candidates) for user, candidates in enumerate(offered)])
        return self.scorer.scored(admitted(wanted, highest, lowered))

    def _among(self, offered: Sequence[Candidates], name: str, alone: Choice | None = None) -> Choice:
        """The best combination of candidates: by trying all if they are few, or else by best responses."""
        starts = self._starts(offered, name, alone)
        if self.scorer.dmrs_lengths:
            return self._within_the_ports(starts, offered, _GUIDED_BREADTH if self.guide else _BREADTH_ON_SLOTS[name])
        most_responses = self.scorer.most_responses if alone and self.earlier else _FEW_RESPONSES
        if math.prod(map(len, offered[1:])) <= most_responses:
            return self._best_of_all(starts[0], offered)
        ends = [self._settled(start, offered) for start in starts]
        if alone and not self.earlier:  # fresh starts, as a change to two users can stay far below the best
            ends.append(self._settled(self._single_beams(offered), offered))
            has_many_maxima = abs(ends[0].score - ends[1].score) > _MANY_MAXIMA / 10
            further_starts = has_many_maxima * (6 if len(offered) <= _FEW_USERS else 1)
            ends += [self._settled(self._single_beams(offered), offered) for _ in range(further_starts)]
        return best_of(ends)

    def _best_of_all(self, like: Choice, offered: Sequence[Candidates]) -> Choice:
        """The first user's best response to every combination of the others' candidates."""
        first, *others = offered
        combinations = (np.stack([first[0], *blocks]) for blocks in itertools.product(*others))
        return best_of(self.scorer.respond(like._replace(blocks=blocks), 0, first) for blocks in combinations)

    def _starts(self, offered: Sequence[Candidates], name: str, alone: Choice | None) -> list[Choice]:
        """Where best responses begin. For a codebook, each user's pick `alone` is good, unless ports are scarce."""
        scorer = self.scorer

        def nearest_to(choice: Choice) -> Blocks:
            return np.stack(list(map(_nearest, choice.blocks, offered)))

        if self.guide and not self.earlier:
            blocks = nearest_to(self.guide)
            if self.guide.slots:
                return [Choice(blocks, self.guide.modulations, dmrs_length=self.guide.slots.dmrs.length)]
            return [scorer.scored(blocks)]
        if scorer.dmrs_lengths:
            starts = [silence(len(offered), offered[0])]
            for length in scorer.dmrs_lengths:
                starts.append(self._grown(starts[-1]._replace(dmrs_length=length, score=-np.inf), offered))
            return starts[1:]
        distinct = {plans[name].blocks.tobytes(): plans[name] for plans in self.earlier}.values()
        starts = [scorer.scored(nearest_to(plan), plan) for plan in distinct]
        if alone or self.guide:
            return [best_of([alone, *starts] if alone else starts)]
        lowest_ranks = np.stack([candidates[1] for candidates in offered])
        highest_ranks = np.stack([candidates[-1] for candidates in offered])
        return starts or [scorer.scored(lowest_ranks), scorer.scored(highest_ranks)]

    def _settled(self, start: Choice, offered: Sequence[Candidates]) -> Choice:
        """Where best responses among these candidates come to rest."""
        return best_responses(self.scorer, start, lambda user, _: offered[user])[-1]

    def _single_beams(self, offered: Sequence[Candidates]) -> Choice:
        return self.scorer.scored(np.stack([self.rng.choice(of_rank(candidates, 1)) for candidates in offered]))

    def _within_the_ports(self, starts: Sequence[Choice], offered: Sequence[Candidates], breadth: _Breadth) -> Choice:
        """The best that the ports allow: best responses from the starts, and then with two high ranks lowered."""

        def one_more_layer(user: int, now: Choice) -> Candidates:
            return offered[user][ranks(offered[user]) <= ranks(now.blocks[user]) + 1]

        def responses(start: Choice) -> list[Choice]:
            """In the first round each user takes one more layer at most, to leave ports for the rest."""
            order = self.rng.permutation(len(offered)).tolist()
            first = best_responses(self.scorer, start._replace(score=-np.inf), one_more_layer, order)
            return first[1:] + best_responses(self.scorer, first[-1], lambda user, _: offered[user], 4 * order)

        seen = [each for start in starts for each in responses(start)]
        for _ in range(breadth.restarts):
            best = best_of(seen)
            blocks = best.blocks.copy()
            layers = ranks(blocks)
            for user in np.argsort(-layers - 2 * self.rng.random(len(layers)))[:2]:
                blocks[user] = self.rng.choice(of_rank(offered[user], max(layers[user] - 1, 0)))
            seen += responses(best._replace(blocks=blocks))
        # A response knows no leakage between ports, so the best, and the best of other ranks, are scored in full.
        top = _best_distinct(seen, breadth.finalists, ranks) + _best_distinct(seen, breadth.finalists, np.ravel)
        return best_of(self.scorer.scored(each.blocks, each) for each in top)

    def _grown(self, choice: Choice, offered: Sequence[Candidates]) -> Choice:
        """Each layer goes to the user who gains most by it, as best responses cannot pass a scarce port on."""
        while True:
            wider = enumerate(map(of_rank, offered, ranks(choice.blocks) + 1))
            best = best_of([choice, *(self.scorer.respond(choice, user, own) for user, own in wider if len(own))])
            if best is choice:
                return choice
            choice = best

    def _free(self, baselines: dict[str, Choice]) -> Choice:
        """Free precoders: ascents from the eigenbeams, and from random beams, which may avoid the other users."""
        scorer = self.scorer
        simple = best_of(baselines.values())
        if self.guide:
            return self._guided(self.guide, baselines)
        if scorer.dmrs_lengths:  # the throughput is a staircase of MCSs, on which finer moves gain little
            starts = [baselines["eigenbeams"], self._among(self._random_beams(3), "random_beams")]
            return best_of(ascend(scorer, start, self.handsets, _ON_SLOTS) for start in starts)
        if self.earlier:
            return self._polished(best_of([*self._earlier_plans(), simple]))
        from_eigenbeams = self._ascended(baselines["eigenbeams"], widen=True)
        avoiding = self._settled(simple, self._random_beams(5))
        ends = [from_eigenbeams, self._ascended(avoiding)]
        has_many_maxima = avoiding.score > simple.score + _MANY_MAXIMA and len(self.handsets) <= _FEW_USERS
        if has_many_maxima:
            single = scorer.scored(np.stack([beams[1] for beams in map(Handset.beams, self.handsets, self.modes)]))
            further = [self._ascended(single), baselines["no_precoding"], single]
            ends += [self._ascended(self._settled(start, self._random_beams(5))) for start in further]
        finalists = _best_distinct([*ends, simple], 3 if has_many_maxima else 1, ranks)
        return best_of(map(self._polished, finalists))

    def _guided(self, guide: Choice, baselines: dict[str, Choice]) -> Choice:
        """Short ascents from the codebook's best, whose search has already chosen among the local maxima."""
        scorer, handsets = self.scorer, self.handsets
        if scorer.dmrs_lengths:
            starts = [guide, beams] if (beams := baselines["eigenbeams"]).score > guide.score else [guide]
            return best_of(ascend(scorer, start, handsets, _ON_SLOTS_NEAR_A_GUIDE) for start in starts)
        if self.earlier:
            start = best_of([guide, *self._earlier_plans(), *baselines.values()])
            return ascend(scorer, start, handsets, _FINISHING_NEAR_A_GUIDE)
        from_guide = self._ascended(guide, effort=_EXPLORING_NEAR_A_GUIDE)
        from_eigenbeams = self._ascended(baselines["eigenbeams"], widen=True, effort=_EXPLORING_NEAR_A_GUIDE)
        ascended = best_of([from_guide, from_eigenbeams])
        return best_responses(scorer, ascended, self._neighbours, range(len(handsets)))[-1]

    def _earlier_plans(self) -> list[Choice]:
        return [self.scorer.scored(each["adapted"].blocks, each["adapted"]) for each in self.earlier]

    def _neighbours(self, user: int, now: Choice) -> Candidates:
        return self.handsets[user].neighbours(now.blocks[user], self.modes[user])

    def _random_beams(self, each: int) -> list[Candidates]:
        return [own.random_beams(modes, self.rng, each) for own, modes in zip(self.handsets, self.modes, strict=True)]

    def _ascended(self, choice: Choice, widen: bool = False, effort: Effort = _EXPLORING) -> Choice:
        """A short ascent from nearby. To `widen` gives each user one more stream, which the ascent can thin out."""
        blocks = [
            handset.perturbed(handset.widened(block, modes, 0.8) if widen else block, self.rng)
            for handset, block, modes in zip(self.handsets, choice.blocks, self.modes, strict=True)
        ]
        start = self.scorer.scored(np.stack(blocks), None if widen else choice)
        return ascend(self.scorer, start, self.handsets, effort)

    def _polished(self, choice: Choice) -> Choice:
        """Ascend, and change ranks, in turn. It has converged if both came to rest."""
        for _ in range(MOST_ROUNDS):
            ascended = ascend(self.scorer, choice, self.handsets, _FINISHING if self.earlier else _POLISHING)
            choice = best_responses(self.scorer, ascended, self._neighbours)[-1]
            if choice is ascended and not self.earlier and len(self.handsets) <= _FEW_USERS:
                choice = self._looked_ahead(choice)
            if choice is ascended:
                return choice
        return choice._replace(converged=False)

    def _looked_ahead(self, now: Choice) -> Choice:
        """Another rank may gain only once the beams have followed, so the most promising ones get a short ascent."""
        changes = []
        for user, step in itertools.product(range(len(self.handsets)), (-1, 1)):
            # Only at equal power: a weak new stream looks best at first, and then fades away.
            candidates = self.handsets[user].neighbours(now.blocks[user], self.modes[user], weak=False)
            if len(candidates := of_rank(candidates, ranks(now.blocks[user]) + step)):
                changes.append(self.scorer.respond(now, user, candidates))
        for change in sorted(changes, key=score_of, reverse=True)[:_LOOKS]:
            ahead = ascend(self.scorer, change, self.handsets, _LOOKING_AHEAD)
            if ahead.score > now.score + _SURE_GAIN:
                return ahead
        return now


def searches(
    scorer: Scorer,
    families: Sequence[Sequence[Handset]],
    modes: Sequence[Modes],
    rng: np.random.Generator,
    earlier: Sequence[Sequence[dict[str, Choice]]] = (),
) -> list[dict[str, Choice]]:
    """For each family of handsets, with its `earlier` results. The first guides the second."""
    found: list[dict[str, Choice]] = []
    for handsets, own in itertools.zip_longest(families, earlier, fillvalue=()):
        found.append(Search(scorer, handsets, modes, rng, own, found[0]["adapted"] if found else None).run())
    return found


def _best_distinct(choices: Iterable[Choice], count: int, feature: Callable[[Blocks], np.ndarray]) -> list[Choice]:
    """The best few, of which no two share both this feature and their DMRS length."""
    distinct = {(each.dmrs_length, feature(each.blocks).tobytes()): each for each in sorted(choices, key=score_of)}
    return sorted(distinct.values(), key=score_of, reverse=True)[:count]


def _nearest(block: Padded, candidates: Candidates) -> Padded:
    """The block if it is a candidate, and otherwise the nearest of its rank: eigenbeams differ between searches."""
    alike = of_rank(candidates, int(ranks(block)))
    return alike[np.linalg.norm(alike - block, axis=(1, 2)).argmin()]
