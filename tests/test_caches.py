import os
import subprocess
import sys

import jax
import pytest

import jaxprecode as jp
from jaxprecode.cli import main
from jaxprecode.cli.caches import trim
from jaxprecode.cli.programs import stored


def test_a_truncated_compiled_program_is_replaced(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "jaxprecode", "rate", "paper", "--precoders", "none", "--modulation", "gaussian"]

    def run():
        found = subprocess.run(command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
        assert found.returncode == 0 and b"Warning" not in found.stderr

    run()
    entry = max(tmp_path.glob("jaxprecode/compiled/*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert entry.stat().st_size > 1000


def test_the_oldest_programs_go_first_and_unfinished_studies_stay(tmp_path):
    (tmp_path / "compiled").mkdir()
    for age, name in enumerate(["new.program", "compiled/middle-cache", "old.program", "study.resume"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.rglob("*")} == {"compiled", "new.program", "middle-cache", "study.resume"}


def test_a_stored_program_follows_jaxs_flags():
    channel, key, draws = jp.Channel.iid(2, 2), jax.random.key(0), []
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            draws.append(stored(jp.Channel.sample, channel, key, count=1)())
            assert jax.numpy.allclose(draws[-1], channel.sample(key, 1))
    assert not jax.numpy.allclose(*draws)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_native_windows_is_not_told_to_install_cuda(monkeypatch, capsys):
    monkeypatch.setattr("jaxprecode.cli.runtime.sys", type("Windows", (), {"platform": "win32"}))
    with pytest.raises(SystemExit):
        main(["design", "paper", "--device", "gpu"])
    assert "WSL 2" in (message := capsys.readouterr().err) and "pip install" not in message
