"""The commands that make a table: sweep, region and ber."""

import functools
import math
from typing import Annotated, Any, Literal

from typer import Option

import jaxprecode as jp
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.output import say
from jaxprecode.cli.shared import Machine
from jaxprecode.cli.study_outputs import Outputs, Study
from jaxprecode.design.schemes import SCHEMES
from jaxprecode.link.simulation import check_link
from jaxprecode.model.draws import on_source
from jaxprecode.receivers.detection import choose_detector
from jaxprecode.receivers.rates import Receiver
from jaxprecode.reports.studies import ber_section, region_section, sweep_section
from jaxprecode.studies.ber import DEFAULT_BER_SCHEMES
from jaxprecode.studies.rates import DEFAULT_REGION_SCHEMES, region_weightings, sweep_schemes
from jaxprecode.studies.receivers import PLANNED_SCHEMES
from jaxprecode.text import Section

_REGION_DEFAULT, _BER_DEFAULT = ",".join(DEFAULT_REGION_SCHEMES), ",".join(DEFAULT_BER_SCHEMES)
_STANDARD_ERROR = 0.005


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
    standard_error: options.StandardError = _STANDARD_ERROR,
    on: options.On = None,
    receiver: Annotated[
        Receiver | None, Option(help="Rate behind it, and add adapted and eigenbeam. The default is joint decoding.")
    ] = None,
) -> None:
    """The sum rate against SNR. Further schemes: refined, instantaneous, eigenbeam, adapted."""
    (runner, key), study = machine.start(), Study("sweep", given, outputs)
    snrs = options.snr_grid(snr)
    names = sweep_schemes(receiver) if schemes is None else options.names(schemes, sweep_schemes(receiver, every=True))
    if target_rate is not None:
        _require_positive(target_rate, "--target-rate")
    if receiver and standard_error != _STANDARD_ERROR:
        raise ValueError("--standard-error and --receiver exclude each other: a receiver's rate has fixed draws")
    problem = given.read_users(None) if receiver else given.read()
    given.note_levelled(problem)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on, "keep_gap": given.keep_gap}
    if receiver:
        is_planned = any(name in PLANNED_SCHEMES for name in names)
        settings |= {"receiver": receiver, "adapt_options": _plan_limits(given, problem) if is_planned else {}}
    run = functools.partial(jp.sweep, problem, snrs, key, schemes=names, mesh=runner.mesh, **settings)
    rows = study.run(run, problem, len(snrs) * len(names), settings | {"seed": machine.seed})

    sent = float(problem.bits_sent.sum())
    target = target_rate or (sent / 2 if math.isfinite(sent) else len(problem.alphabet))
    study.finish(rows, sweep_section(rows, target, on_source(problem, on)))


def region(
    given: Input,
    outputs: Outputs,
    machine: Machine,
    snr: options.Snr = None,
    points: Annotated[int, Option(min=1, metavar="N", help="Weightings of the two users.")] = 11,
    schemes: options.Schemes = _REGION_DEFAULT,
    exact: options.Exact = None,
    standard_error: options.StandardError = _STANDARD_ERROR,
    on: options.On = None,
) -> None:
    """The rate region of two users."""
    (runner, key), study = machine.start(), Study("region", given, outputs)
    names = options.names(schemes, SCHEMES)
    problem = given.read(snr)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on, "points": points}
    run = functools.partial(jp.rate_region, problem, key, schemes=names, mesh=runner.mesh, **settings)
    rows = study.run(run, problem, len(region_weightings(points)) * len(names), settings | {"seed": machine.seed})
    study.finish(rows, region_section(rows))


def ber(
    given: Input,
    outputs: Outputs,
    machine: Machine,
    snr: options.SnrGrid = "0:0.5:8",
    schemes: options.Schemes = _BER_DEFAULT,
    target_ber: Annotated[float, Option(max=0.5, metavar="BER", help="Where to compare SNRs.")] = 1e-4,
    frame_errors: Annotated[int, Option(min=1, metavar="N", help="Stop a point after so many failed frames.")] = 20,
    max_frames: Annotated[int, Option(min=1, metavar="N", help="Or after so many frames.")] = 200,
    length: Annotated[int | None, Option(metavar="BITS", help="Of the IEEE 802.16e code; 9600 by default.")] = None,
    code: Annotated[str | None, Option(metavar="FILE", help="Another code, as .alist.")] = None,
    block_length: Annotated[int, Option(min=1, metavar="USES", help="Channel uses for each draw of the channel.")] = 1,
    detector: Annotated[
        Literal["map", "lmmse"] | None, Option(help="The default is MAP up to 4096 joint vectors.")
    ] = None,
    rounds: Annotated[int, Option(min=1, metavar="N", help="Between detector and decoders.")] = 5,
    iterations: Annotated[int, Option(min=1, metavar="N", help="Of the decoders, in each round.")] = 30,
    check_rule: Annotated[Literal["sum-product", "min-sum"], Option(help="Of the decoders.")] = "sum-product",
    on: options.On = None,
) -> None:
    """Bit and frame error rates of an LDPC-coded link."""
    (runner, key), study = machine.start(), Study("ber", given, outputs)
    snrs, names = options.snr_grid(snr), options.names(schemes, SCHEMES)
    _require_positive(target_ber, "--target-ber")
    if code and length is not None:
        raise ValueError("--code and --length exclude each other: give one")
    chosen = jp.load_code(code) if code else jp.LdpcCode.ieee80216e(9600 if length is None else length)
    link = jp.Link(chosen, block_length, detector, rounds, iterations, check_rule)
    problem = given.read()
    given.note_levelled(problem)
    check_link(problem, link)
    detector = choose_detector(problem.alphabet, detector)
    say(f"Code ({chosen.length}, {chosen.data_length}), {detector.upper()} detection", is_result=not given.as_json)
    settings: dict[str, Any] = {
        "frame_errors": frame_errors,
        "max_frames": max_frames,
        "on": on,
        "keep_gap": given.keep_gap,
    }
    run = functools.partial(jp.ber_sweep, problem, snrs, key, schemes=names, mesh=runner.mesh, **settings)
    rows = study.run(run, problem, len(snrs) * len(names), settings | {"seed": machine.seed}, link)
    study.finish(rows, ber_section(rows, target_ber) + Section({"detector": detector}))


def _plan_limits(given: Input, problem: jp.Problem) -> dict[str, Any]:
    """The flags that fix what the other schemes send also limit what a plan may choose."""
    limits: dict[str, Any] = {}
    if given.streams is not None:
        limits["max_streams"] = [user.streams for user in problem.users]
        given.note("adapted and eigenbeam send at most the streams of --streams")
    if given.modulation is not None:
        limits["modulations"] = list(dict.fromkeys(user.modulation.name for user in problem.users))
        given.note(f"adapted and eigenbeam keep to --modulation {', '.join(limits['modulations'])}")
    return limits


def _require_positive(value: float, flag: str) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{flag} must be positive, not {value}")
