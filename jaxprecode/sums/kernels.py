"""Three ways to sum the posterior of d given y = A d + v over a product alphabet.

Each works on real vectors, with the nodes on the last axis, and gives every node's posterior entropy (in
nats) and posterior mean. Two of them split the streams into halves, d = (a, b).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxprecode._jax import loops
from jaxprecode._jax.numerics import anywhere, full_precision, real_vectors
from jaxprecode.model.constellations import Alphabet, all_vectors, alphabet_size
from jaxprecode.model.shaping import log_priors

_NEGLIGIBLE = 14  # nats below the sent vector: a millionth of its mass, far less than any noise rule resolves
_PARTS, _SORTED_FROM = 8, 64  # vectors in a half; with fewer, sorting the nodes costs more than it saves


class Posterior(NamedTuple):
    entropy: Float[Array, " nodes"]
    mean: Float[Array, "2*streams nodes"]


class Half(NamedTuple):
    """Every vector of some of the streams, zero in the others, and its image under A."""

    vectors: Float[Array, "2*streams size"]
    signals: Float[Array, "outputs size"]
    log_prior: Float[Array, " size"] | None = None  # zero for the likeliest, so that no mass grows by it

    def with_prior(self, log_likelihood: Float[Array, "size nodes"]) -> Float[Array, "size nodes"]:
        return log_likelihood if self.log_prior is None else log_likelihood + self.log_prior[:, None]

    def weigh(self, mass: Float[Array, "size nodes"]) -> tuple[Float[Array, " nodes"], Float[Array, "2*streams nodes"]]:
        """Σ p and Σ p d, in one product. As a product and a sum, their derivative crashes jaxlib 0.10 on a CPU."""
        sums = jnp.pad(self.vectors, ((1, 0), (0, 0)), constant_values=1) @ mass
        return sums[0], sums[1:]


# From the received vectors and the noise in them.
Kernel = Callable[[Float[Array, "outputs nodes"], Float[Array, "outputs nodes"]], Posterior]


def split_point(alphabet: Alphabet) -> int:
    """The number of streams in the first half that makes the halves most alike."""
    sizes = [max(alphabet_size(alphabet[:n]), alphabet_size(alphabet[n:])) for n in range(len(alphabet) + 1)]
    return len(alphabet) - int(np.argmin(sizes[::-1]))


def half(channel: Float[Array, "outputs 2*streams"], alphabet: Alphabet, start: int, stop: int) -> Half:
    padding = ((start, len(alphabet) - stop), (0, 0))
    # A channel without columns for imaginary parts belongs to a real alphabet.
    own = all_vectors(alphabet[start:stop])
    vectors = jnp.asarray(real_vectors(own.__array_namespace__().pad(own, padding))[: channel.shape[1]])
    return Half(vectors, channel @ vectors, log_priors(alphabet[start:stop]))


def direct_kernel(whole: Half) -> Kernel:
    """One exponential for each vector. It cannot overflow, and is the quickest for small alphabets."""

    def kernel(received: Array, noise: Array) -> Posterior:
        return _normalise(_moments(whole, received, jnp.sum(noise**2, axis=0)))

    return kernel


def factorised_kernel(first: Half, second: Half) -> Kernel:
    """exp(−‖y − s_a − s_b‖²) ∝ u_a(y) C_ab w_b(y), so every sum is a matrix product with C.

    It works in the precision of the halves, and is valid where `factorises_safely` holds.
    """
    log_cross = _log_cross(first, second)
    cross = jnp.exp(log_cross)
    cross_times_log, turned = cross * log_cross, lax.optimization_barrier(cross.T)

    def log_factor(part: Half, received: Array) -> Array:
        exponent = 2 * part.signals.T @ received.astype(cross.dtype) - jnp.sum(part.signals**2, axis=0)[:, None]
        exponent = part.with_prior(exponent)
        return exponent - lax.stop_gradient(exponent.max(axis=0, keepdims=True))

    def kernel(received: Array, noise: Array) -> Posterior:
        log_u, log_w = log_factor(first, received), log_factor(second, received)
        u, w = jnp.exp(log_u), jnp.exp(log_w)
        mass_a, mass_b = u * (cross @ w), w * (turned @ u)
        exponent = jnp.sum(mass_a * log_u + u * (cross_times_log @ w), axis=0) + jnp.sum(mass_b * log_w, axis=0)
        (mass, moment_a), (_, moment_b) = first.weigh(mass_a), second.weigh(mass_b)
        return _normalise(_Sums(mass, exponent, moment_a + moment_b))

    return kernel


def factorises_safely(first: Half, second: Half) -> Bool[Array, ""]:
    """Whether no term that matters underflows in `factorised_kernel`, and no exponent loses its digits."""
    precision = jnp.finfo(first.signals.dtype)
    widest = (math.log(precision.max) + math.log(precision.eps)) / 2 - 5
    energy = jnp.sum(first.signals**2, axis=0).max() + jnp.sum(second.signals**2, axis=0).max()
    return (jnp.abs(_log_cross(first, second)).max() < widest) & (energy < float(precision.eps) ** -0.35)


def pruned_kernel(first: Half, second: Half, complement: Float[Array, "n outputs"]) -> Kernel:
    """Sum over a, for those b that can matter. It cannot overflow, and is quick at high SNR.

    The rows of `complement` are orthonormal and orthogonal to every s_a, so ‖complement (y − s_b)‖² bounds
    the distance from below. A b is dropped only where that bound proves it negligible beside the sent
    vector: an ill-conditioned A costs more steps, never accuracy.
    """
    size = second.vectors.shape[1]
    running_count = jnp.tri(size, dtype=jnp.float32)  # a product is far quicker than `cumsum` on a CPU

    def kernel(received: Array, noise: Array) -> Posterior:
        reference = jnp.sum(noise**2, axis=0)
        bound = squared_distances(complement @ second.signals, complement @ received)
        rank = running_count @ (bound < reference[None] + _NEGLIGIBLE).astype(jnp.float32)
        if size < _SORTED_FROM:
            return _normalise(_candidate_sums(_Candidates(first, second, received, reference, rank)))

        def of_part(part: Array) -> _Sums:
            return _candidate_sums(_Candidates(first, second, received[:, part], reference[part], rank[:, part]))

        # Nodes with equally many candidates go together, as each part takes the steps of its slowest.
        order = jnp.argsort(rank[-1])
        found, back = lax.map(of_part, order.reshape(math.gcd(len(order), _PARTS), -1)), jnp.argsort(order)
        return _normalise(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., back], found))

    return kernel


def squared_distances(
    signals: Float[Array, "outputs size"], received: Float[Array, "outputs nodes"]
) -> Float[Array, "size nodes"]:
    """From differences, which keep their digits at any SNR. The loop fuses into one pass."""
    return sum(((s[:, None] - y[None]) ** 2 for s, y in zip(signals, received, strict=True)), jnp.zeros(()))


class _Sums(NamedTuple):
    """Σ p, Σ p log p and Σ p d, for an unnormalised posterior p."""

    mass: Float[Array, " nodes"]
    exponent: Float[Array, " nodes"]
    moment: Float[Array, "2*streams nodes"]


def _moments(part: Half, received: Array, reference: Float[Array, " nodes"]) -> _Sums:
    """With the sent vector's own distance as `reference`, the total mass lies between its prior and exp ‖v‖²."""
    log_mass = part.with_prior(reference[None] - squared_distances(part.signals, received))
    mass = jnp.exp(log_mass)
    total, moment = part.weigh(mass)
    terms = mass * log_mass
    # A few rows, added one by one, fuse into one pass.
    return _Sums(total, functools.reduce(jnp.add, jnp.unstack(terms)) if len(terms) <= 16 else terms.sum(0), moment)


