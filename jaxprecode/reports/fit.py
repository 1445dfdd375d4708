"""How well the statistics describe the samples."""

from jaxprecode.errors import command
from jaxprecode.exact.monte_carlo import needs_bounds
from jaxprecode.model import limits
from jaxprecode.model.channels import fit_quality
from jaxprecode.model.problem import Problem
from jaxprecode.text import Section

_LINE_OF_SIGHT = 0.25  # a steady ray's share of the power, from which the model misleads


def fit_section(problem: Problem, advise_refining: bool = True) -> Section:
    """How well the model fits each user who has samples."""
    fits = {
        number: fit_quality(user.channel)
        for number, user in enumerate(problem.users, 1)
        if user.channel.samples is not None
    }
    lines = [
        f"User {number}: the model fits {fit.explained:.0%} of the correlation; "
        f"the mean holds {fit.mean_power:.0%} of the power, and a steady ray {fit.steady_power:.0%}."
        for number, fit in fits.items()
    ]
    if advise_refining and any(fit.steady_power > _LINE_OF_SIGHT for fit in fits.values()):
        lines.append(
            "A strong steady ray (line of sight) is outside the model, so asymptotic rates mislead here. "
            + _advice(problem)
        )
    rows = [{"user": number, **fit._asdict(), "steady_power": fit.steady_power} for number, fit in fits.items()]
    return Section({"fit": rows}, lines)


def _advice(problem: Problem) -> str:
    """Name only the commands that take a problem of this size."""
    antennas = len(problem.users) * max(user.channel.tx for user in problem.users)
    takes_it = {
        command("design --refine", "refine"): not needs_bounds(problem),
        command("adapt"): antennas <= limits.ADAPTED_ANTENNAS,
    }
    commands = " or ".join(name for name, fits in takes_it.items() if fits)
    return f"Go by the true rate, and tune on the samples with {commands}." if commands else "Go by the true rate."
