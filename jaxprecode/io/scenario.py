"""Scenario files: TOML with a table for each user. Top-level keys are defaults for every user."""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxprecode.errors import InputError, naming
from jaxprecode.io.channels.axes import Reading
from jaxprecode.io.channels.samples import ReadingOptions, read_samples
from jaxprecode.io.channels.sources import find_source
from jaxprecode.io.correlations import picked_correlation
from jaxprecode.io.formats.arrays import Variables, choose, did_you_mean, open_arrays
from jaxprecode.io.formats.paths import split_reference
from jaxprecode.io.formats.text import number, numbers, read_toml
from jaxprecode.io.snr_gaps import at_equal_powers, path_loss_notes
from jaxprecode.model import limits
from jaxprecode.model.channels import Channel
from jaxprecode.model.checks import finite_array, nonnegative_array, positive_count
from jaxprecode.model.constellations import Constellation, constellation
from jaxprecode.model.problem import Problem, User, require_room
from jaxprecode.model.shaping import maxwell_boltzmann

Table = dict[str, Any]
Built = TypeVar("Built")
# Within each tuple, the choices exclude each other, and a user's own choice hides the defaults.
_CHANNEL_CHOICES = (
    ("samples",),
    ("coupling", "coupling_amplitude", "u_rx", "u_tx"),
    ("rx_correlation", "tx_correlation"),
    ("rx_antennas", "tx_antennas"),
)
_POWER_CHOICES = (("snr_db",), ("power",), ("power_dbm",))
_COUPLING_CHOICES = (("coupling",), ("coupling_amplitude",))
_SHAPING_CHOICES = (("entropy",), ("probabilities",))
_NOISE_CHOICES = (("noise_power",), ("noise_power_dbm",))
_USER_KEYS = (
    *(key for choice in _CHANNEL_CHOICES + _POWER_CHOICES + _SHAPING_CHOICES for key in choice),
    *("mean", "modulation", "weight", "decoded", "streams", "group_size", "user", *ReadingOptions._fields),
)
_TOP_KEYS = (*_USER_KEYS, "users", "noise_power", "noise_power_dbm", "noise_covariance", "pilots")


class Pending(NamedTuple, Generic[Built]):
    """Users who are read, but whose matrices are not decomposed until all are known to be within the limits."""

    antennas: list[tuple[int, ...]]  # each user's rx and tx
    build: Callable[[], tuple[Built, list[str]]]  # also gives the notes on how they were read
    has_open_power: Sequence[bool] = ()  # for each user, if any lacks a power or an SNR of its own


def require_within_limits(antennas: Sequence[tuple[int, ...]]) -> None:
    rx, tx = (max((own[side] for own in antennas), default=0) for side in (0, 1))
    limits.require_at_most(rx, limits.RX_ANTENNAS, "receive antennas")
    limits.require_at_most(tx, limits.TX_ANTENNAS, "transmit antennas")
    require_room(len(antennas), rx)


def read_scenario(path: Path, options: ReadingOptions, keep_gap: bool) -> Pending[Problem]:
    """The `options` override the file's."""
    overrides = {key: value for key, value in options._asdict().items() if value is not None}
    defaults = _with_known_keys(read_toml(path), _TOP_KEYS)
    tables = defaults.pop("users", None)
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("users: the scenario needs a [[users]] table for each user")
    limits.require_at_most(len(tables), limits.USERS, "users")
    _chosen(defaults, _NOISE_CHOICES)
    antennas: list[tuple[int, ...]] = []
    entries, is_open = [], []
    for table in tables:
        with naming(f"user {len(antennas) + 1}"):
            table = _with_known_keys(table, _USER_KEYS)
            own = _with_defaults(table, defaults)
            channels = _channels(own | overrides, path.parent)
            antennas += channels.antennas
            require_within_limits(antennas)
        is_levelled = "snr_db" not in table and _chosen(own, _POWER_CHOICES) in (None, "snr_db")
        entries.append((own, channels, "snr_db" in table))
        is_open += [is_levelled] * len(channels.antennas)
    has_correlations = any("tx_correlation" in own for own, _, _ in entries)
    if not has_correlations and any("tx_convention" in own | overrides for own, _, _ in entries):
        warnings.warn(f"{path.name}: tx_convention has no effect, as no user has a tx_correlation", stacklevel=1)
    covariance = read_array(defaults, "noise_covariance", path.parent) if "noise_covariance" in defaults else None
    pilots = number(defaults["pilots"], "pilots") if "pilots" in defaults else None
    return Pending(antennas, functools.partial(_problem, entries, covariance, pilots, path.parent, keep_gap), is_open)


