"""The search from several starts, and its schedule of noise nodes.

Each turn has one budget of nodes. At first every start has its own share. Then the weaker starts drop out and lend
their shares to the better ones, until the best has them all. So every stage is the same compiled loop.
"""

import functools
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Complex, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import Tree, in_chunks, take
from jaxprecode._jax.parallel import shared_among
from jaxprecode.asymptotic.equations import Equations, Sums, SumsOf
from jaxprecode.asymptotic.on_samples import on_samples
from jaxprecode.asymptotic.system import Modal, PerMode, System
from jaxprecode.asymptotic.user_sums import Axes
from jaxprecode.designs.algorithm1 import algorithm1
from jaxprecode.designs.ascent import (
    STARTS,
    Ascent,
    AscentRules,
    Method,
    Objective,
    Optimizer,
    Status,
    as_vector,
    ascend,
    from_vector,
)
from jaxprecode.designs.lbfgs import LBFGS
from jaxprecode.designs.objective import Spheres, rate_objective
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, Share, Sobol, Thinned

MethodChoice: TypeAlias = Literal["lbfgs", "paper"] | Optimizer
_AT_ONCE, _FEW = 16, 4  # starts
_TURNS = 48  # for each prefix, in a stage before the last. The first of few starts has half as many
_NEAR_SATURATION = 0.8  # of the bits sent; from there the local maxima are many, and slow to tell apart
_SLACK = 10  # on both tolerances, before the last stage
# Of the fixed point. f is stationary there, so L-BFGS can let it lag. The other methods' values are final.
_LAGGING, _SETTLED = 5e-3, 1e-4


class Settings(NamedTuple):
    method: MethodChoice
    starts: int
    max_steps: int
    rule: NoiseRule
    mesh: Mesh | None
    axes: Axes
    per_antenna: bool = False


