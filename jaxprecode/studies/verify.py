"""The cross-check of four gradients of the asymptotic weighted sum rate."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import epsilon
from jaxprecode.asymptotic.kkt import KKTConditions, kkt_conditions
from jaxprecode.asymptotic.proposition import proposition2, require_formable
from jaxprecode.asymptotic.sum_rate import kkt_gradient, weighted_sum_rate
from jaxprecode.asymptotic.system import System
from jaxprecode.designs.starts import summable_part
from jaxprecode.errors import InputError
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, distinct_weights
from jaxprecode.model.types import Matrices
from jaxprecode.sums.noise import DEFAULT_RULE, GaussHermite, NoiseRule, Sobol
from jaxprecode.text import summarised

Blocks = Sequence[Complex[np.ndarray, "tx streams"]]
_MOST_ENTRIES, _DIRECTIONS = 32, 6  # above so many complex entries, differences run along random directions


@compiled("rule")
def _rate_gradient(problem: Problem, precoders: Matrices, rule: NoiseRule) -> Matrices:
    return jax.grad(weighted_sum_rate, 1)(problem, precoders, rule)


@summarised("", "passed")
@dataclasses.dataclass(frozen=True)
class Verification:
    """Gradients ∂WSR/∂conj(B_k), each compared with that of autodiff.

    Attributes:
        gradients: by name. Finite differences are missing where they ran along a few directions only.
        errors: each gradient's distance from autodiff's, relative to the latter's size. Each user's power
            is scaled to one, and a size under a quarter of a bit, or of the rate, counts as that.
        tolerances: what each error may be.
        kkt: the optimality conditions at these precoders. They take no part in `passed`.
        notes: what was left out or widened, and why.
    """

    gradients: dict[str, Blocks]
    errors: dict[str, float]
    tolerances: dict[str, float]
    kkt: KKTConditions
    notes: list[str]

    @property
    def passed(self) -> bool:
        return all(error <= self.tolerances[name] for name, error in self.errors.items())


@on_the_host("weighted_sum_rate and kkt_gradient can")
def verify(
    problem: Problem,
    precoders: Matrices,
    rule: NoiseRule = DEFAULT_RULE,
    others: Mapping[str, Matrices] | None = None,
) -> Verification:
    """Compare autodiff with Proposition 2, `kkt_gradient`, central differences, and any `others` by name.

    Autodiff goes through the constellation sums at the fixed point, and the differences solve that anew. They and the
    closed forms differ from it by the integration error of `rule`, which sets the tolerance.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        rule: the nodes of the expectation over symbols and noise.
        others: further gradients ∂WSR/∂conj(B) to compare, each in the shapes of the precoders.

    Returns:
        The gradients, their relative errors and tolerances, and the KKT conditions.
    """
    problem, blocks = problem.without_samples(), checked_precoders(problem, precoders)
    rate, notes = float(weighted_sum_rate(problem, blocks, rule)), []
    gradients = _autodiff_and_closed_form(problem, blocks, rule)
    try:
        require_formable(problem, rule)
    except InputError as error:
        notes.append(f"The full proposition is left out: {error}")
    else:
        gradients["proposition2"] = proposition2(problem, blocks, rule).gradient
    for name, given in (others or {}).items():
        if name in (*gradients, "finite_differences") or list(map(np.shape, given)) != list(map(np.shape, blocks)):
            raise InputError(f"others: {name!r} needs a name of its own, and the shapes of the precoders")
        gradients[name] = [np.asarray(block) for block in given]

    reference = _flat(problem, gradients["autodiff"])
    scale = max(float(np.linalg.norm(reference)), min(rate, max(distinct_weights(problem))) / 4, 1e-30)

    def distance(first: Blocks, second: Blocks) -> float:
        return float(np.linalg.norm(_flat(problem, first) - _flat(problem, second))) / scale

    errors = {name: distance(found, gradients["autodiff"]) for name, found in gradients.items() if name != "autodiff"}
    tolerance = _expected_error(rule)
    if errors["kkt_gradient"] > tolerance:
        # A wrong formula is equally wrong under a second rule, so only integration error can widen this.
        second = _autodiff_and_closed_form(problem, blocks, _another(rule))
        scatter = sum(distance(found, gradients[name]) for name, found in second.items())
        if 4 * scatter > tolerance:
            tolerance = 4 * scatter
            notes.append(
                f"The gradients move by {scatter:.2g} under a second noise rule, and the tolerance is four times that. "
                "More nodes make the check sharper"
            )
    tolerances = dict.fromkeys(errors, tolerance)

    directions = _directions(problem, blocks)
    slopes = np.array([_central_difference(problem, blocks, rule, direction) for direction in directions])
    misses = slopes - (directions.conj() @ reference).real
    errors["finite_differences"] = float(np.linalg.norm(misses)) * math.sqrt(2 * len(reference) / len(misses)) / scale
    tolerances["finite_differences"] = tolerance if epsilon() < 1e-10 else max(tolerance, 0.05)
    if len(directions) == 2 * len(reference):
        pieces = _unflat(problem, slopes @ directions)
        gradients["finite_differences"] = [
            piece / (math.sqrt(user.power) or 1) for piece, user in zip(pieces, problem.users, strict=True)
        ]
    else:
        notes.append(f"Finite differences ran along {len(directions)} random directions")

    kkt = _kkt_conditions(problem, blocks, gradients["kkt_gradient"])
    return Verification(gradients, errors, tolerances, kkt, notes)


@compiled()
def _kkt_conditions(problem: Problem, precoders: Precoders, gradient: Blocks) -> KKTConditions:
    system = System.of(problem)
    return kkt_conditions(system, system.to_modal(precoders), system.to_modal(gradient))


def _autodiff_and_closed_form(problem: Problem, blocks: Any, rule: NoiseRule) -> dict[str, Blocks]:
    return {
        "autodiff": [np.conj(np.asarray(block)) / 2 for block in _rate_gradient(problem, blocks, rule)],
        "kkt_gradient": [np.asarray(block) for block in kkt_gradient(problem, blocks, rule)],
    }


def _expected_error(rule: NoiseRule) -> float:
    """The rule's relative error in a gradient at moderate SNR, with a margin."""
    if isinstance(rule, GaussHermite):
        return max(1e-4, 100 * epsilon() ** 0.6)
    nodes = rule.nodes if isinstance(rule, Sobol) else None
    return 0.02 * math.sqrt(2048 / (nodes or 2048))


