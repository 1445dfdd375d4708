"""Channel samples: which variable holds them, and the users that it gives."""

import collections
import contextlib
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxprecode.errors import InputError, naming, option
from jaxprecode.io.channels import multipath, validation, variable_names
from jaxprecode.io.channels.axes import Reading, Roles, arranged, carriers_last, padded, parse_axes, summary
from jaxprecode.io.channels.axis_statistics import Evidence
from jaxprecode.io.channels.cells import Cells
from jaxprecode.io.channels.inference import settle
from jaxprecode.io.channels.reading_options import ReadingOptions
from jaxprecode.io.channels.readings import Choices
from jaxprecode.io.formats.arrays import Variables, choose
from jaxprecode.io.formats.variables import Variable
from jaxprecode.model.checks import positive_count

_WANTED = "channel samples, which have three axes or more"


class Samples(NamedTuple):
    users: list[Inexact[np.ndarray, "*sample rx tx"]]  # slots have two axes of samples
    notes: list[str]  # how they were read
    doubts: list[str]

    def warn(self, path: Path) -> None:
        for doubt in self.doubts:
            warnings.warn(f"{path.name}: {doubt}", stacklevel=2)


class _Band(NamedTuple):
    bandwidth: float | None
    carrier_frequency: float | None

    def unused(self, reason: str) -> list[str]:
        return [
            f"the {name.replace('_', ' ')} has no effect {reason}" for name, value in self._asdict().items() if value
        ]


def read_samples(variables: Variables, name: str | None, options: ReadingOptions) -> Samples:
    given = Reading((), ()) if options.axes is None else parse_axes(options.axes)
    pairs = variable_names.part_pairs(variables)
    wholes = {whole: variable_names.whole(*(variables[part] for part in parts)) for whole, parts in pairs.items()}
    if name is None:
        parts = {part for pair in pairs.values() for part in pair}
        name = _likeliest({key: each for key, each in variables.items() if key not in parts} | wholes, given)
    if name in wholes:
        variable = wholes[name]
    else:
        name, variable = _named(variables, name)
    with naming(name), np.errstate(all="ignore"):  # the fit refuses numbers that are not finite
        delays = dict(_named(variables, other) for other in variable_names.delay_names(variables, name))
        users, notes, doubts = _read(name, variable, given, delays, options)
    if name in pairs:
        notes.append(f"{name} is {pairs[name][0]} + j {pairs[name][1]}")
    if not any(np.imag(user).any() for user in users):
        doubts += [f"it is only one part of FILE:{whole}" for whole, pair in pairs.items() if name in pair]
    return Samples(users, notes, [f"{name}: {doubt}" for doubt in doubts])


def _named(variables: Variables, name: str) -> tuple[str, Variable]:
    name = choose(variables, name, lambda _: True, _WANTED)
    return name, variables[name]


def _likeliest(variables: Variables, given: Reading) -> str:
    def fits(variable: Variable, least: int = 3) -> bool:
        if variable.kind == "cell":
            arrays = Cells.of(variable).arrays
            return (
                bool(arrays)
                and all(each.kind == "numbers" for each in arrays)
                and any(fits(each, least) for each in arrays)
            )
        if variable.kind != "numbers":
            return False
        if 0 < len(given.axes) < 3:
            return len(variable.shape) == len(given.axes) and variable.size > 1
        return len(variable.shape) >= 3 or sum(n > 1 for n in variable.shape) >= least

    if len(variables) == 1 and next(iter(variables.values())).kind != "text":
        return next(iter(variables))
    others = {name: each for name, each in variables.items() if not variable_names.names_delays(name)}
    arrays = [name for name, each in others.items() if fits(each)]
    # The fields of a cell of structs are often the raw form of what stands beside them.
    plain = [name for name in arrays if others[name].kind != "cell" or "." not in name]
    matrices = [name for name, each in others.items() if each.kind == "cell" and fits(each, 2)]
    lone = [name for name, each in others.items() if each.kind == "numbers" and fits(each, 2)]
    for names in (plain, arrays, matrices, lone):
        if names:
            return choose({name: others[name] for name in names}, None, lambda _: True, _WANTED)
    return choose(variables, None, fits, _WANTED)


