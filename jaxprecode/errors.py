"""Bad input, and the words in which it is refused.

Advice names an option as its reader would write it: as an argument in Python, and as a flag on the command line.
"""

import contextlib
from collections.abc import Iterator

_uses_flags = False


class InputError(ValueError):
    """What the caller gave cannot be used. Any other exception is a fault of ours."""


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Put `place` (a file, a user) in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    global _uses_flags
    before, _uses_flags = _uses_flags, True
    try:
        yield
    finally:
        _uses_flags = before


def option(name: str, value: object = True) -> str:
    """`keep_gap=True` or `--keep-gap`; `axes="rx tx"` or `--axes "rx tx"`. With None, the name alone."""
    shown = f'"{value}"' if isinstance(value, str) and (not _uses_flags or name == "axes") else str(value)
    if _uses_flags:
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        return flag if value is None or isinstance(value, bool) else f"{flag} {shown}"
    return f"{name}=" + ("…" if value is None else shown)


def command(name: str, function: str | None = None) -> str:
    return f"`jaxprecode {name}`" if _uses_flags else f"`{function or name}`"