def _problem(
    entries: list[tuple[Table, Pending[list[Channel]], bool]],
    covariance: Any,
    pilots: Any,
    folder: Path,
    keep_gap: bool,
) -> tuple[Problem, list[str]]:
    users: list[User] = []
    notes = ["a scenario"]
    for table, pending, has_own_snr in entries:
        with naming(f"user {len(users) + 1}"):
            channels, read = pending.build()
            notes += [f"user {len(users) + 1}: {note}" for note in read]
            if "mean" in table:
                channels = [channel.with_mean(read_array(table, "mean", folder)) for channel in channels]
            group = [_user(table, channel, folder) for channel in channels]
        notes += path_loss_notes(group) if has_own_snr and not keep_gap else []
        users += at_equal_powers(group) if has_own_snr and keep_gap else group
        if not _chosen(table, _POWER_CHOICES):
            notes.append(f"user {len(users)}: neither snr_db nor power is given, so the default is 0 dB")
    return Problem(users).with_noise_covariance(covariance).with_pilots(pilots), notes


def _with_known_keys(table: Table, known: tuple[str, ...]) -> Table:
    tidy: Table = {}
    for key, value in table.items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name in _TOP_KEYS and name not in known:
            raise InputError(f"{name} belongs at the top of the file, above the first [[users]]")
        if name not in known:
            raise InputError(f"unknown key {key!r}{did_you_mean(name, known)} The keys are {', '.join(known)}")
        if name in tidy:
            raise InputError(f"{name} is given twice")
        tidy[name] = value
    return tidy


def _with_defaults(table: Table, defaults: Table) -> Table:
    hidden: set[str] = set()
    for choices in (_CHANNEL_CHOICES, _POWER_CHOICES, _COUPLING_CHOICES, _SHAPING_CHOICES):
        if own := _chosen(table, choices):
            hidden.update(key for choice in choices if choice[0] != own for key in choice)
    return {key: value for key, value in defaults.items() if key not in hidden} | table


def _chosen(table: Table, choices: tuple[tuple[str, ...], ...]) -> str | None:
    """The first key of the one choice that the table makes."""
    made = {choice[0]: key for choice in choices for key in choice if key in table}
    if len(made) > 1:
        raise InputError(f"{' and '.join(made.values())} exclude each other: give one")
    return next(iter(made), None)


def _channels(table: Table, folder: Path) -> Pending[list[Channel]]:
    def matrix(key: str, check: Callable[[Any, str, int], Any] = finite_array) -> Any:
        return check(read_array(table, key, folder), key, 2)

    match _chosen(table, _CHANNEL_CHOICES):
        case "samples":
            return _sampled(table, folder)
        case "coupling":
            is_amplitude = _chosen(table, _COUPLING_CHOICES) == "coupling_amplitude"
            with np.errstate(over="ignore"):  # the channel refuses an infinite coupling
                coupling = matrix("coupling_amplitude", nonnegative_array) ** 2 if is_amplitude else matrix("coupling")
            u_rx, u_tx = matrix("u_rx"), matrix("u_tx")
            return Pending([coupling.shape], lambda: ([Channel(u_rx, u_tx, coupling)], []))
        case "rx_correlation":
            (at_rx, on_rx), (at_tx, on_tx) = (_correlation(table, f"{end}_correlation", folder) for end in ("rx", "tx"))
            convention = str(table.get("tx_convention", "sionna")).strip().lower()
            build = functools.partial(Channel.kronecker, at_rx, at_tx, convention)  # type: ignore[arg-type]
            return Pending([(len(at_rx), len(at_tx))], lambda: ([build()], on_rx + on_tx))
        case "rx_antennas":
            rx, tx = _count(table, "rx_antennas"), _count(table, "tx_antennas")
            return Pending([(rx, tx)], lambda: ([Channel.iid(rx, tx)], []))
    raise InputError(
        "the channel is missing: give samples; or u_rx, u_tx and coupling; or rx_correlation and tx_correlation; "
        "or rx_antennas and tx_antennas"
    )


def _correlation(table: Table, key: str, folder: Path) -> tuple[np.ndarray, list[str]]:
    if not _names_a_file(_required(table, key)):
        return finite_array(read_array(table, key, folder), key, 2), []
    path, name = _reference(table[key], folder)
    with naming(f"{key}: {path}"), open_arrays(path) as variables:
        source = find_source(variables, name or _variable_for(key, variables), Reading((), ()))
        picks = _count_if_any(table, "user"), _count_if_any(table, "site")
        matrix, note = picked_correlation(source, table.get("axes"), *picks, joins_sites=key == "rx_correlation")
    matrix = finite_array(matrix, key, 2)
    is_complex = np.abs(np.imag(matrix)).max() > 1e-6 * np.abs(matrix).max()
    if key == "tx_correlation" and is_complex and source.cells.arrays[0].is_matlab and "tx_convention" not in table:
        raise InputError(
            f"{path.name}: {source.name} is complex, and MATLAB's transmit correlation is the conjugate of E[Hᴴ H], so "
            'the wrong reading turns the beams away. Write tx_convention = "matlab" in the scenario if it follows '
            'MATLAB\'s channel models, or "sionna" if it is E[Hᴴ H]'
        )
    return matrix, [f"{path.name}: {note}"] if note else []


