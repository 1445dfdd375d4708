"""The reading of an array: as it is named, or else by convention. Where that is in doubt, the user is asked.

A question lists the readings that fit the array's shape, each as an option that can be pasted.
"""

import itertools
from collections.abc import Iterator

from jaxprecode.errors import InputError, option
from jaxprecode.io.channels import axes
from jaxprecode.io.channels.axes import Reading, Roles, layouts_of, sizes, summary
from jaxprecode.io.channels.evidence import MANY_USERS, AxisEvidence, holds_covariances, is_usual_array
from jaxprecode.io.channels.multipath import CARRIERS
from jaxprecode.model import limits

_REAL = "its samples are real, but a baseband channel is complex"
_DOWNLINK = "there are more transmit than receive antennas, as in a downlink"
_COVARIANCES = (
    "its matrices are Hermitian with no negative eigenvalue, so they are covariances and no channel samples. "
    'In a scenario, give a user rx_correlation = "FILE:VARIABLE" and a tx_correlation, which is 1 for one antenna. '
    "Where the file holds several users, user = 2 picks the second"
)
# Offered beside the tools' layouts.
_COMMON_LAYOUTS = (
    *("rx", "rx tx", "tx rx", "rx user", "user rx", "sample rx", "rx sample"),
    *("sample rx tx", "rx tx sample", "sample tx rx", "tx rx sample", "rx sample tx"),
    *("tx rx user", "rx tx user", "rx sample user", "user rx tx"),
    *("user sample rx", "sample user rx", "sample rx sample", "sample sample rx"),
    *("user sample rx tx", "rx tx sample user", "user sample tx rx", "tx rx sample user"),
    *("sample user rx tx", "user rx tx sample", "sample rx tx user", "sample sample rx tx"),
    *("user sample sample rx tx", "sample user sample rx tx", "sample sample sample rx tx"),
    *("rx tx sample sample user", "user rx tx sample sample", "sample user rx tx sample"),
)
_MOST_OFFERS = 6


def settle(evidence: AxisEvidence, given: Reading) -> tuple[Reading, list[str]]:
    """The reading, and the doubts about it. A doubt stops the run, unless the axes are named."""
    is_covariance = all(map(holds_covariances, evidence.arrays[:8]))
    if is_covariance and not given.names:
        is_lone = len(evidence.arrays) == 1 and len(evidence.shape) == 2
        other = f". Or it is a test channel, such as the identity. {_question(evidence)}" if is_lone else ""
        raise InputError(_COVARIANCES + other)
    given = _completed(evidence, given)
    is_guess = not given.names and not given.tool
    if is_guess and evidence.labels and all(evidence.labels):
        return _as_labelled(evidence)
    reading = _by_convention(evidence) if is_guess else _of_tool(evidence, given.tool) if given.tool else given
    reading = reading._replace(cells=(given.cells or ("user",)) if evidence.cells.depth else ())
    _require_fit(evidence, reading)
    if is_guess and evidence.contradicts_labels(reading):
        labels = ", ".join(label or "?" for label in evidence.source.variable.labels)
        raise InputError(f"its axes are named {labels}, and not all of these are known. {_question(evidence)}")
    if not given.names and (blank := evidence.blank_user(reading)):
        raise InputError(f"user {blank}: samples are all zero, so these may be no users. {_question(evidence)}")
    remarks = [_REAL] * (evidence.is_real and "part" not in reading.roles)
    if doubts := _doubts(evidence, reading, given):
        doubt = f"{'; '.join(remarks + doubts)}. {_gives(evidence, reading)}, which may be wrong"
        remarks = [f"{doubt}. {_question(evidence, reading)}"]
        if not given.names or (evidence.cells.depth and not given.cells):
            raise InputError(f"{remarks[0]}\nIf it is right, give {_offer(evidence, reading)}")
    return reading, remarks + [_COVARIANCES] * (is_covariance and len(evidence.shape) > 2)


