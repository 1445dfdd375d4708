"""The standard error in a sum rate that comes from the number of samples, if they are independent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxprecode._jax.compiling import compiled
from jaxprecode._jax.numerics import as_complex, replaced
from jaxprecode.exact.estimators import Estimator
from jaxprecode.model.channels import Channel, heard_mean
from jaxprecode.model.draws import joint_channel
from jaxprecode.model.padded_samples import count_of, padding_samples, values_of
from jaxprecode.model.prefixes import Prefixes
from jaxprecode.model.problem import Precoders, Problem, User

FEW_SAMPLES = 0.05  # bit; from this error on, reports warn
_WORK, _MOST_SLOTS, _DRAWS = 5e5, 512, 32
_SAMPLE_OPERATIONS = 2**28


class SampleError(NamedTuple):
    bits: float = 0.0
    is_rough: bool = False


def measured_error(problem: Problem, precoders: Precoders, key: PRNGKeyArray) -> SampleError:
    """From the scatter of the samples' own true rates."""
    if (count := _independent_samples(problem)) == 1:
        return SampleError()
    estimator = Estimator.quick(problem)
    estimator = estimator._replace(count=min(estimator.count, _DRAWS))
    batches = int(np.clip(_WORK / (2 * estimator.count * estimator.work(problem)), 16, _MOST_SLOTS))
    taken = min(count, batches)
    repeats = batches // taken
    places = np.resize(np.arange(taken) * count // taken, batches)  # of evenly spaced samples, or slots
    rates = np.asarray(_rates_by_sample(problem, precoders, key, estimator, places, repeats))
    rates = rates[: taken * 2 * repeats].reshape(taken, 2, repeats).mean(axis=2)
    # The two estimates of each rate are independent, so their covariance holds none of the Monte Carlo's noise.
    return SampleError(float(np.sqrt(max(np.cov(rates.T)[0, 1], 0) / count)))


@padding_samples
@compiled("estimator")
def _rates_by_sample(
    problem: Problem,
    precoders: Precoders,
    key: PRNGKeyArray,
    estimator: Estimator,
    places: Int[Any, " batches"],
    repeats: int,
) -> Float[Array, " 2*batches"]:
    """Twice `repeats` rates at one place after another, as many as fit. All places have the same draws."""
    alike = Prefixes.of(problem, jnp.ones(len(problem.users)))
    ends = np.array([alike.undecoded - 1] * bool(alike.undecoded) + [-1])  # all that the plain sum needs
    sets, steps = alike.members[ends], alike.steps[ends]

    def narrowed(user: User, place: Array) -> User:
        if (samples := user.channel.samples) is None:
            return user
        carriers = user.channel.carriers or 1
        slots = as_complex(values_of(samples)).reshape(-1, carriers, user.channel.rx, user.channel.tx)
        return replaced(user, channel=replaced(user.channel, samples=slots[place % (count_of(samples) // carriers)]))

    def rate(index: Array) -> Array:
        sample, batch = jnp.divmod(index, 2 * repeats)
        one = replaced(problem, users=tuple(narrowed(user, places[sample]) for user in problem.users))
        draws = estimator.draw(one, own_key := jax.random.fold_in(key, batch))
        channel = joint_channel(draws.channels, precoders)
        return lax.map(lambda members: estimator.prefix_rate(one, channel, draws, members, own_key), sets) @ steps

    return lax.map(rate, jnp.arange(2 * len(places)))


def rough_error(problem: Problem, precoders: Precoders, sum_rate: float) -> SampleError:
    """For a rate that is not the true one. Near saturation it is too small, as it misses the rare poor samples.

    Each sample's rate is taken as (g⁻ᵖ + b⁻ᵖ)^(−1/p), which follows its rate g for Gaussian inputs up to the b bits
    that are sent, with the p for which the mean is `sum_rate`.
    """
    if (count := _independent_samples(problem)) == 1 or sum_rate <= 0:
        return SampleError()
    channels = [user.channel for user in problem.users]
    carriers = max(each.carriers or 1 for each in channels)
    side, length = sorted((problem.rx, len(problem.alphabet)))
    inputs = sum(each.tx for each in channels)
    taken = min(count, max(_SAMPLE_OPERATIONS // (carriers * max(side**2 * length, problem.rx * inputs * 64)), 16))
    places = (np.arange(taken)[:, None] * count // taken * carriers + np.arange(carriers)[None]).ravel()

    def heard(channel: Channel, precoder: Any) -> np.ndarray:
        """A user without samples adds no error, so it stays at one typical draw."""
        if channel.samples is None:
            fading = np.exp(2j * np.pi * np.random.default_rng(0).random(channel.coupling.shape))
            typical = (
                heard_mean(channel) + channel.u_rx @ (np.sqrt(channel.coupling) * fading) @ np.conj(channel.u_tx).T
            )
        samples = np.asarray(typical[None] if channel.samples is None else channel.samples)
        return samples[places % len(samples)] @ np.asarray(precoder)

    gains = np.linalg.svd(np.concatenate(list(map(heard, channels, precoders)), axis=2), compute_uv=False) ** 2
    gaussian = np.maximum(np.log1p(gains).sum(axis=1) / np.log(2), 1e-30)
    bits = sum(sent for sent, precoder in zip(problem.bits_sent, precoders, strict=True) if np.any(precoder))
    orders = np.geomspace(0.3, 30, 40)[:, None]
    rates = gaussian[None] * np.exp(-np.logaddexp(0, orders * np.log(gaussian / min(bits, 1e30))[None]) / orders)
    rates = rates[np.argmin(np.abs(rates.mean(axis=1) - sum_rate))]
    scatter = sum_rate / rates.mean() * rates.reshape(taken, -1).mean(axis=1).std(ddof=1)
    return SampleError(float(scatter / count**0.5), is_rough=True)


def _independent_samples(problem: Problem) -> int:
    """The fewest slots or samples of a user. One sample is a fixed channel, and adds no error."""
    channels = (user.channel for user in problem.users)
    counts = (len(each.samples) // (each.carriers or 1) for each in channels if each.samples is not None)
    return min((count for count in counts if count > 1), default=1)
