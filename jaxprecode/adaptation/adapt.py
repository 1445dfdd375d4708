"""The choice of every user's streams, modulation, precoder and power, together: from the arguments to a rated plan."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import replaced
from jaxprecode._jax.parallel import single_threaded_blas
from jaxprecode.adaptation.candidates import (
    MOST_BITS,
    MOST_LAYERS,
    Blocks,
    Handset,
    Padded,
    eigenbeams,
    eigenbeams_of_samples,
    of_rank,
    with_block,
)
from jaxprecode.adaptation.choices import Choice, Utility
from jaxprecode.adaptation.moves import admitted
from jaxprecode.adaptation.plan import Plan
from jaxprecode.adaptation.samples import cross_validated
from jaxprecode.adaptation.search import searches
from jaxprecode.adaptation.slots import SlotScorer, SlotSettings, slots_of
from jaxprecode.adaptation.undecoded import Undecoded
from jaxprecode.errors import InputError, option
from jaxprecode.model import limits
from jaxprecode.model.channels import centred
from jaxprecode.model.checks import checked_choice, on_the_host, positive_count
from jaxprecode.model.constellations import Constellation, Modulation, constellation, pseudo_variances
from jaxprecode.model.draws import Source, on_source
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.problem import (
    Problem,
    User,
    effective_weights,
    for_each_user,
    require_decoded,
    require_known_channel,
)
from jaxprecode.model.rate import Rate
from jaxprecode.model.stand_ins import require_uniform
from jaxprecode.model.types import Counts
from jaxprecode.nr.codebook import PORTS, Coherence, PortOrder
from jaxprecode.nr.mcs import TABLES, choose_mcs, mcs_modulation
from jaxprecode.receivers.bicm import Tables, tables_of
from jaxprecode.receivers.bits import bits_per_use
from jaxprecode.receivers.ergodic import Receiver, linear_rate, rate_of_senders
from jaxprecode.receivers.estimation import Estimation

Objective = Literal["sum", "fair"]
# Each user's rate, the standard error of their sum, and each user's rate with each of the table's QAMs.
_Rates = tuple[Float[np.ndarray, " users"], float, Float[np.ndarray, "users qams"]]


@on_the_host("call it outside, and differentiate receiver_rate at its plan")
def adapt(
    problem: Problem,
    key: PRNGKeyArray,
    receiver: Receiver = "lmmse",
    codebook: Literal["nr"] | None = None,
    *,
    objective: Objective = "sum",
    modulations: Sequence[Modulation] | None = None,
    max_streams: Counts | None = None,
    per_antenna: bool = False,
    coherence: Coherence | Sequence[Coherence] = "full",
    full_power: bool = False,
    mcs_table: int = 2,
    on: Source | None = None,
    mesh: Mesh | None = None,
    port_order: PortOrder = "grouped",
    prbs: int | None = None,
    estimation: Estimation | None = None,
    target_bler: float | None = None,
    subcarrier_spacing: float | None = None,
    hold_out: float | None = None,
) -> Plan:
    """Choose ranks, modulations, precoders and powers for the rate behind a receiver. `print` shows the plan.

    On slots, or on one matrix, a plan for "lmmse" maximises the throughput of NR's transport blocks instead, and also
    chooses the MCS and the DMRS. The users' own `streams` and `modulation` are replaced.
    Its shapes depend on the data, so this does not work under `jit`.

    Args:
        problem: the users, with their power limits and weights.
        key: draws channels and starts.
        receiver: as in `receiver_rate`. For "ml", all users together send at most 12 bits in a channel use. A plan
            for "multistage" has no MCS, as each of its levels has a code of its own.
        codebook: "nr" keeps to the uplink codebook of TS 38.211, for one, two or four ports. A short search for
            free precoders then goes on from its best, as a baseline.
        objective: "sum" is Σ μ R. "fair" is proportional fairness, Σ μ log R, which leaves nobody silent.
        modulations: those to choose from. The default is those of the MCS table.
        max_streams: one limit for all, or one for each user.
        per_antenna: whether each antenna may send at most P / N_t.
        coherence: the codebook's subset, "full", "partial" or "non", for all or for each user.
        full_power: whether an entry that leaves ports idle is raised to full power.
        mcs_table: 1 (up to 64-QAM), 2 (up to 256-QAM) or 3 (low rates) of TS 38.214.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the last evaluations among.
        port_order: of the polarisations of four antennas, for a codebook: "grouped" (A A B B) or "interleaved".
        prbs: on slots, the resource blocks that the carriers stand for. The default is a twelfth of the carriers,
            or 6 for under 12 carriers. For a file of paths and delays, it is as many as fit the bandwidth.
        estimation: on slots, "ls", the default, for least squares on the DMRS; or "perfect".
        target_bler: on slots, the most block errors of each user. The default is 0.1.
        subcarrier_spacing: on slots, in kHz, for Mbit/s and the width of a resource block. The default is 30.
        hold_out: on slots, the share of the last ones to keep from the plan, for `simulate_plan`. The default is none.

    Returns:
        The plan, with its rates in bit/s/Hz and its baselines.

    Examples:
        >>> jp.adapt(jp.load_problem("paper", snr_db=5), jax.random.key(0)).modulations
        ('16qam', '16qam')
    """
    checked_choice(receiver, get_args(Receiver), "receiver")
    slots = f"Leave them out, and give slots, which have NR's own, with {option('axes', 'user slot carrier rx tx')}"
    require_known_channel(problem, "adapt", slots)
    is_fair = checked_choice(objective, get_args(Objective), "objective") == "fair"
    if checked_choice(codebook, (None, "nr"), "codebook") is None and (
        coherence != "full" or full_power or port_order != "grouped"
    ):
        raise InputError("coherence, full_power and port_order belong to a codebook: ask for the codebook nr too")
    table = TABLES[checked_choice(mcs_table, tuple(TABLES), "mcs_table")]
    require_uniform([user.modulation for user in problem.users if user.decoded], "adapt")
    alphabets = _alphabets([entry.modulation for entry in table] if modulations is None else modulations, receiver)
    problem = on_source(jax.device_get(problem), on)
    settings = SlotSettings(prbs, estimation, target_bler, subcarrier_spacing, hold_out)
    qams = [alphabet for alphabet in alphabets if mcs_modulation(alphabet) in {entry.modulation for entry in table}]
    is_on_slots = receiver == "lmmse" and bool(qams) and slots_of(problem) is not None
    if not is_on_slots and (given := [name for name, value in settings._asdict().items() if value is not None]):
        raise InputError(
            f"{option(given[0], None)} belongs to a plan on slots. That needs the receiver lmmse, NR's modulations, "
            f"and every user's samples as slots, as with {option('axes', 'user slot carrier rx tx')}"
        )
    if is_on_slots or receiver in ("ml", "multistage"):
        require_decoded(problem, "a plan on slots" if is_on_slots else f"the receiver {receiver}")
    others = Undecoded.of(problem)
    if others.users:
        max_streams = None if max_streams is None else _of_decoded(problem, max_streams, "max_streams")
        coherence = _of_decoded(problem, coherence, "coherence")
        problem = Problem(user for user in problem.users if user.decoded)
    free = _handsets(problem, max_streams, per_antenna, MOST_LAYERS if is_on_slots else limits.TX_ANTENNAS)
    weights = effective_weights(problem)
    if not weights.any():
        raise InputError("no user has both power and weight, so there is nothing to choose")
    if is_fair and receiver == "ml" and np.count_nonzero(weights) * alphabets[0].bits > MOST_BITS:
        raise InputError(f"receiver ml keeps to {MOST_BITS} bits, too few for every user to send; use lmmse or sic")

    if receiver == "multistage":
        streams = sum(handset.most_streams for handset in free)
        limits.require_at_most(
            streams, limits.MULTISTAGE_STREAMS, "streams for the receiver multistage", "Lower max_streams"
        )

    families = [_with_codebooks(problem, free, coherence, full_power, port_order), free] if codebook else [free]

    search_key, rate_key = jax.random.split(key)
    utility = Utility(weights / weights.sum(), is_fair)
    on_slots = SlotScorer(problem, alphabets, table, utility, settings, search_key) if is_on_slots else None
    seen = on_slots.problem if on_slots else problem

    @functools.cache
    def searched(receiver: Receiver) -> list[dict[str, Choice]]:
        with single_threaded_blas():
            if not on_slots:
                return cross_validated(seen, receiver, alphabets, families, utility, search_key, others)
            rng = np.random.default_rng(np.asarray(jax.random.key_data(search_key)).tolist())
            return searches(on_slots, families, eigenbeams_of_samples(on_slots.channels, free), rng)

    @functools.cache
    def planned(receiver: Receiver, has_codebook: bool) -> Plan:
        place = 0 if has_codebook else -1
        handsets, found = families[place], searched(receiver)[place]
        with_mcs = [] if receiver == "multistage" else qams
        rater = _Rater(seen, handsets, alphabets, with_mcs, receiver, objective, mcs_table, rate_key, mesh, others)
        plan = rater.best_plan(found, utility)
        if receiver == "multistage":  # which can do all that sic does
            sic, baselines = planned("sic", has_codebook), plan.baselines
            if utility.of(sic.merits) > utility.of(plan.merits):
                plan = dataclasses.replace(sic, receiver=receiver, mcs=(), converged=plan.converged)
            plan = dataclasses.replace(plan, baselines=baselines | {"sic": sic})
        if has_codebook:
            plan = dataclasses.replace(
                plan, baselines=plan.baselines | {"free": planned(receiver, False)}, port_order=port_order
            )
        return plan

    return others.restored(planned(receiver, codebook is not None))


@dataclasses.dataclass(frozen=True)
class _Rater:
    """From choices to plans. Its rates come from all samples, or from draws that the search has not seen."""

    problem: Problem
    handsets: Sequence[Handset]
    alphabets: Sequence[Constellation]
    qams: Sequence[Constellation]  # those alphabets for which an MCS is chosen
    receiver: Receiver
    objective: str
    mcs_table: int
    key: PRNGKeyArray
    mesh: Mesh | None
    others: Undecoded
    # Baselines often coincide, and a joint receiver's rate takes seconds, so each is rated once.
    known: dict[object, _Rates] = dataclasses.field(default_factory=dict)

    def best_plan(self, found: dict[str, Choice], utility: Utility) -> Plan:
        """With its baselines. With few samples, a simpler plan can be the best once each has lost its optimism."""

        def merit(choice: Choice) -> float:
            plan = self._plan(choice)
            each = zip(plan.tpmi or (), plan.streams, self.handsets, strict=False)
            lacks_entry = any(tpmi is None and streams and handset.tx > 1 for tpmi, streams, handset in each)
            return -np.inf if lacks_entry else utility.of(plan.merits)

        if {"best_ranks", "no_precoding"} <= found.keys():
            found = found | {"best_ranks": max(found["best_ranks"], found["no_precoding"], key=merit)}
        best = max(found.values(), key=merit)
        plan = self._with_mcs_for_every_sender(best) if self.qams and not best.slots else self._plan(best)
        baselines = {name: self._plan(choice) for name, choice in found.items() if name != "adapted"}
        return dataclasses.replace(plan, converged=found.get("adapted", best).converged, baselines=baselines)

    def _with_mcs_for_every_sender(self, choice: Choice) -> Plan:
        """The weakest user without one drops a stream, until none is left. If then nobody sends, nothing changes."""

        def weakest(blocks: Blocks) -> int | None:
            plan = self._plan(choice._replace(blocks=blocks))
            streams, rates = plan.streams, plan.user_rates
            lacking = [user for user, index in enumerate(plan.mcs) if index is None and streams[user]]
            # Fewer streams come before fewer users.
            return min(lacking, key=lambda user: (streams[user] == 1, rates[user] / streams[user]), default=None)

        def strongest(user: int, rank: int) -> Padded:
            channel, handset = self.problem.users[user].channel, self.handsets[user]
            own = of_rank(handset.entries(eigenbeams(channel)), rank)
            channel = centred(channel)
            gains = np.sum(channel.coupling, axis=0) @ np.abs(np.conj(channel.u_tx).T @ own[:, : handset.tx]) ** 2
            return own[gains.sum(axis=1).argmax()]

        plan, blocks, off = self._plan(choice), admitted(choice.blocks, weakest, strongest), []
        for user, streams in enumerate(plan.streams):
            if streams and not blocks[user].any():  # one who went off early may fit now
                if weakest(more := with_block(blocks, user, strongest(user, 1))) is None:
                    blocks = more
                else:
                    off.append(user)
        found = dataclasses.replace(self._plan(choice._replace(blocks=blocks)), switched_off=tuple(off))
        return found if any(found.streams) else plan

    def _plan(self, choice: Choice) -> Plan:
        """A silent user keeps one stream of the smallest alphabet, with a zero precoder."""
        shapes, precoders, users = [], [], []
        for user, padded, modulation in zip(self.problem.users, choice.blocks, choice.modulations, strict=True):
            block = padded[: user.channel.tx] * (user.power > 0)
            shapes.append(block[:, np.any(block, axis=0)] if block.any() else block[:, :1])
            precoders.append(np.sqrt(user.power) * shapes[-1])
            alphabet = self.alphabets[modulation if block.any() else 0]
            users.append(User(user.channel, alphabet, user.power, user.weight, shapes[-1].shape[1]))
        if (case := (choice.blocks.tobytes(), *choice.modulations)) not in self.known:
            self.known[case] = self._rates(precoders, [user.modulation for user in users])
        rates, error, by_qam = self.known[case]
        per_stream = by_qam * (1 - choice.optimism) / np.array([[block.shape[1]] for block in precoders])
        bits = [int(alphabet.bits) for alphabet in self.qams]
        entries = [choose_mcs(dict(zip(bits, own, strict=True)), self.mcs_table) for own in per_stream]
        mcs = choice.mcs or tuple(entry.index if entry else None for entry in entries)
        return Plan(
            problem=Problem(users),
            precoders=tuple(map(jax.device_put, precoders)),
            receiver=self.receiver,
            objective=self.objective,
            user_rates=rates * (1 - choice.optimism),
            standard_error=error,
            optimism=float(rates.sum() * choice.optimism),
            converged=choice.converged,
            tpmi=tuple(map(Handset.tpmi, self.handsets, shapes)) if self.handsets[0].codebook else None,
            mcs=() if self.receiver == "multistage" else mcs,
            mcs_table=self.mcs_table,
            slots=choice.slots,
        )

    def _rates(self, precoders: Sequence[np.ndarray], own: Sequence[Constellation]) -> _Rates:
        if self.receiver in ("ml", "multistage"):
            return self._joint_rates(precoders, own)
        # At the padded shapes, one program serves every plan. A linear filter does not depend on the modulations.
        users, others = (replaced(user, streams=user.channel.tx) for user in self.problem.users), self.others.users
        problem, theirs = replaced(self.problem, users=(*users, *others)), [user.modulation for user in others]
        padded = tuple(np.pad(block, ((0, 0), (0, len(block) - block.shape[1]))) for block in precoders)
        choices = [own, *([qam] * len(own) for qam in self.qams)]
        squares = np.stack([pseudo_variances([*choice, *theirs]) for choice in choices])
        tables = np.stack([tables_of([*choice, *[own[0]] * len(others)]) for choice in choices])  # theirs go unused
        sent = tables, squares if pseudo_variances([*self.alphabets, *theirs]).any() else None
        settings = self.key, self.receiver == "sic", self.mesh
        found = jax.device_get(_linear_rates(problem, padded + self.others.precoders, sent, *settings))
        rates = np.where([block.any() for block in precoders], np.asarray(found.user_rates, float)[:, : len(own)], 0)
        return rates[0], float(found.standard_error[0]), rates[1:].T

    def _joint_rates(self, precoders: Sequence[np.ndarray], own: Sequence[Constellation]) -> _Rates:
        def with_alphabets(alphabets: Sequence[Constellation]) -> Rate:
            each = zip(self.problem.users, alphabets, precoders, strict=True)
            sending = tuple(replaced(user, modulation=sent, streams=block.shape[1]) for user, sent, block in each)
            return rate_of_senders(replaced(self.problem, users=sending), precoders, self.key, self.receiver, self.mesh)

        found, by_qam = with_alphabets(own), np.zeros((len(own), len(self.qams)))
        for user, place in np.ndindex(by_qam.shape):  # one step down at most, which leaves the joint alphabet cheap
            if precoders[user].any() and own[user].bits - 2 <= (qam := self.qams[place]).bits <= own[user].bits:
                by_qam[user, place] = with_alphabets([*own[:user], qam, *own[user + 1 :]]).user_rates[user]
        return np.asarray(found.user_rates), float(found.standard_error), by_qam


@padding_samples
@compiled("cancels", "mesh")
def _linear_rates(
    problem: Problem,
    precoders: Sequence[Any],
    sent: tuple[Tables, Any],
    key: PRNGKeyArray,
    cancels: bool,
    mesh: Mesh | None,
) -> Rate:
    """For each choice of the users' tables and E[d²]."""
    return jax.vmap(lambda table, squares: linear_rate(problem, precoders, table, squares, key, cancels, None, mesh))(
        *sent
    )


