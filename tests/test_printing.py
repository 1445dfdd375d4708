"""Problems and results print as a few lines, whatever JAX has put into them."""

import dataclasses
import inspect

import jax
import numpy as np
import pytest
from references import complex_normal

import jaxprecode as jp

PAPER = jp.load_problem("paper", [5, -3], weights=[2, 1])
RECORDS = [
    kind
    for kind in map(jp.__getattr__, jp.__all__)
    if inspect.isclass(kind) and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple))
    if kind.__name__ not in ("Problem", "Plan", "SlotPlan", "DesignReport", "Designer")  # tested where they are made
    if kind.__name__ not in ("Constellation", "Sobol", "GaussHermite", "FitQuality", "Crossing")  # they hold no arrays
]


def batch(tree, count=3):
    return jax.tree.map(lambda leaf: np.stack([leaf] * count), tree)


def test_a_problem_prints_its_users():
    assert [line.split() for line in str(PAPER).splitlines()[2:]] == [
        ["1", "2×2", "2", "qpsk", "5", "3.162", "2", "-"],
        ["2", "2×2", "2", "qpsk", "-3", "0.5012", "1", "-"],
    ]
    crowd = repr(jp.Problem.from_samples(complex_normal(0, 40, 50, 4, 2)))
    assert crowd.startswith("Problem of 40 users") and len(crowd.splitlines()) == 10 and crowd.endswith(" 50")


def test_a_problem_prints_when_batched_traced_or_holding_placeholders():
    assert "[5, 5, 5]" in repr(batch(PAPER))
    seen = []
    jax.eval_shape(lambda problem: seen.append(repr(problem)), PAPER)
    seen += [repr(jax.tree.map(fill, PAPER)) for fill in (lambda _: 0, lambda _: object(), np.negative, np.shape)]
    assert all(len(text.splitlines()) == 4 and "2 qpsk" in text for text in seen)


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_no_result_dumps_its_arrays(kind):
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    large = np.ones((300, 40))
    if issubclass(kind, tuple):
        record = kind(*[large] * len(names))
    else:
        record = object.__new__(kind)
        fields = dict.fromkeys(names, large)
        if kind is jp.Verification:
            fields |= {"errors": {}, "tolerances": {}}
        if kind is jp.MultilevelSimulation:  # which holds tuples, and prints an interval from them
            fields |= dict.fromkeys(("block_error_rates", "block_error_bounds"), (0.1,) * 300)
            fields |= {"code_rates": ((0.5,) * 40,) * 300, "blocks": 20}
        if kind is jp.Design:  # which prints a figure of each rate
            fields |= dict.fromkeys(hidden := ("problem", "rate", "baseline", "solution", "climb", "uniform"))
            names = set(names) - set(hidden)
        for name, value in fields.items():
            object.__setattr__(record, name, value)
    text = repr(record)
    assert text == str(record) and text.startswith(kind.__name__)
    assert len(text.splitlines()) <= 8 and all(f"{name}=" in text for name in names)


def test_a_batch_of_solutions_counts_its_verdicts():
    one = jp.Solution((np.eye(2, dtype=complex),), 5.6141, 4.39, np.zeros(501), 9, 0.01, np.ones(1), 0, np.zeros(501))
    assert "weighted_sum_rate=5.614," in repr(one) and "message='converged: the last" in repr(one)
    three = dataclasses.replace(batch(one), status=np.array([0, 2, 0]))
    assert three.message.startswith("2 × converged") and "; 1 × not converged" in three.message
    assert "weighted_sum_rate=[5.614, 5.614, 5.614]" in repr(three)
