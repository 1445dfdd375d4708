import re
import warnings

import numpy as np
import pytest
import scipy.io
from references import complex_normal

import jaxprecode as jp
from benchmarks.results import readings
from jaxprecode.errors import InputError

OFFER = r'axes="([^"]*)" \((\d+) users?, (\d+) samples?, (\d+) rx × (\d+) tx'
DELAYS = np.linspace(0, 4e-7, 10)


def path_gains(seed, snapshots):
    """(rx, tx, path, snapshot): paths from one sector, whose power dies away."""
    angles = np.random.default_rng(seed).normal([[seed % 5 - 2], [0]], 0.5, (2, 10))
    rx, tx = (np.exp(1j * np.outer(np.arange(n), angle)) for n, angle in zip((8, 2), angles, strict=True))
    return np.einsum("rp,tp,ps->rtps", rx, tx, complex_normal(seed, 10, snapshots) * 0.7 ** np.arange(10)[:, None])


def response(seed, snapshots, carriers=64, bandwidth=20e6):
    """(rx, tx, carrier, snapshot)"""
    frequencies = (np.arange(carriers) / carriers - 0.5) * bandwidth
    return np.einsum("rtps,pc->rtcs", path_gains(seed, snapshots), np.exp(-2j * np.pi * np.outer(DELAYS, frequencies)))


def cell(arrays):
    holder = np.empty((1, len(arrays)), object)
    for number, array in enumerate(arrays):
        holder[0, number] = array
    return holder


def parts(values, axis):
    return np.stack([values.real, values.imag], axis)


@pytest.fixture
def save(tmp_path):
    def save(suffix, **variables):
        path = tmp_path / f"h.{suffix}"
        scipy.io.savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
        return path

    return save


