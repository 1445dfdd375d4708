"""One way in for every kind of input."""

import dataclasses
import itertools
import logging
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxprecode.errors import InputError, naming, option
from jaxprecode.io.channels.axes import Axes
from jaxprecode.io.channels.samples import ReadingOptions, read_samples
from jaxprecode.io.formats.arrays import open_arrays
from jaxprecode.io.formats.paths import PathLike, split_reference
from jaxprecode.io.saved import read_saved_problem
from jaxprecode.io.scenario import Pending, read_array, read_scenario, require_within_limits
from jaxprecode.io.snr_gaps import levelling_notes, path_loss_notes, with_path_loss
from jaxprecode.model import limits
from jaxprecode.model.channels import Channel, Convention
from jaxprecode.model.checks import positive_count
from jaxprecode.model.constellations import Modulation
from jaxprecode.model.problem import Problem, User, with_channels_of
from jaxprecode.model.types import Counts, Matrix, Reals

_LOG = logging.getLogger("jaxprecode")


class Overrides(NamedTuple):
    """The arguments of `load_problem` that replace what the files say."""

    snr_db: Any
    modulation: Any
    weights: Any
    streams: Any
    keep_gap: bool
    noise_covariance: Any
    undecoded: Any
    pilots: Any


def load_problem(
    source: PathLike | Sequence[PathLike],
    snr_db: Reals | None = None,
    *,
    modulation: Modulation | Sequence[Modulation] | None = None,
    weights: Reals | None = None,
    axes: Axes = None,
    streams: Counts | None = None,
    keep_gap: bool = False,
    bandwidth: float | str | None = None,
    noise_covariance: PathLike | Matrix | None = None,
    carrier_frequency: float | str | None = None,
    site: int | None = None,
    tx_convention: Convention | None = None,
    undecoded: Counts | None = None,
    pilots: float | None = None,
) -> Problem:
    """Read a problem. How it was read goes to the `jaxprecode` logger, at the level INFO.

    That users of unequal SNR were levelled is a WARNING, which Python shows by default.

    Args:
        source: "paper", a `.toml` scenario, a saved design or fit, or channel samples as FILE or
            FILE:VARIABLE. A list joins the users of several files. Samples default to QPSK at 0 dB.
        snr_db: one SNR, or one for each user. Like the other arguments, it overrides the file.
        modulation: one alphabet, or one for each user.
        weights: one for each user.
        axes: what the axes of a sample array mean, as in "rx tx sample user", or the tool that wrote it.
        streams: one number for all, or one for each user.
        keep_gap: whether `snr_db` is that of the strongest user, with the others as far below as they were.
            Users without a power or an SNR of their own then have equal powers, so that their path loss stays.
        bandwidth: in Hz, over which paths with delays are summed into frequency responses. The default is 20 MHz.
        noise_covariance: as in `Problem.with_noise_covariance`, or as FILE or FILE:VARIABLE.
        carrier_frequency: in Hz, for passband paths, whose phases are in their delays.
        site: which base station of the file to read, from 1.
        tx_convention: that of a scenario's transmit correlations, as in `Channel.kronecker`.
        undecoded: users who only interfere, counted from 1. They keep their gap to the strongest served user, unless
            `snr_db` has a value for each.
        pilots: as in `Problem.with_pilots`.

    Returns:
        The users, at unit noise.

    Examples:
        >>> jp.load_problem("paper", snr_db=5).rx
        2
    """
    options = ReadingOptions(axes, bandwidth, carrier_frequency, site, tx_convention)
    overrides = Overrides(
        snr_db=snr_db,
        modulation=modulation,
        weights=weights,
        streams=streams,
        keep_gap=keep_gap,
        noise_covariance=noise_covariance,
        undecoded=undecoded,
        pilots=pilots,
    )
    problem, notes = read_problem(source, options, overrides)
    for note in notes:
        _LOG.log(logging.WARNING if option("keep_gap") in note else logging.INFO, "%s", note)
    return problem


def read_problem(
    source: PathLike | Sequence[PathLike], options: ReadingOptions, given: Overrides, planned: Problem | None = None
) -> tuple[Problem, list[str]]:
    """As `load_problem`, with the notes. The users of `planned` override all in the files but the channels."""
    sources = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(sources, Sequence) or not all(isinstance(each, str | os.PathLike) for each in sources):
        raise InputError("source must be a file name or a list of them; for an array, use Problem.from_samples")
    limits.require_at_most(len(sources), limits.USERS, "files")
    files, notes, is_levelled = _read_all(sources, options, given.keep_gap)
    _warn_of_idle_options(sources, any(is_levelled), options)
    with naming(", ".join(map(str, sources))):
        files = files if given.pilots is None else [each.with_pilots(None) for each in files]
        read = _with_undecoded([user for each in files for user in each.users], given.undecoded)
        problem = Problem(with_path_loss(read.users, is_levelled, given.keep_gap))
        if planned is not None:
            problem = _with_undecoded(with_channels_of(planned, problem).users, given.undecoded)
        if (pilots := read.pilots if given.pilots is None else given.pilots) is not None:
            problem = problem.with_pilots(pilots)
        problem = _sending(problem, given.modulation, given.streams)
        problem = problem if given.weights is None else problem.with_weights(given.weights)
        result = problem if given.snr_db is None else problem.with_snr(given.snr_db, keep_gap=given.keep_gap)
    noise_covariance = given.noise_covariance
    if isinstance(noise_covariance, str | os.PathLike):
        noise_covariance = read_array({"noise_covariance": os.fspath(noise_covariance)}, "noise_covariance", Path())
    if noise_covariance is not None:
        result = result.with_noise_covariance(noise_covariance)
    if (noise := result.users[0].channel.noise_covariance) is not None:
        rise = 10 * np.log10(np.trace(noise).real / result.rx)
        notes.append(f"with its covariance, the noise is {rise:+.1f} dB from the level that the SNRs refer to")
    if not given.keep_gap and not isinstance(given.snr_db, Sequence) and np.ndim(given.snr_db) == 0:
        notes += path_loss_notes(list(itertools.compress(read.users, is_levelled))) if planned is None else []
        notes += levelling_notes(problem) if given.snr_db is not None else []
    return result, notes


