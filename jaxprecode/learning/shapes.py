"""What all problems of one designer have in common."""

from typing import NamedTuple

import numpy as np

from jaxprecode.model.problem import Problem, User
from jaxprecode.model.stand_ins import require_static


class UserShape(NamedTuple):
    """All that is static in a user's rate. An alphabet goes by its points, whatever their labels and its name."""

    rx: int
    tx: int
    streams: int
    group: int
    is_decoded: bool
    has_pilots: bool
    alphabet: tuple[float, ...]  # each point's real part, imaginary part and probability, sorted

    @classmethod
    def of(cls, user: User) -> "UserShape":
        points, probabilities = np.array(user.modulation.points, complex), user.modulation.probabilities
        rows = np.round([points.real, points.imag, probabilities], 6).T.tolist()
        return cls(
            rx=user.channel.rx,
            tx=user.channel.tx,
            streams=user.streams,
            group=user.streams_per_group,
            is_decoded=user.decoded,
            has_pilots=user.pilots is not None,
            alphabet=tuple(value for row in sorted(rows) for value in row),
        )


Shape = tuple[UserShape, ...]
_COUNTED = {"rx": "receive antennas", "tx": "transmit antennas", "streams": "streams"}


def shape_of(problem: Problem) -> Shape:
    require_static(problem.alphabet)
    return tuple(map(UserShape.of, problem.users))


def difference(shape: Shape, known: Shape) -> str:
    """The first way in which a shape is not the `known` one, in words, or else nothing."""
    if len(shape) != len(known):
        return f"it has {len(shape)} users, and not {len(known)}"
    if shape[0].has_pilots != known[0].has_pilots:
        return f"it has {'pilots' if shape[0].has_pilots else 'no pilots'}, unlike in training"
    for number, (own, wanted) in enumerate(zip(shape, known, strict=True), 1):
        for field, name in _COUNTED.items():
            if getattr(own, field) != getattr(wanted, field):
                return f"user {number} has {getattr(own, field)} {name}, and not {getattr(wanted, field)}"
        if own.alphabet != wanted.alphabet:
            return f"user {number} has another modulation or shaping"
        if own.group != wanted.group:
            return f"user {number} has a group_size of {own.group}, and not {wanted.group}"
        if own.is_decoded != wanted.is_decoded:
            return f"user {number} is {'decoded' if own.is_decoded else 'undecoded'}, unlike in training"
    return ""
