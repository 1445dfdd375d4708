"""The policy for precision.

Everything computes in the precision that JAX is set to, with one exception, which only this module grants. Work that
is sampled takes float32 where that is much quicker, and its rounding is far below its sampling error.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprecode._jax.numerics import Tree, is_traced
from jaxprecode.model.checks import MOST_SINGLE_WEIGHT
from jaxprecode.model.constellations import Alphabet, alphabet_size
from jaxprecode.model.problem import Problem

COSTLY_SUM = 4096  # vectors; from here the sums outweigh all else, compiling included


def single_precision_for(*problems: Problem) -> contextlib.AbstractContextManager[Any]:
    """For Monte Carlo over channels: float32, unless the scales are extreme."""
    return jax.enable_x64(False) if all(map(_is_ample_in_single, problems)) else contextlib.nullcontext()


def _is_ample_in_single(problem: Problem) -> bool:
    received = [float(user.power * user.channel.gain * user.channel.coupling.size) for user in problem.users]
    is_white = problem.users[0].channel.noise_covariance is None
    is_ample = (
        is_white and 0.1 < max(received) < 1e4 and all(1e-20 < user.channel.gain < 1e20 for user in problem.users)
    )
    has_plain_weights = 1 / MOST_SINGLE_WEIGHT < max(float(user.weight) for user in problem.users) < MOST_SINGLE_WEIGHT
    return is_ample and has_plain_weights


def sum_dtypes(alphabet: Alphabet, for_search: bool) -> list[Any]:
    """The types of a constellation sum: it takes the first whose range holds it. A reported one has no choice."""
    own = jnp.result_type(float)
    return [jnp.float32, own] if for_search and alphabet_size(alphabet) >= COSTLY_SUM and own != jnp.float32 else [own]


def in_own_precision(tree: Tree) -> Tree:
    """Results of such work, in JAX's own precision. Known ones move to the host, which compiles nothing."""

    def converted(leaf: Any) -> Any:
        wanted = jnp.result_type({"i": int, "f": float, "c": complex}.get(leaf.dtype.kind, leaf.dtype))
        return leaf.astype(wanted) if is_traced(leaf) else np.asarray(leaf, wanted)

    return jax.tree.map(converted, tree)
