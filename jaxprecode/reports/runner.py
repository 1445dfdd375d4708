"""Where a report's calls run, and how it shows progress."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.sharding import Mesh


class Runner(NamedTuple):
    mesh: Mesh | None = None
    # From a label and the number of steps: a context that gives a function to advance them.
    progress: Callable[..., contextlib.AbstractContextManager[Any]] = lambda *_: contextlib.nullcontext(lambda *_: None)
