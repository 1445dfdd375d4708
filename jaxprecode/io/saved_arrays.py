"""The named arrays of any file that we save, and its format version."""

from typing import Any

import numpy as np

from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.arrays import Variables
from jaxprecode.io.formats.paths import PathLike, replacing, writable
from jaxprecode.model.checks import finite_array

# 2 adds noise_covariance, 3 means, 4 probabilities and undecoded users, and 5 pilots and designers.
NEWEST_FORMAT = 5
SUFFIXES = (".npz", ".mat")


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    target = writable(path, SUFFIXES)
    with replacing(target) as file:
        if target.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            # MATLAB computes in integers if any operand is one.
            scipy.io.savemat(file, {name: float(v) if isinstance(v, int) else v for name, v in arrays.items()})


def check_version(variables: Variables) -> None:
    version = read_count(variables, "format_version")
    if version > NEWEST_FORMAT:
        raise InputError(
            f"format_version is {version}, but this release reads up to {NEWEST_FORMAT}: upgrade jaxprecode"
        )
    if version < 1:
        raise InputError(f"format_version is {version}, which no release has written")


def read_array(variables: Variables, name: str) -> Any:
    if name not in variables:
        raise InputError(f"{name} is missing")
    with naming(name):
        return variables[name].read()


def read_text(variables: Variables, name: str) -> str:
    if not isinstance(text := read_array(variables, name), str):
        raise InputError(f"{name} must be text")
    return text


def read_count(variables: Variables, name: str) -> int:
    value = float(finite_array(np.squeeze(read_array(variables, name)), name, 0, float))
    if not value.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(value)