def _as_labelled(evidence: AxisEvidence) -> tuple[Reading, list[str]]:
    """The file's word beats every guess. Only, its receiver may be the handset."""
    reading = Reading((), evidence.labels)
    _require_fit(evidence, reading)
    _, _, rx, tx = _counts(evidence, reading)
    site = dict(zip(reading.names, evidence.source.variable.labels, strict=True)).get("site", "")
    other_end = {"rx": "tx", "tx": "rx"} | ({"site": "user", "user": "site"} if "rx" in site.lower() else {})
    swapped = Reading((), tuple(other_end.get(name, name) for name in reading.names))
    if tx > rx:
        ways_on = f"If it is one, give {option('axes', str(swapped))}, and otherwise {option('axes', str(reading))}"
        raise InputError(f"{_DOWNLINK}. {ways_on}")
    return reading, [_REAL] * (evidence.is_real and "part" not in reading.roles)


def _completed(evidence: AxisEvidence, given: Reading) -> Reading:
    """What the user gave, with what follows from it or from the file's own labels."""
    roles, count = given.roles, len(evidence.shape)
    if given.tool in axes.CELLS_ARE_SAMPLES and not given.cells:
        return given._replace(cells=("sample",))
    is_one_more = evidence.cells.depth and not given.cells and len(roles) == count + 1  # in front, it is the cells'
    if is_one_more and (roles[0] == "user" or (roles[0] == "sample" and (roles[-1] == "sample" or count == 2))):
        return Reading(roles[:1], given.names[1:])
    # A ray tracer's paths have no convention, but the delays beside them tell their axes.
    is_open = not roles and not given.tool and count in (5, 6) and not evidence.is_matlab and not evidence.labels
    if is_open and any(
        _suits(evidence, each.roles) and evidence.has_delays(each.roles) for each in layouts_of("sionna-rt-cir")
    ):
        return given._replace(tool="sionna-rt-cir")
    return given


def _of_tool(evidence: AxisEvidence, tool: str) -> Reading:
    """The tool's shortest layout that suits the array, with paths only if the file shows them."""

    def rank(layout: Reading) -> tuple[int, ...]:
        roles = layout.roles
        has_paths = "path" in roles
        return (
            evidence.is_real and "part" not in roles,
            len(roles),
            has_paths and not evidence.shows_paths(roles),
            not has_paths,
        )

    if suited := [layout for layout in layouts_of(tool) if _suits(evidence, layout.roles)]:
        return min(suited, key=rank)
    known = " or ".join(f'"{layout}"' for layout in layouts_of(tool))
    raise InputError(f"has the shape {evidence.shape}, but {tool} writes {known}. {_question(evidence)}")


def _by_convention(evidence: AxisEvidence) -> Reading:
    shape, usual = evidence.shape, axes.MATLAB if evidence.is_matlab else axes.NUMPY
    if evidence.part_axes:
        vectors = "rx sample" if evidence.is_matlab else "sample rx"
        axis, others = evidence.part_axes[0], (usual | {2: vectors}).get(len(shape) - 1, "").split()
        roles = (*others[:axis], "part", *others[axis:])
        if len(evidence.part_axes) > 1 or not 3 <= len(shape) <= 5 or sizes(shape, roles)["sample"] < max(shape):
            raise InputError(
                f"has the shape {shape}, with real and imaginary parts along axis {axis + 1}, "
                f"but the others are ambiguous. {_question(evidence)}"
            )
        return Reading((), roles)
    roles = tuple(usual.get(len(shape), "").split())
    if not roles or (len(shape) == 7 and evidence.is_real and shape[0] == 2):
        cause = "its axes are ambiguous" if len(shape) > 2 else "it may be one channel matrix, or samples"
        raise InputError(f"has the shape {shape}, so {cause}. {_question(evidence)}")
    if len(shape) == 7:
        return _as_sionna(evidence, roles)
    size, reading = sizes(shape, roles), Reading(("user",) * (evidence.cells.depth > 0), roles)
    if max(shape) > size["sample"] and max(shape) >= 32 and (size["rx"] < max(shape) or size["sample"] <= 8):
        raise InputError(
            f"the axes of {evidence.cells.arrays[0]} look swapped: {_gives(evidence, reading)}. "
            f"{_question(evidence, reading)}"
        )
    return reading


