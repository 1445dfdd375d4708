"""How far NR's LDPC codes fall short of the rate that their LLRs carry, in bits for each code bit.

A code's *gap* is the excess of that rate over its code rate at which half of the words decode. Around it, failures fall
from nearly all to nearly none over a small *width*, the waterfall. Both depend on the decoder's iterations and on the
words' length, so each of the three links has its own measurement. All are interpolated over the code rate.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

# `python -m benchmarks mcs_margins`: 30 iterations, and the lengths of `Mcs`; shorter words need more. The rate rises
# in steps of 0.003 until at most 2 of 200 words are lost, so this margin holds the gap and the width. The worse of a
# Gaussian channel and fast fading counts; they differ by 0.006 at most. By bits per symbol and code rate × 1024.
_MCS_MARGINS: dict[int, dict[float, float]] = {
    2: {120: 0.051, 251: 0.066, 449: 0.081, 679: 0.078},
    4: {340: 0.069, 490: 0.066, 658: 0.069},
    6: {438: 0.081, 616: 0.072, 772: 0.060, 948: 0.033},
    8: {682.5: 0.063, 797: 0.051, 948: 0.030},
}
# `python -m benchmarks slot_waterfalls`: 20 iterations and a known channel. By bits per symbol and code rate. Long
# blocks on a flat channel need the most, so they count where they were measured.
_SLOT_GAPS = {
    2: {0.03: 0.01, 0.12: 0.036, 0.3: 0.057, 0.6: 0.063, 0.93: 0.04},
    4: {0.3: 0.051, 0.42: 0.054, 0.48: 0.059, 0.54: 0.055, 0.64: 0.052},
    6: {0.3: 0.051, 0.6: 0.048, 0.93: 0.025},
    8: {0.6: 0.048, 0.93: 0.025},
}
_SLOT_WIDTHS = {0.03: 0.52, 0.12: 0.72, 0.3: 0.84, 0.6: 0.68, 0.93: 0.3}  # times the root of the length
# `python -m benchmarks waterfalls`: 100 iterations, at 8000 bits. They are smoothed, which flatters the codes near a
# rate of 0.16, as those repeat some bits. A level's second attempt mends such failures, so they get no wider margin.
_LEVEL_GAPS = {0.02: 0.007, 0.1: 0.019, 0.33: 0.023, 0.5: 0.029, 0.65: 0.029, 0.8: 0.02, 0.925: 0.014}
_LEVEL_WIDTHS = {0.02: 0.003, 0.1: 0.007, 0.33: 0.01, 0.5: 0.011, 0.65: 0.01, 0.8: 0.009, 0.925: 0.005}


def mcs_margin(bits: int, code_rate: float) -> float:
    """For a codeword that spans the fading."""
    return float(_at(1024 * code_rate, _MCS_MARGINS[bits]))


def slot_waterfall(bits: int, code_rate: float, length: int) -> tuple[float, float]:
    """The gap and the width of a code block of this length, in one slot."""
    gap = _at(code_rate, _SLOT_GAPS[bits]) * max(3456 / length, 1) ** 0.15
    return float(gap), float(_at(code_rate, _SLOT_WIDTHS) / length**0.5)


def level_waterfall(code_rates: Float[np.ndarray, " codes"], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The gaps and the widths of a multilevel link's codes of this length."""
    shortness = (8000 / length) ** 0.5
    return _at(code_rates, _LEVEL_GAPS) * shortness**0.3, _at(code_rates, _LEVEL_WIDTHS) * shortness


def _at(code_rate: Any, measured: dict[float, float]) -> Any:
    return np.interp(code_rate, list(measured), list(measured.values()))
