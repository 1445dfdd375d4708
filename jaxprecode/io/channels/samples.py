"""From the variables of a file to each user's channel samples, with an account of how they were read."""

import collections
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxprecode._jax.numerics import replaced
from jaxprecode.errors import InputError, naming, option
from jaxprecode.io.channels.axes import Axes, Reading, arranged, padded, parse_axes, summary
from jaxprecode.io.channels.evidence import AxisEvidence
from jaxprecode.io.channels.multipath import Band, summed
from jaxprecode.io.channels.readings import settle
from jaxprecode.io.channels.sources import Source, find_source
from jaxprecode.io.formats.variables import Variables
from jaxprecode.model.channels import Channel
from jaxprecode.model.checks import positive_count

_SYMBOLS = 14  # in a slot
_NAMED = 8  # zeros in one file; the rest are counted


class ReadingOptions(NamedTuple):
    """How to read channels. Flags, `load_problem` and a scenario's keys all give these."""

    axes: Axes = None
    bandwidth: float | str | None = None
    carrier_frequency: float | str | None = None
    site: int | None = None
    tx_convention: str | None = None


class Samples(NamedTuple):
    users: list[Inexact[np.ndarray, "*sample rx tx"]]  # slots have two axes of samples
    notes: list[str]  # how they were read
    doubts: list[str]
    bandwidth: float | None  # in Hz, over which paths were summed
    batches: int | None  # the length of the outermost axis of samples, if there are several

    def with_layout(self, channel: Channel) -> Channel:
        """A fitted channel, with what the file tells of how its samples belong together."""
        if channel.carriers:
            return replaced(channel, bandwidth=self.bandwidth)
        neighbours = len(channel.samples) // self.batches if self.batches else 0  # type: ignore[arg-type]
        return replaced(channel, neighbours=neighbours) if neighbours > 1 else channel

    def warn(self, path: Path) -> None:
        for doubt in self.doubts:
            warnings.warn(f"{path.name}: {doubt}", stacklevel=2)


def read_samples(variables: Variables, name: str | None, options: ReadingOptions) -> Samples:
    """The users in the variable `name`, or in the only one that can be a channel. Nothing is fitted yet."""
    given = parse_axes(options.axes)
    source = find_source(variables, name, given)
    name = source.name
    with naming(name), np.errstate(all="ignore"):  # the fit refuses numbers that are not finite
        band = Band.of(options.bandwidth, options.carrier_frequency)
        users, notes, doubts, bandwidth, batches = _read(source, given, band, options.site)
    if name in source.pairs:
        notes.append("{} is {} + j {}".format(name, *source.pairs[name]))
    if not any(np.imag(user).any() for user in users):
        doubts += [f"it is only one part of FILE:{whole}" for whole, pair in source.pairs.items() if name in pair]
    return Samples(users, notes, [f"{name}: {doubt}" for doubt in doubts], bandwidth, batches)


def _read(source: Source, given: Reading, band: Band, site: int | None) -> Samples:
    cells, arrays = source.cells, source.read()
    reading, doubts = settle(AxisEvidence(source, arrays), given)
    doubts += [f"{cells.empty} of its cells are empty, and are left out"] * (cells.empty > 0)
    arrays = [array.reshape(padded(array.shape, len(reading.names))) for array in arrays]
    shown = str(reading)
    arrays, reading, on_symbols = _by_slot(arrays, reading)
    at_site, has_slots = _site(arrays, reading, site), "slot" in reading.names
    if "path" in reading.roles:
        blocks, hertz, note, unused = summed(arrays, at_site, reading.roles, source.delays, band)
        notes = [note]
    else:
        # With the carriers last, the samples of a slot come in a row. Other samples count as further slots.
        order = sorted(range(len(reading.names)), key=lambda axis: reading.names[axis] == "carrier")
        roles = tuple(reading.roles[axis] for axis in order)
        blocks = [arranged(array[at_site].transpose(order), roles)[:, :, 0] for array in arrays]
        hertz, notes, unused = None, [], band.unused("where no axis is read as paths")
    groups = list(cells.groups(reading.cells))
    users = [user for group in groups for user in _pooled([blocks[number] for number in group])]
    if has_slots:
        lengths = zip(arrays[0].shape, reading.names, strict=True)
        carriers = blocks[0].shape[1] // math.prod(n for n, name in lengths if name in ("slot", "symbol", "sample"))
        if any(len(user) % carriers for user in users):
            raise InputError("its cells differ in their carriers, so they make no slots")
        users = [user.reshape(-1, carriers, *user.shape[1:]) for user in users]
    users, dropped = _without_missing(users)
    if has_slots:
        slots, carriers = users[0].shape[:2]
        notes.append(f"its samples are {slots} slot{'s' * (slots > 1)} of {carriers} carriers")
    flat = [user.reshape(-1, *user.shape[-2:]) for user in users]
    shapes = collections.Counter(user.shape for user in flat)
    counts = "; ".join(summary(count, *shape) for shape, count in shapes.items())
    layout = f"{source.variable} of {cells.arrays[0]}" if source.variable.kind == "cell" else source.variable
    notes.insert(0, f'{source.name} ({layout}) read as "{shown}": {counts}')
    batches = _batches(arrays[0].shape, reading, len(groups[0]))
    return Samples(users, notes + on_symbols, doubts + unused + dropped + _zeros_in(flat), hertz, batches)


