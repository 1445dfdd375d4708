"""JAX's settings for a command: device, precision and the compilation cache."""

import contextlib
import os
from pathlib import Path

import jax
from jax.sharding import Mesh

from jaxprecode.parallel import device_mesh


def configure(device: str | None, precision: str) -> Mesh | None:
    """Apply the settings, and give the devices to share work among, if there are several."""
    jax.config.update("jax_enable_x64", precision == "float64")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if device == "gpu":
        try:
            jax.devices("gpu")
        except RuntimeError:
            raise ValueError(
                "--device gpu: JAX finds no GPU. With an NVIDIA driver in place, install the cuda extra from the "
                'checkout: pip install ".[cuda]"'
            ) from None
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return device_mesh() if jax.device_count() > 1 else None


def cache_folder() -> Path | None:
    """The user's own cache, or None where it cannot be written."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxprecode"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None
