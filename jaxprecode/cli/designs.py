"""The commands on one problem: design, rate, fit and verify."""

import math
import warnings
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer
from jaxtyping import PRNGKeyArray
from typer import Option

import jaxprecode as jp
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input, design_named, scheme_named
from jaxprecode.cli.options import Machine, Noise
from jaxprecode.cli.output import progress
from jaxprecode.designs.optimize import Solution
from jaxprecode.designs.schemes import design_scheme, transmitted
from jaxprecode.designs.starts import random_precoders
from jaxprecode.designs.true_design import Wishes
from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.paths import writable
from jaxprecode.io.saved import is_plan, load_precoders
from jaxprecode.io.saved_arrays import SUFFIXES
from jaxprecode.link.multilevel import FRAMES, USES
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.reports.design import design_section
from jaxprecode.reports.fits import fit_remarks, fit_section
from jaxprecode.reports.rates import (
    as_remarks,
    asymptotic_column,
    exact_column,
    misleading,
    rate_section,
    receiver_column,
    sample_error_section,
    without_true_rate,
)
from jaxprecode.reports.studies import verification_section
from jaxprecode.studies.design import Request, study_design
from jaxprecode.studies.evaluation import Rating, Unavailable, asked_for_true_rate, evaluate, fits_of, for_a_report
from jaxprecode.text import Section

_PRECODERS_HELP = "A file with precoder_1 ... precoder_K, or: none, gaussian, mercury."


def design(
    given: Input,
    noise: Noise,
    machine: Machine,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the design as .npz or .mat.")] = None,
    snr: options.Snr = None,
    method: Annotated[Literal["lbfgs", "paper"], Option(help="paper is Algorithm 1.")] = "lbfgs",
    starts: Annotated[int | None, Option(min=1, metavar="N", help="Ascents to begin.")] = None,
    max_steps: Annotated[int, Option(min=1, metavar="N", help="From each start.")] = 500,
    full_search: Annotated[bool, Option("--full-search", help="Search complex precoders for large QAM too.")] = False,
    per_antenna: Annotated[bool, Option("--per-antenna", help="Limit each antenna to its share of the power.")] = False,
    refine: Annotated[
        bool | None,
        Option("--refine/--no-refine", help="Climb the true rate always, or never. The default is where that gains."),
    ] = None,
    exact: options.Exact = None,
    on: options.On = None,
    simulate: Annotated[bool, Option("--simulate", help="Send the design through a multilevel coded link.")] = False,
    frames: Annotated[
        int | None, Option(min=1, metavar="N", help=f"To simulate for each scheme: {FRAMES} by default.")
    ] = None,
    uses: Annotated[
        int | None, Option(metavar="N", help=f"In a simulated frame, from 1000 to 9000: {USES} by default.")
    ] = None,
    verbose: options.Verbose = False,
    shape: Annotated[bool, Option("--shape", help="Also choose how often each point of a QAM is sent.")] = False,
) -> None:
    """Design precoders for the true rate, and report their rates."""
    mesh, key = machine.start()
    path = None if out is None else writable(out, SUFFIXES)
    if not simulate:
        options.warn_of_idle({"--frames": frames is not None, "--uses": uses is not None}, "without --simulate")
    options.warn_of_idle({"--entropy": shape and given.entropy is not None}, "with --shape, which chooses it")
    problem = given.read(snr)
    search = {
        "method": method,
        "starts": starts,
        "max_steps": max_steps,
        "rule": noise.rule,
        "full_search": full_search,
    }
    settings: dict[str, Any] = search | {
        "per_antenna": per_antenna,
        "refine": refine,
        "on": on,
        "rule": repr(noise.rule),
    }
    settings |= machine.details | {"input": given.notes}

    def keep(sent: Problem, solution: Solution, precoders: Precoders, figures: dict[str, Any] | None = None) -> None:
        """Before the report is complete, the search's own figures stand in for it."""
        solution = jax.device_get(solution)
        own = {"converged": solution.converged, "stop_reason": solution.message, "complete": figures is not None}
        details = own | (figures or {}) | settings | {"history": solution.history[: solution.steps + 1]}
        given.save(path, lambda path: jp.save_design(path, sent, precoders, details))

    simulation = (frames or FRAMES, USES if uses is None else uses) if simulate else None
    wishes = Wishes(refine=refine, shape=shape, per_antenna=per_antenna, mesh=mesh, on=on, search=search)
    study = study_design(problem, key, Request(wishes, exact, simulation), progress, keep)
    section = design_section(study, verbose, given.room_for_remarks)
    keep(study.problem, study.solution, study.design.precoders, section.summary)
    given.report(section)


