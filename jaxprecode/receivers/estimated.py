"""What a detector collects if it takes an estimate for the channel.

Its LLRs are then not those of the true posterior, so each is scored against the bit that was sent. That gives the
generalised mutual information H(d) − Σ_bits E log2(1 + exp(∓LLR)).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.numerics import abs2, as_complex, epsilon
from jaxprecode.model.constellations import Constellation, label_bits
from jaxprecode.model.pilots import estimated_uses
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.model.uses import draw_uses
from jaxprecode.receivers import lmmse, ml
from jaxprecode.receivers.bits import LARGEST_LLR, bits_per_use


def user_rates(
    problem: Problem, precoders: Precoders, receiver: str, key: PRNGKeyArray, count: int
) -> Float[Array, "count users"]:
    """Of each draw, in bits, behind "lmmse", "sic" or "ml"."""
    uses = draw_uses(problem, key, count, spare=len(problem.alphabet))
    rows = [np.flatnonzero(problem.stream_owners == number) for number in range(len(problem.users))]
    alphabets = [user.modulation for user in problem.users]
    labels = [_labels(alphabet, uses.spare[own]) for alphabet, own in zip(alphabets, rows, strict=True)]
    symbols = (
        uses.sent.T[own] if alphabet.is_gaussian else as_complex(alphabet.points)[picked]
        for alphabet, own, picked in zip(alphabets, rows, labels, strict=True)
    )
    sent = jnp.concatenate(list(symbols)).T
    assert uses.pilot_noise is not None
    channel, noise = estimated_uses(problem, precoders, uses.channels, uses.pilot_noise, sent, uses.noise)
    received = jnp.sum(channel * sent[:, None], axis=2) + noise

    if receiver == "ml":
        llrs = ml.posterior(received, channel, jnp.zeros((bits_per_use(problem.alphabet), count)), problem.alphabet)
        edges = np.cumsum([user.streams * int(user.modulation.bits) for user in problem.users])[:-1]
        return jnp.stack(list(map(_collected, alphabets, labels, jnp.split(llrs, edges))), axis=1)

    turns = Prefixes.of(problem).places[problem.stream_owners] * (receiver == "sic")
    filters = lmmse.Successive.of(received, channel, turns, problem.alphabet)
    is_cancelled = (turns[None] > turns[:, None])[None]
    outputs = filters.outputs - jnp.sum(filters.leaks * is_cancelled * sent[:, None], axis=2)

    def rate_of(number: int) -> Float[Array, " count"]:
        own, alphabet = rows[number], alphabets[number]
        filtered = outputs.T[own], filters.gains.T[own], filters.noises.T[own]
        if not problem.users[number].decoded:
            return jnp.zeros(count)
        if alphabet.is_gaussian:
            return _gaussian_bits(sent.T[own], *filtered)
        return _collected(alphabet, labels[number], lmmse.demap(alphabet, *filtered))

    return jnp.stack(list(map(rate_of, range(len(rows)))), axis=1)


def _labels(alphabet: Constellation, uniform: Float[Array, "streams count"]) -> Int[Array, "streams count"]:
    edges = np.cumsum(alphabet.probabilities)[:-1].astype(uniform.dtype)
    return jnp.sum(uniform[..., None] >= edges[None, None], axis=2)


def _collected(
    alphabet: Constellation, labels: Int[Array, "streams count"], llrs: Float[Array, "bits count"]
) -> Float[Array, " count"]:
    bits = jnp.asarray(label_bits(int(alphabet.bits)))[labels].swapaxes(1, 2).reshape(llrs.shape)
    surprises = jax.nn.softplus((2 * bits - 1) * jnp.clip(llrs, -LARGEST_LLR, LARGEST_LLR))
    return len(labels) * alphabet.entropy - surprises.sum(axis=0) / math.log(2)


def _gaussian_bits(
    sent: Complex[Array, "streams count"], outputs: Complex[Array, "streams count"], gains: Array, noises: Array
) -> Float[Array, " count"]:
    """log q(output | d) / q(output), for an output that is taken as gain × d in noise of the variance gain × noise."""
    gains = jnp.maximum(gains, epsilon() ** 2)
    misses = abs2(outputs - gains * sent) / (gains * noises)
    nats = jnp.log1p(gains / noises) - misses + abs2(outputs) / (gains * (gains + noises))
    return nats.sum(axis=0) / math.log(2)
