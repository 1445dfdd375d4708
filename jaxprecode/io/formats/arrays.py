"""Any file of arrays, recognised by its content."""

import contextlib
import difflib
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from jaxprecode.errors import InputError
from jaxprecode.io.formats.numpy_files import npy_variables, npz_variables
from jaxprecode.io.formats.paths import readable
from jaxprecode.io.formats.unsupported import why_not_read, why_zip_is_not_read
from jaxprecode.io.formats.variables import Refusal, Variable, damage_explained

Variables = Mapping[str, Variable]
_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[Variables]:
    with readable(path).open("rb") as file:
        head = file.read(4096)
    with contextlib.ExitStack() as stack:
        with damage_explained():
            variables = _variables(path, head, stack)
        yield variables


def choose(variables: Variables, name: str | None, fits: Callable[[Variable], bool], what: str) -> str:
    """The variable of that name, or else the only one that fits."""
    if name is not None:
        for spelling in (name, name.strip("/"), name.strip("/").replace("/", ".")):
            if spelling in variables:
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
    # SciPy and h5py are imported only for their own files, which saves every other run a third of a second.
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        if variables := npz_variables(archive):
            return variables
        raise Refusal(why_zip_is_not_read(path, archive.namelist()))
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        from jaxprecode.io.formats.hdf5_files import hdf5_variables, open_hdf5

        file = stack.enter_context(open_hdf5(path))
        if "# Created by Octave" in str(file.id.get_comment(b"/")):
            raise Refusal("is in Octave's own HDF5 format; save it with `save -v7`")
        return hdf5_variables(file, head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from jaxprecode.io.formats.mat_files import mat_variables

        return mat_variables(path)
    raise Refusal(why_not_read(path, head))


def _listed(variables: Variables) -> str:
    largest = set(sorted(variables, key=lambda name: -variables[name].size)[:20])  # the channel is among them
    entries = [f"{name} ({variable})" for name, variable in variables.items() if name in largest]
    return ", ".join(entries + ["…"] * (len(variables) > 20)) or "nothing"
