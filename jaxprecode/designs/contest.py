"""From given precoders to the best ones for the true rate, in one loop around one batch.

The stages are a test of the given ones, a climb from several starts and then from the best, a comparison on common
draws, and the users' own rates. They differ only in data, so the program holds the batch once. Each candidate keeps
its tally from one stage to the next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxprecode._jax import loops
from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import abs2, only_if, select, take
from jaxprecode._jax.parallel import map_members
from jaxprecode.designs.climb import Climbers, Domain, Sent
from jaxprecode.designs.shape import may_be_shaped, with_boltzmann
from jaxprecode.exact.batch import Batch, Wanted
from jaxprecode.exact.monte_carlo import Effort
from jaxprecode.exact.rounds import BATCHES, LANES, LEAST_TURNS, Work, rate_round, users_batches
from jaxprecode.exact.tally import SLOTS, Gain, Sums, gain_of, no_rate, rate_in
from jaxprecode.model.padded_samples import padding_samples
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, weighted_bits_sent
from jaxprecode.model.rate import Rate

STEPS = 200
FIRST, BASELINE = 0, 1  # the rows of the candidates that are given. The climb's result is the last
LEAST_ROOM = 0.005  # bit of the heaviest user, between the true rate and the bits sent
_HEAD_START = 0.002  # bit of the heaviest user, by which another given candidate must beat the first
# A squared slope g², in bits for each radian. At the curvature κ it leaves g² / 2κ to gain: 0.02 bit at a low κ of 1/8.
_STEEP = 0.005
# Many streams have a higher curvature, each in proportion to its weight. On 15 problems, no gain was much over g² / 4.
_MANY_STREAMS, _STEEP_AMONG_MANY = 16, 0.08
_CHANCE = 0.4  # of the noise in that square, by which it scatters
_ANGLE, _ANGLE_ALONE = 0.15, 0.09  # of the first step, which falls to zero as a cosine. Several starts come from afar
_WORTH_A_RISK = 0.01  # bit of the heaviest user: such a gain is taken on weaker evidence, as a climb seldom loses
_SCOUTING, _SCOUTING_ALONE = 0.3, 0.7  # of the steps, which all starts take on one batch each, or the only one
_LAST_BATCHES = 2  # in each later step, which only the best start takes
_CLIMBING_ROUNDS = 2**20  # from this number on, so that no rating has seen their draws


class Entry(NamedTuple):
    """The candidates, and what may be done with them."""

    given: Sent  # with a leading axis
    may_replace: Any  # whether another may take the first one's place
    insists: Any  # on a climb, whatever the test says
    is_blind: Any  # whether the first one's slope says too little to go by
    climbs_shaping: Any
    steps: Any


class Rules(NamedTuple):
    """What is compiled in."""

    starts: int
    per_antenna: bool
    shapes: bool  # whether the alphabets follow each candidate's ν
    mesh: Mesh | None


class Verdict(NamedTuple):
    """How it ended."""

    base: Int[Array, ""]  # the best of the given candidates
    has_climbed: Bool[Array, ""]
    is_kept: Bool[Array, ""]  # whether the climb's result beat that one
    point: Sent  # of that result, in the `Domain`
    gain: Gain
    rates: Rate  # with a row for each candidate. Only the next two have the users' own
    winner: Int[Array, ""]
    baseline: Int[Array, ""]


class _Stage(NamedTuple):
    """A stage climbs until it has made so many `steps` in all, or else rates the candidates in some `rows`."""

    steps: Any = 0
    starts: Any = 0
    rows: Any = False
    least_turns: Any = 0  # that each must have in its tally
    most_turns: Any = 0  # while their rates are not precise enough
    batches: Any = BATCHES
    every_prefix: Any = False
    tests_slope: Any = False


class _State(NamedTuple):
    tallies: Sums
    rates: Rate
    turns: Int[Array, " rows"]
    climbers: Climbers
    steps: Int[Array, ""]
    base: Int[Array, ""]
    is_kept: Bool[Array, ""]
    gain: Gain


@padding_samples
@compiled("rules")
def contests(problem: Problem, entries: Entry, key: PRNGKeyArray, rules: Rules) -> Verdict:
    """One for each of the `entries`, along their leading axis. All have the same draws."""

    # Under `vmap`, every member would take as many turns as the slowest, and each loop would copy its whole state.
    @jax.custom_batching.sequential_vmap
    def run(problem: Problem, entry: Entry, key: PRNGKeyArray) -> Verdict:
        return _Contest(problem, entry, key, rules).run()

    return jax.lax.map(lambda entry: run(problem, entry, key), entries)


def domain_of(problem: Problem, entry: Entry, rules: Rules) -> Domain:
    is_shaped = may_be_shaped(problem) & entry.climbs_shaping if rules.shapes else False
    return Domain.around(problem, entry.given.precoders[FIRST], rules.per_antenna, is_shaped)


class _Contest:
    def __init__(self, problem: Problem, entry: Entry, key: PRNGKeyArray, rules: Rules) -> None:
        self.problem, self.entry, self.key, self.rules = problem, entry, key, rules
        self.batch = Batch.quick(problem)
        self.effort = Effort.unasked(self.batch)
        self.domain = domain_of(problem, entry, rules)
        self.lanes = max(LANES, rules.starts)
        self.heaviest = problem.weights.max()
        self.climbed = len(entry.given.nus)
        self.rows = np.arange(self.climbed + 1)
        # A candidate that equals an earlier one, as the paper's design can equal no precoding, is rated only there.
        precoders, nus = entry.given
        distances = abs2(precoders[:, None] - precoders[None]).sum(axis=(3, 4))
        is_same = (distances <= 1e-10 * problem.powers[None, None]) & (nus[:, None] == nus[None])
        self.originals = jnp.argmax(is_same.all(axis=2), axis=1)
        self.is_original = jnp.append(self.originals == self.rows[:-1], False)

    def run(self) -> Verdict:
        stages = self.test, self.scout, self.finish_climb, self.compare, self.rate_users

        def run_stage(state: _State, index: Array) -> tuple[_State, None]:
            is_scouting = index == stages.index(self.scout)
            state = state._replace(base=self.best_given(state))
            state, stage = loops.switch(index, [functools.partial(self.begun, begin) for begin in stages], state)
            climbers = only_if(
                index <= stages.index(self.scout), lambda: self.starts(state, is_scouting), state.climbers
            )
            unfinished, turn = functools.partial(self.is_unfinished, stage), functools.partial(self.turn, stage)
            return loops.while_loop(unfinished, turn, state._replace(climbers=climbers)), None

        last, _ = loops.scan(run_stage, self.first_state(), np.arange(len(stages)))
        return Verdict(
            base=last.base,
            has_climbed=last.steps > 0,
            is_kept=last.is_kept,
            point=take(last.climbers.points, 0),
            gain=last.gain,
            rates=last.rates,
            winner=self.winner(last),
            baseline=self.originals[BASELINE],
        )

    # Each stage begins from the state that the last one left.

    def test(self, state: _State) -> tuple[_State, _Stage]:
        return state, _Stage(rows=self.is_original, least_turns=1, tests_slope=True)

    def scout(self, state: _State) -> tuple[_State, _Stage]:
        share = _SCOUTING if self.rules.starts > 1 else _SCOUTING_ALONE
        steps = jnp.ceil(share * self.entry.steps) * (self.entry.insists | self.promises_gain(state))
        return state, _Stage(steps=steps, starts=self.rules.starts, batches=1)

    def finish_climb(self, state: _State) -> tuple[_State, _Stage]:
        climbers = state.climbers.best_first(self.rules.starts) if self.rules.starts > 1 else state.climbers
        stage = _Stage(steps=self.entry.steps * (state.steps > 0), starts=1, batches=_LAST_BATCHES)
        return state._replace(climbers=climbers), stage

    def compare(self, state: _State) -> tuple[_State, _Stage]:
        rows = self.is_original | ((self.rows == self.climbed) & (state.steps > 0))
        return state, _Stage(rows=rows, least_turns=LEAST_TURNS, most_turns=self.effort.max_turns)

    def rate_users(self, state: _State) -> tuple[_State, _Stage]:
        """The climb is kept if it gains beyond chance, and does not surely lose on samples that it has not seen."""
        gain = gain_of(self.problem, take(state.tallies, self.climbed), take(state.tallies, state.base))
        least = jnp.minimum(2 * gain.error, jnp.maximum(gain.error / 2, _WORTH_A_RISK * self.heaviest))
        is_sure = gain.bits > least + 1e-6 * state.rates.weighted_sum_rate[state.base]
        is_kept = (state.steps > 0) & is_sure & (gain.unseen > -2 * gain.unseen_error)
        state = state._replace(is_kept=is_kept, gain=gain)
        rows = (self.rows == self.winner(state)) | (self.rows == self.originals[BASELINE])
        batches = users_batches(self.batch, len(self.problem.users))
        return state, _Stage(rows=rows, least_turns=state.turns[FIRST] + 1, batches=batches, every_prefix=True)

    def begun(self, begin: Any, state: _State) -> tuple[_State, _Stage]:
        """With the same types in every stage."""
        state, stage = begin(state)
        stage = stage._replace(rows=jnp.broadcast_to(stage.rows, len(self.rows)))
        return state, _Stage(
            *(jnp.asarray(value, type(default)) for value, default in zip(stage, _Stage(), strict=True))
        )

    def best_given(self, state: _State) -> Int[Array, ""]:
        rates = state.rates.weighted_sum_rate + _HEAD_START * self.heaviest * (self.rows == FIRST)
        counts = self.is_original & (self.entry.may_replace | (self.rows == FIRST))
        return jnp.argmax(jnp.where(counts, rates, -jnp.inf))

    def winner(self, state: _State) -> Int[Array, ""]:
        return jnp.where(state.is_kept, self.climbed, state.base)

    def starts(self, state: _State, is_nudged: Array) -> Climbers:
        return Climbers.begin(self.domain, take(self.entry.given, state.base), self.key, self.lanes, is_nudged)

    def promises_gain(self, state: _State) -> Bool[Array, ""]:
        """Whether there is room below the bits sent, and the first candidate's slope is steep or tells nothing."""
        problem = self.problem
        square, noise = (each / self.heaviest**2 for each in state.climbers.squared_slope(LANES))
        has_many = sum(user.streams for user in problem.users if user.decoded) >= _MANY_STREAMS
        lightest = jnp.where(problem.weights > 0, problem.weights / self.heaviest, 1).min()
        is_steep = square + _CHANCE * noise > jnp.maximum(_STEEP, has_many * _STEEP_AMONG_MANY * lightest)
        # No precoding can be a saddle point, and no other candidate's slope was measured.
        is_blind = self.entry.is_blind | (state.base != FIRST) | (self.originals[BASELINE] == FIRST)
        rate, room = state.rates.weighted_sum_rate[state.base], LEAST_ROOM * self.heaviest
        return (room < rate) & (rate < weighted_bits_sent(problem) - room) & (is_steep | is_blind)

    def is_unfinished(self, stage: _Stage, state: _State) -> Bool[Array, ""]:
        most = jnp.max(state.turns * stage.rows)
        is_rough = jnp.any(stage.rows & ~state.rates.converged) & (most < stage.most_turns)
        return (
            (state.steps < stage.steps)
            | jnp.any(stage.rows & (state.turns < jnp.maximum(most, stage.least_turns)))
            | is_rough
        )

    def turn(self, stage: _Stage, state: _State) -> _State:
        """One round in each lane: of one step for each start, or else for the candidate that has the fewest."""
        climbs, lanes = stage.steps > 0, np.arange(self.lanes)
        row = jnp.argmin(jnp.where(stage.rows, state.turns, np.iinfo(np.int32).max))
        others = self.entry.given.precoders[state.base]
        reached, pull_back = jax.vjp(jax.vmap(lambda point: self.domain.sent_at(point, others)), state.climbers.points)
        rated = select(
            row == self.climbed, take(reached, 0), take(self.entry.given, jnp.minimum(row, self.climbed - 1))
        )
        sent = jax.vmap(select, (None, 0, None))(climbs, reached, rated)
        numbers = jnp.where(climbs, _CLIMBING_ROUNDS + state.steps, state.turns[row] * LANES + lanes)
        batches = stage.batches * (lanes < jnp.where(climbs, stage.starts, LANES))
        wanted = Wanted(lower=~climbs, slopes=climbs | (stage.tests_slope & (row == FIRST)))

        def of_lane(lane: tuple[Sent, Array, Array]) -> tuple[Sums, Sent]:
            sent, number, batches = lane
            work = Work(batches=batches, every_prefix=stage.every_prefix, wanted=wanted, holds_out=climbs)
            return rate_round(self.batch, self.sending, sent, self.key, number, work)

        rounds, gradients = map_members(of_lane, (sent, numbers, batches), self.rules.mesh)

        def stepped() -> Climbers:
            slopes = jax.tree.map(jnp.conj, *pull_back(gradients))
            values = rounds.prefixes[:, 0, 1, :-1] @ Prefixes.of(self.problem).steps
            first_angle = _ANGLE if self.rules.starts > 1 else _ANGLE_ALONE
            angle = climbs * first_angle * (1 + jnp.cos(np.pi * state.steps / self.entry.steps)) / 2
            return state.climbers.stepped(slopes, values, angle, state.steps)

        def recorded() -> tuple[Sums, Rate, Array]:
            tally = take(state.tallies, row).with_turn(state.turns[row], take(rounds, slice(LANES)))
            rate = rate_in(self.problem, tally, self.effort.precision, self.effort.share_of_sample_error)
            return jax.tree.map(lambda rows, own: rows.at[row].set(own), records, (tally, rate, state.turns[row] + 1))

        records = state.tallies, state.rates, state.turns
        tallies, rates, turns = only_if(~climbs, recorded, records)
        climbers = only_if(wanted.slopes, stepped, state.climbers)
        return state._replace(tallies=tallies, rates=rates, turns=turns, climbers=climbers, steps=state.steps + climbs)

    def sending(self, sent: Sent) -> tuple[Problem, Precoders]:
        problem = with_boltzmann(self.problem, sent.nus) if self.rules.shapes else self.problem
        return problem, self.domain.spheres.system.unstacked(sent.precoders)

    def first_state(self) -> _State:
        rows, given = len(self.rows), self.entry.given
        tallies = Sums.empty(self.problem, rows, SLOTS)
        climbers, gain = jax.eval_shape(
            lambda: (
                Climbers.begin(self.domain, take(given, 0), self.key, self.lanes, False),
                gain_of(self.problem, take(tallies, 0), take(tallies, 0)),
            )
        )
        return _State(
            tallies=tallies,
            rates=jax.vmap(lambda _: no_rate(self.problem))(self.rows),
            turns=jnp.zeros(rows, int),
            climbers=jax.tree.map(jnp.zeros_like, climbers),
            steps=jnp.zeros((), int),
            base=jnp.zeros((), int),
            is_kept=jnp.array(False),
            gain=jax.tree.map(jnp.zeros_like, gain),
        )
