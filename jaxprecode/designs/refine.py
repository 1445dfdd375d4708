"""The climb on the true rate, by stochastic gradients, and the test of its result on unseen draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import as_complex, epsilon, in_chunks, select, take
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.designs.ascent import Ascent, Evaluation, Objective, Optimizer, ascend, from_vector
from jaxprecode.designs.objective import Spheres, at_full_power, search_space
from jaxprecode.designs.starts import draw_starts, summable, summable_part
from jaxprecode.exact.averages import average
from jaxprecode.exact.estimators import QUICK_SUM, Estimator
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.model import limits
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Part, Source, is_fixed, on_source
from jaxprecode.model.groups import with_undecoded_of
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices
from jaxprecode.text import summarised

STEPS = 300
_VECTORS_AT_ONCE = 2048  # in the joint alphabets of the starts that ascend together
_BATCH_WORK, _COMPARISON_WORK = 1e4, 4e6  # as `Estimator.work` counts it
_STEP, _NUDGE = 0.06, 0.05  # of a precoder's length


@summarised()
class Refinement(NamedTuple):
    """The outcome of `refine`. Rates are exact weighted sum rates, on draws that the search has not seen.

    Attributes:
        precoders: the refined ones if `improved`, and otherwise those given.
        improved: whether the gain exceeds twice its standard error.
        rate_before: of the given precoders.
        gain: of the refined precoders over them, on the same draws.
        gain_standard_error: that of the Monte Carlo. Above 65,536 joint vectors the rates are the middle of two
            bounds, and it includes half the difference between their gains.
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
    steps: int = STEPS,
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    per_antenna: bool = False,
) -> Refinement:
    """Climb the true weighted sum rate from `precoders`, at any size that `rate_bounds` takes.

    A user who precodes per group keeps its groups, or its real U_Tᴴ B, so the result has an asymptotic rate too.

    Args:
        problem: the users.
        precoders: where to begin, usually the asymptotic design.
        key: draws channels, symbols and noise.
        on: "model" or "samples", which is the default where there are any. Of four or more, a quarter is
            held out.
        steps: gradient steps from each start.
        starts: how many ascents, the first from `precoders`. The default is up to 8 for small problems, or else 1.
        optimizer: the default is Adam with a cosine decay. It acts on precoders of unit norm.
        per_antenna: whether the refined precoders keep to a limit on each antenna, as in `optimize`.

    Returns:
        The better precoders, and the gain in bit/s/Hz on unseen draws.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "refine has no derivative: differentiate exact_rate at its precoders"
    )
    require_refinable(problem)
    starts = default_starts(problem) if starts is None else starts
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    limits.require_at_most(positive_count(steps, "steps"), limits.STEPS, "steps")
    given = checked_precoders(problem, precoders)
    return refinement(on_source(problem, on), given, key, steps, starts, optimizer, bool(per_antenna), None)


def refinement(
    problem: Problem,
    given: Precoders,
    key: PRNGKeyArray,
    steps: int,
    starts: int,
    optimizer: Optimizer | None,
    per_antenna: bool,
    mesh: Mesh | None,
) -> Refinement:
    """`refine` for checked arguments."""
    best = _climbed(problem, given, key, steps, starts, optimizer, per_antenna)
    return better_of(problem, given, best, key, int(Part.HELD_OUT), 2.0, mesh)


def require_refinable(problem: Problem) -> None:
    limits.require_at_most(len(problem.alphabet), limits.BOUNDED_STREAMS, "streams in a climb on the true rate")


def step_work(problem: Problem) -> float:
    """For one start and one prefix."""
    estimator = Estimator.quick(problem)
    return estimator.count * estimator.work(problem)


def default_starts(problem: Problem) -> int:
    """Small problems have the most local maxima, and a fixed channel has no fading to smooth them."""
    is_small = alphabet_size(problem.alphabet) <= QUICK_SUM or len(problem.alphabet) <= 4
    return 8 if is_small else 4 if is_fixed(problem) and not needs_bounds(problem) else 1


class Domain(NamedTuple):
    """The precoders that a climb may reach from given ones."""

    spheres: Spheres
    start: Modal  # the given ones, at any power
    kept: Callable[[Modal], Modal]  # the part of a point that leaves an asymptotic rate
    with_undecoded: Callable[[Precoders], Precoders]  # as they are given

    @classmethod
    def around(cls, problem: Problem, given: Precoders, per_antenna: bool) -> "Domain":
        system = System.of(problem)
        start = summable(system, system.to_modal(given))
        held = functools.partial(with_undecoded_of, problem, tuple(map(as_complex, given)))
        return cls(search_space(system, per_antenna), start, summable_part(system, start, may_mix=True), held)

    def precoders_of(self, modal: Modal) -> Precoders:
        return self.with_undecoded(self.spheres.system.from_modal(modal))

    def precoders_at(self, point: Modal) -> Precoders:
        return self.precoders_of(self.spheres.limited(self.spheres.modal_at(self.kept(point))))


def _ceiling(problem: Problem) -> Float[Array, ""]:
    """A finite bound on the weighted rate, so that the loss is a shortfall. Jensen's bounds a Gaussian user."""
    received = jnp.stack([user.power * jnp.sum(centred(user.channel).coupling, axis=0).max() for user in problem.users])
    streams = np.array([user.streams for user in problem.users])
    gaussian = streams * jnp.log2(1 + received / streams)
    return problem.weights @ jnp.where(jnp.isfinite(problem.bits_sent), problem.bits_sent, gaussian)


