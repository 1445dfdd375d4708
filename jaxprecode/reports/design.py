"""A design, with its rates and those of no precoding."""

import dataclasses
import warnings
from typing import Any, Unpack

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.designs.optimize import Solution
from jaxprecode.designs.shape import is_shaped
from jaxprecode.designs.true_design import (
    SATURATED,
    UNASKED_STREAMS,
    Climb,
    Initial,
    Origin,
    Outcome,
    SearchOptions,
    Wishes,
)
from jaxprecode.errors import option
from jaxprecode.link.multilevel import FRAMES, USES
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.draws import Source, is_fixed
from jaxprecode.model.problem import Precoders, Problem, weighted_bits_sent
from jaxprecode.model.rate import Rate
from jaxprecode.reports.fits import fit_remarks
from jaxprecode.reports.rates import (
    as_remarks,
    asymptotic_column,
    exact_column,
    lmmse_column,
    misleading,
    rate_section,
    sample_error_section,
    without_true_rate,
)
from jaxprecode.reports.simulations import comparison_section
from jaxprecode.studies.design import DesignStudy, Request, study_design
from jaxprecode.studies.evaluation import Evaluation
from jaxprecode.text import MOST_REMARKS, Rank, Section, remark

_SCHEMES = {Origin.PAPER: "fap", Origin.NO_PRECODING: "np", Origin.INITIAL: "initial"}


@dataclasses.dataclass(frozen=True, slots=True)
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
    problem: Problem

    def __repr__(self) -> str:
        return self.text


@on_the_host("design can")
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
    per_antenna: bool = False,
    initial: Initial | None = None,
    **search: Unpack[SearchOptions],
) -> DesignReport:
    """`design`, with a report that compares it with no precoding: exactly, asymptotically and behind LMMSE.

    Args:
        problem: the users.
        key: draws starts, channels and noise.
        refine: False gives the paper's design alone, and True climbs the true rate in any case.
        exact: True rates the design again, as `exact_rate` does, and False leaves the true rate out.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.
        simulate: whether to add what `simulate_multilevel` delivers, also for both baselines.
        frames: of that simulation.
        uses: the channel uses of each frame.
        verbose: whether the text has every remark, and not only the five most important.
        shape: whether to choose Maxwell–Boltzmann shaping too. It is kept if the true rate gains.
        per_antenna: whether each antenna may send only its share of the user's power.
        initial: precoders to start from as well, one (tx, streams) array for each user, or a `Designer`.
        **search: further settings of `optimize`.

    Returns:
        The design with its figures. `print` shows the report.
    """
    refine, exact = (None if flag is None else bool(flag) for flag in (refine, exact))
    wishes = Wishes(
        refine=refine,
        shape=bool(shape),
        per_antenna=bool(per_antenna),
        initial=initial,
        mesh=mesh,
        on=on,
        search=search,
    )
    study = study_design(problem, key, Request(wishes, exact, (frames, uses) if simulate else None))
    section = design_section(study, verbose)
    return DesignReport(study.design.precoders, study.solution, section.summary, str(section), study.problem)


def design_section(study: DesignStudy, verbose: bool = False, most: int = MOST_REMARKS) -> Section:
    """The table with the `most` important remarks, or if `verbose` with all, and below them any simulation."""
    request, problem, solution = study.request, study.problem, study.solution
    rates: Any = study.rates
    plain_rate = float(solution.no_precoding_rate)
    columns = [
        asymptotic_column(problem, rates.asymptotic, plain_rate),
        lmmse_column(problem, rates.behind, study.plain.behind),
    ]
    if rates.true and study.plain.true:
        columns.insert(0, exact_column(problem, rates.true, bool(request.exact), study.plain.true.weighted_sum_rate))
        notes = _gain_section(study, rates.true, study.plain.true)
    else:
        notes = without_true_rate(problem, study.fits, request.exact)
    if study.uniform:
        uniform = _weighted_sums(study.uniform)
        columns = [column._replace(uniform=uniform[column.title]) for column in columns]
        notes += _shaping_section(study, uniform)
    notes += _outcome_section(study) + rate_section(problem, columns) + fit_remarks(study.fits)
    notes += sample_error_section(rates.sample_error) + _search_section(solution)
    if request.wishes.per_antenna:
        line = "No antenna sends more than its share of the user's power, in the design and in every baseline."
        notes += remark(Rank.ADVICE, line)
    has_levels = isinstance(rates.behind, Rate) and np.isfinite(problem.bits_sent).all()
    has_levels &= (
        problem.pilots is None and problem.is_decoded.all() and not any(stream.is_shaped for stream in problem.alphabet)
    )
    if not study.simulations and has_levels and len(problem.alphabet) <= limits.MULTISTAGE_STREAMS:
        line = f"The receiver multistage collects the joint rate with real codes: {option('simulate')} shows how much."
        notes += remark(Rank.DETAIL, line)
    verdict = {
        "per_antenna": request.wishes.per_antenna,
        "converged": bool(study.design.converged & getattr(rates.asymptotic, "converged", True)),
        "asymptotic_no_precoding_rate": plain_rate,
    }
    shown = (notes + Section(verdict)).shown(verbose, most)
    return shown + comparison_section(problem, study.simulations) if study.simulations else shown


