"""What an optimiser returns."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode.asymptotic.system import Modal
from jaxprecode.design.objective import Point, Spheres
from jaxprecode.model.problem import Precoders


class Status(enum.IntEnum):
    """Why an optimiser stopped. The first two count as converged."""

    SMALL_GAIN = 0
    NO_ASCENT = 1
    STEP_LIMIT = 2
    FIXED_POINT_FAILED = 3
    NEVER_MOVED = 4


_MESSAGES = {
    Status.SMALL_GAIN: "converged: the last steps gained less than the tolerance",
    Status.NO_ASCENT: "converged: no step gains more than the noise rule can resolve",
    Status.STEP_LIMIT: "not converged: the rate was still rising at the last step; raise max_steps",
    Status.FIXED_POINT_FAILED: "not converged: a fixed point failed; compute in float64",
    Status.NEVER_MOVED: "not converged: the search never moved up from its start, which is not stationary; "
    "change the optimiser or its step size",
}


def has_converged(status: Int[Array, ""]) -> Bool[Array, ""]:
    return status <= int(Status.NO_ASCENT)


class Solution(NamedTuple):
    """A design. Rates are asymptotic, in bit/s/Hz.

    Attributes:
        precoders: one (tx, streams) array for each user, within its power.
        weighted_sum_rate: on other noise nodes than those that the design was tuned on.
        no_precoding_rate: the same without precoding.
        history: the rate at the winning start and after each step, on the tuning nodes. Its length is fixed,
            so the last value repeats after entry `steps`.
        steps: the steps taken from the winning start.
        kkt_residual: ‖∇ − κ B‖ / ‖∇‖. Integration error keeps it near 0.01.
        multipliers: κ_k, the rate that one more unit of each user's power would add.
        status: a `Status` code, which `message` puts into words.
    """

    precoders: Precoders
    weighted_sum_rate: Float[Array, ""]
    no_precoding_rate: Float[Array, ""]
    history: Float[Array, " entries"]
    steps: Int[Array, ""]
    kkt_residual: Float[Array, ""]
    multipliers: Float[Array, " users"]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return has_converged(self.status)

    @property
    def message(self) -> str:
        return _MESSAGES[Status(int(self.status))]


RUNNING = -1  # a status that no result has


class Ascent(NamedTuple):
    """The ascent from one start."""

    modal: Modal
    rate: Float[Array, ""]
    history: Float[Array, " entries"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    limit: Int[Array, ""]  # of steps

    @classmethod
    def begin(cls, start: Modal, max_steps: int) -> "Ascent":
        """Before the start is evaluated, which is step zero."""
        steps, status, limit = (jnp.array(value, int) for value in (-1, RUNNING, max_steps))
        return cls(start, jnp.array(-jnp.inf, float), jnp.zeros(max_steps + 1), steps, status, limit)

    def after(self, earlier: "Ascent") -> "Ascent":
        """With the history of the ascent that led to its start."""
        entries = jnp.arange(len(self.history))
        history = jnp.where(entries < earlier.steps, earlier.history, jnp.roll(self.history, earlier.steps))
        return self._replace(history=history, steps=earlier.steps + self.steps)

    def recorded(self, rate: Float[Array, ""]) -> "Ascent":
        """With one more step in the history."""
        history = jnp.where(jnp.arange(len(self.history)) > self.steps, rate, self.history)
        return self._replace(history=history, steps=self.steps + 1)

    def gain_over(self, steps: int | Int[Array, ""]) -> Float[Array, ""]:
        """The rise over the last `steps` steps, or infinity before that many were taken."""
        return jnp.where(self.steps >= steps, self.rate - self.history[jnp.maximum(self.steps - steps, 0)], jnp.inf)

    def stopped(self, failed: Array, small_gain: Array, no_ascent: Array | bool = False) -> "Ascent":
        """With the status of the first reason to stop that holds."""
        reasons = [failed, small_gain, jnp.asarray(no_ascent), self.steps >= self.limit]
        codes = [Status.FIXED_POINT_FAILED, Status.SMALL_GAIN, Status.NO_ASCENT, Status.STEP_LIMIT]
        return self._replace(status=jnp.select(reasons, list(map(int, codes)), RUNNING).astype(int))

    def checked_for_movement(self, spheres: Spheres, slope: Point) -> "Ascent":
        """A search never moved if it gained next to nothing, and its best point is not stationary."""
        is_stuck = (self.rate - self.history[0] <= spheres.least_gain(self.rate, 1e-3)) & spheres.is_steep(
            slope, self.rate
        )
        is_stuck &= self.status != int(Status.FIXED_POINT_FAILED)
        return self._replace(status=jnp.where(is_stuck, int(Status.NEVER_MOVED), self.status))
