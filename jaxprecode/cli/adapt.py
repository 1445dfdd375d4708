"""The command that chooses ranks, modulations, precoders and powers."""

import dataclasses
import warnings
from typing import Annotated, Any, Literal

import jax
from typer import Option

import jaxprecode as jp
from jaxprecode.adaptation.adapt import Objective
from jaxprecode.adaptation.plan import plan_section
from jaxprecode.adaptation.slots import SlotSettings, slots_of
from jaxprecode.cli import options
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.options import Machine
from jaxprecode.cli.output import progress
from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import writable
from jaxprecode.io.problems import is_scenario
from jaxprecode.io.saved_arrays import SUFFIXES
from jaxprecode.nr.codebook import PortOrder
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.receivers.estimation import Estimation
from jaxprecode.reports.simulations import simulation_section
from jaxprecode.text import Section


def adapt(
    given: Input,
    machine: Machine,
    out: Annotated[str | None, Option(metavar="FILE", help="Save the plan as .npz or .mat.")] = None,
    receiver: Annotated[Receiver, Option(help="The receiver to design for.")] = "lmmse",
    snr: options.Snr = None,
    objective: Annotated[
        Objective, Option(help="The weighted sum of rates; or of their logarithms, which leaves nobody silent.")
    ] = "sum",
    modulations: Annotated[
        str | None, Option(metavar="LIST", help="Those to choose from. The default is those of the MCS table.")
    ] = None,
    max_streams: Annotated[str | None, Option(metavar="LIST", help="One limit, or one for each user.")] = None,
    per_antenna: Annotated[bool, Option("--per-antenna", help="Limit each antenna to its share of the power.")] = False,
    codebook: Annotated[Literal["nr"] | None, Option(help="Keep to 5G NR's uplink codebook.")] = None,
    coherence: Annotated[
        str, Option(metavar="LIST", help="The codebook's subset: full, partial or non; or one for each user.")
    ] = "full",
    full_power: Annotated[bool, Option("--full-power", help="Raise entries with idle ports to full power.")] = False,
    mcs_table: Annotated[
        int, Option(min=1, max=3, metavar="N", help="Of TS 38.214: 1 ends at 64-QAM, 3 has low rates.")
    ] = 2,
    simulate: Annotated[bool, Option("--simulate", help="Send the plan through the coded link.")] = False,
    blocks: Annotated[
        int | None, Option(min=1, metavar="N", help="Of each user, to simulate: 100 by default, or 20 for multistage.")
    ] = None,
    on: options.On = None,
    port_order: Annotated[PortOrder, Option(help="Of four antennas' polarisations: A A B B, or A B A B.")] = "grouped",
    prbs: Annotated[
        int | None, Option(metavar="N", help="On slots: the resource blocks that the carriers stand for.")
    ] = None,
    estimation: Annotated[Estimation | None, Option(help="On slots: of the channel. The default is ls.")] = None,
    target_bler: Annotated[
        float | None, Option(metavar="BLER", help="On slots: of each user. The default is 0.1.")
    ] = None,
    subcarrier_spacing: Annotated[
        float | None, Option(metavar="KHZ", help="On slots: for Mbit/s and the band. The default is 30.")
    ] = None,
    hold_out: Annotated[
        float | None,
        Option(metavar="SHARE", help="On slots: the last ones, kept for --simulate, where the default is 0.3."),
    ] = None,
) -> None:
    """Choose streams, modulations, precoders and powers for a receiver.

    Here --modulation and --streams are limits, like --modulations and --max-streams.
    """
    mesh, key = machine.start()
    path = None if out is None else writable(out, SUFFIXES)
    options.warn_of_idle({"--blocks": blocks is not None and not simulate}, "without --simulate")
    options.warn_of_idle(
        {"--mcs-table": mcs_table != 2 and receiver == "multistage" and bool(modulations or given.modulation)},
        "on a multistage plan with its own modulations",
    )
    _, alphabets = _one_of({"--modulations": modulations, "--modulation": given.modulation})
    rank_flag, ranks = _one_of({"--max-streams": max_streams, "--streams": given.streams})
    subsets = options.words(coherence)
    settings: dict[str, Any] = {
        "objective": objective,
        "modulations": None if alphabets is None else options.words(alphabets),
        "max_streams": options.counts(ranks, rank_flag),
        "per_antenna": per_antenna,
        "codebook": codebook,
        "coherence": subsets[0] if len(subsets) == 1 else subsets,
        "full_power": full_power,
        "mcs_table": mcs_table,
        "on": on,
        "port_order": port_order,
    }
    given = dataclasses.replace(given, modulation=None, streams=None)
    problem = given.read_users(snr)
    if simulate and hold_out is None and receiver == "lmmse" and on != "model" and slots_of(problem):
        hold_out = 0.3
    settings |= SlotSettings(prbs, estimation, target_bler, subcarrier_spacing, hold_out)._asdict()
    if any(map(is_scenario, given.sources)) or not all(user.channel.samples is not None for user in problem.users):
        given.note("the input's own streams and modulations are replaced; --max-streams and --modulations limit them")
    with progress("Adapting"):
        plan = jp.adapt(problem, key, receiver, mesh=mesh, **settings)
    if not plan.converged:
        warnings.warn("the search did not converge", stacklevel=1)
    section, details = plan_section(plan), machine.details | {"settings": settings, "input": given.notes}
    given.save(path, lambda path: jp.save_plan(path, plan, details))
    try:  # a simulation that fails does not hide the plan
        if simulate:
            with progress("Simulating"):
                found = jp.simulate_plan(plan, jax.random.fold_in(key, 1), blocks, mesh=mesh)
            section += simulation_section(plan, found)
            given.save(path, lambda path: jp.save_plan(path, plan, section.summary | details))
    finally:
        given.report(Section({}, [""]) + section)


def _one_of(flags: dict[str, Any]) -> tuple[str, Any]:
    """The flag that was given, and its value, among flags that mean the same."""
    used = {flag: value for flag, value in flags.items() if value is not None}
    if len(set(used.values())) > 1:
        raise InputError(f"{' and '.join(used)} disagree: give one")
    return next(iter((used or flags).items()))
