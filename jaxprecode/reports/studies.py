"""Studies as tables: their rows, with the SNR that each scheme needs, and the cross-check of gradients."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxprecode.adaptation.candidates import MOST_BITS
from jaxprecode.errors import option
from jaxprecode.link.simulation import Link, data_rate, link_detector, user_codes
from jaxprecode.model.draws import source_name
from jaxprecode.model.pilots import knowledge_in_words
from jaxprecode.model.problem import Problem, weight_in_words
from jaxprecode.receivers.ergodic import assumptions
from jaxprecode.studies.ber import snr_at_ber
from jaxprecode.studies.rating import PLANNED_SCHEMES
from jaxprecode.studies.rows import Row, by_scheme
from jaxprecode.studies.sweeps import snr_at_rate
from jaxprecode.studies.verify import Verification
from jaxprecode.text import Section, table


def sweep_section(rows: Sequence[Row], target: float, problem: Problem) -> Section:
    is_weighted = rows[0]["unequal_weights"]
    rate = "weighted_sum_rate" if is_weighted else "sum_rate"
    lines = [*_by_snr(rows, lambda row: f"{row[rate]:.3f}"), *_sweep_caption(rows, problem), *_sample_caption(rows), ""]
    if (parts := rows[0]["subbands"]) > 1:
        lines.insert(-1, f"Each of {parts} subbands has its own precoders. Rates are means over the band.")
    if is_weighted:
        weights = ", ".join(map(weight_in_words, problem.users))
        error = max(row["weighted_standard_error"] or 0 for row in rows)
        lines.insert(0, f"Weighted sum rates, for the weights {weights}{f' (±{error:.3f})' * bool(error)}:")
    goal = f"{'a weighted sum of ' * is_weighted}{target:g} bit/s/Hz"
    gains = _gains(
        snr_at_rate(rows, target, weighted=is_weighted), goal, _met_throughout(rows, lambda row: row[rate] > target)
    )
    return Section({"target_rate": target, "target_of": rate}, lines) + gains


def region_section(rows: Sequence[Row], problem: Problem) -> Section:
    cells = [
        [
            row["scheme"],
            row["weight_1"],
            row["decoded_last"],
            *(f"{row[name]:.3f}" for name in ("rate_1", "rate_2", "sum_rate")),
        ]
        for row in rows
    ]
    lines = table(["scheme", "weight 1", "decoded last", "rate 1", "rate 2", "sum"], cells)
    return Section({}, [*lines, f"{_joint_caption(rows, problem)}.", *_sample_caption(rows)])


def ber_section(rows: Sequence[Row], target: float) -> Section:
    def cell(row: Row) -> str:
        if row["ber"]:
            return f"{row['ber']:.1e} ({row['frame_errors']}/{row['frames']})"
        return f"<{row['ber_high']:.1e} (0/{row['frames']})"

    crossings = snr_at_ber(rows, target)
    brackets = {scheme: [found.above, found.below] for scheme, found in crossings.items() if found}
    snrs = {scheme: found and found.snr_db for scheme, found in crossings.items()}
    lines = [
        *_by_snr(rows, cell),
        "BER, with failed and sent frames. < marks a 95 % bound where no error was seen.",
        "",
    ]
    gains = _gains(snrs, f"BER {target:g}", _met_throughout(rows, lambda row: row["ber_high"] <= target), brackets)
    if any(not row["ber"] and row["ber_high"] > target and not crossings[row["scheme"]] for row in rows):
        gains += Section(
            {}, ["A point without errors shows only its bound. Add SNRs just below it, or send more frames."]
        )
    return Section({"target_ber": target, "snr_brackets": brackets}, lines) + gains


def link_section(problem: Problem, link: Link, origin: str) -> Section:
    codes, detector = user_codes(problem, link), link_detector(problem, link)
    sizes = [f"({code.length}, {code.data_length})" for code in codes]
    named = f"Code {sizes[0]}" if len(set(sizes)) == 1 else f"Codes {', '.join(sizes)}"
    lines = [f"{named}, {detector.upper()} detection", f"Code: {origin}.", knowledge_in_words(problem)]
    if detector == "sic":
        lines.append("One pass of LMMSE, which subtracts each user's decisions, right or wrong.")
    if any(stream.is_shaped for stream in problem.alphabet):
        lines.append(f"Amplitude shaping sends {data_rate(problem, link):.3f} data bits in a channel use.")
    lengths = {"lengths": [code.length for code in codes], "data_lengths": [code.data_length for code in codes]}
    return Section({"detector": detector, "pilots": problem.pilots, "code": {"origin": origin} | lengths}, lines)


def _sweep_caption(rows: Sequence[Row], problem: Problem) -> list[str]:
    receiver = rows[0]["receiver"]
    if receiver is None:
        return [f"{_joint_caption(rows, problem)}: see {option('receiver', None)}. {knowledge_in_words(problem)}"]
    lines = [assumptions(problem, receiver, max(row["standard_error"] for row in rows))]
    if planned := [scheme for scheme in by_scheme(rows) if scheme in PLANNED_SCHEMES]:
        limit = f", up to {MOST_BITS} bits in a channel use" if receiver == "ml" else ""
        lines.append(f"Streams and modulations are chosen at each SNR for {' and '.join(planned)}{limit}.")
    if any(user.is_grouped for user in problem.users) and {"fap", "refined"} & by_scheme(rows).keys():
        lines.append("FAP precodes per group of streams.")
    return lines


def _sample_caption(rows: Sequence[Row]) -> list[str]:
    error = max(row.get("sample_error") or 0 for row in rows)
    size = f"{'roughly' if any(row.get('sample_error_is_rough') for row in rows) else 'up to'} ±{error:.3f}"
    return [f"The number of samples adds {size} in the sum."] if error else []


def _joint_caption(rows: Sequence[Row], problem: Problem) -> str:
    if not rows[0]["exact"]:
        return f"Asymptotic rates, in bit/s/Hz on the {rows[0]['on']}. They need joint decoding"
    error = max(row["standard_error"] for row in rows)
    return f"Exact rates, in bit/s/Hz on the {source_name(problem)} (±{error:.3f} in the sum). They need joint decoding"


def _by_snr(rows: Sequence[Row], cell: Callable[[Row], str]) -> list[str]:
    curves = by_scheme(rows)
    points = zip(*curves.values(), strict=True)
    return table(["SNR dB", *curves], [[f"{point[0]['snr_db']:g}", *map(cell, point)] for point in points])


def _met_throughout(rows: Sequence[Row], meets_target: Callable[[Row], bool]) -> list[str]:
    return [scheme for scheme, curve in by_scheme(rows).items() if all(map(meets_target, curve))]


def _gains(
    snrs: dict[str, Any], target: str, met: Sequence[str], brackets: dict[str, list[float]] | None = None
) -> Section:
    """The SNR that each scheme needs for the target, and how much less FAP needs."""
    fap = snrs.get("fap")
    gains = {scheme: None if None in (snr, fap) else snr - fap for scheme, snr in snrs.items() if scheme != "fap"}
    lines = [f"SNR for {target}:"]
    for scheme, snr in snrs.items():
        uncrossed = "already met at the lowest SNR" if scheme in met else "not crossed in this range"
        found = uncrossed if snr is None else f"{snr:.2f} dB"
        if brackets and scheme in brackets:
            found += " (between {:g} and {:g})".format(*brackets[scheme])
        if (gain := gains.get(scheme)) is not None:
            found += f"; FAP {'loses' if gain < 0 else 'gains'} {abs(gain):.2f} dB"
        lines.append(f"  {scheme}: {found}")
    return Section({"snr_at_target": snrs, "fap_gain_db": gains}, lines)


def verification_section(found: Verification, is_random: bool) -> Section:
    rows = [
        [name, f"{error:.1e}", f"{found.tolerances[name]:.1e}", "ok" if error <= found.tolerances[name] else "FAILS"]
        for name, error in found.errors.items()
    ]
    kkt = found.kkt
    lines = [
        "",
        *table(["against autodiff", "relative error", "tolerance", ""], rows),
        *(f"{note}." for note in found.notes),
        "",
        f"KKT conditions at {'random' if is_random else 'these'} precoders (near 0 at an optimum):",
        f"  stationarity {kkt.stationarity:.2g}, feasibility {kkt.feasibility:.2g}, slackness {kkt.slackness:.2g}",
        f"  multipliers, which must not be negative: {', '.join(f'{value:.4g}' for value in kkt.multipliers)}",
        "",
        "The gradients agree." if found.passed else "The gradients DISAGREE.",
    ]
    summary = {"passed": found.passed, "errors": found.errors, "tolerances": found.tolerances, "kkt": kkt._asdict()}
    return Section(summary | {"notes": found.notes}, lines)
