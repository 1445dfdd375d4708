"""Tensors, masked arrays, arrays of names, and scales that the arithmetic cannot hold."""

import dataclasses

import jax
import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp
from jaxprecode.errors import InputError
from jaxprecode.model.checks import checks_arguments

H, KEY = complex_normal(0, 2, 40, 4, 2), jax.random.key(0)
PAPER = jp.load_problem("paper", snr_db=5)


@dataclasses.dataclass(eq=False)
class Tensor:
    """As PyTorch's, it will not become an array while it requires a gradient or is lazily conjugated."""

    stored: np.ndarray
    requires_grad: bool = True
    is_conj: bool = True

    shape = property(lambda self: self.stored.shape)
    ndim = property(lambda self: self.stored.ndim)

    def __len__(self):
        return len(self.stored)

    def __getitem__(self, index):
        return dataclasses.replace(self, stored=np.asarray(self.stored[index]))

    def __array__(self, dtype=None, copy=None):
        return self.numpy()

    def numpy(self, force=False):
        if not force and (self.requires_grad or self.is_conj):
            raise RuntimeError("cannot call numpy()")
        return self.stored.conj() if self.is_conj else self.stored

    def detach(self):
        return dataclasses.replace(self, requires_grad=False)

    def resolve_conj(self):
        return dataclasses.replace(self, stored=self.numpy(force=True), is_conj=False)

    def is_complex(self):
        return self.stored.dtype.kind == "c"

    def is_floating_point(self):
        return self.stored.dtype.kind == "f"

    def cpu(self):
        return self

    double = cdouble = cpu


def tensor(values):
    return Tensor(np.asarray(np.conj(values)))


@pytest.mark.parametrize("given", [tensor(H), list(map(tensor, H)), [list(map(tensor, own)) for own in H]])
def test_tensors_are_samples(given):
    problem = jp.Problem.from_samples(given, snr_db=tensor([3.0, 1.0]))
    np.testing.assert_array_equal([user.channel.samples for user in problem.users], H)
    assert [user.snr_db for user in problem.users] == pytest.approx([3, 1])


def test_tensors_are_settings_and_arguments():
    user = PAPER.with_weights(tensor([2.0, 1])).with_streams(tensor(1)).with_modulation(tensor([1j, -1j])).users[0]
    assert (user.weight, user.streams, user.modulation.points) == (2, 1, (1j, -1j))
    assert user.channel.scaled(tensor(2.0)).gain == pytest.approx(2 * user.channel.gain)
    np.testing.assert_array_equal(checks_arguments(lambda blocks: blocks)([tensor(H)])[0], H)
    np.testing.assert_allclose(jp.projections.constant_modulus(tensor([2j, -3])), [1j, -1])


def test_a_mask_is_refused_unless_it_is_empty():
    masked = np.ma.masked_array(H, np.arange(H.size).reshape(H.shape) == 5)
    for given in (masked, list(masked), [list(own) for own in masked]):
        with pytest.raises(InputError, match=r"user 1: samples has masked entries.*filled\(0\)"):
            jp.Problem.from_samples(given)
    with pytest.raises(InputError, match="weights has masked"):
        PAPER.with_weights(np.ma.masked_array([1, 2], [0, 1]))
    assert jp.Problem.from_samples(masked.filled(0)).users[0].channel.samples[0, 2, 1] == 0
    np.testing.assert_array_equal(jp.Channel.fit(masked[1]).samples, H[1])


@pytest.mark.parametrize("dtype", [str, object, bytes])
def test_an_array_of_names_is_a_list(dtype):
    names = np.array(["bpsk", "16qam"], dtype)
    loaded, fitted = jp.load_problem("paper", modulation=names), jp.Problem.from_samples(H, names)
    for problem in (PAPER.with_modulation(names), loaded, fitted):
        assert [user.modulation.size for user in problem.users] == [2, 16]
    assert jp.constellation(names[1, ...]).size == 16
    with pytest.raises(InputError, match="unknown modulation 'morse'"):
        jp.adapt(PAPER, KEY, modulations=np.array(["qpsk", "morse"], dtype))


@pytest.mark.parametrize("gain", [1e-38, 1e38])
def test_a_gain_beyond_float32_is_refused_with_advice_that_works(gain, tmp_path):
    extreme = jp.Problem([jp.User(user.channel.scaled(gain)) for user in PAPER.users]).with_snr(5)
    mended = jp.Problem([jp.User(user.channel.scaled(1 / user.channel.gain)) for user in extreme.users]).with_snr(5)
    with jax.enable_x64(False):
        with pytest.raises(InputError, match=r"user 1: .*float32.*scaled\(1 / channel.gain\).*jax_enable_x64"):
            jp.optimize(extreme, KEY)
        assert np.sum(np.abs(jp.no_precoding(mended)[0]) ** 2) == pytest.approx(10**0.5, rel=1e-5)
        jp.save_problem(tmp_path / "fit.npz", extreme)
        assert jp.load_problem(tmp_path / "fit.npz").users[0].power == extreme.users[0].power
    assert np.sum(np.abs(jp.no_precoding(extreme)[0]) ** 2) == pytest.approx(extreme.users[0].power, rel=1e-9, abs=0)


@pytest.mark.parametrize(("weight", "is_double"), [(1e308, True), (1e-308, True), (1e30, False)])
def test_a_weight_beyond_the_arithmetic_is_refused(weight, is_double):
    with jax.enable_x64(is_double), pytest.raises(InputError, match="largest weight.*divide all by it"):
        jp.optimize(PAPER.with_weights([weight, weight / 2]), KEY)