def _with_undecoded(users: Sequence[User], numbers: Any) -> Problem:
    named = [positive_count(number, "undecoded") for number in np.ravel([] if numbers is None else numbers).tolist()]
    if max(named, default=0) > len(users):
        raise InputError(f"{option('undecoded', None)} names user {max(named)}, but there are {len(users)}")
    return Problem(dataclasses.replace(user, decoded=False) if k in named else user for k, user in enumerate(users, 1))


def _warn_of_idle_options(sources: Sequence[PathLike], reads_samples: bool, options: ReadingOptions) -> None:
    """A scenario passes them on to its users."""
    if any(map(is_scenario, sources)):
        return
    for name, value in options._asdict().items():
        if value is not None and (name == "tx_convention" or not reads_samples):
            need = "a scenario with a tx_correlation" if name == "tx_convention" else "a file of channel samples"
            warnings.warn(f"{option(name, None)} has no effect without {need}", stacklevel=4)


def _sending(problem: Problem, modulation: Any, streams: Any) -> Problem:
    """Both at once, as the new alphabet may be too large for the old streams, or the other way round."""
    if streams is not None:
        problem = (problem if modulation is None else problem.with_modulation("gaussian")).with_streams(streams)
    return problem if modulation is None else problem.with_modulation(modulation)


def is_scenario(source: PathLike) -> bool:
    return split_reference(source)[0].suffix.lower() == ".toml"


def _read_all(
    sources: Sequence[PathLike], options: ReadingOptions, keep_gap: bool
) -> tuple[list[Problem], list[str], list[bool]]:
    """Each file's problem, the notes, and whose power is open. The limits hold for all users before any is fitted."""
    antennas: list[tuple[int, ...]] = []
    files = []
    for source in sources:
        path, name = split_reference(source)
        with naming(str(path)):
            pending = Pending([(2, 2)] * 2, _paper) if source == "paper" else _read_file(path, name, options, keep_gap)
            antennas += pending.antennas
            require_within_limits(antennas)
        files.append((path, pending))
    problems, notes, has_open_power = [], [], list[bool]()
    for path, pending in files:
        with naming(str(path)):
            problem, own_notes = pending.build()
        problems.append(problem)
        notes += [f"{path.name}: {note}" for note in own_notes]
        has_open_power += pending.has_open_power or [False] * len(problem.users)
    return problems, notes, has_open_power


def _read_file(path: Path, name: str | None, options: ReadingOptions, keep_gap: bool) -> Pending[Problem]:
    if is_scenario(path):
        return read_scenario(path, options, keep_gap)

    def saved() -> tuple[Problem, list[str]]:
        with open_arrays(path) as variables:
            return read_saved_problem(variables), ["saved statistics"]

    with open_arrays(path) as variables:
        if name is None and "format_version" in variables:
            shapes = [each.shape for key, each in variables.items() if re.fullmatch(r"coupling_\d+", key)]
            return Pending([shape for shape in shapes if len(shape) == 2], saved)
        samples = read_samples(variables, name, options)

    def fitted() -> tuple[Problem, list[str]]:
        problem = Problem.from_samples(samples.users)
        problem = problem._with("channel", [samples.with_layout(user.channel) for user in problem.users])
        samples.warn(path)
        return problem, samples.notes

    return Pending([user.shape[-2:] for user in samples.users], fitted, [True] * len(samples.users))


def _paper() -> tuple[Problem, list[str]]:
    """Two users with 2×2 channels, QPSK and equal weights, at 0 dB."""
    first = Channel(
        u_rx=[[0.9513, -0.0364 + 0.3061j], [0.0364 + 0.3061j, 0.9513]],
        u_tx=[[-0.7830, 0.6196 + 0.0547j], [-0.6196 + 0.0547j, -0.7830]],
        coupling=np.square([[1.8366, 0.3979], [0.6122, 0.3061]]),
    )
    second = Channel(
        u_rx=[[0.7757, -0.0479 - 0.6293j], [0.0479 - 0.6293j, 0.7757]],
        u_tx=[[-0.9628, 0.2683 - 0.0313j], [-0.2683 - 0.0313j, -0.9628]],
        coupling=np.square([[0.1242, 1.2415], [0.1862, 1.5519]]),
    )
    return Problem([User(first), User(second)]).with_snr(0), ["the two-user example of Wu et al. (ICC 2014)"]
