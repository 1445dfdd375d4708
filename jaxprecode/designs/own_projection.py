"""What `maximize` must learn of a caller's projection: which entries it joins, wraps, rounds or only rescales."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxprecode._jax.numerics import epsilon
from jaxprecode.designs.ascent import Leaves, Vector, as_vector, from_vector, probing

PerEntry = Float[Array, " n"]
_OUTSIDE, _ASIDE = 3e-3, 1e-5  # shares of a part's size, in the test for the nearest point
_SCATTERED = 3  # directions in that test


class Parts(NamedTuple):
    """The entries that share a unit. Those that the projection joins must, and any other stands alone."""

    leaves: Leaves
    partners: Int[np.ndarray, " n"]  # the place of a complex entry's other half, or a real entry's own
    is_joined: Bool[Array, " n"]
    groups: Int[Array, " n"]  # the leaf that stands for a joined entry's part

    @classmethod
    def of(cls, projection: Callable[[PyTree], PyTree], start: PyTree) -> "Parts":
        """An entry is joined if its projection changes when other entries go far out.

        The joined entries of one array make a part, and so do all that are joined across arrays.
        """
        leaves = Leaves.of(start)
        partners = _partners(start)
        entries = np.unique(np.minimum(np.arange(len(partners)), partners), return_inverse=True)[1]  # of both halves
        digits = (entries[None] >> np.arange(int(entries[-1]).bit_length())[:, None]) % 2
        other_leaves = leaves.owners[None] != np.arange(leaves.count)[:, None]
        masks = np.concatenate([other_leaves, digits, 1 - digits])
        signs = np.concatenate([0 * masks[:1], masks, -masks]).astype(np.int8)
        near = leaves.largest(jnp.abs(as_vector(start)))
        near = jnp.where(near > 0, near, 1)
        far = float(jnp.finfo(near.dtype).max) ** 0.45 * (0.6 + 0.4 * np.cos(entries))

        def projected(signs: Array) -> Vector:
            return as_vector(projection(from_vector(jnp.where(signs == 0, near, signs * far).astype(float), start)))

        images = lax.map(projected, signs)
        has_changed = ((images[1:] != images[:1]).reshape(2, *masks.shape) & (masks == 0)[None]).any(axis=0)
        is_joined = has_changed.any(axis=0) | has_changed.any(axis=0)[partners]
        crosses = leaves.largest(has_changed[: leaves.count].any(axis=0).astype(int)) > 0
        groups = jnp.where(crosses, jnp.max(crosses * leaves.owners), leaves.owners)
        return cls(leaves=leaves, partners=partners, is_joined=is_joined, groups=groups)

    def by_leaf(self) -> "Parts":
        """With each whole array as one part."""
        return self._replace(is_joined=jnp.ones_like(self.is_joined), groups=jnp.asarray(self.leaves.owners))

    def totals(self, values: PerEntry) -> PerEntry:
        """For each entry, the sum over its part."""
        return self._reduced(jnp.sum, values)

    def sizes(self, values: PerEntry) -> PerEntry:
        """For each entry, the root mean square of its part. No square overflows."""
        peaks = self._reduced(jnp.max, jnp.abs(values))
        shares = values / jnp.where(peaks > 0, peaks, 1)
        return peaks * jnp.sqrt(self.totals(shares**2) / self.totals(jnp.ones_like(values)))

    def _reduced(self, reduce: Callable[..., Array], values: PerEntry) -> PerEntry:
        return _over_parts(reduce, self.leaves.count, values, self.partners, self.is_joined, self.groups)

    def directions(self, values: PerEntry) -> PerEntry:
        """Each part at a size of one, or of zero."""
        sizes = self.sizes(values)
        return values / jnp.where(sizes > 0, sizes, 1)

    def slope(self, project: Callable[[Vector], Vector], point: Vector, gradient: Vector, sizes: PerEntry) -> Vector:
        """The part of the gradient that the projection does not undo. Each part probes it at its own size."""
        reach = probing() * sizes
        return (project(point + reach * self.directions(gradient)) - point) / reach * self.sizes(gradient)


@functools.partial(jax.jit, static_argnums=(0, 1))  # so that the many calls are traced once
def _over_parts(
    reduce: Callable[..., Array], leaves: int, values: PerEntry, partners: Array, is_joined: Array, groups: Array
) -> PerEntry:
    """By masks, as each scatter would compile into a loop of its own."""
    is_member = is_joined[None] & (groups[None] == np.arange(leaves)[:, None])
    of_groups = reduce(jnp.where(is_member, values[None], 0), axis=1)
    other_halves = jnp.where(partners != np.arange(len(values)), values[partners], 0)
    return jnp.where(is_joined, of_groups[groups], reduce(jnp.stack([values, other_halves]), axis=0))


def _partners(tree: PyTree) -> Int[np.ndarray, " n"]:
    """Along `as_vector`, which has a complex array's imaginary parts one array's length behind its real ones."""
    leaves = Leaves.of(tree)
    by_leaf = (np.flatnonzero(leaves.owners == leaf) for leaf in range(leaves.count))
    pairs = zip(by_leaf, jax.tree.leaves(tree), strict=True)
    return np.concatenate([np.roll(places, leaf.size) for places, leaf in pairs])


def with_wraps(projection: Callable[[PyTree], PyTree], point: PyTree) -> tuple[PyTree, PyTree]:
    """P(x), and which real entries it only moves by a period, as `t % (2 * π)` does.

    A little further out, the nearest feasible point stays where it is, but a wrapped entry follows.
    """
    projected = projection(point)
    steps = jax.tree.map(lambda x, p: (x - p) / 256, point, projected)
    further = projection(jax.tree.map(jnp.add, point, steps))

    def follows(x: Array, step: Array, before: Array, after: Array) -> Array | bool:
        if jnp.iscomplexobj(x):
            return False
        is_resolved = jnp.abs(step) > 100 * epsilon() * jnp.abs(x).max(initial=0)
        return is_resolved & (jnp.abs(after - before - step) < jnp.abs(step) / 50)

    return projected, jax.tree.map(follows, point, steps, projected, further)


def is_discrete(leaves: Leaves, project: Callable[[Vector], Vector], point: Vector, sizes: PerEntry) -> Bool[Array, ""]:
    """Whether the projection undoes small changes of some leaf in both directions, but not large ones."""
    change = sizes * np.cos(np.arange(len(point)))
    base, *others = lax.map(lambda reach: project(point + reach * change), jnp.array([0, 1e-3, -1e-3, 10, -10]))
    moves = jnp.stack([leaves.largest(jnp.abs(other - base) / sizes) for other in others])
    near, far = moves.reshape(2, 2, -1).max(axis=1)
    return jnp.any((near <= 4 * epsilon()) & (far > 1e-3))


def hidden_slope(
    parts: Parts, project: Callable[[Vector], Vector], point: Vector, gradient: Vector, sizes: PerEntry
) -> Float[Array, ""]:
    """The gain per size that a projection hides if it only rescales, as x / Σx does. It is zero for the nearest point.

    Such a projection undoes a gradient that still has a part along the feasible set. Some feasible point is then nearer
    than P(y) to a point y just outside.
    """
    beyond, aside = max(_OUTSIDE, probing()), max(_ASIDE, 1000 * epsilon())
    outside = point + beyond * sizes * parts.directions(gradient)
    scattered = np.random.default_rng(0).choice([-1, 1], (_SCATTERED, len(point)))
    changes = aside * sizes[None] * jnp.vstack([jnp.sign(point), scattered])
    images = lax.map(project, outside[None] + jnp.vstack([0 * point, changes, -changes]))
    normal = (outside - images[0]) / sizes
    moves = (images[1:] - images[:1]) / sizes[None]
    approaches = jax.vmap(lambda move: parts.totals(move * (normal - move / 2) - 10 * epsilon() * beyond))(moves)
    is_nearer = jnp.any((approaches > 0) & parts.is_joined[None])

    # A scattered change finds only 1/√n of the steepest slope.
    slopes = jnp.abs(moves @ (gradient * sizes)).reshape(2, -1).max(axis=0) / aside
    steepest = jnp.maximum(slopes[0], len(point) ** 0.5 * slopes[1:].mean())
    tilt = beyond * jnp.abs(gradient) @ sizes  # the feasible set may have turned so far at P(y)
    return jnp.where(is_nearer, steepest - tilt, 0)