def _normalise(sums: _Sums) -> Posterior:
    scale = lax.stop_gradient(1 / sums.mass)  # keeps the powers of 1/mass in derivatives near one
    mass = sums.mass * scale
    return Posterior(jnp.log(sums.mass) - sums.exponent * scale / mass, sums.moment * scale[None] / mass[None])


def _log_cross(first: Half, second: Half) -> Float[Array, "first second"]:
    return -2 * first.signals.T @ second.signals


class _Candidates(NamedTuple):
    """The b that can matter for each node."""

    first: Half
    second: Half
    received: Float[Array, "outputs nodes"]
    reference: Float[Array, " nodes"]
    rank: Float[Array, "second nodes"]  # how many of them there are, up to each b

    def remain(self, step: Array) -> Bool[Array, ""]:
        return anywhere(step < self.rank[-1].max())

    def nothing(self) -> _Sums:
        return _Sums(0 * self.reference, 0 * self.reference, jnp.zeros((len(self.first.vectors), len(self.reference))))

    def until_done(self) -> _Sums:
        first = self.nothing(), jnp.zeros((), jnp.float32)
        return loops.while_loop(lambda at: self.remain(at[1]), lambda at: (self.added(*at), at[1] + 1), first)[0]

    def in_every_step(self) -> _Sums:
        steps = jnp.arange(len(self.rank), dtype=jnp.float32)
        return loops.scan(lambda sums, step: (self.added(sums, step), None), self.nothing(), steps)[0]

    def added(self, sums: _Sums, step: Array) -> _Sums:
        index = jnp.sum((self.rank <= step).astype(jnp.float32), axis=0).astype(jnp.int32)
        present, index = index < len(self.rank), jnp.minimum(index, len(self.rank) - 1)
        reference = self.reference if self.second.log_prior is None else self.reference + self.second.log_prior[index]
        mass, exponent, moment = _moments(self.first, self.received - self.second.signals[:, index], reference)
        terms = _Sums(mass, exponent, moment + self.second.vectors[:, index] * mass[None])
        return jax.tree.map(lambda x, y: x + jnp.where(jnp.broadcast_to(present, y.shape), y, 0), sums, terms)


@jax.custom_jvp
def _candidate_sums(candidates: _Candidates) -> _Sums:
    """A CPU stops after the last candidate. A GPU would wait for the host at each such test, so it takes all steps."""
    return lax.platform_dependent(candidates, cpu=_Candidates.until_done, default=_Candidates.in_every_step)


@_candidate_sums.defjvp
@full_precision
def _candidate_tangent(primals: tuple[_Candidates], tangents: tuple[_Candidates]) -> tuple[_Sums, _Sums]:
    """`while_loop` has no reverse mode, so derivatives take a scan that skips the steps after the last candidate."""
    rank = lax.stop_gradient(primals[0].rank)

    def by_scan(candidates: _Candidates) -> _Sums:
        candidates = candidates._replace(rank=rank)

        def add_any(sums: _Sums, step: Array) -> tuple[_Sums, None]:
            add = jax.checkpoint(candidates.added)
            return loops.cond(candidates.remain(step), add, lambda sums, _: sums, sums, step), None

        return loops.scan(add_any, candidates.nothing(), jnp.arange(len(rank), dtype=jnp.float32))[0]

    return jax.jvp(by_scan, primals, tangents)
