"""The default steps: L-BFGS directions, with projected backtracking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.numerics import select
from jaxprecode.designs.ascent import Method, Move, Turn, Vector, length

_MEMORY, _PATIENCE = 8, 3
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.4  # shares of the point's length


class Curvature(NamedTuple):
    """The last steps s and falls y of the slope, newest first, scaled so that sᵀy = 1.

    It is the compact form of Byrd, Nocedal and Schnabel: a few products, where the usual recursion is two loops.
    """

    steps: Float[Array, "memory n"]
    falls: Float[Array, "memory n"]
    inverse: Float[Array, "memory memory"]  # of the lower triangle of S Yᵀ

    @classmethod
    def unknown(cls, size: int, memory: int = _MEMORY) -> "Curvature":
        return cls(jnp.zeros((memory, size)), jnp.zeros((memory, size)), jnp.zeros((memory, memory)))

    def with_pair(self, step: Vector, fall: Vector) -> "Curvature":
        step, fall = (each / jnp.sqrt(jnp.sum(step * fall)) for each in (step, fall))
        column = -self.inverse @ (self.steps @ fall)
        inverse = jnp.vstack([jnp.eye(1, len(column)), jnp.column_stack([column, self.inverse])[:-1, :-1]])
        return Curvature(jnp.vstack([step, self.steps[:-1]]), jnp.vstack([fall, self.falls[:-1]]), inverse)

    def forgotten_if(self, condition: Bool[Array, ""]) -> "Curvature":
        """Pairs count only through the inverse, so their long rows need no clearing."""
        return self._replace(inverse=jnp.where(condition, 0, self.inverse))

    @property
    def is_remembered(self) -> Bool[Array, " memory"]:
        return jnp.diag(self.inverse) != 0

    def direction(self, slope: Vector, metric: Vector | None = None) -> Vector:
        """The inverse of the estimated Hessian's negative, times the slope.

        The `metric` is a diagonal first guess at that inverse. The default is not finite before the first pair.
        """
        shares = self.inverse @ (self.steps @ slope)
        rest = (slope - shares @ self.falls) * (1 / jnp.sum(self.falls[0] ** 2) if metric is None else metric)
        return rest + ((shares - self.falls @ rest) @ self.inverse) @ self.steps


class _State(NamedTuple):
    curvature: Curvature
    step: Vector
    is_steepest: Bool[Array, ""]
    rejections: Int[Array, ""]


def _begin(point: Vector) -> _State:
    return _State(
        curvature=Curvature.unknown(len(point)),
        step=0 * point,
        is_steepest=jnp.array(True),
        rejections=jnp.zeros((), int),
    )


def _step(state: _State, turn: Turn) -> Move:
    """Accept a trial that gains a share of what the slope promised. Otherwise shorten the step, then try the slope."""
    current, trial, is_first = turn.current, turn.trial, turn.is_first
    promised = jnp.sum(current.slope * state.step)
    accepts = is_first | (trial.value > current.value + 0.01 * promised)
    moved = trial.point - current.point
    fall = current.slope - trial.slope
    is_concave = jnp.sum(moved * fall) > 1e-4 * length(moved) * length(fall)
    curvature = select(accepts & ~is_first & is_concave, state.curvature.with_pair(moved, fall), state.curvature)

    # The slope can be a closed form and the value an estimate. Near the maximum, a fall where it still rises is noise.
    is_noise = (promised < 100 * turn.least_gain) & (jnp.sum(trial.slope * state.step) > 0)
    is_futile = is_noise | (promised <= turn.least_gain / 2)
    is_hopeless = ~accepts & (is_futile | (state.rejections >= jnp.where(state.is_steepest, 3, 1)))
    is_shortened = ~accepts & ~is_hopeless

    point, slope = select(accepts, (trial.point, trial.slope), (current.point, current.slope))
    size = jnp.where(length(point) > 0, length(point), 1)
    curved = curvature.direction(slope)
    is_curved = accepts & (is_first | is_concave) & (jnp.sum(curved * slope) > 0) & jnp.isfinite(length(curved))
    reach = jnp.where(is_first, _FIRST_STEP * size, jnp.where(accepts, 2, 1) * length(state.step))
    steepest = slope * reach / jnp.where(length(slope) > 0, length(slope), 1)
    step = jnp.where(is_shortened, 0.3 * state.step, jnp.where(is_curved, curved, steepest))
    step *= jnp.minimum(1, _LONGEST_STEP * size / length(step))

    following = _State(
        curvature=curvature,
        step=step,
        is_steepest=jnp.where(is_shortened, state.is_steepest, ~is_curved),
        rejections=jnp.where(is_shortened, state.rejections + 1, 0),
    )
    return Move(
        state=following,
        proposal=point + step,
        accepts=accepts,
        is_step=accepts,
        patience=_PATIENCE,
        is_stuck=is_hopeless & state.is_steepest,
    )


LBFGS = Method(_begin, _step)