def rate(
    given: Input,
    noise: Noise,
    machine: Machine,
    precoders: Annotated[str, Option(metavar="FILE", help=_PRECODERS_HELP)],
    exact: options.Exact = None,
    standard_error: options.StandardError = None,
    on: options.On = None,
    snr: options.Snr = None,
    receiver: Annotated[Receiver | None, Option(help="Add the rate behind this receiver.")] = None,
    verbose: options.Verbose = False,
) -> None:
    """Report the rates of given precoders. A saved design brings its streams, modulations, weights and powers.

    A saved plan also brings its receiver.
    """
    (mesh, key), rule, plan = machine.start(), noise.rule, design_named(precoders)
    blocks: Precoders = ()
    if plan:
        problem, blocks = given.read_planned(snr, plan)
        receiver = receiver or (plan.details.get("receiver") if is_plan(plan) else None)
    else:
        problem = given.read_users(snr) if receiver else given.read(snr)
    drawn, exact = on_source(problem, on), asked_for_true_rate(exact, on, standard_error)
    options.warn_of_idle({"--standard-error": standard_error is not None and not exact}, "with --no-exact")
    if on == "samples" and exact is False and not receiver:
        raise InputError("--on samples and --no-exact exclude each other: the asymptotic column is on the model")
    blocks = blocks or _precoders_from(precoders, problem, key, on)
    sent = transmitted(scheme_named(precoders), problem, blocks)
    with progress("Evaluating"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*over its")  # said once already
        rating = Rating(
            exact=for_a_report(drawn, exact), precision=standard_error, receiver=receiver, rule=rule, mesh=mesh
        )
        found: Any = evaluate(drawn, sent, key, rating, stand_in=None if receiver else blocks)
    true, asymptotic, behind, error = found
    if isinstance(asymptotic, Unavailable) and not (true or behind):
        raise InputError(f"there is no asymptotic rate, as {asymptotic.reason}; --exact gives the true one")
    fits = fits_of(drawn)
    notes = as_remarks(misleading(drawn, asymptotic, true)) if true else without_true_rate(drawn, fits, exact)
    columns = [exact_column(drawn, true, bool(exact))] if true else []
    columns += [asymptotic_column(problem, asymptotic)]
    columns += [receiver_column(drawn, behind, receiver)] if receiver and behind else []
    used = [float(np.linalg.norm(block) ** 2) for block in blocks]
    if not (plan and is_plan(plan)) and not np.allclose(used, problem.powers, 1e-3, 0):
        given.note("the precoders are used as they are, and the table has the SNRs of their own powers")
        drawn = drawn.with_powers(used)
    notes += rate_section(drawn, columns) + fit_remarks(fits) + sample_error_section(error)
    given.report(notes.shown(verbose, given.room_for_remarks))


def fit(
    given: Input,
    out: Annotated[str, Option(metavar="FILE", help="Save the statistics as .npz or .mat.")],
    snr: options.Snr = None,
) -> None:
    """Fit channel statistics to samples. The saved file is an INPUT for the other commands."""
    path = writable(out, SUFFIXES)
    problem = given.read(snr)
    given.save(path, lambda path: jp.save_problem(path, problem))
    gains = [10 * math.log10(user.channel.gain) for user in problem.users]
    line = f"Channel gains: {', '.join(f'{gain:z.1f}' for gain in gains)} dB"
    given.report(fit_section(fits_of(problem)) + Section({"gains_db": gains}, [line]))


def verify(
    given: Input,
    noise: Noise,
    machine: Machine,
    precoders: Annotated[
        str | None, Option(metavar="FILE", help=f"{_PRECODERS_HELP} The default is random ones.")
    ] = None,
    printed: Annotated[bool, Option("--printed", help="Also check Proposition 2 as printed, which fails.")] = False,
    snr: options.Snr = None,
) -> None:
    """Cross-check four gradients, and report the KKT conditions. Exits with 1 if the gradients disagree."""
    _, key = machine.start()
    rule = noise.rule
    if plan := design_named(precoders):
        problem, blocks = given.read_planned(snr, plan)
    else:
        problem = given.read(snr)
        statistics = problem.without_samples()
        blocks = random_precoders(statistics, key) if precoders is None else _precoders_from(precoders, problem, key)
    with progress("Comparing gradients"):
        others = (
            {"proposition2_as_printed": jp.proposition2_as_printed(problem, blocks, rule).gradient} if printed else {}
        )
        found = jp.verify(problem, blocks, rule, others)
    given.report(verification_section(found, precoders is None))
    raise typer.Exit(0 if found.passed else 1)


def _precoders_from(name: str, problem: Problem, key: PRNGKeyArray, on: Source | None = None) -> Precoders:
    if scheme_named(name):
        design = design_scheme(scheme_named(name), problem, key, on=on)
        if not design.converged:
            warnings.warn(f"the {name} design did not converge", stacklevel=1)
        return design.precoders
    loaded = load_precoders(name)
    with naming(name):
        return checked_precoders(problem, loaded)
