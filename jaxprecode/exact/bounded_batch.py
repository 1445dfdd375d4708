"""Both bounds on one batch of channel uses, for every prefix of users."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import abs2, as_complex, without_idle_outputs
from jaxprecode.exact.particles import Branches, Tree, log_sums, triangular
from jaxprecode.model.draws import (
    channel_dimensions,
    channels_from,
    complex_normal,
    even_uniform,
    joint_channel,
)
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem

_CHUNK_ELEMENTS = 2**16


def bounds_of_batch(
    problem: Problem, precoders: Precoders, key: PRNGKeyArray, count: int, swarms: Sequence[int], levels: Array
) -> Float[Array, "prefixes 3"]:
    """The means of both bounds and of s(sent), in bits. Each prefix takes the `swarms` of its level."""
    draw_key, swarm_key = jax.random.split(key)
    channel, sent, noise = _draw(problem, precoders, draw_key, count)
    branches, streams = Branches.of(problem.alphabet), len(problem.alphabet)
    sizes = jnp.array([stream.size for stream in problem.alphabet])

    def with_swarm(particles: int, tree: Tree, summed: Array) -> Array:
        size = min(count, max(2 ** int(math.log2(max(_CHUNK_ELEMENTS // (particles * streams), 1))), 1))
        chunks = jax.tree.map(lambda x: jnp.swapaxes(x.reshape(streams, -1, size, *x.shape[2:]), 0, 1), tree)
        keys = jax.random.split(swarm_key, count // size)
        sums = lax.map(lambda chunk: log_sums(chunk[0], branches, summed, particles, chunk[1]), (chunks, keys))
        return sums.mean(axis=(0, 2))

    def of_prefix(prefix: tuple[Array, Array]) -> Array:
        members, level = prefix
        own = channel * members[problem.stream_owners][None, None]
        is_summed = jnp.any(own != 0, axis=(0, 1)) & (sizes > 0)
        tree, summed = triangular(own, sent, noise, is_summed), is_summed.sum()
        in_tree = (jnp.arange(streams) >= streams - summed)[:, None]
        diagonal = jnp.diagonal(tree.factor, axis1=0, axis2=2).real.T
        gaussian = jnp.where(in_tree, 0, 2 * jnp.log(diagonal)).sum(axis=0).mean()
        sums = loops.switch(level, [functools.partial(with_swarm, particles) for particles in swarms], tree, summed)
        control = jnp.sum(in_tree * (abs2(tree.sent) - abs2(tree.offsets)), axis=0).mean()
        return jnp.append(gaussian + jnp.log(jnp.where(is_summed, sizes, 1)).sum() - sums, control) / math.log(2)

    return lax.map(of_prefix, (Prefixes.of(problem.weights).members, levels))


def _draw(problem: Problem, precoders: Precoders, key: PRNGKeyArray, count: int) -> tuple[Array, Array, Array]:
    """Channels A with no more outputs than streams, sent vectors and noise, evenly spread."""
    streams = len(problem.alphabet)
    edges = np.cumsum([2 * min(problem.rx, streams), 2 * streams, channel_dimensions(problem)])
    noise, picks, fading = jnp.split(even_uniform(key, int(edges[-1]), count), edges[:-1])
    channel = without_idle_outputs(joint_channel(channels_from(problem, fading), precoders))
    sizes = np.array([stream.size for stream in problem.alphabet])[:, None]
    points = as_complex([np.resize(stream.points or 0, max(sizes.max(), 1)) for stream in problem.alphabet])
    finite = jnp.take_along_axis(points, (picks[::2] * sizes).astype(int), axis=1)
    return channel, jnp.where(sizes > 0, finite, complex_normal(picks)).T, complex_normal(noise).T
