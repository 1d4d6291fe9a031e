"""One pass over a ring's rates, which gives its recurrence and all that is needed of its bonds."""

import math
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, pasted, tight
from ensemble.physics.model import fermion_rates
from ensemble.physics.model.fermion_rates import couplings, interaction
from ensemble.physics.scaling.arithmetic import larger, smaller

ROUNDING = 2.0**-50
LN2 = math.log(2)

_LANES = 4
"""It is the same on every processor, since the order of a sum decides its last bits."""
_EXPONENT = 0x7FF << 52
_STRETCH = 64 * _LANES
"""How many bonds are taken at a time.

Short loops over a few bonds fit the registers and the cache.
"""
_ENTRIES = 3, _STRETCH + _LANES

overload(fermion_rates.choose)(
    lambda condition, a, b: lambda condition, a, b: simd.where(condition, a, b)
)
for _formula in (couplings, interaction):
    register_jitable(forceinline=True)(_formula)


def scan(rates: Any, bonds: int, unit: float, arrays: Any) -> Any:
    """Fill in the diagonals and couplings, and those of the halved recurrence if there is one.

    Returns whether the rates are free-fermion, and the summary that `Channels` keeps.
    """
    return _scan_all(rates, bonds, unit, arrays, np.empty((4, _STRETCH)), np.zeros(_ENTRIES))


@kernel
def _scan_all(rates: Any, bonds: int, unit: float, arrays: Any, spare: Any, entries: Any) -> Any:
    diagonals, products, halved_diagonals, halved_products = arrays
    for k in range(len(rates)):
        rate, first = rates[k], bonds // _STRETCH * _STRETCH
        for i in range(_STRETCH):
            spare[k, i] = rate[first + i if first + i < len(rate) else -1]
    is_free, summary = _scan(rates, spare, entries, bonds, unit, diagonals, products)
    if summary[-1]:
        _halve(products, bonds, halved_diagonals, halved_products)
    return is_free, summary


