"""A problem as stacked arrays. Users are padded with zeros to the most antennas and streams."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxprecode._jax.numerics import (
    Tree,
    adjoint,
    as_complex,
    full_precision,
    real_matrix,
    real_vectors,
    stack,
    stack_padded,
)
from jaxprecode.model.channels import centred
from jaxprecode.model.constellations import Alphabet, Symbols, alphabet_size
from jaxprecode.model.draws import joint_samples, recorded_together
from jaxprecode.model.padded_samples import PaddedSamples
from jaxprecode.model.pilots import Estimator, Stacked, side_by_side
from jaxprecode.model.problem import Precoders, Problem, User, user_symbols
from jaxprecode.model.qam_axes import axis_alphabet
from jaxprecode.model.stand_ins import form_of

Modal = Complex[Array, "users tx streams"]  # X = U_Tᴴ B
PerMode = Float[Array, "users tx"]
_MOST_COMPLEX, _MOST_ON_AN_AXIS = 256, 4096  # vectors: two streams of 16-QAM, and four of 64-QAM
_FEWEST_ESTIMATES = 1024  # so that the noise on the pilots averages out, also on a fixed channel


class Kind(NamedTuple):
    """Users whose constellation sums have one shape, and so share compiled code.

    With a real X, the two axes of a square QAM are two equal problems, each with the root of the number of vectors.
    """

    alphabet: Alphabet  # of one group of streams
    tx: int
    streams: int
    axis: Alphabet | None  # of one sum on an axis, where a complex X would cost much and gain little
    decoded: bool = True
    users: tuple[int, ...] = ()

    @classmethod
    def of(cls, user: User) -> "Kind":
        alphabet, levels = ((form := form_of(user.modulation)),) * user.streams_per_group, axis_alphabet(form)
        axis = None
        if levels and user.is_grouped and user.group_size is None and levels.size**user.streams <= _MOST_ON_AN_AXIS:
            axis = (levels,) * user.streams
        elif levels and alphabet_size(alphabet) > _MOST_COMPLEX:
            axis = (levels,) * len(alphabet)
        return cls(alphabet, user.channel.tx, user.streams, axis, user.decoded)

    @property
    def groups(self) -> int:
        return -(-self.streams // len(self.alphabet))

    @property
    def may_mix(self) -> bool:
        """Whether the groups were not asked for, and a real X can do without them."""
        return len(self.axis or ()) > len(self.alphabet)

    def summed(self, on_axes: bool) -> Alphabet:
        """The alphabet of one sum."""
        return (on_axes and self.axis) or self.alphabet

    def pick(self, values: Array) -> Array:
        """These users' share of an array over all users."""
        return values if len(self.users) == len(values) else values[np.array(self.users)]


def kinds_of(problem: Problem) -> tuple[Kind, ...]:
    members: dict[Kind, list[int]] = {}
    for index, user in enumerate(problem.users):
        members.setdefault(Kind.of(user), []).append(index)
    return tuple(kind._replace(users=tuple(users)) for kind, users in members.items())


