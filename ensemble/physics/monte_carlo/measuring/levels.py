"""The means of what a trajectory is looked at for, by which two of them are seen to agree."""

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.tally import HOPS, PAIRS, QUARTERS

OF_ANY_PLACE = 4
"""So many of the quantities stay the same if a ring is turned. The others are its quarters."""


def levels_of(looks: Floats) -> Floats:
    """The means and then their squared errors, over (cell, 2, species, quantity).

    The quantities are the number of particles, their hops between two looks, their pairs of
    neighbours, the amplitude of their longest wave, and their number in each quarter.
    """
    looks = looks.transpose(1, 3, 0, 2)
    a, b, c, d = np.moveaxis(looks[1:, ..., QUARTERS:], -1, 0)
    hops, wave = np.diff(looks[..., HOPS], axis=0), np.sqrt((a - c) ** 2 + (b - d) ** 2)
    series = np.stack([a + b + c + d, hops, looks[1:, ..., PAIRS], wave, a, b, c, d], axis=-1)
    return np.stack([noise.mean_of(series), noise.squared_error(series)[0]], axis=1)
