"""Saved designs and statistics, in `.npz` or `.mat`. `docs/formats.md` gives the format."""

import contextlib
import json
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxprecode.adaptation.plan import Plan, plan_section
from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.arrays import Variables, open_arrays
from jaxprecode.io.formats.paths import PathLike, readable
from jaxprecode.io.saved_arrays import check_version, read_array, read_count, read_text, write_arrays
from jaxprecode.model import limits
from jaxprecode.model.channels import Channel
from jaxprecode.model.checks import checks_types, finite_array, plain
from jaxprecode.model.constellations import Constellation, built_in_name, constellation, is_built_in
from jaxprecode.model.problem import Precoders, Problem, User, checked_precoders, require_room, with_static_shaping
from jaxprecode.model.stand_ins import require_static
from jaxprecode.model.types import Matrices
from jaxprecode.text import summarised

_PLAN_MARK = {"command": "adapt"}  # in the details of a saved plan


@summarised()
class SavedDesign(NamedTuple):
    """All that `save_design` wrote.

    Attributes:
        problem: with its statistics, but not the samples behind them.
        precoders: one (tx, streams) array for each user.
        details: as JSON holds them.
    """

    problem: Problem
    precoders: Precoders
    details: dict[str, Any]


@checks_types
def save_problem(path: PathLike, problem: Problem) -> None:
    """Write statistics, alphabets, powers and weights, atomically. `load_problem` reads them.

    Args:
        path: a name that ends in `.npz` or `.mat`.
        problem: the users. Their samples are not stored.
    """
    write_arrays(path, _problem_arrays(problem))


@checks_types
def save_design(
    path: PathLike, problem: Problem, precoders: Matrices, details: Mapping[str, object] | None = None
) -> None:
    """Write precoders with their problem, atomically.

    Args:
        path: a name that ends in `.npz` or `.mat`.
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        details: anything that JSON can hold, or arrays.
    """
    blocks = {f"precoder_{k}": block for k, block in enumerate(checked_precoders(problem, precoders), 1)}
    text = json.dumps(dict(details or {}), default=lambda value: np.asarray(plain(value, "details")).tolist())
    # The details come first, so that a file which is cut short still says that it is a design.
    write_arrays(path, _format_of(problem) | {"details": text} | _problem_arrays(problem) | blocks)


@checks_types
def save_plan(path: PathLike, plan: Plan, details: Mapping[str, object] | None = None) -> None:
    """Write a plan as `jaxprecode adapt --out` does, atomically. `load_design` reads it.

    Args:
        path: a name that ends in `.npz` or `.mat`.
        plan: from `adapt`. The figures of its report go into the details.
        details: further ones: anything that JSON can hold, or arrays.
    """
    save_design(path, plan.problem, plan.precoders, plan_section(plan).summary | dict(details or {}) | _PLAN_MARK)


@checks_types
def load_design(path: PathLike) -> SavedDesign:
    """Read what `save_design` or `save_plan` wrote.

    Args:
        path: a `.npz` or `.mat` file.

    Returns:
        The problem, its precoders and the details.
    """
    with naming(str(path)), open_arrays(readable(path)) as variables:
        problem = read_saved_problem(variables)
        details = json.loads(read_text(variables, "details"))
        return SavedDesign(problem, checked_precoders(problem, _precoders(variables)), details)


def design_in(path: PathLike) -> SavedDesign | None:
    """The design or plan, if the file holds its users too. One's own file of precoders gives None."""
    with naming(str(path)), open_arrays(readable(path)) as variables:
        if not {"format_version", "users", "coupling_1"} <= variables.keys():
            return None
        details = None
        with contextlib.suppress(ValueError, RecursionError):  # one's own file may have other details, or none
            details = json.loads(read_text(variables, "details"))
        problem, precoders = read_saved_problem(variables), _precoders(variables)
        return SavedDesign(problem, checked_precoders(problem, precoders), details if isinstance(details, dict) else {})


def is_plan(design: SavedDesign) -> bool:
    return _PLAN_MARK.items() <= design.details.items()


@checks_types
def load_precoders(path: PathLike) -> Precoders:
    """Read `precoder_1` … `precoder_K` from any file of arrays, and ignore its other variables.

    Args:
        path: a NumPy, MAT or HDF5 file.

    Returns:
        One (tx, streams) array for each user.
    """
    with naming(str(path)), open_arrays(readable(path)) as variables:
        if "format_version" in variables:
            check_version(variables)
            _require_whole_design(variables)
        return _precoders(variables)


