"""Reports on standard output; progress and warnings on standard error. Users' text is never markup."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SILENCE = 10  # seconds, after which a log gets a sign of life. Later ones come less often
lost_results: list[OSError] = []  # why standard output took no more


def say(message: str, is_result: bool = False) -> None:
    """A stream that is full or closed does not stop the work, as files may still have to be saved."""
    stream = sys.stdout if is_result else sys.stderr
    try:
        if stream is None or stream.closed:
            raise BrokenPipeError
        print(_printable(message, stream), file=stream, flush=True)
    except OSError as error:
        lost_results.extend([error] * is_result)


@contextlib.contextmanager
def progress(
    label: str, total: int | None = None, done: int = 0, is_brief: bool = False
) -> Iterator[Callable[..., None]]:
    """A live bar on a terminal, and plain lines elsewhere. Call the result with a label, and the steps made.

    Work that `is_brief` as a rule is not mentioned until it has taken long.
    """
    show = _bar if sys.stderr and sys.stderr.isatty() and not is_brief else _log
    if show is _log and not is_brief:
        say(f"{label} ...")
    with show(label, total, done) as advance:
        yield advance


@contextlib.contextmanager
def _log(label: str, total: int | None, done: int) -> Iterator[Callable[..., None]]:
    """A compiled program holds the main thread until it ends, so another tells the time, as Rich's does."""
    began = last = time.monotonic()
    ended, latest = threading.Event(), label

    def tell_the_time() -> None:
        while not ended.wait(max(_SILENCE, min(time.monotonic() - began, 6 * _SILENCE) / 2)):
            if time.monotonic() >= last + _SILENCE:
                say(f"{latest} ... {time.monotonic() - began:.0f} s")

    def advance(step: str, steps: int = 0) -> None:
        nonlocal done, last, latest
        latest = label if steps else step
        if steps:
            done, last = done + steps, time.monotonic()
            say(f"[{done}/{total}] {step}")

    clock = threading.Thread(target=tell_the_time, daemon=True)
    clock.start()
    try:
        yield advance
    finally:
        ended.set()
        clock.join()


@contextlib.contextmanager
def _bar(label: str, total: int | None, done: int) -> Iterator[Callable[..., None]]:
    from rich import progress as bars
    from rich.console import Console

    counter = [] if total is None else [bars.BarColumn(), bars.MofNCompleteColumn()]
    columns = [
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        *counter,
        bars.TimeElapsedColumn(),
    ]
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(label, total=total, completed=done)
        yield lambda label, steps=0: display.update(task, description=label, advance=steps)


def _printable(text: str, stream: Any) -> str:
    """A file may name a variable with terminal controls, and a terminal may lack a character."""
    shown = "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return shown.encode(encoding, "replace").decode(encoding)
