"""Linear precoders for the multiuser MIMO uplink, with finite alphabets and statistical channel knowledge.

The public interface is the names in `__init__.pyi`, which load on first use, and those
in `jaxprecode.plots`. Other modules may change.
"""

import importlib

import lazy_loader

from jaxprecode import _jax  # noqa: F401 (notes the time, against which edits of the source are told)

__version__ = "0.1.0"
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """`plots` is not in `__all__`, so that `import *` does not load Matplotlib."""
    return importlib.import_module("jaxprecode.plots") if name == "plots" else _public(name)
