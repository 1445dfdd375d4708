"""The statistics of one user's channel, in the Weichselberger model, and how well they describe its samples."""

import dataclasses
import math
import warnings
from typing import Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, PRNGKeyArray

from jaxprecode._jax import lapack
from jaxprecode._jax.derivatives import safe_eigh
from jaxprecode._jax.numerics import (
    abs2,
    as_complex,
    checked_pytree,
    full_precision,
    is_traced,
    replaced,
    safe_sqrt,
    triangular_inverse,
)
from jaxprecode.errors import InputError
from jaxprecode.model import limits
from jaxprecode.model.checks import (
    checked_choice,
    checked_key,
    finite_array,
    nonnegative_array,
    on_the_host,
    plain,
    positive_count,
)
from jaxprecode.model.types import Matrix, Samples, Scalar
from jaxprecode.text import summarised

FadingModel = Literal["weichselberger", "kronecker"]
Convention = Literal["sionna", "matlab"]  # of a transmit correlation
_PRINTED_ERROR = 1e-3  # what rounding to four digits can leave in a unitary or Hermitian matrix
_MOST_SAMPLES = 2000
_RAYS = 4  # a steady ray may be weaker than a few that fade
_ITERATIONS = 20  # a ray with a quarter of the power stands out long before
_FEWEST_SAMPLES = 8  # to tell a steady amplitude from luck
_SIGMAS = 4