def _with_codebooks(
    problem: Problem, handsets: Sequence[Handset], coherence: Any, full_power: bool, order: PortOrder
) -> list[Handset]:
    if full_power and handsets[0].per_antenna:
        raise InputError("full_power and per_antenna exclude each other: full power on some ports exceeds their share")
    for number, handset in enumerate(handsets, 1):
        if handset.tx not in PORTS:
            raise InputError(
                f"user {number}: has {handset.tx} transmit antennas, but the NR codebook here is for 1, 2 or 4 ports; "
                "leave the codebook out for free precoders"
            )
    checked_choice(order, get_args(PortOrder), "port_order")
    subsets = [
        checked_choice(each, get_args(Coherence), "coherence")
        for each in for_each_user(problem, coherence, "coherence")
    ]
    return [handset.with_codebook(subset, full_power, order) for handset, subset in zip(handsets, subsets, strict=True)]


def _of_decoded(problem: Problem, values: Any, field: str) -> list[Any]:
    return list(itertools.compress(for_each_user(problem, values, field), problem.is_decoded))


def _alphabets(given: Sequence[Modulation], receiver: Receiver) -> list[Constellation]:
    """Distinct, and the smallest first."""
    given = [given] if isinstance(given, str | Constellation) else given
    alphabets = sorted(dict.fromkeys(map(constellation, given)), key=lambda alphabet: alphabet.bits)
    require_uniform(alphabets, "adapt")
    if not alphabets:
        raise InputError("modulations is empty: name at least one")
    bits_per_use(
        tuple(alphabet for alphabet in alphabets if receiver in ("ml", "multistage") or not alphabet.is_gaussian)
    )
    return alphabets


def _handsets(problem: Problem, max_streams: Any, per_antenna: bool, layers: int) -> list[Handset]:
    antennas = [user.channel.tx for user in problem.users]
    limits.require_at_most(len(antennas) * max(antennas), limits.ADAPTED_ANTENNAS, "users × transmit antennas to adapt")
    wanted = antennas if max_streams is None else for_each_user(problem, max_streams, "max_streams")
    most = [min(positive_count(count, "max_streams"), tx, layers) for count, tx in zip(wanted, antennas, strict=True)]
    return [Handset(tx, own, per_antenna, (max(antennas), max(most))) for tx, own in zip(antennas, most, strict=True)]
