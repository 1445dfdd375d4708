"""From the paper's design to the best one for the true rate, with a climb only where there is something to gain."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import abs2, is_traced, only_if, select
from jaxprecode.asymptotic.system import Modal
from jaxprecode.designs.objective import at_full_power
from jaxprecode.designs.refine import (
    STEPS,
    Domain,
    Refinement,
    better_of,
    default_starts,
    refinement,
    step_work,
)
from jaxprecode.exact.estimators import Estimator
from jaxprecode.model import limits
from jaxprecode.model.draws import Part, is_fixed
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.problem import Precoders, Problem, weighted_bits_sent

Result = TypeVar("Result")
SATURATED = 0.995  # of the bits sent, from which the asymptotic rate no longer tells precoders apart
_NEARLY_SATURATED = 0.95  # from here the slope comes from rare draws, and a short test can miss it
LEAST_ROOM = 0.005  # bit of the heaviest user, between the true rate and the bits sent
_STEEP = 0.005  # a squared slope, in bits for each radian. `docs/maths.md` relates it to the gain
_MANY_STREAMS, _STEEP_AMONG_MANY = 16, 0.08  # which have a higher curvature, each in proportion to its weight
_CHANCE = 0.4  # of the noise in that square, by which it scatters
_BATCHES, _PLAIN_BATCHES = 64, 16
_MOST_SECONDS = 120


class TrueDesign(NamedTuple):
    """The precoders, and how they were found."""

    precoders: Precoders
    from_plain: Bool[Array, ""]  # whether no precoding was better than the paper's design, and took its place
    has_climbed: Bool[Array, ""]
    climb: Refinement  # with zeros for figures if there was none


def true_design(
    problem: Problem,
    paper: Precoders,
    asymptotic_rate: Any,
    key: PRNGKeyArray,
    per_antenna: bool = False,
    insists: bool = False,
    mesh: Mesh | None = None,
) -> TrueDesign:
    """The better of the `paper`'s design and no precoding, refined if that promises a gain or the caller `insists`.

    `key` is the one that the paper's search had.
    """
    problem, paper, asymptotic_rate = without_derivative(
        (problem, paper, asymptotic_rate), "a refined design has no derivative: differentiate exact_rate at it"
    )
    plain, may_be_better, promises = _inspected(problem, paper, asymptotic_rate, key, per_antenna)
    if not is_traced(promises):
        may_be_better, promises = jax.device_get((may_be_better, promises))
    unchanged = Refinement(paper, np.False_, *np.zeros(3, paper[0].real.dtype))  # type: ignore[arg-type]
    base = _when(may_be_better, lambda: better_of(problem, paper, plain, key, int(Part.ALL), 1.0, mesh), unchanged)
    climbs = promises | base.improved | insists

    def climb() -> Refinement:
        settings = STEPS, default_starts(problem), None, per_antenna, mesh
        return refinement(problem, base.precoders, jax.random.fold_in(key, 1), *settings)

    found = _when(climbs, climb, unchanged._replace(precoders=base.precoders))
    return TrueDesign(found.precoders, base.improved, climbs, found)


def climb_seconds(problem: Problem) -> float:
    """Roughly, on two CPU cores."""
    weights = [user.weight for user in problem.users]
    prefixes = 1 if is_traced(weights) else len({float(weight) for weight in weights})
    return 1e-6 * (STEPS * default_starts(problem) + _BATCHES + _PLAIN_BATCHES) * prefixes * step_work(problem)


def is_affordable(problem: Problem) -> bool:
    """Whether a climb that was not asked for may be made."""
    return len(problem.alphabet) <= limits.BOUNDED_STREAMS and climb_seconds(problem) <= _MOST_SECONDS


def _when(condition: Any, compute: Callable[[], Result], otherwise: Result) -> Result:
    """On the host, work that is not needed is not even compiled."""
    if is_traced(condition):
        return select(condition, only_if(condition, compute, otherwise), otherwise)
    return compute() if condition else otherwise


@padding_samples
@compiled("per_antenna")
def _inspected(
    problem: Problem, paper: Precoders, asymptotic_rate: Float[Array, ""], key: PRNGKeyArray, per_antenna: bool
) -> tuple[Precoders, Bool[Array, ""], Bool[Array, ""]]:
    """No precoding, whether it may be the better, and whether a climb promises a gain."""
    domain, estimator = Domain.around(problem, paper, per_antenna), Estimator.quick(problem)
    system, heaviest = domain.spheres.system, problem.weights.max()
    plain = domain.spheres.limited(system.to_modal(no_precoding(problem)))
    both = jnp.stack([domain.start, plain])

    def rate(modal: Modal, batch: Array) -> Array:
        return estimator.rate(problem, domain.precoders_of(modal), jax.random.fold_in(key, 2**30 + batch)) / heaviest

    def of_batch(index: Array) -> tuple[Array, Modal]:
        """No precoding takes the first batches once more."""
        return jax.value_and_grad(rate)(both[index // _BATCHES], index % _BATCHES)

    rates, gradients = lax.map(of_batch, jnp.arange(_BATCHES + _PLAIN_BATCHES))
    own, gradients = rates[:_BATCHES], jax.vmap(domain.kept)(gradients[:_BATCHES].conj())
    lead = own[:_PLAIN_BATCHES] - rates[_BATCHES:]
    is_ahead = lead.mean() > 4 * lead.std() / _PLAIN_BATCHES**0.5
    is_plain = abs2(both[0] - both[1])[problem.is_decoded].sum() <= 1e-8 * problem.powers.sum()

    # The slope along each user's sphere. Its mean's own scatter is taken off its square.
    radial = at_full_power(domain.start, jnp.ones(len(paper)))[None]
    slopes = gradients - radial * jnp.sum(radial.conj() * gradients, axis=(2, 3), keepdims=True).real
    slopes *= jnp.sqrt(problem.powers)[None, :, None, None]
    noise = slopes.var(axis=0).sum() / (_BATCHES - 1)
    has_many = sum(user.streams for user in problem.users if user.decoded) >= _MANY_STREAMS
    lightest = jnp.where(problem.weights > 0, problem.weights / heaviest, 1).min()
    least = jnp.maximum(_STEEP, has_many * _STEEP_AMONG_MANY * lightest)
    is_steep = abs2(slopes.mean(axis=0)).sum() - noise > least + _CHANCE * noise

    ceiling = weighted_bits_sent(problem)
    has_room = (own.mean() < ceiling / heaviest - LEAST_ROOM) & (rates.max() > LEAST_ROOM)
    # The slope says nothing at a saddle point, which no precoding can be, at a local maximum, or at an antenna's limit.
    is_blind = (asymptotic_rate > _NEARLY_SATURATED * ceiling) | is_plain | is_fixed(problem) | per_antenna
    return domain.precoders_of(plain), ~is_ahead & ~is_plain, has_room & (is_steep | is_blind)
