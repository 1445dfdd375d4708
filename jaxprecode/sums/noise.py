"""Deterministic rules for the expectation over sent symbols and noise."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxprecode._jax.numerics import real_vectors
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import positive_count
from jaxprecode.model.constellations import (
    RAREST,
    Alphabet,
    Constellation,
    Points,
    StandIn,
    Symbols,
    all_vectors,
    alphabet_size,
)
from jaxprecode.model.qam_axes import split_axes
from jaxprecode.model.shaping import picked

_FEWEST_NODES = 128
_NODES_PER_POINT = 256


class Nodes(NamedTuple):
    """Pairs of a sent vector d and a noise vector v, in real form, with weights that sum to one.

    For a stand-in, the real parts of `sent` are numbers between 0 and 1, which `sending` turns into symbols.
    """

    sent: Float[np.ndarray | Array, "2*streams nodes"]
    noise: Float[np.ndarray | Array, "2*streams nodes"]
    weights: Float[np.ndarray | Array, " nodes"]
    used: Int[Array, ""] | None = None  # how many of the first ones count, if that is chosen at run time

    def sending(self, symbols: Symbols, streams: int) -> "Nodes":
        """Each point gets about its share of the nodes, and the weights make up the difference.

        A share is rounded to a power of three. So nearby probabilities have the same nodes, and a derivative.
        """
        uniform, size = jnp.asarray(self.sent[:streams]), len(symbols.points)
        if symbols.probabilities is None:
            index = jnp.minimum((uniform * size).astype(int), size - 1)
            return self._replace(sent=real_vectors(symbols.points[index]))
        shares = self._shares(size * lax.stop_gradient(symbols.probabilities) + RAREST)
        table = jnp.stack([symbols.points.real, symbols.points.imag, symbols.probabilities / shares])
        real, imaginary, ratios = picked(table, shares, uniform)
        weights = functools.reduce(jnp.multiply, ratios, self.weights.copy())  # JAX would cache its conversion
        return self._replace(sent=jnp.concatenate([real, imaginary]), weights=weights / weights.sum())

    def _shares(self, wanted: Float[Array, " size"]) -> Float[Array, " size"]:
        return 3.0 ** jnp.round(jnp.log(wanted) / math.log(3))


class _EveryVector(Nodes):
    """Nodes that send each vector equally often, whatever its probability."""

    def _shares(self, wanted: Float[Array, " size"]) -> Float[Array, " size"]:
        return jnp.ones_like(wanted)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sobol:
    """Symbols and noise from one scrambled Sobol sequence. This is the default rule.

    Attributes:
        nodes: how many, rounded up to a power of two. The default is good to 0.005 bit in a user's rate.
            Four times as many about halve the error.
        seed: chooses the scrambling. Rules with different seeds have independent errors.
    """

    nodes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.nodes is not None:
            limits.require_at_most(positive_count(self.nodes, "nodes"), limits.NOISE_NODES, "noise nodes")

    def build(self, alphabet: Alphabet, groups: int | None = None) -> Nodes:
        """The nodes for one sum, or for the rate of a user who adds up `groups` of them."""
        count = _default_count(alphabet)
        if groups is not None:  # a rate takes only one pass over all its nodes, and so can afford more
            count = max(min(max(2 * count, 8192, groups * count), 2**17), count)
        elif len(alphabet) == 4 and alphabet_size(alphabet) > 4096:  # so dense a sum is smooth in the noise
            count //= 2
        count = self.nodes or count
        return _sobol_nodes(alphabet, math.ceil(math.log2(count)), self.seed)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GaussHermite:
    """Every sent vector, with a Gauss–Hermite product rule for the noise.

    It is far more accurate than `Sobol` for one or two streams at moderate SNR, and too large for four.

    Attributes:
        order: the points on each real axis of the noise.
    """

    order: int = 12

    def __post_init__(self) -> None:
        limits.require_at_most(positive_count(self.order, "order"), 150, "Gauss–Hermite points per axis")

    def count(self, alphabet: Alphabet) -> int:
        """The nodes in the product rule, before the negligible ones are dropped."""
        first, *others = alphabet
        return alphabet_size((_up_to_rotation(alphabet), *others)) * self.order ** (2 * len(alphabet))

    def build(self, alphabet: Alphabet, groups: int | None = None) -> Nodes:
        advice = "Lower the order, or use Sobol nodes"
        limits.require_at_most(self.count(alphabet), limits.NOISE_NODES, "Gauss–Hermite nodes", advice)
        return _gauss_hermite_nodes(alphabet, self.order)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Thinned:
    """A share of a Sobol rule's nodes, but at least `least`, for work that needs less accuracy."""

    rule: Sobol
    share: float
    least: int

    def build(self, alphabet: Alphabet, groups: int | None = None) -> Nodes:
        return Sobol(self.count(alphabet), self.rule.seed).build(alphabet)

    def count(self, alphabet: Alphabet) -> int:
        full = self.rule.nodes or _default_count(alphabet)
        return max(int(full * self.share), min(full, self.least))


