"""The search for a plan and its baselines, over a score: a rate on samples, or a throughput on slots.

It has two moves: best responses among candidates, and an ascent of all free precoders at once. The score decides
only where they start: on slots, layers compete for DMRS ports, so a start is grown layer by layer.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprecode._jax.numerics import epsilon
from jaxprecode.adaptation.candidates import Blocks, Candidates, Handset, Modes, Padded, of_rank, ranks, with_block
from jaxprecode.adaptation.plan import SlotPlan

Offer = Callable[[int, "Choice"], Candidates]  # what a user may pick, given the present choice
_STREAM_COST = 1e-5  # of the score, so that a stream that earns nothing is dropped
_MANY_MAXIMA = 0.002  # where starts end this share of the rate apart, there are many local maxima to try
_FEW_USERS = 8  # among more, one user's maximum is too small a share of the sum to repay a wider search
_MOST_ROUNDS = 12
_LOOKS = 5
_GUIDED_TOLERANCE = 5e-4  # of a step's share of the rate
_RADIUS = 4.0  # L-BFGS-B's first step has length one, which suits variables of this size
_FEW_RESPONSES = 9  # trying every combination with so many takes no longer than best responses do
# By plan: the restarts, and the finalists.
_EFFORT_ON_SLOTS = {"best_ranks": (0, 1), "eigenbeams": (1, 2), "random_beams": (1, 3), "adapted": (5, 4)}


class Choice(NamedTuple):
    blocks: Blocks
    modulations: Int[np.ndarray, " users"]  # places in the list of those allowed
    score: float = -np.inf
    converged: bool = True
    optimism: float = 0  # the share of its rate that it owes to the samples that it was tuned on
    dmrs_length: int | None = None  # to which the search holds it
    mcs: tuple[int | None, ...] = ()  # this and `slots` are what a full prediction on slots adds
    slots: SlotPlan | None = None


class Utility(NamedTuple):
    weights: Float[np.ndarray, " users"]  # they add up to one
    is_fair: bool

    def of(self, rates: Float[Any, "*batch users"]) -> Any:
        """log Σ μ R, or Σ μ log R. A change of either is a relative one, at any SNR."""
        log = rates.__array_namespace__().log
        fair, plain = log(abs(rates) + 1e-18) @ self.weights, log(abs(rates) @ self.weights + 1e-18)
        return self.is_fair * fair + (1 - self.is_fair) * plain

    def score(self, rates: Float[np.ndarray, "*batch users"], streams: Any) -> Any:
        return self.of(np.asarray(rates, float)) - _STREAM_COST * streams / len(self.weights)


class Scorer(abc.ABC):
    """What the search asks of one receiver, on one set of channels."""

    utility: Utility
    most_responses = 10  # every combination of codebook entries is tried if it takes no more than these
    dmrs_lengths: tuple[int, ...] = ()  # if there are any, layers compete for DMRS ports

    @abc.abstractmethod
    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        """With the choice's own modulations."""

    @abc.abstractmethod
    def scored(self, blocks: Blocks, like: Choice | None = None) -> Choice:
        """With the best modulations and DMRS. Where finding them is costly, those of `like` are kept."""

    @abc.abstractmethod
    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        """The utility of the rates, and its gradient in the real and imaginary parts, as one complex array."""

    @abc.abstractmethod
    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        """The best entry for this user, while the others keep their precoders."""

    def alone(self, user: int, candidates: Candidates) -> Padded:
        """The best entry for this user, if it had the receiver to itself."""
        return self.respond(_silence(len(self.utility.weights), candidates), user, candidates).blocks[user]

    def has_ports_for(self, layers: Int[np.ndarray, " users"]) -> bool:
        return True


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
        scorer, starts = self.scorer, self._starts(offered, name, alone)
        if scorer.dmrs_lengths:
            return self._within_the_ports(starts, offered, *(0, 1) if self.guide else _EFFORT_ON_SLOTS[name])
        few = scorer.most_responses if alone and self.earlier else _FEW_RESPONSES
        if math.prod(map(len, offered[1:])) <= few:
            others = (np.stack([offered[0][0], *blocks]) for blocks in itertools.product(*offered[1:]))
            return best_of(scorer.respond(starts[0]._replace(blocks=blocks), 0, offered[0]) for blocks in others)
        ends = [self._settled(start, offered) for start in starts]
        if alone and not self.earlier:  # fresh starts, as a change to two users can stay far below the best
            ends.append(self._settled(self._single_beams(offered), offered))
            if abs(ends[0].score - ends[1].score) > _MANY_MAXIMA / 10:
                more = 6 if len(offered) <= _FEW_USERS else 1
                ends += [self._settled(self._single_beams(offered), offered) for _ in range(more)]
        return best_of(ends)

    def _starts(self, offered: Sequence[Candidates], name: str, alone: Choice | None) -> list[Choice]:
        """For a codebook, each user's pick `alone` is a good start, unless layers compete for ports."""
        scorer, guide = self.scorer, self.guide
        if guide and not self.earlier:
            blocks = np.stack(list(map(_nearest, guide.blocks, offered)))
            length = guide.slots and guide.slots.dmrs.length
            return [Choice(blocks, guide.modulations, dmrs_length=length) if length else scorer.scored(blocks)]
        if scorer.dmrs_lengths:
            starts = [_silence(len(offered), offered[0])]
            for length in scorer.dmrs_lengths:
                starts.append(self._grown(starts[-1]._replace(dmrs_length=length, score=-np.inf), offered))
            return starts[1:]
        distinct = {each[name].blocks.tobytes(): each[name] for each in self.earlier}.values()
        starts = [scorer.scored(np.stack(list(map(_nearest, each.blocks, offered))), each) for each in distinct]
        if alone or guide:
            return [best_of([alone, *starts] if alone else starts)]
        lowest_and_highest = (np.stack([candidates[place] for candidates in offered]) for place in (1, -1))
        return starts or list(map(scorer.scored, lowest_and_highest))

    def _settled(self, start: Choice, offered: Sequence[Candidates]) -> Choice:
        return best_responses(self.scorer, start, lambda user, _: offered[user])[-1]

    def _single_beams(self, offered: Sequence[Candidates]) -> Choice:
        return self.scorer.scored(np.stack([self.rng.choice(of_rank(candidates, 1)) for candidates in offered]))

    def _within_the_ports(
        self, starts: Sequence[Choice], offered: Sequence[Candidates], restarts: int, finalists: int
    ) -> Choice:
        """Best responses from the starts; and then from the best so far, with two high ranks lowered."""

        def one_more_layer(user: int, now: Choice) -> Candidates:
            return offered[user][ranks(offered[user]) <= ranks(now.blocks[user]) + 1]

        def responses(start: Choice) -> list[Choice]:
            """In the first round each user takes one more layer at most, to leave ports for the rest."""
            order = self.rng.permutation(len(offered)).tolist()
            first = best_responses(self.scorer, start._replace(score=-np.inf), one_more_layer, order)
            return first[1:] + best_responses(self.scorer, first[-1], lambda user, _: offered[user], 4 * order)

        seen = [each for start in starts for each in responses(start)]
        for _ in range(restarts):
            best = best_of(seen)
            blocks, layers = best.blocks.copy(), ranks(best.blocks)
            for user in np.argsort(-layers - 2 * self.rng.random(len(layers)))[:2]:
                blocks[user] = self.rng.choice(of_rank(offered[user], max(layers[user] - 1, 0)))
            seen += responses(best._replace(blocks=blocks))
        # A response knows no leakage between ports, so the best, and the best of other ranks, are scored in full.
        top = _best_distinct(seen, finalists, ranks) + _best_distinct(seen, finalists, np.ravel)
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
        scorer, simple = self.scorer, best_of(baselines.values())
        if self.guide:
            return self._guided(self.guide, baselines)
        if scorer.dmrs_lengths:  # the throughput is a staircase of MCSs, on which finer moves gain little
            starts = [baselines["eigenbeams"], self._among(self._random_beams(3), "random_beams")]
            return best_of(ascend(scorer, start, self.handsets, 30, 1e-5) for start in starts)
        if self.earlier:
            return self._polished(best_of([*self._earlier_plans(), simple]))
        starts, finalists = [self._ascended(baselines["eigenbeams"], widen=True)], 1
        starts.append(self._ascended(avoiding := self._settled(simple, self._random_beams(5))))
        if avoiding.score > simple.score + _MANY_MAXIMA and len(self.handsets) <= _FEW_USERS:
            single = scorer.scored(np.stack([beams[1] for beams in map(Handset.beams, self.handsets, self.modes)]))
            further, finalists = [self._ascended(single), baselines["no_precoding"], single], 3
            starts += [self._ascended(self._settled(start, self._random_beams(5))) for start in further]
        return best_of(map(self._polished, _best_distinct([*starts, simple], finalists, ranks)))

    def _guided(self, guide: Choice, baselines: dict[str, Choice]) -> Choice:
        """Short ascents from the codebook's best, whose search has already chosen among the local maxima."""
        scorer, handsets = self.scorer, self.handsets
        if scorer.dmrs_lengths:
            starts = [guide, beams] if (beams := baselines["eigenbeams"]).score > guide.score else [guide]
            return best_of(ascend(scorer, start, handsets, 30, 1e-4) for start in starts)
        if self.earlier:
            start = best_of([guide, *self._earlier_plans(), *baselines.values()])
            return ascend(scorer, start, handsets, 200, _GUIDED_TOLERANCE)
        nearby = (guide, False), (baselines["eigenbeams"], True)
        ascended = best_of(self._ascended(start, widen, _GUIDED_TOLERANCE) for start, widen in nearby)
        return best_responses(scorer, ascended, self._neighbours, range(len(handsets)))[-1]

    def _earlier_plans(self) -> list[Choice]:
        return [self.scorer.scored(each["adapted"].blocks, each["adapted"]) for each in self.earlier]

    def _neighbours(self, user: int, now: Choice) -> Candidates:
        return self.handsets[user].neighbours(now.blocks[user], self.modes[user])

    def _random_beams(self, each: int) -> list[Candidates]:
        return [own.random_beams(modes, self.rng, each) for own, modes in zip(self.handsets, self.modes, strict=True)]

    def _ascended(self, choice: Choice, widen: bool = False, tolerance: float = 1e-5) -> Choice:
        """A short ascent from nearby. To `widen` gives each user one more stream, which the ascent can thin out."""
        blocks = [
            handset.perturbed(handset.widened(block, modes, 0.8) if widen else block, self.rng)
            for handset, block, modes in zip(self.handsets, choice.blocks, self.modes, strict=True)
        ]
        start = self.scorer.scored(np.stack(blocks), None if widen else choice)
        return ascend(self.scorer, start, self.handsets, 20, tolerance)

    def _polished(self, choice: Choice) -> Choice:
        """Ascend, and change ranks, in turn. It has converged if both came to rest."""
        for _ in range(_MOST_ROUNDS):
            ascended = ascend(self.scorer, choice, self.handsets, *((200, 3e-6) if self.earlier else (20, 3e-5)))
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
        for change in sorted(changes, key=_score, reverse=True)[:_LOOKS]:
            if (ahead := ascend(self.scorer, change, self.handsets, 10, 1e-5)).score > now.score + 1e-4:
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