@summarised()
@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Channel:
    """H = M + U_R (√G ⊙ W) U_Tᴴ, where W has independent CN(0, 1) entries.

    Attributes:
        u_rx: U_R, the receive eigenmodes, in columns.
        u_tx: U_T, the transmit eigenmodes. Bases that are unitary to four digits are made exact.
        coupling: G, the mean *power* between each pair of modes. The paper prints its square root.
        samples: the channel matrices that the statistics were fitted to, if any.
        carriers: if the samples are slots, how many in a row make up each.
        noise_covariance: that of `Problem.with_noise_covariance`, if any. `u_rx` and `samples` are then whitened.
        mean: M, from `with_mean`, or None. It is never whitened.
        bandwidth: in Hz, what the carriers of a slot span, if they were summed from a file's paths and delays.
        neighbours: if a file had several axes of samples and no slots, how many in a row belong to one batch.
    """

    u_rx: Complex[Array, "rx rx"]
    u_tx: Complex[Array, "tx tx"]
    coupling: Float[Array, "rx tx"]
    samples: Complex[Array, "sample rx tx"] | None
    carriers: int | None = dataclasses.field(metadata={"static": True})
    noise_covariance: Complex[Array, "rx rx"] | None
    mean: Complex[Array, "rx tx"] | None = None
    bandwidth: float | None = dataclasses.field(default=None, metadata={"static": True})
    neighbours: int | None = dataclasses.field(default=None, metadata={"static": True})

    def __init__(self, u_rx: Matrix, u_tx: Matrix, coupling: Matrix, samples: Samples | None = None) -> None:
        vars(self).update(carriers=None, noise_covariance=None, mean=None)
        coupling = nonnegative_array(coupling, "coupling", 2)
        rx, tx = _antennas(*coupling.shape)
        if not is_traced(coupling) and not coupling.any():
            raise InputError("coupling is all zero: the channel carries nothing")
        if samples is not None:
            samples_shape(samples)
            samples = finite_array(samples, "samples", 3)
            if samples.shape[1:] != (rx, tx):
                raise InputError(f"samples must have shape (sample, {rx}, {tx}), not {samples.shape}")
        vars(self).update(
            u_rx=_unitary(u_rx, "u_rx", rx), u_tx=_unitary(u_tx, "u_tx", tx), coupling=coupling, samples=samples
        )

    @classmethod
    def iid(cls, rx: int, tx: int) -> Self:
        """Independent Rayleigh fading with unit gain.

        Args:
            rx: the receive antennas.
            tx: the transmit antennas.

        Returns:
            Its statistics.
        """
        rx, tx = _antennas(rx, tx)
        return cls(np.eye(rx), np.eye(tx), np.ones((rx, tx)))

    @classmethod
    def kronecker(cls, rx_correlation: Matrix, tx_correlation: Matrix, tx_convention: Convention = "sionna") -> Self:
        """H = R_rx^½ W R_tx^½, so that E[H Hᴴ] ∝ R_rx and E[Hᴴ H] ∝ R_tx.

        The gain is the product of their mean diagonals, so only one of them may hold a path loss. If both seem to, as
        E[H Hᴴ] and E[Hᴴ H] themselves do, a warning says so.

        Args:
            rx_correlation: R_rx, of shape (rx, rx).
            tx_correlation: R_tx, of shape (tx, tx).
            tx_convention: "sionna", as above; or "matlab", where the matrix is the conjugate of that, E[Hᵀ conj(H)].

        Returns:
            Its statistics.
        """
        tx_powers, u_tx = _correlation_modes(tx_correlation, "tx_correlation", limits.TX_ANTENNAS)
        if checked_choice(tx_convention, get_args(Convention), "tx_convention") == "matlab":
            u_tx = u_tx.conj()
        rx_powers, u_rx = _correlation_modes(rx_correlation, "rx_correlation", limits.RX_ANTENNAS)
        if not is_traced(rx_powers, tx_powers) and _both_hold_the_gain(rx_powers, tx_powers):
            warnings.warn(
                f"rx_correlation and tx_correlation both hold a gain ({rx_powers.mean():.3g} and "
                f"{tx_powers.mean():.3g} on the diagonal), so it is counted twice. If they are E[H Hᴴ] and E[Hᴴ H], "
                "divide tx_correlation by its trace; otherwise give it ones on its diagonal",
                stacklevel=2,
            )
        return cls(u_rx, u_tx, rx_powers[:, None] * tx_powers[None])

    @classmethod
    def local_scattering(cls, rx: int, tx: int, arrival: Scalar, departure: Scalar, spread: Scalar) -> Self:
        """Two lines of antennas half a wavelength apart, with scatterers around one direction. The gain is one.

        It is `kronecker` of R[m, n] = E exp(jπ (m − n) sin(φ + δ)), δ ~ N(0, σ²), without a small-angle approximation.

        Args:
            rx: the receive antennas.
            tx: the transmit antennas.
            arrival: φ at the receiver, in radians from broadside.
            departure: φ at the transmitter.
            spread: σ at both, in radians.

        Returns:
            Its statistics, which have derivatives in the three angles.
        """
        rx, tx = _antennas(rx, tx)
        arrival, departure = finite_array(arrival, "arrival", 0, float), finite_array(departure, "departure", 0, float)
        spread = nonnegative_array(spread, "spread", 0)
        if not is_traced(arrival, departure, spread) and max(abs(arrival), abs(departure), 2 * spread) > 2 * np.pi:
            warnings.warn("angles are in radians, but these look like degrees", stacklevel=2)
        return cls.kronecker(_scattered(rx, arrival, spread), _scattered(tx, departure, spread))

    @classmethod
    @full_precision
    def fit(cls, samples: Samples, model: FadingModel = "weichselberger") -> Self:
        """Fit to channel matrices at any scale, and keep them.

        U_R and U_T are the eigenvectors of mean(H Hᴴ) and mean(Hᴴ H), and G = mean |U_Rᴴ H U_T|².

        Args:
            samples: H, of shape (sample, rx, tx), or (slot, carrier, rx, tx). One sample is a fixed channel.
            model: "kronecker" keeps of G only its sums over rows and columns, and so the gain and both correlations.

        Returns:
            The statistics, with the samples.
        """
        checked_choice(model, get_args(FadingModel), "model")
        samples_shape(samples)
        if getattr(samples, "ndim", 3) == 4:
            slots = finite_array(samples, "samples", 4)
            return replaced(cls.fit(slots.reshape(-1, *slots.shape[2:]), model), carriers=slots.shape[1])
        samples = finite_array(samples, "samples", 3)
        count, (rx, tx) = len(samples), _antennas(*samples.shape[1:])
        xp = samples.__array_namespace__()
        if not is_traced(samples):
            _require_a_channel(samples)
        wanted = max(30, 2 * rx, 2 * tx)
        if 1 < count < wanted:
            message = f"only {count} samples for a {rx}×{tx} channel: the fit is unreliable below {wanted}"
            warnings.warn(message, stacklevel=2)
        _, u_rx = _modes(xp.tensordot(samples, samples.conj(), ((0, 2), (0, 2))))
        _, u_tx = _modes(xp.tensordot(samples.conj(), samples, ((0, 1), (0, 1))))
        coupling = xp.mean(abs2(_between_modes(samples, u_rx, u_tx)), axis=0)
        if model == "kronecker":
            coupling = coupling.sum(axis=1, keepdims=True) / coupling.sum() * coupling.sum(axis=0, keepdims=True)
        return cls(u_rx, u_tx, coupling, samples)

    @property
    def rx(self) -> int:
        return self.coupling.shape[-2]

    @property
    def tx(self) -> int:
        return self.coupling.shape[-1]

    @property
    def gain(self) -> Float[Array, ""]:
        """E tr(H Hᴴ) / (N_r N_t): the SNR at unit power."""
        return (self.coupling if self.mean is None else self.coupling + abs2(self.mean)).mean(axis=(-2, -1))

    def with_mean(self, mean: Matrix | None) -> Self:
        """With a line of sight: H = M + this channel's fading. The gain, and so the SNR, counts both.

        Args:
            mean: M, of shape (rx, tx), in the units of the fading. It replaces any earlier one, and None removes that.

        Returns:
            A changed copy. Any samples have M added.
        """
        if mean is not None:
            mean = finite_array(mean, "mean", 2)
            if mean.shape != (self.rx, self.tx):
                raise InputError(f"mean must be {self.rx}×{self.tx} (rx, tx), but its shape is {mean.shape}")
        changed = replaced(self, mean=mean)
        if self.samples is None:
            return changed
        return replaced(changed, samples=self.samples + (heard_mean(changed) - heard_mean(self))[None])

    def scaled(self, gain: Scalar) -> Self:
        """With this much more power, as from a path loss or a noise level.

        Args:
            gain: a linear factor on the power.

        Returns:
            The scaled statistics and samples.
        """
        gain = plain(gain, "gain")
        if not is_traced(gain) and gain == 1:
            return self
        samples = None if self.samples is None else self.samples * gain**0.5
        checked = type(self)(np.eye(self.rx), self.u_tx, self.coupling * gain, samples)
        mean = None if self.mean is None else self.mean * gain**0.5
        return replaced(self, coupling=checked.coupling, samples=checked.samples, mean=mean)

    def sample(self, key: PRNGKeyArray, count: int) -> Complex[Array, "count rx tx"]:
        """Independent draws from the model.

        Args:
            key: draws W.
            count: how many.

        Returns:
            H, of shape (count, rx, tx).
        """
        key = checked_key(key)
        shape = (positive_count(count, "count"), self.rx, self.tx)
        limits.require_at_most(16 * math.prod(shape), limits.ARRAY_BYTES, "bytes of samples")
        return self.shape_fading(jax.random.normal(key, shape, jnp.result_type(complex)))

    @full_precision
    def shape_fading(self, fading: Complex[Array, "count rx tx"]) -> Complex[Array, "count rx tx"]:
        """The channels H that belong to these W."""
        coupled = safe_sqrt(jnp.asarray(self.coupling, float))[None] * fading
        faded = jnp.einsum("ri,cij,tj->crt", as_complex(self.u_rx), coupled, as_complex(self.u_tx).conj())
        return faded if self.mean is None else faded + as_complex(heard_mean(self))[None]


