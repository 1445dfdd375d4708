"""Traced programs on disk. JAX's own cache saves a second run the compiling, and this one the tracing."""

import contextlib
import functools
import hashlib
import importlib.metadata
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np

import jaxprecode as jp
from jaxprecode._jax.numerics import Result, epsilon
from jaxprecode._jax.platforms import for_default_backend
from jaxprecode.cli.caches import cache_folder
from jaxprecode.io.formats.paths import replacing

for _result in (jp.Solution, jp.Rates, jp.ExactRate):
    jax.export.register_namedtuple_serialization(_result, serialized_name=f"jaxprecode.{_result.__name__}")
for _record in (jp.ReceiverRate, jp.RateBounds):
    jax.export.register_pytree_node_serialization(
        _record,
        serialized_name=f"jaxprecode.{_record.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )

_LOADED: dict[Path, Any] = {}
_ONE_AT_A_TIME = threading.Lock()  # threads compile side by side, but see `matrix_by_matrix`


def stored(function: Callable[..., Result], *arguments: Any, **settings: Any) -> Callable[[], Result]:
    """The call of `function`, traced but not yet run. Arguments are pytrees, and each setting has a full repr."""
    folder = cache_folder()
    if folder is None or settings.get("mesh"):
        return functools.partial(function, *arguments, **settings)
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf)) for leaf in leaves]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    identity = (
        function.__name__,
        settings,
        structure,
        shapes,
        epsilon(),
        _flags(),
        jax.default_backend(),
        _code_stamp(),
    )
    path = folder / f"{function.__name__}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.program"
    if path not in _LOADED:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves), **settings))
        with for_default_backend():
            exported = jax.export.deserialize(_read(path) or _write(path, flat, shapes))

        def call(*leaves: jax.Array) -> Any:
            return exported.call(*leaves)

        call.__name__ = f"stored_{function.__name__}"  # names its entries in JAX's cache
        lowered = jax.jit(call).lower(*shapes)
        _LOADED[path] = functools.cache(lambda: _compiled(lowered))

    def run() -> Result:
        program = _LOADED[path]()
        with _ONE_AT_A_TIME:
            return jax.block_until_ready(program(*leaves))

    return run


def _compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """XLA's older CPU emitters compile and run these programs sooner. Later releases no longer have them."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def _read(path: Path) -> bytearray | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return bytearray(stored[32:])
    return None


def _write(path: Path, function: Any, shapes: list[jax.ShapeDtypeStruct]) -> bytearray:
    program = jax.export.export(function)(*shapes).serialize()
    with contextlib.suppress(ValueError), replacing(path) as file:  # a full disk only costs time
        file.write(hashlib.sha256(program).digest() + program)
    return program


def _flags() -> list[tuple[str, str]]:
    """JAX's settings, as some change what a trace gives: `jax_threefry_partitionable` the random numbers."""
    return sorted((name, repr(value)) for name, value in jax.config.values.items() if not re.search("cache|_log", name))


@functools.cache
def _code_stamp() -> str:
    """Changes with any code that a program was traced from."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(jp.__file__).parent.rglob("*.py")))
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")]
    return f"{hashlib.sha256(sources).hexdigest()} {versions}"