def best_responses(scorer: Scorer, start: Choice, offer: Offer, turns: Sequence[int] = ()) -> list[Choice]:
    """Users take turns to do what is best for all, until none gains. The result is the start and each improvement."""
    path, users, unchanged = [start], len(start.blocks), 0
    for user in turns or _MOST_ROUNDS * list(range(users)):
        found = scorer.respond(path[-1], user, offer(user, path[-1]))
        unchanged += 1
        if found.score > path[-1].score + max(1e-7, 30 * epsilon()):
            path.append(found)
            unchanged = 1
        if unchanged == users:
            break
    return path


def ascend(scorer: Scorer, choice: Choice, handsets: Sequence[Handset], steps: int, tolerance: float) -> Choice:
    """L-BFGS-B on a direction and an amplitude, for each user or each antenna. Less than full power can be best."""
    from scipy.optimize import Bounds, minimize

    if not np.isfinite(choice.score) or not ranks(choice.blocks).any():
        return choice._replace(converged=True)
    per_antenna = handsets[0].per_antenna
    axes = (2,) if per_antenna else (1, 2)
    limits = np.array([handset.tx**-0.5 if per_antenna else 1 for handset in handsets])[:, None, None] / _RADIUS
    rows = np.arange(choice.blocks.shape[1]) < np.array([handset.tx for handset in handsets])[:, None]
    in_use = rows[..., None] & np.any(choice.blocks, axis=1, keepdims=True)

    def lengths(blocks: Blocks) -> np.ndarray:
        return np.sqrt(np.sum(np.abs(blocks) ** 2, axis=axes, keepdims=True)) + 1e-30

    def unpacked(point: Float[np.ndarray, " n"]) -> tuple[Blocks, np.ndarray, np.ndarray]:
        directions = np.zeros_like(choice.blocks)
        directions[in_use] = point[amplitudes.size :].copy().view(complex)
        size = lengths(directions)
        return directions / size, size, point[: amplitudes.size].reshape(amplitudes.shape) * limits

    def loss(point: Float[np.ndarray, " n"]) -> tuple[float, Float[np.ndarray, " n"]]:
        directions, size, amplitude = unpacked(point)
        value, gradient = scorer.slope(choice._replace(blocks=directions * np.maximum(amplitude, 1e-9)))
        radial = np.sum(gradient * directions.conj(), axis=axes, keepdims=True).real
        tangent = amplitude / size * (gradient - radial * directions)
        slope = np.concatenate([(radial * limits).ravel(), tangent[in_use].view(float)])
        return choice.score - value, -slope

    nudged = choice.blocks + 1e-3 * in_use * (lengths(choice.blocks) < 1e-9)  # an idle antenna has no direction
    amplitudes = np.minimum(lengths(nudged) / limits, _RADIUS)
    start = np.concatenate([amplitudes.ravel(), (_RADIUS * nudged / lengths(nudged))[in_use].view(float)])
    is_amplitude = np.arange(len(start)) < amplitudes.size
    bounds = Bounds(np.where(is_amplitude, 0, -np.inf), np.where(is_amplitude, _RADIUS, np.inf))
    options = {"maxiter": steps, "ftol": max(tolerance, 4 * epsilon()), "gtol": 1e-7, "maxls": 6, "maxcor": 20}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    directions, _, amplitude = unpacked(found.x)
    return best_of([choice, scorer.scored(directions * amplitude, choice)])._replace(converged=found.nit < steps)


