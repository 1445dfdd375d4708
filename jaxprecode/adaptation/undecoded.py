"""Undecoded users behind a linear filter, to which they are coloured noise that changes with each channel draw.

The search sees only the decoded users, on draws that are whitened one by one.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Complex

from jaxprecode.adaptation.plan import Plan
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.problem import Precoders, Problem, User


class Undecoded(NamedTuple):
    """Of one problem."""

    users: tuple[User, ...]
    precoders: Precoders
    is_decoded: Any  # for every user of that problem

    @classmethod
    def of(cls, problem: Problem) -> Self:
        places = np.flatnonzero(~problem.is_decoded)
        plain = jax.device_get(no_precoding(problem)) if len(places) else ()
        return cls(tuple(problem.users[k] for k in places), tuple(plain[k] for k in places), problem.is_decoded)

    def whitened(self, draws: Sequence[Complex[np.ndarray, "count rx tx"]]) -> Sequence[np.ndarray]:
        """The decoded users' channels, from theirs followed by those of these users."""
        if not self.users:
            return draws
        own, others = draws[: -len(self.users)], draws[-len(self.users) :]
        heard = np.concatenate([h.astype(complex) @ b for h, b in zip(others, self.precoders, strict=True)], axis=2)
        factor = np.linalg.cholesky(np.eye(heard.shape[1]) + heard @ heard.conj().mT)
        return [np.linalg.solve(factor, channels) for channels in own]

    def restored(self, plan: Plan) -> Plan:
        """With these users in their places, and in those of every baseline."""
        if not self.users:
            return plan

        def merged(own: Any, others: Any = None) -> Any:
            sources = itertools.repeat(None) if others is None else iter(others), iter(own)
            return tuple(next(sources[int(is_decoded)]) for is_decoded in self.is_decoded)

        return dataclasses.replace(
            plan,
            problem=Problem(merged(plan.problem.users, self.users)),
            precoders=merged(plan.precoders, self.precoders),
            user_rates=np.array(merged(plan.user_rates, np.zeros(len(self.users)))),
            tpmi=plan.tpmi and merged(plan.tpmi),
            mcs=merged(plan.mcs),
            baselines={name: self.restored(each) for name, each in plan.baselines.items()},
            switched_off=tuple(np.flatnonzero(self.is_decoded)[list(plan.switched_off)].tolist()),
        )
