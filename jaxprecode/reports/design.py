"""A design, with its rates and those of no precoding."""

import dataclasses
import warnings
from typing import Any, TypedDict, Unpack

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.design.optimize import Solution
from jaxprecode.design.refine import Refinement
from jaxprecode.design.search import MethodChoice
from jaxprecode.errors import command, option
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.link.multilevel import FRAMES, USES
from jaxprecode.model import limits
from jaxprecode.model.channels import FitQuality
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.draws import Source
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.reports.rates import (
    asymptotic_column,
    lmmse_column,
    rate_section,
    sample_error_section,
    samples_column,
    truth_column,
    unchecked,
)
from jaxprecode.reports.simulations import comparison_section
from jaxprecode.studies.design import DesignStudy, Request, study_design
from jaxprecode.studies.evaluation import LINE_OF_SIGHT, Unavailable
from jaxprecode.sums.noise import NoiseRule
from jaxprecode.text import Section


class SearchOptions(TypedDict, total=False):
    method: MethodChoice
    starts: int | None
    initial: Matrices | None
    max_steps: int
    tolerance: Scalar
    rule: NoiseRule
    full_search: bool
    per_antenna: bool


@dataclasses.dataclass(frozen=True)
class DesignReport:
    """What `jaxprecode design` finds. `print` shows the report.

    Attributes:
        precoders: the design, refined if that was asked for and gained.
        solution: what `optimize` gave: on samples, if that design was kept.
        summary: the figures, under the names that `--json` gives them.
        text: the report.
    """

    precoders: Precoders
    solution: Solution
    summary: dict[str, Any]
    text: str

    def __repr__(self) -> str:
        return self.text


@on_the_host("optimize and exact_rate can")
def design_report(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    refine: bool = False,
    exact: bool | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
    simulate: bool = False,
    frames: int = FRAMES,
    uses: int = USES,
    **search: Unpack[SearchOptions],
) -> DesignReport:
    """Run `optimize`, and compare its design with no precoding: asymptotically, exactly and behind LMMSE.

    Args:
        problem: the users.
        key: draws starts, channels and noise.
        refine: whether to continue on the exact rate.
        exact: True gives the exact rate a full budget, and False leaves it out. The default is a short budget.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.
        simulate: whether to add what `simulate_multilevel` delivers, also for both baselines.
        frames: of that simulation.
        uses: the channel uses of each frame.
        **search: the settings of `optimize`.

    Returns:
        The design with its figures. `print` shows the report.
    """
    request = Request(dict(search), refine, exact, on, (frames, uses) if simulate else None)
    study = study_design(problem, key, request, mesh)
    section = design_section(study)
    return DesignReport(study.precoders, study.solution, section.summary, str(section))


def design_section(study: DesignStudy) -> Section:
    request, problem, solution, rates = study.request, study.problem, study.solution, study.asymptotic
    plain_rate, notes = study.plain_rate, _search_section(solution)
    if (gain := study.gain_on_samples) is not None:
        outcome = f"gains {gain:.3f} over the model's on others, and is kept" if gain > 0 else "is no better on others"
        summary = {"designed_on": "samples" if gain > 0 else "model", "gain_on_unseen_samples": gain}
        notes += Section(summary, [f"A design on three quarters of the samples {outcome}."])
    line = "No antenna sends more than its share of the user's power, in the design and in every baseline."
    notes += Section({"per_antenna": request.per_antenna}, [line] * request.per_antenna)
    if study.refinement is not None:
        notes += _refinement_section(problem, study.refinement)
    columns = [asymptotic_column(problem, rates, plain_rate)]
    if study.on_samples:
        columns.append(samples_column(problem, study.on_samples[0], study.on_samples[1].weighted_sum_rate))
    if study.true:
        columns.append(truth_column(problem, study.true[0], study.true[1], rates, bool(request.wants_true_rate)))
    elif request.exact is None:
        notes += unchecked()
    columns.append(lmmse_column(problem, *study.lmmse))
    is_saturated = rates.user_rates is not None and rates.user_rates.sum() > 0.995 * problem.bits_sent.sum()
    if is_saturated and not needs_bounds(problem) and not request.refine:
        line = f"The asymptotic rate is saturated, and no longer tells precoders apart: {option('refine')} may gain."
        notes += Section({}, [line])
    has_levels = not isinstance(study.lmmse[0], Unavailable) and np.isfinite(problem.bits_sent).all()
    if study.simulations:
        notes += comparison_section(problem, study.simulations)
    elif has_levels and len(problem.alphabet) <= limits.MULTISTAGE_STREAMS:
        line = f"The receiver multistage collects the joint rate with real codes: {option('simulate')} shows how much."
        notes += Section({}, [line])
    verdict = {
        "converged": bool(solution.converged & rates.converged),
        "no_precoding_rate": plain_rate,
        "gain_over_no_precoding": float(rates.weighted_sum_rate) - plain_rate,
    }
    fits = fit_section(problem, study.fits, not request.refine)
    return fits + rate_section(problem, columns) + sample_error_section(study.sample_error) + notes + Section(verdict)


def _search_section(solution: Solution) -> Section:
    if not solution.converged:
        warnings.warn(solution.message, stacklevel=1)
    summary = {
        "stop_reason": solution.message,
        "steps": solution.steps,
        "kkt_residual": solution.kkt_residual,
        "multipliers": solution.multipliers,
    }
    line = f"The search took {solution.steps} steps and {solution.message} (KKT residual {solution.kkt_residual:.2g})."
    return Section(summary, ["", line])


def _refinement_section(problem: Problem, found: Refinement) -> Section:
    summary = {
        "refined": bool(found.improved),
        "refinement_gain": found.gain,
        "refinement_standard_error": found.gain_standard_error,
    }
    line = (
        f"Refinement changed the exact rate by {found.gain:+.3f} ± {found.gain_standard_error:.3f} on unseen "
        f"{'samples' if problem.has_samples else 'draws'}, so it is {'kept' if found.improved else 'not kept'}."
    )
    return Section(summary, [line])


def fit_section(problem: Problem, fits: dict[int, FitQuality], advise_refining: bool = True) -> Section:
    """How well the model fits each user who has samples."""
    lines = [
        f"User {number}: the model fits {fit.explained:.0%} of the correlation; "
        f"the mean holds {fit.mean_power:.0%} of the power, and a steady ray {fit.steady_power:.0%}."
        for number, fit in fits.items()
    ]
    if advise_refining and any(fit.steady_power > LINE_OF_SIGHT for fit in fits.values()):
        lines.append(
            "A strong steady ray (line of sight) is outside the model, so its asymptotic rates mislead here. "
            + _advice(problem)
        )
    rows = [{"user": number, **fit._asdict(), "steady_power": fit.steady_power} for number, fit in fits.items()]
    return Section({"fit": rows}, lines)


def _advice(problem: Problem) -> str:
    """Name only the commands that take a problem of this size."""
    antennas = len(problem.users) * max(user.channel.tx for user in problem.users)
    takes_it = {
        command("design --refine", "refine"): not needs_bounds(problem),
        command("adapt"): antennas <= limits.ADAPTED_ANTENNAS,
    }
    commands = " or ".join(name for name, fits in takes_it.items() if fits)
    return f"Go by the true rate, and tune on the samples with {commands}." if commands else "Go by the true rate."
