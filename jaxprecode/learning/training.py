"""Adam on the true rate, from a few draws of a few drops in each step. It needs no labels."""

import functools
import math
import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import bounded_vmap, take
from jaxprecode.asymptotic.system import System
from jaxprecode.designs.true_design import baseline_precoders
from jaxprecode.exact.batch import Batch, Wanted
from jaxprecode.exact.bounds import require_bounded
from jaxprecode.exact.few_draws import rate_on_draws
from jaxprecode.exact.rounds import Work, rate_round
from jaxprecode.learning.designer import Designer, Settings, Trial
from jaxprecode.learning.drops import Drops, count_of, pool_of
from jaxprecode.learning.features import TRAITS, View, view_of
from jaxprecode.learning.network import Network, precoders_of
from jaxprecode.learning.shapes import shape_of
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host, positive_count
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.padded_samples import power_of_two_from
from jaxprecode.model.precision import in_own_precision, single_precision_for
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.progress import reached

STEPS = 2000
_DROPS_IN_A_STEP, _DRAWS_OF_A_DROP = 16, 16
_LEARNING_RATE, _WARM_UP = 0.005, 0.05  # the latter is a share of the steps
_REPORTS = 10
_TRIAL_DRAWS = 2**14  # over all unseen drops


@on_the_host("train outside, and call the designer inside")
def train_designer(
    drops: Drops, key: PRNGKeyArray, *, per_antenna: bool = False, steps: int = STEPS, progress: bool = False
) -> Designer:
    """Train a network to maximise the mean over drops of the true weighted sum rate, Σ μ_k R_k / max μ.

    It holds a fifth of the drops out, up to 128, and ends by rating itself and no precoding on those. The rates are
    on a drop's samples if it has any, while the network reads only the statistics.

    Args:
        drops: a function from a key to a problem, which is called about a thousand times and may use NumPy; or a list
            of at least ten problems. They have the same antennas, streams and alphabets, and may differ in channels,
            powers, weights and the number of pilots.
        key: draws drops, the first network, channels, symbols and noise.
        per_antenna: whether each of a user's N_t antennas may send at most P / N_t. The baseline then keeps to that.
        steps: of Adam.
        progress: whether to print the rate to standard error, ten times on the way.

    Returns:
        The designer, with its mean true `rate` and the `baseline` on the unseen drops, in bit/s/Hz.
    """
    limits.require_at_most(positive_count(steps, "steps"), limits.STEPS, "steps")
    pool_key, network_key, step_key, trial_key = jax.random.split(key, 4)
    pool = pool_of(drops, pool_key)
    first, per_antenna = pool.members[0], bool(per_antenna)
    require_bounded(first)
    batch = Batch.quick(first)
    unseen_drops = count_of(pool.unseen)
    trial_draws = power_of_two_from(_TRIAL_DRAWS // unseen_drops)

    with single_precision_for(*pool.members):
        seen = jax.device_put(pool.seen)
        views, state = _begun(seen.without_samples(), network_key)
        for start in range(0, steps, stride := math.ceil(steps / _REPORTS)):
            stop = min(start + stride, steps)
            state, rate = _trained(state, seen, views, step_key, (start, stop, steps), batch, per_antenna)
            if not np.isfinite(rate):
                raise RuntimeError(f"training met NaN by step {stop}: compute in float64, or narrow the drops' SNRs")
            reached(f"step {stop} of {steps}")
            if progress:
                print(f"step {stop} of {steps}: {rate:.3f} bit/s/Hz on the training drops", file=sys.stderr, flush=True)
        trial = _tried(state.network, pool.unseen, trial_key, trial_draws, batch, per_antenna)

    settings = Settings(
        shape=shape_of(first),
        per_antenna=per_antenna,
        seen_drops=count_of(pool.seen),
        unseen_drops=unseen_drops,
        draws=unseen_drops * trial_draws,
    )
    ranges: Any = _ranges(np.asarray(views.traits))
    designer = in_own_precision(Designer(network=state.network, ranges=ranges, trial=trial, settings=settings))
    if designer.trial.means[2, 1] < 0:
        warnings.warn("the designer loses to no precoding: train for more steps, or on more drops", stacklevel=5)
    if progress:
        print(designer, file=sys.stderr, flush=True)
    return jax.device_put(designer)


class _State(NamedTuple):
    network: Network
    adam: Any


_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@compiled()
def _begun(drops: Problem, key: PRNGKeyArray) -> tuple[View, _State]:
    views = bounded_vmap(lambda drop: view_of(drop, System.of(drop)), drops, _DROPS_IN_A_STEP)
    entries = max(user.channel.tx for user in drops.users) * max(user.streams for user in drops.users)
    network = Network.drawn(key, views.features, entries)
    return views, _State(network=network, adam=_ADAM.init(network))


@compiled("batch", "per_antenna")
def _trained(
    state: _State,
    drops: Problem,
    views: View,
    key: PRNGKeyArray,
    span: tuple[Any, Any, Any],
    batch: Batch,
    per_antenna: bool,
) -> tuple[_State, Float[Array, ""]]:
    """After the steps from a start to a stop, of so many in all; and their mean weighted sum rate."""
    start, stop, steps = span
    batch = batch._replace(count=min(batch.count, _DRAWS_OF_A_DROP))

    def step(index: Array, carried: tuple[_State, Array]) -> tuple[_State, Array]:
        state, total = carried
        picking, drawing = jax.random.split(jax.random.fold_in(key, index))
        picked, own_views = take((drops, views), jax.random.randint(picking, (_DROPS_IN_A_STEP,), 0, count_of(drops)))

        def designed(network: Network) -> Precoders:
            def of_drop(drop: Problem, view: View) -> Precoders:
                return precoders_of(network, drop, System.of(drop), view, per_antenna)

            return jax.vmap(of_drop)(picked.without_samples(), own_views)

        precoders, pull_back = jax.vjp(designed, state.network)
        keys = jax.random.split(drawing, _DROPS_IN_A_STEP)
        rates, slopes = jax.vmap(functools.partial(_rate_and_slope, batch=batch))(picked, precoders, keys)
        direction, adam = _ADAM.update(*pull_back(slopes), state.adam)
        share = (index + 1) / (steps + 1)
        length = _LEARNING_RATE * jnp.minimum(share / _WARM_UP, 1) * (1 + jnp.cos(jnp.pi * share)) / 2
        network = jax.tree.map(lambda value, change: value + length * change, state.network, direction)
        return _State(network=network, adam=adam), total + rates.mean()

    state, total = loops.fori_loop(start, stop, step, (state, jnp.zeros(())))
    return state, total / (stop - start)


def _rate_and_slope(drop: Problem, precoders: Precoders, key: PRNGKeyArray, batch: Batch) -> tuple[Array, Precoders]:
    """The weighted sum rate on one batch, and this drop's part of the step's `jax.grad`."""
    work = Work(batches=1, every_prefix=False, wanted=Wanted(lower=False, slopes=True))
    sums, slopes = rate_round(batch, lambda varied: (drop, varied), precoders, key, 0, work)
    rate = sums.weighted_sum_rate(drop)
    return rate, jax.tree.map(lambda slope: slope / (drop.weights.max() * _DROPS_IN_A_STEP), slopes)


@compiled("draws", "batch", "per_antenna")
def _tried(network: Network, drops: Problem, key: PRNGKeyArray, draws: int, batch: Batch, per_antenna: bool) -> Trial:
    def of_drop(given: tuple[Problem, PRNGKeyArray]) -> tuple[Float[Array, "2 2+users"], Float[Array, " 2"]]:
        drop, own_key = given
        system = System.of(drop)
        learned = precoders_of(network, drop, system, view_of(drop, system), per_antenna)
        plain = baseline_precoders(drop, no_precoding(drop), per_antenna)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), learned, plain)
        rates = lax.map(lambda own: rate_on_draws(drop, own, own_key, jnp.inf, draws, batch, None), both)
        return jnp.column_stack([rates.sum_rate, rates.weighted_sum_rate, rates.user_rates]), rates.gap

    count = count_of(drops)
    rates, gaps = lax.map(of_drop, (drops, jax.random.split(key, count)))
    rates = jnp.concatenate([rates, rates[:, :1] - rates[:, 1:]], axis=1)
    half_gaps = jnp.append(gaps.mean(axis=0), gaps.mean(axis=0).sum()) / 2
    return Trial(means=rates.mean(axis=0), errors=rates.std(axis=0, ddof=1) / count**0.5 + half_gaps[:, None])


def _ranges(traits: Float[np.ndarray, "drops users traits"]) -> Float[np.ndarray, "2 users traits"]:
    """With a margin, so that hardly any new drop of the same family is refused. Few drops need a wider one."""
    share = max(0.1, 2 / len(traits) ** 0.5)
    margins = share * np.ptp(traits, axis=0) + np.array([[trait.slack for trait in TRAITS]])
    return np.stack([traits.min(axis=0) - margins, traits.max(axis=0) + margins])
