"""Compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache saves only the compiling, and a second run then takes twice as long. A program is stored under a hash of
all that it depends on. Where some of that cannot be put into words, it is not stored.
"""

import contextlib
import copy
import copyreg
import dataclasses
import functools
import hashlib
import importlib.metadata
import math
import os
import pickle
import platform
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprecode._jax import IMPORTED_AT
from jaxprecode._jax.cache_folder import MOST_BYTES, cache_folder, is_private, trim

_PACKAGE = Path(__file__).parent.parent
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_folder: Path | None = None
# Each program maps memory hundreds of times. Linux gives a process 65,530 maps, and XLA crashes where they run out.
MOST_LOADED = 96


class Form(NamedTuple):
    """A call, but for the values of its arrays."""

    function: Callable[..., Any]
    structure: Any  # of its arguments
    settings: tuple[tuple[str, Any], ...]  # the static ones
    types: tuple[Any, ...]

    def jitted(self, **options: Any) -> Any:
        """A function of the arrays. It is a new one, so JAX releases what it compiled for it when that is dropped."""

        def of_leaves(*leaves: Any) -> Any:
            return self.function(**jax.tree.unflatten(self.structure, leaves), **dict(self.settings))

        of_leaves.__name__ = self.function.__name__.strip("_")
        return jax.jit(of_leaves, **options)


def enable_cache() -> Path | None:
    """Keep compiled programs on disk for later processes, as the command line does.

    Direct calls of this package then skip tracing and compiling. Your own `jit` skips compiling, through JAX's
    persistent cache, which this turns on unless it is set. The folder is `jaxprecode` in your cache folder: on
    Linux `$XDG_CACHE_HOME` or `~/.cache`. It is held to 512 MiB, and is safe to delete. Programs are code,
    so a folder that another user owns or may write is not used.
    `JAX_ENABLE_COMPILATION_CACHE=false` turns both off.

    Returns:
        The folder, or None if nothing is kept.
    """
    global _folder
    _folder = cache_folder() if jax.config.values["jax_enable_compilation_cache"] else None
    if _folder:
        trim(_folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(_folder / f"jax-{_digest(_processor())[:12]}"))
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update(_LEAST_SECONDS, 0)
    return _folder


def stored(form: Form, leaves: list[Any], options: dict[str, Any]) -> Callable[..., Any] | None:
    """The stored program of a call, as a function of its arrays; or None if it cannot be one."""
    if _folder is None or not _runs_plainly(leaves) or not _sources_are_loaded():
        return None
    return _loaded(form, _flags(), tuple(options.items()), _folder)


@functools.lru_cache(MOST_LOADED)
def _loaded(form: Form, flags: Any, options: Any, folder: Path) -> Callable[..., Any] | None:
    name, types = form.function.__name__, [(each.shape, str(each.dtype), each.weak_type) for each in form.types]
    try:
        content = _content((form.function.__module__, name, form.structure, form.settings, types))
    except TypeError:
        return None
    key = _digest((content, flags, options, code_stamp(), _processor(), _device()))
    path = folder / f"{name.strip('_')}-{key}.program"
    return _read(path) or _write(path, form, dict(options))


@functools.cache
def code_stamp() -> str:
    """Changes with any code that a result comes from."""
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")]
    return _digest(([path.read_bytes() for path in _sources().values()], versions, platform.python_version()))


def _content(value: Any) -> Any:
    """Everything in a static value, as plain ones. A `repr` may leave things out. Other types raise a `TypeError`."""
    if value is None or isinstance(value, bool | int | float | complex | str | np.generic):
        return repr(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _content((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return [_content(type(value)), *map(_content, value)]
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxprecode."):
        return _content((type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))))
    raise TypeError(type(value))


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _read(path: Path) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception), path.open("rb") as file:
        if is_private(os.fstat(file.fileno())):
            parts = pickle.loads(zlib.decompress(file.read()))  # zlib has a checksum
            _load_linear_algebra()
            return _serialising().deserialize_and_load(*parts)
    return None


