"""Channel samples: which variable holds them, and what its axes mean."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxprecode.files.arrays import Variables, choose, did_you_mean
from jaxprecode.files.variables import Variable
from jaxprecode.model import limits
from jaxprecode.model.checks import naming

Axes = str | Sequence[str] | None
_ROLES = ("user", "sample", "rx", "tx")
_NUMPY_AXES = {3: "sample rx tx", 4: "user sample rx tx"}
_MATLAB_AXES = {3: "rx tx sample", 4: "rx tx sample user"}
_SIONNA_AXES = "sample sample rx user tx sample sample"


class Samples(NamedTuple):
    users: list[Inexact[np.ndarray, "sample rx tx"]]
    notes: list[str]  # how they were read


def read_samples(variables: Variables, name: str | None, axes: Axes) -> Samples:
    roles = None if axes is None else _parse_axes(axes)

    def fits(variable: Variable) -> bool:
        if variable.kind == "cell":
            return bool(variable.cells) and all(cell.kind == "numbers" and fits(cell) for cell in variable.cells)
        if roles is not None and len(roles) < 3:
            return variable.kind == "numbers" and len(variable.shape) == len(roles) and variable.size > 1
        return variable.kind == "numbers" and len(variable.shape) >= 3

    if name is None and len(variables) == 1 and next(iter(variables.values())).kind != "text":
        name = next(iter(variables))
    name = choose(variables, name, fits, "channel samples, which have three axes or more")
    with naming(name):
        variable = variables[name]
        if variable.kind != "cell":
            users, notes = _read_array(variable, roles)
            return Samples(users, [f"{name} {notes[0]}", *notes[1:]])
        limits.require_at_most(len(variable.cells), limits.USERS, "cells, each of which is a user")
        variable.require_room()
        found = Samples([], [])
        for number, cell in enumerate(variable.cells, 1):
            with naming(f"cell {number}"):
                users, notes = _read_array(cell, roles)
            found.users.extend(users)
            found.notes.extend([f"{name}{{{number}}} {notes[0]}", *notes[1:]])
        return found


def _read_array(variable: Variable, given: list[str] | None) -> Samples:
    if variable.kind != "numbers":
        variable.read()  # raises if there is a more exact cause
        raise ValueError(f"is {variable}, not an array of numbers")
    variable.require_room()
    shape = variable.shape
    if not variable.size:
        raise ValueError(f"is empty: its shape is {shape}")
    roles, doubts = (given, []) if given else _default_axes(variable)
    if variable.is_matlab:
        shape += (1,) * (len(roles) - len(shape))  # MATLAB drops trailing axes of length one
    if len(roles) != len(shape):
        raise ValueError(f"has {len(shape)} axes ({variable}), but axes names {len(roles)}: {' '.join(roles)}")
    sizes = [math.prod(n for n, role in zip(shape, roles, strict=True) if role == wanted) for wanted in _ROLES]
    limits.require_at_most(sizes[0], limits.USERS, "users", "Check the axes")
    order = sorted(range(len(roles)), key=lambda axis: _ROLES.index(roles[axis]))
    users = list(np.asarray(variable.read()).reshape(shape).transpose(order).reshape(sizes))
    summary = "{} user{}, {} samples, {} rx × {} tx".format(sizes[0], "s" * (sizes[0] > 1), *sizes[1:])
    return Samples(users, [f'({variable}) read as "{" ".join(roles)}": {summary}', *doubts])


def _parse_axes(axes: str | Sequence[str]) -> list[str]:
    text = axes if isinstance(axes, str) else " ".join(map(str, axes)) if isinstance(axes, Sequence) else str(axes)
    roles = [word.removesuffix("s") for word in re.findall(r"\w+", text.lower())]
    for role in roles:
        if role not in _ROLES:
            raise ValueError(f"axes: unknown axis {role!r}{did_you_mean(role, _ROLES)} Use {', '.join(_ROLES)}")
    if not roles or any(roles.count(role) > 1 for role in ("user", "rx", "tx")):
        raise ValueError(f"axes: {text!r} must name every axis, and only sample may repeat")
    return roles


def _default_axes(variable: Variable) -> tuple[list[str], list[str]]:
    """The file type's convention and any doubts about it. An implausible reading is refused."""
    shape = variable.shape
    if len(shape) == 7:
        return _SIONNA_AXES.split(), ["its receivers (axis 2) count as further samples"] * (shape[1] > 1)
    convention = (_MATLAB_AXES if variable.is_matlab else _NUMPY_AXES).get(len(shape))
    if convention is None:
        cause = "its axes are ambiguous" if len(shape) > 2 else "it is no array of channel matrices"
        example = "sample " * (len(shape) - 2) + "rx tx" if len(shape) > 2 else "sample rx"
        raise ValueError(f'has the shape {shape}, so {cause}. If it holds samples, name its axes: --axes "{example}"')
    roles = convention.split()
    size = {"user": 1} | dict(zip(roles, shape, strict=True))
    longest = roles[int(np.argmax(shape))]
    if max(shape) > size["sample"]:
        advice = f'--axes "{_likely_axes(shape, variable.is_matlab)}"'
        if max(shape) >= 32 and (longest != "rx" or size["sample"] <= 8):
            raise ValueError(
                f'the axes of {variable} look swapped: "{convention}" gives {size["user"]} user(s), '
                f"{size['sample']} samples "
                f'and {size["rx"]} rx × {size["tx"]} tx. Try {advice}, or confirm with --axes "{convention}"'
            )
        return roles, [f"the sample axis is not the longest; if the axes are swapped, try {advice}"]
    if size["user"] > 16:
        return roles, [f'if these are not {size["user"]} users, try --axes "{convention.replace("user", "sample")}"']
    if size["tx"] > size["rx"]:
        swapped = convention.replace("rx tx", "tx rx")
        return roles, [f'there are more transmit than receive antennas; if that is wrong, use --axes "{swapped}"']
    return roles, []


def _likely_axes(shape: tuple[int, ...], is_matlab: bool) -> str:
    longest = int(np.argmax(shape))
    if len(shape) == 3:
        others = ["rx", "tx"]
    elif longest >= 2:
        others = ["rx", "tx", "user"] if longest == 2 or is_matlab else ["user", "rx", "tx"]
    else:
        others = ["sample" if shape[1 - longest] > 16 else "user", "rx", "tx"]
    return " ".join([*others[:longest], "sample", *others[longest:]])
