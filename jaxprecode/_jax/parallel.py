"""Batches: spread over devices and hosts, and cut to the size that suits a device."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxprecode._jax.numerics import bounded_vmap, is_traced, take
from jaxprecode.errors import InputError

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
        raise InputError("function must be callable, batch a pytree of arrays with a leading axis, and mesh a Mesh")

    return shared_among(jax.vmap(function) if vectorize else functools.partial(jax.lax.map, function), batch, mesh)


def shared_among(run: Callable[[PyTree], PyTree], batch: PyTree, mesh: Mesh | None) -> PyTree:
    """A function of a batch, with a share of the batch on each device."""
    current = jax.sharding.get_abstract_mesh()
    if mesh is None or mesh.size == 1 or current.manual_axes:  # a caller's shard_map has shared the work already
        return run(batch)
    if not current.empty and current.size != mesh.size:
        raise InputError(f"mesh has {mesh.size} devices, but that of jax.set_mesh has {current.size}: pass that one")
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
        raise InputError(
            "function uses an array that was made on explicit mesh axes, which jax.shard_map cannot close over. "
            "Make it outside jax.set_mesh, or pass it in the batch"
        ) from error


def _on_every_device(values: Any) -> Any:
    """Gather an array that is split along explicit axes."""
    sharding = jax.typeof(values).sharding
    if not any(sharding.spec):
        return values
    return jax.reshard(values, (sharding if is_traced(values) else values.sharding).update(spec=PartitionSpec()))


def map_members(function: Callable[[Any], Any], batch: PyTree, mesh: Mesh | None, member_bytes: int = 2**26) -> PyTree:
    """As many at a time as fit in 1 GiB. A CPU takes one, which fills its cache and waits for no other's loops."""
    most = _by_device(1, _BATCH_BYTES // member_bytes)
    return shared_among(lambda share: bounded_vmap(function, share, most), batch, mesh)


def chunk_elements(in_cache: int) -> int:
    """The size of a chunk of sampled work, from what a CPU's cache holds."""
    return _by_device(in_cache, 64 * in_cache)


def _by_device(on_cpu: int, elsewhere: int) -> int:
    """Only the sizes of Monte Carlo batches follow the default device. Any size runs anywhere, with equal results."""
    return on_cpu if jax.default_backend() == "cpu" else elsewhere
