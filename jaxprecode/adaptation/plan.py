"""What `adapt` returns."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxprecode.adaptation.choice import ranks
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.nr.codebook import PortOrder
from jaxprecode.nr.dmrs import SUBCARRIERS, SYMBOLS, Dmrs, Ports
from jaxprecode.receivers.ergodic import Receiver
from jaxprecode.receivers.estimation import Estimation


class Baselines(Mapping[str, "Plan"]):
    """Plans by name. One that is given as a function is made when it is first asked for."""

    def __init__(self, plans: Mapping[str, "Plan | Callable[[], Plan]"]) -> None:
        self._plans = dict(plans)

    def __getitem__(self, name: str) -> "Plan":
        plan = self._plans[name]
        self._plans[name] = plan = plan() if callable(plan) else plan
        return plan

    def __contains__(self, name: object) -> bool:
        return name in self._plans

    def __iter__(self) -> Iterator[str]:
        return iter(self._plans)

    def __len__(self) -> int:
        return len(self._plans)


@dataclasses.dataclass(frozen=True, eq=False)
class SlotPlan:
    """What a plan on slots adds. Throughput is in bits per resource element of the whole slot, DMRS included.

    Attributes:
        user_throughputs: what is expected to arrive on later slots.
        block_error_rates: likewise. It is None for a user who is off.
        transport_block_sizes: the data bits that each user sends in a slot.
        dmrs: its `type` and `length`.
        dmrs_ports: one for each layer of each user, from 0.
        prbs: the resource blocks that all users share.
        estimation: "ls" or "perfect".
        target_bler: what no user's block error rate should exceed.
        subcarrier_spacing: in kHz.
        held_out: the users with the later slots, which the plan has not seen, if any.
    """

    user_throughputs: Float[np.ndarray, " users"]
    block_error_rates: tuple[float | None, ...]
    transport_block_sizes: tuple[int, ...]
    dmrs: Dmrs
    dmrs_ports: Ports
    prbs: int
    estimation: Estimation
    target_bler: float
    subcarrier_spacing: float
    held_out: Problem | None

    @property
    def throughput(self) -> float:
        return float(self.user_throughputs.sum())

    def megabits(self, throughput: float) -> float:
        """A throughput in Mbit/s, if every slot is an uplink slot."""
        return throughput * SYMBOLS * SUBCARRIERS * self.prbs * self.subcarrier_spacing / 15 / 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What each user sends. Rates are in bit/s/Hz, behind `receiver`.

    Attributes:
        problem: the users, with the chosen streams and modulations. Their powers are still the limits.
        precoders: one (tx, streams) array for each. That of a silent user is one column of zeros.
        user_rates: what to expect on channels that the search has not seen.
        standard_error: of the Monte Carlo, in the sum.
        optimism: how much higher the sum is on the samples that it was tuned on.
        converged: whether the search came to rest.
        tpmi: with a codebook, each user's entry among those of its rank. It is None for silence or one antenna.
        mcs: each user's index in `mcs_table`, for a block error rate of 10 %, or None if no entry fits. Its
            modulation can be lower than the one with the best rate, as the tables pair each with high code rates.
        baselines: other plans, each with its best modulations: "no_precoding" on all antennas, "best_ranks"
            without precoding, and "eigenbeams" with their best ranks. With a codebook, the last two give way to
            "codebook_alone", where each user chooses for itself, and "free", which is searched for on first use.
            For the receiver "multistage", "sic" is the plan for that receiver.
        slots: on slots, the DMRS, the block sizes and the throughput, which is then what the plan maximises.
        port_order: that of the codebook.
        switched_off: the users, from 0, who are silent because they could carry no MCS.
    """

    problem: Problem
    precoders: Precoders
    receiver: Receiver
    objective: str
    user_rates: Float[np.ndarray, " users"]
    standard_error: float
    optimism: float
    converged: bool
    tpmi: tuple[int | None, ...] | None = None
    mcs: tuple[int | None, ...] = ()
    mcs_table: int = 2
    baselines: Mapping[str, "Plan"] = dataclasses.field(default_factory=dict)
    slots: SlotPlan | None = None
    port_order: PortOrder = "grouped"
    switched_off: tuple[int, ...] = ()

    @property
    def sum_rate(self) -> float:
        return float(self.user_rates.sum())

    @property
    def weighted_sum_rate(self) -> float:
        return float(self.user_rates @ [float(user.weight) for user in self.problem.users])

    @property
    def merits(self) -> Float[np.ndarray, " users"]:
        """What the objective weighs: each user's throughput on slots, and otherwise its rate."""
        return self.user_rates if self.slots is None else self.slots.user_throughputs

    @property
    def streams(self) -> tuple[int, ...]:
        """Zero for a user who is best left silent."""
        return tuple(int(ranks(np.asarray(block))) for block in self.precoders)

    @property
    def modulations(self) -> tuple[str | None, ...]:
        pairs = zip(self.problem.users, self.streams, strict=True)
        return tuple(user.modulation.name if streams else None for user, streams in pairs)

    @property
    def power_shares(self) -> tuple[float, ...]:
        """The share of its power limit that each user spends."""
        pairs = zip(self.problem.users, self.precoders, strict=True)
        return tuple(float(np.linalg.norm(np.asarray(block)) ** 2 / (user.power or 1)) for user, block in pairs)

    def __str__(self) -> str:
        from jaxprecode.reports.plan import plan_section  # the one import against the layers, so that `print` works

        return str(plan_section(self))
