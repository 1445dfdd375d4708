import os
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import settings

from jaxprecode._jax.platforms import with_batching

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests spend most of their time compiling, on workers that already fill the cores.
# XLA's older emitters, which later releases lack, are a third quicker at it. The notebooks run without them.
QUICK = "--xla_backend_optimization_level=1"
if jaxlib.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        yield


@pytest.fixture(autouse=True)
def stored_programs_only_where_asked(monkeypatch):
    """A command turns them on for its process."""
    monkeypatch.setattr("jaxprecode._jax.programs._folder", None)


@pytest.fixture(scope="session", autouse=True)
def sequential_programs_only():
    """Tracing a GPU's programs too would cost minutes. The tests of devices and the notebooks do so."""
    with with_batching(False):
        yield
