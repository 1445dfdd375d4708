"""The commands that make a table: sweep, region and ber."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import jax
from typer import Option

import jaxprecode as jp
from jaxprecode.cli import inputs, options
from jaxprecode.cli.journal import Journal
from jaxprecode.cli.output import progress, report, say, table
from jaxprecode.cli.runtime import configure
from jaxprecode.design.schemes import SCHEMES
from jaxprecode.files import figures, tables
from jaxprecode.link.simulation import check_link
from jaxprecode.numerics import epsilon
from jaxprecode.receivers.detection import choose_detector
from jaxprecode.studies.ber import DEFAULT_BER_SCHEMES
from jaxprecode.studies.rates import DEFAULT_REGION_SCHEMES, DEFAULT_SWEEP_SCHEMES, SWEEP_SCHEMES, region_weightings
from jaxprecode.studies.rows import Row, by_scheme

_SWEEP_DEFAULT, _REGION_DEFAULT, _BER_DEFAULT = map(
    ",".join, (DEFAULT_SWEEP_SCHEMES, DEFAULT_REGION_SCHEMES, DEFAULT_BER_SCHEMES)
)


class _Study:
    """A command's outputs: checked before the work, written after each point, and reported at the end."""

    def __init__(self, name: str, sources: Sequence[str], out: Sequence[str] | None, plot: str | None) -> None:
        self.name = name
        self.tables = [path for each in out or [] if (path := inputs.output_path(each, tables.SUFFIXES, sources))]
        self.plot = inputs.output_path(plot, figures.SUFFIXES, sources)

    def run(
        self,
        study: Callable[..., list[Row]],
        problem: jp.Problem,
        total: int,
        settings: dict[str, Any],
        link: jp.Link | None = None,
    ) -> list[Row]:
        self.journal = Journal(self.tables, (problem, link), (self.name, settings, epsilon()))
        if self.journal.rows:
            say(f"Resuming after {len(self.journal.rows)} finished points.")
        with progress(f"Running {self.name}", total, len(self.journal.rows)) as advance:

            def on_row(row: Row) -> None:
                self.journal.add(row)
                advance(_label(row), 1)

            extra = (
                {"link": link, "on_frames": lambda point, frames: advance(f"{_label(point)}: {frames} frames")}
                if link
                else {}
            )
            rows = study(done=list(self.journal.rows), on_row=on_row, **extra)
        if failed := [_label(row) for row in rows if not row["converged"]]:
            warnings.warn(f"not converged: {'; '.join(failed)}", stacklevel=1)
        return rows

    def finish(self, rows: list[Row], summary: dict[str, Any], lines: list[str], as_json: bool) -> None:
        if self.plot:
            from jaxprecode import plots

            plots.save_figure(self.plot, getattr(plots, f"plot_{self.name}")(rows))
        self.journal.finish(rows, summary)
        saved = [f"Saved {path}" for path in (*self.tables, self.plot) if path]
        report(as_json, summary | {"rows": rows}, ["", *lines, *saved])


def sweep(
    sources: options.Inputs,
    snr: options.SnrGrid = "-10:2.5:30",
    out: options.Tables = None,
    plot: options.Plot = None,
    schemes: options.Schemes = _SWEEP_DEFAULT,
    target_rate: Annotated[
        float | None, Option(metavar="BITS", help="Where to compare SNRs. The default is half the bits sent.")
    ] = None,
    exact: options.Exact = None,
    standard_error: options.StandardError = 0.005,
    on: options.On = None,
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """The sum rate against SNR. Further schemes: refined, instantaneous."""
    mesh, study = configure(device, precision), _Study("sweep", sources, out, plot)
    snrs, names = options.snr_grid(snr), options.names(schemes, SWEEP_SCHEMES)
    if target_rate is not None:
        _require_positive(target_rate, "--target-rate")
    problem, notes = inputs.read(sources, None, modulation, weights, axes, as_json)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on}
    run = functools.partial(jp.sweep, problem, snrs, jax.random.key(seed), schemes=names, mesh=mesh, **settings)
    rows = study.run(run, problem, len(snrs) * len(names), settings | {"seed": seed})

    sent = float(problem.bits_sent.sum())
    target = target_rate or (sent / 2 if math.isfinite(sent) else len(problem.alphabet))
    summary, gains = _gains(jp.snr_at_rate(rows, target), f"{target:g} bit/s/Hz")
    kind = "Exact" if rows[0]["exact"] else "Asymptotic"
    lines = [*_by_snr(rows, lambda row: f"{row['sum_rate']:.3f}"), f"{kind} sum rates, in bit/s/Hz.", "", *gains]
    study.finish(rows, summary | {"target_rate": target, "input": notes}, lines, as_json)


