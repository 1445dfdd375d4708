"""Opening users' files, and replacing them atomically."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from jaxprecode.errors import InputError

PathLike = str | os.PathLike[str]
_protected: list[list[Path]] = []  # the outputs of the command that is running


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Inside, a file that was named as an output cannot be read. Commands name their outputs first."""
    _protected.append([])
    try:
        yield
    finally:
        _protected.pop()


def _is_same(first: Path, second: Path) -> bool:
    """Some drives give every file the inode 0."""
    return first.resolve() == second.resolve() or (
        second.exists() and first.stat().st_ino != 0 and first.samefile(second)
    )


def expanded(path: PathLike) -> Path:
    """With the home folder for ~. `Path.expanduser` would raise on a name such as Office's ~$run.mat."""
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is no file name")
    return Path(os.path.expanduser(path))  # noqa: PTH111


def readable(path: PathLike) -> Path:
    """The path of a file that exists and is not empty."""
    path = expanded(path)
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError("the file is empty")
        if any(_is_same(path, output) for outputs in _protected for output in outputs):
            raise InputError("is an input, and would be overwritten; choose another name for the output")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    return path


def split_reference(reference: PathLike, folder: Path = Path()) -> tuple[Path, str | None]:
    """FILE or FILE:VARIABLE, relative to `folder`. A drive letter is not a file."""
    text = os.fspath(reference).strip()
    file, _, variable = text.rpartition(":")
    if len(file) < 2 or os.path.exists(folder / text):  # noqa: PTH110 (Path.exists raises on overlong names)
        return folder / expanded(text), None
    return folder / expanded(file.strip()), variable.strip() or None


def writable(path: PathLike, suffixes: Sequence[str]) -> Path:
    """Find out now, and not after the work, that a file cannot be written."""
    path = expanded(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    with _explained(path), tempfile.TemporaryFile(dir=path.resolve().parent):
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path}: cannot be written: it is a folder, a device or read-only")
    for outputs in _protected:
        outputs.append(path)
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = path.resolve()
    with _explained(path), tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
        with (scratch := Path(folder, target.name)).open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, scratch)
        scratch.replace(target)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"{path}: cannot be written: {cause}") from None
