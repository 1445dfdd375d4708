"""Linear precoders for the multiuser MIMO uplink, with finite alphabets and statistical channel knowledge.

The public interface is the names in `__init__.pyi`, which load on first use, and those
in `jaxprecode.plots` and `jaxprecode.projections`. Other modules may change.
"""

import lazy_loader

from jaxprecode import _jax  # noqa: F401 (notes the time, against which edits of the source are told)

__version__ = "0.1.0"
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plots", "projections")]  # `import *` must not load Matplotlib
