"""JAX's settings for a command: device, precision and the compilation cache."""

import sys

import jax
from jax.sharding import Mesh

from jaxprecode._jax.parallel import device_mesh
from jaxprecode._jax.programs import enable_cache
from jaxprecode.errors import InputError

_CUDA_ADVICE = (
    "Install the extra for the CUDA version that nvidia-smi shows, from the checkout: "
    'pip install ".[cuda13]", or ".[cuda]" for CUDA 12'
)
_GPU_ADVICE = {
    "win32": "It has no GPU support on native Windows: use WSL 2, or --device cpu",
    "darwin": "There is no CUDA on macOS: use --device cpu",
}


def configure(device: str | None, precision: str) -> Mesh | None:
    """Apply the settings, and give the devices to share work among, if there are several."""
    jax.config.update("jax_enable_x64", precision == "float64")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if device == "gpu":
        try:
            jax.devices("gpu")
        except RuntimeError:
            raise InputError(f"--device gpu: JAX finds no GPU. {_GPU_ADVICE.get(sys.platform, _CUDA_ADVICE)}") from None
    enable_cache()
    return device_mesh() if jax.device_count() > 1 else None
