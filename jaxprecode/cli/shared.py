"""Options that commands share, stated once. A command takes each group as one argument."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import jax
from jaxtyping import PRNGKeyArray
from typer import Option

from jaxprecode import __version__
from jaxprecode.cli.output import progress
from jaxprecode.cli.runtime import configure
from jaxprecode.errors import InputError
from jaxprecode.reports.runner import Runner
from jaxprecode.sums.noise import GaussHermite, NoiseRule, Sobol


@dataclasses.dataclass(frozen=True)
class Machine:
    """Where and how to compute."""

    seed: Annotated[int, Option(min=0, max=2**31 - 1, metavar="N", help="Of all random draws.")] = 0
    device: Annotated[Literal["cpu", "gpu"] | None, Option(help="The default is a GPU if there is one.")] = None
    precision: Annotated[Literal["float64", "float32"], Option(help="Of the arithmetic.")] = "float64"

    @property
    def details(self) -> dict[str, Any]:
        """What a saved design records of the run."""
        return {"seed": self.seed, "precision": self.precision, "version": __version__}

    def start(self) -> tuple[Runner, PRNGKeyArray]:
        """Set JAX up. This comes before any array is made."""
        mesh = configure(self.device, self.precision)
        return Runner(mesh, progress), jax.random.key(self.seed)


@dataclasses.dataclass(frozen=True)
class Noise:
    """The noise rule of asymptotic rates."""

    nodes: Annotated[
        int | None, Option(min=1, metavar="N", help="Sobol noise nodes. The default is good to 0.005 bit per user.")
    ] = None
    gauss_hermite: Annotated[
        int | None, Option(min=1, metavar="ORDER", help="Use a Gauss-Hermite noise rule instead.")
    ] = None

    @property
    def rule(self) -> NoiseRule:
        if self.nodes and self.gauss_hermite:
            raise InputError("--nodes and --gauss-hermite exclude each other: give one")
        return GaussHermite(self.gauss_hermite) if self.gauss_hermite else Sobol(self.nodes)


def with_groups(command: Callable[..., None], *left_out: str) -> Callable[..., None]:
    """The command as Typer needs it: each dataclass argument is spread into its fields, but for those `left_out`."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if dataclasses.is_dataclass(each.annotation)
    }
    fields = {
        name: [field for field in inspect.signature(group).parameters.values() if field.name not in left_out]
        for name, group in groups.items()
    }
    spread = [each for name, each in own.items() if name not in groups] + sum(fields.values(), [])

    @functools.wraps(command)
    def run(**given: Any) -> None:
        built = {name: groups[name](**{field.name: given.pop(field.name) for field in fields[name]}) for name in groups}
        command(**given, **built)

    run.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in spread])  # type: ignore
    run.__annotations__ = {each.name: each.annotation for each in spread}
    return run
