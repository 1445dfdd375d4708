"""The two moves of the search: best responses among candidates, and an ascent of all free precoders at once."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxprecode._jax.numerics import epsilon
from jaxprecode.adaptation.candidates import Handset
from jaxprecode.adaptation.choice import Blocks, Candidates, Choice, Scorer, best_of, ranks

_MOST_ROUNDS = 12
_LOOKS = 5
FEW_USERS = 8  # among more, one user's maximum is too small a share of the sum to repay a wider search
_RADIUS = 4.0  # L-BFGS-B's first step has length one, which suits variables of this size


def best_responses(scorer: Scorer, choice: Choice, candidates_of: Callable[[int, Choice], Candidates]) -> Choice:
    """Users take turns to do what is best for all, until none gains."""
    users, unchanged = len(choice.blocks), 0
    for turn in range(_MOST_ROUNDS * users):
        found = scorer.respond(choice, turn % users, candidates_of(turn % users, choice))
        choice, unchanged = (found, 1) if found.score > choice.score + _least_gain() else (choice, unchanged + 1)
        if unchanged == users:
            break
    return choice


def from_candidates(
    scorer: Scorer, candidate_sets: Sequence[Candidates], starts: Sequence[Choice], most_responses: int = 0
) -> Choice:
    """The best of all combinations if that takes at most `most_responses`, or else best responses from each start."""
    if math.prod(map(len, candidate_sets[1:])) <= most_responses:
        others = (np.stack([candidate_sets[0][0], *blocks]) for blocks in itertools.product(*candidate_sets[1:]))
        return best_of(scorer.respond(starts[0]._replace(blocks=blocks), 0, candidate_sets[0]) for blocks in others)
    return best_of(best_responses(scorer, start, lambda user, _: candidate_sets[user]) for start in starts)


def free_search(
    scorer: Scorer, choice: Choice, handsets: Sequence[Handset], modes: Sequence[np.ndarray], is_last: bool
) -> tuple[Choice, bool]:
    """Ascend, and change ranks, in turn. The flag says whether both came to rest."""

    def neighbours(user: int, now: Choice) -> Candidates:
        return handsets[user].neighbours(now.blocks[user], modes[user])

    def looked_ahead(now: Choice) -> Choice:
        """Another rank may gain only once the beams have followed, so the most promising ones get a short ascend."""
        changes = []
        for user, step in itertools.product(range(len(handsets)), (-1, 1)):
            # Only at equal power: a weak new stream looks best at first, and then fades away.
            candidates = handsets[user].neighbours(now.blocks[user], modes[user], weak=False)
            if len(candidates := candidates[ranks(candidates) == ranks(now.blocks[user]) + step]):
                changes.append(scorer.respond(now, user, candidates))
        for change in sorted(changes, key=lambda change: -change.score)[:_LOOKS]:
            if (ahead := ascend(scorer, change, handsets, 10, 1e-5)[0]).score > now.score + 1e-4:
                return ahead
        return now

    for _ in range(_MOST_ROUNDS):
        ascended, converged = ascend(scorer, choice, handsets, *((200, 3e-6) if is_last else (20, 3e-5)))
        choice = best_responses(scorer, ascended, neighbours)
        if choice is ascended and not is_last and len(handsets) <= FEW_USERS:
            choice = looked_ahead(choice)
        if choice is ascended:
            return choice, converged
    return choice, False


def ascend(
    scorer: Scorer, choice: Choice, handsets: Sequence[Handset], steps: int, tolerance: float
) -> tuple[Choice, bool]:
    """L-BFGS-B on a direction and an amplitude, for each user or each antenna. Less than full power can be best."""
    from scipy.optimize import Bounds, minimize

    if not np.isfinite(choice.score) or not ranks(choice.blocks).any():
        return choice, True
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
    return best_of([choice, scorer.scored(directions * amplitude, choice.modulations)]), found.nit < steps


def _least_gain() -> float:
    return max(1e-7, 30 * epsilon())
