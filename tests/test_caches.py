import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode._jax.cache import trim
from jaxprecode._jax.compiling import compiled
from jaxprecode.cli import main


def test_a_second_process_loads_its_programs_and_replaces_damaged_ones(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    script = (
        "import jaxprecode as jp; jp.enable_cache(); p = jp.load_problem('paper', modulation='gaussian');"
        "print(jp.weighted_sum_rate(p, jp.no_precoding(p)))"
    )

    def run():
        command = [sys.executable, "-c", script]
        found = subprocess.run(command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
        assert found.returncode == 0 and b"Warning" not in found.stderr
        return float(found.stdout)

    first = run()
    (entry,) = tmp_path.glob("jaxprecode/weighted_sum_rate-*.program")
    written = entry.stat().st_mtime_ns
    assert run() == first and entry.stat().st_mtime_ns == written
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first and entry.stat().st_size > 1000


def test_the_oldest_programs_go_first_and_unfinished_studies_stay(tmp_path):
    (tmp_path / "compiled").mkdir()
    for age, name in enumerate(["new.program", "compiled/middle-cache", "old.program", "study.resume"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.rglob("*")} == {"compiled", "new.program", "middle-cache", "study.resume"}


def test_a_stored_program_follows_jaxs_flags():
    jp.enable_cache()
    channel, key, draws = jp.Channel.iid(2, 2), jax.random.key(0), []
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            draws.append(compiled("count")(jp.Channel.sample)(channel, key, count=1))
            assert jax.numpy.allclose(draws[-1], channel.sample(key, 1))
    assert not jax.numpy.allclose(*draws)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_native_windows_is_not_told_to_install_cuda(monkeypatch, capsys):
    monkeypatch.setattr("jaxprecode.cli.runtime.sys", type("Windows", (), {"platform": "win32"}))
    with pytest.raises(SystemExit):
        main(["design", "paper", "--device", "gpu"])
    assert "WSL 2" in (message := capsys.readouterr().err) and "pip install" not in message


def test_an_array_that_a_callers_jit_holds_serves_the_other_precision_too():
    """JAX keeps one conversion of a NumPy array, whichever precision made it, and a sweep mixes both."""
    values, doubled = np.full(3, 1 / 3), compiled()(lambda values: 2 * values)
    holding = jax.jit(lambda scale: scale * values)
    assert holding(np.ones(3)).dtype == np.float64
    with jax.enable_x64(False):
        assert np.array_equal(doubled(values), np.full(3, 2 / 3, np.float32))
    assert np.array_equal(doubled(values), np.full(3, 2 / 3))
