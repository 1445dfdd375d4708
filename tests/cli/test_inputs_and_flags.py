"""No output replaces an input, and no flag is ignored in silence."""

import os
from pathlib import Path

import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp


@pytest.mark.parametrize("way", ["name", "dots", "symlink", "hard link"])
@pytest.mark.parametrize(
    "command",
    [
        "fit cell.toml --out {}",
        "design mean.toml --out {}",
        "fit paper --noise-covariance data.npz:R --out {}",
        "adapt paper --noise-covariance data.npz:R --out {}",
    ],
)
def test_no_output_replaces_a_file_that_was_read(run, command, way):
    np.savez("data.npz", H=complex_normal(0, 100, 2, 2), R=np.eye(2))
    Path("cell.toml").write_text('[[users]]\nsamples = "data.npz:H"')
    Path("mean.toml").write_text('[[users]]\nrx_antennas = 2\ntx_antennas = 2\nmean = "data.npz:R"')
    before, name = Path("data.npz").read_bytes(), {"name": "data.npz", "dots": f"../{Path.cwd().name}/data.npz"}
    if way not in name:
        (os.symlink if way == "symlink" else os.link)("data.npz", "other.npz")
    assert "would be overwritten" in run(command.format(name.get(way, "other.npz")), status=2)
    assert Path("data.npz").read_bytes() == before


def test_a_study_does_not_replace_its_code(run):
    Path("code.csv").write_text("4 2\n1 2\n1 1 1 1\n2 2\n1\n1\n2\n2\n1 2\n3 4\n")
    assert "would be overwritten" in run("ber paper --code code.csv --out code.csv", status=2)
    run("fit paper --out fit.npz")
    run("fit paper --out fit.npz")  # an earlier output is no input
    jp.save_problem("fit.npz", jp.load_problem("fit.npz"))  # and a program may update its own file


@pytest.mark.parametrize(
    ("command", "idle"),
    [
        ("design paper --snr 5 --frames 3", "--frames"),
        ("design paper --snr 5 --uses 2000", "--uses"),
        ("adapt paper --snr 5 --blocks 3", "--blocks"),
        ("rate paper --precoders none --no-exact --standard-error 0.1", "--standard-error"),
        ("sweep paper --snr 5 --schemes np --no-exact --standard-error 0.1", "standard error"),
        ("sweep paper --snr 5 --schemes np --no-asymptotic", "--no-asymptotic"),
        ("fit paper --out fit.npz --site 2", "--site"),
        ("fit paper --out fit.npz --tx-convention matlab", "--tx-convention"),
    ],
)
def test_a_flag_without_effect_says_so(run, command, idle):
    assert f"{idle} has no effect" in run(command)


def test_a_standard_error_asks_for_the_true_rate(run):
    assert run("rate paper --snr 5 --precoders none --standard-error 0.002 --json")["exact_standard_error"] <= 0.002
