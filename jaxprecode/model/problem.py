"""The uplink y = Σ H_k B_k d_k + v, with unit noise and tr(B_k B_kᴴ) ≤ P_k."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence, Sized
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxprecode._jax.numerics import abs2, checked_pytree, is_traced, replaced
from jaxprecode.errors import InputError, naming
from jaxprecode.model import limits
from jaxprecode.model.channels import (
    Channel,
    FadingModel,
    checked_covariance,
    require_few_samples,
    samples_shape,
    with_noise,
)
from jaxprecode.model.checks import finite_array, nonnegative_array, plain, positive_count
from jaxprecode.model.constellations import (
    Alphabet,
    Constellation,
    Modulation,
    StandIn,
    Symbols,
    constellation,
    entropy_of,
    is_several,
)
from jaxprecode.model.stand_ins import form_of, split_modulation, symbols_of, with_symbols
from jaxprecode.model.subbands import carriers_of_subbands, on_carriers
from jaxprecode.model.types import Counts, Matrix, Reals, Samples, Scalar
from jaxprecode.text import brief, summarised, table

Precoders = tuple[Complex[Array, "tx streams"], ...]
_STATIC = {"static": True}
_MOST_PRINTED = 8  # users


@summarised()
@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class User:
    """One transmitter.

    Attributes:
        channel: its channel statistics.
        modulation: the alphabet of every stream.
        power: P, the most that tr(B Bᴴ) may be.
        weight: μ, its weight in the sum of rates.
        streams: the columns of B. The default is one for each antenna.
        group_size: how many streams are precoded together. The default is all of them where their joint
            alphabet allows it, and otherwise four or two.
        points: if the alphabet is traced, its points at zero mean and unit energy. They are data, and `modulation`
            then only stands in for them.
        probabilities: likewise, those of a traced alphabet that is shaped. Given ones replace those of `modulation`.
        decoded: False for a user who only interferes, as from another cell. The receiver knows its channel. Its weight
            and its rate are zero, and designs leave its precoder alone.
        pilots: τ of `Problem.with_pilots`, which all users of a problem share, or None.
    """

    channel: Channel
    modulation: Constellation = dataclasses.field(metadata=_STATIC)
    power: Float[Array, ""]
    weight: Float[Array, ""]
    streams: int = dataclasses.field(metadata=_STATIC)
    group_size: int | None = dataclasses.field(metadata=_STATIC)
    points: Complex[Array, " size"] | None
    probabilities: Float[Array, " size"] | None = None
    decoded: bool = dataclasses.field(default=True, metadata=_STATIC)
    pilots: Float[Array, ""] | None = None

    def __init__(
        self,
        channel: Channel,
        modulation: Modulation = "qpsk",
        power: Scalar = 1.0,
        weight: Scalar = 1.0,
        streams: int | None = None,
        group_size: int | None = None,
        points: Complex[Array, " size"] | None = None,
        probabilities: Reals | None = None,
        decoded: bool = True,
        pilots: Scalar | None = None,
    ) -> None:
        if not isinstance(channel, Channel):
            raise InputError("channel must be a Channel; for an array of samples, use Channel.fit(samples)")
        if not isinstance(decoded, bool | np.bool_):
            raise InputError(f"decoded must be True or False, not {decoded!r}")
        alphabet, traced = split_modulation(modulation)
        if traced is None and isinstance(alphabet, StandIn):  # as `dataclasses.replace` passes them on
            traced = Symbols(points, probabilities)  # type: ignore[arg-type]
        elif probabilities is not None:
            given = alphabet.points if traced is None else traced.points
            alphabet, traced = split_modulation(Constellation(alphabet.name, given, probabilities))  # type: ignore[arg-type]
        vars(self).update(
            channel=channel,
            modulation=alphabet,
            points=traced and traced.points,
            probabilities=traced and traced.probabilities,
            power=nonnegative_array(power, "power", 0),
            weight=nonnegative_array(weight if decoded else 0.0, "weight", 0),
            decoded=bool(decoded),
            pilots=None if pilots is None else nonnegative_array(pilots, "pilots", 0),
            streams=channel.tx if streams is None else positive_count(streams, "streams"),
            group_size=None if group_size is None else positive_count(group_size, "group_size"),
        )
        limits.require_at_most(self.streams, limits.TX_ANTENNAS, "streams")
        limits.require_at_most(
            self.modulation.size**self.streams_per_group,
            limits.GROUP_ALPHABET,
            f"vectors in {self.streams_per_group} streams of {self.modulation.name}",
            "Lower group_size, or leave it out",
        )
        if self.is_grouped and self.streams > channel.tx:
            raise InputError(f"streams: per-group precoding takes at most one per antenna ({channel.tx})")

    @property
    def streams_per_group(self) -> int:
        """`group_size`, with its default worked out."""
        size = self.modulation.size
        if self.modulation.is_gaussian:
            return self.streams
        if self.group_size is not None:
            return min(self.group_size, self.streams)
        if size**self.streams <= limits.GROUP_ALPHABET:
            return self.streams
        return 4 if size <= 4 else 2 if size**2 <= limits.GROUP_ALPHABET else 1

    @property
    def entropy(self) -> Any:
        """The bits that each symbol carries."""
        return self.modulation.entropy if self.probabilities is None else entropy_of(self.probabilities)

    @property
    def is_grouped(self) -> bool:
        return self.streams_per_group < self.streams

    @property
    def snr_db(self) -> Float[np.ndarray, ""]:
        """P · E tr(H Hᴴ) / (N_t N_r), in dB."""
        with np.errstate(divide="ignore"):
            return 10 * (jnp if is_traced(self) else np).log10(self.power * self.channel.gain)


@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Problem:
    """The users of one receiver. A pytree: new statistics, powers or weights do not recompile.

    Attributes:
        users: in their own order, which every result keeps.

    Examples:
        >>> jp.Problem([jp.User(jp.Channel.iid(4, 2)), jp.User(jp.Channel.iid(4, 1), "16qam")]).with_snr(5).rx
        4
    """

    users: tuple[User, ...]

    def __init__(self, users: Iterable[User]) -> None:
        users = tuple(users) if isinstance(users, Iterable) else ()
        if not users or not all(isinstance(user, User) for user in users):
            raise InputError("users must be a list of at least one User")
        require_room(len(users), users[0].channel.rx)
        for number, user in enumerate(users, 1):
            if user.channel.rx != users[0].channel.rx:
                raise InputError(
                    f"user {number}: its channel has {user.channel.rx} receive antennas, "
                    f"but that of user 1 has {users[0].channel.rx}"
                )
        noises = [user.channel.noise_covariance for user in users]
        if not is_traced(noises) and not all(np.array_equal(noise, noises[0]) for noise in noises):  # type: ignore[arg-type]
            raise InputError("the users' channels have different noise covariances: set one with with_noise_covariance")
        if not any(user.decoded for user in users):
            raise InputError("every user is undecoded; at least one must be decoded")
        weights = [user.weight for user in users]
        if not is_traced(weights) and not any(weights):
            raise InputError("every user's weight is zero; at least one must be positive")
        _require_enough_pilots(users)
        vars(self).update(users=users)

    @classmethod
    def from_samples(
        cls,
        samples: Inexact[Array | np.ndarray, "user sample rx tx"] | Sequence[Samples],
        modulation: Modulation | Sequence[Modulation] = "qpsk",
        snr_db: Reals = 0.0,
        *,
        model: FadingModel = "weichselberger",
    ) -> Self:
        """Fit each user to its samples.

        Args:
            samples: an array (user, sample, rx, tx), or a list of (sample, rx, tx). Slots have the axes
                (slot, carrier) in place of sample.
            modulation: one alphabet, or one for each user.
            snr_db: one SNR, or one for each user.
            model: as in `Channel.fit`.

        Returns:
            The users, with equal weights.
        """
        if isinstance(samples, str) or not isinstance(samples, Sized):
            raise InputError("samples must be an array, or a list of arrays; load_problem reads a file")
        limits.require_at_most(len(samples), limits.USERS, "users")
        require_few_samples(getattr(samples, "shape", ()))
        for number, matrices in enumerate(samples, 1):  # before the first fit, which can take seconds
            with naming(f"user {number}"):
                shape = samples_shape(matrices)
            if shape:
                require_room(len(samples), shape[0])
        users = []
        for number, matrices in enumerate(samples, 1):
            with naming(f"user {number}"):
                users.append(User(Channel.fit(matrices, model=model), "gaussian"))
        problem = cls(users).with_modulation(modulation)
        if not is_traced(samples):
            return problem.with_snr(snr_db)
        # The same gains, but not by way of the fit, which a rate on samples can then leave out.
        gains = [abs2(jnp.asarray(user.channel.samples)).mean() for user in users]
        return problem.with_powers([snr / gain for snr, gain in zip(_linear_snrs(problem, snr_db), gains, strict=True)])

    @property
    def rx(self) -> int:
        return self.users[0].channel.rx

    @property
    def weights(self) -> Float[Array, " users"]:
        return jnp.asarray([user.weight for user in self.users], float)

    @property
    def is_decoded(self) -> Bool[np.ndarray, " users"]:
        return np.array([user.decoded for user in self.users])

    @property
    def powers(self) -> Float[Array, " users"]:
        return jnp.asarray([user.power for user in self.users], float)

    @property
    def pilots(self) -> Float[Array, ""] | None:
        """τ, or None if the receiver knows the channel."""
        return self.users[0].pilots

    @property
    def alphabet(self) -> Alphabet:
        """The constellation of every stream of every user."""
        return tuple(user.modulation for user in self.users for _ in range(user.streams))

    @property
    def bits_sent(self) -> Float[np.ndarray, " users"]:
        """The entropy of each user's symbols in one channel use, which bounds its rate; infinite for Gaussian input."""
        bits = [user.streams * user.entropy for user in self.users]
        return (jnp if is_traced(bits) else np).array(bits)  # type: ignore[return-value]

    @property
    def stream_owners(self) -> Int[np.ndarray, " streams"]:
        return np.repeat(np.arange(len(self.users)), [user.streams for user in self.users])

    @property
    def has_samples(self) -> bool:
        return any(user.channel.samples is not None for user in self.users)

    @property
    def has_mean(self) -> bool:
        return any(user.channel.mean is not None for user in self.users)

    def with_snr(self, snr_db: Reals, *, keep_gap: bool = False) -> Self:
        """Set the powers: P = SNR · N_t N_r / E tr(H Hᴴ).

        Args:
            snr_db: one SNR, or one for each user. With one, an undecoded user keeps its gap to the strongest
                decoded user.
            keep_gap: whether the one SNR is that of the strongest decoded user, and all powers move by one factor.

        Returns:
            A changed copy, as from each `with_` method.
        """
        is_one = not isinstance(snr_db, Sequence) and np.ndim(snr_db) == 0
        if keep_gap and not is_one:
            raise InputError("snr_db: to keep the gap, give one SNR, that of the strongest user")
        levels = _linear_snrs(self, snr_db)
        powers = [level / user.channel.gain for level, user in zip(levels, self.users, strict=True)]
        if following := [k for k, user in enumerate(self.users) if keep_gap or (is_one and not user.decoded)]:
            snrs = [user.power * user.channel.gain for user in self.users if user.decoded]
            strongest = jnp.max(jnp.asarray(snrs)) if is_traced(snrs) else max(snrs)
            if not is_traced(strongest) and strongest == 0:
                raise InputError("every decoded user's power is zero, so there is no gap to keep")
            for k in following:
                powers[k] = self.users[k].power / strongest * levels[0]
        return self.with_powers(powers)

    def with_powers(self, powers: Reals) -> Self:
        """Set one power for all, or one for each user."""
        return self._with("power", for_each_user(self, powers, "powers"))

    def with_weights(self, weights: Reals) -> Self:
        """Set one weight for each user."""
        return self._with("weight", for_each_user(self, weights, "weights"))

    def with_modulation(self, modulation: Modulation | Sequence[Modulation]) -> Self:
        """Set one alphabet for all, or one for each user. Traced points are data, and get zero mean and unit energy."""
        each: list[Any] = (
            for_each_user(self, modulation, "modulation") if is_several(modulation) else [modulation] * len(self.users)
        )
        alphabets = [one if is_traced(one) else constellation(one) for one in each]
        return self._with("modulation", alphabets, probabilities=None)

    def with_probabilities(self, probabilities: Reals | Sequence[Reals | None] | None) -> Self:
        """Set how often each point is sent. The points then get zero mean and unit energy again.

        Args:
            probabilities: one array for all users, or a list with one for each. None makes the points equally likely.
                Traced ones have derivatives, are divided by their sum, and give NaN if one is negative.

        Returns:
            A changed copy.
        """
        given = plain(probabilities, "probabilities")
        is_list = isinstance(given, list | tuple) and any(each is None or np.ndim(each) for each in given)
        is_several = is_list or (not isinstance(given, list | tuple) and np.ndim(given) == 2)
        each = for_each_user(self, given, "probabilities") if is_several else [given] * len(self.users)
        alphabets = []
        for number, (user, own) in enumerate(zip(self.users, each, strict=True), 1):
            with naming(f"user {number}"):
                alphabets.append(_reshaped(user, own))
        return self._with("modulation", alphabets, probabilities=None)

    def with_streams(self, streams: Counts) -> Self:
        """Set one number of streams for all, or one for each user."""
        return self._with("streams", for_each_user(self, streams, "streams"))

    def with_noise_covariance(self, noise_covariance: Matrix | None) -> Self:
        """Let v be CN(0, C), as with interference from other cells. The receiver knows C, and whitens.

        Args:
            noise_covariance: C, of shape (rx, rx), for noise and interference together. Its unit is the noise power
                that the SNRs refer to, so the identity changes nothing. None removes it.

        Returns:
            A changed copy, with the same powers.
        """
        matrix = None if noise_covariance is None else checked_covariance(noise_covariance, self.rx)
        return self._with("channel", [with_noise(user.channel, matrix) for user in self.users])

    def with_pilots(self, uses: Scalar | None) -> Self:
        """Let the receiver estimate the channel, from an orthogonal pilot on each transmit eigenmode.

        A pilot has the power p that the data has on its mode, so each entry of G keeps the error G / (1 + τ p G).
        Rates are for the channel uses that carry data: the pilots' own time is not taken off.

        Args:
            uses: τ, the pilots' length in channel uses. It is at least the number of the decoded users' transmit
                antennas, and has a derivative. None gives the receiver the channel for free.

        Returns:
            A changed copy.
        """
        uses = None if uses is None else nonnegative_array(uses, "pilots", 0)
        return type(self)(replaced(user, pilots=uses) for user in self.users)

    def subbands(self, count: int) -> list[Self]:
        """Cut the carriers into neighbouring parts, as equal as they can be, and fit each.

        Args:
            count: how many. The samples must be slots, with the axes (slot, carrier, rx, tx).

        Returns:
            One problem for each part, with the powers of the whole band: a faded subband stays weak. A user who has
            only statistics, or one fixed channel, is the same in all.
        """
        parts: list[Self] = []
        channels = [user.channel for user in self.users]
        for carriers in carriers_of_subbands(channels, positive_count(count, "subbands")):
            with naming(f"subband {len(parts) + 1}"):
                parts.append(self._with("channel", [on_carriers(channel, carriers) for channel in channels]))
        return parts

    def without_samples(self) -> Self:
        """The statistics alone. Compiled code then neither copies the samples nor depends on their number."""
        if not self.has_samples:
            return self
        is_channel = lambda node: isinstance(node, Channel)  # noqa: E731
        return jax.tree.map(
            lambda x: replaced(x, samples=None, carriers=None, bandwidth=None, neighbours=None) if is_channel(x) else x,
            self,
            is_leaf=is_channel,
        )

    def __repr__(self) -> str:
        rows = [[str(number), *_described(user)] for number, user in enumerate(self.users, 1)]
        if len(rows) > _MOST_PRINTED:
            rows[_MOST_PRINTED - 2 : -1] = [["..."] + [""] * 6]
        noise = "white" if self.users[0].channel.noise_covariance is None else "correlated"
        lines = table(["user", "rx×tx", "streams", "SNR dB", "power", "weight", "samples"], rows)
        pilots = "" if self.pilots is None else f", with {brief(self.pilots)} uses of pilots"
        return "\n".join(
            [f"Problem of {len(self.users)} user{'s' * (len(rows) > 1)}, in {noise} noise{pilots}", *lines]
        )

    def _with(self, field: str, values: list[Any], **others: Any) -> Self:
        users = []
        for number, (user, value) in enumerate(zip(self.users, values, strict=True), 1):
            with naming(f"user {number}"):
                users.append(dataclasses.replace(user, **{field: value}, **others))
        return type(self)(users)


