"""Refinement of a design on the exact rate, by stochastic gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import as_complex, in_chunks, select
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.design.ascent import Ascent, Evaluation, Objective, ascend, from_vector
from jaxprecode.design.objective import search_space
from jaxprecode.design.optax_steps import Optimizer, is_optimizer, last_of
from jaxprecode.design.starts import allowed_entries, draw_starts
from jaxprecode.errors import InputError
from jaxprecode.exact.averages import average
from jaxprecode.exact.monte_carlo import batch_size, prefix_rates
from jaxprecode.model import limits
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, held_out, on_source, splittable
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices
from jaxprecode.sums import joint
from jaxprecode.text import summarised

_VECTORS_AT_ONCE = 2048  # in the joint alphabets of the starts that ascend together


@summarised()
class Refinement(NamedTuple):
    """The outcome of `refine`. Rates are exact weighted sum rates, on draws that the search has not seen.

    Attributes:
        precoders: the refined ones if `improved`, and otherwise those given.
        improved: whether the gain exceeds twice its standard error.
        rate_before: of the given precoders.
        gain: of the refined precoders over them, on the same draws.
        gain_standard_error: that of the Monte Carlo.
    """

    precoders: Precoders
    improved: Bool[Array, ""]
    rate_before: Float[Array, ""]
    gain: Float[Array, ""]
    gain_standard_error: Float[Array, ""]


@checks_arguments
def refine(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    on: Source | None = None,
    steps: int = 300,
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    per_antenna: bool = False,
) -> Refinement:
    """Continue from `precoders` on the exact rate. It helps small arrays, high SNR and line of sight.

    Args:
        problem: the users, whose joint alphabet may hold up to 65,536 vectors.
        precoders: where to begin, usually the asymptotic design.
        key: draws channels, symbols and noise.
        on: "model" or "samples", which is the default where there are any. A quarter is held out.
        steps: gradient steps from each start.
        starts: how many ascents, the first from `precoders`. The default is 6 up to 1024 vectors, or else 1.
        optimizer: the default is Adam with a cosine decay. It acts on precoders of unit norm.
        per_antenna: whether the refined precoders keep to a limit on each antenna, as in `optimize`.

    Returns:
        The better precoders, and the gain in bit/s/Hz on unseen draws.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "refine has no derivative: differentiate exact_rate at its precoders"
    )
    if optimizer is not None and not is_optimizer(optimizer):
        raise InputError(f"optimizer must be an Optax optimiser, not {optimizer!r}")
    require_refinable(problem)
    problem = splittable(on_source(problem, on))
    if starts is None:
        starts = 6 if alphabet_size(problem.alphabet) <= 1024 else 1
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    limits.require_at_most(positive_count(steps, "steps"), limits.STEPS, "steps")
    return _refine(problem, checked_precoders(problem, precoders), key, steps, starts, optimizer, bool(per_antenna))


def _ceiling(problem: Problem) -> Float[Array, ""]:
    """A finite bound on the weighted rate, so that the loss is a shortfall. Jensen's bounds a Gaussian user."""
    received = jnp.stack([user.power * jnp.sum(centred(user.channel).coupling, axis=0).max() for user in problem.users])
    streams = np.array([user.streams for user in problem.users])
    gaussian = streams * jnp.log2(1 + received / streams)
    return problem.weights @ jnp.where(np.isfinite(problem.bits_sent), problem.bits_sent, gaussian)


def require_refinable(problem: Problem) -> None:
    joint.require_joint_sum(problem.alphabet, "Refinement needs the full sum; `adapt` tunes on samples without it")


@compiled("steps", "starts", "optimizer", "per_antenna")
def _refine(
    problem: Problem,
    given: Precoders,
    key: PRNGKeyArray,
    steps: int,
    starts: int,
    optimizer: Optimizer | None,
    per_antenna: bool,
) -> Refinement:
    start_key, train_key, choose_key, test_key = jax.random.split(key, 4)
    system = System.of(problem)
    spheres, allowed = search_space(system, per_antenna), allowed_entries(system)
    seen, unseen = held_out(problem, every=4)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.03, steps), eps=1e-12)

    def rate(source: Problem, precoders: Precoders, key: PRNGKeyArray, count: int) -> Array:
        return prefix_rates(source, precoders, joint.draw(source, key, count))[0]

    def precoders_at(point: Modal) -> Precoders:
        return system.from_modal(spheres.limited(spheres.modal_at(point * allowed)))

    def evaluate(point: Modal, step: Array, *_: Any) -> Evaluation:
        """On new draws in each step."""
        key, count = jax.random.fold_in(train_key, step), min(batch_size(problem), 256)
        value, gradient = jax.value_and_grad(lambda point: rate(seen, precoders_at(point), key, count))(point)
        return Evaluation(value, gradient.conj(), work=step + 1)

    def train(starts: Array) -> Precoders:
        begun = Ascent.begin(objective, method, jax.vmap(spheres.point_along)(starts), steps)
        ascents = ascend(objective, method, spheres.project, begun, starts[0], tolerance=0, limit=steps)
        return jax.vmap(lambda point: precoders_at(from_vector(point, starts[0])))(ascents.current.point)

    def compare(source: Problem, candidates: Precoders, key: PRNGKeyArray) -> Any:
        """The first candidate's rate and the others' gains over it, on common draws."""

        def of_batch(key: PRNGKeyArray) -> Array:
            rates = lax.map(lambda precoders: rate(source, precoders, key, batch_size(problem)), candidates)
            return rates.at[1:].add(-rates[0])

        targets = jnp.full(len(candidates[0]), 0.002 * system.weights.max()).at[0].set(jnp.inf)
        return average(of_batch, key, targets, 256)

    objective, method = Objective(evaluate, jnp.zeros((), int)), last_of(optimizer, _ceiling(problem))
    drawn = draw_starts(system, start_key, starts).at[0].set(system.to_modal(given)) * allowed[None]
    trained = in_chunks(train, drawn, max(_VECTORS_AT_ONCE // alphabet_size(problem.alphabet), 1))
    winner = jnp.nanargmax(compare(seen, trained, choose_key).mean.at[0].set(0)) if starts > 1 else 0
    given, best = tuple(map(as_complex, given)), tuple(each[winner] for each in trained)
    test = compare(unseen, tuple(map(jnp.stack, zip(given, best, strict=True))), test_key)
    improved = test.mean[1] > 2 * test.standard_error[1]
    return Refinement(select(improved, best, given), improved, test.mean[0], test.mean[1], test.standard_error[1])
