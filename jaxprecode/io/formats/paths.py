"""Opening users' files, and replacing them atomically."""

import contextlib
import itertools
import os
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxprecode.errors import InputError

PathLike = str | os.PathLike[str]


class HeldOpen(InputError):
    """Windows does not replace a file that another program, such as a spreadsheet, holds open."""


class _Run(NamedTuple):
    """The files of one command, by device and inode, which no other path or link disguises."""

    read: dict[tuple[int, int], Path]
    written: dict[tuple[int, int], Path]


_runs: list[_Run] = []


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Inside, no file can be both read and replaced. Whichever comes second is refused."""
    _runs.append(_Run({}, {}))
    try:
        yield
    finally:
        _runs.pop()


def _record(path: Path, is_output: bool) -> None:
    for run in _runs:
        with contextlib.suppress(OSError):  # a new file, or one whose fault shows when it is opened
            status = path.stat()
            (run.written if is_output else run.read)[identity := (status.st_dev, status.st_ino)] = path
            if identity in run.read and identity in run.written:
                output = run.written.pop(identity)
                raise InputError(f"{output}: is an input, and would be overwritten; choose another name")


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
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    _record(path, is_output=False)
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
    _record(path, is_output=True)
    with _explained(path):
        with contextlib.suppress(PermissionError):  # a file that is held open now may be free when it is written
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise InputError(f"{path}: cannot be written: it is a folder, a device or read-only")
        probe = _scratch(path.resolve())
        probe.touch()
        probe.unlink()
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    _record(path, is_output=True)
    with _explained(path):
        target = path.resolve()
        scratch = _scratch(target)
        try:
            with scratch.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            try:
                if target.exists():
                    scratch.chmod(target.stat().st_mode)
                scratch.replace(target)
            except PermissionError:
                raise HeldOpen(f"{path}: cannot be replaced: another program may hold it open") from None
        finally:
            scratch.unlink(missing_ok=True)


def save_here_or_beside(path: Path, save: Callable[[Path], None]) -> Path:
    """Where a result was saved: at `path`, or under a free name if that is held open."""
    try:
        save(path)
    except HeldOpen as error:
        names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
        path = next(name for name in names if not os.path.lexists(name))
        save(path)
        warnings.warn(f"{error}. It is out of date, and the result is in {path}", stacklevel=1)
    return path


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name[:60]}.{secrets.token_hex(4)}.tmp")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"{path}: cannot be written: {cause}") from None
