"""Work that takes over half a minute says how far it has come."""

import contextlib
import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator

SECONDS = 30.0  # between two lines
_LOG = logging.getLogger("jaxprecode")
_steps: contextvars.ContextVar[list[str]] = contextvars.ContextVar("steps")


@contextlib.contextmanager
def long_work(name: str, tell: Callable[[str], None] = _LOG.warning) -> Iterator[None]:
    """Tells the time and the last step that was `reached`, unless it is part of other such work.

    A thread keeps the time, as one compiled call can take minutes.
    """
    if _steps.get(None):
        yield
        return
    steps, has_ended, start = [name], threading.Event(), time.monotonic()

    def keep_telling() -> None:
        while not has_ended.wait(SECONDS):
            tell(f"{': '.join(steps)} ({time.monotonic() - start:.0f} s so far)")

    token = _steps.set(steps)
    threading.Thread(target=keep_telling, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()
        _steps.reset(token)


def reached(step: str) -> None:
    _steps.get([])[1:] = [step]


@contextlib.contextmanager
def stage(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """In place of the command line's bar."""
    reached(label)
    yield lambda *_: None
