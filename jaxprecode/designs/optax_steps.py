"""The steps of any Optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int, PyTree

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

    def begin(point: Vector) -> _State:
        zero, never = jnp.zeros(()), jnp.zeros((), int)
        return _State(_Iterate.begin(optimizer, point), _Target(zero, zero), zero, never, never, zero + 1)

    def step(state: _State, turn: Turn) -> Move:
        value = turn.trial.value
        best = jnp.where(turn.is_first, value, jnp.maximum(value, turn.current.value))
        revised = state.target.revised(best, value < state.last_value - turn.least_gain / 100)
        target = select(turn.is_first, _Target(value + jnp.abs(value), jnp.abs(value)), revised)
        iterate, has_moved = state.iterate.stepped(optimizer, turn, target.level, state.damping)
        change = jnp.where(value > turn.current.value, _RECOVERY, jnp.where(value < state.last_value, _DAMPING, 1))
        has_settled = (state.damping < _AT_REST) | (jnp.abs(value - state.last_value) <= turn.least_gain / _PATIENCE)
        rest, stride = jnp.where(has_moved, 0, state.rest + 1), jnp.where(has_moved, state.rest + 1, state.stride)
        has_tried = (state.stride > 0) | (jnp.abs(turn.trial.slope).max() <= turn.least_gain)
        patience = jnp.where(has_tried & has_settled, _PATIENCE * jnp.maximum(state.stride, 1), jnp.inf)
        following = _State(iterate, target, value, rest, stride, jnp.minimum(state.damping * change, 1))
        return Move(following, iterate.point, value > turn.current.value, True, patience, has_failed=jnp.isnan(value))

    return Method(begin, step, starts_cold=True, searches_lines=_searches_lines(optimizer, size))


def on_leaves(optimizer: Optimizer, like: PyTree, units: Vector) -> Optimizer:
    """The same optimiser for vectors. It sees pytrees of real arrays, in these `units`, so it can tell leaves apart."""
    pairs = jax.tree.map(lambda leaf: jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf, like)
    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)

    def inward(vectors: Any, factors: Vector) -> PyTree:
        return jax.tree.map(lambda vector: from_vector(vector * factors, pairs), vectors)

    def outward(tree: Any) -> Any:
        is_pair = isinstance(tree, optax.LookaheadParams)
        return optax.LookaheadParams(*map(outward, tree)) if is_pair else as_vector(tree) * units

    def update(gradient: Vector, state: Any, point: Any, value: Array, grad: Vector, value_fn: Any) -> Any:
        gradient, point = inward(gradient, units), inward(point, 1 / units)
        change, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda tree: value_fn(outward(tree))
        )
        return outward(change), state

    return optax.GradientTransformationExtraArgs(lambda point: optimizer.init(inward(point, 1 / units)), update)


class _Iterate(NamedTuple):
    """Where an optimiser is. `optax.lookahead` keeps a fast and a slow point."""

    parameters: Vector | optax.LookaheadParams
    state: optax.OptState

    @classmethod
    def begin(cls, optimizer: Optimizer, point: Vector) -> "_Iterate":
        parameters = optax.LookaheadParams(point, point) if _looks_ahead(optimizer, point) else point
        return cls(parameters, optimizer.init(parameters))

    @property
    def point(self) -> Vector:
        return getattr(self.parameters, "fast", self.parameters)

    def stepped(self, optimizer: Optimizer, turn: Turn, level: Array, damping: Any = 1) -> tuple["_Iterate", Array]:
        """One projected step, and whether it had any length. The loss is the shortfall from `level`.

        The optimiser sees the slope and not the gradient. Adam would otherwise scale each coordinate by a part that the
        projection undoes, and stop short.
        """
        update, state = self.update(
            optimizer, level - turn.trial.value, -turn.trial.slope, lambda x: level - turn.value_at(x)
        )
        moved = jax.tree.map(lambda point, change: turn.project(point + damping * change), self.parameters, update)
        return _Iterate(moved, state), (getattr(update, "fast", update) != 0).any()

    def update(self, optimizer: Optimizer, loss: Array, gradient: Vector, loss_at: Callable[..., Array]) -> Any:
        if not isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.with_extra_args_support(optimizer)
        try:
            return optimizer.update(gradient, self.state, self.parameters, value=loss, grad=gradient, value_fn=loss_at)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"this Optax optimiser cannot step from a gradient, value and value_fn ({error}). "
                "If it holds optax.lookahead, put that outermost, around an optimiser that needs only gradients"
            ) from error


class _Target(NamedTuple):
    """A guess at the maximum. The loss is the shortfall from it, as Polyak's steps aim at a loss of zero."""

    level: Float[Array, ""]
    margin: Float[Array, ""]  # over the best value, when the level was set

    def revised(self, best: Array, has_fallen: Array) -> "_Target":
        """Lower after a step that overshot, and higher once it is half reached."""
        is_near = best > self.level - self.margin / 2
        margin = self.margin * jnp.where(has_fallen, 0.5, 1.5)
        return select(has_fallen | is_near, _Target(best + margin, margin), self)


class _State(NamedTuple):
    iterate: _Iterate
    target: _Target
    last_value: Float[Array, ""]
    rest: Int[Array, ""]  # steps since the last move, as `optax.MultiSteps` rests
    stride: Int[Array, ""]  # steps between the last two moves; zero before any
    damping: Float[Array, ""]


def _searches_lines(optimizer: Optimizer, size: int) -> bool:
    """Optax does not say so, but tracing an update shows it."""
    asked = []

    def loss_at(point: Vector) -> Array:
        asked.append(True)
        return point.sum()

    jax.eval_shape(lambda x: _Iterate.begin(optimizer, x).update(optimizer, x.sum(), x, loss_at), jnp.zeros(size))
    return bool(asked)


def _looks_ahead(optimizer: Optimizer, point: Vector) -> bool:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams(point, point))
    except (AttributeError, TypeError, ValueError):  # it takes one array only
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