class Probing(NamedTuple):
    """What the estimates of a system were made from."""

    modal: Modal  # of all users, as each one's error stays in the noise
    samples: Stacked | None  # the true ones


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The statistics of (4), the weights of (17) and the powers of (18)."""

    rx_modes: Float[Array, "2*rx users*rx"]  # every column of every U_R, as real products are far quicker
    u_tx: Complex[Array, "users tx tx"]
    coupling: Float[Array, "users rx tx"]  # G
    weights: Float[Array, " users"]
    powers: Float[Array, " users"]
    symbols: tuple[Symbols | None, ...]  # of each kind's users, stacked, if they are data
    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})
    samples: Complex[Array, "samples rx users tx"] | None = None  # H U_T. If there are any, rates are on them
    count: Any = None  # of the samples, where zeros may follow them
    estimator: Estimator | None = None  # if there are pilots
    probing: Probing | None = None  # from `known_under`

    @classmethod
    def of(cls, problem: Problem) -> "System":
        channels, kinds = [centred(user.channel) for user in problem.users], kinds_of(problem)
        return cls(
            real_vectors(as_complex(jnp.concatenate([channel.u_rx for channel in channels], axis=1))),
            as_complex(stack_padded([channel.u_tx for channel in channels])),
            stack_padded([channel.coupling for channel in channels]).astype(float),
            problem.weights,
            problem.powers,
            tuple(stack([user_symbols(problem.users[user]) for user in kind.users]) for kind in kinds),
            kinds,
            estimator=Estimator.of(problem, channels),
        )

    @classmethod
    def rated(cls, problem: Problem) -> "System":
        """With the samples that its rate is on, if any. It then needs no statistics: the antennas are its modes."""
        system = cls.of(problem)
        if not is_on_samples(problem):
            return system
        u_tx = jnp.broadcast_to(jnp.eye(system.u_tx.shape[1], dtype=system.u_tx.dtype), system.u_tx.shape)
        count = recorded_together(problem) if isinstance(problem.users[0].channel.samples, PaddedSamples) else None
        unused: Any = {"rx_modes": jnp.zeros((0, 0)), "coupling": jnp.zeros((len(u_tx), 0, u_tx.shape[1]))}
        sampled: Any = {"samples": _stacked_samples(problem), "estimator": Estimator.of(problem)}
        return dataclasses.replace(system, u_tx=u_tx, count=count, **sampled, **unused)

    def with_samples_of(self, problem: Problem) -> "System":
        samples = jnp.einsum("mrka,kat->mrkt", _stacked_samples(problem), self.u_tx)
        return dataclasses.replace(self, samples=samples, estimator=Estimator.of(problem))

    @full_precision
    def known_under(self, modal: Modal) -> "System":
        """The channel that the receiver knows if all users send this, whitened for the rest. Without pilots, all of it.

        The estimate is a Weichselberger channel again, so the same equations hold for it.
        """
        if (estimator := self.estimator) is None:
            return self
        powers = estimator.powers(self.u_tx @ modal)
        whitening, probed = estimator.whitening(powers), dataclasses.replace(self, probing=Probing(modal, self.samples))
        if self.samples is None:
            return dataclasses.replace(
                probed, coupling=estimator.known(powers), rx_modes=real_matrix(whitening) @ self.rx_modes
            )
        channels = jnp.einsum("mrkt,kat->mrka", self.samples, self.u_tx.conj())
        parts = jax.random.normal(jax.random.key(0), (*channels.shape, 2), jnp.float32).astype(float) / 2**0.5
        estimates = estimator.estimates(channels, jax.lax.complex(parts[..., 0], parts[..., 1]), powers)
        if self.count is not None:
            estimates *= (np.arange(len(channels)) < self.count)[:, None, None, None]
        return dataclasses.replace(probed, samples=jnp.einsum("qr,mrka,kat->mqkt", whitening, estimates, self.u_tx))

    @property
    def is_decoded(self) -> Bool[np.ndarray, " users"]:
        return np.array([own for _, own in sorted((k, kind.decoded) for kind in self.kinds for k in kind.users)])

    @property
    def free_gains(self) -> PerMode:
        """The mean gain of each transmit eigenmode."""
        return self.coupling.sum(axis=1)

    @property
    def free_gammas(self) -> Float[Array, "users rx"]:
        """γ⁰, without interference. It is one unless the modes are whitened."""
        return jnp.sum(self.rx_modes**2, axis=0).reshape(self.coupling.shape[:2])

    @full_precision
    def to_modal(self, precoders: Sequence[Any] | Array) -> Modal:
        """From one array for each user, or from their stack."""
        is_stacked = isinstance(precoders, jax.Array | np.ndarray)
        return adjoint(self.u_tx) @ as_complex(precoders if is_stacked else stack_padded(precoders))  # type: ignore[arg-type]

    @full_precision
    def from_modal(self, modal: Modal) -> Precoders:
        return self.unstacked(self.u_tx @ modal)

    def unstacked(self, full: Complex[Array, "users tx streams"]) -> Precoders:
        blocks = {k: full[k, : kind.tx, : kind.streams] for kind in self.kinds for k in kind.users}
        return tuple(blocks[k] for k in range(len(blocks)))

    def by_user(self, of_kind: Callable[[Kind], Any]) -> Array:
        """A number that depends only on the kind, for each user."""
        return self.in_user_order([jnp.full(len(kind.users), of_kind(kind)) for kind in self.kinds])

    def in_user_order(self, parts: list[Tree]) -> Tree:
        """Join each kind's results."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([kind.users for kind in self.kinds]))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def is_on_samples(problem: Problem) -> bool:
    """The paper's equations have no place for a mean, so such a model is rated on draws from it."""
    return problem.has_samples or problem.has_mean


def _stacked_samples(problem: Problem) -> Stacked:
    samples = side_by_side(joint_samples(problem))
    is_repeated = problem.pilots is not None and not isinstance(problem.users[0].channel.samples, PaddedSamples)
    return jnp.repeat(samples, -(-_FEWEST_ESTIMATES // len(samples)), axis=0) if is_repeated else samples
