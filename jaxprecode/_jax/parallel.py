"""Batches spread over devices and hosts."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxprecode._jax import programs
from jaxprecode._jax.numerics import Result, in_this_precision, is_traced, take
from jaxprecode._jax.platforms import is_tracing, prefers_batches

_BATCH_BYTES = 2**30


def device_mesh() -> Mesh:
    """A mesh of every device, on every host that `jax.distributed` has joined.

    Returns:
        A mesh with one axis.
    """
    return Mesh(np.array(jax.devices()), ("batch",))


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For many small matrices. Idle BLAS threads spin, and take the cores from XLA's."""
    import scipy.linalg  # noqa: F401 (loads the BLAS that jaxlib calls)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


def side_by_side(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """`map` on two threads, for a loop on the host whose small kernels leave cores idle."""
    with ThreadPoolExecutor(2) as pool:
        calls = (in_this_precision(functools.partial(function, *each)) for each in zip(*arguments, strict=True))
        return [future.result() for future in list(map(pool.submit, calls))]


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin the work on the core that small programs and compiling leave idle, and give a function that waits for it.

    Only stored programs know which of them may run at once, so without them the work waits until it is asked for.
    """
    if not programs.is_enabled() or is_tracing():
        return functools.cache(work)
    pool = ThreadPoolExecutor(1)
    result = pool.submit(in_this_precision(work)).result
    pool.shutdown(wait=False)
    return result


def ahead(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """`map`, with the next few items `in_background`."""
    waiting: collections.deque[Callable[[], Result]] = collections.deque()
    for item in items:
        waiting.append(in_background(functools.partial(function, item)))
        if len(waiting) > 3:
            yield waiting.popleft()()
    yield from (wait() for wait in waiting)


def map_batch(
    function: Callable[[PyTree], PyTree], batch: PyTree, mesh: Mesh | None = None, *, vectorize: bool = True
) -> PyTree:
    """Apply a function along the leading axis of a batch, with a share on each device.

    Args:
        function: of one member.
        batch: a pytree of arrays. Every host passes the same.
        mesh: the devices. The default is the current one alone.
        vectorize: whether a device works with `vmap`, or member by member, in less memory.

    Returns:
        The stacked results, whole on every host.
    """

    if (
        not callable(function)
        or not isinstance(mesh, Mesh | None)
        or not all(map(np.ndim, jax.tree.leaves(batch) or [0]))
    ):
        raise ValueError("function must be callable, batch a pytree of arrays with a leading axis, and mesh a Mesh")

    def run(share: PyTree) -> PyTree:
        return jax.vmap(function)(share) if vectorize else jax.lax.map(function, share)

    current = jax.sharding.get_abstract_mesh()
    if mesh is None or mesh.size == 1 or current.manual_axes:  # a caller's shard_map has shared the work already
        return run(batch)
    if not current.empty and current.size != mesh.size:
        raise ValueError(f"mesh has {mesh.size} devices, but that of jax.set_mesh has {current.size}: pass that one")
    # JAX allows no mesh but the one that is set. Without one, automatic axes keep the mesh out of the results' types.
    devices = Mesh(mesh.devices, mesh.axis_names) if current.empty else current
    axes, count = devices.axis_names, mesh.size

    def run_share(batch: PyTree) -> PyTree:
        size = len(jax.tree.leaves(batch)[0])
        width = -(-size // count)
        share = take(batch, (jax.lax.axis_index(axes) * width + jnp.arange(width)) % size)
        return jax.tree.map(lambda x: jax.lax.all_gather(x, axes, tiled=True)[:size], run(share))

    whole = PartitionSpec()
    sharded = jax.shard_map(run_share, mesh=devices, in_specs=whole, out_specs=whole, check_vma=False)
    try:
        return jax.jit(sharded)(jax.tree.map(_on_every_device, batch))
    except NotImplementedError as error:
        if "Closing over" not in str(error):
            raise
        raise ValueError(
            "function uses an array that was made on explicit mesh axes, which jax.shard_map cannot close over. "
            "Make it outside jax.set_mesh, or pass it in the batch"
        ) from error


def _on_every_device(values: Any) -> Any:
    """Gather an array that is split along explicit axes."""
    sharding = jax.typeof(values).sharding
    if not any(sharding.spec):
        return values
    return jax.reshard(values, (sharding if is_traced(values) else values.sharding).update(spec=PartitionSpec()))


def map_within(function: Callable[[Any], Any], batch: PyTree, mesh: Mesh | None, member_bytes: int) -> PyTree:
    """In turn on a CPU, and elsewhere as many members at a time as fit in 1 GiB."""
    if not prefers_batches():
        return map_batch(function, batch, mesh, vectorize=False)
    size = len(jax.tree.leaves(batch)[0])
    rounds = -(-size // max(_BATCH_BYTES // member_bytes * (mesh.size if mesh else 1), 1))
    chunks = take(batch, jnp.arange(rounds * -(-size // rounds)).reshape(rounds, -1) % size)
    found = jax.lax.map(lambda chunk: map_batch(function, chunk, mesh), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], found)


def map_evenly(function: Callable[[Any], Any], batch: PyTree, mesh: Mesh | None) -> PyTree:
    """For members that each fill a CPU's cache: in turn there, and sixteen at a time elsewhere."""
    if prefers_batches() and mesh is None:
        return jax.lax.map(function, batch, batch_size=16)
    return map_batch(function, batch, mesh, vectorize=False)
