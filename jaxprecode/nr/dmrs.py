"""The demodulation reference signal of the PUSCH (TS 38.211, 6.4.1.1), and the ports that can be signalled.

The slot has 14 symbols, with DMRS at two places (mapping type A, one additional position) and no data beside it.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

SYMBOLS, SUBCARRIERS = 14, 12  # of a slot, and of a resource block
Ports = tuple[tuple[int, ...], ...]  # for each user
# By type and length, in hexadecimal: the sets of several ports that one user may get while no CDM group carries
# data (TS 38.212, tables 7.3.1.1.2-9 to -23).
_SETS = {
    (1, 1): "01 23 02 012 0123",
    (2, 1): "01 23 45 012 345 0123",
    (1, 2): "01 23 45 67 04 26 014 236 0145 2367 0246",
    (2, 2): "01 23 45 67 89 ab 016 238 45a 0167 2389 45ab",
}


class Dmrs(NamedTuple):
    """A configuration type, and the symbols at each of the two places. Either is 1 or 2."""

    type: int
    length: int

    @property
    def groups(self) -> int:
        """The CDM groups, which share no subcarrier. A pilot has so many times the power of data."""
        return self.type + 1

    @property
    def ports(self) -> int:
        return 2 * self.groups * self.length

    @property
    def data_symbols(self) -> Int[np.ndarray, " symbols"]:
        return np.setdiff1d(np.arange(SYMBOLS), [2, 11] if self.length == 1 else [2, 3, 10, 11])

    def pairs(self, prbs: int) -> Int[np.ndarray, "groups pairs 2"]:
        """Each group's subcarriers, in the pairs that a cover code spans."""
        steps = np.arange(SUBCARRIERS * prbs).reshape(-1, 2 * self.groups)
        return steps.reshape(-1, 2, 2).transpose(2, 0, 1) if self.type == 1 else steps.reshape(-1, 3, 2).swapaxes(0, 1)

    def cover(self, port: int) -> tuple[int, Float[np.ndarray, "length 2"]]:
        """A port's group, and its signs over the symbols of a place and the subcarriers of a pair."""
        in_time, in_frequency = [1, (-1) ** (port // (2 * self.groups))], [1, (-1) ** port]
        return port // 2 % self.groups, np.outer(in_time[: self.length], in_frequency).astype(float)


CONFIGURATIONS = tuple(Dmrs(*each) for each in _SETS)


def assign_ports(dmrs: Dmrs, ranks: Int[np.ndarray, " users"]) -> Ports | None:
    """A set for each user, if there are any. Even ports go first, as a port leaks into its odd neighbour."""
    order = np.argsort(ranks, kind="stable")[::-1]
    found = _disjoint_sets(dmrs, tuple(int(ranks[user]) for user in order), frozenset())
    return None if found is None else tuple(found[place] for place in np.argsort(order))


@functools.lru_cache(maxsize=2**14)
def _disjoint_sets(dmrs: Dmrs, ranks: tuple[int, ...], taken: frozenset[int]) -> Ports | None:
    if not any(ranks):
        return ((),) * len(ranks)
    if sum(ranks) + len(taken) > dmrs.ports:
        return None
    sets = [(port,) for port in range(dmrs.ports)] + [tuple(int(n, 16) for n in word) for word in _SETS[dmrs].split()]
    for ports in sorted(sets, key=lambda ports: sum(port % 2 for port in ports)):
        fits = len(ports) == ranks[0] and taken.isdisjoint(ports)
        if fits and (others := _disjoint_sets(dmrs, ranks[1:], taken.union(ports))) is not None:
            return (ports, *others)
    return None
