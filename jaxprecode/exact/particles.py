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
from jaxtyping import Bool, Complex, Float, Int

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, adjoint, complex_moments, is_traced, only_if, real_matrix, real_vectors
from jaxprecode.model.constellations import RAREST
from jaxprecode.model.problem import Problem, User, user_symbols
from jaxprecode.model.qam_axes import split_axes
from jaxprecode.model.stand_ins import form_of, require_fixed_points
from jaxprecode.sums.joint import Misses, outer_products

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

    def at(self, streams: Int[Array, " count"], step: Int[Array, ""]) -> tuple[Array, Array, Array]:
        """The points, log prior and axes of one step, for each draw's own stream."""
        tables = (_row(jnp.asarray(table), step, axis=1) for table in self)
        points, log_prior, axes = (table.at[streams].get(mode="promise_in_bounds") for table in tables)
        return points, log_prior, axes


class Tree(NamedTuple):
    """Channel uses in triangular form, with each one's streams in an order of its own."""

    factor: Complex[Array, "streams count streams"]  # R, row by row
    offsets: Complex[Array, "streams count"]  # z − R sent
    sent: Complex[Array, "streams count"]
    order: Int[Array, "streams count"]
    inverse: Complex[Array, "streams count streams"]  # R⁻¹, column by column, with its rows in the given order

    @property
    def diagonals(self) -> Float[Array, "streams count"]:
        """Of R. Each one's square is one more than that stream's SINR, once the later ones are known."""
        return jnp.sum(self.factor.real * np.eye(len(self.order), dtype=bool)[:, None], axis=2)


def triangular(
    channel: Complex[Array, "count outputs streams"],
    sent: Complex[Array, "count streams"],
    noise: Complex[Array, "count outputs"],
    is_heard: Bool[Array, " streams"],
    is_finite: Bool[np.ndarray, " streams"],
) -> Tree:
    """Gram–Schmidt on [A; I], weakest column first, so that the particles meet the clearest streams first.

    Streams that are not heard come first, and keep rows of zeros. Gaussian ones come next, which integrates them out.
    """
    count, _, streams = channel.shape
    identity = jnp.broadcast_to(np.eye(streams, dtype=channel.dtype), (count, streams, streams))
    columns = jnp.concatenate([jnp.swapaxes(channel, 1, 2), identity], axis=2)
    # Noise and symbols ride along as one more column. Unlike y, it keeps its digits at any SNR.
    columns = jnp.concatenate([columns, jnp.concatenate([noise, -sent], axis=1)[:, None]], axis=1)
    columns = jnp.concatenate([columns.real, columns.imag], axis=2)  # real products are far quicker

    def eliminate(place: Array, state: _Elimination) -> _Elimination:
        pivot = jnp.argmin(state.squares, axis=1)
        column = _gathered(state.columns, pivot[:, None])[:, 0]
        unit = column * lax.rsqrt(jnp.sum(column**2, axis=1, keepdims=True))
        real, imaginary = jnp.split(unit, 2, axis=1)
        plane = unit, jnp.concatenate([-imaginary, real], axis=1)  # u and i u
        parts = [jnp.einsum("csr,cr->cs", state.columns, axis) for axis in plane]
        along = sum(part[..., None] * axis[:, None] for part, axis in zip(parts, plane, strict=True))
        row = lax.complex(*parts)
        is_pivot = np.arange(streams)[None] == pivot[:, None]
        return _Elimination(
            columns=state.columns - along,
            squares=jnp.where(is_pivot, jnp.inf, state.squares - abs2(row[:, :streams])),
            rows=_with_row(state.rows, row, place),
            order=_with_row(state.order, pivot, place),
            inverse=_with_row(state.inverse, lax.complex(real, imaginary)[:, -streams:], place),
        )

    squares = jnp.where(is_finite[None], jnp.sum(columns[:, :streams] ** 2, axis=2), -jnp.inf)
    first = _Elimination(
        columns=columns,
        squares=jnp.where(is_heard[None], squares, jnp.inf),
        rows=jnp.zeros((streams, count, streams + 1), channel.dtype),
        order=jnp.zeros((streams, count), int),
        inverse=jnp.zeros((streams, count, streams), channel.dtype),
    )
    last = loops.fori_loop(streams - is_heard.sum(), streams, eliminate, first)
    return Tree(
        factor=jnp.take_along_axis(last.rows[..., :streams], last.order.T[None], axis=2, mode="promise_in_bounds"),
        offsets=last.rows[..., streams],
        sent=_gathered(sent, last.order.T).T,
        order=last.order,
        inverse=last.inverse,
    )


