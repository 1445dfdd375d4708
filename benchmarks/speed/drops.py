"""One sweep over twenty drops, against a loop over `sweep` for each. Both are compiled first, and timed in turn.

A drop has three users with 8×2 channels of local scattering, at random angles, who send QPSK at −5 dB.
"""

import jax
import numpy as np

import jaxprecode as jp
from benchmarks.timing import Rows, once

KEY, SCHEMES, DROPS = jax.random.key(0), ["fap", "np"], 20


def rows() -> Rows:
    angles = np.random.default_rng(0).uniform(-1, 1, (DROPS, 3, 2))
    drops = [jp.Problem(jp.User(jp.Channel.local_scattering(8, 2, *own, 0.2)) for own in drop) for drop in angles]
    jp.sweep(drops[:2], [-5], KEY, schemes=SCHEMES)
    calls = (
        lambda: jp.sweep(drops, [-5], KEY, schemes=SCHEMES)[0],
        lambda: [jp.sweep(drop, [-5], KEY, schemes=SCHEMES)[0]["sum_rate"] for drop in drops],
    )
    turns = [[once(call) for call in calls] for _ in range(3)]
    together, looped = np.median([[seconds for _, seconds in turn] for turn in turns], axis=0)
    (row, _), (rates, _) = turns[0]
    yield "twenty drops in one sweep, against a loop over them", f"{together / looped:.2f}× the time"
    yield "the design's mean rate, from the one sweep", f"{row['sum_rate']:.3f} ± {row['standard_error']:.3f}"
    yield "the same from the loop", f"{np.mean(rates):.3f} ± {np.std(rates, ddof=1) / DROPS**0.5:.3f}"
