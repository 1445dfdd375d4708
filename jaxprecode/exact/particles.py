"""Sequential Monte Carlo for the sum over the joint alphabet, at a cost polynomial in the streams.

With RᴴR = I + AᴴA and z = R⁻ᴴ Aᴴ y, a vector has the score s(d), and

    s(d) = log p(d) + Σ_i (|d_i|² − |z_i − Σ_{j≥i} R_ij d_j|²)
    I = H(d) + E[s(sent) − log Z],    Z = Σ_d exp s(d)

Particles grow from the last stream to the first. `docs/maths.md` says why two runs enclose I.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, adjoint, as_complex, complex_moments, is_traced, real_matrix, real_vectors
from jaxprecode.model.constellations import RAREST
from jaxprecode.model.problem import Problem, User, user_symbols
from jaxprecode.model.qam_axes import split_axes
from jaxprecode.model.stand_ins import form_of, require_fixed_points

_REFINEMENTS = 3  # of the threshold above which a candidate is kept for certain
_BLOCK = 32  # of a running sum


class Branches(NamedTuple):
    """The choices at each step of each stream. A large QAM takes two steps, one for each axis."""

    points: Complex[np.ndarray, "streams steps choices"]
    log_prior: Float[np.ndarray, "streams steps choices"]  # up to a constant; −∞ for padding
    axes: Float[np.ndarray, "streams steps 2"]  # whether the step settles the real and the imaginary part

    @classmethod
    def of(cls, problem: Problem) -> "Branches":
        require_fixed_points(problem.alphabet)
        splits = any(user.modulation.size > 4 and split_axes(form_of(user.modulation)) for user in problem.users)
        steps = [_steps(user, splits) for user in problem.users]
        xp: Any = jnp if is_traced(steps) else np
        width = 2 ** math.ceil(math.log2(max(len(step[0]) for each in steps for step in each)))

        def table(column: int, fill: float) -> Any:
            rows = [[xp.pad(s[column], (0, width - len(s[0])), constant_values=fill) for s in each] for each in steps]
            return xp.array(rows)[problem.stream_owners]

        axes = np.array([[step[2] for step in each] for each in steps], float)[problem.stream_owners]
        return cls(table(0, 0) + 0j, table(1, -np.inf), axes)


class Tree(NamedTuple):
    """Channel uses in triangular form, with each one's streams in an order of its own."""

    factor: Complex[Array, "streams count streams"]  # R, row by row
    offsets: Complex[Array, "streams count"]  # z − R sent
    sent: Complex[Array, "streams count"]
    order: Int[Array, "streams count"]
    inverse: Complex[Array, "streams count streams"]  # R⁻¹, column by column, with its rows in the given order


