"""Maxwell–Boltzmann shaping, chosen together with the precoders on the ascent of `optimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import AtAnOptimum, first_order_only
from jaxprecode._jax.numerics import as_complex, replaced, select
from jaxprecode.asymptotic.equations import Equations, Sums
from jaxprecode.asymptotic.fixed_point import gains_at, on_model
from jaxprecode.asymptotic.sum_rate import design_rates
from jaxprecode.asymptotic.system import Modal, PerMode, System
from jaxprecode.asymptotic.user_sums import Axes
from jaxprecode.designs.ascent import Status, has_converged
from jaxprecode.designs.objective import Spheres, power_change, search_space
from jaxprecode.designs.optimize import MAX_STEPS, MESSAGES, MOVING_WITH_THE_OPTIMUM, TOLERANCE, Solution, optimize
from jaxprecode.designs.search import Settings, search
from jaxprecode.designs.starts import allowed_entries, draw_starts
from jaxprecode.model.checks import checks_arguments
from jaxprecode.model.problem import Precoders, Problem, sending, weighted_bits_sent, with_static_shaping
from jaxprecode.model.rate import Rate
from jaxprecode.model.shaping import boltzmann_form, boltzmann_symbols, can_be_shaped, unshaped
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule
from jaxprecode.text import in_words, summarised

NU_SCALE = 4.0  # of ν to its coordinate, along which the rate then bends about as much as along a precoder
_FIRST_NU, MOST_NU = 1.5, 24.0
LEAST_GAIN = 0.002  # bit of the heaviest user; less is the nodes' error


@summarised("asymptotic rates, in bit/s/Hz", "message")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShapedDesign(AtAnOptimum):
    """What `shape` finds. Rates are asymptotic, in bit/s/Hz.

    Attributes:
        problem: the users, with their shaped alphabets. The precoders are for this one.
        precoders: one (tx, streams) array for each user, within its power.
        weighted_sum_rate: on other noise nodes than those that the design was tuned on.
        entropies: each user's bits for each symbol.
        uniform: the design for equally likely points, from which this one went on.
        status: a `Status` code, which `message` puts into words.
    """

    problem: Problem
    precoders: Precoders
    weighted_sum_rate: Float[Array, ""]
    entropies: Float[Array, " users"]
    uniform: Solution
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return has_converged(self.status)

    @property
    def message(self) -> str:
        return in_words(self.status, MESSAGES)


@checks_arguments
def shape(
    problem: Problem,
    key: PRNGKeyArray,
    *,
    rule: NoiseRule = DEFAULT_RULE,
    per_antenna: bool = False,
    mesh: Mesh | None = None,
) -> ShapedDesign:
    """Maximise the asymptotic WSR over the precoders and each user's ν ≥ 0, where p(a) ∝ exp(−ν |a|²).

    The result is no worse than that of `optimize` for equally likely points. Probabilities that `problem` has are
    replaced, and alphabets of one energy, such as QPSK, stay uniform. The rate has first derivatives, as in `optimize`.

    Args:
        problem: the users.
        key: draws the random starts.
        rule: the noise rule of the reported rate.
        per_antenna: whether each of a user's N_t antennas may send at most P / N_t.
        mesh: devices to share the starts among.

    Returns:
        The shaped problem, one (tx, streams) precoder for each user, and the WSR in bit/s/Hz.
    """
    problem = without_shaping(problem)
    uniform = optimize(problem, key, rule=rule, per_antenna=per_antenna, mesh=mesh).unguarded()
    shaped, _ = shaped_from(problem, uniform, key, rule, bool(per_antenna), mesh)
    shaped.uniform.refusing(MOVING_WITH_THE_OPTIMUM, problem, "shape")
    return shaped.refusing(("problem", "precoders", "entropies"), problem, "shape")


def has_points_to_shape(problem: Problem) -> bool:
    return any(user.decoded and can_be_shaped(user.modulation) for user in without_shaping(problem).users)


def may_be_shaped(problem: Problem) -> Bool[Array, " users"]:
    """Whose ν counts, of users with equally likely points."""
    has_points = np.array([user.decoded and can_be_shaped(user.modulation) for user in problem.users])
    return has_points & (problem.weights > 0) & (problem.powers > 0)


def is_shaped(problem: Problem) -> bool:
    """Whether a decoded user is."""
    return any(user.decoded and user.modulation.is_shaped for user in problem.users)


def without_shaping(problem: Problem) -> Problem:
    """Undecoded users keep theirs."""
    users = with_static_shaping(problem).users
    return replaced(problem, users=tuple(sending(u, unshaped(u.modulation), None) if u.decoded else u for u in users))


def shaped_from(
    problem: Problem,
    uniform: Solution,
    key: PRNGKeyArray,
    rule: NoiseRule = DEFAULT_RULE,
    per_antenna: bool = False,
    mesh: Mesh | None = None,
) -> tuple[ShapedDesign, Float[Array, " users"]]:
    """`shape`, from the design for these uniform alphabets; and each user's ν."""
    if not has_points_to_shape(problem):
        bits = jnp.array([user.entropy for user in problem.users])
        same = ShapedDesign(problem, uniform.precoders, uniform.weighted_sum_rate, bits, uniform, uniform.status)
        return same, jnp.zeros(len(bits))
    statistics = first_order_only(problem.without_samples(), "shape has first derivatives only")
    settings = Settings("lbfgs", 2, MAX_STEPS, rule, mesh, "needed" if per_antenna else "always", per_antenna)
    nus, shaped, precoders, status = _searched(statistics, uniform.precoders, key, settings)
    if problem.has_mean:  # which the search counts as fading
        on_mean = optimize(shaped, key, initial=precoders, rule=rule, per_antenna=per_antenna, mesh=mesh)
        precoders = on_mean.unguarded().precoders
    rates = design_rates(shaped, precoders, rule, False)[0]
    best, nus = _better(statistics, nus, precoders, rates, status, uniform)
    return dataclasses.replace(best, problem=with_alphabets_of(best.problem, problem)), nus