@padding_samples
@compiled("steps", "starts", "optimizer", "per_antenna")
def _climbed(
    problem: Problem,
    given: Precoders,
    key: PRNGKeyArray,
    steps: int,
    starts: int,
    optimizer: Optimizer | None,
    per_antenna: bool,
) -> Precoders:
    """The end of the best ascent. All have the same draws, so their last values tell which that is."""
    from jaxprecode.designs.optax_steps import cosine_adam, last_of

    start_key, nudge_key, train_key, _ = jax.random.split(key, 4)
    domain, estimator = Domain.around(problem, given, per_antenna), Estimator.quick(problem)
    spheres, system = domain.spheres, domain.spheres.system
    optimizer = optimizer or cosine_adam(_STEP / domain.start[0].size ** 0.5, steps)

    def slopes(problem: Problem, precoders: Precoders, key: PRNGKeyArray) -> tuple[Array, Precoders]:
        return jax.value_and_grad(lambda each: estimator.rate(problem, each, key, int(Part.SEEN)))(precoders)

    # Under `vmap`, the particles' loop would copy its whole state in each turn.
    slopes_of_start = jax.custom_batching.sequential_vmap(slopes) if estimator.particles else slopes

    def evaluate(point: Modal, step: Array, *_: Any) -> Evaluation:
        """On new draws in each step."""
        precoders, pull_back = jax.vjp(domain.precoders_at, point)
        value, gradient = slopes_of_start(problem, precoders, jax.random.fold_in(train_key, step))
        return Evaluation(value, pull_back(gradient)[0].conj(), work=step + 1)

    def train(starts: Array) -> tuple[Array, Array]:
        begun = Ascent.begin(objective, method, jax.vmap(spheres.point_along)(starts), steps)
        ascents = ascend(objective, method, spheres.project, begun, starts[0], tolerance=0, limit=steps)
        return ascents.current.point, ascents.history[:, -max(steps // 4, 1) :].mean(axis=1)

    objective, method = Objective(evaluate, jnp.zeros((), int)), last_of(optimizer, _ceiling(problem))
    # No precoding can be a saddle point, and a silent stream has no gradient, so the first start lies beside the given.
    unit, nudge = jnp.ones(len(given)), jax.random.normal(nudge_key, domain.start.shape, domain.start.dtype)
    points = (at_full_power(domain.start, unit) + _NUDGE * at_full_power(domain.kept(nudge), unit))[None]
    if starts > 1:
        points = jnp.concatenate([points, draw_starts(system, start_key, starts - 1)])
    at_once = 1 if estimator.particles else max(_VECTORS_AT_ONCE // alphabet_size(problem.alphabet), 1)
    ends, values = in_chunks(train, jax.vmap(domain.kept)(points), at_once)
    best = domain.precoders_at(from_vector(ends[jnp.nanargmax(values)], domain.start))
    # The rate does not depend on a user without weight, who therefore stays where it began.
    unmoved = domain.precoders_of(spheres.limited(domain.start))
    return tuple(map(select, system.weights > 0, best, unmoved))


@padding_samples
@compiled("mesh")
def better_of(
    problem: Problem,
    given: Precoders,
    candidate: Precoders,
    key: PRNGKeyArray,
    part: int,
    errors: float,
    mesh: Mesh | None,
) -> Refinement:
    """The `candidate`, if it gains by so many standard `errors`, on common draws from this `Part` of the samples."""
    pair = tuple(jnp.stack([as_complex(own), as_complex(other)]) for own, other in zip(given, candidate, strict=True))
    estimator = Estimator.full_sum(problem)
    if needs_bounds(problem):
        estimator = Estimator(64, 32 if len(problem.alphabet) <= problem.rx else 128).within(problem, _BATCH_WORK)

    def of_batch(key: PRNGKeyArray) -> Array:
        before, after = lax.map(lambda precoders: estimator.bounds(problem, precoders, key, part), pair)
        return jnp.stack([before.mean(), (after - before).mean(), jnp.diff(after - before)[0] / 2])

    # It stops early only at a gain that is far beyond chance, so looking after each round favours nobody.
    targets = jnp.array([jnp.inf, 0.002 * problem.weights.max(), jnp.inf])
    most = min(_COMPARISON_WORK / (estimator.count * estimator.work(problem)), 256)
    total = average(of_batch, jax.random.split(key, 4)[3], targets, most, mesh, share=0.2)
    (rate, gain, disagreement), error = total.mean, total.standard_error[1]
    error += jnp.abs(disagreement)
    improved = gain > errors * error + 10 * epsilon() * rate
    return Refinement(select(improved, take(pair, 1), take(pair, 0)), improved, rate, gain, error)
