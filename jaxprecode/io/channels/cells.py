"""The arrays inside cells of any depth, and the users that they make up."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxprecode.errors import InputError
from jaxprecode.io.channels.axes import Roles
from jaxprecode.io.formats.variables import Variable


class Cells(NamedTuple):
    """A plain array counts as one cell, without axes."""

    arrays: list[Variable]
    labels: list[str]  # as in {2}{1}
    places: np.ndarray  # each array's index along those axes of the cells that are longer than one
    empty: int

    @classmethod
    def of(cls, variable: Variable) -> Self:
        leaves = list(_leaves(variable, "", ()))
        kept = [leaf for leaf in leaves if leaf[0].kind != "numbers" or leaf[0].size]
        depth = max((len(place) for _, _, place in kept), default=0)
        places = np.array([place + (0,) * (depth - len(place)) for _, _, place in kept], int).reshape(len(kept), depth)
        varying = (places != places[:1]).any(axis=0)
        return cls([leaf[0] for leaf in kept], [leaf[1] for leaf in kept], places[:, varying], len(leaves) - len(kept))

    @property
    def depth(self) -> int:
        return self.places.shape[1]

    def groups(self, roles: Roles) -> list[list[int]]:
        """The arrays of each user."""
        if len(roles) > 1 and len(roles) != self.depth:
            raise InputError(f"its cells have {self.depth} axes longer than one, but axes names {len(roles)} in braces")
        is_user = np.broadcast_to([role == "user" for role in roles or ("user",)], self.depth)
        groups: dict[tuple[int, ...], list[int]] = {}
        for number, place in enumerate(self.places[:, is_user].tolist()):
            groups.setdefault(tuple(place), []).append(number)
        return list(groups.values())


def _leaves(variable: Variable, label: str, place: tuple[int, ...]) -> Iterator[tuple[Variable, str, tuple[int, ...]]]:
    if variable.kind != "cell":
        yield variable, label, place
    rows = max(variable.shape[0], 1) if variable.shape else 1
    for number, cell in enumerate(variable.cells):  # in MATLAB's order, down the columns
        yield from _leaves(cell, f"{label}{{{number + 1}}}", (*place, number % rows, number // rows))
