"""Four users' sum rate behind LMMSE, and their simulated throughput, as adaptation.png and adaptation.csv."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxprecode as jp
from benchmarks.problems import sampled
from benchmarks.timing import Point, Rows, once, unit
from jaxprecode.plots import save_figure

KEY = jax.random.key(0)
SNRS, SIMULATED = (-10, -5, 0, 5, 10, 15), (-5, 5, 15)
FAP_MODULATIONS = ("qpsk", "16qam")
THROUGHPUT = "Simulated throughput: codebook, together"
# Label, colour and marker.
CURVES = {
    "free": ("Free precoders", "#000000", "X"),
    "together": ("NR codebook, together", "#D55E00", "s"),
    "alone": ("NR codebook, alone", "#E69F00", "D"),
    "np": ("No precoding", "#009E73", "^"),
    "fap": ("FAP, the better of QPSK and 16-QAM", "#0072B2", "o"),
}


def rows(figures: Path) -> Rows:
    table, taken = once(lambda: [point(snr_db) for snr_db in SNRS])
    size = f"{len(SNRS)} SNRs, {len(SIMULATED)} of them simulated"
    yield f"the adaptation figure: {size}, with compiling", f"{taken / unit():.0f} units"
    draw(table, figures)


def point(snr_db: float) -> Point:
    problem = sampled(4, 8, 2, snr_db, 1000)
    plan = jp.adapt(problem, KEY, codebook="nr")
    found = jp.simulate_plan(plan, KEY) if snr_db in SIMULATED else None
    return {
        "snr_db": snr_db,
        "free": plan.baselines["free"].sum_rate,
        "together": plan.sum_rate,
        "alone": plan.baselines["codebook_alone"].sum_rate,
        "np": plan.baselines["no_precoding"].sum_rate,
        "fap": max(fap_rate(problem.with_modulation(name)) for name in FAP_MODULATIONS),
        "throughput": found.throughput if found else None,
        "worst_block_error_rate": max(share or 0 for share in found.block_error_rates) if found else None,
    }


def fap_rate(problem: jp.Problem) -> float:
    return float(jp.receiver_rate(problem, jp.design_scheme("fap", problem, KEY).precoders, KEY).sum_rate)


def draw(table: list[Point], figures: Path) -> None:
    jp.save_table(figures / "adaptation.csv", table)
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes, snrs = figure.add_subplot(), [row["snr_db"] for row in table]
    for name, (label, color, marker) in CURVES.items():
        axes.plot(snrs, [row[name] for row in table], label=label, color=color, marker=marker, ms=4, linewidth=1.3)
    points = [(row["snr_db"], row["throughput"]) for row in table if row["throughput"] is not None]
    axes.plot(*zip(*points, strict=True), "*", label=THROUGHPUT, color=CURVES["together"][1], ms=11, mec="black")
    axes.set(xlabel="SNR (dB)", ylabel="Sum rate behind LMMSE (bit/s/Hz)", ylim=0)
    axes.grid(color="0.9")
    axes.legend(loc="upper left", fontsize=8, framealpha=1)
    save_figure(figures / "adaptation.png", figure)