def triangular(
    channel: Complex[Array, "count outputs streams"], sent: Array, noise: Array, is_summed: Bool[Array, " streams"]
) -> Tree:
    """Gram–Schmidt on [A; I], weakest column first, so that the particles meet the clearest streams first.

    Streams that are not summed over come before all others, which integrates them out as Gaussian.
    """
    count, _, streams = channel.shape
    identity = jnp.broadcast_to(jnp.eye(streams), (count, streams, streams))
    columns = jnp.concatenate([jnp.swapaxes(channel, 1, 2), identity], axis=2)
    # Noise and symbols ride along as one more column. Unlike y, it keeps its digits at any SNR.
    columns = jnp.concatenate([columns, jnp.concatenate([noise, -sent], axis=1)[:, None]], axis=1)
    columns = jnp.concatenate([columns.real, columns.imag], axis=2)  # real products are far quicker

    def eliminate(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        columns, squares = state  # the squared lengths only choose the pivot, so they need not keep their digits
        pivot = jnp.argmin(squares, axis=1)
        column = columns[jnp.arange(count), pivot]
        unit = column * lax.rsqrt(jnp.sum(column**2, axis=1, keepdims=True))
        real, imaginary = jnp.split(unit, 2, axis=1)
        plane = unit, jnp.concatenate([-imaginary, real], axis=1)  # u and i u
        parts = [jnp.einsum("csr,cr->cs", columns, axis) for axis in plane]
        row, along = lax.complex(*parts), sum(p[..., None] * u[:, None] for p, u in zip(parts, plane, strict=True))
        squares = jnp.where(jnp.arange(streams)[None] == pivot[:, None], jnp.inf, squares - abs2(row[:, :streams]))
        return (columns - along, squares), (row, pivot, lax.complex(real, imaginary)[:, -streams:])

    lengths = jnp.where(is_summed[None], jnp.sum(columns[:, :streams] ** 2, axis=2), -jnp.inf)
    _, (rows, order, inverse) = loops.scan(eliminate, (columns, lengths), jnp.arange(streams))
    factor = jnp.take_along_axis(rows[..., :streams], order.T[None], axis=2)
    return Tree(factor, rows[..., streams], jnp.take_along_axis(sent.T, order, axis=0), order, inverse)


class _Swarm(NamedTuple):
    """The first axis holds the run that must keep the sent vector, if there is one, and then the free run."""

    residuals: Float[Array, "runs count particles 2*streams"]  # z − R d, with d = sent in the streams still to come
    log_weights: Float[Array, "runs count particles"]  # relative to the sent vector's score
    sent_at: Int[Array, "runs count"]  # the particle that follows the sent vector, or −1

    @property
    def others(self) -> Float[Array, "count particles"]:
        """The free run's log weights, without the sent vector. Its own term is known, and a lost path would zero it."""
        is_sent = jnp.arange(self.log_weights.shape[2])[None] == self.sent_at[-1][:, None]
        return jnp.where(is_sent, -jnp.inf, self.log_weights[-1])


def log_sums(
    tree: Tree, branches: Branches, summed: Int[Array, ""], particles: int, key: PRNGKeyArray
) -> Float[Array, "2 count"]:
    """log Z − s(sent) over the last `summed` streams: an estimate that is too large on average, and one too small."""
    swarm = _grown(tree, branches, summed, particles, key, runs=2)
    forced, free = (jax.nn.logsumexp(log_weights, axis=1) for log_weights in (swarm.log_weights[0], swarm.others))
    return jnp.stack([forced, jnp.logaddexp(0, free)])


def posterior_errors(
    tree: Tree, branches: Branches, summed: Int[Array, ""], particles: int, key: PRNGKeyArray
) -> tuple[Float[Array, " count"], Complex[Array, "count streams streams"]]:
    """The free run's log Z − s(sent), and its estimate of the MMSE matrix E[e eᴴ], where e = sent − E[d | y].

    That is ½ Σ_d p(d | y) (sent − d)(sent − d)ᴴ, the mean of e eᴴ and the posterior covariance. Few particles make the
    first too large and the second too small. Given the others, R d has unit covariance in the Gaussian streams.
    """
    streams, swarm = len(tree.order), _grown(tree, branches, summed, particles, key, runs=1)
    log_sum = jnp.logaddexp(0, jax.nn.logsumexp(swarm.others, axis=1))
    is_summed = jnp.arange(streams) >= streams - summed
    misses = (swarm.residuals[0] - real_vectors(tree.offsets).T[:, None]) * jnp.tile(is_summed, 2)[None, None]
    halves = jnp.exp(swarm.others - log_sum[:, None]) / 2
    moments = jax.vmap(complex_moments)(jnp.einsum("cpi,cpj->cij", misses * halves[..., None], misses))
    inverse = jnp.transpose(tree.inverse, (1, 2, 0))
    return log_sum, inverse @ (moments + jnp.diag(~is_summed).astype(float)[None]) @ adjoint(inverse)


def _grown(tree: Tree, branches: Branches, summed: Array, particles: int, key: PRNGKeyArray, runs: int) -> _Swarm:
    streams, count = tree.order.shape
    steps, width = branches.points.shape[1:]
    uniform = jax.random.uniform(key, (streams * steps, 2, count))
    columns = jnp.transpose(real_matrix(jnp.swapaxes(tree.factor, 1, 2)), (1, 2, 0))  # of R and of i R

    def grow(turn: Array, swarm: _Swarm) -> _Swarm:
        stream, step = streams - 1 - turn // steps, turn % steps
        points, log_prior, axes = (jnp.asarray(table)[tree.order[stream], step] for table in branches)
        diagonal, offset, sent = tree.factor[stream, :, stream].real, tree.offsets[stream], tree.sent[stream]

        def settled(values: Array) -> Array:
            shape = (count, *[1] * (values.ndim - 1))
            return lax.complex(values.real * axes[:, 0].reshape(shape), values.imag * axes[:, 1].reshape(shape))

        changes = settled(sent[:, None] - as_complex(points))
        own = abs2(points) + (abs2(settled(offset)) - abs2(settled(sent)))[:, None]
        residual = jax.vmap(settled)(lax.complex(swarm.residuals[..., stream], swarm.residuals[..., streams + stream]))
        misses = abs2(residual[..., None] + (diagonal[:, None] * changes)[None, :, None])
        right = jnp.argmin(abs2(changes) - RAREST * log_prior, axis=1)  # of points that coincide, the likeliest
        own += log_prior - jnp.take_along_axis(log_prior, right[:, None], axis=1)
        scores = swarm.log_weights[..., None] + own[None, :, None] - misses
        sent_at = jnp.where(swarm.sent_at < 0, -1, swarm.sent_at * width + right[None])
        kept, log_weights, sent_at = _thinned(scores.reshape(runs, count, -1), sent_at, particles, uniform[turn])
        added = _gathered(jnp.stack([changes] * runs), kept % width)[..., None]
        along, across = (columns[phase * streams + stream][None, :, None] for phase in (0, 1))
        residuals = _gathered(swarm.residuals, kept // width) + added.real * along + added.imag * across
        return _Swarm(residuals, log_weights, sent_at)

    root = jnp.full((runs, count, particles), -jnp.inf, float).at[..., 0].set(0)
    residuals = jnp.broadcast_to(real_vectors(tree.offsets).T[None, :, None], (*root.shape, 2 * streams))
    return loops.fori_loop(0, summed * steps, grow, _Swarm(residuals, root, jnp.zeros((runs, count), int)))


def _thinned(
    scores: Float[Array, "runs count candidates"],
    sent_at: Int[Array, "runs count"],
    particles: int,
    uniform: Float[Array, "2 count"],
) -> tuple[Array, Array, Array]:
    """Keep each candidate once at most, with the chance min(1, c w), and divide its weight by that chance.

    One comb of evenly spaced teeth picks them all. If it misses the sent vector in the forced run, it is drawn
    again among the positions that hit it, which is the conditional form of this scheme.
    """
    top = scores.max(axis=2, keepdims=True)
    top = jnp.where(jnp.isfinite(top), top, 0)
    weights = lax.optimization_barrier(jnp.exp(scores - top))
    places = particles * (1 - 1e-5)
    scale = places / (weights.sum(axis=2, keepdims=True) + 1e-30)
    for _ in range(_REFINEMENTS):  # c rises towards the value that fills every place, and never passes it
        is_sure = scale * weights >= 1
        room = places - jnp.sum(is_sure, axis=2, keepdims=True, dtype=float)
        scale = jnp.maximum(scale, room / (jnp.where(is_sure, 0, weights).sum(axis=2, keepdims=True) + 1e-30))
    ends = _running_sum(jnp.minimum(scale * weights, 1))

    place = jnp.maximum(sent_at, 0)[..., None]
    end, chance = _gathered(ends, place)[..., 0], jnp.minimum(scale * _gathered(weights, place), 1)[..., 0]
    is_hit = (end - uniform[:1]) % 1 < chance
    is_forced = ~is_hit & np.array([[True], [False]])[-len(scores) :]
    comb = jnp.where(is_forced, (end - chance * uniform[1:]) % 1, uniform[:1])
    tooth = jnp.floor(jnp.where(is_forced, end - chance * uniform[1:], end - comb))
    slot = jnp.where((sent_at >= 0) & (is_hit | is_forced), jnp.clip(tooth, 0, particles - 1).astype(int), -1)

    slots = jnp.arange(particles)[None, None]
    teeth, is_sent = comb[..., None] + slots, slots == slot[..., None]
    kept = jnp.where(is_sent, place, _first_above(ends, teeth))
    log_weights = jnp.maximum(_gathered(scores, kept), top - jnp.log(scale))
    return kept, jnp.where(is_sent | (teeth < ends[..., -1:]), log_weights, -jnp.inf), slot


def _gathered(values: Array, indices: Int[Array, "runs count picks"]) -> Array:
    starts = values.shape[2] * jnp.arange(math.prod(values.shape[:2]), dtype=jnp.int32).reshape(*values.shape[:2], 1)
    return (
        values.reshape(-1, *values.shape[3:])
        .at[starts + indices.astype(jnp.int32)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def _first_above(ends: Float[Array, "runs count candidates"], teeth: Float[Array, "runs count particles"]) -> Array:
    """By bisection, as the number of candidates is a power of two."""

    def halve(index: Array, step: Array) -> tuple[Array, None]:
        return index + step * (_gathered(ends, index + step - 1) <= teeth), None

    steps = 2 ** jnp.arange(ends.shape[2].bit_length() - 1, dtype=jnp.int32)[::-1]
    return loops.scan(halve, jnp.zeros(teeth.shape, jnp.int32), steps)[0]


def _running_sum(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Products with a triangle are far quicker than `cumsum` on a CPU."""
    size = min(values.shape[-1], _BLOCK)
    sums = (values.reshape(-1, size) @ jnp.tri(size).T).reshape(*values.shape[:-1], -1, size)
    if size < values.shape[-1]:
        sums += (_running_sum(sums[..., -1]) - sums[..., -1])[..., None]
    return sums.reshape(values.shape)


def _steps(user: User, splits: bool) -> list[tuple[Any, Any, tuple[int, int]]]:
    """Each one's choices, their log prior, and the axes that it settles."""
    own = np.array(user.modulation.points or [0j])
    symbols: Any = user_symbols(user) or (own, np.ones(len(own)))
    points, shares = symbols
    steps = [(points, shares, (1, 1)), (np.zeros(1), np.ones(1), (0, 0))][: 1 + splits]
    if splits and (axes := split_axes(form_of(user.modulation))):
        real, imaginary = axes[0].part_of(points.real, shares), axes[1].part_of(1j * points.imag, shares)
        steps = [(*real, (1, 0)), (*imaginary, (0, 1))]
    log = jnp.log if is_traced(shares) else np.log
    return [(choices, log(p + RAREST) * user.modulation.is_shaped, settled) for choices, p, settled in steps]
