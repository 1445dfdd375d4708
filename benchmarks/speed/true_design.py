"""`jax.jit(design)` with default settings, in float32 as JAX starts."""

import functools

import jax

import jaxprecode as jp
from benchmarks.problems import sampled, scattering_drop, stacked
from benchmarks.timing import Rows, once, peak_gigabytes, seconds

KEY, DROPS = jax.random.key(0), 64


def measured(problem: jp.Problem) -> str:
    program, compiling = once(lambda: jax.jit(jp.design).lower(problem, KEY).compile())
    run = functools.partial(program, problem, KEY)
    found, kernels = run(), program.as_text().count(" fusion(")
    rates = f"{found.rate.sum_rate:.2f} bit/s/Hz (NP {found.baseline.sum_rate:.2f})"
    climb = "with" if found.climb.gain_standard_error > 0 else "without"
    return f"{seconds(run, 3):.2f} s {climb} a climb, and {compiling:.0f} s to compile {kernels} kernels; {rates}"


def rows() -> Rows:
    with jax.enable_x64(False):
        for snr in (5, 15):
            yield f"`paper`, {snr} dB", measured(jp.load_problem("paper", snr))
        yield "four users, 500 samples of 16×4, qpsk, 3 dB", measured(sampled(4, 16, 4, 3, 500))
        yield "peak memory of the process, after these", f"{peak_gigabytes():.2f} GB"
        yield "the same with 5000 samples", measured(sampled(4, 16, 4, 3, 5000))

        drops = [scattering_drop(key) for key in jax.random.split(KEY, DROPS)]
        one, batch = jax.jit(jp.design), jax.jit(jax.vmap(jp.design, (0, None)))
        mapped = seconds(functools.partial(batch, stacked(drops), KEY), 3)
        looped = seconds(lambda: [one(drop, KEY) for drop in drops], 3)
        what = f"a `vmap` over {DROPS} drops of two 4×2 users at 5 dB, against a loop over the jitted call"
        yield what, f"{mapped / looped:.2f}× the time ({mapped:.1f} s)"
