"""From what the search found to a plan: in the users' own order and powers, with its rates and MCS."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import replaced
from jaxprecode.adaptation.candidates import Codebook
from jaxprecode.adaptation.cross_validation import Validated
from jaxprecode.adaptation.plan import Plan
from jaxprecode.model.constellations import Constellation
from jaxprecode.model.problem import Problem, User
from jaxprecode.nr.mcs import TABLES, choose_mcs, mcs_modulation
from jaxprecode.receivers.bicm import Tables, tables_of
from jaxprecode.receivers.ergodic import Receiver, ReceiverRate, linear_rate, rate_of_senders

# Each user's rate, the standard error of their sum, and each user's rate with each of the table's QAMs.
_Rates = tuple[Float[np.ndarray, " users"], float, Float[np.ndarray, "users qams"]]


@dataclasses.dataclass(frozen=True)
class Rater:
    """Its rates come from all samples, or from draws that the search has not seen."""

    problem: Problem
    places: Int[np.ndarray, " users"]  # where each user stood in the search
    alphabets: Sequence[Constellation]
    receiver: Receiver
    objective: str
    codebooks: Sequence[Codebook] | None
    mcs_table: int
    key: PRNGKeyArray
    mesh: Mesh | None

    def plans(self, found: Mapping[str, Validated]) -> dict[str, Plan]:
        """Baselines often coincide, and a joint receiver's rate takes seconds, so each is rated once."""

        def content(tuned: Validated) -> object:
            return tuned.choice.blocks.tobytes(), tuple(tuned.choice.modulations), tuned.optimism, tuned.converged

        distinct = {content(tuned): tuned for tuned in found.values()}
        rated = {each: self.plan(tuned) for each, tuned in distinct.items()}
        return {name: rated[content(tuned)] for name, tuned in found.items()}

    def plan(self, tuned: Validated) -> Plan:
        """A silent user keeps one stream of the smallest alphabet, with a zero precoder."""
        shapes, precoders, users = [], [], []
        for user, place in zip(self.problem.users, self.places, strict=True):
            block = tuned.choice.blocks[place, : user.channel.tx] * (user.power > 0)
            shapes.append(block[:, np.any(block, axis=0)] if block.any() else block[:, :1])
            precoders.append(np.sqrt(user.power) * shapes[-1])
            alphabet = self.alphabets[tuned.choice.modulations[place] if block.any() else 0]
            users.append(User(user.channel, alphabet, user.power, user.weight, shapes[-1].shape[1]))
        rates, error, by_qam = self._rates(precoders, [user.modulation for user in users])
        per_stream = by_qam * (1 - tuned.optimism) / np.array([[block.shape[1]] for block in precoders])
        bits = [int(alphabet.bits) for alphabet in self.qams]
        entries = [choose_mcs(dict(zip(bits, own, strict=True)), self.mcs_table) for own in per_stream]
        return Plan(
            problem=Problem(users),
            precoders=tuple(map(jax.device_put, precoders)),
            receiver=self.receiver,
            objective=self.objective,
            user_rates=rates * (1 - tuned.optimism),
            standard_error=error,
            optimism=float(rates.sum() * tuned.optimism),
            converged=tuned.converged,
            tpmi=tuple(map(Codebook.tpmi, self.codebooks, shapes)) if self.codebooks else None,
            mcs=() if self.receiver == "multistage" else tuple(entry.index if entry else None for entry in entries),
            mcs_table=self.mcs_table,
        )

    def is_allowed(self, plan: Plan) -> bool:
        """Whether every user who needs a codebook entry has one."""
        each = zip(plan.tpmi or (), plan.streams, self.problem.users, strict=False)
        return all(tpmi is not None or not streams or user.channel.tx == 1 for tpmi, streams, user in each)

    @property
    def qams(self) -> list[Constellation]:
        """The allowed alphabets that the MCS table has."""
        names = {entry.modulation for entry in TABLES[self.mcs_table]}
        has_mcs = self.receiver != "multistage"
        return [alphabet for alphabet in self.alphabets if has_mcs and mcs_modulation(alphabet) in names]

    def _rates(self, precoders: Sequence[np.ndarray], own: Sequence[Constellation]) -> _Rates:
        if self.receiver in ("ml", "multistage"):
            return self._joint_rates(precoders, own)
        # At the padded shapes, one program serves every plan. A linear filter does not depend on the modulations.
        users = self.problem.users
        problem = replaced(self.problem, users=tuple(replaced(user, streams=user.channel.tx) for user in users))
        padded = tuple(np.pad(block, ((0, 0), (0, len(block) - block.shape[1]))) for block in precoders)
        tables = np.stack([tables_of(each) for each in (own, *([qam] * len(own) for qam in self.qams))])
        found = jax.device_get(_linear_rates(problem, padded, tables, self.key, self.receiver == "sic", self.mesh))
        rates = np.where([block.any() for block in precoders], np.asarray(found.user_rates, float), 0)
        return rates[0], float(found.standard_error[0]), rates[1:].T

    def _joint_rates(self, precoders: Sequence[np.ndarray], own: Sequence[Constellation]) -> _Rates:
        def with_alphabets(alphabets: Sequence[Constellation]) -> ReceiverRate:
            each = zip(self.problem.users, alphabets, precoders, strict=True)
            sending = tuple(replaced(user, modulation=sent, streams=block.shape[1]) for user, sent, block in each)
            return rate_of_senders(replaced(self.problem, users=sending), precoders, self.key, self.receiver, self.mesh)

        found, by_qam = with_alphabets(own), np.zeros((len(own), len(self.qams)))
        for user, place in np.ndindex(by_qam.shape):  # one step down at most, which leaves the joint alphabet cheap
            if precoders[user].any() and own[user].bits - 2 <= (qam := self.qams[place]).bits <= own[user].bits:
                by_qam[user, place] = with_alphabets([*own[:user], qam, *own[user + 1 :]]).user_rates[user]
        return np.asarray(found.user_rates), float(found.standard_error), by_qam


@compiled("cancels", "mesh")
def _linear_rates(
    problem: Problem, precoders: Sequence[Any], tables: Tables, key: PRNGKeyArray, cancels: bool, mesh: Mesh | None
) -> ReceiverRate:
    return jax.vmap(lambda own: linear_rate(problem, precoders, own, key, cancels, None, mesh))(tables)
