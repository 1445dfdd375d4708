"""The proposed design and its baselines, behind one interface."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from jaxprecode.design.gaussian import gaussian_design
from jaxprecode.design.optimize import mercury_waterfilling, optimize
from jaxprecode.design.refine import refine
from jaxprecode.model.draws import Source
from jaxprecode.model.groups import no_precoding, stream_modes
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.numerics import as_complex, compiled, safe_sqrt

SCHEMES = ("fap", "refined", "mercury", "gp", "np", "eigenbeam")


class Design(NamedTuple):
    precoders: Precoders
    converged: Bool[Array, ""]


def design_scheme(scheme: str, problem: Problem, key: PRNGKeyArray, *, on: Source | None = None) -> Design:
    """The precoders of one scheme, with default settings.

    - "fap": the finite-alphabet design, by `optimize`.
    - "refined": that design after `refine`, on the source `on`.
    - "mercury": mercury/water-filling, the best powers on the transmit eigenmodes for the real alphabet.
    - "gp": the optimum for Gaussian inputs, B = U_T Λ^½.
    - "np": no precoding.
    - "eigenbeam": equal power on each user's `streams` strongest transmit eigenmodes.
    """
    if scheme not in SCHEMES:
        raise ValueError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    if scheme == "np":
        return Design(no_precoding(problem), jnp.array(True))
    if scheme == "eigenbeam":
        return Design(_eigenbeams(problem.without_samples()), jnp.array(True))
    if scheme == "gp":
        return Design(*gaussian_design(problem.without_samples(), key))
    solution = (mercury_waterfilling if scheme == "mercury" else optimize)(problem, key)
    if scheme == "refined":
        refined = refine(problem, solution.precoders, jax.random.fold_in(key, 1), on=on)
        return Design(refined.precoders, solution.converged)
    return Design(solution.precoders, solution.converged)


@compiled()
def _eigenbeams(problem: Problem) -> Precoders:
    return tuple(
        safe_sqrt(user.power / user.streams)
        * as_complex(user.channel.u_tx)
        @ stream_modes(user.channel.coupling, user.streams, user.streams_per_group)
        for user in problem.users
    )
