"""The commands that make a table of rates: sweep and region."""

import functools
import math
from typing import Annotated, Any

from typer import Option

import jaxprecode as jp
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.options import Machine
from jaxprecode.cli.study_outputs import Outputs, Study
from jaxprecode.designs.schemes import SCHEMES
from jaxprecode.errors import InputError
from jaxprecode.model.draws import on_source
from jaxprecode.model.problem import weighted_bits_sent
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.reports.studies import region_section, sweep_section
from jaxprecode.studies.rating import PLANNED_SCHEMES
from jaxprecode.studies.sweeps import DEFAULT_REGION_SCHEMES, region_weightings, sweep_schemes

_REGION_DEFAULT = ",".join(DEFAULT_REGION_SCHEMES)


def sweep(
    given: Input,
    outputs: Outputs,
    machine: Machine,
    snr: options.SnrGrid = "-10:2.5:30",
    schemes: Annotated[
        str | None,
        Option(metavar="LIST", help=f"Names with commas, or: all. The default is {', '.join(sweep_schemes(None))}."),
    ] = None,
    target_rate: Annotated[
        float | None, Option(metavar="BITS", help="Where to compare SNRs. The default is half the bits sent.")
    ] = None,
    exact: options.Exact = None,
    standard_error: options.StandardError = None,
    on: options.On = None,
    receiver: Annotated[
        Receiver | None, Option(help="Rate behind it, and add adapted and eigenbeam. The default is joint decoding.")
    ] = None,
    evaluate_on: Annotated[
        str | None, Option(metavar="INPUT", help="Rate the designs on this true channel, whose powers the SNR sets.")
    ] = None,
    asymptotic: Annotated[bool, Option(help="Whether the plot has asymptotic curves beside the exact ones.")] = True,
    subbands: Annotated[int, Option(min=1, metavar="N", help="Parts of the carriers, each with its own design.")] = 1,
) -> None:
    """The sum rate against SNR. Further schemes: algorithm1, refined, shaped, instantaneous, eigenbeam, adapted."""
    mesh, key = machine.start()
    study = Study("sweep", given, outputs)
    snrs = options.snr_grid(snr)
    names = [] if schemes is None else options.names(schemes, sweep_schemes(receiver, every=True))
    options.warn_of_idle({"--no-asymptotic": not asymptotic and not outputs.plot}, "without --plot")
    if target_rate is not None:
        require_positive(target_rate, "--target-rate")
    if receiver and standard_error is not None:
        raise InputError("--standard-error and --receiver exclude each other: a receiver's rate has fixed draws")
    problem = given.read_users(None) if receiver else given.read()
    if schemes is None or schemes.strip().lower() == "all":
        names = list(sweep_schemes(receiver, schemes is not None, problem))
    truth = None if evaluate_on is None else given.read_truth(evaluate_on, problem)
    given.note_levelled(truth or problem)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on, "keep_gap": given.keep_gap}
    settings |= {"subbands": subbands}
    if receiver:
        is_planned = any(name in PLANNED_SCHEMES for name in names)
        settings |= {"receiver": receiver, "adapt_options": _plan_limits(given, problem) if is_planned else {}}
    run = functools.partial(jp.sweep, problem, snrs, key, schemes=names, mesh=mesh, evaluate_on=truth, **settings)
    rows = study.run(run, problem, len(snrs), names, settings | {"seed": machine.seed}, truth=truth)

    is_weighted = rows[0]["unequal_weights"]
    sent = float(weighted_bits_sent(problem) if is_weighted else problem.bits_sent[problem.is_decoded].sum())
    target = target_rate or (sent / 2 if math.isfinite(sent) else len(problem.alphabet))
    study.finish(rows, sweep_section(rows, target, on_source(truth or problem, on)), asymptotic=asymptotic)


def region(
    given: Input,
    outputs: Outputs,
    machine: Machine,
    snr: options.Snr = None,
    points: Annotated[int, Option(min=1, metavar="N", help="Weightings of the two users.")] = 11,
    schemes: options.Schemes = _REGION_DEFAULT,
    exact: options.Exact = None,
    standard_error: options.StandardError = None,
    on: options.On = None,
) -> None:
    """The rate region of two users."""
    (mesh, key), study = machine.start(), Study("region", given, outputs)
    names = options.names(schemes, SCHEMES)
    problem = given.read(snr)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on, "points": points}
    run = functools.partial(jp.rate_region, problem, key, schemes=names, mesh=mesh, **settings)
    rows = study.run(run, problem, len(region_weightings(points)), names, settings | {"seed": machine.seed})
    study.finish(rows, region_section(rows, on_source(problem, on)))


def _plan_limits(given: Input, problem: jp.Problem) -> dict[str, Any]:
    """The flags that fix what the other schemes send also limit what a plan may choose."""
    limits: dict[str, Any] = {}
    if given.streams is not None:
        limits["max_streams"] = [user.streams for user in problem.users]
        given.note("adapted and eigenbeam send at most the streams of --streams")
    if given.modulation is not None:
        limits["modulations"] = list(dict.fromkeys(user.modulation.name for user in problem.users if user.decoded))
        given.note(f"adapted and eigenbeam keep to --modulation {', '.join(limits['modulations'])}")
    return limits


def require_positive(value: float, flag: str) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{flag} must be positive, not {value}")
