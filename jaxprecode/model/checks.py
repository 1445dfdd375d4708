"""Conversion of users' values, with errors that name the field."""

import contextlib
import functools
import inspect
import numbers
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprecode._jax.compiling import is_tracing
from jaxprecode._jax.numerics import Arguments, Result, is_traced
from jaxprecode.errors import InputError

_WAY_TO = {
    "Problem": "load_problem reads one from a name or a file, and Problem.from_samples fits one to an array",
    "Channel": "Channel.fit fits one to samples, and problem.users[k].channel is a user's",
    "Plan": "adapt makes one",
    "LdpcCode": "LdpcCode.nr and load_code make one",
    "Mesh": "device_mesh makes one",
}


def checks_arguments(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: type its `key`, and refuse an argument that is not of its annotated class."""
    signature = inspect.signature(function)
    classes = {name: found for name, each in signature.parameters.items() if (found := _classes(each.annotation))}

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        bound = signature.bind(*args, **kwargs)
        if "key" in bound.arguments:
            bound.arguments["key"] = checked_key(bound.arguments["key"])
        for name, value in bound.arguments.items():
            if not isinstance(value, classes.get(name, object)):
                kinds = [kind.__name__ for kind in classes[name] if kind is not types.NoneType]
                given = reprlib.repr(value) if isinstance(value, str | int | None) else f"a {type(value).__name__}"
                advice = f": {_WAY_TO[kinds[0]]}" if kinds[0] in _WAY_TO else ""
                raise InputError(f"{name} must be of the type {' or '.join(kinds)}, not {given}{advice}")
        return function(*bound.args, **bound.kwargs)

    return call


def on_the_host(way_out: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`checks_arguments`, for a function that needs the values themselves."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_tracing(args, kwargs):
                raise InputError(f"{function.__name__} cannot run under jit, vmap or grad: {way_out}")
            return function(*args, **kwargs)

        return checks_arguments(call)

    return decorate


def _classes(annotation: Any) -> tuple[type, ...]:
    """None for numbers, arrays and choices, which have checks of their own. Any iterable serves as a sequence."""
    members = (
        typing.get_args(annotation)
        if typing.get_origin(annotation) in (typing.Union, types.UnionType)
        else [annotation]
    )
    found = [typing.get_origin(member) or member for member in members]
    is_plain = (
        isinstance(kind, type) and kind.__module__ != "jaxtyping" and kind not in (bool, int, float) for kind in found
    )
    is_checked = all(is_plain) and annotation is not inspect.Parameter.empty
    return tuple(Iterable if kind is Sequence else kind for kind in found) if is_checked else ()


def finite_array(values: Any, field: str, dimensions: int, dtype: type = complex) -> Any:
    """`values` as a finite NumPy array in double precision. Traced values are checked for shape only."""
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except ValueError:
        raise InputError(f"{field} has rows of different lengths") from None
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise InputError(f"{field} must hold numbers")
    if array.ndim != dimensions or array.size == 0:
        wanted = "one number" if dimensions == 0 else f"a non-empty array with {dimensions} axes"
        raise InputError(f"{field} must be {wanted}, but its shape is {array.shape}")
    if is_traced(array):
        return array.astype(dtype)
    if not np.isfinite(array).all():
        where = f", first at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if dimensions else ""
        raise InputError(f"{field} holds NaN or infinite values{where}")
    if dtype is float and np.any(array.imag):
        raise InputError(f"{field} must be real")
    return np.asarray(array.real if dtype is float else array, dtype)


def nonnegative_array(values: Any, field: str, dimensions: int) -> Any:
    """As `finite_array`, for real values that may not be negative."""
    array = finite_array(values, field, dimensions, float)
    if not is_traced(array) and array.min() < 0:
        raise InputError(f"{field} must not be negative, but it holds {array.min():g}")
    return array


def positive_count(value: Any, field: str) -> int:
    """`value` as an integer of at least one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise InputError(f"{field} must be a whole number of at least 1, not {value!r}")
    return int(value)


def checked_choice(value: Any, choices: Sequence[Any], field: str) -> Any:
    """`value`, if it is one of the `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{field} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def checked_key(key: Any) -> PRNGKeyArray:
    """One random key. A legacy `PRNGKey` becomes the typed key that draws the same numbers."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and key.dtype == np.uint32 and key.ndim:
        with contextlib.suppress(TypeError):
            key = jax.random.wrap_key_data(jnp.asarray(key))
    if is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    given = f"an array of {key.dtype} with shape {key.shape}" if is_array else repr(key)
    seed = key if isinstance(key, numbers.Integral) else 0
    raise InputError(f"key must be one random key, such as jax.random.key({seed}), not {given}")
