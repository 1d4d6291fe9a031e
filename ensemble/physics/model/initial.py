"""The state that a chain starts from: independent sites, or a fixed number of particles."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import Floats
from ensemble.unwrapping import plain, unmasked

Independent: TypeAlias = str | float | Sequence[float] | NDArray[np.generic]
"""The name of a pattern, or the chance of being occupied, for all sites or for each."""


_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True)
class Filling:
    """A fixed number of particles, of which every arrangement is equally likely."""

    share: float

    def __post_init__(self) -> None:
        if not -_ROUNDING <= self.share <= 1 + _ROUNDING:
            raise InputError(
                f"filling is {self.share:g}, but must lie between 0 and 1; it is the number of"
                " particles over the number of sites"
            )

    def particles(self, sites: int) -> int:
        return round(self.share * sites)


Initial: TypeAlias = Independent | Filling

BOTH_GIVEN = "give either initial or filling, since each of them sets the initial state"


def occupation_probabilities(initial: Independent, sites: int) -> Floats:
    """The chance that each site starts occupied."""
    initial = plain(initial)
    if isinstance(initial, str):
        patterns = {"empty": [0.0], "full": [1.0], "alternating": [1.0, 0.0]}
        if initial not in patterns:
            raise InputError(f"initial: unknown state '{initial}'; {suggestion(initial, patterns)}")
        return np.tile(patterns[initial], sites // len(patterns[initial]) + 1)[:sites]
    chances = np.asarray(unmasked(initial), dtype=np.float64)
    if chances.ndim and chances.shape != (sites,):
        raise InputError(f"initial has {chances.size} values, but there are {sites} sites")
    if not ((chances >= 0) & (chances <= 1)).all():
        raise InputError("initial must lie between 0 and 1")
    return np.broadcast_to(chances, sites)
