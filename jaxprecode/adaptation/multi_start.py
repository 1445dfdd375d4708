"""Where the search for each kind of plan starts, and which moves it makes. Results go from simple to fine."""

from collections.abc import Sequence

import numpy as np

from jaxprecode.adaptation.choice import Candidates, Choice, best_of, ranks
from jaxprecode.adaptation.cross_validation import Stage
from jaxprecode.adaptation.search import FEW_USERS, ascend, best_responses, free_search, from_candidates

_MANY_MAXIMA = 0.002  # where starts end this share of the rate apart, there are many local maxima to try


def _baselines(stage: Stage) -> dict[str, Choice]:
    """No precoding on all antennas; and the best ranks, without precoding and on eigenbeams."""
    antennas = [handset.antennas() for handset in stage.handsets]
    beams = [handset.beams(modes) for handset, modes in zip(stage.handsets, stage.modes, strict=True)]
    found = {"no_precoding": stage.scorer.scored(np.stack([candidates[-1] for candidates in antennas]))}
    for name, candidate_sets in (("best_ranks", antennas), ("eigenbeams", beams)):
        found[name] = from_candidates(stage.scorer, candidate_sets, stage.starts(name, candidate_sets), 9)
    return found


def free_precoders(stage: Stage) -> tuple[dict[str, Choice], bool]:
    """From eigenbeams, from beams that avoid the others, and from more streams, which an ascent can thin out."""
    scorer, handsets, modes, rng, earlier = stage
    found = _baselines(stage)

    def ascended(choice: Choice, widen: bool = False) -> Choice:
        blocks = [
            handset.perturbed(handset.widened(block, own, 0.8) if widen else block, rng)
            for handset, block, own in zip(handsets, choice.blocks, modes, strict=True)
        ]
        start = scorer.scored(np.stack(blocks), None if widen else choice.modulations)
        return ascend(scorer, start, handsets, 20, 1e-5)[0]

    def random_beams(choice: Choice) -> Choice:
        candidate_sets = [handset.random_beams(own, rng, 5) for handset, own in zip(handsets, modes, strict=True)]
        return best_responses(scorer, choice, lambda user, _: candidate_sets[user])

    finalists = 1
    if earlier:
        starts = [scorer.scored(each["adapted"].blocks, each["adapted"].modulations) for each in earlier]
    else:
        simple = best_of(found.values())
        starts = [ascended(found["eigenbeams"], widen=True), ascended(first := random_beams(simple))]
        if first.score > simple.score + _MANY_MAXIMA and len(handsets) <= FEW_USERS:
            single = scorer.scored(
                np.stack([handset.beams(own)[1] for handset, own in zip(handsets, modes, strict=True)])
            )
            further = [ascended(single), found["no_precoding"], single]
            starts, finalists = starts + [ascended(random_beams(start)) for start in further], 3
    # The best start of each set of ranks, the better ones first.
    rising = sorted([*starts, best_of(found.values())], key=lambda choice: choice.score)
    distinct = {tuple(ranks(choice.blocks)): choice for choice in rising}
    kept = sorted(distinct.values(), key=lambda choice: -choice.score)[:finalists]
    ends = [free_search(scorer, start, handsets, modes, bool(earlier)) for start in kept]
    best, converged = max(ends, key=lambda end: end[0].score)
    return found | {"adapted": best}, converged


def from_codebook(
    candidate_sets: Sequence[Candidates], most_responses: int, stage: Stage
) -> tuple[dict[str, Choice], bool]:
    """Each user's best entry as if it had the receiver to itself, and the best for all together."""
    scorer = stage.scorer
    plain = scorer.scored(np.stack([handset.antennas()[-1] for handset in stage.handsets]))
    alone = scorer.scored(np.stack([scorer.alone(user, candidates) for user, candidates in enumerate(candidate_sets)]))

    def single_beams() -> Choice:
        return scorer.scored(
            np.stack([stage.rng.choice(candidates[ranks(candidates) == 1]) for candidates in candidate_sets])
        )

    if stage.earlier:
        together = from_candidates(
            scorer, candidate_sets, [best_of([alone, *stage.starts("adapted", candidate_sets)])], most_responses
        )
    else:
        ends = [from_candidates(scorer, candidate_sets, [start]) for start in (alone, single_beams())]
        if abs(ends[0].score - ends[1].score) > _MANY_MAXIMA / 10:
            ends.append(
                from_candidates(
                    scorer,
                    candidate_sets,
                    [single_beams() for _ in range(6 if len(candidate_sets) <= FEW_USERS else 1)],
                )
            )
        together = best_of(ends)
    return {"no_precoding": plain, "codebook_alone": alone, "adapted": together}, True