def _require_enough_pilots(users: Sequence[User]) -> None:
    each = [user.pilots for user in users]
    if len({uses is None for uses in each}) > 1 or (not is_traced(each) and any(uses != each[0] for uses in each)):
        raise InputError("the users have different pilots: set one number for all with with_pilots")
    least = sum(user.channel.tx for user in users if user.decoded)
    if each[0] is not None and not is_traced(each) and each[0] < least:
        raise InputError(
            f"pilots: {each[0]:g} channel uses cannot tell {least} transmit antennas apart; give at least {least}"
        )


def _reshaped(user: User, probabilities: Any) -> Modulation:
    stream = user.modulation
    points: Any = stream.points if user.points is None else user.points
    if probabilities is not None:
        return Constellation(stream.name, points, probabilities)
    if is_traced(points) or (user.points is None and not stream.is_shaped):
        return points if is_traced(points) else stream
    return Constellation(stream.name, np.subtract(points, np.mean(points)))  # type: ignore[arg-type]


def _linear_snrs(problem: Problem, snr_db: Reals) -> list[Any]:
    levels = [finite_array(level, "snr_db", 0, float) for level in for_each_user(problem, snr_db, "snr_db")]
    if not is_traced(levels) and np.abs(levels).max() > 200:
        raise InputError(f"snr_db must lie between -200 and 200 dB, not {snr_db}")
    return [10 ** (level / 10) for level in levels]


