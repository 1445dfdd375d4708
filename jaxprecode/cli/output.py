"""Reports on standard output; progress and warnings on standard error. Users' text is never markup."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxprecode.progress import reached

lost_results: list[OSError] = []  # why standard output took no more


def say(message: str, is_result: bool = False) -> None:
    """A stream that is full or closed does not stop the work, as files may still have to be saved."""
    stream = sys.stdout if is_result else sys.stderr
    # A file may name a variable with terminal controls.
    shown = "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in message)
    try:
        if stream is None or stream.closed:
            raise BrokenPipeError
        print(shown, file=stream, flush=True)
    except OSError as error:
        lost_results.extend([error] * is_result)


@contextlib.contextmanager
def progress(label: str, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """A live bar on a terminal, and a line for each step elsewhere. Call the result with a label and the steps made."""
    from rich import console
    from rich import progress as bars

    reached(label)
    screen = console.Console(stderr=True)
    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as display:
        task = display.add_task(label, total=total, completed=done)

        def advance(step: str, steps: int = 0) -> None:
            display.update(task, description=step, advance=steps)
            if steps and display.disable:
                say(f"[{display.tasks[0].completed}/{total}] {step}")

        if display.disable:
            say(f"{label} ...")
        yield advance
