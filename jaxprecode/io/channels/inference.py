"""The reading of an array, as far as it is not given, and the doubts about it."""

from jaxprecode.errors import InputError
from jaxprecode.io.channels import presets
from jaxprecode.io.channels.axes import Reading, Roles, kinds_in, plain, sizes, summary, turned
from jaxprecode.io.channels.readings import Choices, longest_as_samples

_REAL = "its samples are real, but a baseband channel is complex"
_LIKE_CARRIERS = "neighbouring antennas are as alike as carriers"
_DIES_AWAY = "the power along one axis dies away, as that of paths or taps does, which must be summed"
_HAS_DELAYS = "the file has delays for one of its sample axes, so that holds paths"
_NAMED_PATHS = "its name says that it holds paths, which must be summed and are no samples"


def settle(choices: Choices, given: Reading) -> tuple[Reading, list[str]]:
    """What the user has named is not doubted. A guess is doubted for one sign against it, and refused for two."""
    if not given.axes and not given.tool:
        given = _recognised(choices, given)
    cells, roles = _as_far_as_given(choices, given)
    _require_fit(choices, roles)
    kinds = kinds_in(given.tool, roles) or given.kinds[-len(roles) :]
    if not kinds and len(roles) == 7 and choices.shape[4] <= choices.shape[2]:  # Sionna's uplink, unless it is doubted
        kinds = (roles[0], "site", *roles[2:]) * (choices.shape[1] > 1)
    reading = Reading((cells or ("user",)) if choices.cells.depth else (), roles, "", kinds)
    is_guess = not given.axes and not given.tool
    signs, first = _layout_doubts(choices, reading) if is_guess else _given_doubts(choices, reading, given)
    hints = _hints(choices, reading, given)
    if not cells and choices.cells.depth > 1:
        hints.append("its cells have several axes, and each may run over users or samples")
    elif not cells and choices.cells.depth or (is_guess and "user" in roles and len(roles) < 7):
        signs += choices.evidence.against_users(("sample" if cells else "user", *roles))
    if not choices.is_within_limits(reading):
        raise InputError(
            f"{_gives(choices, reading)}, which is over the limits. {choices.advice((*first, roles), reading)}"
        )
    if not given.axes and (blank := choices.blank_user(reading)):
        raise InputError(f"user {blank}: samples are all zero, so these may be no users. {choices.advice(first)}")
    if signs + hints in ([], [_REAL]):
        return reading, hints
    doubt = f"{'; '.join(dict.fromkeys(signs + hints))}. {_gives(choices, reading)}"
    advice = choices.advice(first, reading)
    if is_guess and len(signs) > 1:
        raise InputError(f"{doubt}, which is unlikely; if it is right, name those axes. {advice}")
    return reading, [f"{doubt}, which may be wrong{'; if it is right, name those axes' * is_guess}. {advice}"]


def _recognised(choices: Choices, given: Reading) -> Reading:
    """A ray tracer's paths have no convention, but the delays beside them tell their axes."""
    layouts = (plain(tuple(layout.split())) for layout in presets.TOOLS["sionna-rt-cir"])
    is_traced = len(choices.shape) in (5, 6) and any(
        choices.suits(roles) and choices.has_delays(roles) for roles in layouts
    )
    return given._replace(tool="sionna-rt-cir") if is_traced and not choices.is_matlab else given


def _as_far_as_given(choices: Choices, given: Reading) -> tuple[Roles, Roles]:
    """The roles of the cells, if anything says what they are, and those of the arrays."""
    if given.tool:
        return given.cells or ("sample",) * (given.tool in presets.CELLS_ARE_SAMPLES), choices.of_tool(given.tool)
    if not given.axes:
        return given.cells, _with_parts(choices) if choices.part_axes else _by_convention(choices)
    if not given.cells and _starts_with_cells(choices, given.axes):
        return given.axes[:1], given.axes[1:]
    return given.cells, given.axes


def _gives(choices: Choices, reading: Reading) -> str:
    return f'"{reading}" gives {summary(*choices.counts(reading))}'


def _starts_with_cells(choices: Choices, roles: Roles) -> bool:
    """One role too many, in front, can only be meant for the cells."""
    is_extra = choices.cells.depth > 0 and len(roles) == len(choices.shape) + 1
    return (
        is_extra and roles[0] in ("user", "sample") and (roles[-1] == "sample" or len(roles) == 3 or roles[0] == "user")
    )


def _require_fit(choices: Choices, roles: Roles) -> None:
    shape = choices.shape
    if len(roles) < len(shape) or (len(roles) > len(shape) and not choices.is_matlab):
        raise InputError(
            f"has {len(shape)} axes ({choices.cells.arrays[0]}), but axes names {len(roles)}: {' '.join(roles)}. "
            + choices.advice()
        )
    if "part" in roles and (length := sizes(shape, roles)["part"]) != 2:
        raise InputError(f"its axis of real and imaginary parts has the length {length}, not 2. {choices.advice()}")
    if "part" in roles and not choices.evidence.is_real:
        raise InputError(f"is complex already, so no axis holds its real and imaginary parts. {choices.advice()}")


