"""This needs no GPU, only the CUDA compiler: pip install ".[cuda]"

It gives no time, as nothing runs. A loop's kernels count once.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # tuning would run kernels

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxprecode as jp  # noqa: E402
from benchmarks.problems import correlated  # noqa: E402
from benchmarks.timing import Rows  # noqa: E402

_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _CARD.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
)
COLUMNS = ("program", "fused kernels", "library calls", "loops of known length", "other loops", "branches", "MiB")


def described(device: Any, function: Callable[..., Any], arguments: Any, batch: tuple[int, ...] = ()) -> list[str]:
    place = jax.NamedSharding(jax.sharding.Mesh([device], ("card",)), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(batch + np.shape(x), jax.typeof(x).dtype, sharding=place), arguments
    )
    with mock.patch("jax.default_backend", lambda: "gpu"):  # for the sizes of Monte Carlo batches
        program: Any = jax.jit(jax.vmap(function) if batch else function).lower(*shapes).compile()
    text = program.as_text()
    loops = re.findall(r" while\(.*", text)
    fixed = sum("known_trip_count" in loop for loop in loops)
    counts = (
        text.count(" fusion("),
        text.count(" custom-call("),
        fixed,
        len(loops) - fixed,
        text.count(" conditional("),
    )
    return [*map(str, counts), f"{program.memory_analysis().temp_size_in_bytes / 2**20:,.1f}"]


def rows() -> Rows:
    try:
        device = topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f'This needs the CUDA compiler: pip install ".[cuda]" ({error})') from None
    key = jax.random.key(0)
    for name, problem in {"`paper`": jp.load_problem("paper", 5), "64×4": correlated(4, 64, 4, "qpsk", -8)}.items():
        given = problem, jp.no_precoding(problem)
        programs: dict[str, tuple[Any, ...]] = {
            "`weighted_sum_rate`": (jp.weighted_sum_rate, given),
            "its gradient": (jax.grad(jp.weighted_sum_rate, 1), given),
            "`optimize`": (jp.optimize, (problem, key)),
            "a `vmap` of 256 designs": (jp.optimize, (problem, key), (256,)),
            "`exact_rate`": (jp.exact_rate, (*given, key)),
        }
        for what, program in programs.items():
            yield f"{name}: {what}", *described(device, *program)