def with_alphabets_of(shaped: Problem, problem: Problem) -> Problem:
    """The `problem`, with the probabilities that a program has returned. Those that are known become static."""
    pairs = zip(shaped.users, problem.users, strict=True)
    users = tuple(replaced(user, channel=given.channel) for user, given in pairs)
    return with_static_shaping(replaced(problem, users=users))


class _Shaping(Spheres):
    """The search space `precoders`, with one more column whose first entry is each user's ν."""

    precoders: Spheres

    @classmethod
    def around(cls, precoders: Spheres) -> "_Shaping":
        space = cls(precoders.system)
        space.precoders = precoders
        return space

    def project(self, point: Modal) -> Modal:
        return _joined(self.precoders.project(point[..., :-1]), jnp.clip(_nus(point), 0, MOST_NU))

    def point_along(self, modal: Modal) -> Modal:
        return _joined(self.precoders.point_along(modal[..., :-1]), _nus(modal))

    def modal_at(self, point: Modal) -> Modal:
        return _joined(self.precoders.modal_at(point[..., :-1]), _nus(point))

    def sums(self, rule: NoiseRule, axes: Axes) -> Callable[[Modal, PerMode], tuple[Sums, Float[Array, " users"]]]:
        """With ∂I/∂ν. Each user's I depends on its own ν alone, so one tangent gives them all."""

        def with_slopes(modal: Modal, t: PerMode) -> tuple[Sums, Array]:
            def at(nus: Array) -> Sums:
                own = zip(self.system.kinds, self.system.symbols, strict=True)
                symbols = tuple(
                    jax.vmap(boltzmann_symbols)(each.points, kind.pick(nus)) if each and kind.decoded else each
                    for kind, each in own
                )
                return Spheres(dataclasses.replace(self.system, symbols=symbols)).sums(rule, axes)(modal[..., :-1], t)

            found, change = jax.jvp(at, (_nus(modal),), (jnp.ones(len(modal)),))
            return found, change.information

        return with_slopes

    def equations(self, modal: Modal, sums_of: Callable[[Modal, PerMode], Any], whole: Modal) -> Equations:
        known = self.system.known_under(whole[..., :-1])

        def sweep(losses: Array) -> tuple[Array, Array, Modal]:
            """f is stationary in γ and ψ, so ∂f/∂ν is ∂I/∂ν."""
            sums, slopes = sums_of(modal, gains_at(known, losses))
            following, rate, gradient = on_model(known, modal[..., :-1], lambda *_: sums).sweep(losses)
            return following, rate, _joined(gradient, slopes * NU_SCALE**2 / 2)

        return on_model(known, modal[..., :-1], sums_of)._replace(sweep=sweep)


