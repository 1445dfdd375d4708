"""What is odd about samples, however their axes are read."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

COVARIANCES = (
    "its matrices are Hermitian with no negative eigenvalue, so they are covariances and no channel samples. "
    'In a scenario, give a user rx_correlation = "FILE:VARIABLE" and a tx_correlation; user = 2 picks the second matrix'
)
_NAMED = 8


def holds_covariances(values: np.ndarray) -> bool:
    """Along any two axes of one length."""
    for pair in itertools.combinations(range(values.ndim), 2):
        if (size := values.shape[pair[0]]) > 1 and size == values.shape[pair[1]]:
            first = np.moveaxis(values, pair, (-2, -1))[(slice(8),) * (values.ndim - 2)]
            matrices = np.nan_to_num(first.reshape(-1, size, size).astype(complex))
            slack = 1e-4 * np.abs(matrices).max()
            is_hermitian = slack > 0 and np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() <= slack
            if is_hermitian and np.ptp(np.abs(matrices)) > slack and np.linalg.eigvalsh(matrices).min() > -size * slack:
                return True
    return False


def without_missing(users: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """Without the samples that are wholly NaN, as unused carriers and lost packets are; and their count.

    Users who were recorded together lose the same samples. Slots lose whole carriers, and then whole slots.
    """
    missing = [np.isnan(user).all(axis=(-2, -1)) for user in users]
    if not any(each.any() for each in missing) or any(each.all() for each in missing):
        return users, []
    if len({each.shape for each in missing}) == 1:
        missing = [np.any(missing, axis=0)] * len(users)
    kept = []
    for user, own in zip(users, missing, strict=True):
        is_used = ~own.all(axis=0)
        kept.append(user[~own] if own.ndim == 1 else user[~own[:, is_used].any(axis=1)][:, is_used])
    if not all(user.size for user in kept):
        return users, []  # the fit refuses them
    before = max(math.prod(user.shape[:-2]) for user in users)
    lost = max(math.prod(user.shape[:-2]) - math.prod(own.shape[:-2]) for user, own in zip(users, kept, strict=True))
    return kept, [f"{lost} of {before} samples are dropped, as NaN marks them as unused carriers or lost packets"]


def zeros_in(users: Sequence[Inexact[np.ndarray, "sample rx tx"]]) -> list[str]:
    found = [
        f"user {number}: {oddity}" if len(users) > 1 else oddity
        for number, samples in enumerate(users, 1)
        for oddity in _zeros(samples != 0)
    ]
    return found if len(found) <= _NAMED else [*found[:_NAMED], f"and {len(found) - _NAMED} more such zeros"]


def _zeros(is_set: np.ndarray) -> list[str]:
    live = is_set[is_set.any(axis=(1, 2))]
    if not len(live):
        return []  # the fit refuses it
    found = []
    if blank := len(is_set) - len(live):
        found.append(
            f"{blank} of {len(is_set)} samples are all zero, as at blocked positions or on unused carriers. "
            "They count as outages, and the SNR is the mean over all; remove them if that is not meant"
        )
    for side, other, effect in (("receive", 2, "lowers the mean gain"), ("transmit", 1, "shows a false gain")):
        silent = np.sum(~live.any(axis=other), axis=0)
        for is_meant, extent in (
            (silent == len(live), "every sample"),
            ((silent > len(live) / 10) & (silent < len(live)), "many samples"),
        ):
            if antennas := [str(number + 1) for number in np.flatnonzero(is_meant)]:
                subject = f"antennas {', '.join(antennas)} are" if len(antennas) > 1 else f"antenna {antennas[0]} is"
                found.append(f"{side} {subject} all zero in {extent}: dead, or padding. That {effect}; remove it")
    return found
