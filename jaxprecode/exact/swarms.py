"""What particles tell of one prefix's rate on a batch of channel uses: two bounds, or the errors of the posterior."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, as_complex, without_idle_outputs
from jaxprecode.exact.particles import Branches, Tree, log_sums, posterior_errors, triangular
from jaxprecode.model.draws import channel_dimensions, channels_from, complex_normal, even_uniform
from jaxprecode.model.problem import Problem
from jaxprecode.sums.joint import Draws

_CHUNK_ELEMENTS = 2**16
Channels = Complex[Array, "count outputs streams"]  # A


def draw(problem: Problem, key: PRNGKeyArray, count: int, part: Any = None) -> Draws:
    """`count` evenly spread channel uses, a power of two, from a `Part` of the samples. Every stream has symbols."""
    streams = len(problem.alphabet)
    edges = np.cumsum([2 * min(problem.rx, streams), 2 * streams, channel_dimensions(problem)])
    noise, picks, fading = jnp.split(even_uniform(key, int(edges[-1]), count), edges[:-1])
    sizes = np.array([stream.size for stream in problem.alphabet])[:, None]
    points = as_complex([np.resize(stream.points or 0, max(sizes.max(), 1)) for stream in problem.alphabet])
    finite = jnp.take_along_axis(points, (picks[::2] * sizes).astype(int), axis=1)
    sent = jnp.where(sizes > 0, finite, complex_normal(picks)).T
    return Draws(channels_from(problem, fading, part), sent, complex_normal(noise).T)


def prefix_bounds(
    problem: Problem,
    channel: Channels,
    draws: Draws,
    members: Bool[Array, " users"],
    key: PRNGKeyArray,
    swarms: Sequence[int],
    level: Int[Array, ""] | int = 0,
) -> Float[Array, " 3"]:
    """The means of both bounds and of s(sent), in bits, with as many particles as `swarms` has at this `level`."""
    tree, summed, nats = _in_triangular_form(problem, channel, draws, members)

    def with_swarm(particles: int, tree: Tree, summed: Array) -> Array:
        return _by_chunk(log_sums, problem, tree, summed, particles, key).mean(axis=(0, 2))

    sums = loops.switch(level, [functools.partial(with_swarm, particles) for particles in swarms], tree, summed)
    control = jnp.sum(_in_tree(tree, summed) * (abs2(tree.sent) - abs2(tree.offsets)), axis=0).mean()
    return jnp.append(nats - sums, control) / math.log(2)


def prefix_errors(
    problem: Problem, channel: Channels, draws: Draws, members: Bool[Array, " users"], key: PRNGKeyArray, particles: int
) -> tuple[Float[Array, ""], Complex[Array, "count streams streams"]]:
    """The upper bound in nats, and each draw's estimate of the MMSE matrix E[e eᴴ]."""
    tree, summed, nats = _in_triangular_form(problem, without_idle_outputs(channel), draws, members)
    sums, errors = _by_chunk(posterior_errors, problem, tree, summed, particles, key)
    return nats - sums.mean(), errors.reshape(-1, *errors.shape[2:])


def work(problem: Problem, prefixes: Any, particle_streams: Any) -> Any:
    """Of one draw, in about microseconds on two cores: its channel, a triangle for each prefix, and the particles."""
    streams, (_, steps, width) = len(problem.alphabet), Branches.of(problem.alphabet).points.shape
    inputs = sum(user.channel.tx for user in problem.users)
    triangles = prefixes * streams**2 * (min(problem.rx, streams) + streams + 16)
    return (
        0.001 * problem.rx * inputs * (problem.rx + streams)
        + 0.002 * triangles
        + 0.007 * particle_streams * steps * (streams + 2 * width)
    )


def _in_triangular_form(problem: Problem, channel: Channels, draws: Draws, members: Array) -> tuple[Tree, Array, Array]:
    """The tree, how many of its streams are summed over, and the nats if none of those were ever in doubt."""
    own, sizes = channel * members[problem.stream_owners][None, None], jnp.array([s.size for s in problem.alphabet])
    is_summed = jnp.any(own != 0, axis=(0, 1)) & (sizes > 0)
    tree, summed = triangular(own, draws.sent, draws.noise, is_summed), is_summed.sum()
    diagonal = jnp.diagonal(tree.factor, axis1=0, axis2=2).real.T
    gaussian = jnp.where(_in_tree(tree, summed), 0, 2 * jnp.log(diagonal)).sum(axis=0).mean()
    return tree, summed, gaussian + jnp.log(jnp.where(is_summed, sizes, 1)).sum()


def _in_tree(tree: Tree, summed: Array) -> Bool[Array, "streams 1"]:
    return (jnp.arange(len(tree.order)) >= len(tree.order) - summed)[:, None]


def _by_chunk(
    run: Callable[..., Any], problem: Problem, tree: Tree, summed: Array, particles: int, key: PRNGKeyArray
) -> Any:
    """On as many draws at a time as fit a cache. The results have a leading axis of chunks."""
    (streams, count), branches = tree.order.shape, Branches.of(problem.alphabet)
    size = min(count, 2 ** int(math.log2(max(_CHUNK_ELEMENTS // (particles * streams), 1))))
    chunks = jax.tree.map(lambda x: jnp.swapaxes(x.reshape(streams, -1, size, *x.shape[2:]), 0, 1), tree)
    keys = jax.random.split(key, count // size)
    return lax.map(lambda chunk: run(chunk[0], branches, summed, particles, chunk[1]), (chunks, keys))
