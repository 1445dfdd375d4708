"""Problems and precoders from arguments, with an account of how they were read."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxprecode.cli.options import values
from jaxprecode.cli.output import say
from jaxprecode.design.schemes import design_scheme
from jaxprecode.files.paths import split_reference, writable
from jaxprecode.files.problems import read_problem
from jaxprecode.files.saved import load_precoders
from jaxprecode.model.checks import naming
from jaxprecode.model.fit_quality import fit_quality
from jaxprecode.model.problem import Precoders, Problem, checked_precoders
from jaxprecode.sums.noise import GaussHermite, NoiseRule, Sobol

_NAMED_PRECODERS = {"none": "np", "np": "np", "gaussian": "gp", "gp": "gp", "mercury": "mercury"}
_LINE_OF_SIGHT = 0.25  # the mean's share of the power, from which the model misleads


class Input(NamedTuple):
    problem: Problem
    notes: list[str]


def read(
    sources: Sequence[str],
    snr: str | None,
    modulation: str | None,
    weights: str | None,
    axes: str | None,
    as_json: bool,
) -> Input:
    """Read the problem, and say how, before any long work."""
    given = values(weights, "--weights")
    problem, notes = read_problem(
        sources, values(snr, "--snr"), modulation, [given] if isinstance(given, float) else given, axes
    )
    notes += [
        f"user {number}: the joint alphabet of {user.streams} streams is large, so it precodes per group of "
        f"{user.streams_per_group}; no precoding then means equal power on its eigenmodes"
        if user.group_size is None
        else f"user {number}: precodes per group of {user.streams_per_group} streams"
        for number, user in enumerate(problem.users, 1)
        if user.is_grouped
    ]
    for note in notes:
        say(note, is_result=not as_json)
    return Input(problem, notes)


def output_path(name: str | None, suffixes: Sequence[str], sources: Sequence[str]) -> Path | None:
    """A path that can be written, and is no input."""
    if name is None:
        return None
    path = writable(name, suffixes)
    for source in sources:
        file = split_reference(source)[0]
        if path.exists() and os.path.isfile(file) and path.samefile(file):  # noqa: PTH113
            raise ValueError(f"{path}: is an input, and would be overwritten; choose another name")
    return path


def precoders_from(name: str, problem: Problem, key: jax.Array) -> Precoders:
    if name.lower() in _NAMED_PRECODERS:
        design = design_scheme(_NAMED_PRECODERS[name.lower()], problem, key)
        if not design.converged:
            warnings.warn(f"the {name} design did not converge", stacklevel=1)
        return design.precoders
    loaded = load_precoders(name)
    with naming(name):
        return checked_precoders(problem, loaded)


def noise_rule(nodes: int | None, gauss_hermite: int | None) -> NoiseRule:
    if nodes and gauss_hermite:
        raise ValueError("--nodes and --gauss-hermite exclude each other: give one")
    return GaussHermite(gauss_hermite) if gauss_hermite else Sobol(nodes)


def fit_report(problem: Problem, advise_refining: bool = True) -> tuple[list[dict[str, Any]], list[str]]:
    """How well the model fits each user who has samples."""
    fits = {
        number: fit_quality(user.channel)
        for number, user in enumerate(problem.users, 1)
        if user.channel.samples is not None
    }
    lines = [
        f"User {number}: the model fits {fit.explained:.0%} of the correlation; "
        f"the mean holds {fit.mean_power:.0%} of the power."
        for number, fit in fits.items()
    ]
    if advise_refining and any(fit.mean_power > _LINE_OF_SIGHT for fit in fits.values()):
        lines.append(
            "A strong mean (line of sight) is outside the model, so asymptotic rates mislead here. "
            "Use the exact rate, and `design --refine`, which tunes on the samples."
        )
    return [{"user": number, **fit._asdict()} for number, fit in fits.items()], lines
