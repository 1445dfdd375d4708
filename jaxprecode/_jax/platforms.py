"""Sequential execution in cache-sized chunks for a CPU, and batched execution in large chunks for the rest."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array, lax

from jaxprecode._jax import loops, programs
from jaxprecode._jax.numerics import Arguments, Result, full_precision, is_traced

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


def _on_automatic_axes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `jax.set_mesh`, keep explicit axes out of the types inside: `shard_map` cannot close over them."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        mesh = jax.sharding.get_abstract_mesh()
        if not mesh.explicit_axes:
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))

        def of_arrays(arrays: dict[int, Array]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, (arrays.get(place, leaf) for place, leaf in enumerate(leaves)))
            return function(*args, **kwargs)

        run = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())
        return run({place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)})

    return call


def is_tracing(*trees: Any) -> bool:
    """Whether these are traced, or are constants inside a caller's `jit`."""
    return is_traced(trees, jax.device_put(0))


@functools.cache
def compiler_options(backend: str) -> dict[str, Any]:
    """On a CPU these compile sooner, and run as fast."""
    options = {"xla_backend_optimization_level": 1} if backend == "cpu" else {}
    has_older_emitters = options and jaxlib.__version__.startswith("0.10.")
    return options | ({"xla_cpu_use_fusion_emitters": False} if has_older_emitters else {})


def _unshared(leaf: Any) -> Any:
    """JAX keeps one conversion for each NumPy array, even if another thread or trace made it in another precision."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` with these static arguments, in `full_precision`. A direct call may use the cache of programs."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        precise = full_precision(_on_automatic_axes(loops.varying_as_its_arguments(function)))
        nested, signature = jax.jit(precise, static_argnames=static), inspect.signature(function)

        @functools.cache
        def direct(backend: str) -> Callable[..., Result]:  # only an outermost `jit` takes options
            return jax.jit(precise, static_argnames=static, compiler_options=compiler_options(backend))

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_tracing(args, kwargs):
                return nested(*args, **kwargs)
            backend, given = jax.default_backend(), signature.bind(*args, **kwargs).arguments
            settings = {name: given.pop(name) for name in static if name in given}
            given = jax.tree.map(_unshared, given)
            if programs.is_enabled() and (
                program := programs.stored(nested, settings, given, compiler_options(backend), _BATCHING.value)
            ):
                return program()
            return direct(backend)(**given, **settings)

        return call

    return decorate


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
            if is_tracing(args, kwargs):
                return lax.platform_dependent(cpu=lambda: traced(False), default=lambda: traced(True))
            return traced(jax.default_backend() != "cpu")

        return call

    return decorate
