"""The proposed design and its baselines, behind one interface."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex, safe_sqrt
from jaxprecode.design.gaussian import gaussian_design
from jaxprecode.design.optimize import mercury_waterfilling, optimize
from jaxprecode.design.refine import refine
from jaxprecode.errors import InputError
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.groups import no_precoding, plain_precoders, stream_modes
from jaxprecode.model.problem import Precoders, Problem

SCHEMES = ("fap", "refined", "mercury", "gp", "np", "eigenbeam")


class Design(NamedTuple):
    """The precoders of one scheme.

    Attributes:
        precoders: one (tx, streams) array for each user.
        converged: whether the scheme's search did.
    """

    precoders: Precoders
    converged: Bool[Array, ""]


@checks_arguments
def design_scheme(scheme: str, problem: Problem, key: PRNGKeyArray, *, on: Source | None = None) -> Design:
    """The precoders of one scheme, with default settings.

    - "fap": the finite-alphabet design, by `optimize`.
    - "refined": that design after `refine`, on the source `on`.
    - "mercury": mercury/water-filling, the best powers on the transmit eigenmodes for the real alphabet.
    - "gp": the optimum for Gaussian inputs, B = U_T Λ^½.
    - "np": no precoding.
    - "eigenbeam": equal power on each user's `streams` strongest transmit eigenmodes.

    Args:
        scheme: one of those names.
        problem: the users.
        key: draws starts and channels.
        on: "model" or "samples". The default is the samples, for each user who has any.

    Returns:
        One (tx, streams) precoder for each user, and whether the design converged.
    """
    if scheme not in SCHEMES:
        raise InputError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    if scheme == "np":
        return Design(no_precoding(problem), jnp.array(True))
    if scheme == "eigenbeam":
        return Design(_eigenbeams(problem.without_samples()), jnp.array(True))
    if scheme == "gp":
        return Design(*gaussian_design(problem.without_samples(), key))
    if scheme == "refined":
        return _refined(design_scheme("fap", problem, key), on_source(problem, on), key)
    solution = (mercury_waterfilling if scheme == "mercury" else optimize)(problem, key)
    return Design(solution.precoders, solution.converged)


def transmitted(scheme: str, problem: Problem, precoders: Precoders) -> Precoders:
    """What is sent. For a grouped user, the design "np" stands in for the plain B in the asymptotic rate alone."""
    return plain_precoders(problem) if scheme == "np" else precoders


def designer(problem_at: Callable[[Any], Problem], key: PRNGKeyArray) -> Callable[[str, Any], Design]:
    """`design_scheme` for the points of a study. Each design is made once, and "refined" goes on from "fap"."""

    @functools.cache
    def designed(scheme: str, point: Any) -> Design:
        if scheme == "refined":
            return _refined(designed("fap", point), problem_at(point), key)
        return design_scheme(scheme, problem_at(point), key)

    return designed


def _refined(design: Design, problem: Problem, key: PRNGKeyArray) -> Design:
    return design._replace(precoders=refine(problem, design.precoders, jax.random.fold_in(key, 1)).precoders)


@compiled()
def _eigenbeams(problem: Problem) -> Precoders:
    return tuple(
        safe_sqrt(user.power / user.streams)
        * as_complex(user.channel.u_tx)
        @ stream_modes(user.channel.coupling, user.streams, user.streams_per_group)
        for user in problem.users
    )