def _described(user: User) -> list[str]:
    """A row of `Problem`'s table. JAX may have put a batch, a gradient or a placeholder where each array was."""
    channel = user.channel
    try:
        with np.errstate(all="ignore"):
            size, snr = (
                f"{channel.rx}×{channel.tx}{' + mean' * (channel.mean is not None)}",
                brief(user.snr_db.round(1) + 0),
            )
    except (AttributeError, TypeError, ValueError, IndexError):
        size = snr = "?"
    samples = "-" if channel.samples is None else str(*getattr(channel.samples, "shape", "")[-3:-2])
    return [
        size,
        streams_in_words(user),
        snr,
        brief(user.power),
        brief(user.weight) if user.decoded else "undecoded",
        samples,
    ]


def streams_in_words(user: User) -> str:
    """As "2 64qam", with the entropy if it is shaped."""
    shaping = " shaped" * user.modulation.is_shaped
    if shaping and not isinstance(user.modulation, StandIn):
        shaping = f" at {user.entropy:.2f} bit"
    return f"{user.streams} {user.modulation.name}{shaping}"


def for_each_user(problem: Problem, values: Any, field: str) -> list[Any]:
    """From one value for all, or one for each."""
    values = plain(values, field)
    if isinstance(values, str) or (not isinstance(values, Sequence) and np.ndim(values) == 0):
        return [values] * len(problem.users)
    if len(values) != len(problem.users):
        raise InputError(f"{field}: {len(values)} values for {len(problem.users)} users")
    return list(values)