class Share(NamedTuple):
    """One of several equal parts of a rule, chosen at run time. Each part of a Sobol sequence is evenly spread too."""

    whole: Thinned
    parts: int
    place: Int[Array, ""]

    def build(self, alphabet: Alphabet, groups: int | None = None) -> Nodes:
        size = 2 ** math.ceil(math.log2(max(self.whole.count(alphabet) / self.parts, _FEWEST_NODES)))
        sent, noise, *_ = Sobol(size * self.parts, self.whole.rule.seed).build(alphabet)
        sent, noise = (jnp.asarray(part.reshape(len(part), -1, size).swapaxes(0, 1)) for part in (sent, noise))
        return Nodes(sent[self.place], noise[self.place], np.full(size, 1 / size))


class ThinnedUnless(NamedTuple):
    """A thinned rule, or at run time its whole one. The first nodes of that are the same, so one sum serves both."""

    thinned: Thinned
    is_whole: Bool[Array, ""]

    def build(self, alphabet: Alphabet, groups: int | None = None) -> Nodes:
        nodes = self.thinned.rule.build(alphabet, groups)
        first = len(self.thinned.build(alphabet).weights)
        return nodes._replace(used=jnp.where(self.is_whole, len(nodes.weights), min(first, len(nodes.weights))))


NoiseRule = Sobol | GaussHermite | Thinned | Share | ThinnedUnless
DEFAULT_RULE = Sobol()


def checked_rule(rule: NoiseRule) -> NoiseRule:
    if not isinstance(rule, NoiseRule):
        raise InputError(f"rule must be Sobol(...) or GaussHermite(...), not {rule!r}")
    return rule


def _default_count(alphabet: Alphabet) -> int:
    """Counts that keep the error of one sum near 0.002 bit, as a root mean square."""
    if len(alphabet) <= 2:
        # Points that are learned, or were, fit the nodes unless each has many. Those of a QAM or a PSK cannot.
        first = alphabet[0]
        free = 0 if split_axes(first) else first.size // (_rotational_order(first) * len(alphabet))
        return max(2048 if alphabet_size(alphabet) <= 16 else 8192, _NODES_PER_POINT * free)
    return 16384 if len(alphabet) <= 4 else 65536


@functools.lru_cache(maxsize=32)
def _sobol_nodes(alphabet: Alphabet, log2_count: int, seed: int) -> Nodes:
    from scipy.special import ndtri
    from scipy.stats import qmc  # half a second to import, so not at the top

    streams = len(alphabet)
    sequence = qmc.Sobol(3 * streams, bits=30, rng=np.random.default_rng(seed))
    uniform = sequence.random_base2(log2_count).T + 2.0**-31  # never 0, whose quantile is infinite
    if not any(np.imag(stream.points).any() for stream in alphabet):  # the best dimensions go to the real parts
        uniform = uniform[np.r_[np.c_[:streams, 2 * streams : 3 * streams].ravel(), streams : 2 * streams]]
    noise = ndtri(uniform[: 2 * streams]) / math.sqrt(2)
    sent = [
        row + 0j if isinstance(stream, StandIn) else np.array(stream.points)[(row * stream.size).astype(int)]
        for stream, row in zip((_up_to_rotation(alphabet), *alphabet[1:]), uniform[2 * streams :], strict=True)
    ]
    weights = np.full(2**log2_count, 2.0**-log2_count)
    return Nodes(real_vectors(np.array(sent)), real_vectors(noise[0::2] + 1j * noise[1::2]), weights)


@functools.lru_cache(maxsize=8)
def _gauss_hermite_nodes(alphabet: Alphabet, order: int) -> Nodes:
    points, masses = np.polynomial.hermite.hermgauss(order)
    grid = np.indices((order,) * (2 * len(alphabet))).reshape(2 * len(alphabet), -1)
    grid = grid[:, np.sum(points[grid] ** 2, axis=0) < 36]  # the rest weigh under 1e-11 together
    if isinstance(alphabet[0], StandIn):
        alphabet = tuple(StandIn("places", tuple((np.arange(each.size) + 0.5) / each.size)) for each in alphabet)
    sent = real_vectors(all_vectors((_up_to_rotation(alphabet), *alphabet[1:])))
    weights = np.tile(masses[grid].prod(axis=0), sent.shape[1])
    noise = np.tile(points[grid], sent.shape[1])
    return _EveryVector(np.repeat(sent, grid.shape[1], axis=1), noise, weights / weights.sum())


def _up_to_rotation(alphabet: Alphabet) -> Constellation:
    """The first stream's points, one for each rotation that maps every stream's alphabet to itself.

    The noise is circular, so rotated sent vectors contribute equally.
    """
    points = np.array(alphabet[0].points)
    turns = math.gcd(*map(_rotational_order, alphabet))
    if np.abs(points).min() < 1e-9 or isinstance(alphabet[0], StandIn):  # the origin would be counted too often
        return alphabet[0]
    sector = (np.angle(points) + 1e-6) % (2 * np.pi) < 2 * np.pi / turns
    return Points(alphabet[0].name, tuple(points[sector]))


@functools.lru_cache
def _rotational_order(stream: Constellation) -> int:
    points = np.array(stream.points)

    def copies_of(values: np.ndarray) -> np.ndarray:
        return np.sum(np.abs(np.subtract.outer(values, points)) < 1e-9, axis=1)

    def is_symmetric(turns: int) -> bool:
        return np.array_equal(copies_of(points * np.exp(2j * np.pi / turns)), copies_of(points))

    return max(n for n in range(1, stream.size + 1) if stream.size % n == 0 and is_symmetric(n))