def _as_sionna(evidence: AxisEvidence, roles: Roles) -> Reading:
    """Its last two axes are symbols and carriers, paths and times, or times and taps."""
    with_paths = (*roles[:5], "path", "sample")
    if evidence.has_delays(with_paths) and evidence.shows_paths(with_paths):
        roles = with_paths
    elif _unread_taps(evidence, roles) == [6]:
        roles = (*roles[:6], "path")
    _, receivers, rx, _, tx, _, _ = evidence.shape
    has_sites = receivers > 1 and tx <= rx  # or they are the handsets of a downlink, which is doubted
    return Reading((), ("sample", "site", *roles[2:]) if has_sites else roles)


def _require_fit(evidence: AxisEvidence, reading: Reading) -> None:
    shape, roles = evidence.shape, reading.roles
    if len(roles) < len(shape) or (len(roles) > len(shape) and not evidence.is_matlab):
        fault = f"has {len(shape)} axes ({evidence.cells.arrays[0]}), but axes names {len(roles)}: {' '.join(roles)}"
    elif "part" in roles and (lengths := {sizes(array.shape, roles)["part"] for array in evidence.arrays} - {2}):
        fault = f"its axis of real and imaginary parts has the length {min(lengths)}, not 2"
    elif "part" in roles and not evidence.is_real:
        fault = "is complex already, so no axis holds its real and imaginary parts"
    elif not _is_within_limits(evidence, reading):
        fault = f"{_gives(evidence, reading)}, which is over the limits"
    else:
        return
    raise InputError(f"{fault}. {_question(evidence)}")


def _doubts(evidence: AxisEvidence, reading: Reading, given: Reading) -> list[str]:
    """The evidence against a reading. What the user has named is spared."""
    shape, roles, size = evidence.shape, reading.roles, sizes(evidence.shape, reading.roles)
    is_guess, has_open_cells = not given.names and not given.tool, evidence.cells.depth * (not given.cells)
    has_guessed_users = has_open_cells == 1 or (is_guess and "user" in roles and len(roles) < 7)
    users = evidence.against_users(reading) if has_guessed_users else ""
    is_crowd = has_guessed_users and _counts(evidence, reading)[0] > MANY_USERS
    taps, summed = _unread_taps(evidence, roles), _with_paths(evidence, roles)
    if not is_guess:  # a lone axis of samples may fade for many reasons, but carriers, or one axis of several, do not
        is_lone = sum(role == "sample" and n > 1 for role, n in zip(roles, shape, strict=False)) < 2
        taps = [
            axis
            for axis in taps
            if reading.names[axis] in (["carrier"] if is_lone else ["carrier", "sample", "slot", "symbol"])
        ]
    has_delays = any(map(evidence.has_delays, summed))
    is_named = (
        evidence.source.is_named_as_paths and not given.tool and "path" not in roles and (is_guess or bool(summed))
    )
    antennas = [axis for axis, role in enumerate(roles) if role in ("rx", "tx")]
    # One position of DeepMIMO's, with an axis of time, has as many axes as many positions without.
    is_unlike_antennas = (is_guess or (given.tool, len(shape)) == ("deepmimo", 4)) and any(
        map(evidence.has_carriers, antennas)
    )
    has_few_samples = is_guess and len(shape) < 7 and max(shape) > size["sample"]
    found = {
        users or "so many users are rare, and may be packets or snapshots of one": bool(users) or is_crowd,
        "the power along one axis dies away, as that of paths or taps does, which must be summed": bool(taps),
        "the file has delays for one of its sample axes, so that holds paths": has_delays,
        "its name says that it holds paths, which are no samples": is_named,
        "the sample axis is not the longest": has_few_samples,
        "neighbouring antennas are as alike as carriers": is_unlike_antennas,
        "its last axis looks more like the antennas than its first": is_guess and evidence.may_have_samples_first,
        _DOWNLINK: not given.names and size["tx"] > size["rx"],
        "its cells have several axes, and each may run over users or samples": has_open_cells > 1,
        "an axis of length two may hold both parts": is_guess
        and evidence.is_real
        and "part" not in roles
        and 2 in shape,
    }
    return [doubt for doubt, holds in found.items() if holds]


