"""A trained network, with the range of problems that it knows and the rate that it reaches there."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import is_traced
from jaxprecode.asymptotic.system import System
from jaxprecode.errors import InputError
from jaxprecode.learning.features import TRAITS, view_of
from jaxprecode.learning.network import Network, precoders_of
from jaxprecode.learning.shapes import Shape, difference, shape_of
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.rate import Rate, rate_of
from jaxprecode.text import brief


class Trial(NamedTuple):
    """Means over the unseen drops, of the sum, the weighted sum and each user's rate.

    The rows are the designer's, no precoding's, and their difference.
    """

    means: Float[Array, "3 2+users"]
    errors: Float[Array, "3 2+users"]


class Settings(NamedTuple):
    """What a designer was trained for, and on how much."""

    shape: Shape
    per_antenna: bool
    seen_drops: int
    unseen_drops: int
    draws: int  # behind each mean of the trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Designer:
    """A network from a problem to its precoders, which `train_designer` gives.

    It is a pytree of real arrays, and works under `jit`, `vmap` and `grad`, in the problem and in itself.

    Attributes:
        network: its layers.
        ranges: the least and the greatest SNR, weight, correlation and so on of each user that it `covers`.
        trial: the figures behind `rate` and `baseline`.
        settings: the shape of its problems, and the numbers of drops.
    """

    network: Network
    ranges: Float[Array, "2 users traits"]
    trial: Trial
    settings: Settings = dataclasses.field(metadata={"static": True})

    @checks_arguments
    def __call__(self, problem: Problem) -> Precoders:
        """B_k = U_T X_k at full power, from the statistics alone.

        A problem of another shape is refused. So is one outside the training drops' range, unless it is traced:
        under `jit` or `vmap`, ask `covers`.

        Args:
            problem: the users.

        Returns:
            One (tx, streams) array for each user.
        """
        if fault := difference(shape_of(problem), self.settings.shape):
            raise InputError(f"the problem is unlike the designer's training drops: {fault}")
        precoders, traits = _designed(self.network, problem.without_samples(), self.settings.per_antenna)
        if not is_traced(traits, self.ranges):
            _require_within(np.asarray(traits), np.asarray(self.ranges))
        return precoders

    @checks_arguments
    def covers(self, problem: Problem) -> Bool[Array, ""]:
        """Whether the problem has the shape of the training drops, and each user lies within their range.

        That range holds SNRs, weights, correlation at both ends, means and interference, each by itself.

        Args:
            problem: the users.

        Returns:
            One flag, also under `jit` and `vmap`.
        """
        if difference(shape_of(problem), self.settings.shape):
            return jnp.array(False)
        return _covers(self.ranges, problem.without_samples())

    @property
    def rate(self) -> Rate:
        """The mean true rate on drops that training has not seen. Its errors include the scatter between them."""
        return self._mean(0)

    @property
    def baseline(self) -> Rate:
        """That of no precoding, on the same drops and draws."""
        return self._mean(1)

    def _mean(self, row: int) -> Rate:
        return rate_of("exact", self.trial.means[row], self.trial.errors[row], draws=self.settings.draws)

    def __repr__(self) -> str:
        settings = self.settings
        title = f"Designer for {len(settings.shape)} users, trained on {settings.seen_drops} drops"
        try:
            rate, baseline, gain = np.asarray(self.trial.means)[:, 1].tolist()
            error = float(np.asarray(self.trial.errors)[2, 1])
        except (TypeError, ValueError, IndexError):  # a tracer, a batch or a placeholder
            return f"{title}: {brief(self.trial.means)}"
        return (
            f"{title}\nOn {settings.unseen_drops} unseen drops, its mean true weighted sum rate is {rate:.3f} bit/s/Hz."
            f"\nNo precoding gets {baseline:.3f}, so it gains {gain:.3f} ± {error:.3f}."
        )


@compiled("per_antenna")
def _designed(network: Network, problem: Problem, per_antenna: bool) -> tuple[Precoders, Float[Array, "users traits"]]:
    system = System.of(problem)
    view = view_of(problem, system)
    return precoders_of(network, problem, system, view, per_antenna), lax.stop_gradient(view.traits)


@compiled()
def _covers(ranges: Float[Array, "2 users traits"], problem: Problem) -> Bool[Array, ""]:
    return _is_within(view_of(problem, System.of(problem)).traits, ranges).all()


def _is_within(traits: Any, ranges: Any) -> Bool[Any, "users traits"]:
    return (ranges[0] <= traits) & (traits <= ranges[1])


def _require_within(traits: Float[np.ndarray, "users traits"], ranges: Float[np.ndarray, "2 users traits"]) -> None:
    for place, user in np.argwhere(~_is_within(traits, ranges).T)[:1]:
        (name, unit, _), (low, high) = TRAITS[place], ranges[:, user, place]
        raise InputError(
            f"the problem is unlike the designer's training drops: user {user + 1}'s {name} is "
            f"{traits[user, place]:.3g}{unit}, outside {low:.3g} to {high:.3g}. Train on such drops, or call design"
        )
