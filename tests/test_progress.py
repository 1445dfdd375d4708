import logging
import threading

import jax
import pytest

import jaxprecode as jp
from jaxprecode import progress


@pytest.fixture
def lines(monkeypatch):
    """What the package logs, with an event that is set at each line."""
    told, handler = [], logging.Handler()
    handler.emit = lambda record: (told.append(record.getMessage()), has_told.set())
    has_told = threading.Event()
    monkeypatch.setattr(logging.getLogger("jaxprecode"), "handlers", [handler])
    return told, has_told


def test_a_long_sweep_says_which_point_it_has_reached(lines, monkeypatch):
    told, has_told = lines
    monkeypatch.setattr(progress, "SECONDS", 0.02)

    def slow_scheme(problem, key):
        for _ in range(2):  # the first line may have been under way
            has_told.clear()
            assert has_told.wait(60)
        return jp.no_precoding(problem)

    jp.sweep(jp.load_problem("paper"), [0, 5], jax.random.key(0), schemes=[("slow", slow_scheme)], exact=False)
    assert {"sweep: point 1 of 2", "sweep: point 2 of 2"} <= {line.split(" (")[0] for line in told}


def test_short_work_says_nothing_and_leaves_no_thread(lines):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), progress.long_work("outer"), progress.long_work("inner"):
        (clock,) = set(threading.enumerate()) - before
        raise ZeroDivisionError
    clock.join(60)
    assert not clock.is_alive() and lines[0] == []
