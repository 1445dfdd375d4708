"""The gap between users' SNRs: kept on request, and never levelled without a word."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxprecode.errors import option
from jaxprecode.model.problem import Problem, User, snr_gap_db

_CHANCE_GAIN_DB = 1.0  # samples of equal channels may differ so much
_ROUNDING_DB = 0.05


def at_equal_powers(users: Sequence[User]) -> list[User]:
    """Users who had one SNR. The strongest keeps it, and the others fall by their path loss."""
    power: Any = min((user.power for user in users), default=0)
    return [dataclasses.replace(user, power=power) for user in users]


def with_path_loss(users: Sequence[User], is_levelled: Sequence[bool], keep_gap: bool) -> list[User]:
    """For users of whom some were set to a common SNR only because they had none of their own.

    Undecoded ones then send at the strongest served user's power, so that their path loss stays. To `keep_gap`, all do.
    """
    served = [user for user, is_open in zip(users, is_levelled, strict=True) if is_open and user.decoded]
    strongest = max(
        served or [user for user in users if user.decoded],
        key=lambda user: (round(float(user.snr_db), 6), float(user.channel.gain)),
    )
    return [
        dataclasses.replace(user, power=strongest.power) if is_open and (keep_gap or not user.decoded) else user
        for user, is_open in zip(users, is_levelled, strict=True)
    ]


def path_loss_notes(users: Sequence[User]) -> list[str]:
    """For users who are all set to one SNR."""
    gains = [10 * math.log10(user.channel.gain) for user in users if user.decoded]
    gap = max(gains, default=0) - min(gains, default=0)
    note = f"the users' channel gains differ by {gap:.1f} dB, but their powers level them to one SNR; {_advice()}"
    return [note] if gap > _CHANCE_GAIN_DB else []


def levelling_notes(problem: Problem) -> list[str]:
    """For users with SNRs of their own, who are about to be set to one."""
    gap = snr_gap_db(problem)
    size = f"by {gap:.1f} dB" if math.isfinite(gap) else "as some have no power"
    return [f"the users' SNRs differ {size}, but are levelled to one SNR; {_advice()}"] if gap > _ROUNDING_DB else []


def _advice() -> str:
    return f"{option('keep_gap')} keeps the gap"
