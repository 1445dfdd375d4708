"""What the search of `adapt` chooses, and what it asks of a receiver to judge that."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprecode.adaptation.candidates import Blocks, Candidates, Padded
from jaxprecode.adaptation.plan import SlotPlan

_STREAM_COST = 1e-5  # of the score, so that a stream that earns nothing is dropped


class Choice(NamedTuple):
    """Every user's precoder and modulation, with their score."""

    blocks: Blocks
    modulations: Int[np.ndarray, " users"]  # places in the list of those allowed
    score: float = -np.inf
    converged: bool = True
    optimism: float = 0  # the share of its rate that it owes to the samples that it was tuned on
    dmrs_length: int | None = None  # to which the search holds it
    mcs: tuple[int | None, ...] = ()  # this and `slots` are what a full prediction on slots adds
    slots: SlotPlan | None = None


class Utility(NamedTuple):
    """What makes one number of the users' rates."""

    weights: Float[np.ndarray, " users"]  # they add up to one
    is_fair: bool

    def of(self, rates: Float[Any, "*batch users"]) -> Any:
        """log Σ μ R, or Σ μ log R. A change of either is a relative one, at any SNR."""
        log = rates.__array_namespace__().log
        fair = log(abs(rates) + 1e-18) @ self.weights
        plain = log(abs(rates) @ self.weights + 1e-18)
        return self.is_fair * fair + (1 - self.is_fair) * plain

    def score(self, rates: Float[np.ndarray, "*batch users"], streams: Any) -> Any:
        return self.of(np.asarray(rates, float)) - _STREAM_COST * streams / len(self.weights)


class Scorer(abc.ABC):
    """What the search asks of one receiver, on one set of channels."""

    utility: Utility
    most_responses = 10  # every combination of codebook entries is tried if it takes no more than these
    dmrs_lengths: tuple[int, ...] = ()  # if there are any, layers compete for DMRS ports

    @abc.abstractmethod
    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        """Each user's rate, with the choice's own modulations."""

    @abc.abstractmethod
    def scored(self, blocks: Blocks, like: Choice | None = None) -> Choice:
        """These precoders, with the best modulations and DMRS. Where those are costly to find, `like` gives them."""

    @abc.abstractmethod
    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        """The utility of the rates, and its gradient in the real and imaginary parts, as one complex array."""

    @abc.abstractmethod
    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        """The best entry for this user, while the others keep their precoders."""

    def alone(self, user: int, candidates: Candidates) -> Padded:
        """The best entry for this user, if it had the receiver to itself."""
        return self.respond(silence(len(self.utility.weights), candidates), user, candidates).blocks[user]

    def has_ports_for(self, layers: Int[np.ndarray, " users"]) -> bool:
        return True


def best_of(choices: Iterable[Choice]) -> Choice:
    return max(choices, key=score_of)


def score_of(choice: Choice) -> float:
    return choice.score


def silence(users: int, candidates: Candidates) -> Choice:
    """The choice in which nobody sends."""
    return Choice(blocks=np.stack([candidates[0]] * users), modulations=np.zeros(users, int))