@tight
def _halve(c: Floats, sites: int, sums: Floats, products: Floats) -> None:
    one = np.uint64(1)
    sums[0], products[0] = c[0] + c[1], c[0] * c[sites - 1]
    for k in range(one, np.uint64(sites // 2)):
        sums[k], products[k] = c[k + k] + c[k + k + one], c[k + k] * c[k + k - one]


@tight
def _rescaled(running: Any) -> Any:
    """Move the size of a running product from its signed mantissa into its exponent."""
    bits = simd.reinterpret(running[0], np.int64)
    mantissa = simd.reinterpret((bits & ~_EXPONENT) | (1023 << 52), np.float64)
    return mantissa, running[1] + (((bits & _EXPONENT) >> 52) - 1023)


@tight
def _mean_log(running: Any, bonds: int) -> Any:
    """The mean log magnitude of the factors, and the sign of their product."""
    running, mantissa, exponent = _rescaled(running), 1.0, 0
    for i in range(_LANES):
        mantissa *= simd.lane(running[0], i)
        exponent += simd.lane(running[1], i)
    return (np.log(abs(mantissa)) + LN2 * exponent) / bonds, np.sign(mantissa)


@tight
def _over_lanes(vector: Any) -> Any:
    """The least, the largest and the sum of a vector's lanes."""
    least, largest, total = np.inf, -np.inf, 0.0
    for i in range(_LANES):
        value = simd.lane(vector, i)
        least, largest, total = min(least, value), max(largest, value), total + value
    return least, largest, total


@pasted
def _stretch(rate: Floats, first: int, spare: Floats) -> Floats:
    """The rates of the stretch from `first`.

    The last stretch comes from `spare`, where it is padded with the last rate.
    """
    return rate[first:] if first + _STRETCH <= len(rate) else spare


@tight
def _fill_entries(p: Floats, q: Floats, e: Floats, f: Floats, unit: float, entries: Floats) -> Any:
    """Write a stretch's lower entries, its upper ones a place later, and its diagonal.

    Returns whether it breaks the free-fermion condition, and its smallest entry.
    """
    lowers, uppers, diagonals = entries[0], entries[1, 1:], entries[2]
    worst, least = simd.splat(0.0, _LANES), simd.splat(np.inf, _LANES)
    for l in range(0, _STRETCH, _LANES):
        right, left = simd.load(p, l, _LANES) * unit, simd.load(q, l, _LANES) * unit
        fills, empties = simd.load(e, l, _LANES) * unit, simd.load(f, l, _LANES) * unit
        lower, upper = couplings(right, left, fills, empties)
        worst = larger(interaction(right, left, fills, empties), worst)
        least = smaller(smaller(abs(lower), abs(upper)), least)
        simd.store(lowers, l, lower)
        simd.store(uppers, l, upper)
        simd.store(diagonals, l, right + left)
    return simd.to_bits(worst > 0.0) != 0, _over_lanes(least)[0]


@tight
def _round_to_zero(entries: Floats, diagonals: Floats) -> bool:
    """Set to zero what rounding has left of an entry such as p - e at p = e.

    True if there is a zero.
    """
    found = False
    for l in range(_STRETCH):
        if abs(entries[l]) <= diagonals[l] * ROUNDING:
            entries[l], found = 0.0, True
    return found


@tight
def _multiply(running: Any, factors: Floats, are_small: bool) -> Any:
    """Multiply a running product by a stretch of factors.

    Sixteen factors in a row cannot underflow, unless they `are_small`.
    """
    if are_small:
        for l in range(0, _STRETCH, _LANES):
            running = _rescaled((running[0] * simd.load(factors, l, _LANES), running[1]))
        return running
    like = running[0], running[0], running[0], running[0]
    for first in range(0, _STRETCH, 16 * _LANES):
        mantissa = running[0]
        for l in range(first, first + 16 * _LANES, 4 * _LANES):
            a, b, c, d = simd.load_like(factors, l, like)
            mantissa *= (a * b) * (c * d)
        running = _rescaled((mantissa, running[1]))
    return running


@tight
def _couple(entries: Floats, count: int, out: Floats, worst: Any, total: Any) -> Any:
    """Write `count` couplings, and add their sizes to the largest and to the sum."""
    for l in range(0, count, _LANES):
        coupling = simd.load(entries[0], l, _LANES) * simd.load(entries[1], l, _LANES)
        simd.store(out, l, coupling)
        worst, total = larger(abs(coupling), worst), total + abs(coupling)
    return worst, total


@tight
def _copy_diagonal(diagonals: Floats, count: int, out: Floats, least: Any, largest: Any) -> Any:
    for l in range(0, count, _LANES):
        diagonal = simd.load(diagonals, l, _LANES)
        simd.store(out, l, diagonal)
        least, largest = smaller(diagonal, least), larger(diagonal, largest)
    return least, largest


@tight
def _scan(
    rates: Any, spare: Floats, entries: Floats, bonds: int, unit: float, d: Floats, c: Floats
) -> Any:
    largest = worst = total = simd.splat(0.0, _LANES)
    uppers = lowers = (total + 1.0, simd.splat(0, _LANES))
    least, first_lower, last_upper = total + np.inf, 0.0, 0.0
    no_lower = no_upper = is_broken = False
    (p, q, e, f), lower, upper, diagonal = rates, entries[0], entries[1, 1:], entries[2]
    for first in range(0, bonds, _STRETCH):
        count, entries[1, 0] = min(_STRETCH, bonds - first), last_upper
        hops = _stretch(p, first, spare[0]), _stretch(q, first, spare[1])
        dimers = _stretch(e, first, spare[2]), _stretch(f, first, spare[3])
        breaks, smallest = _fill_entries(hops[0], hops[1], dimers[0], dimers[1], unit, entries)
        is_broken, are_small = is_broken | breaks, smallest <= 8 * ROUNDING
        if are_small:
            no_lower |= _round_to_zero(lower, diagonal)
            no_upper |= _round_to_zero(upper, diagonal)
        if not first or len(p) > 1 or len(q) > 1:
            least, largest = _copy_diagonal(diagonal, count, d[first:], least, largest)
        first_lower, last_upper = first_lower if first else lower[0], upper[count - 1]
        for l in range(count, _STRETCH):
            lower[l] = 0.0
        worst, total = _couple(entries, count, c[first:], worst, total)
        for l in range(count, _STRETCH):
            lower[l] = upper[l] = 1.0
        lowers, uppers = _multiply(lowers, lower, are_small), _multiply(uppers, upper, are_small)
    c[0] = first_lower * last_upper
    (U, upper_sign), (W, lower_sign) = _mean_log(uppers, bonds), _mean_log(lowers, bonds)
    low, high = _over_lanes(least)[0], _over_lanes(largest)[1]
    return not is_broken, (
        low,
        high,
        max(_over_lanes(worst)[1], abs(c[0])),
        (_over_lanes(total)[2] + abs(c[0])) / bonds,
        -np.inf if no_upper else U,
        -np.inf if no_lower else W,
        upper_sign,
        lower_sign,
        1.0 if high - low <= high * ROUNDING else 0.0,
    )
