"""Problems and precoders from arguments, with an account of how they were read."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from jaxprecode.cli.options import counts, values, words
from jaxprecode.cli.output import say
from jaxprecode.errors import InputError, naming
from jaxprecode.io.problems import Overrides, ReadingOptions, read_problem
from jaxprecode.io.saved import SavedDesign, design_in, is_plan
from jaxprecode.io.snr_gaps import levelling_notes
from jaxprecode.model.channels import Convention
from jaxprecode.model.problem import Precoders, Problem, checked_precoders, for_each_user, with_channels_of
from jaxprecode.model.shaping import maxwell_boltzmann
from jaxprecode.text import MOST_REMARKS, Section

_NAMED_PRECODERS = {"none": "np", "gaussian": "gp", "mercury": "mercury"}


@dataclasses.dataclass
class Input:
    """The problem that a command works on, and the form of its report."""

    sources: Annotated[
        list[str],
        Argument(
            metavar="INPUT...",
            help="paper, a TOML scenario, saved statistics, or samples as FILE[:VARIABLE], maybe one for each user.",
        ),
    ]
    modulation: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="bpsk, qpsk, 8psk, 4pam, 16qam, 64qam, 256qam or gaussian; or one for each user: qpsk,16qam. "
            "16qam-nr etc. have NR's labels.",
        ),
    ] = None
    weights: Annotated[str | None, Option(metavar="LIST", help="One for each user: 2,1.")] = None
    axes: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help='The axes of a sample array, "rx tx sample user", or its tool: sionna-rt, quadriga, deepmimo.',
        ),
    ] = None
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False
    streams: Annotated[str | None, Option(metavar="LIST", help="One number, or one for each user: 1 or 2,1.")] = None
    keep_gap: Annotated[
        bool, Option("--keep-gap", help="The SNR is the strongest user's, and the others stay as far below it.")
    ] = False
    bandwidth: Annotated[
        str | None, Option(metavar="HZ", help="The band over which paths with delays are summed. The default is 20MHz.")
    ] = None
    noise_covariance: Annotated[
        str | None,
        Option(metavar="FILE", help="Of noise and other cells' interference, rx by rx, in units of the noise power."),
    ] = None
    carrier_frequency: Annotated[
        str | None, Option(metavar="HZ", help="For passband paths, whose phases are in their delays: 3.5GHz.")
    ] = None
    site: Annotated[int | None, Option(min=1, metavar="N", help="Which base station of the file to read.")] = None
    tx_convention: Annotated[
        Convention | None, Option(help="Of a scenario's tx_correlation: E[H'H] in sionna, and its conjugate in matlab.")
    ] = None
    entropy: Annotated[
        str | None,
        Option(metavar="LIST", help="Shape the QAM to so many bits for each symbol: 5, or one for each user."),
    ] = None
    undecoded: Annotated[
        str | None, Option(metavar="LIST", help="Users who only interfere, as from other cells, counted from 1: 3,4.")
    ] = None
    pilots: Annotated[
        int | None, Option(min=1, metavar="N", help="The receiver estimates the channel from so many channel uses.")
    ] = None

    def __post_init__(self) -> None:
        self.notes: list[str] = []
        self._saved: dict[Path, InputError | None] = {}  # why each output could not be written

    @property
    def room_for_remarks(self) -> int:
        """The notes on the input count among a report's remarks, but leave it the three most important."""
        return max(MOST_REMARKS - len(self.notes), 3)

    def read(self, snr: str | None = None) -> Problem:
        """Read the problem, and say how, before any long work."""
        problem = self.read_users(snr)
        self.note(*_group_notes(problem))
        return problem

    def read_users(self, snr: str | None, planned: Problem | None = None) -> Problem:
        """As `read`, with no word on per-group precoding."""
        weights, alphabets = values(self.weights, "--weights"), words(self.modulation or "")
        options = ReadingOptions(self.axes, self.bandwidth, self.carrier_frequency, self.site, self.tx_convention)
        overrides = Overrides(
            snr_db=values(snr, "--snr"),
            modulation=self.modulation if len(alphabets) < 2 else alphabets,
            weights=[weights] if isinstance(weights, float) else weights,
            streams=counts(self.streams, "--streams"),
            keep_gap=self.keep_gap,
            noise_covariance=self.noise_covariance,
            undecoded=counts(self.undecoded, "--undecoded"),
            pilots=self.pilots,
        )
        problem, notes = read_problem(self.sources, options, overrides, planned)
        self.note(*notes)
        if self.entropy is None:
            return problem
        shaped, entropies = [], for_each_user(problem, values(self.entropy, "--entropy"), "--entropy")
        for number, (user, entropy) in enumerate(zip(problem.users, entropies, strict=True), 1):
            with naming(f"user {number}"):
                shaped.append(maxwell_boltzmann(user.modulation, entropy))
        return problem.with_modulation(shaped)

    def read_planned(self, snr: str | None, plan: SavedDesign) -> tuple[Problem, Precoders]:
        """These channels, with users who send as the saved design or plan says."""
        kind = "the plan" if is_plan(plan) else "the design"
        problem = self.read_users(snr, plan.problem)
        flags = {"streams": self.streams, "modulations": self.modulation, "powers": snr, "weights": self.weights}
        if taken := [name for name, flag in flags.items() if flag is None]:
            self.note(f"taken from {kind}: {', '.join(taken)}")
        noise = plan.problem.users[0].channel.noise_covariance
        if noise is not None and problem.users[0].channel.noise_covariance is None:
            problem = problem.with_noise_covariance(noise)
            self.note(f"taken from {kind}: the noise covariance")
        pairs = zip(problem.users, plan.problem.users, strict=True)
        scales = [float(user.power / planned.power) ** 0.5 if planned.power else 1.0 for user, planned in pairs]
        if not np.allclose(scales, 1):
            self.note(f"{kind} was made for another SNR: its precoders are scaled to spend the same share of power")
        with naming(kind):
            return problem, checked_precoders(problem, [s * b for s, b in zip(scales, plan.precoders, strict=True)])

    def read_truth(self, source: str, problem: Problem) -> Problem:
        """The true channels and their powers, read with the same flags, for the users of `problem`."""
        undecoded = ",".join(map(str, np.flatnonzero(~problem.is_decoded) + 1)) or None
        other = dataclasses.replace(
            self, sources=[source], modulation=None, streams=None, weights=None, entropy=None, undecoded=undecoded
        )
        with naming("--evaluate-on"):
            truth = other.read_users(None)
            truth = with_channels_of(problem, truth).with_powers([user.power for user in truth.users])
        self.notes += other.notes
        self.note(f"designs are rated on {source}, whose powers the SNR sets")
        return truth

    def note_levelled(self, problem: Problem) -> None:
        """For a study, which sets the SNR itself: say what becomes of a gap between the users."""
        kept = ["the SNR is that of the strongest user, and the others keep their gap to it"]
        self.note(*(kept if self.keep_gap else levelling_notes(problem)))
        warnings.filterwarnings("ignore", ".*each point levels them")

    def note(self, *notes: str) -> None:
        self.notes += notes
        for note in notes:
            say(note, is_result=not self.as_json)

    def save(self, path: Path | None, write: Callable[[Path], None]) -> None:
        """Write an output, if it was asked for. A failure waits until `report` has shown the results."""
        if path is not None:
            try:
                write(path)
                self._saved[path] = None
            except InputError as error:
                self._saved[path] = error

    def report(self, section: Section) -> None:
        """The summary as one JSON object, or else the lines."""
        if self.as_json:
            text = json.dumps(section.summary | {"input": self.notes}, default=lambda value: np.asarray(value).tolist())
        else:
            saved = [f"Saved {path}" for path, error in self._saved.items() if error is None]
            text = "\n".join([*section.lines, *saved])
        say(text, is_result=True)
        if failures := [str(error) for error in self._saved.values() if error]:
            raise InputError("; ".join(failures))


def _group_notes(problem: Problem) -> list[str]:
    """One for all users who have the same groups."""
    alike: dict[str, list[str]] = {}
    for number, user in enumerate(problem.users, 1):
        note = f"precodes per group of {user.streams_per_group} streams"
        if user.group_size is None:
            note = (
                f"its {user.streams} streams have too many vectors for one sum, so it precodes per group of "
                f"{user.streams_per_group}, or with a real matrix where that needs no groups. "
                "For its asymptotic rate, no precoding is equal power on its eigenmodes"
            )
        if user.is_grouped:
            alike.setdefault(note, []).append(str(number))
    return [f"{'each of users' if len(each) > 1 else 'user'} {', '.join(each)}: {note}" for note, each in alike.items()]


def design_named(name: str | None) -> SavedDesign | None:
    """The saved design or plan that --precoders names, if it names one."""
    return None if name is None or scheme_named(name) else design_in(name)


def scheme_named(name: str) -> str:
    """The scheme that --precoders names, or nothing for a file."""
    return _NAMED_PRECODERS.get(name.lower(), "")
