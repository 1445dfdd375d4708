"""A design, with its rates and those of no precoding."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.designs.optimize import Solution
from jaxprecode.designs.search import MethodChoice
from jaxprecode.designs.shape import is_shaped
from jaxprecode.designs.true_design import SATURATED, climb_seconds
from jaxprecode.errors import option
from jaxprecode.exact.monte_carlo import middle_of
from jaxprecode.link.multilevel import FRAMES, USES
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.draws import Source, holds_out
from jaxprecode.model.problem import Precoders, Problem, weighted_bits_sent
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.reports.fits import fit_remarks
from jaxprecode.reports.rates import (
    as_remarks,
    asymptotic_column,
    exact_column,
    figures_on_samples,
    lmmse_column,
    misleading,
    rate_section,
    sample_error_section,
    without_true_rate,
)
from jaxprecode.reports.simulations import comparison_section
from jaxprecode.studies.design import DesignStudy, Request, Shaping, study_design
from jaxprecode.studies.evaluation import Unavailable, rates_on_samples
from jaxprecode.sums.noise import NoiseRule
from jaxprecode.text import MOST_REMARKS, Rank, Section, remark


class SearchOptions(TypedDict, total=False):
    method: MethodChoice
    starts: int | None
    initial: Matrices | None
    max_steps: int
    tolerance: Scalar
    rule: NoiseRule
    full_search: bool
    per_antenna: bool


class _OnDemand:
    """A field that takes a function in place of its value, and calls it when it is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, record: Any, value: dict[str, Any] | Callable[[], dict[str, Any]]) -> None:
        vars(record)[self.name] = value

    def __get__(self, record: Any, owner: type) -> Any:
        if record is None:
            return self
        if callable(value := vars(record)[self.name]):
            vars(record)[self.name] = value()
        return vars(record)[self.name]


@dataclasses.dataclass(frozen=True)
class DesignReport:
    """What `jaxprecode design` finds. `print` shows the report.

    Attributes:
        precoders: the design.
        solution: what `optimize` gave, from which the design went on.
        summary: the figures, under the names that `--json` gives them.
        text: the report.
        problem: the users, with any shaping that was chosen. The precoders are for these.
    """

    precoders: Precoders
    solution: Solution
    summary: dict[str, Any]
    text: str
    problem: Problem | None = None

    def __repr__(self) -> str:
        return self.text


DesignReport.summary = _OnDemand("summary")  # type: ignore[assignment,misc]  # in the class, it would be a default


@on_the_host("optimize and exact_rate can")
def design_report(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    refine: bool | None = None,
    exact: bool | None = None,
    on: Source | None = None,
    mesh: Mesh | None = None,
    simulate: bool = False,
    frames: int = FRAMES,
    uses: int = USES,
    verbose: bool = False,
    shape: bool = False,
    **search: Unpack[SearchOptions],
) -> DesignReport:
    """Design for the true rate, and compare with no precoding: exactly, asymptotically and behind LMMSE.

    It runs `optimize`, tests the true gradient there, and goes on with `refine` where that promises a gain.

    Args:
        problem: the users.
        key: draws starts, channels and noise.
        refine: False gives the paper's design alone, and True climbs the true rate in any case.
        exact: True gives the exact rate a full budget, and False leaves it out. The default is a short budget.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.
        simulate: whether to add what `simulate_multilevel` delivers, also for both baselines.
        frames: of that simulation.
        uses: the channel uses of each frame.
        verbose: whether the text has every remark, and not only the five most important.
        shape: whether to choose Maxwell–Boltzmann shaping too, as `shape` does. It is kept if the true rate gains.
        **search: the settings of `optimize`.

    Returns:
        The design with its figures. `print` shows the report.
    """
    request = Request(dict(search), refine, exact, on, (frames, uses) if simulate else None, shape)
    study = study_design(problem, key, request, mesh)
    section = design_section(study, verbose)
    summary: Any = functools.partial(whole_summary, study, section)
    return DesignReport(study.precoders, study.solution, summary, str(section), study.problem)


def design_section(study: DesignStudy, verbose: bool = False, most: int = MOST_REMARKS) -> Section:
    """The table with the `most` important remarks, or if `verbose` with all, and below them any simulation."""
    request, problem, solution, rates = study.request, study.problem, study.solution, study.asymptotic
    plain_rate = float(solution.no_precoding_rate)
    columns = [asymptotic_column(problem, rates, plain_rate), lmmse_column(problem, *study.lmmse)]
    if study.true:
        plain = middle_of(study.true[1]).weighted_sum_rate
        columns.insert(0, exact_column(problem, study.true[0], bool(request.wants_true_rate), plain))
        notes = _gain_section(study)
    else:
        notes = without_true_rate(problem, study.fits, request.exact)
    if study.shaping:
        uniform = _uniform_rates(study.shaping)
        columns = [column._replace(uniform=uniform[column.title]) for column in columns]
        notes += _shaping_section(study, study.shaping)
    notes += _outcome_section(study) + rate_section(problem, columns) + fit_remarks(study.fits)
    notes += sample_error_section(study.sample_error) + _search_section(solution)
    if request.per_antenna:
        line = "No antenna sends more than its share of the user's power, in the design and in every baseline."
        notes += remark(Rank.ADVICE, line)
    has_levels = not isinstance(study.lmmse[0], Unavailable) and np.isfinite(problem.bits_sent).all()
    has_levels &= problem.is_decoded.all() and not any(stream.is_shaped for stream in problem.alphabet)
    if not study.simulations and has_levels and len(problem.alphabet) <= limits.MULTISTAGE_STREAMS:
        line = f"The receiver multistage collects the joint rate with real codes: {option('simulate')} shows how much."
        notes += remark(Rank.DETAIL, line)
    verdict = {
        "per_antenna": request.per_antenna,
        "converged": bool((study.shaping.search if study.shaping else solution).converged & rates.converged),
        "no_precoding_rate": plain_rate,
        "gain_over_no_precoding": float(rates.weighted_sum_rate) - plain_rate,
    }
    shown = (notes + Section(verdict)).shown(verbose, most)
    return shown + comparison_section(problem, study.simulations) if study.simulations else shown