def _write(path: Path, form: Form, options: dict[str, Any]) -> Callable[..., Any]:
    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in form.types)
    lowered, least = form.jitted().lower(*shapes), jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, math.inf)  # or JAX would write the program too, and never read it
    try:
        program = lowered.compile(options)
    finally:
        jax.config.update(_LEAST_SECONDS, least)
    if _sources_are_loaded():  # tracing may have imported more
        with contextlib.suppress(Exception):  # a full disk, or a JAX that cannot serialise this, only costs time
            _keep_default_layout()
            packed = zlib.compress(pickle.dumps(_serialising().serialize(program)), 1)
            with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as scratch:
                scratch.write(packed)
            Path(scratch.name).replace(path)
    return program


def _serialising() -> Any:
    """Imported where a failure only costs time, as JAX may move it."""
    return importlib.import_module("jax.experimental.serialize_executable")


def _default_layout() -> Any:
    return getattr(jax.typeof(0), "layout", None)


@functools.cache
def _keep_default_layout() -> None:
    """JAX 0.12 knows it by identity. A copy in a loaded program's results would make `grad` refuse their type."""
    if (layout := _default_layout()) != copy.copy(layout):
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))


@functools.cache
def _load_linear_algebra() -> None:
    """jaxlib links LAPACK when it first lowers a call of it, and a stored program is never lowered."""
    jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)).lower(np.eye(2, dtype=np.float32))


def _runs_plainly(leaves: list[Any]) -> bool:
    """Whether JAX would compile this call for its only device, on which the arguments lie."""
    values, devices = jax.config.values, jax.devices()
    if len(devices) > 1 or not values["jax_enable_compilation_cache"] or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(values[name] for name in ("jax_default_device", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs")):
        return False
    placed = (leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array))
    return all(each.device_set == {devices[0]} and not hasattr(each, "mesh") for each in placed)


def _flags() -> tuple[tuple[str, str], ...]:
    """JAX's settings, as some change what a trace gives: `jax_threefry_partitionable` the random numbers."""
    values = jax.config.values
    return tuple((name, repr(values[name])) for name in _tracing_flags())


@functools.cache
def _tracing_flags() -> list[str]:
    return sorted(name for name in jax.config.values if not re.search("cache|_log|pallas|mosaic|rank_prom", name))


def _processor() -> tuple[str, ...]:
    """A program uses all that its processor has, and a home folder may serve several. If unknown, the host counts."""
    with contextlib.suppress(OSError):
        if features := re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text()):
            return platform.machine(), features[0]
    return platform.machine(), platform.node(), repr(np.show_config(mode="dicts").get("SIMD Extensions"))


def _device() -> tuple[str, ...]:
    """The platform's version is that of CUDA on a GPU."""
    device = jax.devices()[0]
    return device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS", "")


@functools.cache
def _sources() -> dict[str, Path]:
    """By the names of their modules."""
    names = {path: ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts) for path in _PACKAGE.rglob("*.py")}
    return {names[path].removesuffix(".__init__"): path for path in sorted(names)}


_checked: tuple[list[Any], bool] = [], True


def _sources_are_loaded() -> bool:
    """Whether the code that runs is that of `code_stamp`. Only an import or reload, with its new spec, ends that."""
    global _checked
    specs, (known, is_loaded) = [getattr(sys.modules.get(name), "__spec__", None) for name in _sources()], _checked
    if is_loaded and list(map(id, specs)) != list(map(id, known)):
        try:
            code_stamp()
            changes = (max(status.st_mtime, status.st_ctime) for status in map(Path.stat, _sources().values()))
            _checked = specs, max(changes, default=math.inf) < IMPORTED_AT
        except OSError:
            _checked = specs, False
    return _checked[1]
