"""Who sends, where the best rates leave some users below every MCS."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxprecode.adaptation.candidates import Handset, eigenbeams
from jaxprecode.adaptation.choice import Choice, ranks, with_block
from jaxprecode.adaptation.cross_validation import Validated
from jaxprecode.adaptation.plan import Plan
from jaxprecode.adaptation.rating import Rater


def with_mcs_for_every_sender(plan: Plan, rater: Rater, handsets: Sequence[Handset]) -> Plan:
    """The weakest such user drops a stream, until none is left. If then nobody sends, the plan stays as it is."""
    users = plan.problem.users
    blocks = np.stack(
        [
            own.candidates([np.asarray(block) / np.sqrt(user.power or 1)])[1]
            for own, block, user in zip(handsets, plan.precoders, users, strict=True)
        ]
    )
    modulations = np.array([rater.alphabets.index(user.modulation) for user in users])
    optimism, rater = (
        plan.optimism / (plan.sum_rate + plan.optimism or 1),
        dataclasses.replace(rater, places=np.arange(len(users))),
    )

    def failing(found: Plan) -> list[int]:
        return [user for user, index in enumerate(found.mcs) if index is None and found.streams[user]]

    def rated(blocks: np.ndarray) -> Plan:
        return rater.plan(Validated(Choice(blocks, modulations), optimism, plan.converged))

    def strongest(user: int, rank: int) -> np.ndarray:
        channel, handset = users[user].channel, handsets[user]
        own = rater.codebooks[user].candidates() if rater.codebooks else handset.beams(eigenbeams(channel))
        own = own[ranks(own) == rank]
        gains = np.sum(channel.coupling, axis=0) @ np.abs(np.conj(channel.u_tx).T @ own[:, : handset.tx]) ** 2
        return own[gains.sum(axis=1).argmax()]

    found = plan
    while lacking := failing(found):  # fewer streams come before fewer users
        user = min(lacking, key=lambda user: (found.streams[user] == 1, found.user_rates[user] / found.streams[user]))
        found = rated(blocks := with_block(blocks, user, strongest(user, found.streams[user] - 1)))
    for user in range(len(users)):  # one who went off early may fit now
        if plan.streams[user] and not found.streams[user]:
            trial = rated(more := with_block(blocks, user, strongest(user, 1)))
            if not failing(trial):
                found, blocks = trial, more
    off = tuple(user for user in range(len(users)) if plan.streams[user] and not found.streams[user])
    return dataclasses.replace(found, switched_off=off) if any(found.streams) and found is not plan else plan
