"""How well the statistics describe the samples."""

from jaxprecode.model.fit_quality import fit_quality
from jaxprecode.model.problem import Problem
from jaxprecode.text import Section

_LINE_OF_SIGHT = 0.25  # the mean's share of the power, from which the model misleads


def fit_section(problem: Problem, advise_refining: bool = True) -> Section:
    """How well the model fits each user who has samples."""
    fits = {
        number: fit_quality(user.channel)
        for number, user in enumerate(problem.users, 1)
        if user.channel.samples is not None
    }
    lines = [
        f"User {number}: the model fits {fit.explained:.0%} of the correlation; "
        f"the mean holds {fit.mean_power:.0%} of the power."
        for number, fit in fits.items()
    ]
    if advise_refining and any(fit.mean_power > _LINE_OF_SIGHT for fit in fits.values()):
        lines.append(
            "A strong mean (line of sight) is outside the model, so asymptotic rates mislead here. "
            "Use the exact rate, and `design --refine`, which tunes on the samples."
        )
    return Section({"fit": [{"user": number, **fit._asdict()} for number, fit in fits.items()]}, lines)
