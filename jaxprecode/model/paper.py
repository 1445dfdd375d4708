"""The two-user example of Wu, Wen, Xiao, Gao and Schober (ICC 2014, arXiv:1401.5401)."""

import numpy as np

from jaxprecode.model.channels import Channel
from jaxprecode.model.problem import Problem, User


def paper_problem() -> Problem:
    """Two users with 2×2 channels, QPSK and equal weights, at 0 dB."""
    first = Channel(
        u_rx=[[0.9513, -0.0364 + 0.3061j], [0.0364 + 0.3061j, 0.9513]],
        u_tx=[[-0.7830, 0.6196 + 0.0547j], [-0.6196 + 0.0547j, -0.7830]],
        coupling=np.square([[1.8366, 0.3979], [0.6122, 0.3061]]),
    )
    second = Channel(
        u_rx=[[0.7757, -0.0479 - 0.6293j], [0.0479 - 0.6293j, 0.7757]],
        u_tx=[[-0.9628, 0.2683 - 0.0313j], [-0.2683 - 0.0313j, -0.9628]],
        coupling=np.square([[0.1242, 1.2415], [0.1862, 1.5519]]),
    )
    return Problem([User(first), User(second)]).with_snr(0)