def whole_summary(study: DesignStudy, section: Section) -> dict[str, Any]:
    """With the asymptotic rates on samples, which take time and which the text does not show."""
    request, problem = study.request, study.problem
    pairs = (problem, study.precoders), (study.shaping.uniform.problem if study.shaping else problem, study.plain)
    own, plain = (rates_on_samples(*each, request.rule, bool(request.exact)) for each in pairs)
    baseline = {"samples_no_precoding_rate": plain.weighted_sum_rate} if plain else {}
    return section.summary | figures_on_samples(problem, own) | baseline


def _gain_section(study: DesignStudy) -> Section:
    true, plain = map(middle_of, study.true)
    gain = float(true.weighted_sum_rate - plain.weighted_sum_rate)
    error = float(true.weighted_standard_error**2 + plain.weighted_standard_error**2) ** 0.5
    doubts = misleading(study.problem, study.asymptotic, study.true[0])
    # A climb's gain is measured on common draws, and so can be sure where this one is not.
    has_gained = study.found is not None and study.found.climb.improved
    if gain <= (-2 if has_gained else 2) * error:
        doubts.insert(0, f"the design shows no true gain over no precoding ({gain:+.3f} ± {error:.3f} bit/s/Hz)")
    summary = {
        "exact_no_precoding_rate": plain.weighted_sum_rate,
        "exact_gain": gain,
        "exact_gain_standard_error": error,
    }
    return Section(summary) + as_remarks(doubts)


def _uniform_rates(shaping: Shaping) -> dict[str, float | None]:
    """The uniform design's weighted sum in each column."""
    true = shaping.uniform.true
    found: dict[str, Any] = {
        "exact": true and middle_of(true),
        "asymptotic": shaping.asymptotic,
        "lmmse": shaping.lmmse,
    }
    rates = {name: getattr(own, "weighted_sum_rate", None) for name, own in found.items()}
    return {name: None if rate is None else float(rate) for name, rate in rates.items()}


def _shaping_section(study: DesignStudy, shaping: Shaping) -> Section:
    if not shaping.search.converged:
        warnings.warn(f"the search for shaping has {shaping.search.message}", stacklevel=1)
    is_kept = is_shaped(study.problem)
    entropies = [None if user.modulation.is_gaussian else float(user.entropy) for user in study.problem.users]
    uniform = _uniform_rates(shaping)
    summary = {"shaped": is_kept, "entropies": entropies, "uniform_weighted_sum_rate": uniform["asymptotic"]}
    summary |= {f"{name}_uniform_weighted_sum_rate": uniform[name] for name in ("exact", "lmmse")}
    line = "Beside each alphabet is its entropy. The uniform design and no precoding send equally likely points."
    return remark(
        Rank.OUTCOME, line if is_kept else "Shaping shows no gain, so all points stay equally likely.", summary
    )


def _outcome_section(study: DesignStudy) -> Section:
    """Which design this is, and why."""
    problem, found = study.problem, study.found
    climb = found.climb if found and found.has_climbed else None
    is_kept = bool(climb and climb.improved)
    design = "the asymptotic design" if study.shaping and is_shaped(problem) else "the paper's design"
    summary: dict[str, Any] = {
        "refined": is_kept,
        "refined_from": "np" if found and found.from_plain else "fap",
        "refinement_gain": climb and climb.gain,
        "refinement_standard_error": climb and climb.gain_standard_error,
    }
    if problem.has_samples:
        gain = 0.0 if climb is None else climb.gain if is_kept else min(climb.gain, 0.0)
        summary |= {"designed_on": "samples" if is_kept else "model", "gain_on_unseen_samples": gain}
    if found is None and study.request.refine is None:
        line = (
            f"This is {design}, untested: a climb on the true rate would take about "
            f"{climb_seconds(problem) / 60:.0f} minutes. See {option('refine')}."
        )
        return remark(Rank.CAUTION, line, summary)
    if found is None:
        if study.solution.weighted_sum_rate > SATURATED * weighted_bits_sent(problem):
            line = f"This is {design}, whose rate is saturated and tells no precoders apart. Refining may gain."
            return remark(Rank.CAUTION, line, summary)
        return remark(Rank.OUTCOME, f"This is {design}, without refinement.", summary)
    if climb is None:
        return remark(Rank.OUTCOME, f"This is {design}: a test of the true rate shows little to gain.", summary)
    start = f"no precoding, which beats {design}" if found.from_plain else design
    unseen = "held-out samples" if holds_out(problem) else "new draws"
    change = f"{climb.gain:+.3f} ± {climb.gain_standard_error:.3f} on {unseen}"
    line = (
        f"A climb on the true rate gained {change}, over {start}."
        if is_kept
        else f"This is {start}: a climb on the true rate showed no sure gain ({change})."
    )
    return remark(Rank.OUTCOME, line, summary)


def _search_section(solution: Solution) -> Section:
    if not solution.converged:
        warnings.warn(solution.message, stacklevel=1)
    summary = {
        "stop_reason": solution.message,
        "steps": solution.steps,
        "kkt_residual": solution.kkt_residual,
        "multipliers": solution.multipliers,
    }
    line = (
        f"The paper's search took {solution.steps} steps and {solution.message} "
        f"(KKT residual {solution.kkt_residual:.2g})."
    )
    return remark(Rank.DETAIL, line, summary)
