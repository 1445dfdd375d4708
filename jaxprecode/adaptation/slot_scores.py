"""The throughput of precoders on slots: quickly, for a search; and with the real estimator, for its best few."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode.adaptation.block_errors import (
    Delivery,
    Entries,
    Target,
    best_entries,
    layer_qualities,
    stream_qualities,
)
from jaxprecode.adaptation.choice import Blocks, Candidates, Utility, ranks, with_block
from jaxprecode.adaptation.linear_scores import errors_of_entries, gram_of, schur_complement
from jaxprecode.link.slots import on_subcarriers
from jaxprecode.nr.dmrs import CONFIGURATIONS, SUBCARRIERS, Dmrs, Ports, assign_ports
from jaxprecode.nr.mcs import Mcs
from jaxprecode.receivers.estimation import Estimation, Pilots

_SEARCH_SLOTS, _SEARCH_CARRIERS = 128, 8
_ENTRIES = 16  # candidates in one call
_SMOOTHING = 0.65  # the share of the estimates' noise that interpolation leaves


class Schedule(NamedTuple):
    """All that the users are told, and what is expected to arrive."""

    blocks: Blocks
    dmrs: Dmrs
    ports: Ports
    delivery: Delivery
    score: float


@dataclasses.dataclass
class SlotScorer:
    channels: Complex[np.ndarray, "slots carriers rx users tx"]  # √P H
    utility: Utility
    schemes: Sequence[Mcs]
    prbs: int
    estimation: Estimation
    target: Target
    key: PRNGKeyArray

    def __post_init__(self) -> None:
        self.entries = {length: Entries.of(self.schemes, self.prbs, length) for length in (1, 2)}
        slots, carriers = self.channels.shape[:2]
        most = max(min(_SEARCH_CARRIERS, 2**21 // (_SEARCH_SLOTS * math.prod(self.channels.shape[3:]) ** 2)), 1)
        kept = np.ix_(_spread(slots, _SEARCH_SLOTS), _spread(carriers, most))
        self.slots, searched = kept[0].size, self.channels[kept].reshape(-1, *self.channels.shape[2:])
        # A Gram matrix loses the noise beside a gain near 1/ε, so the search sees no more than this.
        excess = np.sum(np.abs(searched) ** 2, axis=(1, 3), keepdims=True) * 16 * np.finfo(np.float32).eps
        self.searched = searched / np.sqrt(np.maximum(excess, 1))
        with jax.enable_x64(False):
            self.gram = gram_of(self.searched)

    @jax.enable_x64(False)  # ample for ranking, and twice as quick
    def scores(
        self, blocks: Blocks, user: int, candidates: Candidates, length: int
    ) -> Float[np.ndarray, " candidates"]:
        """Of each candidate for this user, where estimation errors count as noise. Ranks without ports have none."""
        others = with_block(blocks, user, 0 * candidates[0])
        layers = np.where(np.arange(len(blocks)) == user, ranks(candidates)[:, None], ranks(others))
        fits = np.flatnonzero([assign_ports(Dmrs(2, length), own) is not None for own in layers])
        scores = np.full(len(candidates), -np.inf)
        if len(fits):
            error = _SMOOTHING / Dmrs(2, length).ports * (self.estimation == "ls")
            noise = 1 + error * (ranks(others).sum() + 1)
            view = schur_complement(self.gram, others / noise**0.5, user, False)
            settings = (
                error,
                noise,
                self.channels.shape[2],
                self.entries[length],
                self.target,
                self.slots,
                Dmrs(2, length).ports,
            )
            groups = np.resize(fits, (-(-len(fits) // _ENTRIES), _ENTRIES))
            found = [
                _throughputs(view, user, candidates[each] / noise**0.5, layers[each], *settings) for each in groups
            ]
            scores[fits] = self.utility.score(np.concatenate(found)[: len(fits)], layers[fits].sum(axis=1))
        return scores

    def schedule(self, blocks: Blocks, configurations: Sequence[Dmrs] = CONFIGURATIONS) -> Schedule | None:
        """With the best DMRS, if any has the ports. Users who can carry no MCS go off, one by one."""
        layers = ranks(blocks)
        options = {dmrs: ports for dmrs in configurations if (ports := assign_ports(dmrs, layers)) is not None}
        if self.estimation == "perfect":  # more ports would only cost symbols
            options = dict(list(options.items())[:1])
        if not options:
            return None
        qualities = {dmrs: self._qualities(blocks, dmrs, ports) for dmrs, ports in options.items()}
        schedules = []
        for dmrs, own in qualities.items():
            found = jax.device_get(best_entries(own, layers, self.entries[dmrs.length], self.target))
            schedules.append(
                Schedule(blocks, dmrs, options[dmrs], found, self.utility.score(found.throughputs, layers.sum()))
            )
        best = max(schedules, key=lambda each: each.score)
        failing = np.flatnonzero((layers > 0) & (best.delivery.throughputs == 0))
        if not len(failing):
            return best
        weakest = failing[qualities[best.dmrs][failing, 0].mean(axis=1).argmin()]
        return self.schedule(with_block(blocks, weakest, 0 * blocks[0]), configurations)

    def _qualities(self, blocks: Blocks, dmrs: Dmrs, ports: Ports) -> Float[np.ndarray, "users qams slots"]:
        (slots, carriers, rx, users, tx), (owners, columns) = self.channels.shape, np.nonzero(np.any(blocks, axis=1))
        width = min(Dmrs(2, 1 + (len(owners) > 6)).ports, blocks.shape[0] * blocks.shape[2])  # two shapes to compile
        precoder = np.zeros((users, tx, width), complex)
        precoder[owners, :, np.arange(len(owners))] = blocks[owners, :, columns]
        sent = (self.channels.reshape(-1, users * tx) @ precoder.reshape(-1, width)).reshape(slots, carriers, rx, width)
        is_contiguous = carriers == SUBCARRIERS * self.prbs
        prbs = self.prbs if is_contiguous else min(self.prbs, 8)
        pilots = Pilots.of(dmrs, sum(ports, ()), width, prbs) if self.estimation == "ls" else None
        # One draw of the estimates says too little about a lone slot.
        sent = sent if is_contiguous else on_subcarriers(sent, prbs)
        sent = sent.repeat(16, axis=0) if slots == 1 else sent
        qualities = np.asarray(layer_qualities(sent, pilots, self.key, is_contiguous))[: len(owners)]
        shares = (np.arange(users)[:, None] == owners[None]) / np.maximum(ranks(blocks), 1)[:, None]
        return np.einsum("ul,lqs->uqs", shares, qualities)


def _spread(count: int, most: int) -> Int[np.ndarray, " picks"]:
    return (2 * np.arange(min(count, most)) + 1) * count // (2 * min(count, most))


@compiled("slots", "ports")
def _throughputs(
    view: tuple[Array, Array, Array],
    user: int,
    candidates: Candidates,
    layers: Int[np.ndarray, "entries users"],
    error: float,
    noise: float,
    rx: int,
    entries: Entries,
    target: Target,
    slots: int,
    ports: int,
) -> Float[Array, "entries users"]:
    """The `view` is at this `noise`. Errors of this variance add to it, and bend the filter in the idle dimensions."""
    errors = errors_of_entries(view, user, candidates)
    errors, streams = errors.reshape(len(layers), -1, errors.shape[3]), errors.shape[2]
    in_use = jnp.argsort(errors.min(axis=2), axis=1)[:, :ports]  # an idle stream's error is one
    errors, total = errors[jnp.arange(len(layers))[:, None], in_use], layers.sum(axis=1)[:, None, None]
    sinrs = jnp.maximum(1 / errors - 1, 0) * noise / (1 + error * total)
    sinrs = sinrs**2 / (sinrs + jnp.maximum(rx - total, 0) * error / (1 + error * total) + 1e-20)
    qualities = stream_qualities([jax.lax.optimization_barrier(jnp.log1p(sinrs))] * 4)
    shares = jax.nn.one_hot(in_use // streams, layers.shape[1]) / jnp.maximum(layers, 1)[:, None]
    qualities = jnp.einsum("elu,qels->euqs", shares, qualities.reshape(4, *in_use.shape, slots, -1).mean(axis=4))
    return best_entries(jax.lax.optimization_barrier(qualities), layers, entries, target).throughputs
