"""Covariances as researchers keep them: with their path loss inside, in stacks and in cells."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError

ROOTS = complex_normal(0, 3, 2, 4, 4)
R = ROOTS @ ROOTS.conj().swapaxes(2, 3)  # access point, user, antenna, antenna
USERS = "[[users]]\nuser = 1\n[[users]]\nuser = 2\n"


def cell(matrices, depth):
    holder = np.empty(matrices.shape[:depth], object)
    for place in np.ndindex(holder.shape):
        holder[place] = matrices[place]
    return holder


@pytest.fixture
def load(tmp_path):
    def load(stack, keys="", users=USERS, suffix="mat", **options):
        path = tmp_path / f"r.{suffix}"
        scipy.io.savemat(path, {"R": stack}) if suffix == "mat" else np.savez(path, R=stack)
        (tmp_path / "s.toml").write_text(f'rx_correlation = "r.{suffix}:R"\ntx_correlation = 1\n{keys}\n{users}')
        return jp.load_problem(tmp_path / "s.toml", **options)

    return load


def covariances(problem):
    return [(user.channel.u_rx * user.channel.coupling.T) @ user.channel.u_rx.conj().T for user in problem.users]


@pytest.mark.parametrize(
    ("stack", "keys", "suffix"),
    [
        (R.transpose(2, 3, 0, 1), "", "mat"),
        (R.transpose(2, 3, 0, 1), "", "npz"),
        (R.transpose(2, 3, 1, 0), 'axes = "user site"', "mat"),
        (R, 'axes = "site user"', "npz"),
        (cell(R, 2), 'axes = "site user"', "mat"),
        (cell(R.transpose(1, 2, 3, 0), 1), 'axes = "user site"', "mat"),
    ],
)
def test_access_points_are_joined_or_picked(load, stack, keys, suffix):
    joined = [scipy.linalg.block_diag(*R[:, user]) for user in (0, 1)]
    np.testing.assert_allclose(covariances(load(stack, keys, suffix=suffix)), joined, atol=1e-12)
    np.testing.assert_allclose(covariances(load(stack, keys, suffix=suffix, site=3)), R[2], atol=1e-12)


@pytest.mark.parametrize("stack", [R, cell(R, 2)])
def test_an_order_without_a_convention_is_asked_for(load, stack):
    with pytest.raises(InputError, match='axes = "site user" or axes = "user site"'):
        load(stack)


FOUR = R[:2].reshape(4, 4, 4)  # as many users as antennas, so the shape does not tell


@pytest.mark.parametrize("stack", [cell(FOUR, 1), FOUR, FOUR.transpose(1, 2, 0), FOUR.transpose(1, 0, 2)])
@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_user_picks_its_matrix(load, stack, suffix):
    problem = load(stack, suffix="mat" if stack.dtype == object else suffix)
    np.testing.assert_allclose(covariances(problem), FOUR[:2], atol=1e-12)


@pytest.mark.parametrize(("keys", "snr_db"), [("", 5), ("snr_db = 5", None), ("snr_db = 1", 5)])
def test_a_gain_inside_a_covariance_is_path_loss(load, caplog, keys, snr_db):
    stack = np.eye(4)[..., None] * 10 ** np.array([-7, -8.8])
    kept = load(stack, keys, snr_db=snr_db, keep_gap=True)
    assert [user.snr_db for user in kept.users] == pytest.approx([5, -13])
    assert not caplog.text
    assert [user.snr_db for user in load(stack, keys, snr_db=snr_db).users] == pytest.approx([5, 5])
    assert caplog.text.count("differ by 18.0 dB") == 1


def test_a_users_own_snr_beats_its_path_loss(load):
    users = "[[users]]\nuser = 1\nsnr_db = 0\n[[users]]\nuser = 2\nsnr_db = 3\n"
    problem = load(np.eye(4)[..., None] * [1, 1e-3], users=users, keep_gap=True)
    assert [user.snr_db for user in problem.users] == pytest.approx([0, 3], abs=1e-9)


@pytest.mark.parametrize(("gain", "rx", "tx"), [(1e-3, 8, 2), (1, 8, 1), (1, 4, 4)])
def test_a_gain_in_both_correlations_is_named_and_the_advice_counts_it_once(gain, rx, tx):
    at_rx, at_tx = gain * tx * np.eye(rx), gain * rx * np.eye(tx)
    with pytest.warns(UserWarning, match="counted twice.*divide tx_correlation by its trace"):
        jp.Channel.kronecker(at_rx, at_tx)
    assert jp.Channel.kronecker(at_rx, at_tx / np.trace(at_tx)).gain == pytest.approx(gain)


def test_a_mean_beside_a_covariance_keeps_its_share(load):
    channel = load(0.2 * np.eye(2), f"mean = [[{0.8**0.5}], [{-(0.8**0.5)}]]\npower = 1").users[0].channel
    assert (channel.gain, channel.coupling.mean()) == pytest.approx((1, 0.2))
