"""One design, and every rate by which its report compares it with no precoding. Nothing here makes text."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from jaxprecode.designs.optimize import Solution
from jaxprecode.designs.schemes import design_scheme
from jaxprecode.designs.shape import has_points_to_shape
from jaxprecode.designs.true_design import Design, Progress, Wishes, baseline_precoders, designed
from jaxprecode.errors import InputError
from jaxprecode.link.multilevel import MultilevelSimulation, require_multilevel, simulate_multilevel
from jaxprecode.model.channels import FitQuality
from jaxprecode.model.draws import on_source
from jaxprecode.model.groups import with_undecoded_of
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.rate import Rate
from jaxprecode.progress import stage
from jaxprecode.projections import per_antenna
from jaxprecode.studies.evaluation import Evaluation, Rating, evaluate, fits_of, for_a_report
from jaxprecode.sums.noise import DEFAULT_RULE


class Request(NamedTuple):
    """What is asked for, as in `design_report`."""

    wishes: Wishes
    exact: bool | None = None
    simulation: tuple[int, int] | None = None  # frames, and uses in each


@dataclasses.dataclass(frozen=True, kw_only=True)
class DesignStudy:
    """A design with the columns of its report."""

    request: Request
    design: Design
    solution: Solution
    problem: Problem  # the design's, with only the samples that were drawn from
    fits: dict[int, FitQuality]
    rates: Evaluation
    plain: Evaluation  # of no precoding with equally likely points, whose asymptotic rate the solution has
    uniform: Evaluation | None  # of the best design without shaping, if shaping was asked for
    simulations: dict[str, MultilevelSimulation]  # by scheme


def study_design(
    problem: Problem,
    key: PRNGKeyArray,
    request: Request,
    progress: Progress = stage,
    keep: Callable[[Problem, Solution, Precoders], None] = lambda *_: None,
) -> DesignStudy:
    """Design, then evaluate. `keep` gets the precoders as soon as there are any, and again once they are final."""
    wishes = request.wishes
    if wishes.shape and request.simulation:
        raise InputError("the multilevel link cannot take probabilistic shaping: ber sends shaped QAM")
    if request.simulation:
        require_multilevel(problem, *request.simulation)
    if wishes.shape and not has_points_to_shape(problem):
        warnings.warn("there is nothing to shape: that needs points of several energies, as in 16qam", stacklevel=1)

    design = designed(problem, key, wishes, is_rated=request.exact is not False, progress=progress, keep=keep)
    solution: Solution = jax.device_get(design.solution)
    keep(design.problem, solution, design.precoders)
    uniform = design.uniform or design
    plain = jax.device_get(baseline_precoders(uniform.problem, solution.precoders, wishes.per_antenna))
    rating = Rating(
        exact=request.exact if design.rate else for_a_report(problem, request.exact),
        every_user=bool(request.exact),
        glances_at_lmmse=True,
        rule=wishes.search.get("rule", DEFAULT_RULE),
        mesh=wishes.mesh,
    )

    def evaluated(sender: Design, precoders: Precoders, true: Rate | None, rating: Rating = rating) -> Evaluation:
        return evaluate(on_source(sender.problem, wishes.on), precoders, key, rating, true=jax.device_get(true))

    with progress("Evaluating"):
        rates = evaluated(design, design.precoders, design.rate)
        plain_rates = evaluated(uniform, plain, design.baseline, rating._replace(asymptotic=None))
        uniform_rates = evaluated(uniform, uniform.precoders, uniform.rate) if wishes.shape else None
    return DesignStudy(
        request=request,
        design=design,
        solution=solution,
        problem=on_source(design.problem, wishes.on),
        fits=fits_of(problem),
        rates=rates,
        plain=plain_rates,
        uniform=uniform_rates,
        simulations=_simulations(design, plain, key, request, progress),
    )


def _simulations(
    design: Design, plain: Precoders, key: PRNGKeyArray, request: Request, progress: Progress
) -> dict[str, MultilevelSimulation]:
    """Of the design and both baselines, which keep to the design's own limit."""
    if request.simulation is None:
        return {}
    problem, wishes = design.problem, request.wishes
    frames, uses = request.simulation
    key = jax.random.fold_in(key, 2)
    gaussian = design_scheme("gp", problem, key, on=wishes.on).precoders
    if wishes.per_antenna:
        gaussian = tuple(map(per_antenna, gaussian, problem.powers))
    schemes = {"fap": design.precoders, "np": plain, "gp": with_undecoded_of(problem, plain, gaussian)}
    simulations = {}
    for scheme, sent in schemes.items():
        with progress(f"Simulating {scheme}", frames) as advance:
            on_frame = lambda _, name=scheme: advance(name, 1)  # noqa: E731
            simulations[scheme] = simulate_multilevel(
                problem, sent, key, frames, uses=uses, on=wishes.on, mesh=wishes.mesh, on_frame=on_frame
            )
    return simulations
