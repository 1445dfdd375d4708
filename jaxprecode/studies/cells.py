"""The channels of a sweep: its drops, their subbands, and the truth that they are rated on."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxprecode.errors import InputError, naming
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.problem import Problem, with_channels_of


class Cells(NamedTuple):
    """A *part* is one subband of one drop. The parts of a drop come in a row."""

    drops: list[Problem]  # as they were given
    bands: list[Problem]  # each drop on its true channel, whose gain sets the powers
    known: list[Problem]  # each part, as the schemes see it
    truths: list[Problem]  # each part, as it is rated
    widths: Int[np.ndarray, "drops subbands"]  # in carriers
    has_own_truth: bool
    keeps_gap: bool

    @classmethod
    def of(cls, problem: Any, evaluate_on: Any, on: Source | None, subbands: int, keeps_gap: bool) -> "Cells":
        drops = _drops(problem, "problem")
        known = _parts(drops, subbands)
        if evaluate_on is None:
            bands, parts = drops, known
            known = truths = _on_source(parts, on)
        else:
            bands = _truths(drops, _drops(evaluate_on, "evaluate_on"))
            with naming("evaluate_on"):
                parts = _parts(bands, subbands)
                truths = _on_source(parts, on)
            known = _on_source(known * (len(bands) // len(drops)), "model" if on == "model" else None)
        widths = [max(user.channel.carriers or 1 for user in part.users) for part in parts]
        return cls(
            drops=drops,
            bands=bands,
            known=known,
            truths=truths,
            widths=np.reshape(widths, (len(bands), subbands)),
            has_own_truth=evaluate_on is not None,
            keeps_gap=keeps_gap,
        )

    def at_snr(self, snr_db: float) -> "Cells":
        """Every part has the powers of its whole band."""
        powers = [[user.power for user in band.with_snr(snr_db, keep_gap=self.keeps_gap).users] for band in self.bands]

        def powered(parts: Sequence[Problem]) -> list[Problem]:
            return [part.with_powers(powers[number // self.widths.shape[1]]) for number, part in enumerate(parts)]

        return self._replace(known=powered(self.known), truths=powered(self.truths))


def _drops(given: Any, field: str) -> list[Problem]:
    drops = [given] if isinstance(given, Problem) else list(given)
    if not drops or not all(isinstance(drop, Problem) for drop in drops):
        raise InputError(f"{field} must be a Problem, or a list of at least one; load_problem reads one from a file")
    for number, drop in enumerate(drops, 1):
        if len(drop.users) != len(drops[0].users):
            raise InputError(
                f"{field}: drop {number} has {len(drop.users)} users, but drop 1 has {len(drops[0].users)}; "
                "a mean needs equally many in each"
            )
    return drops


def _truths(drops: list[Problem], truths: list[Problem]) -> list[Problem]:
    """Each drop's users, on their true channels and at those powers."""
    count = max(len(drops), len(truths))
    if not {len(drops), len(truths)} <= {1, count}:
        raise InputError(f"evaluate_on has {len(truths)} problems for {len(drops)} drops: give one, or one for each")
    pairs = list(zip(drops * (count // len(drops)), truths * (count // len(truths)), strict=True))
    with naming("evaluate_on"):
        found = [with_channels_of(drop, truth).with_powers([u.power for u in truth.users]) for drop, truth in pairs]
    for drop, truth in pairs:
        if drop.rx != truth.rx:
            raise InputError(f"evaluate_on: it has {truth.rx} receive antennas, but the design has {drop.rx}")
        if drop.alphabet != truth.alphabet or not np.array_equal(drop.weights, truth.weights):
            message = "evaluate_on has other streams, modulations or weights than the design, whose own ones count"
            warnings.warn(message, stacklevel=5)
    return found


def _parts(drops: list[Problem], subbands: int) -> list[Problem]:
    return [part for drop in drops for part in drop.subbands(subbands)]


def _on_source(parts: list[Problem], on: Source | None) -> list[Problem]:
    return [on_source(part, on) for part in parts]
