"""The Monte Carlo kernels, by the numbers under which a store records them."""

import enum
from typing import Any

import numpy as np

from ensemble.physics.model.variables import Variable


class Method(enum.IntEnum):
    """A number is never given to another kernel, since stores keep it.

    No sum, difference or multiple of the numbers is one of them. So arithmetic on a whole Dataset
    makes its kernels unknown, and cannot pass shared clocks off as independent.
    """

    SLICED = 11
    PASSAGE = 23
    ALONE = 37
    EVENTS = 41


PARTS = (101, 103, 107)
"""These are recorded in place of SLICED if a group has run in parts, one number for each part."""

KERNEL = "monte_carlo_kernel"
RECORD = {
    KERNEL: Variable(
        "kernel (11 or over 100 shared clocks, 23 passage times, 37 own clocks, 41 Gillespie)",
        role="check",
    )
}


def is_independent(kernel: Any) -> Any:
    """Whether cells with these records share no noise with other realizations.

    Cells from before kernels were recorded have NaN, and are taken to share it.
    """
    return np.isin(kernel, [Method.ALONE, Method.EVENTS, Method.PASSAGE])


def parts_of(kernel: Any, may_share: Any) -> tuple[Any, Any]:
    """From records over (..., realization), the part of its group that each realization is in.

    That is 0 if it has none. Also return at which points the parts are independent of each other:
    those where no cell that `may_share` its clocks with its whole group is in a part elsewhere.
    """
    is_part = np.isin(kernel, PARTS)
    parts = np.where(is_part, kernel, 0).max(axis=tuple(range(kernel.ndim - 1)))
    return parts, ~(may_share & ~is_part & (parts > 0)).any(axis=-1)
