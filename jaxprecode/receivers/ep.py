"""MAP detection group by group, with expectation propagation (EP) between the groups.

To the others, each group is a Gaussian N(m, V): its *site*. With G = AᵀA, the state is W = (I + G V)⁻¹ G and
r = (I + G V)⁻¹ (Aᵀy − G m). A new site changes both by a term of low rank. Known bits make V singular.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import epsilon
from jaxprecode.receivers.bits import bit_llrs
from jaxprecode.receivers.groups import Groups, Likelihood

_WIDEST = 10.0  # of a site's variances; a symbol's own is one
_PASSES = 3


class Sites(NamedTuple):
    weights: Float[Array, "uses places places"]  # W
    residual: Float[Array, "uses places"]  # r
    means: Float[Array, "groups uses size"]
    covariances: Float[Array, "groups uses size size"]

    @classmethod
    def uninformed(cls, whole: Likelihood, groups: Groups) -> Self:
        """Every site is N(0, I), as an LMMSE filter assumes."""
        (count, size), uses = groups.places.shape, len(whole.shift)
        identity = jnp.eye(whole.shift.shape[1])[None]
        factor = jnp.linalg.cholesky(identity + whole.precision)
        both = jnp.concatenate([whole.precision, whole.shift[..., None]], axis=2)
        solved = jax.scipy.linalg.cho_solve((factor, True), both)
        return cls(
            jnp.pad(solved[..., :-1], ((0, 0), (0, 1), (0, 1))),
            jnp.pad(solved[..., -1], ((0, 0), (0, 1))),
            jnp.zeros((count, uses, size)),
            jnp.broadcast_to(jnp.eye(size), (count, uses, size, size)),
        )

    def cavity(self, groups: Groups, group: Array) -> Likelihood:
        """The group's own likelihood, with the others integrated out."""
        places = groups.places[group]
        own = self.weights[:, places][..., places]
        system = jnp.eye(len(places))[None] - own @ self.covariances[group]
        solved = jnp.linalg.solve(system, jnp.concatenate([own, self.residual[:, places, None]], axis=2))
        return Likelihood(solved[..., :-1], solved[..., -1] + _times(solved[..., :-1], self.means[group]))

    def updated(
        self, groups: Groups, group: Array, cavity: Likelihood, log_posterior: Array, prior_covariance: Array
    ) -> Self:
        """With the site that gives the posterior's mean and covariance.

        A posterior with far-apart modes is too wide for any site. Then only its mean is matched, with the prior's
        covariance, which collects more rate than clipping the site's eigenvalues.
        """
        places, identity = groups.places[group], jnp.eye(groups.places.shape[1])[None]
        mean, spread = _mean_and_covariance(groups, group, log_posterior)
        matched = _symmetric(jnp.linalg.solve(identity - spread @ cavity.precision, spread))
        margin = lax.stop_gradient(matched - matched @ matched / _WIDEST) + 50 * epsilon() * identity
        fits = jnp.isfinite(jnp.linalg.cholesky(margin)[:, -1:, -1:])
        covariance = jnp.where(fits, matched, prior_covariance)
        site_mean = mean + _times(covariance, _times(cavity.precision, mean) - cavity.shift)

        rows, change = self.weights[:, places], covariance - self.covariances[group]
        gain = rows.mT @ _symmetric(jnp.linalg.solve(identity + change @ rows[..., places], change))
        residual = self.residual - _times(rows.mT, site_mean - self.means[group])
        return type(self)(
            self.weights - gain @ rows,
            residual - _times(gain, residual[:, places]),
            self.means.at[group].set(site_mean),
            self.covariances.at[group].set(covariance),
        )


def masses_of(log_masses: Float[Array, "uses vectors"]) -> Float[Array, "uses vectors"]:
    return jnp.exp(log_masses - lax.stop_gradient(log_masses.max(axis=1, keepdims=True)))


def posterior(
    received: Complex[Array, "uses rx"], channel: Array, priors: Float[Array, "bits uses"], groups: Groups
) -> Float[Array, "bits uses"]:
    """The LLR of every bit, after a few passes over the groups."""
    count = len(groups.bits)

    def visit(turn: Array, state: tuple[Sites, Array]) -> tuple[Sites, Array]:
        (sites, llrs), group = state, turn % count
        cavity, bits = sites.cavity(groups, group), groups.bits[group]
        log_prior = -(priors[bits].T * (bits >= 0)[None]) @ groups.labels.T
        log_posterior = log_prior + cavity.at(groups.moments(group))
        own = bit_llrs(jnp.stack([1 - groups.labels, groups.labels]).mT @ masses_of(log_posterior).T[None])
        spread = _mean_and_covariance(groups, group, log_prior)[1]
        return sites.updated(groups, group, cavity, log_posterior, spread), llrs.at[bits].set(own)

    first = Sites.uninformed(Likelihood.of(channel, received), groups), jnp.pad(priors, ((0, 1), (0, 0)))
    return loops.fori_loop(0, _PASSES * count, visit, first)[1][:-1]


def _mean_and_covariance(groups: Groups, group: Array, log_masses: Array) -> tuple[Array, Array]:
    size = groups.places.shape[1]
    sums = masses_of(log_masses) @ jnp.pad(groups.moments(group), ((0, 0), (1, 0)), constant_values=1)
    mean, second = jnp.split(sums[:, 1:] / sums[:, :1], np.array([size]), axis=1)
    return mean, second.reshape(-1, size, size) - mean[:, :, None] * mean[:, None]


def _times(matrix: Float[Array, "uses m n"], vector: Float[Array, "uses n"]) -> Float[Array, "uses m"]:
    return jnp.sum(matrix * vector[:, None], axis=2)


def _symmetric(matrix: Float[Array, "uses n n"]) -> Float[Array, "uses n n"]:
    return (matrix + matrix.mT) / 2
