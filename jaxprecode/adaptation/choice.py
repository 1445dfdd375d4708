"""What the search varies, and what it asks of a receiver.

Users are padded to the most antennas and streams, and a rank is the number of columns that are not zero. So
ranks and modulations are data, and trying another compiles nothing. Every power limit is one.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int

Blocks = Complex[np.ndarray, "users tx streams"]
Channels = Complex[np.ndarray, "count rx users tx"]
Candidates = Complex[np.ndarray, "entries tx streams"]  # the precoders that one user may choose from
_STREAM_COST = 1e-5  # of the score, so that a stream that earns nothing is dropped


class Choice(NamedTuple):
    blocks: Blocks
    modulations: Int[np.ndarray, " users"]  # places in the list of those allowed
    score: float = -np.inf


class Utility(NamedTuple):
    weights: Float[np.ndarray, " users"]  # they add up to one
    is_fair: bool

    def of(self, rates: Float[Any, "*batch users"]) -> Any:
        """log Σ μ R, or Σ μ log R. A change of either is a relative one, at any SNR."""
        log = rates.__array_namespace__().log
        fair, plain = log(abs(rates) + 1e-18) @ self.weights, log(abs(rates) @ self.weights + 1e-18)
        return self.is_fair * fair + (1 - self.is_fair) * plain

    def score(self, rates: Float[np.ndarray, "*batch users"], streams: Any) -> Any:
        return self.of(np.asarray(rates, float)) - _STREAM_COST * streams / len(self.weights)


class Scorer(Protocol):
    """One receiver, on one set of channels."""

    utility: Utility

    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        """With the choice's own modulations."""

    def scored(self, blocks: Blocks, modulations: Int[np.ndarray, " users"] | None = None) -> Choice:
        """With the best modulations. A receiver for which that is a search keeps any that are given."""

    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        """The utility, and its gradient in the real and imaginary parts, as one complex array."""

    def alone(self, user: int, candidates: Candidates) -> Complex[np.ndarray, "tx streams"]:
        """The best entry for this user, if it had the receiver to itself."""

    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        """The best entry for this user, while the others keep their precoders."""


def ranks(blocks: Complex[np.ndarray, "*batch tx streams"]) -> Int[np.ndarray, "*batch"]:
    return np.any(blocks, axis=-2).sum(axis=-1)


def with_block(blocks: Blocks, user: int, block: Complex[np.ndarray, "tx streams"]) -> Blocks:
    changed = blocks.copy()
    changed[user] = block
    return changed


def best_of(choices: Any) -> Choice:
    return max(choices, key=lambda choice: choice.score)