def _read(name: str, variable: Variable, given: Reading, delays: Variables, options: ReadingOptions) -> Samples:
    band = _Band(
        multipath.in_hertz(options.bandwidth, "bandwidth", 1e3),
        multipath.in_hertz(options.carrier_frequency, "carrier_frequency", 1e6),
    )
    cells = Cells.of(variable)
    values = _values(variable, cells)
    timings = {key: Cells.of(each).arrays for key, each in delays.items()}
    timings = {
        key: arrays * (len(values) // len(arrays))
        for key, arrays in timings.items()
        if len(arrays) in (1, len(values)) and all(each.kind == "numbers" for each in arrays)
    }
    shapes = [arrays[0].shape for arrays in timings.values()]
    choices = Choices(cells, Evidence(values), shapes, variable_names.names_path_gains(name))
    is_covariance = all(map(validation.holds_covariances, values[:8]))
    if is_covariance and not given.axes:
        is_lone = len(values) == 1 and values[0].ndim == 2
        other = f". Or it is a test channel, such as the identity. {choices.advice()}" if is_lone else ""
        raise InputError(validation.COVARIANCES + other)
    reading, doubts = settle(choices, given)
    doubts += [validation.COVARIANCES] * (is_covariance and values[0].ndim > 2)
    doubts += [f"{cells.empty} of its cells are empty, and are left out"] * (cells.empty > 0)
    values = [array.reshape(padded(array.shape, len(reading.axes))) for array in values]
    site = _site(choices, reading, options.site)
    if "path" in reading.axes:
        blocks, how = _summed(values, site, reading.axes, timings, band, doubts)
    else:
        order = carriers_last(reading)
        roles = tuple(reading.axes[axis] for axis in order)
        blocks, how = [arranged(array[site].transpose(order), roles)[:, :, 0] for array in values], []
        doubts += band.unused("where no axis is read as paths")
    users = [user for group in cells.groups(reading.cells) for user in _pooled([blocks[number] for number in group])]
    if "slot" in reading.kinds:
        lengths = zip(values[0].shape, reading.kinds, strict=True)
        carriers = blocks[0].shape[1] // math.prod(n for n, kind in lengths if kind in ("slot", "sample"))
        if any(len(user) % carriers for user in users):
            raise InputError("its cells differ in their carriers, so they make no slots")
        users = [user.reshape(-1, carriers, *user.shape[1:]) for user in users]
    users, dropped = validation.without_missing(users)
    how += ["its samples are {} slots of {} carriers".format(*users[0].shape)] if "slot" in reading.kinds else []
    flat = [user.reshape(-1, *user.shape[-2:]) for user in users]
    counts = "; ".join(
        summary(count, *shape) for shape, count in collections.Counter(user.shape for user in flat).items()
    )
    layout = f"{variable} of {cells.arrays[0]}" if variable.kind == "cell" else variable
    return Samples(
        users, [f'{name} ({layout}) read as "{reading}": {counts}', *how], doubts + dropped + validation.zeros_in(flat)
    )


def _site(choices: Choices, reading: Reading, site: int | None) -> tuple[slice, ...]:
    """The index that picks one base station."""
    axis = reading.kinds.index("site") if "site" in reading.kinds else len(choices.shape)
    count = (*choices.shape, 1)[axis]
    if site is None and count > 1:
        raise InputError(
            f"holds {count} base stations, whose channels must not be pooled. Pick one, as with {option('site', 1)}. "
            "If they are the handsets of a downlink, give the axes their roles"
        )
    if site is not None and positive_count(site, "site") > count:
        raise InputError(
            f'site is {site}, but read as "{reading}", the file holds {count}. The role site marks their axis'
        )
    return (*[slice(None)] * axis, slice(site - 1, site)) if site and count > 1 else ()


def _values(variable: Variable, cells: Cells) -> list[np.ndarray]:
    for label, array in zip(cells.labels, cells.arrays, strict=True):
        if array.kind != "numbers":
            with naming(f"cell {label}") if label else contextlib.nullcontext():
                array.read()  # raises if there is a more exact cause
                raise InputError(f"is {array}, not an array of numbers")
    if not cells.arrays:
        raise InputError(f"is empty: its shape is {variable.shape}")
    variable.require_room()
    values = [np.asarray(array.read()).reshape(array.shape) for array in cells.arrays]
    count = max(array.ndim for array in values)
    return [array.reshape(padded(array.shape, count)) for array in values]


def _summed(
    values: list[np.ndarray],
    site: tuple[slice, ...],
    roles: Roles,
    timings: dict[str, list[Variable]],
    band: _Band,
    doubts: list[str],
) -> tuple[list[np.ndarray], list[str]]:
    hertz, carrier = band.bandwidth or multipath.BANDWIDTH, band.carrier_frequency or 0
    for name, delays in timings.items():
        pairs = list(zip(values, delays, strict=True))
        if all(multipath.delay_axes(delay.shape, gains.shape, roles) is not None for gains, delay in pairs):
            paths = [
                (gains[site], roles, multipath.spread(np.asarray(delay.read()), gains.shape, roles)[site])
                for gains, delay in pairs
            ]
            is_passband = multipath.is_passband(*paths[0])
            if is_passband and not carrier:
                raise InputError(
                    f"its paths are passband: the phase between antennas is in {name}, so it needs the carrier, as in "
                    + option("carrier_frequency", "3.5GHz")
                )
            if carrier and is_passband is False:
                doubts.append(
                    "its gains hold the phase between antennas already, and the carrier frequency adds it again"
                )
            how = f"{multipath.CARRIERS} carriers over {hertz / 1e6:g} MHz ({option('bandwidth', None)} sets it)"
            around = f", around {carrier / 1e9:g} GHz" * bool(carrier)
            return [multipath.responses(*each, hertz, carrier) for each in paths], [
                f"its paths are summed with the delays in {name}, on {how}{around}"
            ]
    doubts += [f"{name} ({delays[0]}) does not fit its paths, and is not used" for name, delays in timings.items()]
    doubts += band.unused("without delays, in a variable tau or delay")
    how = "with no delays, its paths are summed as evenly spaced taps, over a band that resolves them all"
    return [multipath.responses(gains[site], roles, None, hertz) for gains in values], [how]


def _pooled(blocks: list[Inexact[np.ndarray, "user _ rx tx"]]) -> Inexact[np.ndarray, "user sample rx tx"]:
    kinds = collections.Counter(block.shape[2:] for block in blocks)
    if len(kinds) > 1 or len({len(block) for block in blocks}) > 1:
        found = ", ".join(f"{count} of {rx} rx × {tx} tx" for (rx, tx), count in kinds.items())
        raise InputError(f"its cells differ in size ({found}), so they cannot be pooled. Save those of one size")
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
