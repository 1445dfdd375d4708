"""Single options that several commands take, and values from text."""

import math
import re
from typing import Annotated, Any, Literal

import numpy as np
from typer import Option

from jaxprecode.errors import InputError
from jaxprecode.io.formats.text import number
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array, positive_count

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
    Option(
        "--exact/--no-exact", help="Give exact rates. The default is always for design, and where cheap for studies."
    ),
]
Schemes = Annotated[str, Option(metavar="LIST", help="Names with commas, or: all.")]


def values(text: str | None, flag: str) -> Any:
    """One number, or a list of several."""
    if text is None:
        return None
    found = [_real(word, flag) for word in re.split(r"\s*[,;]\s*|\s+", text.strip(" []"))]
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


def names(text: str, every: tuple[str, ...]) -> list[str]:
    words = re.findall(r"[^\s,;]+", text.lower())
    return list(every) if words == ["all"] else list(dict.fromkeys(words))


def modulations(text: str) -> list[str]:
    """Names with commas. A name may hold a space, as in "16 QAM"."""
    return re.findall(r"(?:\d+\s+)?[^\s,;]+", text)


def _real(word: str, flag: str) -> float:
    return float(finite_array(number(re.sub(r"(?i)\s*db$", "", word), flag), flag, 0, float))