def with_channels_of(problem: Problem, other: Problem) -> Problem:
    """The same users, who send the same, over the other problem's channels."""
    found, wanted = ([user.channel.tx for user in each.users] for each in (other, problem))
    if len(found) != len(wanted):
        raise InputError(f"it has {len(found)} users, but the design has {len(wanted)}")
    if found != wanted:
        raise InputError(f"its users have {found} transmit antennas, but those of the design have {wanted}")
    return problem._with("channel", [user.channel for user in other.users])


def weighted_bits_sent(problem: Problem) -> Float[Array, ""]:
    """The ceiling of the weighted sum rate. A Gaussian user's infinite bits count only if it has weight."""
    weights, bits = [user.weight for user in problem.users], problem.bits_sent
    xp: Any = jnp if is_traced(weights, bits) else np
    return xp.asarray(weights) @ xp.where(xp.asarray(weights) > 0, bits, 0)


def precoding_blocks(problem: Problem) -> tuple[int, ...]:
    """The sizes of the sets of neighbouring streams that a precoder may mix."""
    sizes = [
        (user.streams, user.streams if user.group_size is None and user.streams <= 4 else user.streams_per_group)
        for user in problem.users
    ]
    return tuple(min(size, streams - start) for streams, size in sizes for start in range(0, streams, size))