class _Elimination(NamedTuple):
    columns: Float[Array, "count streams+1 rows"]  # what is left of them
    squares: Float[Array, "count streams"]  # their squared lengths, which only choose the pivot
    rows: Complex[Array, "streams count streams+1"]
    order: Int[Array, "streams count"]
    inverse: Complex[Array, "streams count streams"]


def _with_row(rows: Array, row: Array, place: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, place, axis=0, allow_negative_indices=False)


def _row(rows: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(rows, place, axis, keepdims=False, allow_negative_indices=False)


class _Swarm(NamedTuple):
    residuals: Float[Array, "count particles 2*streams"]  # z − R d, with d = sent in the streams still to come
    log_weights: Float[Array, "count particles"]  # relative to the sent vector's score
    sent_at: Int[Array, " count"]  # the particle that follows the sent vector, or −1


class Sums(NamedTuple):
    """Two estimates of log Z − s(sent), and one of the MMSE matrix E[e eᴴ], where e = sent − E[d | y]."""

    too_large: Float[Array, " count"]  # on average
    too_small: Float[Array, " count"]
    errors: Complex[Array, "count streams streams"]


def particle_sums(
    tree: Tree,
    branches: Branches,
    summed: Int[Array, ""],
    particles: int,
    uniform: Float[Array, "2*streams*steps count"],
    wants_both: Any = True,
    wants_errors: Any = False,
    is_matched: bool = True,
) -> Sums:
    """Over the last `summed` streams. Unless one `wants_both`, the free run's estimate stands for both.

    Both runs share their random numbers, so that their gap has little noise.

    The forced run must keep the sent vector. In the free run that vector's own term is known, and a lost path would
    zero it, so it is left out of the weights and added at the end. Unless the metric `is_matched` to the
    channel, the errors are the `bordered` moments of sent − d.
    """

    def run(number: Array, state: tuple[_Swarm, Array]) -> tuple[_Swarm, Array]:
        is_forced = number == 0
        swarm = _grown(tree, branches, summed, particles, uniform, is_forced)
        is_known = ~is_forced & (np.arange(particles)[None] == swarm.sent_at[:, None])
        swarm = swarm._replace(log_weights=jnp.where(is_known, -jnp.inf, swarm.log_weights))
        log_sum = jnp.logaddexp(jnp.where(is_forced, -jnp.inf, 0), jax.nn.logsumexp(swarm.log_weights, axis=1))
        return swarm, jnp.where((np.arange(2) >= number)[:, None] | ~is_doubled, log_sum[None], state[1])

    is_doubled = jnp.asarray(wants_both)
    first = _root(tree, particles), jnp.zeros((2, tree.order.shape[1]))
    swarm, (too_large, too_small) = loops.fori_loop(1 - is_doubled, 2, run, first)
    streams, count = tree.order.shape
    size, errors_of = (streams, _errors) if is_matched else (streams + 1, _bordered_misses)
    unknown = jnp.zeros((count, size, size), tree.factor.dtype)
    errors = only_if(wants_errors, lambda: errors_of(tree, summed, swarm, too_small), unknown)
    return Sums(too_large, too_small, errors)


def _errors(
    tree: Tree, summed: Int[Array, ""], swarm: _Swarm, log_sum: Float[Array, " count"]
) -> Complex[Array, "count streams streams"]:
    """½ Σ_d p(d | y) (sent − d)(sent − d)ᴴ, which is the mean of e eᴴ and the posterior covariance.

    Few particles make the first too large and the second too small. Given the others, R d has unit covariance in the
    Gaussian streams.
    """
    _, square = _miss_moments(tree, summed, swarm, log_sum)
    inverse = jnp.transpose(tree.inverse, (1, 2, 0))
    return inverse @ (square / 2 + jnp.diag(_is_gaussian(tree, summed))[None]) @ adjoint(inverse)


def _bordered_misses(
    tree: Tree, summed: Int[Array, ""], swarm: _Swarm, log_sum: Float[Array, " count"]
) -> Complex[Array, "count streams+1 streams+1"]:
    """In the Gaussian streams, R (sent − d) has unit covariance around minus the offsets."""
    finite_mean, square = _miss_moments(tree, summed, swarm, log_sum)
    is_gaussian = _is_gaussian(tree, summed)
    covariance = square - outer_products(finite_mean) + jnp.diag(is_gaussian)[None]
    inverse = jnp.transpose(tree.inverse, (1, 2, 0))
    mean = jnp.sum(inverse * (finite_mean - tree.offsets.T * is_gaussian[None])[:, None], axis=2)
    return Misses(mean, inverse @ covariance @ adjoint(inverse) + outer_products(mean)).bordered()


def _miss_moments(tree: Tree, summed: Int[Array, ""], swarm: _Swarm, log_sum: Float[Array, " count"]) -> Misses:
    """The posterior's first and second moments of R (sent − d), in the summed streams."""
    is_summed = jnp.tile(~_is_gaussian(tree, summed), 2)
    misses = (swarm.residuals - real_vectors(tree.offsets).T[:, None]) * is_summed[None, None]
    weighted = misses * jnp.exp(swarm.log_weights - log_sum[:, None])[..., None]
    mean = lax.complex(*jnp.split(weighted.sum(axis=1), 2, axis=1))
    return Misses(mean, jax.vmap(complex_moments)(jnp.einsum("cpi,cpj->cij", weighted, misses)))


def _is_gaussian(tree: Tree, summed: Int[Array, ""]) -> Bool[Array, " streams"]:
    """The places before the summed streams. Those that are not heard have no column in R⁻¹, and so do not count."""
    return jnp.arange(len(tree.order)) < len(tree.order) - summed


def _root(tree: Tree, particles: int) -> _Swarm:
    streams, count = tree.order.shape
    return _Swarm(
        residuals=jnp.broadcast_to(real_vectors(tree.offsets).T[:, None], (count, particles, 2 * streams)),
        log_weights=jnp.tile(jnp.asarray(np.where(np.arange(particles), -np.inf, 0), float), (count, 1)),
        sent_at=jnp.zeros(count, jnp.int32),
    )


def _grown(tree: Tree, branches: Branches, summed: Array, particles: int, uniform: Array, is_forced: Array) -> _Swarm:
    streams, count = tree.order.shape
    steps, width = branches.points.shape[1:]
    combs = uniform.reshape(streams * steps, 2, count)
    columns = jnp.transpose(real_matrix(jnp.swapaxes(tree.factor, 1, 2)), (1, 2, 0))  # of R and of i R
    diagonals = tree.diagonals

    def grow(turn: Array, swarm: _Swarm) -> _Swarm:
        """Extend each particle by each choice of one stream, or of one of its axes, and keep some."""
        stream = streams - 1 - lax.div(turn, steps)
        points, log_prior, axes = branches.at(_row(tree.order, stream), lax.rem(turn, steps))
        diagonal, offset, sent = (_row(rows, stream) for rows in (diagonals, tree.offsets, tree.sent))

        def settled(values: Complex[Array, "count n"]) -> Complex[Array, "count n"]:
            return lax.complex(values.real * axes[:, :1], values.imag * axes[:, 1:])

        changes = settled(sent[:, None] - points)
        right = jnp.argmin(abs2(changes) - RAREST * log_prior, axis=1)  # of points that coincide, the likeliest
        gains = abs2(points) + abs2(settled(offset[:, None])) - abs2(settled(sent[:, None]))
        gains += log_prior - _gathered(log_prior, right[:, None])
        residual = settled(lax.complex(*(_row(swarm.residuals, part + stream, axis=2) for part in (0, streams))))
        misses = abs2(residual[..., None] + (diagonal[:, None] * changes)[:, None])
        scores = (swarm.log_weights[..., None] + gains[:, None] - misses).reshape(count, -1)
        sent_at = jnp.where(swarm.sent_at < 0, -1, swarm.sent_at * width + right.astype(jnp.int32))
        kept, log_weights, sent_at = _thinned(scores, sent_at, particles, _row(combs, turn), is_forced)
        parents, choices = kept >> (width.bit_length() - 1), kept & (width - 1)
        added = _gathered(changes, choices)[..., None]
        along, across = (_row(columns, part + stream)[:, None] for part in (0, streams))
        residuals = _gathered(swarm.residuals, parents) + added.real * along + added.imag * across
        return _Swarm(residuals=residuals, log_weights=log_weights, sent_at=sent_at)

    return loops.fori_loop(0, summed * steps, grow, _root(tree, particles))


def _thinned(
    scores: Float[Array, "count candidates"],
    sent_at: Int[Array, " count"],
    particles: int,
    uniform: Float[Array, "2 count"],
    is_forced: Bool[Array, ""],
) -> tuple[Int[Array, "count particles"], Float[Array, "count particles"], Int[Array, " count"]]:
    """Keep each candidate once at most, with the chance min(1, c w), and divide its weight by that chance.

    One comb of evenly spaced teeth picks them all. If it misses the sent vector in the forced run, it is drawn
    again among the positions that hit it, which is the conditional form of this scheme.
    """
    top = scores.max(axis=1, keepdims=True)
    top = jnp.where(jnp.isfinite(top), top, 0)
    weights = lax.optimization_barrier(jnp.exp(scores - top))
    places = particles * (1 - 1e-5)

    def refined(_: Array, scale: Float[Array, "count 1"]) -> Float[Array, "count 1"]:
        """c rises towards the value that fills every place, and never passes it."""
        is_sure = scale * weights >= 1
        room = places - jnp.sum(is_sure, axis=1, keepdims=True, dtype=float)
        return jnp.maximum(scale, room / (jnp.where(is_sure, 0, weights).sum(axis=1, keepdims=True) + 1e-30))

    scale = loops.fori_loop(0, _REFINEMENTS, refined, places / (weights.sum(axis=1, keepdims=True) + 1e-30))
    ends = _running_sum(jnp.minimum(scale * weights, 1))

    place = jnp.maximum(sent_at, 0)[:, None]
    end = _gathered(ends, place)[:, 0]
    chance = jnp.minimum(scale * _gathered(weights, place), 1)[:, 0]
    is_hit = _fraction(end - uniform[0]) < chance
    is_redrawn = ~is_hit & is_forced
    comb = jnp.where(is_redrawn, _fraction(end - chance * uniform[1]), uniform[0])
    tooth = jnp.floor(jnp.where(is_redrawn, end - chance * uniform[1], end - comb))
    slot = jnp.where((sent_at >= 0) & (is_hit | is_forced), jnp.clip(tooth, 0, particles - 1).astype(jnp.int32), -1)

    slots = np.arange(particles, dtype=np.int32)[None]
    teeth = comb[:, None] + slots
    is_sent = slots == slot[:, None]
    kept = jnp.where(is_sent, place, _first_above(ends, teeth))
    log_weights = jnp.maximum(_gathered(scores, kept), top - jnp.log(scale))
    return kept, jnp.where(is_sent | (teeth < ends[:, -1:]), log_weights, -jnp.inf), slot


def _fraction(values: Array) -> Array:
    return values - jnp.floor(values)


def _gathered(values: Array, indices: Int[Array, "count picks"]) -> Array:
    """values[draw, indices[draw]], as one flat gather, which is the quickest kind."""
    starts = values.shape[1] * np.arange(len(values), dtype=np.int32)[:, None]
    flat = values.reshape(-1, *values.shape[2:])
    return flat.at[starts + indices.astype(jnp.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _first_above(ends: Float[Array, "count candidates"], teeth: Float[Array, "count particles"]) -> Array:
    """By bisection, as the number of candidates is a power of two."""

    def halve(index: Array, step: Array) -> tuple[Array, None]:
        return index + step * (_gathered(ends, index + step - 1) <= teeth), None

    steps = 2 ** np.arange(ends.shape[1].bit_length() - 1, dtype=np.int32)[::-1]
    return loops.scan(halve, jnp.zeros(teeth.shape, jnp.int32), steps)[0]


def _running_sum(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Products with a triangle are far quicker than `cumsum` on a CPU."""
    size = min(values.shape[-1], _BLOCK)
    sums = (values.reshape(-1, size) @ np.tri(size, dtype=values.dtype).T).reshape(*values.shape[:-1], -1, size)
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
