"""One design, and every rate by which its report compares it with no precoding. Nothing here makes text."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import Rates
from jaxprecode.design.optimize import Solution, optimize
from jaxprecode.design.refine import require_refinable
from jaxprecode.design.schemes import design_scheme
from jaxprecode.design.true_design import TrueDesign, is_affordable, true_design
from jaxprecode.link.multilevel import MultilevelSimulation, require_multilevel, simulate_multilevel
from jaxprecode.model.channels import FitQuality
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.groups import plain_precoders
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.projections import per_antenna
from jaxprecode.receivers.ergodic import ReceiverRate
from jaxprecode.studies.evaluation import (
    TrueRate,
    Unavailable,
    best_sum,
    budgeted_lmmse_rate,
    budgeted_rates,
    fits_of,
    true_rate_method,
)
from jaxprecode.studies.sample_error import SampleError, measured_error, rough_error
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule

# From a label and the number of steps: a context that gives a function to advance them.
Progress = Callable[..., contextlib.AbstractContextManager[Any]]


class Request(NamedTuple):
    """What is asked for, as in `design_report`."""

    search: dict[str, Any]
    refine: bool | None = None
    exact: bool | None = None
    on: Source | None = None
    simulation: tuple[int, int] | None = None  # frames, and uses in each

    @property
    def per_antenna(self) -> bool:
        return bool(self.search.get("per_antenna"))

    @property
    def rule(self) -> NoiseRule:
        return self.search.get("rule", DEFAULT_RULE)

    @property
    def wants_true_rate(self) -> bool | None:
        """A climb that is asked for is judged by the true rate, and so asks for that too."""
        return True if self.exact is None and self.refine else self.exact


@dataclasses.dataclass(frozen=True)
class DesignStudy:
    """Each pair of rates is that of the design, and that of no precoding."""

    request: Request
    problem: Problem  # with only the samples that were drawn from
    fits: dict[int, FitQuality]
    solution: Solution
    found: TrueDesign | None  # None if the paper's design was asked for, or a climb would take too long
    precoders: Precoders
    plain: Precoders
    asymptotic: Rates  # of the design alone, on the model
    true: tuple[TrueRate, ...]  # empty if they were left out
    lmmse: tuple[ReceiverRate | Unavailable, ...]
    sample_error: SampleError  # in the sum
    simulations: dict[str, MultilevelSimulation]  # by scheme


def study_design(
    problem: Problem,
    key: PRNGKeyArray,
    request: Request,
    mesh: Mesh | None = None,
    progress: Progress = lambda *_, **__: contextlib.nullcontext(lambda *_: None),
    keep: Callable[[Solution, Precoders], None] = lambda *_: None,
) -> DesignStudy:
    """Design, then evaluate. `keep` gets the precoders as soon as there are any, and again once they are refined."""
    drawn = on_source(problem, request.on)
    if request.refine:
        require_refinable(problem)
    if request.simulation:
        require_multilevel(problem, *request.simulation)

    def baseline(scheme: str, key: PRNGKeyArray) -> Precoders:
        """As it is sent, and under the design's own limit."""
        sent = (
            plain_precoders(problem) if scheme == "np" else design_scheme(scheme, problem, key, on=request.on).precoders
        )
        return jax.device_get(tuple(map(per_antenna, sent, problem.powers)) if request.per_antenna else sent)

    with progress("Designing"):
        solution = jax.device_get(optimize(problem, key, mesh=mesh, **request.search))
    precoders, found = solution.precoders, None
    keep(solution, precoders)

    if request.refine or (request.refine is None and is_affordable(drawn)):
        with progress("Refining on the true rate"):
            settings = request.per_antenna, bool(request.refine), mesh
            found = jax.device_get(true_design(drawn, precoders, solution.weighted_sum_rate, key, *settings))
        keep(solution, precoders := found.precoders)

    with progress("Evaluating"):
        true_rate, both = true_rate_method(drawn, request.wants_true_rate), (precoders, baseline("np", key))
        # Begun first, so that they run while the other programs compile or load.
        true = tuple(true_rate(drawn, each, key, mesh=mesh) for each in both) if true_rate else ()
        asymptotic = budgeted_rates(problem.without_samples(), precoders, request.rule, bool(request.exact))
        lmmse, true = tuple(budgeted_lmmse_rate(drawn, each, key, mesh) for each in both), jax.device_get(true)
        error = (
            measured_error(drawn, precoders, key)
            if true and drawn.has_samples
            else rough_error(problem, precoders, best_sum(problem, *true[:1], asymptotic))
        )

    simulations = {}
    if request.simulation:
        (frames, uses), link_key = request.simulation, jax.random.fold_in(key, 2)
        for scheme in ("fap", "np", "gp"):
            with progress(f"Simulating {scheme}", frames) as advance:
                sent = precoders if scheme == "fap" else baseline(scheme, link_key)
                on_frame = lambda _, name=scheme: advance(name, 1)  # noqa: E731
                simulations[scheme] = simulate_multilevel(
                    drawn, sent, link_key, frames, uses=uses, mesh=mesh, on_frame=on_frame
                )
    return DesignStudy(
        request, drawn, fits_of(problem), solution, found, *both, asymptotic, true, lmmse, error, simulations
    )
