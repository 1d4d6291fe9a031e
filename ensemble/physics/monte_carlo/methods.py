"""The Monte Carlo kernels, by the numbers under which a store records them."""

import enum
from typing import Any

import numpy as np

from ensemble.physics.variables import Variable


class Method(enum.IntEnum):
    """A number is never given to another kernel, since stores keep it."""

    SLICED = 1
    ALONE = 2
    EVENTS = 3
    PASSAGE = 4


KERNEL = "monte_carlo_kernel"
RECORD = {
    KERNEL: Variable(
        "kernel (1 shared clocks, 2 own clocks, 3 Gillespie, 4 passage times)", role="check"
    )
}


def is_independent(kernel: Any) -> Any:
    """Whether cells with these records share no noise with other realizations.

    Cells from before kernels were recorded have NaN, and are taken to share it.
    """
    return np.isin(kernel, [Method.ALONE, Method.EVENTS, Method.PASSAGE])
