import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode._jax import programs
from jaxprecode._jax.cache_folder import trim
from jaxprecode._jax.compiling import _compiler_options, compiled
from jaxprecode.cli import main


@pytest.mark.slow
def test_a_second_process_loads_its_programs_and_replaces_damaged_ones(tmp_path):
    script = (
        "import jaxprecode as jp; jp.enable_cache(); p = jp.load_problem('paper', modulation='gaussian');"
        "print(jp.weighted_sum_rate(p, jp.no_precoding(p)))"
    )

    def run():
        command = [sys.executable, "-c", script]
        found = subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
        assert found.returncode == 0 and b"Warning" not in found.stderr
        return float(found.stdout)

    first = run()
    (entry,) = tmp_path.glob("jaxprecode/evaluated-*.program")
    assert not list(tmp_path.glob("jaxprecode/jax-*/*evaluated*")), "it is written once"
    written = entry.stat().st_mtime_ns
    assert run() == first and entry.stat().st_mtime_ns == written
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first and entry.stat().st_size > 1000


def test_the_oldest_programs_go_first_and_unfinished_studies_stay(tmp_path):
    for age, name in enumerate(["new.program", "middle.program", "old.program", "study.resume"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 250)
    assert {path.name for path in tmp_path.rglob("*")} == {"new.program", "middle.program", "study.resume"}


@pytest.fixture
def store(tmp_path, monkeypatch):
    """An empty one."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(programs, "_folder", None)  # so that the run's own comes back
    return jp.enable_cache()


@compiled("alphabet")
def first_point(scale, alphabet):
    return scale * alphabet.points[0].real


def in_a_later_process(*arguments):
    programs._loaded.cache_clear()
    return float(first_point(*arguments))


def test_alphabets_of_one_name_have_programs_of_their_own(store, monkeypatch):
    monkeypatch.setattr(jp.Constellation, "__repr__", lambda self: self.name)
    for points in [(1, -1), (-1, 1)] * 2:
        assert in_a_later_process(1.0, jp.Constellation("qpsk", points)) == points[0]
    assert len(list(store.glob("*.program"))) == 2


def test_other_processors_and_drivers_get_other_programs(store, monkeypatch):
    def no_such_file(path, *_):
        raise FileNotFoundError(path)

    bpsk, _ = jp.constellation("bpsk"), programs.code_stamp()
    monkeypatch.setattr(Path, "read_text", no_such_file)
    for host, driver in [("old", "cuda 12"), ("new", "cuda 12"), ("new", "cuda 13"), ("old", "cuda 12")]:
        monkeypatch.setattr("platform.node", lambda host=host: host)
        monkeypatch.setattr(programs, "_device", lambda driver=driver: driver)
        in_a_later_process(1.0, bpsk)
    assert len(list(store.glob("*.program"))) == 3


def test_a_callers_own_flags_beat_our_compiler_options(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in _compiler_options("cpu")
    monkeypatch.delenv("XLA_FLAGS")
    assert _compiler_options("cpu")["xla_backend_optimization_level"] == 1 and not _compiler_options("gpu")


def test_a_call_that_is_placed_by_hand_is_not_stored(store):
    bpsk, mesh = jp.constellation("bpsk"), jp.device_mesh()
    assert first_point(jax.device_put(2.0, jax.NamedSharding(mesh, jax.P())), bpsk) == 2
    with jax.default_device(jax.devices()[0]):
        assert first_point(2.0, bpsk) == 2
    assert not list(store.glob("*.program"))


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners of files")
def test_nothing_that_another_user_could_have_written_is_loaded(store, monkeypatch):
    in_a_later_process(1.0, jp.constellation("bpsk"))
    (entry,) = store.glob("*.program")
    assert programs._read(entry)
    entry.chmod(0o666)
    assert not programs._read(entry)
    store.chmod(0o770)
    with pytest.warns(UserWarning, match="another user"):
        assert jp.enable_cache() is None
    store.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: store.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="another user"):
        assert jp.enable_cache() is None


def test_jaxs_switch_turns_the_store_off(store):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert in_a_later_process(1.0, jp.constellation("bpsk")) == 1
        assert jp.enable_cache() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(store.glob("*.program"))


EDITING = """
import importlib, pathlib, sys, jax, jaxprecode as jp
from jaxprecode.model import groups
jp.enable_cache()
def amplitude(users):
    return float(groups.no_precoding(jp.Problem([jp.User(jp.Channel.iid(1, 1))] * users))[0][0, 0].real)
print(amplitude(1))
path = pathlib.Path(groups.__file__)
original = path.read_text()
if sys.argv[1:]:
    path.write_text(original.replace("* _plain(user)", "* 2 * _plain(user)"))
    importlib.reload(groups)
    path.write_text(original)
print(amplitude(1), amplitude(2))
"""


@pytest.mark.slow
def test_reloaded_code_runs_and_is_never_stored(tmp_path):
    shutil.copytree(Path(jp.__file__).parent, tmp_path / "jaxprecode")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    for arguments, expected in [(["edit"], [1, 2, 2]), ([], [1, 1, 1])]:
        printed = subprocess.check_output([sys.executable, "-c", EDITING, *arguments], cwd=tmp_path, env=environment)
        assert list(map(float, printed.split())) == expected
    assert len(list(tmp_path.glob("cache/jaxprecode/*.program"))) == 2


def test_a_stored_program_follows_jaxs_flags(store):
    channel, key, draws = jp.Channel.iid(2, 2), jax.random.key(0), []
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            draws.append(compiled("count")(jp.Channel.sample)(channel, key, count=1))
            assert jax.numpy.allclose(draws[-1], channel.sample(key, 1))
    assert not jax.numpy.allclose(*draws)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_native_windows_is_not_told_to_install_cuda(monkeypatch, capsys):
    monkeypatch.setattr("jaxprecode.cli.options.sys", type("Windows", (), {"platform": "win32"}))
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


def test_a_loaded_programs_result_has_the_type_of_a_fresh_one(monkeypatch):
    problem = jp.load_problem("paper")
    jp.no_precoding(problem)
    programs._loaded.cache_clear()
    monkeypatch.setattr("jaxprecode._jax.programs._write", None)
    assert jax.typeof(jp.no_precoding(problem)[0]) == jax.typeof(jax.numpy.ones((2, 2), complex))


def test_no_name_of_ours_makes_a_callers_function_compile_again():
    code = (
        "import jax, jaxprecode as jp; traces = []; f = jax.jit(lambda x: traces.append(x) or x + 1); f(1.0); "
        "[getattr(jp, name) for name in jp.__all__]; import jaxprecode.designs.optax_steps; f(1.0); "
        "assert len(traces) == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("part", ["_runs_plainly", "_read", "_write"])
def test_a_fault_of_the_store_costs_only_time(monkeypatch, part):
    monkeypatch.setattr(f"jaxprecode._jax.programs.{part}", None)
    programs._loaded.cache_clear()
    problem = jp.Problem([jp.User(jp.Channel.iid(1, len(part)), "gaussian", power=len(part))])
    np.testing.assert_allclose(jp.no_precoding(problem)[0], np.eye(len(part)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps")
@pytest.mark.parametrize("is_stored", [True, False])
def test_old_programs_are_released(store, monkeypatch, is_stored):
    monkeypatch.setattr(programs, "_folder", store if is_stored else None)
    doubled = compiled()(lambda values: 2 * values)

    def maps_after(sizes):
        for size in sizes:
            doubled(np.ones(size))
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    full = maps_after(range(1, 1 + programs.MOST_LOADED))
    assert maps_after(range(1000, 1060)) < full + 60  # each would add three


def test_the_package_works_if_jax_moves_its_serialiser(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert in_a_later_process(1.0, jp.constellation("bpsk")) == 1 and not list(store.glob("*.program"))


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
@pytest.mark.parametrize("flags", [[], ["--device", "gpu"]])
def test_a_missing_platform_is_named(flags):
    command = [sys.executable, "-m", "jaxprecode", "design", "paper", *flags]
    done = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cuda"}, capture_output=True, text=True)
    assert done.returncode == 2 and "JAX finds no GPU" in done.stderr
