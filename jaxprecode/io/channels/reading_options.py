"""How to read channel samples. Flags, `load_problem` and a scenario's keys all give these."""

from typing import NamedTuple

from jaxprecode.io.channels.axes import Axes


class ReadingOptions(NamedTuple):
    axes: Axes = None
    bandwidth: float | str | None = None
    carrier_frequency: float | str | None = None
    site: int | None = None
