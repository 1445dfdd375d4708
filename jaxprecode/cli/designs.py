"""The commands on one problem: design, rate, fit and verify."""

import math
import warnings
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer
from typer import Option

import jaxprecode as jp
from jaxprecode.asymptotic.system import System
from jaxprecode.cli import inputs, options
from jaxprecode.cli.output import progress, report, table
from jaxprecode.cli.programs import stored
from jaxprecode.cli.rate_report import rate_report
from jaxprecode.cli.runtime import configure, in_background
from jaxprecode.design.landscape import at_full_power
from jaxprecode.design.starts import allowed_entries
from jaxprecode.exact.rates import TOO_LARGE_ADVICE, exact_is_cheap
from jaxprecode.files.saved import SUFFIXES
from jaxprecode.model.draws import on_source
from jaxprecode.model.problem import Precoders
from jaxprecode.sums.joint import require_joint_sum

_PRECODERS_HELP = "A file with precoder_1 ... precoder_K, or: none, gaussian, mercury."


def design(
    sources: options.Inputs,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the design as .npz or .mat.")] = None,
    snr: options.Snr = None,
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    method: Annotated[Literal["lbfgs", "paper"], Option(help="paper is Algorithm 1.")] = "lbfgs",
    starts: Annotated[int | None, Option(min=1, metavar="N", help="Ascents to begin.")] = None,
    max_steps: Annotated[int, Option(min=1, metavar="N", help="From each start.")] = 500,
    refine: Annotated[bool, Option("--refine", help="Continue on the exact rate.")] = False,
    exact: options.Exact = None,
    on: options.On = None,
    nodes: options.Nodes = None,
    gauss_hermite: options.GaussHermite = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """Design precoders, and report their rates."""
    mesh, path = configure(device, precision), inputs.output_path(out, SUFFIXES, sources)
    problem, notes = inputs.read(sources, snr, modulation, weights, axes, as_json)
    rule, drawn, key = inputs.noise_rule(nodes, gauss_hermite), on_source(problem, on), jax.random.key(seed)
    if refine or exact:
        require_joint_sum(problem.alphabet, TOO_LARGE_ADVICE)

    statistics = problem.without_samples()
    is_exact = exact or (exact is None and (refine or exact_is_cheap(problem)))

    def prepare_evaluation() -> jp.ExactRate | None:
        """The exact rate of no precoding, and compiled code for the report, on the core that compiling leaves idle."""
        plain = stored(jp.no_precoding, statistics)()
        stored(jp.asymptotic_rates, statistics, [np.zeros(block.shape, complex) for block in plain], rule=rule)()
        return stored(jp.exact_rate, drawn, plain, key, mesh=mesh)() if is_exact else None

    with progress("Designing"):
        search = stored(
            jp.optimize, statistics, key, method=method, starts=starts, max_steps=max_steps, rule=rule, mesh=mesh
        )
        prepared = in_background(prepare_evaluation, mesh)
        solution = jax.device_get(search())
        precoders, plain_rate = solution.precoders, float(solution.no_precoding_rate)
    summary: dict[str, Any] = {
        "no_precoding_rate": plain_rate,
        "stop_reason": solution.message,
        "steps": solution.steps,
        "kkt_residual": solution.kkt_residual,
        "multipliers": solution.multipliers,
    }
    lines = [
        f"The search took {solution.steps} steps and {solution.message} (KKT residual {solution.kkt_residual:.2g})."
    ]
    if refine:
        with progress("Refining on the exact rate"):
            refined = jp.refine(drawn, precoders, jax.random.fold_in(key, 1))
            precoders, summary["refined"] = refined.precoders, bool(refined.improved)
        summary |= {"refinement_gain": refined.gain, "refinement_standard_error": refined.gain_standard_error}
        lines.append(
            f"Refinement changed the exact rate by {refined.gain:+.3f} ± {refined.gain_standard_error:.3f} on unseen "
            f"{'samples' if drawn.has_samples else 'draws'}, so it is {'kept' if refined.improved else 'not kept'}."
        )

    with progress("Evaluating"):
        if plain := prepared():
            summary["exact_no_precoding_rate"] = plain.weighted_sum_rate
        rates = jax.device_get(stored(jp.asymptotic_rates, statistics, precoders, rule=rule)())
        exact_rates = stored(jp.exact_rate, drawn, precoders, key, mesh=mesh)() if is_exact else None
        found, rate_lines = rate_report(drawn, rates, exact_rates, (plain_rate, summary.get("exact_no_precoding_rate")))
    summary["fit"], fit_lines = inputs.fit_report(problem, not refine)
    summary |= found | {"converged": bool(solution.converged & rates.converged), "input": notes}
    summary["gain_over_no_precoding"] = float(rates.weighted_sum_rate) - plain_rate
    if not solution.converged:
        warnings.warn(solution.message, stacklevel=1)
    if exact_rates and not refine and rates.user_rates.sum() > 0.995 * problem.bits_sent.sum():
        lines.append("The asymptotic rate is saturated, and no longer tells precoders apart: --refine may gain.")
    if path:
        settings = {
            "method": method,
            "starts": starts,
            "max_steps": max_steps,
            "refine": refine,
            "on": on,
            "rule": repr(rule),
        }
        settings |= {"seed": seed, "precision": precision, "version": jp.__version__}
        jp.save_design(
            path, problem, precoders, summary | settings | {"history": solution.history[: solution.steps + 1]}
        )
        lines.append(f"Saved {path}")
    report(as_json, summary, [*fit_lines, *rate_lines, "", *lines])


def rate(
    sources: options.Inputs,
    precoders: Annotated[str, Option(metavar="FILE", help=_PRECODERS_HELP)],
    exact: Annotated[bool, Option("--exact", help="Add the exact rate, by Monte Carlo.")] = False,
    standard_error: options.StandardError = 0.005,
    on: options.On = None,
    snr: options.Snr = None,
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    nodes: options.Nodes = None,
    gauss_hermite: options.GaussHermite = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """Report the rates of given precoders."""
    mesh = configure(device, precision)
    problem, notes = inputs.read(sources, snr, modulation, weights, axes, as_json)
    rule, drawn, key = inputs.noise_rule(nodes, gauss_hermite), on_source(problem, on), jax.random.key(seed)
    if exact:
        require_joint_sum(problem.alphabet, TOO_LARGE_ADVICE)
    given = inputs.precoders_from(precoders, problem, key)
    with progress("Evaluating"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*over its")  # said once already
        rates = jp.asymptotic_rates(problem, given, rule)
        exact_rates = jp.exact_rate(drawn, given, key, precision=standard_error, mesh=mesh) if exact else None
    summary, lines = rate_report(drawn, rates, exact_rates)
    report(as_json, summary | {"input": notes}, lines)


def fit(
    sources: options.Inputs,
    out: Annotated[str, Option(metavar="FILE", help="Save the statistics as .npz or .mat.")],
    snr: options.Snr = None,
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    as_json: options.Json = False,
) -> None:
    """Fit channel statistics to samples. The saved file is an INPUT for the other commands."""
    path = inputs.output_path(out, SUFFIXES, sources)
    problem, notes = inputs.read(sources, snr, modulation, weights, axes, as_json)
    fits, lines = inputs.fit_report(problem)
    jp.save_problem(out, problem)
    gains = [10 * math.log10(user.channel.gain) for user in problem.users]
    lines.append(f"Channel gains: {', '.join(f'{gain:.1f}' for gain in gains)} dB")
    report(as_json, {"fit": fits, "gains_db": gains, "input": notes}, [*lines, f"Saved {path}"])


def verify(
    sources: options.Inputs,
    precoders: Annotated[
        str | None, Option(metavar="FILE", help=f"{_PRECODERS_HELP} The default is random ones.")
    ] = None,
    printed: Annotated[bool, Option("--printed", help="Also check Proposition 2 as printed, which fails.")] = False,
    snr: options.Snr = None,
    modulation: options.Modulation = None,
    weights: options.Weights = None,
    axes: options.Axes = None,
    nodes: options.Nodes = None,
    gauss_hermite: options.GaussHermite = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    precision: options.Precision = "float64",
    as_json: options.Json = False,
) -> None:
    """Cross-check four gradients, and report the KKT conditions. Exits with 1 if the gradients disagree."""
    configure(device, precision)
    problem, notes = inputs.read(sources, snr, modulation, weights, axes, as_json)
    rule, key = inputs.noise_rule(nodes, gauss_hermite), jax.random.key(seed)
    given = _random_precoders(problem, key) if precoders is None else inputs.precoders_from(precoders, problem, key)
    with progress("Comparing gradients"):
        others = (
            {"proposition2_as_printed": jp.proposition2_as_printed(problem, given, rule).gradient} if printed else {}
        )
        found = jp.verify(problem, given, rule, others)
    rows = [
        [name, f"{error:.1e}", f"{found.tolerances[name]:.1e}", "ok" if error <= found.tolerances[name] else "FAILS"]
        for name, error in found.errors.items()
    ]
    kkt = found.kkt
    lines = [
        "",
        *table(["against autodiff", "relative error", "tolerance", ""], rows),
        *(f"{note}." for note in found.notes),
        "",
        f"KKT conditions at {'these' if precoders else 'random'} precoders (near 0 at an optimum):",
        f"  stationarity {kkt.stationarity:.2g}, feasibility {kkt.feasibility:.2g}, slackness {kkt.slackness:.2g}",
        f"  multipliers, which must not be negative: {', '.join(f'{value:.4g}' for value in kkt.multipliers)}",
        "",
        "The gradients agree." if found.passed else "The gradients DISAGREE.",
    ]
    summary = {"passed": found.passed, "errors": found.errors, "tolerances": found.tolerances, "kkt": kkt._asdict()}
    report(as_json, summary | {"notes": found.notes, "input": notes}, lines)
    raise typer.Exit(0 if found.passed else 1)


def _random_precoders(problem: jp.Problem, key: jax.Array) -> Precoders:
    system = System.of(problem)
    allowed = allowed_entries(system, jax.numpy.array(False))
    return system.from_modal(
        at_full_power(jax.random.normal(key, allowed.shape, system.u_tx.dtype) * allowed, system.powers)
    )
