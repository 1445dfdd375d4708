"""A climb on the true rate from the caller's own precoders."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.derivatives import without_derivative
from jaxprecode.designs.contest import STEPS, Rules
from jaxprecode.designs.winners import Request, default_starts, winners
from jaxprecode.exact.bounds import require_bounded
from jaxprecode.model import limits
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.model.types import Matrices
from jaxprecode.text import summarised


@summarised()
class Refinement(NamedTuple):
    """The outcome of `refine`. Rates are true weighted sum rates, on draws that the climb has not seen.

    Attributes:
        precoders: the refined ones if `improved`, and otherwise those given.
        improved: whether they gain beyond chance, and do not surely lose on the held-out samples.
        rate_before: of the given precoders.
        gain: of the refined precoders over them, on the same draws. On samples it is that on the held-out ones.
        gain_standard_error: from the Monte Carlo, and from the number of held-out samples.
    """

    precoders: Precoders
    improved: Bool[Array, ""]
    rate_before: Float[Array, ""]
    gain: Float[Array, ""]
    gain_standard_error: Float[Array, ""]


@checks_arguments
def refine(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    on: Source | None = None,
    steps: int = STEPS,
    starts: int | None = None,
    per_antenna: bool = False,
) -> Refinement:
    """Climb the true weighted sum rate from `precoders`, as `design` does from the paper's.

    A user who precodes per group keeps its groups, or its real U_Tᴴ B, so the result has an asymptotic rate too.

    Args:
        problem: the users.
        precoders: where to begin: one (tx, streams) array for each user.
        key: draws starts, channels, symbols and noise.
        on: "model" or "samples", which is the default where there are any. Of four or more, a quarter is held out.
        steps: gradient steps of the best ascent. The others stop after 30 % of them.
        starts: how many ascents, the first from `precoders`. The default is up to 8 for small problems, or else 1.
        per_antenna: whether the refined precoders keep to a limit on each antenna, as in `optimize`.

    Returns:
        The better precoders, and the gain in bit/s/Hz on unseen draws.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "refine has no derivative: differentiate the rate of design, or exact_rate"
    )
    require_bounded(problem)
    starts = default_starts(problem) if starts is None else starts
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    limits.require_at_most(positive_count(steps, "steps"), limits.STEPS, "steps")
    given = checked_precoders(problem, precoders)
    request = Request(candidates=[given, given], insists=True, steps=steps)
    rules = Rules(starts=starts, per_antenna=bool(per_antenna), shapes=False, mesh=None)
    ((best, _, verdict),) = winners(on_source(problem, on), [request], key, rules)
    return Refinement(
        precoders=best,
        improved=verdict.is_kept,
        rate_before=verdict.rates.weighted_sum_rate[verdict.base],
        gain=verdict.gain.unseen,
        gain_standard_error=verdict.gain.whole_unseen_error,
    )
