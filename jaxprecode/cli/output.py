"""Reports on standard output; progress and warnings on standard error. Users' text is never markup."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


def say(message: str, is_result: bool = False) -> None:
    stream = sys.stdout if is_result else sys.stderr
    print(_printable(message, stream), file=stream, flush=True)


@contextlib.contextmanager
def progress(label: str, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """A live bar on a terminal, and plain lines elsewhere. Call the result with a label, and the steps made."""
    if not sys.stderr.isatty():
        say(f"{label} ...")
        last = time.monotonic()

        def log(label: str, steps: int = 0) -> None:
            nonlocal done, last
            if steps or time.monotonic() > last + 10:
                done, last = done + steps, time.monotonic()
                say(f"[{done}/{total}] {label}")

        yield log
        return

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
