"""The throughput of NR's transport blocks on slots, as a score for the search.

Each slot gives the chance that a block fails, and many slots then give the best MCS.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.block_errors import Entries, layer_qualities, stream_qualities
from jaxprecode.adaptation.candidates import Blocks, Candidates, ranks, with_block
from jaxprecode.adaptation.choices import Choice, Scorer, Utility
from jaxprecode.adaptation.linear_scores import (
    LinearScorer,
    SchurComplement,
    clipped,
    errors_of_entries,
    in_groups,
    joint_channels,
    schur_complement,
)
from jaxprecode.adaptation.moves import admitted
from jaxprecode.adaptation.plan import SlotPlan
from jaxprecode.errors import InputError, option
from jaxprecode.model import limits
from jaxprecode.model.checks import checked_choice, finite_array, positive_count
from jaxprecode.model.constellations import Constellation, constellation
from jaxprecode.model.precision import single_precision_for
from jaxprecode.model.problem import Problem
from jaxprecode.nr.dmrs import CONFIGURATIONS, SUBCARRIERS, Dmrs, Ports, assign_ports
from jaxprecode.nr.mcs import Mcs, TransportBlock, mcs_modulation
from jaxprecode.receivers.bicm import tables_of
from jaxprecode.receivers.estimation import Estimation

Slots = Complex[np.ndarray, "slots carriers rx tx"]
_SIGMAS = 0.5  # standard errors of a block error rate are kept below its target
_SEARCH_SLOTS, _SEARCH_CARRIERS = 128, 8
_ENTRIES = 8  # candidates in one call
_SMOOTHING = 0.65  # the share of the estimates' noise that interpolation leaves
_LEAST_FILLED = 0.75  # of a band, by its resource blocks. NR's widest guard bands leave 0.79
_FAST_CHANGE = 0.1  # (2π Δf τ)², for subcarriers of 30 kHz and delays τ of 1.7 µs


class SlotSettings(NamedTuple):
    """As `adapt` takes them, where None is the default."""

    prbs: int | None = None
    estimation: Estimation | None = None
    target_bler: float | None = None
    subcarrier_spacing: float | None = None
    hold_out: float | None = None


class Target(NamedTuple):
    block_error_rate: float
    slots: float  # how many independent ones were seen. A fixed channel has infinitely many


class Delivery(NamedTuple):
    """Each user's best MCS. Where none meets the target, its throughput is zero."""

    throughputs: Float[Array, "*users"]
    entries: Int[Array, "*users"]
    block_error_rates: Float[Array, "*users"]