def region(
    sources: options.Inputs,
    snr: options.Snr = None,
    out: options.Tables = None,
    plot: options.Plot = None,
    points: Annotated[int, Option(min=1, metavar="N", help="Weightings of the two users.")] = 11,
    schemes: options.Schemes = _REGION_DEFAULT,
    exact: options.Exact = None,
    standard_error: options.StandardError = 0.005,
    on: options.On = None,
    modulation: options.Modulation = None,
    axes: options.Axes = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """The rate region of two users."""
    mesh, study = configure(device, precision), _Study("region", sources, out, plot)
    names = options.names(schemes, SCHEMES)
    problem, notes = inputs.read(sources, snr, modulation, None, axes, as_json)
    settings: dict[str, Any] = {"exact": exact, "precision": standard_error, "on": on, "points": points}
    run = functools.partial(jp.rate_region, problem, jax.random.key(seed), schemes=names, mesh=mesh, **settings)
    rows = study.run(run, problem, len(region_weightings(points)) * len(names), settings | {"seed": seed})

    cells = [
        [
            row["scheme"],
            row["weight_1"],
            row["decoded_last"],
            *(f"{row[name]:.3f}" for name in ("rate_1", "rate_2", "sum_rate")),
        ]
        for row in rows
    ]
    lines = table(["scheme", "weight 1", "decoded last", "rate 1", "rate 2", "sum"], cells)
    study.finish(
        rows,
        {"input": notes},
        [*lines, f"{'Exact' if rows[0]['exact'] else 'Asymptotic'} rates, in bit/s/Hz."],
        as_json,
    )


def ber(
    sources: options.Inputs,
    snr: options.SnrGrid = "0:0.5:8",
    out: options.Tables = None,
    plot: options.Plot = None,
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
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """Bit and frame error rates of an LDPC-coded link."""
    mesh, study = configure(device, precision), _Study("ber", sources, out, plot)
    snrs, names = options.snr_grid(snr), options.names(schemes, SCHEMES)
    _require_positive(target_ber, "--target-ber")
    if code and length is not None:
        raise ValueError("--code and --length exclude each other: give one")
    chosen = jp.load_code(code) if code else jp.LdpcCode.ieee80216e(9600 if length is None else length)
    link = jp.Link(chosen, block_length, detector, rounds, iterations, check_rule)
    problem, notes = inputs.read(sources, None, modulation, weights, axes, as_json)
    check_link(problem, link)
    detector = choose_detector(problem.alphabet, detector)
    say(f"Code ({chosen.length}, {chosen.data_length}), {detector.upper()} detection", is_result=not as_json)
    settings: dict[str, Any] = {"frame_errors": frame_errors, "max_frames": max_frames, "on": on}
    run = functools.partial(jp.ber_sweep, problem, snrs, jax.random.key(seed), schemes=names, mesh=mesh, **settings)
    rows = study.run(run, problem, len(snrs) * len(names), settings | {"seed": seed}, link)

    crossings = jp.snr_at_ber(rows, target_ber)
    brackets = {scheme: [found.above, found.below] for scheme, found in crossings.items() if found}
    summary, gains = _gains(
        {scheme: found and found.snr_db for scheme, found in crossings.items()}, f"BER {target_ber:g}", brackets
    )
    lines = _by_snr(
        rows,
        lambda row: (
            f"{row['ber']:.1e} ({row['frame_errors']}/{row['frames']})"
            if row["ber"]
            else f"<{row['ber_high']:.1e} (0/{row['frames']})"
        ),
    )
    lines += ["BER, with failed and sent frames. < marks a 95 % bound where no error was seen.", "", *gains]
    study.finish(
        rows,
        summary | {"target_ber": target_ber, "snr_brackets": brackets, "detector": detector, "input": notes},
        lines,
        as_json,
    )


def _require_positive(value: float, flag: str) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{flag} must be positive, not {value}")


def _label(row: Row) -> str:
    return (
        f"{row['scheme']} at weight {row['weight_1']:g}"
        if "weight_1" in row
        else f"{row['scheme']} at {row['snr_db']:g} dB"
    )


def _by_snr(rows: Sequence[Row], cell: Callable[[Row], str]) -> list[str]:
    curves = by_scheme(rows)
    points = zip(*curves.values(), strict=True)
    return table(["SNR dB", *curves], [[f"{point[0]['snr_db']:g}", *map(cell, point)] for point in points])


def _gains(
    snrs: dict[str, Any], target: str, brackets: dict[str, list[float]] | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The SNR that each scheme needs for the target, and how much less FAP needs."""
    fap = snrs.get("fap")
    gains = {scheme: None if None in (snr, fap) else snr - fap for scheme, snr in snrs.items() if scheme != "fap"}
    lines = [f"SNR for {target}:"]
    for scheme, snr in snrs.items():
        found = "not crossed in this range" if snr is None else f"{snr:.2f} dB"
        if brackets and scheme in brackets:
            found += " (between {:g} and {:g})".format(*brackets[scheme])
        lines.append(
            f"  {scheme}: {found}" + ("" if gains.get(scheme) is None else f"; FAP gains {gains[scheme]:.2f} dB")
        )
    return {"snr_at_target": snrs, "fap_gain_db": gains}, lines