@full_precision
def heard_mean(channel: Channel) -> Complex[Any, "rx tx"]:
    """Whitened, as the fading is."""
    if channel.mean is None:
        return np.zeros((channel.rx, channel.tx))
    if channel.noise_covariance is None:
        return channel.mean
    return _noise_factors(channel.noise_covariance)[1] @ channel.mean


@full_precision
def receive_duals(channel: Channel) -> Complex[Any, "rx rx"]:
    """The inverse of `u_rx`, which is not unitary once it is whitened."""
    if channel.noise_covariance is None:
        return channel.u_rx.conj().T
    colouring = _noise_factors(channel.noise_covariance)[0]
    return (colouring @ channel.u_rx).conj().T @ colouring


def _noise_factors(covariance: Complex[Any, "rx rx"]) -> tuple[Complex[Any, "rx rx"], Complex[Any, "rx rx"]]:
    """L and L⁻¹, for C = L Lᴴ."""
    if is_traced(covariance):
        factor = lapack.cholesky(covariance)
        return factor, triangular_inverse(factor, lower=True)
    known = np.linalg.cholesky(covariance)
    return known, np.linalg.inv(known)


@full_precision
def centred(channel: Channel) -> Channel:
    """The model without a mean that `fit` would find for this channel. Its eigenmodes count the mean's power too."""
    if channel.mean is None:
        return channel
    mean, coupling, sides = heard_mean(channel), channel.coupling, (channel.u_rx, channel.u_tx)
    lengths = abs2(channel.u_rx).sum(axis=0)  # whitened modes are not of unit length
    powers = coupling.sum(axis=1), lengths @ coupling
    steady = mean @ mean.conj().T, mean.conj().T @ mean
    u_rx, u_tx = (_modes(u * p[None] @ u.conj().T + m)[1] for u, p, m in zip(sides, powers, steady, strict=True))
    fading = abs2(u_rx.conj().T @ sides[0]) @ coupling @ abs2(sides[1].conj().T @ u_tx)
    return replaced(channel, u_rx=u_rx, u_tx=u_tx, coupling=fading + abs2(u_rx.conj().T @ mean @ u_tx), mean=None)


