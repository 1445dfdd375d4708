"""The command line."""

import contextlib
import gc
import os
import sys
import warnings
from typing import Any

import typer

from jaxprecode import __version__
from jaxprecode.cli import adapt, ber, designs, studies
from jaxprecode.cli.caches import dropped_damaged_entry
from jaxprecode.cli.output import say
from jaxprecode.cli.shared import with_groups
from jaxprecode.model.options import as_flags

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (designs.design, adapt.adapt, designs.rate, designs.fit, designs.verify, studies.sweep, ber.ber):
    app.command()(with_groups(_command))
app.command()(with_groups(studies.region, "weights"))


@app.callback(invoke_without_command=True)
def _common(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Linear precoders for the multiuser MIMO uplink, with finite alphabets and statistical CSI."""
    if version:
        print(f"jaxprecode {__version__}")
        raise typer.Exit


def run() -> None:
    """`main` as a process of its own, which need not collect JAX's many objects, nor take them apart at its end."""
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        main()
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(stop.code)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a failed check or computation, and 130 when interrupted."""
    with warnings.catch_warnings(), as_flags():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxprecode")
        except (ValueError, RuntimeError, MemoryError) as error:
            say(f"Error: {str(error) or 'out of memory'}")
            sys.exit(2 if isinstance(error, ValueError) else 1)
        except SystemExit as stop:
            if stop.code == 130 and arguments is None:
                say("Interrupted.")
                os._exit(130)  # a plain exit would wait for the running computation
            raise


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not dropped_damaged_entry(str(message)):
        say(f"Warning: {message}")
