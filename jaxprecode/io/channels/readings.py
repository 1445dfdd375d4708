"""The readings that fit an array, as advice that can be pasted."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxprecode.errors import InputError, option
from jaxprecode.io.channels import presets
from jaxprecode.io.channels.axes import Reading, Roles, kinds_in, plain, sizes, summary, turned
from jaxprecode.io.channels.axis_statistics import Evidence, is_usual_array
from jaxprecode.io.channels.cells import Cells
from jaxprecode.io.channels.multipath import CARRIERS, delay_axes
from jaxprecode.model import limits

_CONSIDERED, _SHOWN = 16, 4


class Choices:
    """`delays` are the shapes of what may be the delays; `is_gains` is whether the name says path gains."""

    def __init__(self, cells: Cells, evidence: Evidence, delays: list[tuple[int, ...]], is_gains: bool) -> None:
        self.cells, self.evidence, self.delays, self.is_gains = cells, evidence, delays, is_gains
        self.shape, self.is_matlab = evidence.shape[1:], cells.arrays[0].is_matlab

    @functools.cached_property
    def part_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if self.evidence.holds_parts(1 + axis)]

    def convention(self, count: int) -> Roles:
        return tuple((presets.MATLAB if self.is_matlab else presets.NUMPY).get(count, "").split())

    def suits(self, roles: Roles) -> bool:
        """Whether the roles can be applied at all."""
        if len(roles) < len(self.shape) or len(roles) > len(self.shape) + 2 * self.is_matlab:
            return False
        return "part" not in roles or (self.evidence.is_real and sizes(self.shape, roles)["part"] == 2)

    def has_delays(self, roles: Roles) -> bool:
        if "path" not in roles or sizes(self.shape, roles)["path"] < 2:
            return False
        return any(delay_axes(delays, self.shape, roles) is not None for delays in self.delays)

    def shows_paths(self, roles: Roles) -> bool:
        """Whether anything speaks for this reading's path axis."""
        if "path" not in roles or sizes(self.shape, roles)["path"] < 2:
            return False
        axis = 1 + roles.index("path")
        is_elsewhere = any(self.evidence.has_paths(1 + n) for n, length in enumerate(self.shape) if length > 4)
        is_said = (self.is_gains and not is_elsewhere) or self.has_delays(roles)
        return self.evidence.has_paths(axis) or (is_said and self.evidence.likeness(axis) < 0.95)

    def with_paths(self, roles: Roles) -> list[Roles]:
        """The roles, with one of the sample axes as the paths that it seems to hold."""
        changed = [(*roles[:n], "path", *roles[n + 1 :]) for n, role in enumerate(roles) if role == "sample"]
        if len(roles) > 5:  # Sionna's batches and receivers never are
            changed = [each for each in changed if each.index("path") >= len(roles) - 2]
        found = [each for each in changed if "path" not in roles and self.shows_paths(each)]
        return [each for each in found if self.evidence.has_paths(1 + each.index("path"))] or found

    def of_tool(self, tool: str) -> Roles:
        every = [plain(tuple(layout.split())) for layout in presets.TOOLS[tool]]
        suited = [roles for roles in every if self.suits(roles)]
        if not suited:
            known = " or ".join(f'"{layout}"' for layout in presets.TOOLS[tool])
            raise InputError(f"has the shape {self.shape}, but {tool} writes {known}. {self.advice()}")
        return min(
            suited,
            key=lambda roles: (
                self.evidence.is_real and "part" not in roles,
                len(roles),
                "path" in roles and not self.shows_paths(roles),
                "path" not in roles,
            ),
        )

    def advice(self, first: tuple[Roles, ...] = (), doubted: Reading | None = None) -> str:
        """The few likeliest readings, best first, but never the `doubted` one. `first` are layouts to prefer."""
        plausible: dict[object, Reading] = {}
        for roles, tool in itertools.chain(((roles, "") for roles in first), self._layouts()):
            for cells in self._cell_roles():
                reading = Reading(cells, roles, tool)
                is_new = (key := self._effect(reading)) not in plausible and not (
                    doubted and key == self._effect(doubted)
                )
                if is_new and len(plausible) < _CONSIDERED and self._is_plausible(reading):
                    plausible[key] = reading
        if not plausible:
            return f"Give {option('axes', None)} a role for each axis, such as user, sample, rx, tx or path"
        return "Try " + "\n  or ".join(map(self.offer, sorted(plausible.values(), key=self._rank)[:_SHOWN]))

    def offer(self, reading: Reading) -> str:
        users, samples, rx, tx = self.counts(reading)
        named = zip(kinds_in(reading.tool, reading.axes), reading.axes, self.shape, strict=False)
        if "site" in (kinds := tuple(kind if kind == "site" and n > 1 else role for kind, role, n in named)):
            reading, samples = reading._replace(kinds=kinds), samples // self.shape[kinds.index("site")]
        remarks = ["paths summed"] * ("path" in reading.axes) + [f"as in {reading.tool}"] * bool(reading.tool)
        return f"{option('axes', str(reading))} ({'; '.join([summary(users, samples, rx, tx), *remarks])})"

    def counts(self, reading: Reading) -> tuple[int, int, int, int]:
        size, groups = sizes(self.shape, reading.axes), self.cells.groups(reading.cells)
        samples = sum(self._samples(self.cells.arrays[number].shape, reading.axes) for number in groups[0])
        return len(groups) * size["user"], samples, size["rx"], size["tx"]

    def _samples(self, shape: tuple[int, ...], roles: Roles) -> int:
        size = sizes(shape, roles)
        return size["sample"] * (CARRIERS if self.has_delays(roles) else size["path"])

    def is_within_limits(self, reading: Reading) -> bool:
        users, _, rx, tx = self.counts(reading)
        return users <= limits.USERS and rx <= limits.RX_ANTENNAS and tx <= limits.TX_ANTENNAS

    def blank_user(self, reading: Reading) -> int:
        return self.evidence.blank_user(("user" if reading.cells == ("user",) else "sample", *reading.axes))

    def can_be_read(self, reading: Reading) -> bool:
        return self.is_within_limits(reading) and not self.blank_user(reading)

    def _effect(self, reading: Reading) -> object:
        return reading.cells, tuple(role for role, n in zip(reading.axes, self.shape, strict=False) if n > 1)

    def _is_plausible(self, reading: Reading) -> bool:
        roles, evidence = reading.axes, self.evidence
        if not self.suits(roles) or not self.can_be_read(reading) or ("user" in roles and "user" in reading.cells):
            return False
        _, samples, rx, tx = self.counts(reading)
        if len(self.shape) <= 2 and samples == 1:  # one matrix
            return tx <= max(rx, 4)
        if tx > max(rx, 4) or tx > 16 or samples < max(2, rx // 4) or rx == 1:
            return False
        is_short = [
            1 < n <= 4 and role == "sample" and not evidence.is_repeated(axis)
            for axis, (n, role) in enumerate(zip(self.shape, roles, strict=False), 1)
        ]
        if "tx" not in roles and any(is_short) and not reading.tool:
            return False  # so short an axis holds antennas, sooner than samples
        if any(role in ("rx", "tx") and evidence.is_no_antenna(1 + n) for n, role in enumerate(roles)):
            return False
        if "path" in roles:
            # Ray tracers keep their paths in no order, so their power need not show them.
            may_hide = "sionna" in reading.tool and roles[-2:] != ("sample", "path")  # taps are in order
            may_hide = may_hide and evidence.likeness(1 + roles.index("path")) < 0.8
            if not self.shows_paths(roles) and not (may_hide and sizes(self.shape, roles)["path"] > 1):
                return False
        elif any(evidence.has_paths(1 + each.index("path")) for each in self.with_paths(roles)):
            return False
        return bool(reading.tool) or not self._is_doubtful(reading)

    def _rank(self, reading: Reading) -> tuple[bool, ...]:
        """Lower for antenna counts that arrays have, for paths where the data shows some, and for no doubt."""
        _, samples, *antennas = self.counts(reading)
        is_usual = all(n <= (4 if samples > 1 else 16) or is_usual_array(n) for n in antennas)
        repeats = any(role != "sample" and self.evidence.is_repeated(axis) for axis, role in enumerate(reading.axes, 1))
        return not is_usual, repeats, bool(self.unread_paths(reading.axes)), self._is_doubtful(reading)

    def unread_paths(self, roles: Roles) -> list[int]:
        """The axes that look like paths or taps, but are not read so. A few antennas or users may differ by chance."""
        lengths = enumerate(zip(roles, self.shape, strict=False))
        suspects = [axis for axis, (role, n) in lengths if role == "sample" or n > 8]
        return [] if "path" in roles else [axis for axis in suspects if self.evidence.has_paths(1 + axis)]

    def _is_doubtful(self, reading: Reading) -> bool:
        """Sound files can look like this too, so a tool's own layout is still offered, after the others."""
        roles = reading.axes
        if any(role in ("rx", "tx") and self.evidence.is_unlike_antennas(axis) for axis, role in enumerate(roles, 1)):
            return True
        has_users = len(roles) < 6 and sizes(self.shape, roles)["user"] > 2  # Sionna's axis of users is never in doubt
        return has_users and bool(self.evidence.against_users(("sample", *roles)))

    def _cell_roles(self) -> list[Roles]:
        depth = self.cells.depth
        if not depth:
            return [()]
        mixed = [tuple("user" if n == chosen else "sample" for n in range(depth)) for chosen in range(depth)]
        return [("sample",), *mixed]

    def _layouts(self) -> Iterator[tuple[Roles, str]]:
        """The likeliest first. Real numbers with an axis of length two are taken for parts."""
        count = len(self.shape)
        if count <= 2:
            yield from ((tuple(layout.split()), "") for layout in self._matrix_layouts())
        twos = [*self.part_axes] or [axis for axis in range(count) if self.shape[axis] == 2 and self.evidence.is_real]
        twos.sort(key=lambda axis: (axis != 0 or count < 6, axis != count - 1))
        if count >= 6:
            twos = [axis for axis in twos if axis in (0, count - 1)] or twos
        for turn in itertools.zip_longest(*map(self._layouts_with_parts, twos)):  # the best of each axis come first
            yield from filter(None, turn)
        if not twos:
            yield from self._complex_layouts(self.shape)

    def _layouts_with_parts(self, axis: int) -> list[tuple[Roles, str]]:
        fitting: dict[object, tuple[Roles, str]] = {}
        for rest, tool in self._complex_layouts(self.shape[:axis] + self.shape[axis + 1 :]):
            reading = Reading(("sample",), (*rest[:axis], "part", *rest[axis:]), tool)
            if self._is_plausible(reading):
                fitting.setdefault(self._effect(reading), (reading.axes, tool))
        return list(fitting.values())[:_SHOWN]

    def _matrix_layouts(self) -> list[str]:
        """The site has the larger array. Beyond any array's size, the rows are samples."""
        if len(self.shape) < 2:
            return ["rx"]
        own = ["rx tx", "rx user"] if self.shape[0] >= self.shape[1] else ["tx rx", "user rx"]
        own = own if min(self.shape) in (1, 2, 4) else own[::-1]
        return ["sample rx", "rx sample"] * (max(self.shape) > 256) + own

    def _complex_layouts(self, shape: tuple[int, ...]) -> Iterator[tuple[Roles, str]]:
        count = len(shape)
        if usual := self.convention(count):
            yield usual, ""
        for length in range(count, count + 1 + (self.is_matlab and shape == self.shape)):
            for tool, known in presets.TOOLS.items():
                if length == count or tool.startswith(presets.WRITTEN_BY_MATLAB):
                    layouts = (plain(tuple(layout.split())) for layout in known)
                    yield from ((roles, tool) for roles in layouts if len(roles) == length)
        if usual:
            yield turned(usual), ""
        if count > 7:
            return
        pairs = [(n, n + 1) for n in reversed(range(count - 1))]
        pairs = pairs if count < 6 else [pairs[-self.is_matlab]]  # among so many axes, only a tool has them elsewhere
        for antennas in [*pairs, *(pair[::-1] for pair in pairs), *((n,) for n in reversed(range(count)))]:
            if count >= 6 and min(shape[n] for n in antennas) == 1:
                continue
            named = dict(zip(antennas, ("rx", "tx"), strict=False))
            for user in [-1, *(n for n in range(count) if n not in named and 1 < shape[n] <= 16)]:
                roles = tuple((named | {user: "user"}).get(n, "sample") for n in range(count))
                if len(antennas) == 2 or count < 4 or any(map(self.evidence.is_repeated, range(1, count + 1))):
                    yield roles, ""
                    if count == len(self.shape):
                        yield from ((each, "") for each in self.with_paths(roles))


def longest_as_samples(shape: tuple[int, ...], is_matlab: bool) -> Roles:
    """For three or four axes whose longest is not where the convention has its samples."""
    longest = int(np.argmax(shape))
    if len(shape) == 3:
        others = ["rx", "tx"]
    elif longest >= 2:
        others = ["rx", "tx", "user"] if longest == 2 or is_matlab else ["user", "rx", "tx"]
    else:
        others = ["sample" if shape[1 - longest] > 16 else "user", "rx", "tx"]
    return (*others[:longest], "sample", *others[longest:])
