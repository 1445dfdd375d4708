"""One way to step with any Optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import optax
from jax import Array

from jaxprecode.design.objective import Point, Spheres

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def is_optimizer(candidate: Any) -> bool:
    return isinstance(candidate, Optimizer)


class OptaxIterate(NamedTuple):
    """Where an optimiser is. `optax.lookahead` keeps a fast and a slow point."""

    parameters: Point | optax.LookaheadParams
    state: optax.OptState

    @classmethod
    def begin(cls, optimizer: Optimizer, point: Point) -> "OptaxIterate":
        parameters = optax.LookaheadParams(point, point) if _looks_ahead(optimizer, point) else point
        return cls(parameters, optimizer.init(parameters))

    @property
    def point(self) -> Point:
        return getattr(self.parameters, "fast", self.parameters)

    def stepped(
        self, optimizer: Optimizer, spheres: Spheres, value: Array, gradient: Point, loss: Callable[[Point], Array]
    ) -> tuple["OptaxIterate", Array]:
        """One projected step down `loss`, and whether it had any length. Polyak's steps need a positive `value`."""
        if not isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.with_extra_args_support(optimizer)
        try:
            update, state = optimizer.update(
                gradient, self.state, self.parameters, value=value, grad=gradient, value_fn=loss
            )
            moved = jax.tree.map(lambda point, change: spheres.project(point + change), self.parameters, update)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"this Optax optimiser cannot step from a gradient, value and value_fn ({error}). "
                "If it holds optax.lookahead, put that outermost, around an optimiser that needs only gradients"
            ) from error
        return OptaxIterate(moved, state), (getattr(update, "fast", update) != 0).any()


def _looks_ahead(optimizer: Optimizer, point: Point) -> bool:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams(point, point))
    except (AttributeError, TypeError, ValueError):  # it takes one array only
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
