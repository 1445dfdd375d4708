"""A design, with its rates and those of no precoding."""

import dataclasses
import warnings
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode.asymptotic.sum_rate import design_rates
from jaxprecode.design.optimize import Solution, optimize
from jaxprecode.design.refine import refine as refine_design
from jaxprecode.design.refine import require_refinable
from jaxprecode.design.search import MethodChoice
from jaxprecode.errors import option
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.link.multilevel import FRAMES, USES, require_multilevel
from jaxprecode.model import limits
from jaxprecode.model.checks import on_the_host
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.groups import plain_precoders
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.types import Matrices, Scalar
from jaxprecode.reports.exact import is_quick, true_rate, truth_column, unchecked
from jaxprecode.reports.fit import fit_section
from jaxprecode.reports.lmmse import lmmse_column, quick_lmmse_rate
from jaxprecode.reports.multilevel import compared_on_the_link
from jaxprecode.reports.rate_table import asymptotic_column, rate_section
from jaxprecode.reports.runner import Runner
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule
from jaxprecode.text import Section


class SearchOptions(TypedDict, total=False):
    method: MethodChoice
    starts: int | None
    initial: Matrices | None
    max_steps: int
    tolerance: Scalar
    rule: NoiseRule
    full_search: bool


@dataclasses.dataclass(frozen=True)
class DesignReport:
    """What `jaxprecode design` finds. `print` shows the report.

    Attributes:
        precoders: the design, refined if that was asked for and gained.
        solution: what `optimize` gave.
        summary: the figures, under the names that `--json` gives them.
        text: the report.
    """

    precoders: Precoders
    solution: Solution
    summary: dict[str, Any]
    text: str

    def __str__(self) -> str:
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
    return run_design(Runner(mesh), problem, key, refine, exact, on, dict(search), (frames, uses) if simulate else None)


def run_design(
    runner: Runner,
    problem: Problem,
    key: PRNGKeyArray,
    refine: bool,
    exact: bool | None,
    on: Source | None,
    search: dict[str, Any],
    simulation: tuple[int, int] | None = None,  # frames and uses
) -> DesignReport:
    drawn, statistics, rule = on_source(problem, on), problem.without_samples(), search.get("rule", DEFAULT_RULE)
    if refine:
        require_refinable(problem)
    if simulation:
        require_multilevel(problem, *simulation)
    is_asked = bool(exact or (exact is None and refine))
    is_exact = is_asked or (exact is None and is_quick(drawn))
    mesh, progress = runner

    with progress("Designing"):
        plain = jax.device_get(plain_precoders(statistics))
        # Begun first, so that it runs while the search's programs compile or load.
        plain_exact = true_rate(runner, drawn, plain, key, is_asked) if is_exact else None
        solution = jax.device_get(optimize(statistics, key, mesh=mesh, **search))
    precoders, plain_rate, notes = solution.precoders, float(solution.no_precoding_rate), _search_section(solution)
    if refine:
        with progress("Refining on the exact rate"):
            precoders, refinement = _refined(drawn, precoders, jax.random.fold_in(key, 1))
        notes += refinement

    with progress("Evaluating"):
        rates = jax.device_get(design_rates(statistics, precoders, rule, True)[0])
        found = true_rate(runner, drawn, precoders, key, is_asked) if is_exact else None
        lmmse, plain_lmmse = (quick_lmmse_rate(runner, drawn, each, key) for each in (precoders, plain))
        columns = [asymptotic_column(rates, plain_rate)]
        if found and plain_exact:
            columns.append(truth_column(drawn, found, plain_exact, rates, is_asked))
        elif exact is None:
            notes += unchecked()
        columns.append(lmmse_column(drawn, lmmse, plain_lmmse))
        table = rate_section(drawn, columns)
    if not needs_bounds(problem) and not refine and rates.user_rates.sum() > 0.995 * problem.bits_sent.sum():
        notes += Section(
            {}, [f"The asymptotic rate is saturated, and no longer tells precoders apart: {option('refine')} may gain."]
        )
    if simulation:
        notes += compared_on_the_link(runner, drawn, precoders, jax.random.fold_in(key, 2), *simulation)
    elif plain_lmmse and len(problem.alphabet) <= limits.MULTISTAGE_STREAMS and np.isfinite(problem.bits_sent).all():
        line = f"The receiver multistage collects the joint rate with real codes: {option('simulate')} shows how much."
        notes += Section({}, [line])
    verdict = {
        "converged": bool(solution.converged & rates.converged),
        "gain_over_no_precoding": float(rates.weighted_sum_rate) - plain_rate,
    }
    whole = fit_section(problem, not refine) + table + notes + Section(verdict)
    return DesignReport(precoders, solution, whole.summary, str(whole))


def _search_section(solution: Solution) -> Section:
    if not solution.converged:
        warnings.warn(solution.message, stacklevel=1)
    summary = {
        "no_precoding_rate": float(solution.no_precoding_rate),
        "stop_reason": solution.message,
        "steps": solution.steps,
        "kkt_residual": solution.kkt_residual,
        "multipliers": solution.multipliers,
    }
    line = f"The search took {solution.steps} steps and {solution.message} (KKT residual {solution.kkt_residual:.2g})."
    return Section(summary, ["", line])


def _refined(problem: Problem, precoders: Precoders, key: PRNGKeyArray) -> tuple[Precoders, Section]:
    found = jax.device_get(refine_design(problem, precoders, key))
    summary = {
        "refined": bool(found.improved),
        "refinement_gain": found.gain,
        "refinement_standard_error": found.gain_standard_error,
    }
    line = (
        f"Refinement changed the exact rate by {found.gain:+.3f} ± {found.gain_standard_error:.3f} on unseen "
        f"{'samples' if problem.has_samples else 'draws'}, so it is {'kept' if found.improved else 'not kept'}."
    )
    return found.precoders, Section(summary, [line])
