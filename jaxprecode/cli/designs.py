"""The commands on one problem: design, rate, fit and verify."""

import math
import warnings
from typing import Annotated, Literal

import typer
from jaxtyping import PRNGKeyArray
from typer import Option

import jaxprecode as jp
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input, plan_in, scheme_named
from jaxprecode.cli.options import Machine, Noise
from jaxprecode.cli.output import progress
from jaxprecode.design.schemes import design_scheme, transmitted
from jaxprecode.design.starts import random_precoders
from jaxprecode.errors import naming
from jaxprecode.exact.monte_carlo import bounds_for, needs_bounds
from jaxprecode.io.saved import SUFFIXES, load_precoders
from jaxprecode.model.draws import on_source
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.reports.design import run_design
from jaxprecode.reports.fit import fit_section
from jaxprecode.reports.rate_table import (
    asymptotic_column,
    exact_column,
    optional_asymptotic_column,
    rate_section,
    receiver_column,
)
from jaxprecode.reports.verification import verification_section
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
    refine: Annotated[bool, Option("--refine", help="Continue on the exact rate.")] = False,
    exact: options.Exact = None,
    on: options.On = None,
    simulate: Annotated[bool, Option("--simulate", help="Send the design through a multilevel coded link.")] = False,
    frames: Annotated[int, Option(min=1, metavar="N", help="To simulate, for the design and each baseline.")] = 20,
    uses: Annotated[int, Option(metavar="N", help="Channel uses in a simulated frame, from 1000 to 9000.")] = 8000,
) -> None:
    """Design precoders, and report their rates."""
    (runner, key), path = machine.start(), given.output_path(out, SUFFIXES)
    problem = given.read(snr)
    search = {
        "method": method,
        "starts": starts,
        "max_steps": max_steps,
        "rule": noise.rule,
        "full_search": full_search,
    }
    found = run_design(runner, problem, key, refine, exact, on, search, (frames, uses) if simulate else None)
    if path:
        settings = search | {"refine": refine, "on": on, "rule": repr(noise.rule), **machine.details}
        history = found.solution.history[: found.solution.steps + 1]
        jp.save_design(
            path, problem, found.precoders, found.summary | settings | {"input": given.notes, "history": history}
        )
    given.report(Section(found.summary, [found.text]), path)


def rate(
    given: Input,
    noise: Noise,
    machine: Machine,
    precoders: Annotated[str, Option(metavar="FILE", help=_PRECODERS_HELP)],
    exact: Annotated[bool, Option("--exact", help="Add the exact rate, by Monte Carlo.")] = False,
    standard_error: options.StandardError = None,
    on: options.On = None,
    snr: options.Snr = None,
    receiver: Annotated[Receiver | None, Option(help="Add the rate behind this receiver.")] = None,
) -> None:
    """Report the rates of given precoders. A saved plan brings its streams, modulations, powers and receiver."""
    (runner, key), rule, plan = machine.start(), noise.rule, plan_in(precoders)
    blocks: Precoders = ()
    if plan:
        (problem, blocks), receiver = given.read_planned(snr, plan), receiver or plan.details.get("receiver")
    else:
        problem = given.read_users(snr) if receiver else given.read(snr)
    drawn = on_source(problem, on)
    blocks = blocks or _precoders_from(precoders, problem, key)
    sent = transmitted(scheme_named(precoders), problem, blocks)
    with progress("Evaluating"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*over its")  # said once already
        columns = [receiver_column(drawn, sent, key, receiver, runner.mesh)] if receiver else []
        if exact:
            true_rate = bounds_for if needs_bounds(problem) else jp.exact_rate
            columns.insert(
                0, exact_column(drawn, true_rate(drawn, sent, key, precision=standard_error, mesh=runner.mesh))
            )
        if columns:
            columns.insert(0, optional_asymptotic_column(problem, sent if receiver else blocks, rule))
        else:
            columns = [asymptotic_column(jp.asymptotic_rates(problem, blocks, rule))]
    given.report(rate_section(drawn, columns))


def fit(
    given: Input,
    out: Annotated[str, Option(metavar="FILE", help="Save the statistics as .npz or .mat.")],
    snr: options.Snr = None,
) -> None:
    """Fit channel statistics to samples. The saved file is an INPUT for the other commands."""
    path, problem = given.output_path(out, SUFFIXES), given.read(snr)
    jp.save_problem(out, problem)
    gains = [10 * math.log10(user.channel.gain) for user in problem.users]
    line = f"Channel gains: {', '.join(f'{gain:z.1f}' for gain in gains)} dB"
    given.report(fit_section(problem) + Section({"gains_db": gains}, [line]), path)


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
    if plan := plan_in(precoders):
        problem, blocks = given.read_planned(snr, plan)
    else:
        problem = given.read(snr)
        blocks = random_precoders(problem, key) if precoders is None else _precoders_from(precoders, problem, key)
    with progress("Comparing gradients"):
        others = (
            {"proposition2_as_printed": jp.proposition2_as_printed(problem, blocks, rule).gradient} if printed else {}
        )
        found = jp.verify(problem, blocks, rule, others)
    given.report(verification_section(found, precoders is None))
    raise typer.Exit(0 if found.passed else 1)


def _precoders_from(name: str, problem: Problem, key: PRNGKeyArray) -> Precoders:
    if scheme_named(name):
        design = design_scheme(scheme_named(name), problem, key)
        if not design.converged:
            warnings.warn(f"the {name} design did not converge", stacklevel=1)
        return design.precoders
    loaded = load_precoders(name)
    with naming(name):
        return checked_precoders(problem, loaded)
