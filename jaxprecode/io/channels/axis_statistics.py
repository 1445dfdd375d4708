"""What the numbers say about an axis: whether it looks like carriers, paths, or samples of one user."""

import math
from collections.abc import Sequence

import numpy as np

from jaxprecode.io.channels.axes import Roles, arranged, sizes

_ENTRIES = 2**19  # enough to judge by
_MANY_USERS = 16
_ALIKE = 0.9
_FEW_FADES = 48  # roughly, the independent channels among a user's samples


class Evidence:
    """A corner of the arrays, stacked along a first axis for the cells. Roles here include that axis."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays, self.shape = arrays, (len(arrays), *arrays[0].shape)
        corner = [len(arrays), *np.min([array.shape for array in arrays], axis=0).astype(int).tolist()]
        while math.prod(corner) > _ENTRIES:
            corner[int(np.argmax(corner))] = (max(corner) + 1) // 2
        values = np.array([array[tuple(map(slice, corner[1:]))] for array in arrays[: corner[0]]], complex)
        values[~np.isfinite(values)] = 0
        self.values = values / (np.abs(values).max() or 1)
        self.is_real = not any(np.iscomplexobj(array) and array.imag.any() for array in arrays)

    def _slices(self, axis: int) -> np.ndarray:
        if axis >= self.values.ndim:
            return self.values.reshape(1, -1)
        return np.moveaxis(self.values, axis, 0).reshape(self.values.shape[axis], -1)

    def likeness(self, axis: int) -> float:
        """Of neighbours along the axis, from 0 to 1."""
        return _likeness(self._slices(axis))

    def has_carriers(self, axis: int) -> bool:
        """A line of sight makes antennas alike too, but then far ones as much as neighbours."""
        slices = self._slices(axis)
        if len(slices) < 12 or self.likeness(axis) < _ALIKE:
            return False
        length = self.shape[axis]
        turn = abs(np.angle(np.vdot(slices[:-1], slices[1:])))
        fades = _likeness(slices, len(slices) // 2) < 0.8
        return not is_usual_array(length) or (length >= 32 and fades and turn < 0.5 and self.likeness(axis) > 0.95)

    def has_paths(self, axis: int) -> bool:
        """A few early entries hold most of the power, which dies away faster than that of a user who walks off."""
        power = np.mean(np.abs(self._slices(axis)) ** 2, axis=1)
        if not 3 <= len(power) <= 4096 or self.values.size < 8 * len(power) or np.count_nonzero(power) < 3:
            return False
        if self.values.ndim == 8 and axis == 6 and len(power) <= 32:  # Sionna's symbols, of one power, or else paths
            return bool(
                power.max() > 3 * power.min() and self.likeness(axis) < 0.5 and self.values.size > 32 * len(power)
            )
        power = power[power > 0]
        tail, holders = power[power.argmax() :], power.sum() ** 2 / np.sum(power**2)
        if len(tail) < max(len(power) / 3, 3) or holders > min(0.7 * len(power), max(len(power) / 8, 12)):
            return False
        third = max(len(tail) // 3, 1)
        fall = tail[:third].mean() / tail[-third:].mean()
        is_steady = np.corrcoef(np.arange(len(tail)), np.log(tail))[0, 1] < -0.5  # as shadowing is not
        is_unrelated = self.likeness(axis) < 0.8 or fall > 30  # the sidelobes of a tap are alike
        least = 3 if self.values.size >= 64 * len(power) and third > 3 else 5  # a mean of few entries scatters more
        return bool(fall > least and is_steady and is_unrelated)

    def is_repeated(self, axis: int) -> bool:
        """Whether a short axis holds the same numbers again, but for noise, as repeated pilots do.

        Antennas in a narrow beam are alike too, but what tells them apart is a channel, whose neighbours are related.
        """
        if axis >= self.values.ndim or not 1 < self.values.shape[axis] <= 4:
            return False
        first, *_, last = np.moveaxis(self.values, axis, 0)
        if np.linalg.norm(last - first) ** 2 >= 0.1 * np.linalg.norm(last) ** 2:
            return False
        along = (np.moveaxis(last - first, n, 0).reshape(length, -1) for n, length in enumerate(first.shape))
        return all(_likeness(slices) < 0.4 for slices in along if slices.shape[1] >= 16)

    def holds_parts(self, axis: int) -> bool:
        """Whether real numbers behave as the two parts of a circular channel, which no real channel does.

        Along another axis, both parts then have one covariance, and their cross-covariance is antisymmetric.
        """
        if not self.is_real or self.shape[axis] != 2:
            return False
        for other, length in enumerate(self.values.shape):
            if 3 <= length <= 256 and (draws := self.values.size // (2 * length)) >= 16:
                x, y = np.moveaxis(self.values.real, (axis, other), (0, 1)).reshape(2, length, draws)
                cross = x @ y.T
                skew, rest = np.sum((cross - cross.T) ** 2), np.sum((cross + cross.T) ** 2 + (x @ x.T - y @ y.T) ** 2)
                if skew > 4 * rest and skew * draws > 10 * np.sum(x**2) * np.sum(y**2):  # chance gives about 2
                    return True
        return False

    def is_no_antenna(self, axis: int) -> bool:
        slices = self._slices(axis)
        is_patchy = len(slices) > 8 and float(np.mean(slices.any(axis=1))) < 0.8
        return is_patchy or (self.is_unlike_antennas(axis) and not is_usual_array(self.shape[axis]))

    def is_unlike_antennas(self, axis: int) -> bool:
        """A narrow beam or a single draw can make real antennas look so, too."""
        length = len(self._slices(axis))
        return (length > 16 and self.has_carriers(axis)) or (length > 8 and self.has_paths(axis))

    def blank_user(self, roles: Roles) -> int:
        """The number of the first user whose samples are all zero, or else 0."""
        if arranged(self.values, roles).any(axis=(1, 2, 3, 4)).all():
            return 0
        others = tuple(axis for axis, role in enumerate(roles[1 : len(self.shape)]) if role != "user")
        is_set = [np.ravel(np.any(array != 0, axis=others)) for array in self.arrays]  # the corner may be blank alone
        if len({len(each) for each in is_set}) > 1:
            return 0
        is_blank = ~(np.ravel(is_set) if roles[0] == "user" else np.any(is_set, axis=0))
        return int(np.argmax(is_blank)) + 1 if is_blank.any() else 0

    def against_users(self, roles: Roles) -> list[str]:
        """The signs that the users of this reading are samples of one user."""
        count = sizes(self.shape, roles)["user"]
        users = arranged(self.values, roles)
        users = users.reshape(len(users), -1, *users.shape[3:])
        is_set = np.asarray(users.any(axis=(2, 3)))
        users = users[is_set.any(axis=1)][:64]
        if len(users) < 2:
            return []
        fading = users - users.mean(axis=1, keepdims=True) * (users.shape[1] > 1)
        likeness = _likeness(fading.reshape(len(users), -1))
        if fading[0].size >= 32 and likeness > 0.7 and (count > 2 or likeness < 1 - 1e-6):  # a copy is deliberate
            return [f"its {count} users fade together, as snapshots, symbols or carriers do"]
        shared, is_white = _shared_covariance(users)
        smoothness = _likeness(fading.swapaxes(0, 1).reshape(users.shape[1], -1)) if users.shape[1] > 3 else 0
        fades = sizes(self.shape, roles)["sample"] * math.sqrt(max(1 - smoothness**2, 0))
        is_smooth = smoothness > 0.95 and (count > 4 or roles[-1] == "user")  # last, QuaDRiGa has its snapshots
        is_telling = count > _MANY_USERS or (count >= 8 and users.shape[2] >= 4)  # or covariances match by chance
        is_few = is_smooth and fades < _FEW_FADES and is_telling and roles[1] != "user"
        is_shared = (
            (count > _MANY_USERS and (is_white or shared > 0.4))
            or (count > 4 and not is_white and shared > (0.2 if is_few else 0.7))
            or (count > 2 and smoothness > 0.6 and shared > 0.4)
        )
        # Slow fading is smooth too, and long, slow tracks of like users are one sign, not two.
        is_snapshot = (is_few and shared > 0.2) or (is_smooth and not is_shared and shared > 0.4)
        has_gaps = count > 4 and not is_set.all() and bool((is_set == is_set[0]).all())
        signs = {
            f"its {count} users have much the same covariance, as packets or snapshots of one user do": is_shared,
            f"neighbouring samples of its {count} users are as alike as the carriers of a snapshot": is_snapshot,
            f"its {count} users lack the same samples, as packets lack their unused carriers": has_gaps,
            "so many users are rare": has_gaps and count > _MANY_USERS,
        }
        return [sign for sign, holds in signs.items() if holds]


def is_usual_array(antennas: int) -> bool:
    return antennas in (12, 24) or antennas & (antennas - 1) == 0


def _likeness(slices: np.ndarray, lag: int = 1) -> float:
    slices = slices[slices.any(axis=1)]
    if len(slices) <= lag:
        return 0.0
    units = slices / np.linalg.norm(slices, axis=1, keepdims=True)
    return float(np.abs(np.sum(units[lag:] * units[:-lag].conj(), axis=1)).mean())


def _shared_covariance(users: np.ndarray) -> tuple[float, bool]:
    """The mean cosine between users' receive covariances less their white part, and whether that part is all."""
    vectors = users[:, :, :64].swapaxes(1, 2).reshape(len(users), min(users.shape[2], 64), -1)
    count, rx, draws = vectors.shape
    covariances = vectors @ vectors.conj().swapaxes(1, 2)
    covariances /= np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    shapes = (covariances - np.eye(rx) / rx).reshape(count, -1)
    norms = np.linalg.norm(shapes, axis=1, keepdims=True)
    cosines = ((shapes / norms) @ (shapes / norms).conj().T).real
    # White samples leave a squared norm of about 1 / draws.
    return float(cosines[np.triu_indices(count, 1)].mean()), bool(np.mean(norms**2) < 2.5 / draws)
