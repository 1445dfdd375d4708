"""The two moves of the search of `adapt`: best responses among candidates, and an ascent of all free precoders."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprecode._jax.numerics import epsilon
from jaxprecode.adaptation.candidates import Blocks, Candidates, Handset, Padded, ranks, with_block
from jaxprecode.adaptation.choices import Choice, Scorer, best_of

Offer = Callable[[int, Choice], Candidates]  # what a user may pick, given the present choice
MOST_ROUNDS = 12
_RADIUS = 4.0  # L-BFGS-B's first step has length one, which suits variables of this size


class Effort(NamedTuple):
    """When an ascent stops."""

    steps: int
    tolerance: float  # a step's least share of the rate


def best_responses(scorer: Scorer, start: Choice, offer: Offer, turns: Sequence[int] = ()) -> list[Choice]:
    """Users take turns to do what is best for all, until none gains. The result is the start and each improvement."""
    users = len(start.blocks)
    path = [start]
    unchanged = 0  # users in a row who have nothing to gain
    for user in turns or MOST_ROUNDS * list(range(users)):
        response = scorer.respond(path[-1], user, offer(user, path[-1]))
        unchanged += 1
        if response.score > path[-1].score + max(1e-7, 30 * epsilon()):
            path.append(response)
            unchanged = 1
        if unchanged == users:
            break
    return path


def ascend(scorer: Scorer, choice: Choice, handsets: Sequence[Handset], effort: Effort) -> Choice:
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
    options = {
        "maxiter": effort.steps,
        "ftol": max(effort.tolerance, 4 * epsilon()),
        "gtol": 1e-7,
        "maxls": 6,
        "maxcor": 20,
    }
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    directions, _, amplitude = unpacked(result.x)
    return best_of([choice, scorer.scored(directions * amplitude, choice)])._replace(
        converged=result.nit < effort.steps
    )


def admitted(blocks: Blocks, misfit: Callable[[Blocks], int | None], lowered: Callable[[int, int], Padded]) -> Blocks:
    """While `misfit` names a user who lacks a port or an MCS, that user takes a precoder of at most one rank less."""
    while (user := misfit(blocks)) is not None:
        blocks = with_block(blocks, user, lowered(user, int(ranks(blocks[user])) - 1))
    return blocks
