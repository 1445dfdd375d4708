"""The exact ergodic rate, by Monte Carlo over channels, symbols and noise."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import first_order_only
from jaxprecode._jax.numerics import full_precision, is_traced, real_vectors
from jaxprecode.exact.averages import Average, average
from jaxprecode.exact.bounds import RateBounds, rate_bounds
from jaxprecode.exact.estimators import Estimator, every_prefix_rate
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, nonnegative_array, positive_count
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import Source, joint_channel, on_source
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.sums import joint
from jaxprecode.text import summarised

PRECISION = 0.005
_PARTICLES = 128  # for a derivative
_BATCH_WORK, _DERIVATIVE_WORK, _DERIVATIVE_DRAWS = 2e4, 5e6, 2**14


@summarised("in bit/s/Hz")
class ExactRate(NamedTuple):
    """Ergodic rates in bit/s/Hz, each with the standard error of the Monte Carlo.

    Attributes:
        user_rates: under successive decoding from the lowest weight up.
        draws: the channel uses that were averaged.
        converged: whether the target precision was reached within `max_draws`.
    """

    sum_rate: Float[Array, ""]
    standard_error: Float[Array, ""]
    weighted_sum_rate: Float[Array, ""]
    weighted_standard_error: Float[Array, ""]
    user_rates: Float[Array, " users"]
    user_standard_errors: Float[Array, " users"]
    draws: Int[Array, ""]
    converged: Bool[Array, ""]


@checks_arguments
def exact_rate(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    precision: Scalar | None = None,
    max_draws: int = 2**22,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> ExactRate:
    """E_H I(d; y | H) by a sum over the joint alphabet of all users.

    Above 65,536 vectors it is the middle of `rate_bounds`, and each error includes half of their gap.

    The rates have derivatives in both modes, in memory that does not grow with the draws. Those of the full sum are
    the derivatives of the same draws. Beyond it there are first ones, from the posterior's error e = d − E[d | y]:
    ∂I/∂conj(B_k) = E[H_kᴴ A e e_kᴴ] nats, on at least as many draws as the rate. Standard errors count as constants.

    Args:
        problem: the users.
        precoders: one (tx, streams) array for each.
        key: draws channels, symbols and noise.
        precision: the standard error to reach, in bit/s/Hz, for the sum and for the heaviest user's weight.
            The default is 0.005, or that of `rate_bounds`.
        max_draws: stop at the end of the round that passes this many channel uses.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the draws among. The result does not depend on it.

    Returns:
        The sum, the weighted sum and each user's rate in bit/s/Hz, with their standard errors.

    Examples:
        >>> problem = jp.load_problem("paper", snr_db=5)
        >>> precoders = jp.no_precoding(problem)
        >>> print(f"{jp.exact_rate(problem, precoders, jax.random.key(0)).sum_rate:.1f}")
        4.2
    """
    most = min(positive_count(max_draws, "max_draws"), 2**30)
    given = on_source(problem, on), checked_precoders(problem, precoders)
    if not needs_bounds(problem):
        precision = nonnegative_array(PRECISION if precision is None else precision, "precision", 0)
        return _exact_rate(*given, key, precision, most, mesh)
    fixed = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, given)
    found = middle_of(bounds_for(fixed[0], fixed[1], key, precision=precision, max_draws=most, mesh=mesh))
    if not is_traced(given):
        return found
    message = "above 65,536 joint vectors, exact_rate has first derivatives only: weighted_sum_rate has second ones"
    return _differentiable(first_order_only(given, message), found, key, most, mesh)


def needs_bounds(problem: Problem) -> bool:
    return alphabet_size(problem.alphabet) > limits.JOINT_ALPHABET


def bounds_for(
    problem: Problem, precoders: Sequence[Any], key: PRNGKeyArray, *, precision: Any, **settings: Any
) -> RateBounds:
    """Bounds whose middle has this error, if one is given. That also buys a larger budget."""
    if precision is not None:
        settings |= {"precision": nonnegative_array(precision, "precision", 0) / 1.5, "budget": 10.0}
    return rate_bounds(problem, precoders, key, **settings)


def middle_of(bounds: RateBounds | ExactRate) -> ExactRate:
    """With half the gap added to each error. An exact rate is its own middle."""
    if isinstance(bounds, ExactRate):
        return bounds

    def middle(lower: Array, upper: Array, error: Array) -> tuple[Array, Array]:
        return (lower + upper) / 2, error + (upper - lower) / 2

    return ExactRate(
        *middle(bounds.lower, bounds.upper, bounds.standard_error),
        *middle(bounds.weighted_lower, bounds.weighted_upper, bounds.weighted_standard_error),
        *middle(bounds.user_lower, bounds.user_upper, bounds.user_standard_errors),
        bounds.draws,
        bounds.converged,
    )


@padding_samples
@compiled("mesh")
def _exact_rate(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, precision: Array, max_draws: int, mesh: Mesh | None
) -> ExactRate:
    users, count = len(problem.users), Estimator.full_sum(problem).count
    targets = jnp.full(users + 2, jnp.inf).at[:2].set(precision * jnp.array([1, problem.weights.max()]))
    total = _averaged(mesh, (problem, precoders), key, lax.stop_gradient(targets), max_draws / count)
    mean, error = jnp.maximum(total.mean, 0), total.standard_error
    return ExactRate(
        mean[0], error[0], mean[1], error[1], mean[2:], error[2:], total.batches * count, jnp.all(error <= targets)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _averaged(
    mesh: Mesh | None, given: tuple[Problem, Precoders], key: PRNGKeyArray, targets: Array, most: Any
) -> Average:
    problem, precoders = given

    def of_batch(key: PRNGKeyArray) -> Array:
        return Prefixes.of(problem).totals(every_prefix_rate(problem, precoders, key))

    return average(of_batch, key, targets, most, mesh)


@full_precision
def _averaged_tangent(mesh: Mesh | None, primals: Any, tangents: Any) -> tuple[Average, Average]:
    given, key, targets, most = primals
    estimator = Estimator.full_sum(given[0])
    found, rates, changes = _prefix_tangents(estimator, given, tangents[0], key, targets, most, mesh)

    def totals(weights: Array, rates: Array) -> Array:
        return Prefixes.of(given[0], weights).totals(rates)

    change = jax.jvp(totals, (given[0].weights, rates), (_reweighted(tangents[0][0]), changes))[1]
    return found, Average(np.zeros((), jax.dtypes.float0), change, jnp.zeros_like(found.spread))  # type: ignore[arg-type]


_averaged.defjvp(_averaged_tangent, symbolic_zeros=True)


@compiled("mesh")
def _differentiable(
    given: tuple[Problem, Precoders], found: ExactRate, key: PRNGKeyArray, max_draws: int, mesh: Mesh | None
) -> ExactRate:
    """The rates that were `found` for what is `given`, as a function of it. Its derivative compiles only once."""
    return _with_derivative(mesh, given, found, key, max_draws)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(
    mesh: Mesh | None, given: tuple[Problem, Precoders], found: ExactRate, key: PRNGKeyArray, max_draws: Any
) -> ExactRate:
    return found


@full_precision
def _particles_tangent(mesh: Mesh | None, primals: Any, tangents: Any) -> tuple[ExactRate, ExactRate]:
    given, found, key, max_draws = primals
    problem, users = given[0], len(given[1])
    estimator = Estimator(256, _PARTICLES).within(problem, _BATCH_WORK / users)
    paid = min(_DERIVATIVE_WORK / (users * estimator.work(problem)), _DERIVATIVE_DRAWS)
    most, targets = jnp.clip(paid, found.draws, max_draws) / estimator.count, jnp.full(users + 2, -1.0)
    changes = _prefix_tangents(estimator, given, tangents[0], key, targets, most, mesh)[2]
    columns = Prefixes.of(problem).totals(changes)
    weighted = columns[1] + found.user_rates @ _reweighted(tangents[0][0])
    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.typeof(leaf).to_tangent_aval().dtype), found)
    return found, still._replace(sum_rate=columns[0], weighted_sum_rate=weighted, user_rates=columns[2:])


_with_derivative.defjvp(_particles_tangent, symbolic_zeros=True)


def _prefix_tangents(
    estimator: Estimator,
    given: tuple[Problem, Precoders],
    tangents: Any,
    key: PRNGKeyArray,
    targets: Array,
    most: Any,
    mesh: Mesh | None,
) -> tuple[Average, Float[Array, " prefixes"], Float[Array, " prefixes"]]:
    """The average of the totals, each prefix's rate, and its change along the `tangents` of what is `given`.

    The loop has no reverse mode, so it averages each prefix's gradient beside its rate, in constant memory.
    """
    (leaves, structure), changes = jax.tree.flatten(given), jax.tree.leaves(tangents, is_leaf=_is_fixed)
    moved = {place: change for place, change in enumerate(changes) if not _is_fixed(change)}
    prefixes, users = Prefixes.of(given[0]), len(given[1])

    def as_reals(arrays: dict[int, Array]) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(real_vectors(array.ravel()) for array in arrays.values())])

    def of_batch(key: PRNGKeyArray) -> Array:
        def drawn(varied: dict[int, Array]) -> tuple[Problem, Array, joint.Draws]:
            problem, precoders = jax.tree.unflatten(structure, (varied.get(n, leaf) for n, leaf in enumerate(leaves)))
            draws = estimator.draw(problem, key)
            return problem.without_samples(), joint_channel(draws.channels, precoders), draws._replace(channels=())

        shared, pull_back = jax.vjp(drawn, {n: leaves[n] for n in moved})

        def of_prefix(members: Array) -> tuple[Array, Array]:
            rate, slopes = jax.value_and_grad(estimator.prefix_rate, (0, 1, 2))(*shared, members, key)
            return rate, as_reals(jax.tree.map(jnp.conj, *pull_back(slopes)))

        rates, gradients = lax.map(of_prefix, prefixes.members)
        return jnp.concatenate([prefixes.totals(rates), rates, gradients.ravel()])

    extra = users * (1 + len(as_reals({n: leaves[n] for n in moved})))
    batches, mean, spread = average(of_batch, key, jnp.pad(targets, (0, extra), constant_values=jnp.inf), most, mesh)
    columns, rates, gradients = jnp.split(mean, [users + 2, 2 * users + 2])
    return Average(batches, columns, spread[: users + 2]), rates, gradients.reshape(users, -1) @ as_reals(moved)


def _reweighted(tangent: Problem) -> Float[Array, " users"]:
    return jnp.stack([jnp.zeros(()) if _is_fixed(user.weight) else user.weight for user in tangent.users])


def _is_fixed(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)
