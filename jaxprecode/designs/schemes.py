"""The proposed design and its baselines, behind one interface."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Complex, Float, PRNGKeyArray

from jaxprecode._jax import lapack, loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import (
    abs2,
    adjoint,
    as_complex,
    epsilon,
    only_if,
    replaced,
    safe_sqrt,
    stack,
    stack_padded,
    take,
    without_idle_outputs,
)
from jaxprecode._jax.parallel import map_batch
from jaxprecode.asymptotic.system import System
from jaxprecode.designs.optimize import Solution, mercury_waterfilling, optimize
from jaxprecode.designs.starts import allowed_entries
from jaxprecode.designs.true_design import UNASKED_STREAMS, Design, Wishes, designed
from jaxprecode.errors import InputError, naming
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.draws import Source, even_channels, on_source
from jaxprecode.model.groups import no_precoding, plain_precoders, stream_modes, with_undecoded_of
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, checked_precoders

SCHEMES = ("fap", "refined", "mercury", "gp", "np", "eigenbeam", "algorithm1")
OwnScheme = Callable[[Problem, PRNGKeyArray], Any]  # which gives precoders
_SEARCHED = ("fap", "mercury", "gp", "algorithm1")
_MAX_SWEEPS = 300


@checks_arguments
def design_scheme(scheme: str, problem: Problem, key: PRNGKeyArray, *, on: Source | None = None) -> Design:
    """The precoders of one scheme, with default settings.

    - "fap": the paper's finite-alphabet design, by `optimize`.
    - "algorithm1": the same objective, climbed by the paper's Algorithm 1.
    - "refined": `design`, the best for the true rate on the source `on`. It goes on from "fap".
    - "mercury": mercury/water-filling, the best powers on the transmit eigenmodes for the real alphabet.
    - "gp": the optimum for Gaussian inputs, B = U_T Λ^½. With a mean, it is the best on the eigenvectors of E[HᴴH].
    - "np": no precoding.
    - "eigenbeam": equal power on each user's `streams` strongest transmit eigenmodes.

    Args:
        scheme: one of those names.
        problem: the users.
        key: draws starts and channels.
        on: "model" or "samples", for "refined", "mercury" and "gp". By default the first takes all samples, and the
            other two only a single one, which is a fixed channel.

    Returns:
        One (tx, streams) precoder for each user, and whether the design converged.
    """
    if scheme == "shaped":
        raise InputError("the scheme shaped changes the alphabets too: call design with shape=True")
    if scheme not in SCHEMES:
        raise InputError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    if scheme not in ("np", "eigenbeam"):
        message = f"the precoders of {scheme} have no derivative: differentiate the rate of design or of optimize"
        problem = without_derivative(problem, message)
    if scheme == "refined":
        return _refined(problem, key, Wishes(on=on))
    if scheme == "np":
        return Design(precoders=no_precoding(problem), problem=problem, converged=jnp.array(True))
    if scheme == "eigenbeam":
        beams = with_undecoded_of(problem, no_precoding(problem), _eigenbeams(problem.without_samples()))
        return Design(precoders=beams, problem=problem, converged=jnp.array(True))
    if scheme == "gp":
        precoders, converged = gaussian_design(_known_to_baselines(problem, on), key)
        return Design(precoders=precoders, problem=problem, converged=converged)
    if scheme == "mercury":
        solution = mercury_waterfilling(_known_to_baselines(problem, on), key)
    else:
        solution = optimize(problem, key, method="paper" if scheme == "algorithm1" else "lbfgs")
    return Design(precoders=solution.precoders, problem=problem, converged=solution.converged, solution=solution)


def _known_to_baselines(problem: Problem, on: Source | None) -> Problem:
    """A fading fit to one matrix is no model of it, so a fixed channel stays unless the model is asked for."""
    if on is not None:
        return on_source(problem, on)
    pairs = zip(problem.users, problem.without_samples().users, strict=True)
    users = (
        user if user.channel.samples is not None and len(user.channel.samples) == 1 else fit for user, fit in pairs
    )
    return replaced(problem, users=tuple(users))


def transmitted(scheme: str, problem: Problem, precoders: Precoders) -> Precoders:
    """What is sent. For a grouped user, the design "np" stands in for the plain B in the asymptotic rate alone."""
    return plain_precoders(problem) if scheme == "np" else precoders


def designs_of_a_study(
    drops_at: Callable[[Any], Sequence[Problem]],
    keys: Sequence[PRNGKeyArray],
    own: Mapping[str, OwnScheme] | None = None,
    mesh: Mesh | None = None,
    on: Source | None = None,
) -> Callable[[str, Any], list[Design]]:
    """`design_scheme` for each drop at a study's points. Each design is made once, and "refined" goes on from "fap"."""

    @functools.cache
    def designs_at(scheme: str, point: Any) -> list[Design]:
        drops = drops_at(point)
        if own and scheme in own:
            with naming(f"scheme {scheme}"):
                return [_checked_design(drop, own[scheme](drop, key)) for drop, key in zip(drops, keys, strict=True)]
        if scheme == "refined":
            pairs = zip(drops, keys, designs_at("fap", point), strict=True)
            return [_refined(drop, key, Wishes(mesh=mesh), paper.solution) for drop, key, paper in pairs]
        statistics = [drop.without_samples() for drop in drops]
        if scheme in ("mercury", "gp"):
            statistics = [_known_to_baselines(drop, on if drop.has_samples else None) for drop in drops]
        forms = {(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in statistics}
        if mesh is not None and mesh.size > 1 and len(drops) > 1 and len(forms) == 1 and scheme in _SEARCHED:
            batch = jax.device_get(_shared_designs(stack(statistics), jnp.stack(keys), scheme, mesh))
            return [take(batch, drop) for drop in range(len(drops))]
        return [_on_all_of(scheme, drop, key) for drop, key in zip(statistics, keys, strict=True)]

    return designs_at


def _on_all_of(scheme: str, problem: Problem, key: PRNGKeyArray) -> Design:
    return design_scheme(scheme, problem, key, on="samples" if problem.has_samples else None)


@compiled("scheme", "mesh")
def _shared_designs(drops: Problem, keys: PRNGKeyArray, scheme: str, mesh: Mesh) -> Design:
    return map_batch(lambda member: _on_all_of(scheme, *member), (drops, keys), mesh, vectorize=False)


def _checked_design(problem: Problem, found: Any) -> Design:
    """From what a caller's scheme gave: precoders, or a result that has them."""
    precoders = checked_precoders(problem, getattr(found, "precoders", found), refuses_excess=True)
    precoders = tuple(map(np.array, precoders))  # type: ignore[arg-type]  # the scheme may write into its arrays again
    converged: Any = np.array(getattr(found, "converged", True))
    return Design(precoders=precoders, problem=problem, converged=converged)


def _refined(problem: Problem, key: PRNGKeyArray, wishes: Wishes, solution: Solution | None = None) -> Design:
    """To name the scheme is to ask for the true rate, also where `design` would wait for that."""
    is_large = len(problem.alphabet) > UNASKED_STREAMS
    return designed(problem, key, wishes._replace(refine=is_large or None), solution=solution)


@compiled()
def _eigenbeams(problem: Problem) -> Precoders:
    return tuple(
        safe_sqrt(user.power / user.streams)
        * as_complex((channel := centred(user.channel)).u_tx)
        @ stream_modes(channel.coupling, user.streams, user.streams_per_group)
        for user in problem.users
    )


class _State(NamedTuple):
    shares: Float[Array, "users tx"]  # of each user's power, on each eigenmode
    change: Float[Array, ""]
    sweeps: Array


@padding_samples
@compiled()
def gaussian_design(problem: Problem, key: PRNGKeyArray) -> tuple[Precoders, Bool[Array, ""]]:
    """Gauss–Seidel over users on a sampled E log det, and whether it converged. It draws from any samples.

    Each update water-fills a quadratic model, so a mode that is not worth using gets exactly no power.
    """
    system, prefixes = System.of(problem), Prefixes.of(problem)
    modes = allowed_entries(system, diagonal=True)
    modes &= jnp.cumsum(modes, axis=2) == 1
    usable = modes.any(axis=2)
    channels = _modal_channels(problem, system, key)

    def update_user(user: Array, shares: Array) -> Array:
        def of_prefix(members: Array) -> tuple[tuple[Array, Array], None]:
            return only_if(members[user], lambda: _derivatives(channels, shares * members[:, None], user), flat), None

        flat = (jnp.zeros(shares.shape[1]), jnp.zeros(shares.shape[1]))
        (slope, curvature), _ = prefixes.weighted_sum(of_prefix, (flat, None))
        filled = _water_fill(shares[user], slope, curvature, usable[user] & (curvature > 0))
        return shares.at[user].set(jnp.where(curvature.max() > 0, filled, shares[user]))

    def sweep(state: _State) -> _State:
        decoded = jnp.asarray(np.flatnonzero(system.is_decoded))
        shares = loops.fori_loop(0, len(decoded), lambda turn, shares: update_user(decoded[turn], shares), state.shares)
        change = jnp.abs(shares - state.shares) / jnp.maximum(shares + state.shares, 1e-30)
        return _State(shares, change.max(), state.sweeps + 1)

    tolerance = max(1e-4, epsilon() ** 0.4)
    even = jnp.where(system.is_decoded[:, None], usable / usable.sum(axis=1, keepdims=True, dtype=float), 1)
    first = _State(even, jnp.array(jnp.inf, float), jnp.array(0))
    last = loops.while_loop(lambda state: (state.change > tolerance) & (state.sweeps < _MAX_SWEEPS), sweep, first)
    amplitudes = jnp.sqrt(last.shares * system.powers[:, None])
    precoders = with_undecoded_of(problem, no_precoding(problem), system.from_modal(amplitudes[..., None] * modes))
    return precoders, last.change <= tolerance


def _modal_channels(problem: Problem, system: System, key: PRNGKeyArray) -> Complex[Array, "count outputs users tx"]:
    """√P H U_T, with no more outputs than inputs. For an undecoded user it is H (B Bᴴ)^½."""
    users, rx, tx = system.coupling.shape
    count = 2 ** int(np.clip(20 - math.log2(rx * users * tx), 5, 12))
    draws = even_channels(problem, key, count)
    stacked = stack_padded([draw.reshape(count * rx, -1) for draw in draws])
    modes = jnp.sqrt(system.powers)[:, None, None] * system.u_tx
    if not system.is_decoded.all():
        plain = stack_padded(no_precoding(problem))
        powers, directions = lapack.eigh(plain @ adjoint(plain))
        modes = jnp.where(system.is_decoded[:, None, None], modes, directions * safe_sqrt(powers)[:, None])
    modal = stacked @ modes
    joint = jnp.swapaxes(modal, 0, 1).reshape(count, rx, users * tx)
    return without_idle_outputs(joint).reshape(count, -1, users, tx)


def _derivatives(channels: Array, shares: Array, user: Array) -> tuple[Float[Array, " tx"], Float[Array, " tx"]]:
    """The slope of E log det in one user's shares, and a diagonal bound on its curvature."""
    count, outputs, _, _ = channels.shape
    loaded = (channels * jnp.sqrt(shares)[None, None]).reshape(count, outputs, -1)
    noise = jnp.maximum(1, 4 * epsilon() * abs2(loaded).sum(axis=(1, 2), keepdims=True))
    factor = lapack.cholesky(noise * jnp.eye(outputs)[None] + loaded @ adjoint(loaded))
    whitened = lapack.solve_lower(factor, channels[:, :, user])
    return abs2(whitened).sum(axis=1).mean(axis=0), abs2(adjoint(whitened) @ whitened).mean(axis=0).sum(axis=1)


def _water_fill(shares: Array, slope: Array, curvature: Array, usable: Array) -> Float[Array, " tx"]:
    """max(0, share + (slope − ν) / curvature), at the level ν where the shares add up to one."""
    widths = jnp.where(usable, 1 / curvature, 0)
    # Heights are taken from the top, since at low SNR the widths are huge and the shares tiny beside them.
    heights = jnp.where(usable, slope - slope.max() + shares * curvature, -jnp.inf)
    heights = jnp.where(usable, heights - heights.max(), 0)
    order = jnp.argsort(jnp.where(usable, -heights, jnp.inf))
    level = jnp.max((jnp.cumsum((heights * widths)[order]) - 1) / jnp.cumsum(widths[order]))
    filled = jnp.maximum(heights - level, 0) * widths
    return filled / filled.sum()
