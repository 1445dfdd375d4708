"""Sequential execution in cache-sized chunks for a CPU, and batched execution in large chunks for the rest."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxprecode._jax.numerics import Arguments, Result, compiled, is_traced

_BATCHING = jax.make_user_context(default_value=None)  # part of the key of every traced program
_LARGER_CHUNKS = 64


def with_batching(batched: bool | None) -> contextlib.AbstractContextManager[Any]:
    """Trace only the batched or the sequential program, or with None both. Either runs anywhere, with equal results."""
    return _BATCHING(batched)


def for_default_backend() -> contextlib.AbstractContextManager[Any]:
    return with_batching(jax.default_backend() != "cpu" if _BATCHING.value is None else prefers_batches())


def prefers_batches() -> bool:
    """Whether to `vmap` iterative work. A CPU is quicker in turn, as then none waits for the slowest."""
    return bool(_BATCHING.value)


def chunk_elements(on_cpu: int) -> int:
    return on_cpu * (_LARGER_CHUNKS if prefers_batches() else 1)


def compiled_by_platform(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """As `compiled`. Inside a caller's `jit` or export both programs are traced, and the compiler keeps one."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jitted = compiled(*static)(function)

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            def traced(batched: bool) -> Result:
                with with_batching(batched):
                    return jitted(*args, **kwargs)

            if _BATCHING.value is not None:
                return jitted(*args, **kwargs)
            if is_traced(args, kwargs, jax.device_put(0)):  # the last is traced inside a `jit` that passes constants
                return lax.platform_dependent(cpu=lambda: traced(False), default=lambda: traced(True))
            return traced(jax.default_backend() != "cpu")

        return call

    return decorate
