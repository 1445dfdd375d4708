"""`adapt` behind LMMSE with default settings, on seeded samples. Memory is the process's peak."""

import jax

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.timing import Rows, once, peak_gigabytes, seconds, unit

KEY = jax.random.key(0)


def rows() -> Rows:
    small = sampled(4, 16, 4, 0, 500)
    plan, first = once(lambda: jp.adapt(small, KEY))
    taken, one = seconds(lambda: jp.adapt(small, KEY), 3), unit()
    rates = f"{plan.sum_rate:.2f} bit/s/Hz (NP {plan.baselines['no_precoding'].sum_rate:.2f})"
    yield (
        "four users, 16×4, 500 samples",
        f"{taken / one:.1f} units, and {(first - taken) / one:.0f} to compile; {rates}",
    )
    chosen = seconds(lambda: jp.adapt(small, KEY, codebook="nr"))
    yield "the same with the NR codebook, with its short search for free precoders", f"{chosen / unit():.1f} units"
    more = sampled(4, 16, 4, 0, 5000)
    longer = seconds(lambda: jp.adapt(more, KEY), 3)
    yield "5000 samples against 500, with free precoders", f"{longer / taken:.1f}× the time"
    large = sampled(16, 64, 4, 0, 2000)
    _, taken = once(lambda: jp.adapt(large, KEY))
    yield (
        "sixteen users, 64×4, 2000 samples",
        f"{taken / unit():.0f} units with compiling, {peak_gigabytes():.2f} GB",
    )
