"""One user's correlation matrix, out of a file that holds many: in a stack, in cells, or by access point."""

import itertools
import re
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxprecode.errors import InputError
from jaxprecode.io.channels.axes import labelled_roles
from jaxprecode.io.channels.sources import Source
from jaxprecode.model import limits


def picked_correlation(
    source: Source, axes: Any, user: int | None, site: int | None, joins_sites: bool
) -> tuple[Inexact[np.ndarray, "antennas antennas"], str]:
    """The matrix, and a note on how it was read. Access points fade independently, so theirs is block diagonal."""
    if source.cells.empty and source.cells.arrays:
        example = f"FILE:{source.name}{source.cells.labels[0]}"
        raise InputError(f"{source.cells.empty} of its cells are empty. Name each user's own, as in {example}")
    arrays, first = source.read(), source.cells.arrays[0]
    if arrays[0].ndim <= 2 and not source.cells.depth:
        return arrays[0], ""
    pair = _matrix_axes(arrays[0], first.is_matlab)
    matrices: dict[tuple[int, ...], np.ndarray] = {}
    for place, array in zip(source.cells.places.tolist(), arrays, strict=True):
        stack = np.moveaxis(array, pair, (-2, -1))
        matrices |= {(*place, *index): stack[index] for index in np.ndindex(stack.shape[:-2])}
    if not matrices:
        raise InputError(f"is empty: its shape is {first.shape}")
    labels = tuple(role for axis, role in enumerate(labelled_roles(first.labels, first.shape)) if axis not in pair)
    roles = _roles(len(next(iter(matrices))), axes, labels, is_usual=pair == (0, 1) and not source.cells.depth)
    for role, pick in (("user", user), ("site", site)):
        if role in roles and (pick or role == "user" or not joins_sites):
            axis = roles.index(role)
            count = 1 + max(place[axis] for place in matrices)
            if not pick or pick > count:
                raise InputError(f"holds the matrices of {count} {role}s: pick one with {role} = 1 … {count}")
            matrices = {place: matrix for place, matrix in matrices.items() if place[axis] == pick - 1}
    blocks = [matrices[place] for place in sorted(matrices)]
    joined = f", and its {len(blocks)} access points are joined into one receiver" * (len(blocks) > 1)
    return _block_diagonal(blocks), f'{source.name} ({source.variable}) holds a matrix by "{" ".join(roles)}"{joined}'


def _matrix_axes(values: np.ndarray, is_matlab: bool) -> tuple[int, int]:
    """The two along which it is Hermitian. If several pairs are, MATLAB's come first and NumPy's last."""

    def oddness(pair: tuple[int, int]) -> tuple[bool, bool]:
        with np.errstate(all="ignore"):
            error = np.abs(values - values.swapaxes(*pair).conj()).max(initial=0)
        return bool(error > 1e-3 * np.abs(values).max(initial=0)), values.shape[pair[0]] == 1

    pairs = [(a, b) for a, b in itertools.combinations(range(values.ndim), 2) if values.shape[a] == values.shape[b]]
    if not pairs:
        raise InputError(f"holds no square matrices: its shape is {values.shape}")
    return min(pairs if is_matlab else pairs[::-1], key=oddness)


def _roles(count: int, axes: Any, labels: tuple[str, ...], is_usual: bool) -> tuple[str, ...]:
    """Of the axes beside the matrices. Two have a convention only behind them, where cell-free code puts them."""
    if count > 2:
        raise InputError(f"has {count} axes beside its matrices. Save one for users, and at most one for access points")
    for named in (tuple(re.findall("site|user", str(axes).lower())), labels):
        if len(named) == len(set(named) & {"site", "user"}) == count:
            return named
    if count == 1:
        return ("user",)
    if not is_usual or axes is not None or labels[:1] == ("user",) or labels[1:] == ("site",):
        raise InputError('has two axes beside its matrices. Give their order: axes = "site user" or axes = "user site"')
    return "site", "user"


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    from scipy.linalg import block_diag  # which takes long to import

    if not blocks or any(block.shape[0] != block.shape[1] for block in blocks):
        raise InputError("must hold a square matrix for this user at each access point")
    limits.require_at_most(sum(map(len, blocks)), limits.RX_ANTENNAS, "antennas")
    return block_diag(*blocks).astype(complex)