def sent_alphabet(problem: Problem) -> Alphabet:
    """`problem.alphabet`, with traced symbols in place of their stand-ins."""
    return tuple(
        with_symbols(user.modulation, user_symbols(user)) for user in problem.users for _ in range(user.streams)
    )


def user_symbols(user: User) -> Symbols | None:
    """What `form_of` its alphabet leaves out."""
    return symbols_of(user.modulation) if user.points is None else Symbols(user.points, user.probabilities)


def sending(user: User, form: Constellation, symbols: Symbols | None) -> User:
    """With this alphabet, unchecked."""
    return replaced(
        user, modulation=form, points=symbols and symbols.points, probabilities=symbols and symbols.probabilities
    )


def with_shaping_as_data(problem: Problem) -> Problem:
    """So that one program serves all probabilities."""
    users = (sending(user, form_of(user.modulation), user_symbols(user)) for user in problem.users)
    return replaced(problem, users=tuple(users))


def with_static_shaping(problem: Problem) -> Problem:
    """The other way round, for known probabilities, such as those that a `jit` has returned."""

    def static(user: User) -> User:
        if user.probabilities is None or is_traced(user.points, user.probabilities) or user.probabilities.ndim != 1:
            return user
        return sending(user, Constellation(user.modulation.name, user.points, user.probabilities), None)  # type: ignore[arg-type]

    return replaced(problem, users=tuple(map(static, problem.users)))