@full_precision
def with_noise(channel: Channel, covariance: Any) -> Channel:
    """Whitened by L⁻¹, for C = L Lᴴ. The equations need no unitary U_R, so all rates stay exact."""
    changed = replaced(channel, noise_covariance=covariance)
    for matrix, is_new in ((channel.noise_covariance, False), (covariance, True)):
        if matrix is not None:
            colouring, whitening = _noise_factors(matrix)
            factor = whitening if is_new else colouring
            samples = None if changed.samples is None else factor[None] @ changed.samples
            changed = replaced(changed, u_rx=factor @ changed.u_rx, samples=samples)
    return changed


def checked_covariance(values: Any, rx: int) -> Any:
    matrix = finite_array(values, "noise_covariance", 2)
    if matrix.shape != (rx, rx):
        raise InputError(
            f"noise_covariance must be {rx}×{rx} to fit the receive antennas, but its shape is {matrix.shape}"
        )
    if not is_traced(matrix):
        if np.abs(matrix - matrix.conj().T).max() > _PRINTED_ERROR * np.abs(matrix).max():
            raise InputError("noise_covariance is not Hermitian")
        powers = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
        if not powers[0] > 1e-12 * abs(powers[-1]):
            raise InputError(
                f"noise_covariance is not positive definite: it has the eigenvalue {powers[0]:.3g}. "
                "It holds the noise too, so add the identity to a covariance of interference alone"
            )
    return (matrix + matrix.conj().T) / 2


