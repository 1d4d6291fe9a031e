"""The scalar chain M behind the equations of motion, for a batch of rings of one length.

Row l of M has the entries lower, diagonal and upper of `fermion_rates`. Its determinants obey

    D_l = (diagonal_l - omega) D_(l-1) - coupling_l D_(l-2),    coupling_l = lower_l upper_(l-1).
"""

import functools

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.scaling.arithmetic import LANES
from ensemble.physics.scaling.rings import Indices, Rings, check_ring
from ensemble.physics.scaling.scanning import COLUMNS, scan
from ensemble.physics.scaling.summary import Summary


class Channels(Summary):
    """Each ring's recurrence, written out.

    Where a ring is level, `halved` has the diagonals and couplings of the recurrence for every
    other D.
    """

    def __init__(self, rings: Rings, work: Floats) -> None:
        """The diagonals and couplings are written into `work`, an array from `workspace`."""
        self._diagonal, self.coupling, spare = work
        self.halved = tuple(spare.reshape(2, len(spare), -1))
        arrays, sites = (self._diagonal, self.coupling, *self.halved), rings.sites
        table = np.ones((len(rings.realizations), COLUMNS))
        if rings.recipe:
            scan(rings.recipe, sites, arrays, table)
        # A chain says what is wrong with its rates, or mends what is only rounding.
        for row in np.flatnonzero(Summary(sites, table).is_suspect).tolist():
            check_ring(chain := rings.chain(row))
            scan(chain, sites, tuple(array[row:] for array in arrays), table[row:])
            if chain.beyond_the_four_rates() or Summary(sites, table[row : row + 1]).is_suspect:
                chain.require_free_fermion()
        super().__init__(sites, table)
        self.largest_coupling, self.mean_coupling = table.T[-2:]

    @functools.cached_property
    def diagonal(self) -> Floats:
        """The diagonals.

        One that is the same on every bond is written out only when this is called.
        """
        for row in np.flatnonzero(self.is_level):
            self._diagonal[row] = self.first_diagonal[row]
        return self._diagonal

    def growth_floor(self, omega: Complexes) -> Floats:
        """A lower bound on g(-omega), for each ring (row) and Re omega >= 0.

        The ratios D_l/D_(l-1) stay above the fixed point `ratio` of the worst bond, and the
        logarithm of the next ratio lies above its chord.
        """
        least = np.hypot(self.least_diagonal[:, None] + omega.real, omega.imag)
        worst = self.largest_coupling[:, None]
        with np.errstate(all="ignore"):
            ratio = (1 + np.sqrt(1 - 4 * worst / least**2)) / 2
            floor = np.log(least) + self.mean_coupling[:, None] / worst * np.log(ratio)
        return np.where(np.isnan(floor), -np.inf, floor)


def workspace(rings: int, sites: int) -> Floats:
    """Room for `Channels`, in rows of whole vectors that do not share their cache sets."""
    return simd.aligned((3, rings, (sites // 16 + 5) * 16), np.float64)


@tight
def vector_end(rows: Indices, first: int) -> int:
    """Where a vector of cells from `first` ends. All its cells belong to one ring."""
    end = first + 1
    while end < min(first + LANES, len(rows)) and rows[end] == rows[first]:
        end += 1
    return end
