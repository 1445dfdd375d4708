"""What a file's numbers say about its axes: which look like paths, carriers, complex parts, or one user's samples."""

import functools
import itertools
import math

import numpy as np

from jaxprecode.io.channels.axes import Reading, Roles, arranged, labelled_roles, sizes
from jaxprecode.io.channels.multipath import delay_axes
from jaxprecode.io.channels.sources import Source

_ENTRIES = 2**19  # enough to judge by
_SIONNAS_AXES, _SIONNAS_SYMBOLS = 7, 5  # how many there are, and which holds the symbols
MANY_USERS = 16
_AS_CARRIERS = 0.9  # the likeness of neighbouring samples
_CHANCE_SHARE, _LEAST_SHARE = 1.5, 0.2  # a few users' covariances can match by chance, and the more the fewer they are
_EVENING_OUT = 0.25  # a root of the covariance: snapshots share their paths, but each has other ones faded


class AxisEvidence:
    """Judged on a corner of the arrays, which are stacked along a first axis. An `axis` is one of each array."""

    def __init__(self, source: Source, arrays: list[np.ndarray]) -> None:
        self.source = source
        self.cells = source.cells
        self.arrays = arrays
        self.shape = arrays[0].shape
        self.is_matlab = source.cells.arrays[0].is_matlab
        self.labels = labelled_roles(source.variable.labels, self.shape)
        self.is_real = not any(np.iscomplexobj(array) and array.imag.any() for array in arrays)
        self.values = _corner(arrays)

    def _slices(self, axis: int) -> np.ndarray:
        """One row of values for each index along this axis."""
        return np.moveaxis(self.values, 1 + axis, 0).reshape(self.values.shape[1 + axis], -1)

    @functools.cached_property
    def part_axes(self) -> list[int]:
        """The axes along which real numbers behave as the two parts of a circular channel, as no real channel does."""
        twos = [axis for axis, length in enumerate(self.values.shape[1:]) if length == self.shape[axis] == 2]
        return [axis for axis in twos if self.is_real and _holds_parts(self.values.real, 1 + axis)]

    @functools.cached_property
    def tap_axes(self) -> list[int]:
        """The axes whose power dies away, as that of paths or taps does."""
        return [axis for axis in range(len(self.shape)) if self._dies_away(axis)]

    def _dies_away(self, axis: int) -> bool:
        power = np.mean(np.abs(self._slices(axis)) ** 2, axis=1)
        draws = self.values.size / len(power)  # in each of those means
        if len(power) > 4096 or draws < 8 or np.count_nonzero(power) < 3:
            return False
        likeness = _likeness(self._slices(axis))
        if (len(self.shape), axis) == (_SIONNAS_AXES, _SIONNAS_SYMBOLS) and len(power) <= 32:
            # Symbols have one power, and paths do not.
            return bool(power.max() > 3 * power.min() and likeness < 0.5 and draws > 32)
        return _is_delay_profile(power[power > 0], likeness, self.values.size)

    def has_delays(self, roles: Roles) -> bool:
        """Whether a variable beside the array fits the paths of these roles."""
        shapes = (arrays[0].shape for arrays in self.source.delays.values())
        has_paths = sizes(self.shape, roles)["path"] > 1
        return has_paths and any(delay_axes(shape, self.shape, roles) is not None for shape in shapes)

    def shows_paths(self, roles: Roles) -> bool:
        """Whether the power, the name or the delays speak for the path axis of these roles."""
        if sizes(self.shape, roles)["path"] < 2:
            return False
        axis = roles.index("path")
        is_elsewhere = any(self.shape[other] > 4 for other in self.tap_axes)
        is_said = (self.source.is_named_as_paths and not is_elsewhere) or self.has_delays(roles)
        return axis in self.tap_axes or (is_said and _likeness(self._slices(axis)) < 0.95)

    def has_carriers(self, axis: int) -> bool:
        """Whether the entries along this axis are as alike as carriers.

        A line of sight makes antennas alike too, but then far ones as much as neighbours.
        """
        slices = self._slices(axis)
        likeness = _likeness(slices)
        if len(slices) < 12 or likeness < _AS_CARRIERS:
            return False
        if not is_usual_array(self.shape[axis]):
            return True
        turn = abs(np.angle(np.vdot(slices[:-1], slices[1:])))  # of the phase, from one entry to the next
        fades = _likeness(slices, lag=len(slices) // 2) < 0.8
        return self.shape[axis] >= 32 and fades and turn < 0.5 and likeness > 0.95

    @functools.cached_property
    def may_have_samples_first(self) -> bool:
        """Whether a MAT file's `rx tx sample` may be `sample tx rx`, as code for machine learning saves it.

        The last axis is as long as an array. The first is not, or its entries are unrelated where the last's are alike.
        """
        if not self.is_matlab or len(self.shape) != 3:
            return False
        first, _, last = self.shape
        if not (is_usual_array(last) and 16 <= last <= 256 and first > 4):
            return False
        chance = 3 / math.sqrt(self.values.size)
        is_first_odd = first > 8 and not is_usual_array(first)
        is_first_unrelated = _neighbour_correlation(self._slices(0)) < 2 * chance
        is_last_related = chance + 0.1 < _neighbour_correlation(self._slices(2)) < 0.9
        return is_first_odd or (is_first_unrelated and is_last_related)

    def contradicts_labels(self, reading: Reading) -> bool:
        """Whether the file's own name for an axis says otherwise."""
        axes = zip(Reading((), self.labels).roles, reading.roles, self.shape, strict=False)
        return any(label and label != role and length > 1 for label, role, length in axes)

    def blank_user(self, reading: Reading) -> int:
        """The number of the first user whose samples are all zero, or else 0."""
        others = tuple(axis for axis, role in enumerate(reading.roles[: len(self.shape)]) if role != "user")
        is_set = [np.ravel(array.any(axis=others)) for array in self.arrays]
        groups = ([is_set[number] for number in group] for group in self.cells.groups(reading.cells))
        has_power = [any(user) for group in groups for user in zip(*group, strict=False)]
        return 0 if all(has_power) else has_power.index(False) + 1

    def against_users(self, reading: Reading) -> str:
        """Why the users of this reading may be samples of one user, if they may."""
        roles = ("user" if "user" in reading.cells else "sample", *reading.roles)
        count = sizes((len(self.arrays), *self.shape), roles)["user"]
        users = arranged(self.values, roles)
        users = users.reshape(len(users), -1, *users.shape[3:])
        is_set = np.asarray(users.any(axis=(2, 3)))
        users = users[is_set.any(axis=1)][:64]
        if len(users) < 2:
            return ""
        fading = users - users.mean(axis=1, keepdims=True) * (users.shape[1] > 1)
        likeness = _likeness(fading.reshape(len(users), -1))
        is_a_copy = count == 2 and likeness >= 1 - 1e-6  # which is deliberate
        if fading[0].size >= 32 and likeness > 0.7 and not is_a_copy:
            return f"its {count} users fade together, as snapshots, symbols or carriers do"
        if count > 4 and not is_set.all() and (is_set == is_set[0]).all():
            return f"its {count} users lack the same samples, as packets lack unused carriers"
        smoothness = _likeness(fading.swapaxes(0, 1).reshape(users.shape[1], -1)) if users.shape[1] > 3 else 0
        by_chance = max(_CHANCE_SHARE / count, _LEAST_SHARE)
        if smoothness > _AS_CARRIERS and _shared_covariance(users, _EVENING_OUT) > by_chance:
            return f"its {count} users share a covariance, and their samples are as alike as carriers"
        if count > 4 and _shared_covariance(users) > 0.4:
            return f"its {count} users have much the same covariance, as packets or snapshots of one user do"
        return ""


def _corner(arrays: list[np.ndarray]) -> np.ndarray:
    """The first entries of the stacked arrays, with a peak of one, and with zeros for what is not finite."""
    lengths = [len(arrays), *np.min([array.shape for array in arrays], axis=0).astype(int).tolist()]
    while math.prod(lengths) > _ENTRIES:
        lengths[int(np.argmax(lengths))] = (max(lengths) + 1) // 2
    values = np.array([array[tuple(map(slice, lengths[1:]))] for array in arrays[: lengths[0]]], complex)
    values[~np.isfinite(values)] = 0
    return values / (np.abs(values).max() or 1)


def _is_delay_profile(power: np.ndarray, likeness: float, entries: int) -> bool:
    """Whether a few early entries hold most of the power, which falls faster than that of a user who walks off."""
    tail = power[power.argmax() :]
    holders = power.sum() ** 2 / np.sum(power**2)  # how many entries hold the power, in effect
    peaks_early = len(tail) >= max(len(power) / 3, 3)
    is_concentrated = holders <= min(0.7 * len(power), max(len(power) / 8, 12))
    if not (peaks_early and is_concentrated):
        return False
    third = len(tail) // 3
    fall = tail[:third].mean() / tail[-third:].mean()
    least_fall = 3 if entries >= 64 * len(power) and third > 3 else 5  # a mean of few entries scatters more
    is_steady = np.corrcoef(np.arange(len(tail)), np.log(tail))[0, 1] < -0.5  # as shadowing is not
    is_unrelated = likeness < 0.8 or fall > 30  # the sidelobes of a tap are alike
    return bool(fall > least_fall and is_steady and is_unrelated)


def is_usual_array(antennas: int) -> bool:
    return antennas in (12, 24, 48, 96, 192) or antennas & (antennas - 1) == 0


def _likeness(slices: np.ndarray, lag: int = 1) -> float:
    """The mean cosine between rows that are so far apart, whatever their phases."""
    slices = slices[slices.any(axis=1)]
    if len(slices) <= lag:
        return 0.0
    units = slices / np.linalg.norm(slices, axis=1, keepdims=True)
    return float(np.abs(np.sum(units[lag:] * units[:-lag].conj(), axis=1)).mean())


def _neighbour_correlation(slices: np.ndarray) -> float:
    """As `_likeness`, but only for a phase that all neighbours share, as an array's antennas do."""
    return float(abs(np.vdot(slices[:-1], slices[1:])) / (np.vdot(slices, slices).real or 1))


def _holds_parts(values: np.ndarray, axis: int) -> bool:
    """Whether this axis holds two complex parts: they have one covariance, and an antisymmetric one between them."""
    for other, length in enumerate(values.shape):
        if 3 <= length <= 256 and (draws := values.size // (2 * length)) >= 16:
            x, y = np.moveaxis(values, (axis, other), (0, 1)).reshape(2, length, draws)
            cross = x @ y.T
            skew = np.sum((cross - cross.T) ** 2)
            rest = np.sum((cross + cross.T) ** 2 + (x @ x.T - y @ y.T) ** 2)
            if skew > 4 * rest and skew * draws > 10 * np.sum(x**2) * np.sum(y**2):  # chance gives about 2
                return True
    return False


def _shared_covariance(users: np.ndarray, exponent: float = 1) -> float:
    """The mean cosine between powers of users' covariances over all pairs of antennas, less their white part."""
    vectors = users[:, :, :32, :4].reshape(*users.shape[:2], -1).swapaxes(1, 2)
    count, pairs, _ = vectors.shape
    powers, modes = np.linalg.eigh(vectors @ vectors.conj().swapaxes(1, 2))
    covariances = (modes * np.maximum(powers, 0)[:, None] ** exponent) @ modes.conj().swapaxes(1, 2)
    covariances /= np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    shapes = (covariances - np.eye(pairs) / pairs).reshape(count, -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    return float((shapes @ shapes.conj().T).real[np.triu_indices(count, 1)].mean())


def holds_covariances(values: np.ndarray) -> bool:
    """Whether any two axes hold covariance matrices. No limit is checked yet, so only a corner is decomposed."""
    for pair in itertools.combinations(range(values.ndim), 2):
        if (size := values.shape[pair[0]]) > 1 and size == values.shape[pair[1]]:
            first = np.moveaxis(values, pair, (-2, -1))[(slice(8),) * (values.ndim - 2)]
            matrices = np.nan_to_num(first.reshape(-1, size, size).astype(complex))
            slack = 1e-4 * np.abs(matrices).max()
            is_hermitian = slack > 0 and np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() <= slack
            is_varied = np.ptp(np.abs(matrices)) > slack
            if is_hermitian and is_varied and np.linalg.eigvalsh(matrices[:, :64, :64]).min() > -size * slack:
                return True
    return False