def _with_parts(choices: Choices) -> Roles:
    """The convention for the other axes, where the data shows which one holds the real and imaginary parts."""
    axis, count = choices.part_axes[0], len(choices.shape) - 1
    vectors = ("rx", "sample") if choices.is_matlab else ("sample", "rx")
    usual = vectors if count == 2 else choices.convention(count)
    roles = (*usual[:axis], "part", *usual[axis:])
    if len(choices.part_axes) > 1 or not 2 <= count <= 4 or sizes(choices.shape, roles)["sample"] < max(choices.shape):
        raise InputError(
            f"has the shape {choices.shape}, with real and imaginary parts along axis {axis + 1}, "
            f"but the others are ambiguous. {choices.advice()}"
        )
    return roles


def _by_convention(choices: Choices) -> Roles:
    shape = choices.shape
    roles = choices.convention(len(shape))
    if not roles or (len(shape) == 7 and choices.evidence.is_real and shape[0] == 2):
        cause = "its axes are ambiguous" if len(shape) > 2 else "it may be one channel matrix, or samples"
        raise InputError(f"has the shape {shape}, so {cause}. {choices.advice()}")
    if len(shape) == 7:
        with_paths = (*roles[:5], "path", "sample")
        if choices.has_delays(with_paths) and choices.shows_paths(with_paths):
            return with_paths
        return (*roles[:6], "path") if choices.unread_paths(roles) == [6] else roles  # taps in place of carriers
    size = sizes(shape, roles)
    if max(shape) > size["sample"] and max(shape) >= 32 and (size["rx"] < max(shape) or size["sample"] <= 8):
        usual = Reading(("user",) * (choices.cells.depth > 0), roles)
        advice = choices.advice((longest_as_samples(shape, choices.is_matlab),), usual)
        raise InputError(f"the axes of {choices.cells.arrays[0]} look swapped: {_gives(choices, usual)}. {advice}")
    return roles


def _hints(choices: Choices, reading: Reading, given: Reading) -> list[str]:
    """What sound files show too, and so never leads to a refusal. A tool's name does not say which way a link runs."""
    shape, size, hints = choices.shape, sizes(choices.shape, reading.axes), []
    is_guess = not given.axes and not given.tool
    if is_guess and len(shape) < 7 and max(shape) > size["sample"]:
        hints.append("the sample axis is not the longest")
    if is_guess and _antennas_like_carriers(choices, reading.axes):  # as in a narrow beam
        hints.append(_LIKE_CARRIERS)
    if not given.axes and size["tx"] > size["rx"]:
        hints.append("there are more transmit than receive antennas, as in a downlink")
    if choices.evidence.is_real and "part" not in reading.axes:
        hints.append(_REAL + ("; an axis of length two may hold both parts" if 2 in shape else ""))
    return hints


def _layout_doubts(choices: Choices, reading: Reading) -> tuple[list[str], tuple[Roles, ...]]:
    """Signs against a convention, and the layouts to offer first."""
    roles, size, signs = reading.axes, sizes(choices.shape, reading.axes), []
    if size["tx"] > 8 and 2 * size["sample"] < max(size["rx"], size["tx"]) and _antennas_like_carriers(choices, roles):
        signs += [_LIKE_CARRIERS, "both arrays are large, and the samples few"]
    with_paths = choices.with_paths(roles)
    if choices.unread_paths(roles):
        signs.append(_DIES_AWAY)
    if any(map(choices.has_delays, with_paths)):
        signs.append(_HAS_DELAYS)
    elif choices.is_gains and "path" not in roles:
        signs.append(_NAMED_PATHS)
    if "user" in roles and len(roles) < 7:  # what holds paths is one link's, as a rule
        with_paths = [tuple(role.replace("user", "sample") for role in each) for each in with_paths] + with_paths
    return signs, (*_as_downlink(choices, roles), *with_paths)


def _antennas_like_carriers(choices: Choices, roles: Roles) -> bool:
    return any(choices.evidence.has_carriers(axis) for axis, role in enumerate(roles, 1) if role in ("rx", "tx"))


def _as_downlink(choices: Choices, roles: Roles) -> tuple[Roles, ...]:
    shape, size = choices.shape, sizes(choices.shape, roles)
    if choices.evidence.is_real and 2 in shape and "part" not in roles:
        return ()
    if len(shape) == 7:
        return (("sample", "user", "tx", "sample", "rx", *roles[5:]),) * (shape[1] > 1)
    return (turned(roles),) * (size["tx"] > size["rx"])


def _given_doubts(choices: Choices, reading: Reading, given: Reading) -> tuple[list[str], tuple[Roles, ...]]:
    summed = choices.with_paths(reading.axes)
    if delayed := [roles for roles in summed if choices.has_delays(roles)]:
        return [_HAS_DELAYS], tuple(delayed)
    if choices.is_gains and summed and not given.tool:
        return [_NAMED_PATHS], tuple(summed)
    # A lone axis of samples may fade for many reasons, but carriers, or one axis of several, do not.
    kinds = reading.kinds or reading.axes
    is_lone = sum(role == "sample" and n > 1 for role, n in zip(reading.axes, choices.shape, strict=False)) < 2
    if any(
        kinds[axis] == "carrier" or (kinds[axis] in ("sample", "slot") and not is_lone)
        for axis in choices.unread_paths(reading.axes)
    ):
        return [_DIES_AWAY], tuple(summed)
    return [], ()
