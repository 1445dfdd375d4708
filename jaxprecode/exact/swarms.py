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
from jaxprecode.model.constellations import RAREST, Symbols
from jaxprecode.model.draws import channel_dimensions, channels_from, complex_normal, even_uniform
from jaxprecode.model.problem import Problem, sent_alphabet, user_symbols
from jaxprecode.model.shaping import drawn
from jaxprecode.sums.joint import Draws

_CHUNK_ELEMENTS = 2**16
_CENTRED_FROM = 64  # draws; taking off the mean of fewer would bias a covariance
Channels = Complex[Array, "count outputs streams"]  # A


def draw(problem: Problem, key: PRNGKeyArray, count: int, part: Any = None) -> Draws:
    """`count` evenly spread channel uses, a power of two, from a `Part` of the samples. Every stream has symbols."""
    streams = len(problem.alphabet)
    edges = np.cumsum([2 * min(problem.rx, streams), 2 * streams, channel_dimensions(problem)])
    noise, picks, fading = jnp.split(even_uniform(key, int(edges[-1]), count), edges[:-1])
    sizes = np.array([stream.size for stream in problem.alphabet])[:, None]
    points = as_complex([np.resize(stream.points or 0, max(sizes.max(), 1)) for stream in problem.alphabet])
    finite = jnp.take_along_axis(points, (picks[::2] * sizes).astype(int), axis=1)
    sent, alphabet = jnp.where(sizes > 0, finite, complex_normal(picks)), sent_alphabet(problem)
    for _, own, _ in _shaped_users(problem):
        sent = sent.at[own].set(drawn(alphabet[own[0]], picks[2 * own]))
    return Draws(channels_from(problem, fading, part), sent.T, complex_normal(noise).T)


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
    for number, own, symbols in _shaped_users(problem):
        is_heard = members[number] & jnp.any(channel[..., own] != 0, axis=(0, 1))
        log_prior = _log_prior_at(symbols, draws.sent[:, own], jnp.max).mean(axis=0)
        control += jnp.sum(is_heard * (log_prior + _surprise(symbols)))
    return jnp.append(nats - sums, control) / math.log(2)


def prefix_errors(
    problem: Problem, channel: Channels, draws: Draws, members: Bool[Array, " users"], key: PRNGKeyArray, particles: int
) -> tuple[Float[Array, ""], Complex[Array, "count streams streams"]]:
    """The upper bound in nats, and each draw's estimate of the MMSE matrix E[e eᴴ].

    The bound has its derivative in the probabilities, for fixed points: dH − E[(log Z − s(sent)) d log p(sent)].
    """
    tree, summed, nats = _in_triangular_form(problem, without_idle_outputs(channel), draws, members)
    sums, errors = _by_chunk(posterior_errors, lax.stop_gradient(problem), tree, summed, particles, key)
    doubts = sums.ravel() - sums.mean() * (sums.size >= _CENTRED_FROM)
    for number, own, symbols in _shaped_users(problem):
        scores = _log_prior_at(symbols, draws.sent[:, own], jnp.sum).sum(axis=1)
        nats -= members[number] * jnp.mean(doubts * (scores - lax.stop_gradient(scores)))
    return nats - sums.mean(), errors.reshape(-1, *errors.shape[2:])


def work(problem: Problem, prefixes: Any, particle_streams: Any) -> Any:
    """Of one draw, in about microseconds on two cores: its channel, a triangle for each prefix, and the particles."""
    streams, (_, steps, width) = len(problem.alphabet), Branches.of(problem).points.shape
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
    entropies = jnp.log(jnp.maximum(sizes, 1))
    for _, streams, symbols in _shaped_users(problem):
        entropies = entropies.at[streams].set(_surprise(symbols))
    return tree, summed, gaussian + jnp.sum(is_summed * entropies)


def _shaped_users(problem: Problem) -> list[tuple[int, Int[np.ndarray, " own"], Any]]:
    """Each one's number, streams and `Symbols`."""
    shaped = (k for k, user in enumerate(problem.users) if user.modulation.is_shaped)
    return [(k, np.flatnonzero(problem.stream_owners == k), user_symbols(problem.users[k])) for k in shaped]


def _log_prior_at(symbols: Symbols, sent: Complex[Array, "*shape"], of_copies: Any) -> Float[Array, "*shape"]:
    """Of these symbols. Where points coincide, `of_copies` joins their probabilities."""
    gaps = abs2(sent.reshape(-1, 1) - as_complex(symbols.points)[None])
    shares = jnp.where(gaps <= gaps.min(axis=1, keepdims=True), jnp.asarray(symbols.probabilities)[None], 0)
    return jnp.log(of_copies(shares, axis=1) + RAREST).reshape(sent.shape)


def _surprise(symbols: Symbols) -> Float[Array, ""]:
    """The entropy in nats, if no points coincide. The particles take the likeliest of those that do as sent."""
    return -jnp.average(_log_prior_at(symbols, as_complex(symbols.points), jnp.max), weights=symbols.probabilities)


def _in_tree(tree: Tree, summed: Array) -> Bool[Array, "streams 1"]:
    return (jnp.arange(len(tree.order)) >= len(tree.order) - summed)[:, None]


def _by_chunk(
    run: Callable[..., Any], problem: Problem, tree: Tree, summed: Array, particles: int, key: PRNGKeyArray
) -> Any:
    """On as many draws at a time as fit a cache. The results have a leading axis of chunks."""
    (streams, count), branches = tree.order.shape, Branches.of(problem)
    size = min(count, 2 ** int(math.log2(max(_CHUNK_ELEMENTS // (particles * streams), 1))))
    chunks = jax.tree.map(lambda x: jnp.swapaxes(x.reshape(streams, -1, size, *x.shape[2:]), 0, 1), tree)
    keys = jax.random.split(key, count // size)
    return lax.map(lambda chunk: run(chunk[0], branches, summed, particles, chunk[1]), (chunks, keys))
