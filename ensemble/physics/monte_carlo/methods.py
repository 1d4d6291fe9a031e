"""The Monte Carlo kernels, by the numbers under which a store records them."""

import enum
from typing import Any

import numpy as np

from ensemble.physics.variables import Variable


class Method(enum.IntEnum):
    """A number is never given to another kernel, since stores keep it.

    No sum, difference or multiple of the numbers is one of them. So arithmetic on a whole Dataset
    makes its kernels unknown, and cannot pass shared clocks off as independent.
    """

    SLICED = 11
    PASSAGE = 23
    ALONE = 37
    EVENTS = 41


KERNEL = "monte_carlo_kernel"
RECORD = {
    KERNEL: Variable(
        "kernel (11 shared clocks, 23 passage times, 37 own clocks, 41 Gillespie)", role="check"
    )
}


def is_independent(kernel: Any) -> Any:
    """Whether cells with these records share no noise with other realizations.

    Cells from before kernels were recorded have NaN, and are taken to share it.
    """
    return np.isin(kernel, [Method.ALONE, Method.EVENTS, Method.PASSAGE])