def outcome(path, **options):
    """The samples as (user, sample, rx, tx), or None, and all that was said against them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            samples = np.array([user.channel.samples for user in jp.load_problem(path, **options).users])
        except InputError as error:
            return None, str(error)
    return samples, "\n".join(str(each.message) for each in caught)


ONE, FR = complex_normal(0, 8, 2, 100), response(1, 12)
RT = np.stack([response(seed, 1, 128) for seed in (1, 3)], 1).swapaxes(3, 4)[None]
CROWD = np.stack([response(seed, 1, 128) for seed in range(6)], 1).swapaxes(3, 4)[None]
PACKETS = list(response(1, 300, 30)[:3].transpose(3, 1, 0, 2))
BLOCKED = response(1, 60, 32)[:, :1].transpose(3, 1, 0, 2) * (np.arange(60) % 2)[:, None, None, None]
MISLEADING = {
    "parts last": ("mat", parts(ONE, 3), "", (1, 100, 8, 2)),  # uncorrelated, so the data cannot show them
    "parts first": ("npz", parts(ONE.transpose(2, 0, 1), 0), "", (1, 100, 8, 2)),
    "parts second": ("npz", parts(ONE.transpose(2, 0, 1), 1), "", (1, 100, 8, 2)),
    "parts of a vector": ("npz", parts(ONE[:, 0].T, 2), "", (1, 100, 8, 1)),
    "ray traced": ("npz", RT, "sionna-rt", (2, 128, 8, 2)),
    "ray traced parts": ("npz", parts(RT, 0), "sionna-rt", (2, 128, 8, 2)),
    "many traced users": ("npz", CROWD, "sionna-rt", (6, 128, 8, 2)),
    "downlink": ("npz", complex_normal(0, 9, 3, 2, 1, 8, 1, 4), "sionna-downlink", (3, 36, 8, 2)),
    "paths without delays": ("npz", path_gains(1, 12)[None, None, :, None], "sionna", (1, 120, 8, 2)),
    "snapshots": ("mat", FR, "quadriga", (1, 768, 8, 2)),
    "three snapshots": ("mat", FR[..., :3], "quadriga", (1, 192, 8, 2)),
    "coarse carriers": ("mat", response(1, 12, 16), "quadriga", (1, 192, 8, 2)),
    "paths": ("mat", path_gains(1, 6), "quadriga", (1, 60, 8, 2)),
    "path gains": ("mat", path_gains(1, 50).transpose(3, 2, 1, 0), "5g-toolbox", (1, 500, 8, 2)),
    "grid": ("mat", FR.transpose(2, 3, 0, 1), "5g-toolbox", (1, 768, 8, 2)),
    "few packets": ("npz", FR.transpose(3, 2, 0, 1), "csiread", (1, 768, 8, 2)),
    "carriers as antennas": ("npz", response(1, 90, 30, 5e6)[:3, 0].transpose(2, 1, 0), "csiread", (1, 2700, 3, 1)),
    "positions": ("npz", BLOCKED, "deepmimo", (1, 1920, 8, 1)),
    "cell of positions": ("mat", cell(BLOCKED[:4]), "deepmimo", (1, 128, 8, 1)),
    "packets": ("mat", cell(PACKETS[:26]), "intel-5300", (1, 780, 3, 2)),
    "many packets": ("mat", cell(PACKETS), "intel-5300", (1, 9000, 3, 2)),
    "cell of matrices": ("mat", cell(ONE.transpose(2, 0, 1)), "", (1, 100, 8, 2)),
    "nested": ("mat", cell([cell(list(np.moveaxis(response(k, 3), 3, 0))) for k in (1, 3)]), "", (2, 192, 8, 2)),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_misleading_layout_gets_advice_that_works_and_holds_the_right_reading(save, name):
    suffix, values, tool, right = MISLEADING[name]
    path = save(suffix, H=values)
    said = outcome(path)[1]
    offers = {axes: tuple(map(int, counts)) for axes, *counts in re.findall(OFFER, said)}
    assert right in offers.values(), said
    assert said.count("axes=") == len(offers)
    doubted = re.findall('If it is right, give axes="(.*?)"', said)
    for axes, shape in offers.items():
        samples, said = outcome(path, axes=axes)
        assert samples.shape == shape
        assert shape != right or axes in doubted or "axes=" not in said
    assert not tool or outcome(path, axes=tool)[0].shape == right


@pytest.mark.parametrize(
    "values",
    [
        complex_normal(0, 4, 50, 4, 2),
        complex_normal(0, 12, 50, 2, 2),
        complex_normal(0, 2, 100, 1, 1),
        np.exp(0.3j * np.arange(32))[:, None] * 10 + complex_normal(0, 3, 80, 32, 1),
        np.array([response(seed, 20, 4).reshape(8, 2, -1).transpose(2, 0, 1) for seed in range(8)]),
    ],
)
def test_ordinary_users_raise_no_doubt(save, values):
    for path in (save("npz", H=values), save("mat", H=values.transpose(2, 3, 1, 0))):
        samples, said = outcome(path)
        assert not said
        np.testing.assert_array_equal(samples, values)


SLOW = complex_normal(0, 6, 2000, 4, 2) * (np.abs(np.fft.fftfreq(2000)) < 0.03)[:, None, None]


@pytest.mark.parametrize(
    ("values", "doubt"),
    [
        (np.tri(2) @ complex_normal(0, 20, 100, 2, 4), "downlink"),
        (np.array([path_gains(seed, 40).sum(axis=2).transpose(2, 0, 1) for seed in range(20)]), "so many users"),
        (np.tri(4) @ np.fft.ifft(SLOW, axis=1), "share a covariance"),
    ],
)
def test_a_doubt_stops_the_run_until_the_axes_are_named(save, values, doubt):
    for path in (save("npz", H=values), save("mat", H=cell(values.transpose(0, 2, 3, 1)))):
        samples, said = outcome(path)
        assert samples is None and doubt in said
        samples, said = outcome(path, axes=re.search('If it is right, give axes="(.*?)"', said)[1])
        np.testing.assert_array_equal(samples, values)
        assert not said


def test_a_few_independent_snapshots_are_seldom_read_as_users(save):
    rng = np.random.default_rng(0)
    snapshots = (readings.carriers(rng, readings.paths(rng, 16, 1, 4, doppler=3), 64) for _ in range(60))
    assert sum(outcome(save("npz", H=values))[0] is not None for values in snapshots) <= 4


def test_sionnas_users_are_not_doubted_for_their_smooth_carriers(save):
    samples, said = outcome(save("npz", H=CROWD[None]))
    assert (samples.shape, said) == ((6, 128, 8, 2), "")


@pytest.mark.parametrize("axis", range(4))
def test_the_data_of_a_correlated_channel_shows_which_axis_holds_its_parts(save, axis):
    values = path_gains(1, 200).sum(axis=2)
    expected = values.transpose(2, 0, 1)
    for path in (save("mat", H=parts(values, axis)), save("npz", H=parts(expected, axis))):
        samples, said = outcome(path)
        assert not said
        np.testing.assert_array_equal(samples[0], expected)
    assert outcome(save("npz", H=parts(expected[..., 0], 2)))[0].shape == (1, 200, 8, 1)
    real = save("npz", H=np.tri(8) @ complex_normal(axis, 200, 8, 2).real @ np.tri(2))
    assert outcome(real)[0] is None
    samples, said = outcome(real, axes="sample rx tx")
    assert samples.shape == (1, 200, 8, 2)
    assert "samples are real" in said


@pytest.mark.parametrize("names", [("H_real", "H_imag"), ("Hr", "Hi"), ("re", "im"), ("realH", "imagH")])
def test_parts_are_joined_from_two_variables_or_an_axis(save, names):
    path = save("mat", **dict(zip(names, parts(ONE, 0), strict=True)))
    np.testing.assert_array_equal(outcome(path)[0][0], ONE.transpose(2, 0, 1))
    assert "only one part" in outcome(f"{path}:{names[0]}", axes="rx tx sample")[1]
    joined = outcome(save("mat", H=parts(ONE, 1)), axes="rx part tx sample")[0]
    np.testing.assert_array_equal(joined[0], ONE.transpose(2, 0, 1))


def test_paths_are_summed_with_each_users_delays_over_the_bandwidth(save, tmp_path):
    gains = np.stack([path_gains(seed, 3) for seed in (1, 2)], 1)[None, None]
    path = save("npz", a=gains, tau=np.array([[[DELAYS, DELAYS / 2]]]))
    (tmp_path / "cell.toml").write_text('bandwidth = "5 MHz"\n[[users]]\nsamples = "h.npz"')
    for source, given, hertz in ((path, None, 20e6), (path, 1e8, 1e8), (tmp_path / "cell.toml", None, 5e6)):
        expected = [response(seed, 3, 64, hertz / seed).transpose(3, 2, 0, 1).reshape(-1, 8, 2) for seed in (1, 2)]
        samples, said = outcome(source, bandwidth=given)
        assert not said
        np.testing.assert_allclose(samples, expected, atol=1e-10)
    assert "bandwidth is in Hz" in outcome(path, bandwidth=20)[1]
    assert "in seconds" in outcome(save("npz", a=gains, tau=1e9 * DELAYS))[1]


def test_each_element_of_a_struct_array_has_its_own_delays(save):
    links = cell([{"coeff": path_gains(seed, 3), "delay": DELAYS / seed} for seed in (1, 2)])
    path = save("mat", c=links)
    expected = response(2, 3, 64, 10e6).transpose(3, 2, 0, 1).reshape(-1, 8, 2)
    np.testing.assert_allclose(outcome(path, axes="quadriga")[0][1], expected, atol=1e-10)
    np.testing.assert_allclose(outcome(f"{path}:c{{2}}.coeff", axes="quadriga")[0][0], expected, atol=1e-10)


def test_taps_keep_their_power_and_their_sum(save):
    gains = path_gains(1, 6)
    samples = outcome(save("mat", H=gains), axes="rx tx path sample")[0][0]
    np.testing.assert_allclose(samples[::10], gains.sum(axis=2).transpose(2, 0, 1))
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(10 * np.mean(np.abs(gains) ** 2))


def test_either_axis_of_a_cell_can_be_the_users(save):
    grid = cell([ONE * k for k in range(1, 7)]).reshape(2, 3)
    samples = outcome(save("mat", H=grid), axes="{user} {sample} rx tx sample")[0]
    np.testing.assert_allclose(samples[:, ::100, 0, 0] / ONE[0, 0, 0], [[1, 2, 3], [4, 5, 6]])


def test_zeros_are_named(save):
    assert "960 of 1920 samples are all zero" in outcome(save("npz", H=BLOCKED), axes="deepmimo")[1]
    assert "transmit antenna 2 is all zero" in outcome(save("mat", H=ONE * [[1], [0]]))[1]


def test_covariances_are_refused_towards_a_scenario_that_reads_them(save, tmp_path):
    covariances = np.einsum("itu,jtu->iju", ONE, ONE.conj())
    samples, said = outcome(save("mat", R=covariances))
    assert samples is None
    assert "rx_correlation" in said
    (tmp_path / "cell.toml").write_text('[[users]]\nrx_correlation = "h.mat:R"\ntx_correlation = 1\nuser = 2')
    channel = jp.load_problem(tmp_path / "cell.toml").users[0].channel
    found = np.asarray(channel.u_rx * channel.coupling.T @ channel.u_rx.conj().T)
    np.testing.assert_allclose(found / np.trace(found), covariances[..., 1] / np.trace(covariances[..., 1]), atol=1e-6)


@pytest.mark.parametrize("slots", [6, 10, 30])
def test_one_users_slots_are_not_read_as_users(tmp_path, slots):
    rng = np.random.default_rng(slots)
    angles = rng.uniform(-1, 1, 12), rng.normal(0.4, 0.15, 12)
    at_rx, at_tx = (np.exp(1j * np.pi * np.outer(range(n), np.sin(own))) for n, own in zip((4, 2), angles, strict=True))
    by_carrier = np.exp(-1j * np.outer(range(48), rng.exponential(0.1, 12)))
    np.save(tmp_path / "h.npy", np.einsum("sp,cp,rp,tp->scrt", complex_normal(0, slots, 12), by_carrier, at_rx, at_tx))
    with pytest.raises(ValueError, match='axes="sample sample rx tx"'):
        jp.load_problem(tmp_path / "h.npy")


def test_one_draw_with_the_users_last_is_offered_its_layout(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": complex_normal(0, 1, 64, 4)})
    with pytest.raises(ValueError, match=r'axes="tx rx user" \(4 users, 1 sample, 64 rx'):
        jp.load_problem(tmp_path / "h.mat")
