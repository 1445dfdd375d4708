"""What a design is worth behind an LMMSE filter, which it was not made for."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprecode.errors import InputError, command
from jaxprecode.model.draws import recorded_together, source_name
from jaxprecode.model.problem import Precoders, Problem
from jaxprecode.receivers.ergodic import ReceiverRate, receiver_rate, require_receiver
from jaxprecode.reports.rate_table import Column, receiver_figures
from jaxprecode.reports.runner import Runner
from jaxprecode.text import Section

# The figure comes unasked, so it may not take long.
_MOST_STREAMS, _MOST_DRAWS, _OPERATIONS = 512, 4096, 2**28
_LAST_DIGIT = 5e-4


def quick_lmmse_rate(runner: Runner, problem: Problem, precoders: Precoders, key: PRNGKeyArray) -> ReceiverRate | None:
    """On every sample, or on a few draws. It is None where `lmmse_column` has a reason to give."""
    if _obstacle(problem):
        return None
    streams = len(problem.alphabet)
    cost = (problem.rx + streams) * max(streams, sum(user.channel.tx for user in problem.users)) * streams
    draws = None if recorded_together(problem) else int(np.clip(_OPERATIONS // cost, 16, _MOST_DRAWS))
    return jax.device_get(receiver_rate(problem, precoders, key, draws=draws, mesh=runner.mesh))


def lmmse_column(problem: Problem, found: ReceiverRate | None, plain: ReceiverRate | None) -> Column:
    summary = receiver_figures(problem, found, "lmmse") | {
        "lmmse_no_precoding_rate": plain and plain.weighted_sum_rate,
        "lmmse_unavailable": _obstacle(problem),
    }
    if found is None or plain is None:
        return Column("lmmse", None, Section(summary, [f"The rate behind LMMSE is unavailable: {_obstacle(problem)}."]))
    error = f" (±{found.standard_error:.3f} in the sum)" if found.standard_error else ""
    lines = [f"Column lmmse is on the {source_name(problem)}{error}, behind an LMMSE filter and bit-wise decoders."]
    if any(user.is_grouped for user in problem.users):
        lines.append(
            "Except in the asymptotic column, no precoding is one antenna for each stream, also for grouped users."
        )
    if found.weighted_sum_rate < plain.weighted_sum_rate - _LAST_DIGIT:
        lines.append(
            f"Behind LMMSE this design is worse than no precoding. {command('adapt')} designs for that receiver."
        )
    return Column("lmmse", found, Section(summary, lines), plain.weighted_sum_rate)


def _obstacle(problem: Problem) -> str | None:
    try:
        require_receiver(problem, "lmmse")
    except InputError as error:
        return str(error)
    if len(problem.alphabet) > _MOST_STREAMS:
        return f"above {_MOST_STREAMS} streams it is left to {command('rate --receiver lmmse', 'receiver_rate')}"
    return None