class Found(NamedTuple):
    """The winning ascent."""

    point: Modal  # in the search space
    history: Float[Array, " entries"]
    evaluations: Int[Array, " entries"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    origin: Int[Array, ""]  # the number of its start

    @classmethod
    def without_steps(cls, point: Modal, value: Float[Array, ""], max_steps: int) -> "Found":
        zero = jnp.zeros((), int)
        return cls(
            point=point,
            history=jnp.full(max_steps + 1, value),
            evaluations=jnp.ones(max_steps + 1, int),
            steps=zero,
            status=zero + int(Status.NO_ASCENT),
            origin=zero,
        )


class _Stage(NamedTuple):
    finalists: Any  # the starts that go on
    turns: Any  # for each prefix; the last stage has no such limit
    least_share: Any = 0.0  # of the bits sent. The stage is left out unless the best start has reached it


def search(
    spheres: Spheres,
    allowed: Bool[Array, "users tx streams"],
    starts: Complex[Array, "starts users tx streams"],
    held: Modal,
    tolerance: Float[Array, ""],
    ceiling: Float[Array, ""],
    head_start: float,
    settings: Settings,
) -> Found:
    """Ascend from all `starts`, at any power. Another must beat the first by its `head_start`.

    The `ceiling` is the weighted sum of the bits sent. Undecoded users send what is `held`.
    """
    system, like, count = spheres.system, starts[0], len(starts)
    method, at_once = _method(settings.method, system, like), min(count, _AT_ONCE)
    base = settings.rule if isinstance(settings.rule, Sobol) else DEFAULT_RULE
    nodes, heaviest = Thinned(Sobol(base.nodes, base.seed + 1), 1 / 8, 2048), system.weights.max()
    # Only L-BFGS has stages. Optax's schedules, and the rising history of Algorithm 1, need one objective throughout.
    shares, stages = (
        (at_once, _stages(count)) if method is LBFGS and system.samples is None else (1, [_Stage(count, np.inf)])
    )
    prefixes = jnp.sum(Prefixes.of(system).counts)
    if settings.method == "paper":  # it judges by one step, where the others wait for several
        tolerance /= 10

    def objective_for(finalists: Any, slack: Any) -> Objective:
        def equations_at(modal: Modal, whole: Modal) -> Equations:
            if system.samples is not None:
                return on_samples(system.known_under(whole), modal, nodes, for_search=True)
            if shares == 1:
                return spheres.equations(modal, spheres.sums(nodes, settings.axes), whole)
            return spheres.equations(modal, _pooled_sums(spheres, nodes, shares, finalists, settings.axes), whole)

        lag = slack * (_SETTLED if method.starts_cold else _LAGGING)
        return rate_objective(spheres, allowed, equations_at, lag, held)

    def run(ascents: Ascent, stage: _Stage) -> Ascent:
        is_last = stage.turns == np.inf
        slack, steps = jnp.where(is_last, 1, _SLACK), settings.max_steps // jnp.where(is_last, 1, 2)
        is_due = (stage.least_share == 0) | (ascents.current.value[0] * heaviest >= stage.least_share * ceiling)
        objective = objective_for(stage.finalists, slack)
        ascents = ascents.resumed(is_due & (jnp.arange(len(ascents.steps)) < stage.finalists), objective)
        rules = AscentRules(objective, method, spheres.project, like, tolerance=slack * tolerance, limit=steps)
        return ascend(rules, ascents, deadline=stage.turns * prefixes)

    def best_first(ascents: Ascent, stage: _Stage) -> Ascent:
        places = jnp.arange(len(ascents.steps))
        counts = (places < stage.finalists) & (ascents.status != int(Status.FIXED_POINT_FAILED))
        values = jnp.where(counts, ascents.current.value + head_start * (places == 0), -jnp.inf)
        return take(ascents, jnp.argsort(-values)[:at_once])

    ascents = Ascent.begin(objective_for(count, 1), method, jax.vmap(spheres.point_along)(starts), settings.max_steps)
    if settings.mesh is not None or count > at_once:  # the first stage alone can be split, as its starts share nothing
        first, *stages = stages
        split = functools.partial(in_chunks, lambda chunk: run(chunk, first), most=at_once)
        ascents = best_first(shared_among(split, ascents, settings.mesh), first)
    if stages:
        columns = _Stage(*map(np.array, zip(*stages, strict=True)))
        ascents, _ = loops.scan(lambda ascents, stage: (best_first(run(ascents, stage), stage), None), ascents, columns)
    best = take(ascents, 0)
    point = from_vector(best.current.point, like)
    return Found(point, best.history * heaviest, best.evaluations, best.steps, best.verdict(), best.origin)


def _stages(starts: int) -> list[_Stage]:
    early = [_Stage(starts, _TURNS / 2), _Stage(2, _TURNS, _NEAR_SATURATION)][: starts - 1]
    if starts > _FEW:
        early = [_Stage(starts, _TURNS), _Stage(_FEW, _TURNS)]
    return [*early, _Stage(1, np.inf)]


def _method(choice: MethodChoice, system: System, like: Modal) -> Method:
    if choice == "lbfgs":
        return LBFGS
    if choice != "paper":
        from jaxprecode.designs import optax_steps

        return optax_steps.best_of(choice, 2 * like.size)
    owners = as_vector(jnp.broadcast_to((1 + 1j) * jnp.arange(len(like))[:, None, None], like.shape)).astype(int)
    # The paper's first step, u = 1, is along ∂WSR/∂conj(B), for a channel of unit gain.
    snrs = system.coupling.mean(axis=(1, 2)) * Spheres(system).scales.ravel() ** 2
    return algorithm1(owners, 1 / (2 * jnp.where(snrs > 0, snrs, 1)))


def _pooled_sums(spheres: Spheres, nodes: Thinned, shares: int, finalists: Any, axes: Axes) -> SumsOf:
    """Start i sums for finalist i mod `finalists`, on a share of the nodes that no other helper of it has."""

    def sums_of(modal: Modal, t: PerMode) -> Sums:
        share, finalist = jnp.divmod(lax.axis_index(STARTS), finalists)
        own = spheres.sums(Share(nodes, shares, share), axes)
        parts = _of_every_start(own(*take(_of_every_start((modal, t)), finalist)))
        helps = jnp.arange(lax.axis_size(STARTS)) % finalists == finalist
        return jax.tree.map(lambda part: jnp.mean(part, 0, where=jnp.expand_dims(helps, range(1, part.ndim))), parts)

    return sums_of


def _of_every_start(tree: Tree) -> Tree:
    """Each start's values, stacked. `lax.all_gather` would do, but over a `vmap` it fails inside a `shard_map`."""
    count = lax.axis_size(STARTS)

    @jax.custom_batching.custom_vmap
    def gathered(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (count, *leaf.shape))

    gathered.def_vmap(lambda size, is_batched, leaf: (leaf, False))
    return jax.tree.map(gathered, tree)
