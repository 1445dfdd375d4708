"""How a report's calls are made. The command line adds a cache on disk, and shows progress."""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxprecode._jax.numerics import Result, in_this_precision


class Runner(NamedTuple):
    """`stage(function, *arguments, **settings)` gives that call, ready to run. `progress` is a context."""

    mesh: Mesh | None = None
    stage: Callable[..., Callable[[], Any]] = functools.partial
    progress: Callable[..., contextlib.AbstractContextManager[Any]] = lambda *_: contextlib.nullcontext(lambda *_: None)
    is_threaded: bool = False

    def in_background(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """Begin the work, and give a function that waits for it. Only a `stage` that takes turns may do so."""
        return ThreadPoolExecutor(1).submit(in_this_precision(work)).result if self.is_threaded else work
