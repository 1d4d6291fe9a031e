"""The scalar chain M behind the equations of motion, for a batch of rings of one length.

Row l of M is lower = (e - f - p + q)/2, diagonal = p + q, upper = (e - f + p - q)/2,
for deposition e and evaporation f. Its determinants obey

    D_l = (diagonal_l - omega) D_(l-1) - coupling_l D_(l-2),    coupling_l = lower_l upper_(l-1).
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ensemble.errors import InputError
from ensemble.physics import simd
from ensemble.physics.chain import FREE_FERMION_TOLERANCE, Chain, Floats
from ensemble.physics.jit import kernel, tight
from ensemble.physics.scaling.arithmetic import LANES, larger, smaller, zeros

Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]

LN2 = math.log(2)
_ROUNDING = 2.0**-50
_EXPONENT = 0x7FF << 52


def check_ring(chain: Chain) -> None:
    if not chain.is_ring:
        raise InputError("boundary: scaling describes the bulk, so it needs a ring")


def frequencies(omega: ArrayLike) -> Complexes:
    """The frequencies as complex numbers, refused unless finite."""
    try:
        values = np.asarray(omega, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"omega must be numbers, not {omega!r}") from None
    if not np.isfinite(values).all():
        raise InputError("omega must be finite")
    return values


def unit_of(largest: float) -> float:
    """The power of two that takes a rate to about 1."""
    return math.ldexp(1.0, min(1 - math.frexp(largest)[1], 1000)) if largest else 1.0


def in_units(omega: Complexes, unit: float | Floats) -> Complexes:
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = omega * unit
    if not (np.abs(scaled) < 1e140).all():
        raise InputError("omega is more than 1e140 times the rates")
    return scaled


class Channels:
    """Each ring's recurrence, in a unit of rate that makes its largest diagonal of order 1.

    `log_upper` and `log_lower` are the chain means U and W, and `sign` is that of the product
    of all couplings. `is_level` says that the diagonal is the same on every bond; `halved`
    then has the diagonals and couplings of the recurrence for every other D.
    """

    def __init__(self, chains: Iterable[Chain], sites: int, work: Floats) -> None:
        """`work` comes from `workspace`, and becomes the diagonals and couplings."""
        self.sites = sites
        self._diagonal, self.coupling, spare = work
        self.halved = tuple(spare.reshape(2, len(spare), -1))
        columns = np.array([self._fill(row, chain) for row, chain in enumerate(chains)]).T
        self.unit, self.least_diagonal = columns[:2]
        self.largest_coupling, self.mean_coupling = columns[3:5]
        self.log_upper, self.log_lower, self.sign = columns[5:8]
        self.is_level = columns[8] != 0
        self.first_diagonal = self._diagonal[: len(self.unit), 0].copy()

    def _fill(self, row: int, chain: Chain) -> tuple[float, ...]:
        check_ring(chain)
        rates = tuple(rate if rate.strides[0] else rate[:1] for rate in chain.rates)
        arrays = self._diagonal[row], self.coupling[row], self.halved[0][row], self.halved[1][row]
        unit = unit_of(max(rate[0] for rate in rates))
        is_free, summary = _fill(rates, self.sites, unit, arrays)
        if not 1 / 4 <= summary[1] <= 4:
            unit = unit_of(max(rate.max() for rate in rates))
            is_free, summary = _fill(rates, self.sites, unit, arrays)
        if not is_free or chain.has_monomers:
            chain.require_free_fermion()
        return unit, *summary

    @functools.cached_property
    def diagonal(self) -> Floats:
        """A level ring's is written out only if it is needed."""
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
            square = half * half - self.sign[rows] * np.exp(2 * (log_root - level))
            # At a double root the square root would magnify the rounding of the logarithms.
            root = np.sqrt(square) * (np.abs(square) > 4 * _ROUNDING * np.abs(level))
            log_size = np.log(np.maximum(np.abs(half + root), np.abs(half - root)))
        return np.where(level == -np.inf, level, level + log_size) / self.sites


