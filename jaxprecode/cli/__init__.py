"""The command line."""

import contextlib
import gc
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Container

import typer

from jaxprecode import __version__
from jaxprecode.cli.output import lost_results, say
from jaxprecode.errors import InputError, as_flags
from jaxprecode.io.formats.paths import protecting_inputs
from jaxprecode.progress import long_work

# Each command's module and summary. Only the command that runs is imported, so the list of them needs no JAX.
COMMANDS = {
    "design": ("designs", "Design precoders for the true rate, and report their rates."),
    "adapt": ("adapt", "Choose streams, modulations, precoders and powers."),
    "rate": ("designs", "Report the rates of given precoders."),
    "fit": ("designs", "Fit channel statistics to samples."),
    "verify": ("designs", "Cross-check four gradients, and the KKT conditions."),
    "sweep": ("studies", "The sum rate against SNR."),
    "ber": ("ber", "Bit and frame error rates of an LDPC-coded link."),
    "region": ("studies", "The rate region of two users."),
}


def app_with(needed: Container[str]) -> typer.Typer:
    """The other commands are only listed."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(_common)
    for name, (module, summary) in COMMANDS.items():
        app.command(name, short_help=summary)(_command(module, name) if name in needed else lambda: None)
    return app


def _command(module: str, name: str) -> Callable[..., None]:
    from jaxprecode.cli.options import with_groups

    command = getattr(importlib.import_module(f"jaxprecode.cli.{module}"), name)
    return with_groups(command, *["weights"] * (name == "region"))


def _common(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Linear precoders for the multiuser MIMO uplink, with finite alphabets and statistical CSI."""
    if version:
        say(f"jaxprecode {__version__}", is_result=True)
        raise typer.Exit


def run() -> None:
    """`main` as a process of its own, which need not collect JAX's many objects, nor take them apart at its end."""
    gc.set_threshold(1_000_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and take the cores from XLA's
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes 75 % of a GPU's memory at once
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only a profiler reads them, and they slow lowering
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]  # a terminal may lack a character
    try:
        main()
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(stop.code)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a failed check, computation or output, and 130 when interrupted."""
    lost_results.clear()
    with warnings.catch_warnings(), as_flags(), protecting_inputs(), long_work("Still working", say):
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", "Error reading persistent compilation cache")  # JAX then compiles
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            app_with(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="jaxprecode")
        except (InputError, RuntimeError, MemoryError, OSError) as error:
            say(f"Error: {str(error) or 'out of memory'}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except Exception:
            say(f"{traceback.format_exc()}Error: this is a fault of jaxprecode, and not of your input.")
            sys.exit(1)
        except SystemExit as stop:
            if stop.code == 130 and arguments is None:
                say("Interrupted.")
                os._exit(130)  # a plain exit would wait for the running computation
            if lost_results and not isinstance(lost_results[0], BrokenPipeError):  # a reader that left has had enough
                say(f"Error: the report could not be written to standard output: {lost_results[0].strerror}")
            sys.exit(stop.code or int(bool(lost_results)))