def _unread_taps(evidence: AxisEvidence, roles: Roles) -> list[int]:
    """The axes that look like paths or taps, but are not read so. A few antennas or users may differ by chance."""
    suspects = [] if "path" in roles else evidence.tap_axes
    return [axis for axis in suspects if roles[axis] == "sample" or evidence.shape[axis] > 8]


def _with_paths(evidence: AxisEvidence, roles: Roles) -> list[Roles]:
    """The roles again for each sample axis that seems to hold paths. In Sionna's layouts, only the last two can."""
    first = len(roles) - 2 if len(roles) > 5 else 0
    changed = [(*roles[:n], "path", *roles[n + 1 :]) for n in range(first, len(roles)) if roles[n] == "sample"]
    return [] if "path" in roles else list(filter(evidence.shows_paths, changed))


def _question(evidence: AxisEvidence, doubted: Reading | None = None) -> str:
    """Offer each reading that fits once, but never the `doubted` one."""

    def effect(reading: Reading) -> object:
        return reading.cells, tuple(role for role, n in zip(reading.roles, evidence.shape, strict=False) if n > 1)

    def oddness(reading: Reading) -> tuple[int, ...]:
        users, samples, rx, tx = _counts(evidence, reading)
        has_odd_array = not is_usual_array(tx) or not (is_usual_array(rx) or rx < 8)
        has_unseen_paths = "path" in reading.roles and not evidence.shows_paths(reading.roles)
        has_odd_users = samples > 1 and (users > 8 or bool(evidence.against_users(reading)))
        size = (
            0 if samples == 1 and len(evidence.shape) <= 2 else rx * tx if "tx" in reading.roles else limits.RX_ANTENNAS
        )
        return has_unseen_paths, tx > rx, has_odd_array, has_odd_users, size

    offers: dict[object, Reading] = {}
    for reading in _candidates(evidence):
        if (not doubted or effect(reading) != effect(doubted)) and _is_plausible(evidence, reading):
            offers.setdefault(effect(reading), reading)
    if not offers:
        return f"Give {option('axes', None)} a role for each axis, such as user, sample, rx, tx or path"
    return "Try " + "\n  or ".join(
        _offer(evidence, each) for each in sorted(offers.values(), key=oddness)[:_MOST_OFFERS]
    )


def _candidates(evidence: AxisEvidence) -> Iterator[Reading]:
    """Every known layout: with the parts of real numbers on each axis of length two, and with paths where they show."""
    layouts = [Reading((), tuple(layout.split())) for layout in _COMMON_LAYOUTS]
    if 0 < evidence.labels.count("") <= 3:
        choices = ([label] if label else ["sample", "user", "rx", "tx"] for label in evidence.labels)
        filled = (Reading((), names) for names in itertools.product(*choices))
        layouts += [each for each in filled if all(each.names.count(role) < 2 for role in ("user", "rx", "tx"))]
    layouts += [layout for tool in axes.TOOLS for layout in layouts_of(tool) if "part" not in layout.names]
    depth, count = evidence.cells.depth, len(evidence.shape)
    twos = evidence.part_axes or [
        axis for axis in range(count) if evidence.shape[axis] == 2 and evidence.is_real and count > 2
    ]
    twos = [axis for axis in twos if count < 6 or axis in (0, count - 1)]  # Sionna has many other short axes
    mixed = [tuple("user" if n == chosen else "sample" for n in range(depth)) for chosen in range(depth)]
    for layout in layouts:
        with_parts = [(*layout.names[:axis], "part", *layout.names[axis:]) for axis in twos]
        for names in with_parts or [layout.names]:
            may_drop_one = evidence.is_matlab and layout.tool.startswith(axes.WRITTEN_BY_MATLAB)
            if count <= len(names) <= count + may_drop_one:
                roles = Reading((), names).roles
                for each in (*_with_paths(evidence, roles), roles):
                    lengths = zip(each, names, axes.padded(evidence.shape, len(names)), strict=True)
                    shown = tuple("site" if name == "site" and n > 1 else role for role, name, n in lengths)
                    for cells in [("sample",), *mixed] if depth else [()]:
                        yield Reading(cells, shown, layout.tool)


