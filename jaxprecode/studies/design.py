"""One design, and every rate by which its report compares it with no precoding. Nothing here makes text."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import Rates
from jaxprecode.designs.optimize import Solution, optimize
from jaxprecode.designs.refine import require_refinable
from jaxprecode.designs.schemes import design_scheme
from jaxprecode.designs.shape import ShapedDesign, has_points_to_shape, shaped_from, without_shaping
from jaxprecode.designs.true_design import TrueDesign
from jaxprecode.errors import InputError
from jaxprecode.link.multilevel import MultilevelSimulation, require_multilevel, simulate_multilevel
from jaxprecode.model.channels import FitQuality
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.groups import plain_precoders, with_undecoded_of
from jaxprecode.model.problem import Precoders, Problem, with_shaping_as_data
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
from jaxprecode.studies.shaping import Candidate, Refiner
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
    shape: bool = False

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


class Shaping(NamedTuple):
    """The asymptotic search for shaping, and the uniform design that its result is held against."""

    search: ShapedDesign
    uniform: Candidate
    asymptotic: Rates
    lmmse: ReceiverRate | Unavailable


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
    shaping: Shaping | None = None  # if it was asked for. No precoding is then uniform


def study_design(
    problem: Problem,
    key: PRNGKeyArray,
    request: Request,
    mesh: Mesh | None = None,
    progress: Progress = lambda *_, **__: contextlib.nullcontext(lambda *_: None),
    keep: Callable[[Problem, Solution, Precoders], None] = lambda *_: None,
) -> DesignStudy:
    """Design, then evaluate. `keep` gets the precoders as soon as there are any, and again once they are refined."""
    problem = without_shaping(problem) if request.shape else problem
    drawn = on_source(problem, request.on)
    if request.shape and request.simulation:
        raise InputError("the multilevel link cannot take probabilistic shaping: ber sends shaped QAM")
    if request.refine:
        require_refinable(problem)
    if request.simulation:
        require_multilevel(problem, *request.simulation)

    def baseline(scheme: str, key: PRNGKeyArray) -> Precoders:
        """As it is sent, and under the design's own limit."""
        sent = (
            plain_precoders(problem) if scheme == "np" else design_scheme(scheme, problem, key, on=request.on).precoders
        )
        sent = tuple(map(per_antenna, sent, problem.powers)) if request.per_antenna else sent
        return jax.device_get(with_undecoded_of(problem, solution.precoders, sent))

    with progress("Designing"):
        solution = jax.device_get(optimize(problem, key, mesh=mesh, **request.search))
    keep(problem, solution, solution.precoders)

    true_rate = true_rate_method(drawn, request.wants_true_rate)
    refiner = Refiner(key, true_rate, request.refine, request.on, request.per_antenna, mesh)
    with progress("Refining on the true rate"):
        # True rates are begun early, so that they run while the other programs compile or load.
        plain = refiner.rated(Candidate(drawn, baseline("np", key), None, None))
        best = refiner.refined(problem, solution)
    keep(problem, solution, best.precoders)

    def other_rates(own: Candidate) -> tuple[Rates, ReceiverRate | Unavailable]:
        statistics = with_shaping_as_data(own.problem.without_samples())
        asymptotic = budgeted_rates(statistics, own.precoders, request.rule, bool(request.exact))
        return asymptotic, budgeted_lmmse_rate(own.problem, own.precoders, key, mesh)

    shaping = None
    if request.shape:
        if not has_points_to_shape(problem):
            warnings.warn("there is nothing to shape: that needs points of several energies, as in 16qam", stacklevel=1)
        with progress("Shaping"):
            shaped = shaped_from(problem, solution, key, request.rule, request.per_antenna, mesh)
            uniform = refiner.rated(best)
            shaping = Shaping(shaped, uniform, *other_rates(uniform))
            best = refiner.better_of(shaped, uniform)
        keep(best.problem, solution, best.precoders)

    with progress("Evaluating"):
        precoders, rated = best.precoders, (refiner.rated(best).true, plain.true)
        asymptotic, behind = other_rates(best)
        lmmse = behind, budgeted_lmmse_rate(drawn, plain.precoders, key, mesh)
        true = tuple(each for each in rated if each is not None)
        error = (
            measured_error(best.problem, precoders, key)
            if true and drawn.has_samples
            else rough_error(problem, precoders, best_sum(problem, *jax.device_get(true[:1]), asymptotic))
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
    rates = plain.precoders, asymptotic, jax.device_get(true), lmmse, error
    return DesignStudy(
        request, best.problem, fits_of(problem), solution, best.found, precoders, *rates, simulations, shaping
    )
