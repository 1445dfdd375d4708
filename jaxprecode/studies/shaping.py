"""The shaped design for the true rate, beside the uniform one that it must beat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.designs.shape import ShapedDesign, is_shaped
from jaxprecode.designs.true_design import TrueDesign, is_affordable, true_design
from jaxprecode.exact.monte_carlo import middle_of
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Precoders, Problem, with_shaping_as_data
from jaxprecode.studies.evaluation import TrueRate


class Candidate(NamedTuple):
    """Alphabets with their precoders."""

    problem: Problem  # with only the samples that are drawn from
    precoders: Precoders
    found: TrueDesign | None  # None if no climb was asked for, or one would take too long
    true: TrueRate | None


class Refiner(NamedTuple):
    """How an asymptotic design is taken to the true rate, and rated on it."""

    key: PRNGKeyArray
    true_rate: Callable[..., TrueRate] | None
    refine: bool | None = None
    on: Source | None = None
    per_antenna: bool = False
    mesh: Mesh | None = None

    def refined(self, problem: Problem, design: Any) -> Candidate:
        """From a result of `optimize` or `shape`."""
        drawn, found = on_source(problem, self.on), None
        if self.refine or (self.refine is None and is_affordable(drawn)):
            given = with_shaping_as_data(drawn), design.precoders, design.weighted_sum_rate
            found = jax.device_get(true_design(*given, self.key, self.per_antenna, bool(self.refine), self.mesh))
        return Candidate(drawn, (found or design).precoders, found, None)

    def rated(self, candidate: Candidate) -> Candidate:
        if self.true_rate is None or candidate.true is not None:
            return candidate
        problem = with_shaping_as_data(candidate.problem)
        return candidate._replace(true=self.true_rate(problem, candidate.precoders, self.key, mesh=self.mesh))

    def better_of(self, shaped: ShapedDesign, uniform: Candidate) -> Candidate:
        """The `uniform` one, which is rated, stays where the asymptotic rate promised a gain that is not there."""
        if not is_shaped(shaped.problem):
            return uniform
        own = self.rated(self.refined(shaped.problem, shaped))
        if own.true is None or uniform.true is None:
            return own
        return max(uniform, own, key=lambda each: float(middle_of(each.true).weighted_sum_rate))  # type: ignore[arg-type]
