"""What two users deliver on the multilevel link, in ten frames a point, as throughput.png and throughput.csv."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxprecode as jp
from benchmarks.timing import Point, Rows, once, unit
from jaxprecode.plots import save_figure

KEY, SNRS, FRAMES = jax.random.key(0), (-10, -5, 0, 5, 10, 15), 10
CHANNELS = {
    "The paper's channels": jp.load_problem("paper"),
    "Uncorrelated": jp.Problem([jp.User(jp.Channel.iid(2, 2))] * 2),
}
# Label, colour and style.
CURVES = {
    "exact": ("Exact rate of the design", "#0072B2", ":"),
    "fap": ("Design (FAP)", "#0072B2", "o-"),
    "gp": ("Gaussian-input design (GP)", "#D55E00", "s-"),
    "np": ("No precoding", "#009E73", "^-"),
    "adapt": ("adapt: up to 256-QAM, behind LMMSE", "#000000", "X--"),
}


def rows(figures: Path) -> Rows:
    table, taken = once(lambda: [point(name, snr_db) for name in CHANNELS for snr_db in SNRS])
    yield f"the throughput figure: {len(table)} points, with compiling", f"{taken / unit():.0f} units"
    jp.save_table(figures / "throughput.csv", table)
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), CHANNELS, strict=True):
        for column, (label, color, style) in CURVES.items():
            axes.plot(
                SNRS, [row[column] for row in table if row["channels"] == name], style, label=label, color=color, ms=4
            )
        axes.set(title=name, xlabel="SNR (dB)")
        axes.grid(color="0.9")
    figure.axes[0].set(ylabel="Throughput (bit/s/Hz)", ylim=0)
    figure.axes[0].legend(fontsize=8)
    save_figure(figures / "throughput.png", figure)


def point(name: str, snr_db: float) -> Point:
    problem = CHANNELS[name].with_snr(snr_db)
    designs = {scheme: jp.design_scheme(scheme, problem, KEY).precoders for scheme in ("fap", "gp", "np")}
    return {
        "channels": name,
        "snr_db": snr_db,
        "exact": float(jp.exact_rate(problem, designs["fap"], KEY).sum_rate),
        **{scheme: jp.simulate_multilevel(problem, own, KEY, FRAMES).throughput for scheme, own in designs.items()},
        "adapt": jp.simulate_plan(jp.adapt(problem, KEY, mcs_table=2), KEY, 2 * FRAMES).throughput,
    }