class SlotScorer(LinearScorer):
    """A response takes a quick model, and `scored` the real estimator. The slope is that of the mean rate."""

    dmrs_lengths = (1, 2)
    pads = False  # a block error rate is no mean of rates
    alone = Scorer.alone  # by the throughput, not by the rate

    def __init__(
        self,
        problem: Problem,
        alphabets: Sequence[Constellation],
        table: Sequence[Mcs],
        utility: Utility,
        settings: SlotSettings,
        key: PRNGKeyArray,
    ) -> None:
        self.problem, self.held_out = _split(problem, _within(settings.hold_out, 0, "hold_out", -1e-9, 1))
        slots = slots_of(self.problem) or []
        count, carriers = slots[0].shape[:2]
        self.spacing = _within(settings.subcarrier_spacing, 30, "subcarrier_spacing, in kHz,", 1, 1000)
        self.prbs = _resource_blocks(problem, carriers, settings.prbs, self.spacing)
        self.estimation = checked_choice(settings.estimation or "ls", get_args(Estimation), "estimation")
        self.target = Target(_within(settings.target_bler, 0.1, "target_bler", 0, 1), _independent_slots(slots))
        _doubt_few_slots(count, self.target)
        if self.estimation == "ls" and carriers == SUBCARRIERS * self.prbs:
            _doubt_distant_carriers(slots)

        self.modulations = [mcs_modulation(alphabet) for alphabet in alphabets]
        self.schemes = [mcs for mcs in table if mcs.modulation in self.modulations]
        self.entries = {length: Entries.of(self.schemes, self.prbs, length) for length in self.dmrs_lengths}
        self.channels, self.key = joint_channels(self.problem, slots), key
        self.predictions: dict[tuple[bytes, int | None], tuple[Choice, int | None]] = {}
        self.responses: dict[tuple[bytes, int, int], dict[bytes, float]] = {}
        most = max(min(_SEARCH_CARRIERS, 2**21 // (_SEARCH_SLOTS * math.prod(self.channels.shape[3:]) ** 2)), 1)
        searched = self.channels[np.ix_(_spread(count, _SEARCH_SLOTS), _spread(carriers, most))]
        self.searched_slots = len(searched)
        with jax.enable_x64(False):  # ample for ranking, and twice as quick
            super().__init__([clipped(np.concatenate(searched))], tables_of([constellation("256qam")]), utility, False)

    def has_ports_for(self, layers: Int[np.ndarray, " users"], length: int = 2) -> bool:
        return assign_ports(Dmrs(2, length), layers) is not None

    @jax.enable_x64(False)
    def slope(self, choice: Choice) -> tuple[float, Blocks]:
        return super().slope(choice)

    @jax.enable_x64(False)
    def respond(self, choice: Choice, user: int, candidates: Candidates) -> Choice:
        """Ranks without ports have no score. Scores are kept, as a search often comes back to a choice."""
        others, length = with_block(choice.blocks, user, 0 * candidates[0]), choice.dmrs_length or 1
        known = self.responses.setdefault((others.tobytes(), user, length), {})
        names = [block.tobytes() for block in candidates]
        if new := [place for place, name in enumerate(names) if name not in known]:
            found = self._quick_scores(others, user, candidates[new], length)
            known.update(zip((names[place] for place in new), found, strict=True))
        scores = np.array([known[name] for name in names])
        if scores.max() == -np.inf:
            return choice._replace(score=-np.inf)
        return choice._replace(blocks=with_block(others, user, candidates[scores.argmax()]), score=scores.max())

    def _quick_scores(
        self, others: Blocks, user: int, candidates: Candidates, length: int
    ) -> Float[np.ndarray, " entries"]:
        """Estimation errors count as noise here."""
        layers = np.where(np.arange(len(others)) == user, ranks(candidates)[:, None], ranks(others))
        fits = np.flatnonzero([self.has_ports_for(own, length) for own in layers])
        scores = np.full(len(candidates), -np.inf)
        if not len(fits):
            return scores
        ports = Dmrs(2, length).ports
        error = _SMOOTHING / ports * (self.estimation == "ls")
        noise = 1 + error * (ranks(others).sum() + 1)
        view = schur_complement(self.grams[0], others / noise**0.5, user, False)
        link = error, noise, self.problem.rx, self.entries[length], self.target, self.searched_slots, ports

        def of_group(group: Int[np.ndarray, " entries"]) -> Float[Array, "entries users"]:
            return _quick_throughputs(view, user, candidates[group] / noise**0.5, layers[group], *link)

        scores[fits] = self.utility.score(in_groups(of_group, fits, _ENTRIES), layers[fits].sum(axis=1))
        return scores

    def scored(self, blocks: Blocks, like: Choice | None = None) -> Choice:
        """Users who can carry no MCS go off, the weakest first."""

        def predicted(blocks: Blocks) -> tuple[Choice, int | None]:
            case = blocks.tobytes(), like.dmrs_length if like else None
            if case not in self.predictions:
                self.predictions[case] = self._predicted(blocks, case[1])
            return self.predictions[case]

        return predicted(admitted(blocks, lambda blocks: predicted(blocks)[1], lambda *_: 0 * blocks[0]))[0]

    def _predicted(self, blocks: Blocks, length: int | None) -> tuple[Choice, int | None]:
        """With the best DMRS of this length, or of any; and the weakest sender without an MCS, if there is one."""
        layers = ranks(blocks)
        assigned = {dmrs: assign_ports(dmrs, layers) for dmrs in CONFIGURATIONS if length in (None, dmrs.length)}
        options = [(dmrs, ports) for dmrs, ports in assigned.items() if ports is not None]
        if self.estimation == "perfect":  # more ports would only cost symbols
            options = options[:1]
        found = [self._with_dmrs(blocks, dmrs, ports) for dmrs, ports in options]
        return max(found, key=lambda each: each[0].score, default=(Choice(blocks, 0 * layers), None))

    def _with_dmrs(self, blocks: Blocks, dmrs: Dmrs, ports: Ports) -> tuple[Choice, int | None]:
        layers, qualities = ranks(blocks).tolist(), self._qualities(blocks, dmrs, ports)
        entries = self.entries[dmrs.length]
        fails = np.array([entries.failures(own, rank, dmrs) for own, rank in zip(qualities, layers, strict=True)])
        found = jax.device_get(_best_entries(fails, entries.throughputs[layers], self.target))
        schemes = [self.schemes[entry] if rank else None for entry, rank in zip(found.entries, layers, strict=True)]
        users = list(zip(schemes, layers, found.block_error_rates.tolist(), strict=True))
        slots = SlotPlan(
            user_throughputs=np.asarray(found.throughputs, float),
            block_error_rates=tuple(share if mcs else None for mcs, _, share in users),
            transport_block_sizes=tuple(
                TransportBlock.of(mcs, rank, self.prbs, dmrs).size if mcs else 0 for mcs, rank, _ in users
            ),
            dmrs=dmrs,
            dmrs_ports=ports,
            prbs=self.prbs,
            estimation=self.estimation,
            target_bler=self.target.block_error_rate,
            subcarrier_spacing=self.spacing,
            held_out=self.held_out,
        )
        modulations = np.array([self.modulations.index(mcs.modulation) if mcs else 0 for mcs in schemes])
        score = self.utility.score(found.throughputs, sum(layers))
        choice = Choice(
            blocks, modulations, score, mcs=tuple(mcs.index if mcs else None for mcs in schemes), slots=slots
        )
        failing = [user for user, rank in enumerate(layers) if rank and not found.throughputs[user]]
        return choice, min(failing, key=lambda user: qualities[user, 0].mean(), default=None)

    def _qualities(self, blocks: Blocks, dmrs: Dmrs, ports: Ports) -> Float[np.ndarray, "users qams draws times picks"]:
        (slots, carriers, rx, users, tx), (owners, columns) = self.channels.shape, np.nonzero(np.any(blocks, axis=1))
        width = min(Dmrs(2, 1 + (len(owners) > 6)).ports, blocks.shape[0] * blocks.shape[2])  # two shapes to compile
        precoder = np.zeros((users, tx, width), complex)
        precoder[owners, :, np.arange(len(owners))] = blocks[owners, :, columns]
        sent = (self.channels.reshape(-1, users * tx) @ precoder.reshape(-1, width)).reshape(slots, carriers, rx, width)
        with single_precision_for(self.problem):
            qualities = layer_qualities(sent, dmrs, sum(ports, ()), self.prbs, self.estimation, self.key)
        shares = (np.arange(users)[:, None] == owners[None]) / np.maximum(ranks(blocks), 1)[:, None]
        return np.tensordot(shares, qualities, 1)


@compiled()
def _best_entries(
    fails: Float[Any, "*users entries draws"], bits: Float[Any, "*users entries"], target: Target
) -> Delivery:
    """A later slot is worse than all n seen ones with a chance of 1 / (n + 1), and their mean has an error too."""
    unseen = jnp.minimum(1 / (target.slots + 1), 0.9 * target.block_error_rate)
    seen = fails.mean(axis=-1)
    error = jnp.sqrt(jnp.maximum(jnp.mean(fails**2, axis=-1) - seen**2, 0) / jnp.minimum(target.slots, fails.shape[-1]))
    expected = seen + (1 - seen) * unseen
    delivered = jnp.where(expected + _SIGMAS * error <= target.block_error_rate, bits * (1 - expected), 0)
    best = delivered.argmax(axis=-1)
    return Delivery(delivered.max(axis=-1), best, jnp.take_along_axis(expected, best[..., None], axis=-1)[..., 0])


@compiled("slots", "ports")
def _quick_throughputs(
    view: SchurComplement,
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
    qualities = stream_qualities(lax.optimization_barrier(jnp.log1p(sinrs)))
    shares = jax.nn.one_hot(in_use // streams, layers.shape[1]) / jnp.maximum(layers, 1)[:, None]
    qualities = jnp.einsum("elu,qels->euqs", shares, qualities.reshape(4, *in_use.shape, slots, -1).mean(axis=4))
    fails = entries.even_failures(lax.optimization_barrier(qualities), layers)
    return _best_entries(fails, jnp.asarray(entries.throughputs)[layers], target).throughputs


def slots_of(problem: Problem) -> list[Slots] | None:
    """Each user's, if all have slots or one matrix."""
    slots = []
    for user in problem.users:
        samples, carriers = user.channel.samples, user.channel.carriers
        if samples is None or not (carriers or len(samples) == 1):
            return None
        slots.append(np.asarray(samples).reshape(-1, carriers or 1, *samples.shape[1:]))
    return slots


def _split(problem: Problem, share: float) -> tuple[Problem, Problem | None]:
    """The earlier slots, and this share of the later ones. A fixed channel is its own future."""
    slots = slots_of(problem) or []
    if len({own.shape[:2] for own in slots}) > 1:
        sizes = ", ".join("{} × {}".format(*own.shape[:2]) for own in slots)
        raise InputError(f"users share their slots, so each needs equally many slots and carriers; they have {sizes}")
    count, carriers = slots[0].shape[:2]
    held = min(round(share * count), count - 1) * carriers

    def part(rows: slice) -> Problem:
        users = (
            replaced(user, channel=replaced(user.channel, samples=np.asarray(user.channel.samples)[rows]))
            for user in problem.users
        )
        return replaced(problem, users=tuple(users))

    if not held:
        return problem, problem if count * carriers == 1 else None
    return part(np.s_[:-held]), part(np.s_[-held:])


def _resource_blocks(problem: Problem, carriers: int, given: int | None, spacing: float) -> int:
    """Where the carriers span a known band, the blocks must fill it, at this spacing in kHz."""
    if given is not None:
        limits.require_at_most(given := positive_count(given, "prbs"), limits.RESOURCE_BLOCKS, "resource blocks")
    bands = sorted({user.channel.bandwidth for user in problem.users if user.channel.bandwidth})
    if not bands:
        return given or (min(round(carriers / SUBCARRIERS), limits.RESOURCE_BLOCKS) if carriers >= SUBCARRIERS else 6)
    spans = " and ".join(f"{band / 1e6:g}" for band in bands)
    if len(bands) > 1:
        raise InputError(f"users share their resource blocks, but their paths were summed over {spans} MHz")
    room = bands[0] / (SUBCARRIERS * spacing * 1e3) + 1e-6
    prbs = given or int(np.clip(room, 1, limits.RESOURCE_BLOCKS))
    if not _LEAST_FILLED * room <= prbs <= room:
        megahertz = f"{prbs * SUBCARRIERS * spacing / 1e3:.10g}"
        raise InputError(
            f"the paths were summed over {spans} MHz, but {prbs} resource block{'s' * (prbs > 1)} at {spacing:g} kHz "
            f"would span {megahertz} MHz. Give {option('bandwidth', megahertz + 'MHz')}, "
            f"or the {option('prbs', None)} and {option('subcarrier_spacing', None)} that fill the band"
        )
    return prbs


def _independent_slots(samples: Sequence[Slots]) -> float:
    """The slots over their correlation time, as the users' received powers show it. One matrix is a fixed channel."""
    powers = np.array([np.mean(np.abs(own) ** 2, axis=(1, 2, 3)) for own in samples])
    slots, varying = powers.shape[1], powers.std(axis=1) > 1e-6 * powers.mean(axis=1)
    if samples[0].shape[:2] == (1, 1):
        return math.inf
    if not varying.any():
        return slots
    centred = (powers - powers.mean(axis=1, keepdims=True))[varying] / powers.std(axis=1)[varying, None]
    correlation = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * slots)) ** 2).mean(axis=0)[1:slots] / slots
    return slots / (1 + 2 * np.sum(correlation * np.cumprod(correlation > 0.2)))


def _doubt_few_slots(count: int, target: Target) -> None:
    # So many slots without a failure show the target, with 95 % confidence.
    needed = math.ceil(math.log(0.05) / math.log1p(-target.block_error_rate))
    if target.slots < needed:
        warnings.warn(
            f"too few slots to judge a block error rate of {100 * target.block_error_rate:g} %: that needs {needed} "
            f"independent ones, and these {count} are worth {target.slots:.0f}. Later slots may miss it",
            stacklevel=3,
        )


def _doubt_distant_carriers(slots: Sequence[Slots]) -> None:
    change = max(np.mean(np.abs(np.diff(own, axis=1)) ** 2) / np.mean(np.abs(own) ** 2) for own in slots)
    if change > _FAST_CHANGE:
        warnings.warn(
            f"the carriers are taken as neighbouring subcarriers, but the channel changes by {change:.0%} of its power "
            "from one to the next, which least squares cannot follow. If they lie further apart, give the resource "
            f"blocks that they span, as in {option('prbs', slots[0].shape[1])}",
            stacklevel=3,
        )


def _spread(count: int, most: int) -> Int[np.ndarray, " picks"]:
    return (2 * np.arange(min(count, most)) + 1) * count // (2 * min(count, most))


def _within(value: float | None, default: float, field: str, low: float, high: float) -> float:
    number = default if value is None else float(finite_array(value, field, 0, float))
    if not low < number < high:
        raise InputError(f"{field} must lie between {low:z.0f} and {high:g}, not {number:g}")
    return number
