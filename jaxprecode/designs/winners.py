"""Into a contest and out of it. It may run in float32, but its winner's precoders have the caller's precision."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled, is_tracing
from jaxprecode._jax.numerics import select, take
from jaxprecode.designs.climb import Sent
from jaxprecode.designs.contest import STEPS, Entry, Rules, Verdict, contests, domain_of
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.model.constellations import alphabet_size
from jaxprecode.model.draws import is_fixed
from jaxprecode.model.precision import in_own_precision, single_precision_for
from jaxprecode.model.problem import Precoders, Problem, with_shaping_as_data

_SMALL_VECTORS, _SMALL_STREAMS = 1024, 4


class Request(NamedTuple):
    """An `Entry`, with its candidates as callers have them. The first may be shaped."""

    candidates: Sequence[Precoders]
    nus: Any = 0.0
    may_replace: Any = False
    insists: Any = False
    is_blind: Any = False
    climbs_shaping: Any = False
    steps: Any = STEPS


def default_starts(problem: Problem) -> int:
    """Small problems have the most local maxima, and a fixed channel has no fading to smooth them."""
    is_small = alphabet_size(problem.alphabet) <= _SMALL_VECTORS or len(problem.alphabet) <= _SMALL_STREAMS
    return 8 if is_small else 4 if is_fixed(problem) and not needs_bounds(problem) else 1


def winners(
    problem: Problem, requests: Sequence[Request], key: PRNGKeyArray, rules: Rules
) -> list[tuple[Precoders, Float[Array, " users"], Verdict]]:
    """For each request: the best precoders, their ν, and how they were found."""
    xp: Any = jnp if is_tracing(problem, requests, key) else np  # on the host, arranging arrays compiles nothing
    entries = jax.tree.map(lambda *leaves: xp.stack(leaves), *(_entry(request, xp) for request in requests))
    problem = with_shaping_as_data(problem)
    with single_precision_for(problem) if xp is np else contextlib.nullcontext():
        verdicts = contests(problem, entries, key, rules)
    verdicts = in_own_precision(verdicts)
    found = []
    for number in range(len(requests)):
        entry, verdict = take((entries, verdicts), number)
        best = verdict.is_kept, verdict.base, verdict.point
        found.append((*_winner(problem.without_samples(), entry, *best, rules._replace(mesh=None)), verdict))
    return found


def _entry(request: Request, xp: Any) -> Entry:
    shape = np.max([block.shape for block in request.candidates[0]], axis=0)

    def padded(block: Any) -> Any:
        return xp.pad(xp.asarray(block, complex), [(0, extra) for extra in shape - block.shape])

    precoders = xp.stack([xp.stack([padded(block) for block in blocks]) for blocks in request.candidates])
    rows, users = precoders.shape[:2]
    nus = xp.pad(xp.broadcast_to(request.nus, (1, users)), ((0, rows - 1), (0, 0)))
    return Entry(
        given=Sent(precoders, nus),
        may_replace=xp.asarray(request.may_replace),
        insists=xp.asarray(request.insists),
        is_blind=xp.asarray(request.is_blind),
        climbs_shaping=xp.asarray(request.climbs_shaping),
        steps=xp.asarray(request.steps),
    )


@compiled("rules")
def _winner(
    problem: Problem, entry: Entry, is_kept: Array, base: Array, point: Sent, rules: Rules
) -> tuple[Precoders, Float[Array, " users"]]:
    domain, given = domain_of(problem, entry, rules), take(entry.given, base)
    precoders, nus = select(is_kept, domain.sent_at(point, given.precoders), given)
    return domain.spheres.system.unstacked(precoders), nus
