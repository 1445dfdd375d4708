"""The true rate on a fixed number of draws. It has no loop that runs to a target, so JAX differentiates it directly."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.parallel import map_members
from jaxprecode.exact.batch import Batch
from jaxprecode.exact.derivative import checked_order
from jaxprecode.exact.rounds import BATCHES
from jaxprecode.model import limits
from jaxprecode.model.padded_samples import padding_samples, power_of_two_from
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.rate import Rate, rate_of
from jaxprecode.model.types import Scalar
from jaxprecode.model.uses import Portion


def rate_on_draws(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    precision: Scalar,
    draws: int,
    batch: Batch,
    mesh: Mesh | None,
) -> Rate:
    """It has converged if its error is under the `precision`. One draw has no scatter, and so an infinite error."""
    limits.require_at_most(draws, limits.DRAWS, "draws")
    batch = batch._replace(count=min(batch.count, power_of_two_from(draws)))
    return _rate_on_draws(*checked_order((problem, precoders), batch), key, precision, draws, batch, mesh)


@padding_samples
@compiled("draws", "batch", "mesh")
def _rate_on_draws(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    precision: Scalar,
    draws: int,
    batch: Batch,
    mesh: Mesh | None,
) -> Rate:
    prefixes, batches = Prefixes.of(problem), -(-draws // batch.count)
    portions = min(BATCHES, power_of_two_from(batches))
    round_draws = portions * batch.count

    def of_batch(index: Array | int) -> tuple[Float[Array, "2 2+users"], Float[Array, " 2+users"]]:
        """The sums of both bounds, and of the square of their middle."""
        number, place = divmod(index, portions)
        portion = Portion(place, portions, jnp.minimum(draws - number * round_draws, round_draws))
        uses = batch.uses(problem, jax.random.fold_in(key, number) if batches > portions else key, portion)
        channel = batch.narrowed(problem, uses, precoders)
        bits = lax.map(lambda members: batch.differentiable(problem, channel, uses, members), prefixes.members)
        sums = bits @ uses.weights
        middles = jax.vmap(prefixes.totals, 1)(lax.stop_gradient(bits).mean(axis=1))
        totals = jax.vmap(prefixes.totals, 1)(sums, sums[:, ::-1])
        return totals, uses.weights @ middles**2

    if batches == 1:
        sums, squares = of_batch(0)
    else:
        sums, squares = (part.sum(axis=0) for part in map_members(jax.checkpoint(of_batch), jnp.arange(batches), mesh))
    middle = sums.mean(axis=0) / draws
    lower, upper = lax.stop_gradient(sums / draws)
    gaps = jnp.abs(upper - lower)
    variance = jnp.maximum(lax.stop_gradient(squares / draws - middle**2), 0)
    errors = jnp.sqrt(variance / (draws - 1)) if draws > 1 else jnp.full_like(variance, jnp.inf)
    is_precise = (errors[0] <= precision) & (errors[1] <= precision * problem.weights.max())
    return rate_of("exact", middle, errors + gaps / 2, gap=gaps[0], draws=draws, converged=is_precise)
