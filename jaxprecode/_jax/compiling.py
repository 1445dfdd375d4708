"""`jax.jit` as the package's cores need it."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array

from jaxprecode._jax import loops, programs
from jaxprecode._jax.numerics import Arguments, Result, full_precision, is_traced
from jaxprecode._jax.staging import Staged


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` with these static arguments, in `full_precision`. A direct call may use a stored program."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)
        precise = full_precision(_on_automatic_axes(loops.varying_as_its_arguments(function)))

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            given = signature.bind(*args, **kwargs).arguments
            settings = tuple((name, given.pop(name)) for name in static if name in given)
            leaves, structure = jax.tree.flatten(dict(given))
            form = programs.Form(precise, structure, settings, tuple(map(jax.typeof, leaves)))
            if is_tracing(leaves):
                return _nested(form)(*leaves)
            leaves, options = list(map(_unshared, leaves)), _compiler_options(jax.default_backend())
            # The store rests on experimental parts of JAX. A fault of the call itself shows again without it.
            with contextlib.suppress(Exception):
                if program := programs.stored(form, leaves, options):
                    return program(*leaves)
            return _direct(form, tuple(options.items()))(*leaves)

        return call

    return decorate


@functools.lru_cache(programs.MOST_LOADED)
def _nested(form: programs.Form) -> Callable[..., Any]:
    """Only an outermost `jit` takes options."""
    return form.jitted()


@functools.lru_cache(programs.MOST_LOADED)
def _direct(form: programs.Form, options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return form.jitted(compiler_options=dict(options))


def is_tracing(*trees: Any) -> bool:
    """Whether these are traced, or are constants inside a caller's `jit`."""
    return is_traced(trees, jax.device_put(0))


def _compiler_options(backend: str) -> dict[str, Any]:
    """On a CPU these compile sooner, and run as fast. A caller's own `XLA_FLAGS` come first."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jaxlib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if backend == "cpu" and name not in flags}


def _unshared(leaf: Any) -> Any:
    """JAX keeps one conversion for each NumPy array, even if another trace made it in another precision."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _on_automatic_axes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `jax.set_mesh`, keep explicit axes out of the types inside: `shard_map` cannot close over them."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        mesh = jax.sharding.get_abstract_mesh()
        is_staged = any(isinstance(each, Staged) for each in (*args, *kwargs.values()))  # and so typed already
        if not mesh.explicit_axes or is_staged:
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))

        def of_arrays(arrays: dict[int, Array]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, (arrays.get(place, leaf) for place, leaf in enumerate(leaves)))
            return function(*args, **kwargs)

        run = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())
        return run({place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)})

    return call
