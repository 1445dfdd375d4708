"""What an optimiser returns."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprecode.design.ascent import Status, has_converged
from jaxprecode.model.problem import Precoders

_MESSAGES = {
    Status.SMALL_GAIN: "converged: the last steps gained less than the tolerance",
    Status.NO_ASCENT: "converged: no step gains more than the noise rule can resolve",
    Status.STEP_LIMIT: "not converged: the rate was still rising at the last step; raise max_steps",
    Status.FIXED_POINT_FAILED: "not converged: a fixed point failed; compute in float64",
    Status.NEVER_MOVED: "not converged: the search never moved up from its start, which is not stationary; "
    "change the optimiser or its step size",
}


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