def admitted(blocks: Blocks, misfit: Callable[[Blocks], int | None], lowered: Callable[[int, int], Padded]) -> Blocks:
    """While `misfit` names a user who lacks a port or an MCS, that user takes a precoder of at most one rank less."""
    while (user := misfit(blocks)) is not None:
        blocks = with_block(blocks, user, lowered(user, int(ranks(blocks[user])) - 1))
    return blocks


def best_of(choices: Iterable[Choice]) -> Choice:
    return max(choices, key=_score)


def _silence(users: int, candidates: Candidates) -> Choice:
    return Choice(np.stack([candidates[0]] * users), np.zeros(users, int))


def _score(choice: Choice) -> float:
    return choice.score


def _best_distinct(choices: Iterable[Choice], count: int, feature: Callable[[Blocks], np.ndarray]) -> list[Choice]:
    """The best few, of which no two share both this feature and their DMRS length."""
    distinct = {(each.dmrs_length, feature(each.blocks).tobytes()): each for each in sorted(choices, key=_score)}
    return sorted(distinct.values(), key=_score, reverse=True)[:count]


def _nearest(block: Padded, candidates: Candidates) -> Padded:
    """The block if it is a candidate, and otherwise the nearest of its rank: eigenbeams differ between searches."""
    alike = of_rank(candidates, int(ranks(block)))
    return alike[np.linalg.norm(alike - block, axis=(1, 2)).argmin()]
