"""The scalar chain M behind the equations of motion, for a batch of rings of one length.

Row l of M has the entries lower, diagonal and upper of `fermion_rates`. Its determinants obey

    D_l = (diagonal_l - omega) D_(l-1) - coupling_l D_(l-2),    coupling_l = lower_l upper_(l-1).
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError
from ensemble.physics.chain import Chain, Complexes, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.model.recipes import Recipe
from ensemble.physics.scaling.arithmetic import LANES
from ensemble.physics.scaling.scanning import LN2, ROUNDING, scan, unit_of
from ensemble.unwrapping import unmasked

Indices = NDArray[np.intp]


class Ring(NamedTuple):
    """A ring whose `chain` need not be made, if there is a `recipe` for its four rates."""

    chain: Callable[[], Chain]
    recipe: Recipe | None = None


def check_ring(chain: Chain) -> None:
    if not chain.is_ring:
        raise InputError("boundary: scaling describes the bulk, so it needs a ring")


def frequencies(omega: ArrayLike) -> Complexes:
    """The frequencies as complex numbers, refused unless finite."""
    unmasked(omega)
    try:
        values = np.asarray(omega, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"omega must be numbers, not {omega!r}") from None
    if not np.isfinite(values).all():
        raise InputError("omega must be finite")
    return values


def in_units(omega: Complexes, unit: float | Floats) -> Complexes:
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = omega * unit
    if not (np.abs(scaled) < 1e140).all():
        raise InputError("omega is more than 1e140 times the rates")
    return scaled


class Channels:
    """Each ring's recurrence, in a unit of rate that makes its largest diagonal of order 1.

    `log_upper` and `log_lower` are the chain means U and W, and `upper_sign` and `lower_sign`
    the signs of the two products. `is_level` says that the diagonal is the same on every bond;
    `halved` then has the diagonals and couplings of the recurrence for every other D.
    """

    def __init__(self, rings: Iterable[Ring], sites: int, work: Floats) -> None:
        """The diagonals and couplings are written into `work`, an array from `workspace`."""
        self.sites = sites
        self._diagonal, self.coupling, spare = work
        self.halved = tuple(spare.reshape(2, len(spare), -1))
        columns = np.array([self._fill(row, ring) for row, ring in enumerate(rings)]).T
        self.unit, self.least_diagonal = columns[:2]
        self.largest_coupling, self.mean_coupling = columns[3:5]
        self.log_upper, self.log_lower, self.upper_sign, self.lower_sign = columns[5:9]
        self.is_level = columns[9] != 0
        self.first_diagonal = self._diagonal[: len(self.unit), 0].copy()

    def _fill(self, row: int, ring: Ring) -> tuple[float, ...]:
        arrays = self._diagonal[row], self.coupling[row], self.halved[0][row], self.halved[1][row]
        if ring.recipe:
            is_free, unit, summary = scan(ring.recipe, self.sites, 0.0, arrays)
            if is_free and 1 / 4 <= summary[1] <= 4:
                return unit, *summary
        # The chain says what is wrong with its rates, or mends what is only rounding.
        check_ring(chain := ring.chain())
        rates = tuple(rate if rate.strides[0] else rate[:1] for rate in chain.rates)
        is_free, unit, summary = scan(rates, self.sites, 0.0, arrays)
        if not 1 / 4 <= summary[1] <= 4:
            unit = unit_of(max(rate.max() for rate in rates))
            is_free, unit, summary = scan(rates, self.sites, unit, arrays)
        if not is_free or chain.beyond_the_four_rates():
            chain.require_free_fermion()
        return unit, *summary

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