def _batches(shape: tuple[int, ...], reading: Reading, cells: int) -> int | None:
    """How many batches a user's samples come in: its `cells`, or else the first of its axes that is no carrier's."""
    lengths = [n for n, name in zip(shape, reading.names, strict=True) if name in ("sample", "slot", "symbol")]
    has_carriers = "carrier" in reading.names or "path" in reading.names
    if cells > 1:
        return cells
    return lengths[0] if len(lengths) + has_carriers > 1 else None


def _by_slot(arrays: list[np.ndarray], reading: Reading) -> tuple[list[np.ndarray], Reading, list[str]]:
    """A resource grid with one symbol for each slot, as a plan knows no fading within one; and a note."""
    if reading.names.count("symbol") != 1 or "carrier" not in reading.names or "path" in reading.names:
        return arrays, reading, []
    axis = reading.names.index("symbol")
    as_slots, as_samples = (
        reading._replace(names=(*reading.names[:axis], role, *reading.names[axis + 1 :])) for role in ("slot", "sample")
    )
    if any(array.shape[axis] % _SYMBOLS for array in arrays):
        advice = option("axes", str(as_slots))
        note = f"its symbols make no whole slots of {_SYMBOLS}. If each stands for a slot, give {advice}"
        return arrays, reading, [] if "slot" in reading.names else [note]
    middles = (*[slice(None)] * axis, slice(_SYMBOLS // 2, None, _SYMBOLS))
    advice = option("axes", str(as_samples))
    note = f"{_SYMBOLS} symbols are one slot, and the middle one stands for it; {advice} keeps all as samples"
    return [array[middles] for array in arrays], as_slots, [note]


def _site(arrays: list[np.ndarray], reading: Reading, site: int | None) -> tuple[slice, ...]:
    """The index that picks one base station."""
    axis = (*reading.names, "site").index("site")
    count, *others = {(*array.shape, 1)[axis] for array in arrays}
    if others:
        raise InputError("its cells differ in their number of base stations. Save those of one size")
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


def _pooled(blocks: list[Inexact[np.ndarray, "user _ rx tx"]]) -> Inexact[np.ndarray, "user sample rx tx"]:
    kinds = collections.Counter(block.shape[2:] for block in blocks)
    if len(kinds) > 1 or len({len(block) for block in blocks}) > 1:
        found = ", ".join(f"{count} of {rx} rx × {tx} tx" for (rx, tx), count in kinds.items())
        raise InputError(f"its cells differ in size ({found}), so they cannot be pooled. Save those of one size")
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


def _without_missing(users: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """Without the samples that are wholly NaN, as unused carriers and lost packets are; and their count.

    Users who were recorded together lose the same samples. Slots lose whole carriers, and then whole slots.
    """
    missing = [np.isnan(user).all(axis=(-2, -1)) for user in users]
    if not any(each.any() for each in missing) or any(each.all() for each in missing):
        return users, []
    if len({each.shape for each in missing}) == 1:
        missing = [np.any(missing, axis=0)] * len(users)
    kept = []
    for user, own in zip(users, missing, strict=True):
        is_used = ~own.all(axis=0)
        kept.append(user[~own] if own.ndim == 1 else user[~own[:, is_used].any(axis=1)][:, is_used])
    if not all(user.size for user in kept):
        return users, []  # the fit refuses them
    before = max(math.prod(user.shape[:-2]) for user in users)
    lost = max(math.prod(user.shape[:-2]) - math.prod(own.shape[:-2]) for user, own in zip(users, kept, strict=True))
    return kept, [f"{lost} of {before} samples are dropped, as NaN marks them as unused carriers or lost packets"]


def _zeros_in(users: Sequence[Inexact[np.ndarray, "sample rx tx"]]) -> list[str]:
    found = [
        f"user {number}: {oddity}" if len(users) > 1 else oddity
        for number, samples in enumerate(users, 1)
        for oddity in _zeros(samples != 0)
    ]
    return found if len(found) <= _NAMED else [*found[:_NAMED], f"and {len(found) - _NAMED} more such zeros"]


def _zeros(is_set: np.ndarray) -> list[str]:
    live = is_set[is_set.any(axis=(1, 2))]
    if not len(live):
        return []  # the fit refuses it
    found = []
    if blank := len(is_set) - len(live):
        found.append(
            f"{blank} of {len(is_set)} samples are all zero, as at blocked positions or on unused carriers. "
            "They count as outages, and the SNR is the mean over all; remove them if that is not meant"
        )
    for side, other, effect in (("receive", 2, "lowers the mean gain"), ("transmit", 1, "shows a false gain")):
        silent = np.sum(~live.any(axis=other), axis=0)
        for is_meant, extent in (
            (silent == len(live), "every sample"),
            ((silent > len(live) / 10) & (silent < len(live)), "many samples"),
        ):
            if antennas := [str(number + 1) for number in np.flatnonzero(is_meant)]:
                subject = f"antennas {', '.join(antennas)} are" if len(antennas) > 1 else f"antenna {antennas[0]} is"
                found.append(f"{side} {subject} all zero in {extent}: dead, or padding. That {effect}; remove it")
    return found
