"""One way in for every kind of input."""

import logging
import os
from collections.abc import Sequence
from typing import Any

from jaxprecode.files.arrays import open_arrays
from jaxprecode.files.paths import PathLike, split_reference
from jaxprecode.files.samples import Axes, read_samples
from jaxprecode.files.saved import read_saved_problem
from jaxprecode.files.scenario import read_scenario
from jaxprecode.model import limits
from jaxprecode.model.checks import naming
from jaxprecode.model.constellations import Modulation
from jaxprecode.model.paper import paper_problem
from jaxprecode.model.problem import Problem

_LOG = logging.getLogger("jaxprecode")


def load_problem(
    source: PathLike | Sequence[PathLike],
    snr_db: Any = None,
    *,
    modulation: Modulation | None = None,
    weights: Any = None,
    axes: Axes = None,
) -> Problem:
    """Read a problem. How it was read goes to the `jaxprecode` logger, at the level INFO.

    Args:
        source: "paper", a `.toml` scenario, a saved design or fit, or channel samples as FILE or
            FILE:VARIABLE. A list joins the users of several files. Samples default to QPSK at 0 dB.
        snr_db: one SNR, or one for each user. Like the other arguments, it overrides the file.
        modulation: every user's alphabet.
        weights: one for each user.
        axes: what the axes of a sample array mean, as in "rx tx sample user".

    >>> load_problem("paper", snr_db=5).rx
    2
    """
    problem, notes = read_problem(source, snr_db, modulation, weights, axes)
    for note in notes:
        _LOG.info("%s", note)
    return problem


def read_problem(
    source: PathLike | Sequence[PathLike], snr_db: Any, modulation: Modulation | None, weights: Any, axes: Axes
) -> tuple[Problem, list[str]]:
    """As `load_problem`, with the notes."""
    sources = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(sources, Sequence) or not all(isinstance(each, str | os.PathLike) for each in sources):
        raise ValueError("source must be a file name or a list of them; for an array, use Problem.from_samples")
    limits.require_at_most(len(sources), limits.USERS, "files")
    parts = [_read_one(each, axes) for each in sources]
    with naming(", ".join(map(str, sources))):
        problem = Problem(user for part, _ in parts for user in part.users)
        problem = problem if modulation is None else problem.with_modulation(modulation)
        problem = problem if weights is None else problem.with_weights(weights)
        problem = problem if snr_db is None else problem.with_snr(snr_db)
    return problem, [note for _, notes in parts for note in notes]


def _read_one(source: PathLike, axes: Axes) -> tuple[Problem, list[str]]:
    if source == "paper":
        return paper_problem(), ["paper: the two-user example of Wu et al. (ICC 2014)"]
    path, name = split_reference(source)
    with naming(str(path)):
        if path.suffix.lower() == ".toml":
            problem, notes = read_scenario(path, axes)
            notes.insert(0, "a scenario")
        else:
            with open_arrays(path) as variables:
                if name is None and "format_version" in variables:
                    problem, notes = read_saved_problem(variables), ["saved statistics"]
                else:
                    users, notes = read_samples(variables, name, axes)
                    problem = Problem.from_samples(users)
    return problem, [f"{path.name}: {note}" for note in notes]
