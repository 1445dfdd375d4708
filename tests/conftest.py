import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# A test's own `jit` runs a few times on small input, so compiling is nearly all of its cost. Direct calls keep the
# package's optimisation level. XLA's older emitters, which later releases lack, compile a third sooner.
QUICK = "--xla_backend_optimization_level=0"
if jaxlib.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    # With cores of its own, a worker's XLA starts no threads that would only wait for the other workers'.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: workers])
gc.set_threshold(100_000)  # JAX's caches hold millions of objects
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """One new cache for this run's workers, subprocesses and notebooks, outside the home folder."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    folder = Path(os.environ.get("JAXPRECODE_TEST_CACHE", folder))  # to keep it between runs
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        yield


@pytest.fixture(autouse=True)
def stored_programs_only_in_other_processes(monkeypatch):
    """They would compile again what this process has. `test_commands.py` and `test_caches.py` use them."""
    monkeypatch.setattr("jaxprecode._jax.programs._folder", None)
    monkeypatch.setattr("jaxprecode.cli.options.enable_cache", lambda: None)
