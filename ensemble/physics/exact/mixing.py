"""The variance of the current, when a chain may end up in any of several closed sets of states."""

import numpy as np

from ensemble.errors import RunError
from ensemble.physics.chain import Floats

_SAME_CURRENT = 1e-12


def mixed_variance(chances: Floats, currents: Floats, variances: Floats, unit: float) -> float:
    """The variance per unit of time, from the chance, the current and the variance of each set.

    Currents count as equal if they differ by no more than the rounding of a current of size `unit`.
    """
    if np.ptp(currents) > _SAME_CURRENT * unit:
        raise RunError(
            "current_variance is infinite: from this start the chain may end up in steady states"
            " that have different currents, so the variance grows as the square of the time. Use a"
            " start that fixes what the chain conserves, as filling does, or ask for scgf instead"
        )
    return float(chances @ variances)