def workspace(rings: int, sites: int) -> Floats:
    """Room for `Channels`, in rows of whole vectors that do not share their cache sets."""
    return simd.aligned((3, rings, (sites // (2 * LANES) + 5) * 2 * LANES), np.float64)


@tight
def vector_end(rows: Indices, first: int) -> int:
    """Where a vector of cells from `first` ends. All its cells belong to one ring."""
    end = first + 1
    while end < min(first + LANES, len(rows)) and rows[end] == rows[first]:
        end += 1
    return end


@tight
def _halve(c: Floats, sites: int, sums: Floats, products: Floats) -> None:
    one = np.uint64(1)
    sums[0], products[0] = c[0] + c[1], c[0] * c[sites - 1]
    for k in range(one, np.uint64(sites // 2)):
        sums[k], products[k] = c[k + k] + c[k + k + one], c[k + k] * c[k + k - one]


@tight
def _times(running: Any, factor: Any) -> Any:
    """A running product as (signed mantissa, sum of biased exponents), times a factor."""
    bits = simd.reinterpret(running[0] * factor, np.int64)
    mantissa = simd.reinterpret((bits & ~_EXPONENT) | (1023 << 52), np.float64)
    return mantissa, running[1] + ((bits & _EXPONENT) >> 52)


@tight
def _mean_log(running: Any, bonds: int) -> Any:
    """The mean log magnitude of the factors, and the sign of their product."""
    mantissa, exponent, factors = 1.0, 0, -(-bonds // LANES)
    for i in range(LANES):
        mantissa *= simd.lane(running[0], i)
        exponent += simd.lane(running[1], i) - 1023 * factors
    return (np.log(abs(mantissa)) + LN2 * exponent) / bonds, np.sign(mantissa)


@tight
def _over_lanes(vector: Any) -> Any:
    """The least, the largest and the sum."""
    least, largest, total = np.inf, -np.inf, 0.0
    for i in range(LANES):
        value = simd.lane(vector, i)
        least, largest, total = min(least, value), max(largest, value), total + value
    return least, largest, total


@tight
def _eight(rate: Floats, l: int, tail: Floats, k: int, is_tail: bool) -> Any:
    if is_tail or len(rate) == 1:
        return simd.load(tail, k * LANES, LANES)
    return simd.load(rate, l, LANES)


@kernel
def _fill(rates: Any, bonds: int, unit: float, arrays: Any) -> Any:
    """Returns whether the rates are free-fermion, and the summary that `Channels` keeps."""
    tail = np.empty((len(rates), LANES))
    for k, rate in enumerate(rates):
        for i in range(LANES):
            tail[k, i] = rate[min(bonds // LANES * LANES + i, len(rate) - 1)]
    diagonals, couplings, sums, products = arrays
    is_free, summary = _scan(rates, tail, bonds, unit / 2, diagonals, couplings)
    if summary[-1]:
        _halve(couplings, bonds, sums, products)
    return is_free, summary


@tight
def _scan(
    rates: Any, tail: Floats, bonds: int, half: float, diagonals: Floats, couplings: Floats
) -> Any:
    uppers = lowers = (zeros() + 1.0, simd.splat(0, LANES))
    upper_before = mismatch = largest = worst = total = zeros()
    least, first_lower, zero_lower, zero_upper = zeros() + np.inf, 0.0, 0, 0
    all_p, all_q, all_e, all_f = rates
    hops_evenly = len(all_p) == len(all_q) == 1
    for l in range(0, bonds, LANES):
        is_tail = l + LANES > bonds
        p, q = _eight(all_p, l, tail, 0, is_tail) * half, _eight(all_q, l, tail, 1, is_tail) * half
        e, f = _eight(all_e, l, tail, 2, is_tail) * half, _eight(all_f, l, tail, 3, is_tail) * half
        diagonal, lower, upper = (p + q) + (p + q), (e - f) - (p - q), (e - f) + (p - q)
        excess = simd.fma(diagonal, -FREE_FERMION_TOLERANCE, abs((p + q) - (e + f)))
        mismatch = larger(excess, mismatch)
        least, largest = smaller(diagonal, least), larger(diagonal, largest)
        # What is left of p = e after rounding is a zero, not a small coupling.
        no_lower, no_upper = abs(lower) <= diagonal * _ROUNDING, abs(upper) <= diagonal * _ROUNDING
        if simd.to_bits(no_lower | no_upper):
            lower, upper = simd.where(no_lower, 0.0, lower), simd.where(no_upper, 0.0, upper)
            zero_lower |= simd.to_bits(no_lower) != 0
            zero_upper |= simd.to_bits(no_upper) != 0
        coupling = lower * simd.shift_in(upper_before, upper)
        if l == 0 or not hops_evenly:
            simd.store(diagonals, l, diagonal)
        simd.store(couplings, l, coupling)
        upper_before = upper
        if l == 0:
            first_lower = simd.lane(lower, 0)
        if is_tail:
            real = simd.from_bits((1 << (bonds - l)) - 1, LANES)
            lower, upper = simd.where(real, lower, 1.0), simd.where(real, upper, 1.0)
            coupling = simd.where(real, coupling, 0.0)
        worst, total = larger(abs(coupling), worst), total + abs(coupling)
        uppers, lowers = _times(uppers, upper), _times(lowers, lower)
    couplings[0] = first_lower * simd.lane(upper_before, LANES - 1)
    (U, upper_sign), (W, lower_sign) = _mean_log(uppers, bonds), _mean_log(lowers, bonds)
    low, high = _over_lanes(least)[0], _over_lanes(largest)[1]
    return _over_lanes(mismatch)[1] <= 0, (
        low,
        high,
        max(_over_lanes(worst)[1], abs(couplings[0])),
        (_over_lanes(total)[2] + abs(couplings[0])) / bonds,
        -np.inf if zero_upper else U,
        -np.inf if zero_lower else W,
        upper_sign * lower_sign,
        1.0 if high - low <= high * _ROUNDING else 0.0,
    )
