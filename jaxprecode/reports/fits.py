"""How well the model fits each user who has samples."""

import dataclasses
from collections.abc import Mapping

from jaxprecode.errors import command
from jaxprecode.model.channels import FitQuality
from jaxprecode.studies.evaluation import LINE_OF_SIGHT, is_outside_the_model
from jaxprecode.text import Rank, Section


def fit_section(fits: Mapping[int, FitQuality]) -> Section:
    """A line for each user, and what to do about samples that are outside the model."""
    lines = [_line(number, fit) for number, fit in fits.items()]
    if any(map(is_outside_the_model, fits.values())):
        way = command("design", "design_report")
        lines.append(f"The model's asymptotic rates can mislead here. {way} goes by the true rate.")
    return Section(_summary(fits), lines)


def fit_remarks(fits: Mapping[int, FitQuality]) -> Section:
    """The same for a report on rates, with the causes of a misfit in one line."""
    causes = {
        "they have a line of sight": any(fit.steady_power > LINE_OF_SIGHT for fit in fits.values()),
        "their power varies": any(fit.power_spread_db > 0 for fit in fits.values()),
    }
    remarks = [(Rank.DETAIL, _line(number, fit)) for number, fit in fits.items()]
    if found := " and ".join(cause for cause, holds in causes.items() if holds):
        whose = "The" if all(map(is_outside_the_model, fits.values())) else "Some users'"
        remarks.append((Rank.ADVICE, f"{whose} samples are outside the model of the asymptotic rate: {found}."))
    return Section(_summary(fits), remarks=remarks)


def _line(number: int, fit: FitQuality) -> str:
    ray = f"the mean holds {fit.mean_power:.0%} of the power, and a steady ray {fit.steady_power:.0%}"
    if not is_outside_the_model(fit):
        return f"User {number}: the model fits {fit.explained:.0%} of the correlation; {ray}."
    causes = [f"{ray} (line of sight)"] * (fit.steady_power > LINE_OF_SIGHT)
    causes += [f"the power varies by {fit.power_spread_db:.1f} dB between samples"] * (fit.power_spread_db > 0)
    return f"User {number} is outside the model: {'; '.join(causes)}."


def _summary(fits: Mapping[int, FitQuality]) -> dict[str, object]:
    return {"fit": [{"user": number, **dataclasses.asdict(fit)} for number, fit in fits.items()]}
