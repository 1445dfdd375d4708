"""Rows belong to one study, and to the precoders that a scheme gave at the time."""

import jax
import numpy as np
import pytest

import jaxprecode as jp
from jaxprecode import plots

PAPER, KEY = jp.load_problem("paper"), jax.random.key(0)
DROPS = [jp.Problem([PAPER.users[k]] * 2) for k in (0, 1)]


def plain_sweep(problem=PAPER, snrs=(0, 5), **options):
    return jp.sweep(problem, snrs, KEY, **{"schemes": "np", "exact": False} | options)


def test_a_scheme_may_write_into_the_same_arrays():
    def fresh(problem, _):
        return [np.sqrt(user.power / 5) * np.asarray(user.channel.u_tx)[:, :1] @ [[2, 1]] for user in problem.users]

    def reused(problem, key, kept=np.zeros((2, 2, 2), complex)):  # noqa: B008
        kept[:] = fresh(problem, key)
        return list(kept)

    first, second = plain_sweep(DROPS, 5, schemes=[("fresh", fresh), ("reused", reused)])
    assert first["sum_rate"] == second["sum_rate"]


@pytest.mark.parametrize(
    ("other", "column"),
    [
        ({"problem": DROPS * 2}, "drops"),
        ({"problem": PAPER}, "drops"),
        ({"exact": True}, "exact"),
        ({"problem": [drop.with_weights([2, 1]) for drop in DROPS]}, "unequal_weights"),
    ],
)
def test_rows_of_another_study_are_refused(other, column):
    done = plain_sweep(DROPS)
    assert plain_sweep(DROPS, done=done) == done
    with pytest.raises(ValueError, match=f"another study: it has {column}"):
        plain_sweep(**{"problem": DROPS} | other, done=done)


def test_a_failure_keeps_the_rows_that_lie_after_it():
    def failing(*_):
        raise KeyError

    done = plain_sweep()
    with pytest.raises(KeyError) as failure:
        plain_sweep(schemes=[("mine", failing), "np"], done=done)
    assert failure.value.rows == done


def test_two_sweeps_of_one_scheme_make_no_curve():
    rows = plain_sweep()
    for others in (plain_sweep(DROPS[0]), plain_sweep(snrs=2, exact=True)):
        with pytest.raises(ValueError, match="several studies"):
            plots.plot_sweep(rows + others)
        with pytest.raises(ValueError, match="several studies"):
            jp.snr_at_rate(rows + others, 3)
    assert "±2 standard errors" in plots.plot_sweep(others).axes[0].get_legend().get_title().get_text()


@pytest.mark.slow
@pytest.mark.parametrize("on", [None, "samples"])
def test_on_a_fixed_channel_the_baselines_are_the_textbooks(on):
    problem = jp.Problem.from_samples([1j * np.diag([2, 0.5])[None]]).with_powers(10)

    def powers(scheme, problem):
        return np.sum(abs(np.asarray(jp.design_scheme(scheme, problem, KEY, on=on).precoders[0])) ** 2, axis=1)

    assert powers("gp", problem) == pytest.approx([6.875, 3.125], abs=2e-3)
    # Mercury/water-filling equalises gain × MMSE, so it gives the weak channel more.
    nodes, weights = np.polynomial.hermite.hermgauss(150)
    shares = np.linspace(0, 10, 1001)
    snrs = np.stack([4 * shares, (10 - shares) / 4])[..., None]
    losses = (np.logaddexp(0, -2 * snrs - np.sqrt(8 * snrs) * nodes) @ weights).sum(axis=0)
    assert powers("mercury", problem)[0] == pytest.approx(shares[losses.argmin()], abs=0.1)
    (row,) = jp.sweep(problem.with_modulation("gaussian"), problem.users[0].snr_db, KEY, schemes="gp", on=on)
    assert row["sum_rate"] == pytest.approx(np.log2(28.5 * 1.78125), abs=1e-3)