def _joined(modal: Modal, nus: Float[Array, " users"]) -> Modal:
    return jnp.concatenate([modal, nus[:, None, None] / NU_SCALE * jnp.eye(modal.shape[1], 1)[None]], axis=2)


def _nus(joined: Modal) -> Float[Array, " users"]:
    return NU_SCALE * joined[:, 0, -1].real


def with_boltzmann(problem: Problem, nus: Float[Array, " users"]) -> Problem:
    """With the probabilities as data."""
    users = (
        sending(user, boltzmann_form(base), boltzmann_symbols(as_complex(base.points), nu))
        if user.decoded and can_be_shaped(base := user.modulation)
        else user
        for user, nu in zip(problem.users, nus, strict=True)
    )
    return replaced(problem, users=tuple(users))


@compiled("settings")
def _searched(
    problem: Problem, uniform: Precoders, key: PRNGKeyArray, settings: Settings
) -> tuple[Float[Array, " users"], Problem, Precoders, Int[Array, ""]]:
    """From the uniform design, and from the eigenmodes with some shaping. The first keeps it out of a poor maximum."""
    users, on_axes = len(problem.users), settings.axes == "always"
    live = System.of(with_boltzmann(problem, jnp.zeros(users)))
    system, uniform, ceiling = lax.stop_gradient((live, uniform, weighted_bits_sent(problem)))
    space, entries = search_space(system, settings.per_antenna), allowed_entries(system, on_axes=on_axes)
    given, drawn = system.to_modal(uniform), draw_starts(system, key, 1, on_axes)[0]
    given = jnp.where(system.by_user(lambda kind: on_axes and bool(kind.axis))[:, None, None], given.real, given)
    is_free = may_be_shaped(problem)
    starts = jnp.stack([_joined(given * entries, 0.0 * is_free), _joined(drawn * entries, _FIRST_NU * is_free)])
    allowed = _joined(entries | (not settings.per_antenna), 1.0 * is_free) != 0
    held = _joined(system.to_modal(uniform), jnp.zeros(users))
    found = search(_Shaping.around(space), allowed, starts, held, jnp.asarray(TOLERANCE), ceiling, 0, settings)

    modal = space.limited(space.modal_at(space.project(found.point[..., :-1])))
    precoders = live.from_modal(modal * power_change(live.powers)[:, None, None])
    nus = _nus(found.point)
    return nus, with_boltzmann(problem, nus), tuple(map(select, system.weights > 0, precoders, uniform)), found.status


@compiled()
def _better(
    problem: Problem, nus: Array, precoders: Precoders, rates: Rate, status: Array, uniform: Solution
) -> tuple[ShapedDesign, Float[Array, " users"]]:
    gains = rates.converged & (rates.weighted_sum_rate > uniform.weighted_sum_rate + LEAST_GAIN * problem.weights.max())
    shaped = with_boltzmann(problem, nus * gains)
    precoders, rate = select(
        gains, (precoders, rates.weighted_sum_rate), (uniform.precoders, uniform.weighted_sum_rate)
    )
    # Where the uniform design stays, a shaped search that did not end has still not shown that it is the best.
    is_open = ~has_converged(status) & (status != int(Status.NEVER_MOVED))
    status = jnp.where(
        rates.converged, jnp.where(gains | is_open, status, uniform.status), int(Status.FIXED_POINT_FAILED)
    )
    entropies = jnp.array([user.entropy for user in shaped.users])
    return ShapedDesign(shaped, precoders, rate, entropies, uniform, status), nus * gains