def _sampled(table: Table, folder: Path) -> Pending[list[Channel]]:
    """One channel for each user in the file, or for the one that `user` picks."""
    if not isinstance(table["samples"], str):
        raise InputError('samples must name a file, as in "channels.mat:H"')
    path, name = _reference(table["samples"], folder)
    options = ReadingOptions(*map(table.get, ReadingOptions._fields))._replace(site=_count_if_any(table, "site"))
    with naming(f"samples: {path}"), open_arrays(path) as variables:
        found = read_samples(variables, name, options)
        if pick := _count_if_any(table, "user"):
            if pick > len(found.users):
                raise InputError(f"user is {pick}, but the file holds {len(found.users)}")
            found = found._replace(users=[found.users[pick - 1].copy()])  # a view would keep the whole file in memory

    def fit() -> tuple[list[Channel], list[str]]:
        with naming(f"samples: {path}"):
            channels = [found.with_layout(Channel.fit(samples)) for samples in found.users]
        found.warn(path)
        return channels, [f"{path.name}: {note}" for note in found.notes]

    return Pending([user.shape[-2:] for user in found.users], fit)


def _user(table: Table, channel: Channel, folder: Path) -> User:
    choice = _chosen(table, _POWER_CHOICES)
    if choice in ("power", "power_dbm") and (choice == "power_dbm") != ("noise_power_dbm" in table):
        raise InputError("give power_dbm with noise_power_dbm, or power with noise_power: the two need one unit")
    noise = _linear(table, "noise_power_dbm") if "noise_power_dbm" in table else _real(table, "noise_power", 1)
    if not noise > 0:
        raise InputError(f"noise_power must be positive, not {noise:g}")
    channel = channel.scaled(1 / noise)
    if choice == "power":
        power = _real(table, "power")
    else:
        power = _linear(table, "power_dbm") if choice == "power_dbm" else _linear(table, "snr_db") / float(channel.gain)
    modulation = table.get("modulation", "qpsk")
    if not isinstance(modulation, str) or re.search(r"\.\w", modulation):
        points = np.atleast_1d(np.squeeze(read_array(table, "modulation", folder)))
        modulation = finite_array(points, "modulation", points.ndim)
    match _chosen(table, _SHAPING_CHOICES):
        case "entropy":
            modulation = maxwell_boltzmann(modulation, _real(table, "entropy"))
        case "probabilities":
            shares = np.atleast_1d(np.squeeze(read_array(table, "probabilities", folder)))
            given = (
                constellation(modulation)
                if isinstance(modulation, str)
                else Constellation("custom", modulation, shares)
            )
            modulation = Constellation(given.name, given.points, shares)
    counts = _count_if_any(table, "streams"), _count_if_any(table, "group_size")
    return User(channel, modulation, power, _real(table, "weight", 1), *counts, decoded=_truth(table, "decoded"))


def read_array(table: Table, key: str, folder: Path) -> np.ndarray:
    """Written out, or FILE:VARIABLE. A lone number is a 1×1 matrix."""
    value = _required(table, key)
    if not _names_a_file(value):
        return numbers(value if isinstance(value, list) else [[value]], key)
    path, name = _reference(value, folder)
    with naming(f"{key}: {path}"), open_arrays(path) as variables:
        variable = variables[choose(variables, name or _variable_for(key, variables), lambda _: True, key)]
        values = variable.read()
        if variable.kind != "numbers":
            raise InputError(f"is {'text' if variable.kind == 'text' else 'a cell'}, but {key} must hold numbers")
        return values


def _reference(text: str, folder: Path) -> tuple[Path, str | None]:
    if re.search(r"[\t\n\r\b\f]", text):
        raise InputError(f"{text!r} is no file name: in double quotes a backslash is an escape, so use single ones")
    return split_reference(text.replace("\\", "/"), folder)


def _names_a_file(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"\.[^\W\d]\w+", value))


def _variable_for(key: str, variables: Variables) -> str:
    """That of the key's own name, or else the only one."""
    if key in variables:
        return key
    return choose(variables, None, lambda variable: variable.kind == "numbers" or len(variables) == 1, key)


def _real(table: Table, key: str, default: float | None = None) -> float:
    value = _required(table, key) if default is None else table.get(key, default)
    return float(finite_array(number(value, key), key, 0, float))


def _truth(table: Table, key: str) -> bool:
    word = str(table.get(key, True)).strip().lower()
    if word not in ("true", "false"):
        raise InputError(f"{key} must be true or false, not {table[key]!r}")
    return word == "true"


def _linear(table: Table, key: str) -> float:
    decibels = _real(table, key, 0)
    if abs(decibels) > 300:
        raise InputError(f"{key} must lie between -300 and 300, not {decibels:g}")
    return 10 ** (decibels / 10)


def _required(table: Table, key: str) -> Any:
    if key not in table:
        raise InputError(f"{key} is missing")
    return table[key]


def _count(table: Table, key: str) -> int:
    value = _real(table, key)
    return positive_count(int(value) if value.is_integer() else value, key)


def _count_if_any(table: Table, key: str) -> int | None:
    return _count(table, key) if key in table else None
