"""The reading of an array, as far as it is not given, and the doubts about it."""

from jaxprecode.files import layouts
from jaxprecode.files.choices import Choices, longest_as_samples
from jaxprecode.files.roles import Reading, Roles, sizes, summary, turned

_REAL = "its samples are real, but a baseband channel is complex"


def settle(choices: Choices, given: Reading) -> tuple[Reading, list[str]]:
    """What the user has named is not doubted. An implausible guess is refused."""
    cells, roles = given.cells, given.axes
    if given.tool:
        roles = choices.of_tool(given.tool)
        cells = cells or ("sample",) * (given.tool in layouts.CELLS_ARE_SAMPLES)
    elif not roles:
        roles = _by_convention(choices)
    elif not cells and _starts_with_cells(choices, roles):
        cells, roles = roles[:1], roles[1:]
    _require_fit(choices, roles)
    reading = Reading((cells or ("user",)) if choices.cells.depth else (), roles)
    is_guess = not given.axes and not given.tool
    reasons, first = _layout_doubts(choices, reading) if is_guess else _given_doubts(choices, reading, given)
    if not cells and choices.cells.depth > 1:
        reasons.append("its cells have several axes, and each may run over users or samples")
    elif not cells and choices.cells.depth or (is_guess and "user" in roles):
        reasons += filter(None, [choices.evidence.against_users(("sample" if cells else "user", *roles))])
    if choices.evidence.is_real and "part" not in roles:
        reasons.append(_REAL + ("; an axis of length two may hold both parts" if 2 in choices.shape else ""))
        if len(reasons) == 1 and 2 not in choices.shape:
            return reading, reasons
    if not choices.is_within_limits(reading):
        raise ValueError(f"{_gives(choices, reading)}, which is over the limits. {choices.advice((*first, roles))}")
    if not given.axes and (blank := choices.blank_user(reading)):
        raise ValueError(f"user {blank}: samples are all zero, so these may be no users. {choices.advice(first)}")
    if not reasons:
        return reading, []
    advice = choices.advice(first if is_guess else (*first, roles), reading)
    return reading, [f"{'; '.join(reasons)}. {_gives(choices, reading)}, which may be wrong. {advice}"]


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
        raise ValueError(
            f"has {len(shape)} axes ({choices.cells.arrays[0]}), but axes names {len(roles)}: {' '.join(roles)}. "
            + choices.advice()
        )
    if "part" in roles and (length := sizes(shape, roles)["part"]) != 2:
        raise ValueError(f"its axis of real and imaginary parts has the length {length}, not 2. {choices.advice()}")
    if "part" in roles and not choices.evidence.is_real:
        raise ValueError(f"is complex already, so no axis holds its real and imaginary parts. {choices.advice()}")


def _by_convention(choices: Choices) -> Roles:
    shape = choices.shape
    roles = choices.convention(len(shape))
    if not roles or (len(shape) == 7 and choices.evidence.is_real and shape[0] == 2):
        cause = "its axes are ambiguous" if len(shape) > 2 else "it is no array of channel matrices"
        raise ValueError(f"has the shape {shape}, so {cause}. {choices.advice()}")
    if len(shape) == 7:
        with_paths = (*roles[:5], "path", "sample")
        return with_paths if choices.has_delays(with_paths) and choices.shows_paths(with_paths) else roles
    size = sizes(shape, roles)
    if max(shape) > size["sample"] and max(shape) >= 32 and (size["rx"] < max(shape) or size["sample"] <= 8):
        usual = Reading(("user",) * (choices.cells.depth > 0), roles)
        advice = choices.advice((longest_as_samples(shape, choices.is_matlab),), usual)
        raise ValueError(f"the axes of {choices.cells.arrays[0]} look swapped: {_gives(choices, usual)}. {advice}")
    return roles


def _layout_doubts(choices: Choices, reading: Reading) -> tuple[list[str], tuple[Roles, ...]]:
    """Reasons to doubt a convention, and the layouts that they suggest."""
    shape, roles = choices.shape, reading.axes
    size = sizes(shape, roles)
    reasons: list[str] = []
    first: list[Roles] = []
    if len(shape) < 7 and max(shape) > size["sample"]:
        reasons.append("the sample axis is not the longest")
    if any(choices.evidence.has_carriers(1 + roles.index(role)) for role in ("rx", "tx")):
        reasons.append("neighbouring antennas are as alike as carriers")
    if choices.with_paths(roles) or (choices.is_gains and "path" not in roles):
        reasons.append("it seems to hold paths, which must be summed and are no samples")
    if size["tx"] > size["rx"]:
        reasons.append("there are more transmit than receive antennas, as in a downlink")
        first += [turned(roles)] * (len(shape) < 7)
    elif len(shape) == 7 and shape[1] > 1:
        reasons.append(f"its {shape[1]} receivers count as further samples, but in a downlink they are the users")
    if len(shape) == 7 and reasons and shape[1] > 1:
        first.append(("sample", "user", "tx", "sample", "rx", *roles[5:]))
    return reasons, () if choices.evidence.is_real and 2 in shape else tuple(first)


def _given_doubts(choices: Choices, reading: Reading, given: Reading) -> tuple[list[str], tuple[Roles, ...]]:
    """A tool's name does not say which way the link runs."""
    size = sizes(choices.shape, reading.axes)
    if given.tool and size["tx"] > size["rx"]:
        return ["there are more transmit than receive antennas, as in a downlink"], ()
    if delayed := [roles for roles in choices.with_paths(reading.axes) if choices.has_delays(roles)]:
        return ["the file has delays for one of its sample axes, so that holds paths"], tuple(delayed)
    if choices.is_gains and (summed := choices.with_paths(reading.axes)) and not given.tool:
        return ["its name says that it holds paths, which must be summed and are no samples"], tuple(summed)
    return [], ()
