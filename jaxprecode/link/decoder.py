"""Belief propagation with a flooding schedule. An LLR is log P(0) / P(1).

Messages are float32 in either precision, which is ample and twice as quick.
"""

import functools
import operator
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, UInt8

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import without_derivative
from jaxprecode._jax.numerics import is_traced
from jaxprecode._jax.parallel import map_members
from jaxprecode.errors import InputError
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model.checks import checks_arguments, positive_count
from jaxprecode.text import summarised

CheckRule = Literal["sum-product", "min-sum"]
Messages = tuple[Float[Array, "*words degree checks z"], ...]
_MIN_SUM_FACTOR = 0.8
_LARGEST_LLR = 1e4
_LARGEST_ODDS = 1e7  # beyond which float32 cannot tell a tanh from one
_KNOWN_ZERO = 1e30  # the LLR of filler bits and of padding, which no message outweighs


@summarised()
class Decoded(NamedTuple):
    """What `decode` finds.

    Attributes:
        data: the data bits.
        llrs: the posterior LLR of every sent bit.
        is_codeword: whether each word satisfies its checks.
    """

    data: UInt8[Array, "*words data"]
    llrs: Float[Array, "*words length"]
    is_codeword: Bool[Array, "*words"]


@checks_arguments
def decode(
    code: LdpcCode,
    llrs: Float[ArrayLike, "*words length"],
    iterations: int = 30,
    check_rule: CheckRule = "sum-product",
    stop_early: bool = True,
) -> Decoded:
    """Decode by belief propagation, with a flooding schedule.

    Args:
        code: the code.
        llrs: log P(0) / P(1), of shape (..., length).
        iterations: the most for a word.
        check_rule: "sum-product", or "min-sum", which is scaled by 0.8.
        stop_early: whether a word is left alone once it satisfies its checks.

    Returns:
        The data bits, the posterior LLRs, and whether each word is a codeword.

    Examples:
        >>> code = jp.LdpcCode.ieee80216e(480)
        >>> print(jp.decode(code, 4 - 8.0 * code.encode([1] * 240)).data.all())
        True
    """
    if np.shape(llrs)[-1:] != (code.length,):
        raise InputError(f"llrs must have {code.length} values on its last axis, but its shape is {np.shape(llrs)}")
    if not is_traced(llrs) and np.isnan(llrs).any():
        raise InputError("llrs holds NaN")
    llrs = without_derivative(llrs, "decode has no derivative: take that of detect, or of receiver_rate")
    return _decode(
        code, jnp.asarray(llrs), positive_count(iterations, "iterations"), checked_check_rule(check_rule), stop_early
    )


def checked_check_rule(check_rule: CheckRule) -> CheckRule:
    if check_rule not in ("sum-product", "min-sum"):
        raise InputError(f"check_rule must be 'sum-product' or 'min-sum', not {check_rule!r}")
    return check_rule


def no_messages(code: LdpcCode, words: int) -> Messages:
    return tuple(jnp.zeros((words, *taps.blocks.shape, code.z), jnp.float32) for taps in code.graph.checks)


def propagate(
    code: LdpcCode,
    llrs: Float[Array, "words length"],
    messages: Messages,
    iterations: Any,
    check_rule: CheckRule,
    stop_early: bool = True,
) -> tuple[Decoded, Messages]:
    """Go on from the checks' `messages`, and give the new ones too."""
    graph, update = code.graph, _sum_product if check_rule == "sum-product" else _min_sum

    def decode_word(word: tuple[Array, Messages]) -> tuple[Decoded, Messages]:
        channel = _before_rate_matching(code, jnp.clip(word[0].astype(jnp.float32), -_LARGEST_LLR, _LARGEST_LLR))

        def believe(count: Array, messages: Messages) -> _State:
            edges = jnp.concatenate([group.reshape(-1, code.z) for group in messages])
            sums = [functools.reduce(operator.add, taps.read(edges)) for taps in graph.variables]
            totals = channel + jnp.concatenate(sums)[graph.variable_places]
            return _State(count, messages, totals, tuple(taps.read(totals, _KNOWN_ZERO) for taps in graph.checks))

        def iterate(state: _State) -> _State:
            pairs = zip(state.at_checks, state.messages, strict=True)
            return believe(state.turns + 1, tuple(update(total - own) for total, own in pairs))

        def unfinished(state: _State) -> Array:
            return (state.turns < iterations) & (~_is_codeword(state) if stop_early else True)

        last = loops.while_loop(unfinished, iterate, believe(jnp.array(0), word[1]))
        posterior = last.totals.ravel()
        sent = posterior if code.rate_matching is None else posterior[code.rate_matching.sent_places]
        return Decoded((posterior[code.data_places] < 0).astype(jnp.uint8), sent, _is_codeword(last)), last.messages

    return map_members(decode_word, (llrs, messages), None, 64 * sum(group[0].size for group in messages))


class _State(NamedTuple):
    turns: Array
    messages: Messages
    totals: Float[Array, "blocks z"]
    at_checks: Messages  # the totals, edge by edge


def _before_rate_matching(code: LdpcCode, llrs: Float[Array, " length"]) -> Float[Array, "blocks z"]:
    """Punctured bits are erased, and the copies of a repeated bit add up."""
    if code.rate_matching is not None:
        known = jnp.where(code.rate_matching.is_filler, _KNOWN_ZERO, 0).astype(llrs.dtype)
        llrs = known.at[code.rate_matching.sent_places].add(llrs)
    return llrs.reshape(-1, code.z)


def _is_codeword(state: _State) -> Bool[Array, ""]:
    """An erased bit has the sign zero and satisfies no check, so silence does not pass as the zero word."""
    signs = [jnp.sign(totals).prod(axis=0) for totals in state.at_checks]
    return jnp.concatenate(signs).min() > 0


@compiled("check_rule", "stop_early")
def _decode(code: LdpcCode, llrs: Array, iterations: int, check_rule: CheckRule, stop_early: bool) -> Decoded:
    words = llrs.reshape(-1, code.length)
    found, _ = propagate(code, words, no_messages(code, len(words)), iterations, check_rule, stop_early)
    return Decoded(*(part.reshape(llrs.shape[:-1] + part.shape[1:]) for part in found))


def _sum_product(incoming: Float[Array, "degree checks z"]) -> Array:
    """2 atanh of the product of the other edges' tanh(m / 2)."""
    soft = jnp.tanh(incoming / 2)
    soft = jnp.where(jnp.abs(soft) < 1e-12, 1e-12, soft)
    # A reduction is computed once for a check. XLA would repeat a chain of products for each of its edges.
    product = soft.prod(axis=0, keepdims=True)
    return jnp.log(jnp.clip(jnp.abs((soft + product) / (soft - product)), 1 / _LARGEST_ODDS, _LARGEST_ODDS))


def _min_sum(incoming: Float[Array, "degree checks z"]) -> Array:
    sizes, signs = jnp.abs(incoming), jnp.where(incoming < 0, -1, 1).astype(incoming.dtype)
    least = second = jnp.full_like(sizes[0], _LARGEST_LLR)
    for size in sizes:
        least, second = jnp.minimum(least, size), jnp.minimum(second, jnp.maximum(least, size))
    others = jnp.where(sizes == least[None], second[None], least[None])
    return _MIN_SUM_FACTOR * functools.reduce(operator.mul, signs)[None] * signs * others
