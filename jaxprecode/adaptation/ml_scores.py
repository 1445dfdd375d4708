"""Rates behind joint ML detection, with the joint alphabet as data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import adjoint, real_vectors, without_idle_outputs
from jaxprecode.adaptation.candidates import MOST_BITS, Blocks, Candidates, ranks, with_block
from jaxprecode.adaptation.choices import Choice, Scorer, Utility, best_of
from jaxprecode.adaptation.linear_scores import Channels
from jaxprecode.model.constellations import Constellation, all_vectors
from jaxprecode.model.draws import complex_normal, even_uniform
from jaxprecode.receivers.bits import bit_information, bit_masses

_DRAWS = 1024


class MlScorer(Scorer):
    """Modulations are part of the search here, and a choice with too many bits has no score."""

    def __init__(
        self, channels: Channels, alphabets: Sequence[Constellation], utility: Utility, key: PRNGKeyArray
    ) -> None:
        self.draws, self.alphabets, self.utility = _draws(channels, key), alphabets, utility
        self.bits = np.array([int(alphabet.bits) for alphabet in alphabets])  # rising

    def rates(self, choice: Choice) -> Float[np.ndarray, " users"]:
        return np.asarray(_rates(choice.blocks, *self._alphabet(choice), self.draws))

    def scored(self, blocks: Blocks, like: Choice | None = None) -> Choice:
        if like:
            return self._scored(Choice(blocks, like.modulations))
        choice = self._scored(Choice(blocks, np.zeros(len(blocks), int)))
        for user in range(len(blocks)):
            choice = best_of([choice, self.respond(choice, user, blocks[user][None])])
        return choice

    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        value, gradient = jax.device_get(
            utility_and_gradient(choice.blocks, self.utility, self._alphabet(choice), self.draws)
        )
        return float(value), gradient.conj()

    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        """Each entry climbs the modulations for as long as that gains."""
        best = choice._replace(score=-np.inf)
        for block in candidates:
            last = -np.inf
            for modulation in range(len(self.bits) if block.any() else 1):
                found = self._scored(self._with_room(choice, user, block, modulation))
                if found.score <= last:
                    break
                best, last = best_of([best, found]), found.score
        return best

    def _with_room(self, choice: Choice, user: int, block: np.ndarray, modulation: int) -> Choice:
        """The other users step their modulations down, the largest sender first, until the bits fit."""
        blocks, modulations = with_block(choice.blocks, user, block), choice.modulations.copy()
        modulations[user] = modulation
        while (sent := ranks(blocks) * self.bits[modulations]).sum() > MOST_BITS:
            spare = sent * (modulations > 0) * (np.arange(len(sent)) != user)
            if not spare.any():
                break
            modulations[spare.argmax()] -= 1
        return Choice(blocks, modulations)

    def _scored(self, choice: Choice) -> Choice:
        streams = ranks(choice.blocks)
        if not 0 < streams @ self.bits[choice.modulations] <= MOST_BITS:
            return choice
        return choice._replace(score=self.utility.score(self.rates(choice), streams.sum()))

    def _alphabet(self, choice: Choice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The streams in use, all their vectors, and the user of each bit. Padding leaves few shapes to compile."""
        in_use = np.any(choice.blocks, axis=1)
        places, owners = np.flatnonzero(in_use), np.nonzero(in_use)[0]
        vectors = all_vectors(tuple(self.alphabets[choice.modulations[user]] for user in owners))
        bit_owners = np.repeat(owners, self.bits[choice.modulations[owners]])
        bits = max(6, len(bit_owners) + len(bit_owners) % 2)
        extra, idle = (0, min(in_use.size, bits // self.bits[0]) - len(places)), bits - len(bit_owners)
        members = np.pad(np.eye(len(in_use))[bit_owners], ((0, idle), (0, 0)))
        return np.pad(places, extra), np.repeat(np.pad(vectors, (extra, (0, 0))), 2**idle, axis=1), members


@compiled()
def _draws(channels: Complex[Any, "count rx users tx"], key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """Channels with no more outputs than inputs, a uniform number that picks the sent vector, and noise."""
    count, rx, users, tx = channels.shape
    channels = without_idle_outputs(channels.reshape(count, rx, -1)).reshape(count, -1, users, tx)
    uniform = even_uniform(key, 2 + 2 * channels.shape[1], _DRAWS)
    return channels[(uniform[0] * count).astype(int)], uniform[1], complex_normal(uniform[2:]).T


@compiled()
def _rates(
    blocks: Blocks,
    places: Int[Any, " streams"],
    vectors: Complex[Any, "streams vectors"],
    members: Float[Any, "bits users"],
    draws: tuple[Array, Array, Array],
) -> Float[Array, " users"]:
    """The log posterior, 2 Re yᴴA d − dᴴAᴴA d, is one matrix product for all draws and vectors."""
    channels, picks, noise = draws
    channel = jnp.einsum("nrkt,kta->nrka", channels, blocks).reshape(*noise.shape, -1)[..., places]
    sent = vectors[:, (picks * vectors.shape[1]).astype(int)].T
    matched = adjoint(channel) @ (channel @ sent[..., None] + noise[..., None])
    rows, columns = np.triu_indices(len(places))
    gram = (adjoint(channel) @ channel)[:, rows, columns] * jnp.where(rows == columns, 1, 2)[None]
    of_draws = real_vectors(jnp.concatenate([2 * matched[..., 0], -gram], axis=1).T)
    of_vectors = real_vectors(jnp.concatenate([vectors, vectors[rows] * vectors[columns].conj()]))
    log_mass = of_vectors.T @ of_draws
    mass = jnp.exp(log_mass - jax.lax.stop_gradient(log_mass.max(axis=0, keepdims=True)))
    return bit_information(bit_masses(mass)).mean(axis=1) @ members


@compiled()
def utility_and_gradient(
    blocks: Blocks, utility: Utility, alphabet: tuple[Any, Any, Any], draws: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda varied: utility.of(_rates(varied, *alphabet, draws)))(blocks)
