"""One design, and every rate by which its report compares it with no precoding. Nothing here makes text."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.numerics import replaced
from jaxprecode.asymptotic.sum_rate import Rates, design_rates
from jaxprecode.design.optimize import Solution, optimize
from jaxprecode.design.refine import Refinement, refine, require_refinable
from jaxprecode.design.schemes import design_scheme
from jaxprecode.exact.monte_carlo import middle_of, needs_bounds
from jaxprecode.link.multilevel import MultilevelSimulation, require_multilevel, simulate_multilevel
from jaxprecode.model.channels import Channel, FitQuality
from jaxprecode.model.draws import Source, held_out, on_source, recorded_together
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
    is_far,
    needs_rate_on_samples,
    sample_error,
    true_rate_method,
)
from jaxprecode.sums.noise import DEFAULT_RULE

# From a label and the number of steps: a context that gives a function to advance them.
Progress = Callable[..., contextlib.AbstractContextManager[Any]]
_FEWEST_TO_SPLIT = 16  # samples
_SPARE_BUDGET = 0.3  # of `rate_bounds`


class Request(NamedTuple):
    """What is asked for, as in `design_report`."""

    search: dict[str, Any]
    refine: bool = False
    exact: bool | None = None
    on: Source | None = None
    simulation: tuple[int, int] | None = None  # frames, and uses in each

    @property
    def per_antenna(self) -> bool:
        return bool(self.search.get("per_antenna"))

    @property
    def wants_true_rate(self) -> bool | None:
        """A refinement is judged by the true rate, and so asks for it too."""
        return True if self.exact is None and self.refine else self.exact


@dataclasses.dataclass(frozen=True)
class DesignStudy:
    """Each pair of rates is that of the design, and that of no precoding."""

    request: Request
    problem: Problem  # with only the samples that were drawn from
    fits: dict[int, FitQuality]
    solution: Solution
    gain_on_samples: float | None  # of a design on the samples, if one was made. It is kept if this is positive
    refinement: Refinement | None
    precoders: Precoders
    asymptotic: Rates  # on the model
    plain_rate: float  # the same without precoding
    on_samples: tuple[Rates, ...]  # empty unless the model misleads
    true: tuple[TrueRate, ...]  # empty if they were left out
    lmmse: tuple[ReceiverRate | Unavailable, ...]
    sample_error: float  # in the sum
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
    drawn, rule = on_source(problem, request.on), request.search.get("rule", DEFAULT_RULE)
    if request.refine:
        require_refinable(problem)
    if request.simulation:
        require_multilevel(problem, *request.simulation)

    def baseline(scheme: str, key: PRNGKeyArray) -> Precoders:
        """As it is sent, and under the design's own limit."""
        sent = plain_precoders(problem) if scheme == "np" else design_scheme(scheme, problem, key).precoders
        return jax.device_get(tuple(map(per_antenna, sent, problem.powers)) if request.per_antenna else sent)

    with progress("Designing"):
        solution = jax.device_get(optimize(problem, key, mesh=mesh, **request.search))
    precoders, plain_rate, refinement, gain = solution.precoders, float(solution.no_precoding_rate), None, None
    keep(solution, precoders)

    with progress("Checking the model", is_brief=True):
        true_rate = true_rate_method(drawn, request.wants_true_rate, spare_budget=_SPARE_BUDGET)
        plain, fits = baseline("np", key), fits_of(problem)
        plain_true = true_rate and jax.device_get(true_rate(drawn, plain, key, mesh=mesh))
        misleads = needs_rate_on_samples(drawn, fits, plain_true is not None and is_far(drawn, plain_rate, plain_true))
    if misleads and (recorded_together(drawn) or 0) >= _FEWEST_TO_SPLIT:
        with progress("Designing on the samples"):
            rival, gain = _rival_on_samples(drawn, key, request.search | {"mesh": mesh}, true_rate)
        if gain > 0 and rival.converged:
            keep(solution := rival, precoders := rival.precoders)
        else:
            gain = min(gain, 0)
    if request.refine:
        with progress("Refining on the exact rate"):
            refinement = jax.device_get(
                refine(drawn, precoders, jax.random.fold_in(key, 1), per_antenna=request.per_antenna)
            )
        keep(solution, precoders := refinement.precoders)

    with progress("Evaluating"):
        # Begun first, so that it runs while the other programs compile or load.
        true: Any = (true_rate(drawn, precoders, key, mesh=mesh), plain_true) if true_rate else ()
        asymptotic = budgeted_rates(problem.without_samples(), precoders, rule, bool(request.exact))
        both = precoders, plain
        sampled = tuple(budgeted_rates(drawn, each, rule, bool(request.exact)) for each in both) if misleads else ()
        lmmse, true = tuple(budgeted_lmmse_rate(drawn, each, key, mesh) for each in both), jax.device_get(true)
        error = sample_error(problem, precoders, best_sum(problem, *true[:1], *sampled[:1], asymptotic))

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
    rates = asymptotic, plain_rate, sampled, true, lmmse, error
    return DesignStudy(request, drawn, fits, solution, gain, refinement, precoders, *rates, simulations)


def _rival_on_samples(
    problem: Problem, key: PRNGKeyArray, search: dict[str, Any], true_rate: Any
) -> tuple[Solution, float]:
    """The design on three quarters of the samples, and its gain on the others over that for their fitted model."""
    seen, unseen = (_as_many_as(problem, part) for part in held_out(problem, every=4))
    designs = [jax.device_get(optimize(seen, key, **search, on=source)) for source in ("model", "samples")]

    def rate(precoders: Precoders) -> float:
        if true_rate and not needs_bounds(problem):
            return float(middle_of(true_rate(unseen, precoders, key)).weighted_sum_rate)
        return float(design_rates(unseen, precoders, search.get("rule", DEFAULT_RULE), False)[0].weighted_sum_rate)

    return designs[1], rate(designs[1].precoders) - rate(designs[0].precoders)


def _as_many_as(problem: Problem, part: Problem) -> Problem:
    """Fitted to a part of the samples, which are repeated so that the programs for all of them serve."""
    users = []
    for user, own in zip(problem.users, part.users, strict=True):
        samples: Any = own.channel.samples
        with warnings.catch_warnings(action="ignore"):  # that they are few has been said
            fit = Channel.fit(samples)
        statistics = {name: getattr(fit, name) for name in ("u_rx", "u_tx", "coupling")}
        repeated = np.resize(samples, np.shape(user.channel.samples))  # type: ignore[arg-type]
        users.append(replaced(user, channel=replaced(user.channel, samples=repeated, mean=None, **statistics)))
    return replaced(problem, users=tuple(users))
