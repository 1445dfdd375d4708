"""The steps of any Optax optimiser."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, PyTree

from jaxprecode._jax.numerics import select
from jaxprecode.designs.ascent import Method, Move, Optimizer, Turn, Vector, as_vector, from_vector
from jaxprecode.errors import InputError

_PATIENCE = 30  # moves
_DAMPING, _RECOVERY = 0.93, 2.0  # of the steps, after a fall and after a new best value
_AT_REST = 0.01  # of the damping. Above it, a value below the best may be a dip that momentum causes on the way up


def best_of(optimizer: Optimizer, size: int) -> Method:
    """Keep the best point seen, until it no longer rises. Points have this `size`.

    Steps of a fixed length circle a maximum at that distance, so they are shortened while the value goes up and down.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def begin(point: Vector) -> _State:
        return _State(
            point=point,
            inner=_initial(optimizer, point),
            target=_Target(level=jnp.zeros(()), margin=jnp.zeros(())),
            last_value=jnp.zeros(()),
            damping=jnp.ones(()),
        )

    def step(state: _State, turn: Turn) -> Move:
        """The optimiser sees the slope: Adam would scale the gradient by a part that the projection undoes."""
        value = turn.trial.value
        is_best = value > turn.current.value
        best = jnp.where(turn.is_first, value, jnp.maximum(value, turn.current.value))
        revised = state.target.revised(best, has_fallen=value < state.last_value - turn.least_gain / 100)
        target = select(turn.is_first, _Target(level=value + jnp.abs(value), margin=jnp.abs(value)), revised)

        def loss_at(point: Vector) -> Array:
            return target.level - turn.value_at(point)

        change, inner = _update(optimizer, state.inner, state.point, target.level - value, -turn.trial.slope, loss_at)
        point = turn.project(state.point + state.damping * change)
        factor = jnp.where(is_best, _RECOVERY, jnp.where(value < state.last_value, _DAMPING, 1))
        is_level = jnp.abs(value - state.last_value) <= turn.least_gain / _PATIENCE
        following = _State(
            point=point, inner=inner, target=target, last_value=value, damping=jnp.minimum(state.damping * factor, 1)
        )
        return Move(
            state=following,
            proposal=point,
            accepts=is_best,
            is_step=True,
            patience=jnp.where(is_level | (state.damping < _AT_REST), _PATIENCE, jnp.inf),
            has_failed=jnp.isnan(value),
        )

    return Method(begin, step, starts_cold=True, searches_lines=_searches_lines(optimizer, size))


def on_leaves(optimizer: Optimizer, like: PyTree, units: Vector) -> Optimizer:
    """The same optimiser for vectors. It sees pytrees of real arrays, in these `units`, so it can tell leaves apart."""
    pairs = jax.tree.map(lambda leaf: jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf, like)
    optimizer = optax.with_extra_args_support(optimizer)

    def inward(vector: Vector, factors: Vector) -> PyTree:
        return from_vector(vector * factors, pairs)

    def outward(tree: Any) -> Any:
        return as_vector(tree) * units

    def update(gradient: Vector, state: Any, point: Any, value: Array, grad: Vector, value_fn: Any) -> Any:
        gradient, point = inward(gradient, units), inward(point, 1 / units)
        change, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda tree: value_fn(outward(tree))
        )
        return outward(change), state

    return optax.GradientTransformationExtraArgs(lambda point: optimizer.init(inward(point, 1 / units)), update)


def _initial(optimizer: Optimizer, point: Vector) -> optax.OptState:
    with _explained():
        return optimizer.init(point)


def _update(
    optimizer: Optimizer, state: Any, point: Vector, loss: Array, gradient: Vector, loss_at: Callable[..., Array]
) -> tuple[Vector, optax.OptState]:
    with _explained():
        return optimizer.update(gradient, state, point, value=loss, grad=gradient, value_fn=loss_at)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        message = (
            f"this Optax optimiser cannot step one set of parameters from a gradient, value and value_fn ({error})"
        )
        raise InputError(message) from error


class _Target(NamedTuple):
    """A guess at the maximum. The loss is the shortfall from it, as Polyak's steps aim at a loss of zero."""

    level: Float[Array, ""]
    margin: Float[Array, ""]  # over the best value, when the level was set

    def revised(self, best: Array, has_fallen: Array) -> "_Target":
        """The guess falls after a step that overshot, and rises once it is half reached."""
        is_near = best > self.level - self.margin / 2
        margin = self.margin * jnp.where(has_fallen, 0.5, 1.5)
        return select(has_fallen | is_near, _Target(best + margin, margin), self)


class _State(NamedTuple):
    point: Vector
    inner: optax.OptState
    target: _Target
    last_value: Float[Array, ""]
    damping: Float[Array, ""]


def _searches_lines(optimizer: Optimizer, size: int) -> bool:
    """Whether an optimiser evaluates further points. Optax does not say so, but tracing an update shows it."""
    asked = []

    def loss_at(point: Vector) -> Array:
        asked.append(True)
        return point.sum()

    jax.eval_shape(lambda x: _update(optimizer, _initial(optimizer, x), x, x.sum(), x, loss_at), jnp.zeros(size))
    return bool(asked)
