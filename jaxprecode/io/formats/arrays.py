"""The variables of any file of arrays, and the choice of one."""

import contextlib
import difflib
import functools
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.formats.paths import readable
from jaxprecode.io.formats.variables import Variable, Variables, damage_explained, unusable

_UNKNOWN = (
    "is not a NumPy, MAT (version 5 to 7.3) or HDF5 file. Save the channel with np.save or MATLAB's `save -v7`, and "
    "from PyTorch with np.save('h.npy', torch.load(FILE).numpy()). A scenario's name must end in .toml"
)


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[Variables]:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(readable(path).open("rb"))
        with damage_explained():
            variables = _variables(path, file.read(128), stack)
        yield variables


def choose(variables: Variables, name: str | None, fits: Callable[[Variable], bool], what: str) -> str:
    """The variable of that name, or else the only one that fits."""
    if name is not None:
        for spelling in (name, name.strip("/"), name.strip("/").replace("/", ".")):
            with contextlib.suppress(KeyError):
                variables[spelling]
                return spelling
        raise InputError(f"has no variable {name!r}{did_you_mean(name, variables)} It holds {_listed(variables)}")
    candidates = {name: variable for name, variable in variables.items() if fits(variable)}
    if not candidates:
        raise InputError(f"no variable can be {what}. The file holds {_listed(variables)}")
    if len(candidates) > 1:
        raise InputError(
            f"several variables can be {what}: {_listed(candidates)}. Name one as FILE:{next(iter(candidates))}"
        )
    return next(iter(candidates))


def did_you_mean(word: str, known: Mapping[str, object] | tuple[str, ...]) -> str:
    """The end of a sentence about an unknown word."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, 1, 0.5)
    return f"; did you mean {lowered[close[0]]!r}?" if close else "."


def _variables(path: Path, head: bytes, stack: contextlib.ExitStack) -> Variables:
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return {"array": _numpy_variable(lambda: path.open("rb"))}
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if names := [name for name in archive.namelist() if name.endswith(".npy")]:
            return {name[:-4]: _numpy_variable(functools.partial(archive.open, name)) for name in names}
    # SciPy and h5py are imported only for their own files, which saves every other run a third of a second.
    if head.endswith((b"\x00\x01IM", b"\x01\x00MI")):
        from jaxprecode.io.formats.mat_files import mat_variables

        return mat_variables(path)
    from jaxprecode.io.formats import hdf5_files

    if hdf5_files.is_hdf5(path):
        return hdf5_files.hdf5_variables(stack.enter_context(hdf5_files.open_hdf5(path)), head.startswith(b"MATLAB"))
    raise InputError(_UNKNOWN)


def _listed(variables: Variables) -> str:
    largest = set(sorted(variables, key=lambda name: -variables[name].size)[:20])  # the channel is among them
    entries = [f"{name} ({variable})" for name, variable in variables.items() if name in largest]
    return ", ".join(entries + ["…"] * (len(variables) > 20)) or "nothing"


def _numpy_variable(opener: Callable[[], IO[bytes]]) -> Variable:
    """The header gives the shape before anything is allocated, which `np.load` cannot do inside an archive."""
    with opener() as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)

    def read() -> Any:
        with opener() as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
        return str(values) if dtype.kind == "U" else values

    is_text = dtype.kind == "U" and shape == () and dtype.itemsize < 2**26
    if dtype.kind in "iufc" or is_text:
        return Variable("text" if is_text else "numbers", shape, read)
    return unusable(
        "not plain numbers",
        f"holds {str(dtype)[:100]}, not plain numbers, and pickles are never loaded. Save plain arrays, one for each "
        "user if their shapes differ: np.savez('channels.npz', H1=H1, H2=H2)",
    )