def _is_plausible(evidence: AxisEvidence, reading: Reading) -> bool:
    """The site has the larger array, and either one matrix or samples enough to fit it."""
    roles, (users, samples, rx, tx) = reading.roles, _counts(evidence, reading)
    if evidence.contradicts_labels(reading):
        return False
    may_hide = "sionna" in reading.tool and roles[-2:] != ("sample", "path")  # taps are in order, but rays are not
    if _unread_taps(evidence, roles) or ("path" in roles and not may_hide and not evidence.shows_paths(roles)):
        return False
    has_one_draw_each = "user" in roles and "sample" not in roles and 1 < users <= MANY_USERS
    is_matrix = samples == 1 and (len(evidence.shape) <= 2 or has_one_draw_each)
    has_enough = is_matrix or (rx > 1 and tx <= 16 and samples >= max(2, rx // 4))
    has_enough |= evidence.may_have_samples_first and roles == ("sample", "tx", "rx")
    is_sound = has_enough and tx <= max(rx, 4) and not ("user" in roles and "user" in reading.cells)
    return is_sound and _is_within_limits(evidence, reading) and not evidence.blank_user(reading)


def _offer(evidence: AxisEvidence, reading: Reading) -> str:
    remarks = ["paths summed"] * ("path" in reading.roles) + [f"as in {reading.tool}"] * bool(reading.tool)
    return f"{option('axes', str(reading))} ({'; '.join([summary(*_counts(evidence, reading)), *remarks])})"


def _gives(evidence: AxisEvidence, reading: Reading) -> str:
    return f'"{reading}" gives {summary(*_counts(evidence, reading))}'


def _counts(evidence: AxisEvidence, reading: Reading) -> tuple[int, int, int, int]:
    """The users, and the first one's samples at one site, receive antennas and transmit antennas."""
    size, groups = sizes(evidence.shape, reading.names), evidence.cells.groups(reading.cells)
    own = [sizes(evidence.arrays[number].shape, reading.roles) for number in groups[0]]
    sites = dict(zip(reading.names, evidence.shape, strict=False)).get("site", 1)
    has_delays = evidence.has_delays(reading.roles)
    samples = sum(each["sample"] * (CARRIERS if has_delays else each["path"]) for each in own) // sites
    return len(groups) * size["user"], samples, size["rx"], size["tx"]


def _is_within_limits(evidence: AxisEvidence, reading: Reading) -> bool:
    users, _, rx, tx = _counts(evidence, reading)
    return users <= limits.USERS and rx <= limits.RX_ANTENNAS and tx <= limits.TX_ANTENNAS


def _suits(evidence: AxisEvidence, roles: Roles) -> bool:
    """Whether a tool's layout can be applied at all. MATLAB drops last axes of length one."""
    has_parts = "part" not in roles or (evidence.is_real and sizes(evidence.shape, roles)["part"] == 2)
    return has_parts and 0 <= len(roles) - len(evidence.shape) <= 2 * evidence.is_matlab
