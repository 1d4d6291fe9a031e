"""What a pass over their bonds tells about some rings, and what follows from that alone."""

import math

import numpy as np
from numpy.typing import NDArray

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.compiling.jit import tight
from ensemble.physics.scaling.arithmetic import LN2, ROUNDING
from ensemble.physics.scaling.rings import Indices

COLUMNS = 9
_LOWEST = 0.7
"""In a ring's unit, its largest diagonal is 1 to 4 times this. No round number is at the edge."""


class Summary:
    """The figures of each ring, in a `unit` of rate that is a power of four.

    `log_upper` and `log_lower` are the chain means U and W, and `upper_sign` and `lower_sign` the
    signs of the two products. `is_level` says that the diagonal is the same on every bond. The
    rates of a ring that `is_suspect` may be bad, and only its chain can tell.
    """

    def __init__(self, sites: int, table: Floats) -> None:
        """The `table` has a row for each ring."""
        self.sites, columns = sites, table.T
        self.unit, self.first_diagonal, self.least_diagonal, self.largest_diagonal = columns[:4]
        self.log_upper, self.log_lower, self.upper_sign, self.lower_sign = columns[4:8]
        self.is_suspect = (columns[8] != 0) | ~np.isfinite(self.largest_diagonal)
        with np.errstate(invalid="ignore"):
            self.is_level = is_level(self.least_diagonal, self.largest_diagonal)

    def has_fitting_unit(self) -> NDArray[np.bool_]:
        """Whether each ring has the unit that `fitting_unit` would give it."""
        return (self.largest_diagonal >= _LOWEST) & (self.largest_diagonal < 4 * _LOWEST)

    def for_long_chain(self, g: Floats, omega: Complexes) -> Floats:
        """The growth rates over (ring, frequency), with that of a long chain at omega = p + q.

        There the even and the odd sites decouple. A ring grows as the faster of its two halves,
        which is faster than a long chain by a term of order L^(-1/2).
        """
        diagonal, mean = self.first_diagonal[:, None], (self.log_upper + self.log_lower) / 2
        is_centre = abs(omega - diagonal) <= 4 * ROUNDING * diagonal
        return np.where(is_centre & (self.is_level & np.isfinite(mean))[:, None], mean[:, None], g)

    def growth_from_trace(self, rows: Indices, trace: Complexes, exponent: Floats) -> Floats:
        """ln(larger eigenvalue)/L of the ring's transfer matrix, given its trace/2**exponent."""
        log_root = self.sites * (self.log_upper + self.log_lower)[rows] / 2
        with np.errstate(all="ignore"):
            log_half = np.log(np.abs(trace)) + (exponent - 1) * LN2
            level = np.maximum(log_half, log_root)
            half = np.exp(log_half - level + 1j * np.angle(trace))
            sign = (self.upper_sign * self.lower_sign)[rows]
            square = half * half - sign * np.exp(2 * (log_root - level))
            # At a double root the square root would magnify the rounding of the logarithms.
            root = np.sqrt(square) * (np.abs(square) > 4 * ROUNDING * np.abs(level))
            log_size = np.log(np.maximum(np.abs(half + root), np.abs(half - root)))
        return np.where(level == -np.inf, level, level + log_size) / self.sites


def is_level(least: Floats, largest: Floats) -> NDArray[np.bool_]:
    return largest - least <= largest * ROUNDING


def fitting_unit(unit: float, largest: float) -> float:
    """The unit for a ring whose largest diagonal came out as `largest` in this one.

    If that has over- or underflowed, the answer is only nearer.
    """
    if not largest > 0:
        return 1.0
    mantissa, exponent = math.frexp(min(max(largest, 2.0**-500), 2.0**500))
    exponent -= mantissa < _LOWEST
    return min(max(unit * math.ldexp(1.0, -(exponent & ~1)), 2.0**-1024), 2.0**1000)


is_level_in_kernel, fitting_unit_in_kernel = tight(is_level), tight(fitting_unit)