def _gain_section(study: DesignStudy, true: Rate, plain: Rate) -> Section:
    gain = float(true.weighted_sum_rate - plain.weighted_sum_rate)
    error = float(true.weighted_standard_error**2 + plain.weighted_standard_error**2) ** 0.5
    doubts = misleading(study.problem, study.rates.asymptotic, true) if study.rates.asymptotic else []
    # A climb's gain is measured on common draws, and so can be sure where this one is not.
    has_gained = study.design.climb is not None and study.design.climb.outcome == Outcome.GAINED
    if gain <= (-2 if has_gained else 2) * error:
        doubts.insert(0, f"the design shows no true gain over no precoding ({gain:+.3f} ± {error:.3f} bit/s/Hz)")
    summary = {
        "exact_no_precoding_rate": plain.weighted_sum_rate,
        "exact_gain": gain,
        "exact_gain_standard_error": error,
    }
    return Section(summary) + as_remarks(doubts)


def _weighted_sums(rates: Evaluation) -> dict[str, float | None]:
    """By the column's title."""
    found = {"exact": rates.true, "asymptotic": rates.asymptotic, "lmmse": rates.behind}
    return {name: float(rate.weighted_sum_rate) if isinstance(rate, Rate) else None for name, rate in found.items()}


def _shaping_section(study: DesignStudy, uniform: dict[str, float | None]) -> Section:
    if study.solution.converged and not study.design.converged:
        warnings.warn("the search for shaping has not converged", stacklevel=1)
    is_kept = is_shaped(study.problem)
    entropies = [None if user.modulation.is_gaussian else float(user.entropy) for user in study.problem.users]
    summary: dict[str, Any] = {"shaped": is_kept, "entropies": entropies}
    summary |= {f"{name}_uniform_weighted_sum_rate": rate for name, rate in uniform.items()}
    line = "Beside each alphabet is its entropy. The uniform design and no precoding send equally likely points."
    return remark(
        Rank.OUTCOME, line if is_kept else "Shaping shows no gain, so all points stay equally likely.", summary
    )


def _outcome_section(study: DesignStudy) -> Section:
    """Which design this is, and why."""
    problem = study.problem
    climb: Any = study.design.climb
    outcome, origin = Outcome(int(climb.outcome)), Origin(int(climb.origin))
    has_climbed = outcome in (Outcome.NO_SURE_GAIN, Outcome.GAINED)
    has_gain = has_climbed and climb.tells_of_unseen
    summary = {
        "refined": outcome == Outcome.GAINED,
        "refined_from": _SCHEMES[origin],
        "refinement_gain": climb.unseen_gain if has_gain else None,
        "refinement_standard_error": climb.unseen_standard_error if has_gain else None,
    }
    searched = "the asymptotic design" if study.uniform and is_shaped(problem) else "the paper's design"
    rivals = {Origin.NO_PRECODING: "no precoding", Origin.INITIAL: "the initial design"}
    start = searched if origin == Origin.PAPER else f"{rivals[origin]}, which beats {searched}"
    if outcome == Outcome.UNTESTED:
        line = f"This is {start}, untested: above {UNASKED_STREAMS} streams, a climb waits for {option('refine')}."
        return remark(Rank.CAUTION, line, summary)
    if outcome == Outcome.NOT_ASKED:
        if study.solution.weighted_sum_rate > SATURATED * weighted_bits_sent(problem):
            line = f"This is {start}, whose rate is saturated and tells no precoders apart. Refining may gain."
            return remark(Rank.CAUTION, line, summary)
        return remark(Rank.OUTCOME, f"This is {start}, without refinement.", summary)
    if outcome == Outcome.LITTLE_TO_GAIN:
        return remark(Rank.OUTCOME, f"This is {start}: a test of the true rate shows little to gain.", summary)
    change = _gain_in_words(problem, climb)
    if outcome == Outcome.NO_SURE_GAIN:
        line = f"This is {start}: a climb on the true rate showed no sure gain ({change})."
        return remark(Rank.OUTCOME, line, summary)
    line = f"A climb on the true rate gained {change}, over {start}."
    if not climb.tells_of_unseen:
        return remark(Rank.CAUTION, f"{line} Too few of them are independent to tell the gain on others.", summary)
    return remark(Rank.OUTCOME, line, summary)


def _gain_in_words(problem: Problem, climb: Climb) -> str:
    if not climb.tells_of_unseen:
        return f"{climb.gain:+.3f} ± {climb.gain_standard_error:.3f} on these samples"
    unseen = "held-out samples" if problem.has_samples and not is_fixed(problem) else "new draws"
    return f"{climb.unseen_gain:+.3f} ± {climb.unseen_standard_error:.3f} on {unseen}"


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
