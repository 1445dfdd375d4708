import gc
import json
import math
import os
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import settings

import jaxprecode as jp
from jaxprecode.cli import main

os.environ.setdefault("MPLBACKEND", "Agg")
# A test's own `jit` runs only a few times, so it skips LLVM's optimiser. The package's calls ask for that themselves.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
jax.config.update("jax_disable_most_optimizations", True)
# These shorten all compiling.
QUICK = "--xla_cpu_parallel_codegen_split_count=1"
QUICK += " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
QUICK += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
QUICK += " --xla_cpu_use_fusion_emitters=false" * jaxlib.__version__.startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and subprocesses share one GPU
if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    # With cores of its own, a worker's XLA starts no threads that would only wait for the other workers'.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: workers])
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only a profiler reads them
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(2_000_000)  # see `light_bookkeeping`
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """The command line's caches, in one new folder for this run's workers, subprocesses and notebooks."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    folder = Path(os.environ.get("JAXPRECODE_TEST_CACHE", folder))  # to keep it between runs
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        jp.enable_cache()
        yield


@pytest.fixture(autouse=True)
def light_bookkeeping():
    """No other test reads a test's own `jit` from disk. And JAX keeps millions of objects: search each only once."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return json.loads(out) if "--json" in command else out + err

    return run
