"""Compiled programs on disk, so that a later process neither traces nor compiles them."""

import contextlib
import functools
import hashlib
import importlib.metadata
import math
import os
import pickle
import platform
import re
import secrets
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxprecode._jax.cache_folder import cache_folder, trim

_folder: Path | None = None
_Program = tuple[Callable[..., Any], bool]  # and whether it must run alone
_LOADED: dict[str, _Program] = {}
_LOCKS: dict[str, threading.Lock] = {}  # so that two threads do not compile the same program
_ONE_AT_A_TIME = threading.Lock()  # for programs with large batches of LAPACK calls: see `matrix_by_matrix`
_TRACING = threading.RLock()  # tracing holds the GIL, so in turn the first program can compile while the next is traced
_HEAD_START = 0.015  # seconds for the main thread, whose program is the longest to compile
_SMALL_BATCH = 256  # entries, for which jaxlib wakes no thread


def enable_cache() -> Path | None:
    """Keep compiled programs on disk for later processes, as the command line does.

    Direct calls of this package then skip tracing and compiling. Your own `jit` skips compiling, through JAX's
    persistent cache, which this turns on unless it is set. The folder is `$XDG_CACHE_HOME/jaxprecode`, by default
    under `~/.cache`. It is held to 512 MiB, and is safe to delete. Programs are code: share it with no one.

    Returns:
        The folder, or None if it cannot be written, so that nothing is kept.
    """
    global _folder
    if _folder := cache_folder():
        trim(_folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(_folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return _folder


def is_enabled() -> bool:
    return _folder is not None and jax.device_count() == 1 and not jax.config.values["jax_disable_jit"]


def stored(
    function: Callable[..., Any],
    settings: dict[str, Any],
    arguments: dict[str, Any],
    options: dict[str, Any],
    context: Any,
) -> Callable[[], Any] | None:
    """The call, ready to run; or None if its static `settings` cannot be told from others in a later process."""
    leaves, structure = jax.tree.flatten(dict(arguments))
    name, types = f"{function.__module__}.{function.__name__}", tuple(map(jax.typeof, leaves))
    key = _key((name, tuple(settings.items()), structure, types, context, _flags()))
    if key is None:
        return None

    def flat(*leaves: Any) -> Any:
        return function(**jax.tree.unflatten(structure, leaves), **settings)

    with _LOCKS.setdefault(key, threading.Lock()):
        if key not in _LOADED:
            path = Path(_folder or "") / f"{function.__name__.strip('_')}-{key}.program"
            _LOADED[key] = _read(path) or _write(path, flat, leaves, options)

    def run() -> Any:
        program, runs_alone = _LOADED[key]
        with _ONE_AT_A_TIME if runs_alone else contextlib.nullcontext():
            return jax.block_until_ready(program(*leaves))

    return run


@functools.lru_cache(maxsize=256)  # a search on the host makes thousands of short calls
def _key(call: tuple[Any, ...]) -> str | None:
    described = repr(call)
    if " at 0x" in described or "Mesh(" in described:
        return None
    return hashlib.sha256(repr((described, code_stamp(), _machine())).encode()).hexdigest()[:32]


def _read(path: Path) -> _Program | None:
    with contextlib.suppress(OSError, zlib.error, jax.errors.JaxRuntimeError):  # zlib has a checksum
        parts, runs_alone = pickle.loads(zlib.decompress(path.read_bytes()))
        _load_linear_algebra()
        return serialize_executable.deserialize_and_load(*parts), runs_alone
    return None


def _write(path: Path, function: Any, leaves: list[Any], options: dict[str, Any]) -> _Program:
    # A program that came out of JAX's own cache cannot be serialised again, so a new name keeps this one from it.
    function.__name__ = f"{path.stem.partition('-')[0]}_{secrets.token_hex(4)}"
    if threading.current_thread() is not threading.main_thread():
        time.sleep(_HEAD_START)
    with _TRACING:
        lowered, scratch = jax.jit(function).lower(*leaves), path.with_name(f"{function.__name__}.program")
    shapes = [
        list(map(int, each.split("x"))) for each in re.findall(r"@lapack.* : \(tensor<([\dx]+)x", lowered.as_text())
    ]
    program = lowered.compile(options)
    runs_alone = any(math.prod(shape[:-2]) > 1 and math.prod(shape) > _SMALL_BATCH for shape in shapes)
    with contextlib.suppress(OSError, NotImplementedError):  # a full disk only costs time
        scratch.write_bytes(zlib.compress(pickle.dumps((serialize_executable.serialize(program), runs_alone)), 1))
        scratch.replace(path)
    return program, runs_alone


@functools.cache
def _load_linear_algebra() -> None:
    """jaxlib links LAPACK when it first lowers a call of it, and a stored program is never lowered."""
    jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)).lower(np.eye(2, dtype=np.float32))


def _flags() -> str:
    """JAX's settings, as some change what a trace gives: `jax_threefry_partitionable` the random numbers."""
    return repr([(name, value) for name, value in jax.config.values.items() if name in _tracing_flags()])


@functools.cache
def _tracing_flags() -> frozenset[str]:
    return frozenset(name for name in jax.config.values if not re.search("cache|_log|pallas|mosaic", name))


@functools.cache
def _machine() -> tuple[str, ...]:
    """A program uses all that its processor has, and a home folder may serve several."""
    info = Path("/proc/cpuinfo")
    features = re.findall(r"(?m)^(?:flags|Features).*", info.read_text())[:1] if info.exists() else []
    return (
        *features,
        platform.machine(),
        platform.python_version(),
        jax.devices()[0].device_kind,
        os.environ.get("XLA_FLAGS", ""),
    )


@functools.cache
def code_stamp() -> str:
    """Changes with any code that a result comes from."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")]
    return f"{hashlib.sha256(sources).hexdigest()} {versions}"
