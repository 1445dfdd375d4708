"""Options that several commands share, alone or as groups, and values from text."""

import dataclasses
import functools
import inspect
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from typer import Option

from jaxprecode import __version__
from jaxprecode._jax.parallel import device_mesh
from jaxprecode._jax.programs import enable_cache
from jaxprecode.errors import InputError
from jaxprecode.io.formats.text import number
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array, positive_count
from jaxprecode.sums.noise import GaussHermite, NoiseRule, Sobol

Snr = Annotated[str | None, Option(metavar="DB", help="One SNR, or one for each user: 5 or 5,-3.")]
SnrGrid = Annotated[str, Option(metavar="DB", help="START:STEP:STOP, or a list: 0,5,10.")]
On = Annotated[
    Literal["model", "samples"] | None,
    Option(help="Where channels are drawn from. The default is the samples, if any."),
]
StandardError = Annotated[
    float | None, Option(min=0, metavar="BITS", help="The target for exact rates: 0.005, or 0.025 for bounds.")
]
Exact = Annotated[
    bool | None,
    Option("--exact/--no-exact", help="Give true rates on a full budget, or none. The default is a short budget."),
]
Verbose = Annotated[bool, Option("--verbose", help="Print every remark, and not only the most important.")]
Schemes = Annotated[str, Option(metavar="LIST", help="Names with commas, or: all.")]
_CUDA_ADVICE = (
    "Install the extra for the CUDA version that nvidia-smi shows, from the checkout: "
    'pip install ".[cuda13]", or ".[cuda]" for CUDA 12'
)
_GPU_ADVICE = {
    "win32": "It has no GPU support on native Windows: use WSL 2, or --device cpu",
    "darwin": "There is no CUDA on macOS: use --device cpu",
}


def words(text: str) -> list[str]:
    """The items of a list. One may hold spaces, as in "16 QAM", "5 dB" or "1 / 2"."""
    return re.split(r"(?i)\s*[,;]\s*|\s+(?!\s|qam|psk|pam|db)", re.sub(r"\s*/\s*", "/", text.strip(" []")))


def values(text: str | None, flag: str) -> Any:
    """One number, or a list of several."""
    if text is None:
        return None
    found = [_real(word, flag) for word in words(text)]
    return found[0] if len(found) == 1 else found


def counts(text: str | None, flag: str) -> Any:
    """One whole number of at least 1, or a list of several."""
    if text is None:
        return None
    given = np.atleast_1d(values(text, flag)).tolist()
    found = [positive_count(int(value) if value.is_integer() else value, flag) for value in given]
    return found[0] if len(found) == 1 else found


def snr_grid(text: str) -> list[float]:
    """START:STEP:STOP or START:STOP, as in MATLAB, or a list."""
    if ":" not in text:
        return np.atleast_1d(values(text, "--snr")).tolist()
    start, *steps, stop = (_real(word, "--snr") for word in text.split(":"))
    step = steps[0] if steps else 1
    if len(steps) > 1 or step == 0 or not 0 <= (stop - start) / step < math.inf:
        raise InputError(f"--snr {text} holds no point: write START:STEP:STOP, as in -10:2.5:30")
    count = math.floor((stop - start) / step + 1e-9) + 1
    limits.require_at_most(count, limits.SWEEP_POINTS, "points in --snr")
    if steps and count == 1 and start != stop:
        raise InputError(f"--snr {text} has a step beyond its stop: the order is START:STEP:STOP")
    return np.round(start + step * np.arange(count), 9).tolist()


def warn_of_idle(flags: dict[str, bool], cause: str) -> None:
    """For each of these flags that was given, though it does nothing."""
    for flag in (flag for flag, is_idle in flags.items() if is_idle):
        warnings.warn(f"{flag} has no effect {cause}", stacklevel=1)


def names(text: str, every: tuple[str, ...]) -> list[str]:
    given = words(text.lower())
    return list(every) if given == ["all"] else list(dict.fromkeys(given))


def _real(word: str, flag: str) -> float:
    return float(finite_array(number(re.sub(r"(?i)\s*db$", "", word), flag), flag, 0, float))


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

    def start(self) -> tuple[Mesh | None, PRNGKeyArray]:
        """Set JAX up, before any array is made. It gives a mesh if there are several devices, and the key."""
        jax.config.update("jax_enable_x64", self.precision == "float64")
        if self.device == "cpu":
            jax.config.update("jax_platforms", "cpu")
        try:
            jax.devices(self.device)
        except (RuntimeError, AssertionError):  # the second where JAX_PLATFORMS names only a platform that is missing
            asked = "--device gpu" if self.device else f"JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS')}"
            raise InputError(f"{asked}: JAX finds no GPU. {_GPU_ADVICE.get(sys.platform, _CUDA_ADVICE)}") from None
        enable_cache()
        return device_mesh() if jax.device_count() > 1 else None, jax.random.key(self.seed)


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
