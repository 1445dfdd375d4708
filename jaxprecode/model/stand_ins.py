"""Alphabets whose points or probabilities are data: the static part that stands in for them, and who takes them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprecode._jax.numerics import is_traced
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import finite_array
from jaxprecode.model.constellations import (
    Alphabet,
    Constellation,
    Modulation,
    Points,
    StandIn,
    Symbols,
    constellation,
    normalised,
)
from jaxprecode.model.qam_axes import are_alike, split_axes


def stand_in(size: int, has_probabilities: bool = False) -> StandIn:
    """For traced points. Its own have no symmetry."""
    return StandIn("traced", tuple((1 + 1j) * number for number in range(1, size + 1)), None, has_probabilities)


def form_of(stream: Constellation) -> Constellation:
    """What the sums compile for: a uniform alphabet itself, and else a stand-in, as its probabilities are data."""
    if not stream.is_shaped or isinstance(stream, StandIn):
        return stream
    if not is_traced(stream.points):
        return _shaped_form(stream)
    unstructured = dataclasses.replace(
        stand_in(stream.size, True), name=stream.name, has_traced_points=vars(stream)["has_traced_points"]
    )
    return vars(stream).get("form", unstructured)  # which `maxwell_boltzmann` knows


@functools.lru_cache(maxsize=64)
def _shaped_form(stream: Constellation) -> StandIn:
    """A grid if the axes are independent, and a square one if they are also alike."""
    points: Any = stand_in(stream.size).points
    if axes := split_axes(stream):
        ranks = [np.argsort(np.argsort(axis.levels))[axis.members] - (len(axis.levels) - 1) / 2 for axis in axes]
        points = ranks[0] + (1j if are_alike(*axes) else math.pi * 1j) * ranks[1]
    return StandIn(stream.name, tuple(map(complex, points)), None, True, False)


def symbols_of(stream: Constellation) -> Symbols | None:
    """What `form_of` leaves out."""
    xp: Any = jnp if is_traced(stream.points) else np
    return Symbols(xp.asarray(stream.points), xp.asarray(stream.probabilities)) if stream.is_shaped else None


def split_modulation(modulation: Modulation) -> tuple[Constellation, Symbols | None]:
    """An alphabet; or if it is traced, its stand-in and its symbols at zero mean and unit energy."""
    if isinstance(modulation, Constellation) and is_traced(modulation.points):
        return form_of(modulation), symbols_of(modulation)
    if not is_traced(modulation):
        return constellation(modulation), None
    points = finite_array(modulation, "modulation", 1)
    if not 2 <= len(points) <= limits.CONSTELLATION_POINTS:
        raise InputError(f"modulation needs from 2 to {limits.CONSTELLATION_POINTS} points, not {len(points)}")
    return stand_in(len(points)), Symbols(normalised(points))


def with_symbols(stream: Constellation, symbols: Symbols | None) -> Constellation:
    """For use inside one traced function, as it cannot be static."""
    return stream if symbols is None else Points("custom", *symbols)  # type: ignore[arg-type]


def has_traced_points(alphabet: Alphabet) -> bool:
    return any(isinstance(stream, StandIn) and stream.has_traced_points for stream in alphabet)


def require_fixed_points(alphabet: Alphabet) -> None:
    if has_traced_points(alphabet):
        raise InputError(
            "modulation: traced points work in mutual_information, the asymptotic rates, optimize and the full sum of "
            "exact_rate. Elsewhere, give the points as a NumPy array, outside jit and grad"
        )


def require_static(alphabet: Alphabet) -> None:
    require_fixed_points(alphabet)
    if any(isinstance(stream, StandIn) or is_traced(stream.points) for stream in alphabet):
        raise InputError(
            "traced probabilities work in the rates of joint decoding and in their designs. "
            "Elsewhere, give them to with_probabilities as a NumPy array, outside jit and grad"
        )


def require_uniform(alphabet: Sequence[Constellation], what: str) -> None:
    if any(stream.is_shaped for stream in alphabet):
        raise InputError(f"{what} cannot take probabilistic shaping: it needs equally likely points")
