"""The cross-check of gradients, as a table."""

from jaxprecode.studies.verify import Verification
from jaxprecode.text import Section, table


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
