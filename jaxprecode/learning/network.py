"""One small network for all users. Each sees its own features and the mean of everybody's, so their order is free."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.designs.objective import search_space
from jaxprecode.designs.starts import allowed_entries
from jaxprecode.learning.features import View
from jaxprecode.model.groups import no_precoding, with_undecoded_of
from jaxprecode.model.problem import Precoders, Problem

WIDTH = 96
_LEAST_SPREAD = 0.1  # of a feature, so that one which hardly varies in training cannot swamp the others later


class Layer(NamedTuple):
    weights: Float[Array, "inputs outputs"]
    biases: Float[Array, " outputs"]

    @classmethod
    def drawn(cls, key: PRNGKeyArray, inputs: int, outputs: int, gain: float = 1.0) -> "Layer":
        """The biases are random too, since equal streams are a saddle point."""
        values = jax.random.normal(key, (inputs + 1, outputs), jnp.float32).astype(float)
        return cls(weights=values[1:] * gain / inputs**0.5, biases=0.3 * values[0])

    def __call__(self, values: Float[Array, "users inputs"]) -> Float[Array, "users outputs"]:
        return values @ self.weights + self.biases[None]


class Network(NamedTuple):
    """From each user's features to its X, in its eigenmodes from the strongest on."""

    centres: Float[Array, " features"]  # these two standardise the features, and are not trained
    spreads: Float[Array, " features"]
    own: Layer
    joint: Layer
    deep: Layer
    output: Layer

    @classmethod
    def drawn(cls, key: PRNGKeyArray, features: Float[Array, "drops users features"], entries: int) -> "Network":
        """For an X of so many entries."""
        keys = jax.random.split(key, 4)
        return cls(
            centres=features.mean(axis=(0, 1)),
            spreads=jnp.maximum(features.std(axis=(0, 1)), _LEAST_SPREAD),
            own=Layer.drawn(keys[0], features.shape[2], WIDTH),
            joint=Layer.drawn(keys[1], 2 * WIDTH, WIDTH),
            deep=Layer.drawn(keys[2], WIDTH, WIDTH),
            output=Layer.drawn(keys[3], WIDTH, 2 * entries, gain=0.3),
        )

    def modal(self, view: View) -> Modal:
        """At any power."""
        centres, spreads = lax.stop_gradient((self.centres, self.spreads))
        hidden = jax.nn.gelu(self.own((view.features - centres[None]) / spreads[None]))
        everybody = jnp.broadcast_to(hidden.mean(axis=0), hidden.shape)
        hidden = jax.nn.gelu(self.joint(jnp.concatenate([hidden, everybody], axis=1)))
        hidden += jax.nn.gelu(self.deep(hidden))
        users, tx = view.ranks.shape
        parts = self.output(hidden).reshape(users, 2, tx, -1)
        return jnp.take_along_axis(lax.complex(parts[:, 0], parts[:, 1]), view.ranks[..., None], axis=1)


def precoders_of(network: Network, problem: Problem, system: System, view: View, per_antenna: bool) -> Precoders:
    """B = U_T X, within each user's groups, and with all the power that its limit allows."""
    spheres = search_space(system, per_antenna)
    point = spheres.point_along(network.modal(view) * allowed_entries(system))
    precoders = system.from_modal(spheres.limited(spheres.modal_at(point)))
    return precoders if problem.is_decoded.all() else with_undecoded_of(problem, no_precoding(problem), precoders)