def distinct_weights(problem: Problem) -> set[float]:
    """Of the decoded users, on the host."""
    return {float(user.weight) for user in problem.users if user.decoded}


def weight_in_words(user: User) -> str:
    return f"{user.weight:g}" if user.decoded else "undecoded"


def require_decoded(problem: Problem, what: str) -> None:
    if not problem.is_decoded.all():
        raise InputError(
            f"user {np.argmin(problem.is_decoded) + 1} is not decoded, and {what} cannot take undecoded users"
        )


def require_known_channel(problem: Problem, what: str, advice: str = "Leave them out") -> None:
    if problem.pilots is not None:
        raise InputError(f"{what} cannot take pilots, as it needs a receiver that knows the channel. {advice}")


def effective_weights(problem: Problem) -> Float[np.ndarray, " users"]:
    """On the host. A user without power has no weight."""
    return np.array([user.weight * (user.power > 0) for user in problem.users], float)


def snr_gap_db(problem: Problem) -> float:
    """How far the strongest user's SNR is above the weakest's, of the decoded. It is infinite if some have no power."""
    snrs = [float(user.snr_db) for user in problem.users if user.decoded]
    return max(snrs) - min(snrs) if max(snrs) > min(snrs) else 0.0


def require_room(users: int, rx: int) -> None:
    """Refuse a problem whose statistics would be too large to hold."""
    limits.require_at_most(users, limits.USERS, "users")
    limits.require_at_most(16 * users * rx**2, limits.ARRAY_BYTES, f"bytes for {users} users at {rx} antennas")


def checked_precoders(problem: Problem, precoders: Sequence[Any], refuses_excess: bool = False) -> Precoders:
    """Refuse precoders of the wrong number or shape, and warn of any that is over its power."""
    if not hasattr(precoders, "__len__"):
        raise InputError("precoders must be a sequence with one (tx, streams) array for each user")
    if len(precoders) != len(problem.users):
        raise InputError(f"precoders: {len(precoders)} given, for {len(problem.users)} users")
    checked = []
    for number, (user, given) in enumerate(zip(problem.users, precoders, strict=True), 1):
        with naming(f"user {number}"):
            precoder, shape = finite_array(given, "precoder", 2), (user.channel.tx, user.streams)
            if precoder.shape != shape:
                raise InputError(f"precoder must have shape {shape} (tx, streams), not {precoder.shape}")
        if not is_traced(precoder, user.power):
            used = np.sum(np.abs(precoder) ** 2)
            if used > 1.001 * user.power:
                message = f"user {number}: precoder uses the power {used:.4g}, over its {user.power:.4g}"
                if refuses_excess:
                    raise InputError(message)
                warnings.warn(message, stacklevel=3)
        checked.append(precoder)
    return tuple(checked)
