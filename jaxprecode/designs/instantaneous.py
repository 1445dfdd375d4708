"""Design for a known channel: the paper's "AL in [12]", by projected ascent."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.derivatives import AtAnOptimum, first_order_only, without_derivative
from jaxprecode._jax.numerics import adjoint, as_complex, in_chunks, only_if, stack_padded, take
from jaxprecode._jax.parallel import map_members
from jaxprecode.asymptotic.system import Modal, System
from jaxprecode.designs.ascent import Ascent, AscentRules, Evaluation, Objective, ascend, from_vector, has_converged
from jaxprecode.designs.lbfgs import LBFGS
from jaxprecode.designs.objective import Spheres, at_full_power, power_change
from jaxprecode.errors import InputError, naming
from jaxprecode.exact.monte_carlo import exact_rate
from jaxprecode.model import limits
from jaxprecode.model.channels import Channel
from jaxprecode.model.checks import checks_arguments, finite_array, positive_count
from jaxprecode.model.constellations import Constellation, Modulation, alphabet_size
from jaxprecode.model.draws import Source, draw_channels, joint_channel, on_source
from jaxprecode.model.groups import no_precoding
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import (
    Precoders,
    Problem,
    User,
    checked_precoders,
    require_decoded,
    require_known_channel,
    weighted_bits_sent,
)
from jaxprecode.model.rate import Rate
from jaxprecode.model.stand_ins import require_fixed_points, require_uniform
from jaxprecode.model.types import Matrices, Reals, Scalar
from jaxprecode.sums.information import estimate, nodes_for
from jaxprecode.sums.joint import require_joint_sum
from jaxprecode.sums.noise import DEFAULT_RULE, NoiseRule, Sobol, Thinned
from jaxprecode.text import summarised

_MAX_STEPS, _AT_ONCE = 200, 4
_TUNING_RULE = Thinned(Sobol(seed=1), 1 / 16, 1024)  # half as many nodes would lose 0.005 bit
_SCORING_RULE = Thinned(Sobol(), 1 / 16, 1024)  # whose error is far below the scatter of the gains between draws
_ALONE, _IN_A_MEAN = 3e-4, 1e-3  # tolerances of one design, in bits of the heaviest user


@summarised()
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, slots=True)
class InstantaneousDesign(AtAnOptimum):
    """Precoders for one channel, with rates in bit/s/Hz on other noise nodes than they were tuned on.

    Attributes:
        precoders: one (tx, streams) array for each user.
        weighted_sum_rate: Σ μ_k R_k.
        user_rates: R_k, under successive decoding from the lowest weight up.
        converged: whether the best ascent did.
    """

    precoders: Precoders
    weighted_sum_rate: Float[Array, ""]
    user_rates: Float[Array, " users"]
    converged: Bool[Array, ""]


@checks_arguments
def instantaneous_design(
    channels: Matrices,
    key: PRNGKeyArray,
    modulation: Modulation | list[str | Constellation] = "qpsk",
    *,
    powers: Reals = 1.0,
    weights: Reals = 1.0,
    starts: int = 4,
) -> InstantaneousDesign:
    """Maximise the weighted sum of the joint mutual informations, for known channels and unit noise.

    Args:
        channels: one (rx, tx) matrix H for each user. `jax.vmap` designs for many draws.
        key: draws the random starts.
        modulation: one alphabet for all, or a list with a name or `Constellation` for each user.
        powers: the limits on tr(B Bᴴ): one for all, or one for each user.
        weights: one for all, or one for each user.
        starts: how many ascents, the first from no precoding.

    Returns:
        One (tx, streams) precoder for each user, and the rates in bit/s/Hz.
    """
    is_list = isinstance(modulation, list | tuple) and all(isinstance(m, str | Constellation) for m in modulation)
    alphabets: Any = modulation if is_list else [modulation] * len(channels)
    if len(alphabets) != len(channels):
        raise InputError(f"modulation: {len(alphabets)} values for {len(channels)} users")
    matrices, users = [], []
    for number, (channel, alphabet) in enumerate(zip(channels, alphabets, strict=True), 1):
        with naming(f"user {number}"):
            matrices.append(finite_array(channel, "channel", 2))
            users.append(User(Channel.iid(*matrices[-1].shape), alphabet))
    problem = Problem(users).with_powers(powers).with_weights(weights)
    require_instantaneous(problem)
    limits.require_at_most(positive_count(starts, "starts"), limits.STARTS, "starts")
    found = _instantaneous_design(problem, tuple(matrices), key, starts)
    return found.refusing(("precoders", "user_rates"), (problem, matrices), "instantaneous_design")


@checks_arguments
def instantaneous_rate(
    problem: Problem,
    precoders: Matrices,
    key: PRNGKeyArray,
    *,
    draws: int = 256,
    precision: Scalar | None = 0.005,
    on: Source | None = None,
    mesh: Mesh | None = None,
) -> Rate:
    """The ergodic rate when the precoders are designed anew for each channel.

    It is the `exact_rate` of the statistical `precoders`, plus the mean gain over them on `draws` channels.
    Each channel's design starts from them, and once more at random. A channel that already carries all but
    0.001 of a bit keeps them.

    Args:
        problem: the users.
        precoders: B_k, one (tx, streams) array for each user.
        key: draws channels, starts, symbols and noise.
        draws: the channels to design for.
        precision: the standard error of the statistical precoders' rate, in bit/s/Hz.
        on: "model" or "samples". The default is the samples, for each user who has any.
        mesh: devices to share the work among. The result does not depend on it.

    Returns:
        The rates in bit/s/Hz, with their standard errors.
    """
    problem, precoders = without_derivative(
        (problem, precoders), "instantaneous_rate has no derivative: map instantaneous_design over channel draws"
    )
    require_instantaneous(problem)
    limits.require_at_most(positive_count(draws, "draws"), limits.STEPS, "draws")
    base_key, gain_key = jax.random.split(key)
    base = exact_rate(problem, precoders, base_key, precision=precision, on=on, mesh=mesh)
    gains, converged = _gains(
        on_source(problem, on), checked_precoders(problem, precoders), gain_key, max(draws, 2), mesh
    )

    def widened(error: Array, gain: Array) -> Array:
        return jnp.sqrt(error**2 + gain.var(axis=0, ddof=1) / len(gain))

    # Near saturation, sampling error can carry the sum of two estimates past the bits sent.
    rates = jnp.clip(base.user_rates + gains.mean(axis=0), 0, problem.bits_sent)
    return dataclasses.replace(
        base,
        sum_rate=rates.sum(),
        weighted_sum_rate=jnp.sum(rates * problem.weights),
        user_rates=rates,
        standard_error=widened(base.standard_error, gains.sum(axis=1)),
        weighted_standard_error=widened(base.weighted_standard_error, jnp.sum(gains * problem.weights[None], axis=1)),
        user_standard_errors=widened(base.user_standard_errors, gains),
        converged=base.converged & converged.all(),
    )


def require_instantaneous(problem: Problem) -> None:
    require_fixed_points(problem.alphabet)
    require_known_channel(problem, "an instantaneous design")
    require_decoded(problem, "an instantaneous design")
    require_uniform(problem.alphabet, "an instantaneous design")
    require_joint_sum(problem.alphabet, "Instantaneous CSI needs the joint sum: use fewer users or streams")
    if len({stream.is_gaussian for stream in problem.alphabet}) > 1:
        raise InputError("modulation: instantaneous CSI takes Gaussian inputs for all users or for none")


@compiled("starts")
def _instantaneous_design(
    problem: Problem, channels: Sequence[Array], key: PRNGKeyArray, starts: int
) -> InstantaneousDesign:
    message = "instantaneous_design has first derivatives only: differentiate mutual_information at its precoders"
    problem, channels = first_order_only((problem, tuple(map(as_complex, channels))), message)
    precoders, converged = _ascend(*lax.stop_gradient((problem, channels, no_precoding(problem))), key, starts, _ALONE)
    precoders = tuple(block * change for block, change in zip(precoders, power_change(problem.powers), strict=True))
    rates = _user_rates(problem, channels, precoders, DEFAULT_RULE)
    return InstantaneousDesign(precoders, rates @ problem.weights, rates, converged)


@compiled("draws", "mesh")
def _gains(problem: Problem, base: Precoders, key: PRNGKeyArray, draws: int, mesh: Mesh | None) -> tuple[Array, Array]:
    def of_draw(index: Array) -> tuple[Array, Array]:
        channel_key, start_key, phase_key = jax.random.split(jax.random.fold_in(key, index), 3)
        channels = take(draw_channels(problem, channel_key, 1), 0)
        phase = jnp.exp(2j * jnp.pi * jax.random.uniform(phase_key))  # so that integration errors average out
        before = _user_rates(problem, channels, base, _SCORING_RULE, phase)
        has_room = weighted_bits_sent(problem) - before @ problem.weights > _IN_A_MEAN * problem.weights.max()

        def gain() -> tuple[Array, Array]:
            designed, converged = _ascend(problem, channels, base, start_key, 2, _IN_A_MEAN)
            return _user_rates(problem, channels, designed, _SCORING_RULE, phase) - before, converged

        gains, converged = only_if(has_room, gain, (0 * before, jnp.array(True)))
        return gains * has_room, converged | ~has_room

    return map_members(
        of_draw, jnp.arange(draws), mesh, 2**20 * max(math.isqrt(alphabet_size(problem.alphabet)) // 2, 8)
    )


def _ascend(
    problem: Problem, channels: Sequence[Array], first: Precoders, key: PRNGKeyArray, starts: int, tolerance: float
) -> tuple[Precoders, Array]:
    shapes = [(user.channel.tx, user.streams) for user in problem.users]
    edges = np.cumsum([streams for _, streams in shapes])[:-1]

    def unstack(stacked: Modal) -> Precoders:
        return tuple(stacked[k, :tx, :streams] for k, (tx, streams) in enumerate(shapes))

    spheres = Spheres(System.of(problem))

    def evaluate(point: Modal, *_: Any) -> Evaluation:
        joint = joint_channel(channels, unstack(point * spheres.scales))
        bits, shaped = _prefix_terms(problem, joint, _TUNING_RULE, for_search=True)[0]
        blocks = jnp.split(shaped, edges, axis=1)
        gradient = stack_padded([adjoint(h) @ block for h, block in zip(channels, blocks, strict=True)])
        return Evaluation(bits / problem.weights.max(), 2 * spheres.scales * gradient / problem.weights.max())

    def climb(starts: Array) -> Ascent:
        ascents = Ascent.begin(Objective(evaluate), LBFGS, jax.vmap(spheres.project)(starts), _MAX_STEPS)
        rules = AscentRules(Objective(evaluate), LBFGS, spheres.project, starts[0], tolerance, limit=_MAX_STEPS)
        return ascend(rules, ascents)

    given, inside = as_complex(stack_padded(first)), stack_padded([np.ones(shape) for shape in shapes])
    random = inside[None] * jax.random.normal(key, (starts, *given.shape), given.dtype)
    # Symmetric precoders can be saddle points, so the first start is nudged.
    begun = random.at[0].set(given + 0.05 * at_full_power(random[0], problem.powers))
    ended = in_chunks(climb, begun, _AT_ONCE)
    best = take(ended, jnp.nanargmax(ended.current.value))
    return unstack(from_vector(best.current.point, given) * spheres.scales), has_converged(best.status)


def _user_rates(
    problem: Problem, channels: Sequence[Array], precoders: Precoders, rule: NoiseRule, phase: Any = 1.0
) -> Array:
    _, bits = _prefix_terms(problem, joint_channel(channels, precoders), rule, False, phase, every=True)
    return Prefixes.of(problem).user_rates(bits)


def _prefix_terms(
    problem: Problem, channel: Array, rule: NoiseRule, for_search: bool, phase: Any = 1.0, every: bool = False
) -> tuple[tuple[Array, Array], Array]:
    """The weighted sum in bits with its derivative in conj(A), which is log2(e) A E; and each prefix's bits."""

    def of_prefix(members: Array) -> tuple[tuple[Array, Array], Array]:
        own = channel * members[problem.stream_owners][None]
        found = estimate(own, problem.alphabet, nodes_for(problem.alphabet, rule, 1), for_search, phase)
        bits, shaped = found.information / math.log(2), (own @ found.modes) @ found.modal_mmse @ adjoint(found.modes)
        return (bits, shaped / math.log(2)), bits

    blank = ((jnp.zeros(()), jnp.zeros_like(channel)), jnp.zeros(()))
    return Prefixes.of(problem).weighted_sum(of_prefix, blank, every=every)
