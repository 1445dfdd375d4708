"""What a frame holds: whose codewords, and on which channel uses and streams their bits travel."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Int, UInt8

from jaxprecode.errors import naming
from jaxprecode.link.codes import LdpcCode
from jaxprecode.model.problem import User
from jaxprecode.receivers.bits import bits_per_use, modulate

Batches = tuple[UInt8[Array, "words data"], ...]  # data bits: one batch for each distinct code


class Frame(NamedTuple):
    """The words of all users who share a code form one batch, in the users' order."""

    uses: int
    codes: Sequence[LdpcCode]  # the distinct ones
    code_of: Sequence[int]  # each user's
    words: Int[np.ndarray, " users"]
    interleavers: Sequence[Int[np.ndarray, "uses bits"]]  # which of a user's code bits each of its places carries

    @classmethod
    def of(cls, users: Sequence[User], codes: Sequence[LdpcCode], code_of: Sequence[int]) -> Self:
        lengths, rng = [codes[index].length for index in code_of], np.random.default_rng(0)
        uses = uses_per_frame(users, lengths)
        sent = uses * np.array(_bits(users))
        return cls(uses, codes, code_of, sent // lengths, [rng.permutation(bits).reshape(uses, -1) for bits in sent])

    @property
    def owners(self) -> list[Int[np.ndarray, " words"]]:
        """The user of each word, batch by batch."""
        users = np.repeat(np.arange(len(self.words)), self.words)
        return [users[np.array(self.code_of)[users] == index] for index in range(len(self.codes))]

    @property
    def order(self) -> Int[np.ndarray, "uses bits"]:
        """Which bit each place carries, of all batches' code bits in a row."""
        sizes, users = np.array([own.size for own in self.interleavers]), np.argsort(self.code_of, stable=True)
        starts = (np.cumsum(sizes[users]) - sizes[users])[np.argsort(users)]
        return np.concatenate([start + own for start, own in zip(starts, self.interleavers, strict=True)], axis=1)

    def symbols(self, users: Sequence[User], data: Batches) -> Complex[Array, "uses streams"]:
        """Encode, interleave and map."""
        coded = jnp.concatenate([code.encode(own).ravel() for code, own in zip(self.codes, data, strict=True)])
        parts = jnp.split(coded[self.order], np.cumsum(_bits(users))[:-1], axis=1)
        return jnp.concatenate([modulate(user, own) for user, own in zip(users, parts, strict=True)], axis=1)


def uses_per_frame(users: Sequence[User], lengths: Sequence[int]) -> int:
    """The fewest channel uses that hold whole codewords of these lengths."""
    return math.lcm(*(length // math.gcd(length, bits) for length, bits in zip(lengths, _bits(users), strict=True)))


def _bits(users: Sequence[User]) -> list[int]:
    """What each user sends in one channel use."""
    bits = []
    for number, user in enumerate(users, 1):
        with naming(f"user {number}"):
            bits.append(bits_per_use((user.modulation,) * user.streams))
    return bits
