"""Saved designers, in `.npz` or `.mat`, as plain arrays. `docs/formats.md` gives the format."""

import json
from typing import Any

import jax
import numpy as np

from jaxprecode.errors import InputError, naming
from jaxprecode.io.formats.arrays import Variables, open_arrays
from jaxprecode.io.formats.paths import PathLike, readable
from jaxprecode.io.saved_arrays import check_version, read_array, read_text, write_arrays
from jaxprecode.learning.designer import Designer, Settings, Trial
from jaxprecode.learning.features import TRAITS
from jaxprecode.learning.network import Layer, Network
from jaxprecode.learning.shapes import UserShape
from jaxprecode.model.checks import checks_types, finite_array

_FORMAT_VERSION = 5
_LAYERS = ("own", "joint", "deep", "output")


@checks_types
def save_designer(path: PathLike, designer: Designer) -> None:
    """Write a designer whole, atomically, and without pickle.

    Args:
        path: a name that ends in `.npz` or `.mat`.
        designer: from `train_designer`.
    """
    settings = designer.settings._asdict() | {"shape": [user._asdict() for user in designer.settings.shape]}
    network = designer.network
    arrays = {"centres": network.centres, "spreads": network.spreads, "ranges": designer.ranges}
    arrays |= {f"trial_{name}": values for name, values in designer.trial._asdict().items()}
    arrays |= {
        f"{name}_{part}": values for name in _LAYERS for part, values in getattr(network, name)._asdict().items()
    }
    numbers = {name: np.asarray(values, float) for name, values in arrays.items()}
    write_arrays(path, {"format_version": _FORMAT_VERSION, "designer": json.dumps(settings)} | numbers)


@checks_types
def load_designer(path: PathLike) -> Designer:
    """Read what `save_designer` wrote.

    Args:
        path: a `.npz` or `.mat` file.

    Returns:
        The designer, with its range and its rates.
    """
    with naming(str(path)), open_arrays(readable(path)) as variables:
        if "designer" not in variables:
            raise InputError("holds no designer: save_designer writes one, and load_design reads a design")
        check_version(variables)
        settings = _settings(read_text(variables, "designer"))
        users = len(settings.shape)
        features, width = (read_array(variables, name).size for name in ("centres", "own_biases"))
        entries = max(user.tx for user in settings.shape) * max(user.streams for user in settings.shape)

        def layer(name: str, inputs: int, outputs: int) -> Layer:
            weights = _shaped(variables, f"{name}_weights", inputs, outputs)
            return Layer(weights=weights, biases=_shaped(variables, f"{name}_biases", outputs))

        network = Network(
            centres=_shaped(variables, "centres", features),
            spreads=_shaped(variables, "spreads", features),
            own=layer("own", features, width),
            joint=layer("joint", 2 * width, width),
            deep=layer("deep", width, width),
            output=layer("output", width, 2 * entries),
        )
        trial = Trial(*(_shaped(variables, f"trial_{name}", 3, 2 + users) for name in Trial._fields))
        ranges = _shaped(variables, "ranges", 2, users, len(TRAITS))
        return jax.device_put(Designer(network=network, ranges=ranges, trial=trial, settings=settings))


def _settings(text: str) -> Settings:
    try:
        fields = json.loads(text)
        shape = tuple(UserShape(**user | {"alphabet": tuple(user["alphabet"])}) for user in fields["shape"])
        return Settings(**fields | {"shape": shape})
    except (ValueError, TypeError, KeyError):
        raise InputError("designer is damaged: it is not the text that save_designer writes") from None


def _shaped(variables: Variables, name: str, *shape: int) -> Any:
    """MATLAB keeps a vector as a row."""
    values = np.asarray(read_array(variables, name))
    if values.shape not in (shape, (1, *shape)):
        raise InputError(f"{name} must have the shape {shape}, not {values.shape}")
    return finite_array(values.reshape(shape), name, len(shape), float)
