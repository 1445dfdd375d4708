"""A precoder for each subband, on a channel of two rays with different delays and directions."""

import jax
import numpy as np
import pytest
from references import approx, compilations, complex_normal

import jaxprecode as jp

KEY, CARRIERS = jax.random.key(0), 48


def two_rays(gains):
    """Slots (slot, carrier, 1, 2), from each slot's two gains. The rays leave in orthogonal directions."""
    delays = np.exp(2j * np.pi * np.outer(np.arange(CARRIERS) / CARRIERS, [0, 1]))
    return (gains[:, None] * delays[None] @ np.array([[1, 1], [1, -1]]))[:, :, None] / 2**0.5


def problem_of(slots):
    return jp.Problem.from_samples([slots], "gaussian").with_streams(1)


def sum_rate(problem, **settings):
    return jp.sweep(problem, [0], KEY, schemes=["eigenbeam"], **settings)[0]


def test_parts_keep_the_bands_powers_and_noise():
    slots = complex_normal(0, 10, 11, 2, 2) * np.geomspace(1, 0.1, 11)[None, :, None, None]
    problem = jp.Problem.from_samples([slots], snr_db=3).with_noise_covariance([[2, 1], [1, 2]])
    parts = problem.subbands(3)
    assert [part.users[0].channel.carriers for part in parts] == [4, 4, 3]
    assert (
        all(part.powers == problem.powers for part in parts)
        and parts[0].users[0].snr_db > parts[2].users[0].snr_db + 10
    )
    whole = problem.users[0].channel.samples.reshape(slots.shape)
    np.testing.assert_allclose(parts[2].users[0].channel.samples, whole[:, 8:].reshape(-1, 2, 2))
    with pytest.raises(ValueError, match="only 11 carriers"):
        problem.subbands(12)
    with pytest.raises(ValueError, match="--axes"):
        jp.Problem.from_samples([slots.reshape(-1, 2, 2)]).subbands(2)


@pytest.mark.slow
def test_steady_rays_gain_what_a_beam_for_each_subband_gains():
    slots = two_rays(np.exp(2j * np.pi * np.random.default_rng(0).random((40, 1))) * np.ones((1, 2)))

    def with_own_beams(count):
        parts = np.split(slots[0, :, 0], count)
        beams = [np.linalg.eigh(part.conj().T @ part)[1][:, -1] for part in parts]
        return np.mean([np.log2(1 + abs(part @ beam) ** 2) for part, beam in zip(parts, beams, strict=True)])

    row = sum_rate(problem_of(slots), subbands=4)
    assert row["sum_rate"] == approx(with_own_beams(4), abs=0.01) and row["subbands"] == 4
    assert row["standard_error"] < 0.006 and row["drops"] == 1
    with compilations() as seen:
        sum_rate(problem_of(slots[:, :24]), subbands=2)
    assert not seen
    assert sum_rate(problem_of(slots), subbands=1) == (plain := sum_rate(problem_of(slots)))
    assert row["sum_rate"] > plain["sum_rate"] + 0.5


@pytest.mark.filterwarnings("ignore:there are few samples")
def test_rays_that_fade_apart_gain_nothing_on_unseen_slots():
    """Each unseen slot comes with its mirror image, so that no phase between the rays prevails by chance."""
    gains = complex_normal(1, 20, 2) * [[1, 0.8]]
    seen, unseen = (
        problem_of(two_rays(own)) for own in (complex_normal(0, 40, 2) * [[1, 0.8]], np.r_[gains, gains * [[1, -1]]])
    )
    narrow, wide = (sum_rate(seen, evaluate_on=unseen, subbands=count)["sum_rate"] for count in (4, 1))
    assert -0.1 < narrow - wide < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:there are few samples")
def test_a_user_may_be_silent_in_a_subband():
    samples = complex_normal(0, 2, 20, 4, 2, 2)
    samples[1, :, 2:] = 0
    problem = jp.Problem.from_samples(samples, snr_db=5)
    whole, parts = (jp.sweep(problem, 5, jax.random.key(0), schemes="np", subbands=count)[0] for count in (1, 2))
    assert parts["converged"] and parts["rate_2"] == pytest.approx(whole["rate_2"], abs=0.1)