def _another(rule: NoiseRule) -> NoiseRule:
    if isinstance(rule, GaussHermite):
        return GaussHermite(rule.order - 1 or 2)
    return dataclasses.replace(rule, seed=rule.seed + 1) if isinstance(rule, Sobol) else DEFAULT_RULE


def _directions(problem: Problem, blocks: Any) -> Complex[np.ndarray, "directions entries"]:
    """Unit vectors: every real and imaginary entry, or a few random ones that keep groups apart or X real."""
    entries = sum(user.channel.tx * user.streams for user in problem.users)
    if entries <= _MOST_ENTRIES and not any(user.is_grouped for user in problem.users):
        return np.concatenate([np.eye(entries), 1j * np.eye(entries)])
    rows = np.asarray(_random_directions(problem, blocks))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@compiled()
def _random_directions(problem: Problem, precoders: Precoders) -> Complex[jax.Array, "directions entries"]:
    system = System.of(problem)
    modal = system.to_modal(precoders)
    within = summable_part(system, modal)

    def direction(noise: jax.Array) -> jax.Array:
        return jnp.concatenate([block.ravel() for block in system.from_modal(within(noise))])

    return jax.vmap(direction)(jax.random.normal(jax.random.key(0), (_DIRECTIONS, *modal.shape), modal.dtype))


def _central_difference(problem: Problem, blocks: Any, rule: NoiseRule, direction: np.ndarray) -> float:
    """Re⟨direction, gradient⟩ in the units of `_flat`."""
    # At high SNR the rate bends over a distance far shorter than the precoder's length.
    strongest = max(float(user.power * np.sum(centred(user.channel).coupling, axis=0).max()) for user in problem.users)
    step = (1e-4 if epsilon() < 1e-10 else 1e-2) * min(1, 3 / math.sqrt(strongest or 1))
    moves = [
        step * math.sqrt(user.power) * piece
        for user, piece in zip(problem.users, _unflat(problem, direction), strict=True)
    ]
    ahead, behind = (
        float(weighted_sum_rate(problem, tuple(b + sign * move for b, move in zip(blocks, moves, strict=True)), rule))
        for sign in (1, -1)
    )
    return (ahead - behind) / (4 * step)


def _flat(problem: Problem, gradient: Blocks) -> Complex[np.ndarray, " entries"]:
    """One vector, in bits: each user's block is taken with respect to B / √P."""
    return np.concatenate(
        [math.sqrt(user.power) * np.ravel(block) for user, block in zip(problem.users, gradient, strict=True)]
    )


def _unflat(problem: Problem, values: np.ndarray) -> Blocks:
    shapes = [(user.channel.tx, user.streams) for user in problem.users]
    pieces = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
