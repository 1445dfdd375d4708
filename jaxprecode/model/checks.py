"""Conversion of users' values, with errors that name the field."""

import contextlib
import functools
import inspect
import numbers
import operator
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
from jaxprecode._jax.numerics import Arguments, Result, is_traced, replaced
from jaxprecode.errors import InputError
from jaxprecode.progress import long_work

MOST_SINGLE_WEIGHT = 1e15  # in float32, as gradients are squared
_WAY_TO = {
    "Problem": "load_problem reads one from a name or a file, and Problem.from_samples fits one to an array",
    "Channel": "Channel.fit fits one to samples, and problem.users[k].channel is a user's",
    "Plan": "adapt makes one",
    "LdpcCode": "LdpcCode.nr and load_code make one",
    "Mesh": "device_mesh makes one",
}


def checks_arguments(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that computes: `checks_types`, and refuse a problem that JAX's numbers cannot hold."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for value in (*args, *kwargs.values()):
            require_range(getattr(value, "users", None))
        return function(*args, **kwargs)

    return checks_types(call)


def require_range(users: Any) -> None:
    if not isinstance(users, tuple):
        return
    if (axes := np.shape(users[0].channel.coupling)[:-2]) != ():
        raise InputError(f"the problem is a stack of {axes[0]}: map the call over it with jax.vmap, or pick one")
    is_single = jnp.result_type(float) == jnp.float32
    most_gain, most_power, most_weight = (1e30, 1e36, MOST_SINGLE_WEIGHT) if is_single else (1e300, 1e306, 1e100)
    beyond = f"which is out of range in float{32 if is_single else 64}"
    weights = [user.weight for user in users]
    if (
        not is_traced(weights)
        and not 1 / most_weight <= (weight := float(np.max(jax.device_get(weights)))) <= most_weight
    ):
        raise InputError(f"the largest weight is {weight:.3g}, {beyond}. Only ratios matter, so divide all by it")
    for number, user in enumerate(users, 1):
        if is_traced(user.channel.coupling, user.channel.mean, user.power):
            continue
        statistics = replaced(user.channel, samples=None)
        # On the host, as even constants are traced inside a caller's `jit`.
        gain, power = float(np.max(jax.device_get(statistics).gain)), float(np.max(np.asarray(user.power)))
        if not 1 / most_gain <= gain <= most_gain or power > most_power:
            raise InputError(
                f"user {number}: its gain is {gain:.3g} and its power {power:.3g}, {beyond}. Only their product "
                "matters, so take channel.scaled(1 / channel.gain), and set the SNR again"
                + '; or call jax.config.update("jax_enable_x64", True)'
                * is_single
            )


def checks_types(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: type its `key`, take tensors, and refuse an argument not of its annotated class."""
    signature = inspect.signature(function)
    classes = {name: found for name, each in signature.parameters.items() if (found := _classes(each.annotation))}

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        bound = signature.bind(*args, **kwargs)
        bound.arguments.update({name: plain(value, name) for name, value in bound.arguments.items()})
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
    """`checks_arguments`, for a function that needs the values themselves. If it takes long, it shows its progress."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_tracing(args, kwargs):
                raise InputError(f"{function.__name__} cannot run under jit, vmap or grad: {way_out}")
            with long_work(function.__name__):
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


def plain(values: Any, field: str) -> Any:
    """With NumPy arrays for PyTorch's tensors and masked arrays, and lists for arrays of names; also inside lists."""
    if hasattr(values, "resolve_conj"):  # a tensor, known without importing PyTorch
        tensor = values.detach().cpu()
        if tensor.is_complex() or tensor.is_floating_point():  # NumPy lacks some of the short types
            tensor = tensor.cdouble() if tensor.is_complex() else tensor.double()
        return tensor.numpy(force=True)[()]
    if isinstance(values, np.ma.MaskedArray):
        if np.ma.is_masked(values):
            raise InputError(f"{field} has masked entries. Leave them out, or give them a value with .filled(0)")
        values = values.data
    if isinstance(values, np.ndarray) and values.dtype.kind in "OSTU":
        return plain((values.astype(str) if values.dtype.kind == "S" else values).tolist(), field)
    if type(values) in (list, tuple):
        items = [plain(item, field) for item in values]
        return values if all(map(operator.is_, items, values)) else type(values)(items)
    return values


def finite_array(values: Any, field: str, dimensions: int, dtype: type = complex) -> Any:
    """`values` as a finite NumPy array in double precision. Traced values are checked for shape only."""
    values = plain(values, field)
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


def real_or_complex(values: Any, field: str) -> jax.Array:
    """As `finite_array`, of any shape and in JAX's precision. Real values stay real."""
    array = jnp.asarray(values) if is_traced(values) else plain(values, field)
    dtype = complex if np.iscomplexobj(array) else float
    return jnp.asarray(finite_array(array, field, np.ndim(array), dtype), dtype)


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