def read_saved_problem(variables: Variables) -> Problem:
    check_version(variables)
    if "designer" in variables:
        raise InputError("holds a designer, and no users: load_designer reads it")
    count = read_count(variables, "users")
    limits.require_at_most(count, limits.USERS, "users")
    _require_whole_design(variables)
    users, with_means, shaped = (
        [],
        _listed(variables, "users_with_mean", 3),
        _listed(variables, "users_with_probabilities", 4),
    )
    undecoded = _listed(variables, "undecoded_users", 4)
    for k in range(1, count + 1):
        with naming(f"user {k}"):
            channel = Channel(*(read_array(variables, f"{field}_{k}") for field in ("u_rx", "u_tx", "coupling")))
            channel = channel.with_mean(read_array(variables, f"mean_{k}") if k in with_means else None)
            power, weight = (np.squeeze(read_array(variables, f"{field}_{k}")) for field in ("power", "weight"))
            streams, group_size = (read_count(variables, f"{field}_{k}") for field in ("streams", "group_size"))
            is_shaped = k in shaped or f"probabilities_{k}" in variables
            alphabet = (_shaped_constellation if is_shaped else _constellation)(variables, k)
            users.append(
                User(channel, alphabet, power, weight, streams, group_size or None, decoded=k not in undecoded)
            )
        require_room(count, channel.rx)
    covariance = read_array(variables, "noise_covariance") if "noise_covariance" in variables else None
    pilots = np.squeeze(read_array(variables, "pilots")) if "pilots" in variables else None
    return Problem(users).with_noise_covariance(covariance).with_pilots(pilots)


def _listed(variables: Variables, name: str, since: int) -> list[float]:
    """The users who have an optional property. From its format on they are listed, so that a lost one is missed."""
    has_list = read_count(variables, "format_version") >= since
    return np.ravel(read_array(variables, name)).tolist() if has_list else []


def _format_of(problem: Problem) -> dict[str, Any]:
    """Pilots come first, so that no file is cut short before them and still opens."""
    return {"format_version": 4} if problem.pilots is None else {"format_version": 5, "pilots": float(problem.pilots)}


def _problem_arrays(problem: Problem) -> dict[str, Any]:
    require_static((problem := with_static_shaping(problem)).alphabet)
    numbered = dict(enumerate(problem.users, 1))
    means = {k: user.channel.mean for k, user in numbered.items() if user.channel.mean is not None}
    shaped = {k: user.modulation for k, user in numbered.items() if user.modulation.is_shaped}
    arrays: dict[str, Any] = _format_of(problem) | {
        "users": len(problem.users),
        "users_with_mean": np.array([*means], float),
        "users_with_probabilities": np.array([*shaped], float),
        "undecoded_users": np.array([k for k, user in numbered.items() if not user.decoded], float),
    }
    if (covariance := problem.users[0].channel.noise_covariance) is not None:
        arrays["noise_covariance"] = np.asarray(covariance)
    arrays |= {f"mean_{k}": np.asarray(mean) for k, mean in means.items()}
    arrays |= {f"probabilities_{k}": np.array(alphabet.probabilities) for k, alphabet in shaped.items()}
    for k, user in enumerate(problem.without_samples().with_noise_covariance(None).users, 1):
        fields = {field: np.asarray(getattr(user.channel, field)) for field in ("u_rx", "u_tx", "coupling")} | {
            "power": float(user.power),
            "weight": float(user.weight),
            "streams": user.streams,
            "group_size": user.group_size or 0,
            "points": np.array(user.modulation.points, complex),
            "modulation": user.modulation.name,  # last, as a reader does not miss the points
        }
        arrays |= {f"{field}_{k}": value for field, value in fields.items()}
    return arrays


def _require_whole_design(variables: Variables) -> None:
    """A MAT file that is cut between two variables is still a sound MAT file."""
    if "users" in variables and ("details" in variables or "precoder_1" in variables):
        for k in range(1, read_count(variables, "users") + 1):
            if f"precoder_{k}" not in variables:
                raise InputError(f"precoder_{k} is missing: the design is cut short, or incomplete")


def _precoders(variables: Variables) -> Precoders:
    count = sum(bool(re.fullmatch(r"precoder_[0-9]+", name)) for name in variables)
    if "precoder_0" in variables:
        raise InputError("holds precoder_0, but users are numbered from precoder_1")
    limits.require_at_most(count, limits.USERS, "precoders")
    names = [f"precoder_{k}" for k in range(1, max(count, 1) + 1)]
    return tuple(finite_array(read_array(variables, name), f"user {k}: {name}", 2) for k, name in enumerate(names, 1))


def _shaped_constellation(variables: Variables, user: int) -> Constellation:
    points, probabilities = (
        np.ravel(read_array(variables, f"{field}_{user}")) for field in ("points", "probabilities")
    )
    return Constellation(read_text(variables, f"modulation_{user}"), tuple(points), probabilities)


def _constellation(variables: Variables, user: int) -> Constellation:
    """By its points. The name counts only in a file without them."""
    name = read_text(variables, f"modulation_{user}")
    points = np.ravel(read_array(variables, f"points_{user}")) if f"points_{user}" in variables else None
    if points is None or (not points.size and is_built_in(name)):
        return constellation(name)
    if not points.size:
        return Constellation(name, ())
    points = finite_array(points, f"points_{user}", 1)
    # Earlier releases saved a Constellation of any mean and energy.
    has_mean = abs(points.mean()) > 1e-3 * np.abs(points).max()
    alphabet = Constellation(name, tuple(points - has_mean * points.mean()))
    if not np.allclose(alphabet.points, points, 0, 1e-3):
        warnings.warn(f"points_{user} were set to zero mean and unit energy", stacklevel=2)
    if is_built_in(name) and (known := built_in_name(alphabet)) not in (None, constellation(name).name):
        warnings.warn(f"modulation_{user} says {name}, but points_{user}, which count, are {known}", stacklevel=2)
    return alphabet
