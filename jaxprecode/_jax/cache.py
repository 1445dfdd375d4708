"""The folder of traced and compiled programs, and its upkeep."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import re
from pathlib import Path

_MOST_BYTES = 2**29


def cache_folder() -> Path | None:
    """The user's own cache, or None where it cannot be written."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxprecode"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


def trim(folder: Path, most: int = _MOST_BYTES) -> None:
    """Remove the programs that were used longest ago, until the rest fit. Unfinished studies stay."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = [(path.stat(), path) for path in (*folder.glob("*.program"), *folder.glob("compiled/*-cache"))]
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            most -= status.st_size
            if most < 0:
                path.unlink(missing_ok=True)


def dropped_damaged_entry(warning: str) -> bool:
    """If this is JAX's warning of an entry that it cannot read, remove that: JAX never writes over one."""
    named = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if named is None:
        return False
    import jax  # which the warning came from; the command line's help does without it

    try:
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{named[1]}-*-cache"):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def enable_cache() -> Path | None:
    """Keep compiled programs on disk for later processes, as the command line does.

    Direct calls of this package then skip tracing and compiling. Your own `jit` skips compiling, through JAX's
    persistent cache, which this turns on unless it is set. The folder is `$XDG_CACHE_HOME/jaxprecode`, by default
    under `~/.cache`. It is held to 512 MiB, and is safe to delete. Programs are code: share it with no one.

    Returns:
        The folder, or None if it cannot be written, so that nothing is kept.
    """
    import jax

    if _folder := cache_folder():
        trim(_folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(_folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return _folder


@functools.cache
def code_stamp() -> str:
    """Changes with any code that a result comes from."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")]
    return f"{hashlib.sha256(sources).hexdigest()} {versions}"