@full_precision
def _scattered(antennas: int, angle: Any, spread: Any) -> Complex[Any, "antennas antennas"]:
    """exp(jπ d sin θ) has next to no harmonics beyond π d, so an even grid of θ integrates it, at any spread."""
    xp: Any = jnp if is_traced(angle, spread) else np
    count = 2 * int(np.pi * antennas + 12 * antennas ** (1 / 3) + 8)
    orders, sines = np.arange(count // 2 + 1.0), np.sin(2 * np.pi * np.arange(count) / count)
    density = xp.fft.irfft(xp.exp(-1j * orders * angle - (orders * spread) ** 2 / 2), count)
    column = xp.exp(1j * np.pi * xp.outer(xp.arange(antennas), sines)) @ density
    lags = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    return xp.where(lags >= 0, column[abs(lags)], column[abs(lags)].conj())


def samples_shape(samples: Any) -> tuple[int, int] | None:
    """The rx and tx of samples, if they have them. Sizes over the limits are refused, and no value is read."""
    shape = samples.shape if hasattr(samples, "shape") else ()
    if not shape and isinstance(samples, list | tuple) and samples:
        shape = (len(samples), *getattr(samples[0], "shape", ()))
    require_few_samples(shape)
    return _antennas(*shape[-2:]) if len(shape) in (3, 4) and all(shape) else None


def require_few_samples(shape: tuple[int, ...]) -> None:
    limits.require_at_most(16 * math.prod(shape), limits.ARRAY_BYTES, "bytes as complex numbers", "Use fewer samples")


def _require_a_channel(samples: np.ndarray) -> None:
    if not samples.any():
        raise InputError("samples are all zero: the channel carries nothing")
    peak = max(np.abs(samples.real).max(), np.abs(samples.imag).max())
    if not 1e-100 < peak < 1e100:
        raise InputError(f"samples peak at {peak:.3g}, which is no channel's gain: they are damaged or misread")


def _antennas(rx: int, tx: int) -> tuple[int, int]:
    limits.require_at_most(positive_count(rx, "rx"), limits.RX_ANTENNAS, "receive antennas")
    limits.require_at_most(positive_count(tx, "tx"), limits.TX_ANTENNAS, "transmit antennas")
    return rx, tx


def _unitary(values: Any, field: str, size: int) -> Any:
    basis = finite_array(values, field, 2)
    if basis.shape != (size, size):
        raise InputError(f"{field} must be {size}×{size} to match coupling, but its shape is {basis.shape}")
    if is_traced(basis):
        return basis
    with np.errstate(all="ignore"):
        error = np.abs(basis.conj().T @ basis - np.eye(size)).max()
    if not error <= _PRINTED_ERROR:
        raise InputError(f"{field} is not unitary: UᴴU differs from the identity by {error:.2g}")
    if error < 1e-12:  # left alone, so that saved statistics load bit for bit
        return basis
    left, _, right = np.linalg.svd(basis)
    return left @ right


def _between_modes(samples: Complex[Any, "count rx tx"], u_rx: Any, u_tx: Any) -> Complex[Any, "count rx tx"]:
    """U_Rᴴ H U_T by two large products, where `@` would take two small ones for each sample."""
    xp = samples.__array_namespace__()
    return xp.tensordot(xp.tensordot(samples, u_rx.conj(), (1, 0)), u_tx, (1, 0))


def _modes(matrix: Complex[Any, "n n"]) -> tuple[Float[Any, " n"], Complex[Any, "n n"]]:
    """Eigenvalues and eigenvectors, strongest first."""
    powers, basis = safe_eigh(matrix) if is_traced(matrix) else np.linalg.eigh(matrix)
    return powers[::-1], basis[:, ::-1]


def _correlation_modes(values: Any, field: str, most: int) -> tuple[np.ndarray, np.ndarray]:
    matrix = finite_array(values, field, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{field} must be square, but its shape is {matrix.shape}")
    limits.require_at_most(len(matrix), most, f"antennas in {field}")
    powers, basis = _modes((matrix + matrix.conj().T) / 2)
    if is_traced(matrix):
        return powers * (powers > 0), basis
    if np.abs(matrix - matrix.conj().T).max() > _PRINTED_ERROR * np.abs(matrix).max():
        raise InputError(f"{field} is not Hermitian")
    if powers[-1] < -_PRINTED_ERROR * abs(powers[0]):
        raise InputError(f"{field} has the negative eigenvalue {powers[-1]:.3g}")
    return np.maximum(powers, 0), basis


def _both_hold_the_gain(rx_powers: np.ndarray, tx_powers: np.ndarray) -> bool:
    """A matrix without a gain has a trace or a mean diagonal of one. E[H Hᴴ] and E[Hᴴ H] have the same trace."""
    traces, sizes = np.array([rx_powers.sum(), tx_powers.sum()]), np.array([len(rx_powers), len(tx_powers)])
    if not traces.all() or np.isclose(traces, 1, 0.02).any():
        return False
    are_moments = sizes[0] != sizes[1] and math.isclose(*traces, rel_tol=1e-3)
    return are_moments or not np.isclose(traces, sizes, 0.02).any()


@dataclasses.dataclass(frozen=True, slots=True)
class FitQuality:
    """Shares between 0 and 1, and a spread in dB.

    Attributes:
        explained: of the squared norm of the channel's full correlation matrix, what the model holds. Where the
            power varies between samples, it is at most the share of E‖H‖⁴ that Rayleigh fading accounts for.
        mean_power: of the power, what the mean holds. The model has no mean, so it treats this part as fading.
        steady_power: of the power, what a ray that does not fade holds, even if its phase turns (line of sight).
            The mean is such a ray, so this is at least `mean_power`.
        power_spread_db: how far ‖H‖² varies between samples beyond its fading, as the standard deviation of the
            log-normal shadowing with the same E‖H‖⁴. It is zero unless that stands out from chance.
    """

    explained: float
    mean_power: float
    steady_power: float
    power_spread_db: float


@on_the_host("call it outside, on the fitted channel")
def fit_quality(channel: Channel) -> FitQuality:
    """How well the Weichselberger model describes the samples that it was fitted to.

    Args:
        channel: from `Channel.fit`.

    Returns:
        The share that the model explains, those of the power that do not fade, and how far the power varies.
    """
    if channel.samples is None:
        raise InputError("the channel has no samples to compare its statistics with")
    channel = with_noise(channel, None).with_mean(None)
    samples = np.asarray(channel.samples, complex) / np.sqrt(channel.gain)
    mean_power = np.sum(np.abs(samples.mean(axis=0)) ** 2) * len(samples) / np.sum(np.abs(samples) ** 2)
    subset = samples[:: -(-len(samples) // _MOST_SAMPLES)]
    modes = _between_modes(subset, np.asarray(channel.u_rx), np.asarray(channel.u_tx)).reshape(len(subset), -1)
    gram, power = (
        modes @ modes.conj().T if len(modes) < modes.shape[1] else modes.conj().T @ modes,
        np.abs(modes) ** 2,
    )
    # Each sample's product with itself is left out, or sampling noise would count as misfit.
    whole = np.sum(np.abs(gram) ** 2) - np.sum(power.sum(axis=1) ** 2)
    diagonal = np.sum(power.sum(axis=0) ** 2) - np.sum(power**2)
    explained = float(np.clip(diagonal / whole, 0, 1)) if whole > 1e-9 else 1.0
    excess = _excess_moment(power.sum(axis=1), whole)
    spread_db = float(10 / np.log(10) * np.sqrt(np.log(excess)))
    return FitQuality(
        explained=min(explained, 1 / excess),
        mean_power=float(mean_power),
        steady_power=max(_steady_share(modes), float(mean_power)),
        power_spread_db=spread_db,
    )


def _excess_moment(powers: Float[np.ndarray, " count"], correlation: float) -> float:
    """E‖h‖⁴ over the (tr R)² + ‖R‖² of Rayleigh fading, from ‖h‖² and Σ|hᴴh′|² over the pairs of samples."""
    count, fourth = len(powers), np.sum(powers**2)
    if count < _FEWEST_SAMPLES or fourth == 0:
        return 1.0
    excess = (count - 1) * fourth / max(powers.sum() ** 2 - fourth + correlation, fourth / count)
    # By chance, its logarithm scatters by up to 1 / √count.
    return float(excess) if excess > np.exp(_SIGMAS / np.sqrt(count)) else 1.0


def _steady_share(vectors: Complex[np.ndarray, "count entries"]) -> float:
    """A ray of power S in Rayleigh fading gives |a|² a mean m and a variance m² − S², whatever its phase does."""
    count, total = len(vectors), np.sum(np.abs(vectors) ** 2)
    if count < _FEWEST_SAMPLES or total == 0:
        return 0.0
    powers = np.abs(_strongest_amplitudes(vectors)) ** 2
    mean, variance = powers.mean(axis=0), powers.var(axis=0)
    # Without a ray, log(variance / m²) scatters about zero by 2 / √count, and the root would magnify that.
    is_steady = variance < mean**2 * np.exp(-_SIGMAS * 2 / np.sqrt(count))
    return float(min(np.sqrt(np.max((mean**2 - variance) * is_steady)) * count / total, 1))


def _strongest_amplitudes(vectors: Complex[np.ndarray, "count entries"]) -> Complex[np.ndarray, "count rays"]:
    """Along the leading eigenvectors of the correlation, by subspace iteration, which never forms that matrix."""
    amplitudes = np.random.default_rng(0).normal(size=(len(vectors), _RAYS))
    for _ in range(_ITERATIONS):
        amplitudes = vectors @ np.linalg.qr((amplitudes.conj().T @ vectors).conj().T)[0]
    left, sizes, _ = np.linalg.svd(amplitudes, full_matrices=False)
    return left * sizes
