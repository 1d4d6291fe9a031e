"""One pass over a ring's rates, which gives its recurrence and all that is needed of its bonds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model import fermion_rates
from ensemble.physics.model.fermion_rates import couplings, interaction
from ensemble.physics.model.recipes import SOUND, STRETCH, Recipe, new_registers, run
from ensemble.physics.scaling.arithmetic import LANES, larger, smaller

ROUNDING = 2.0**-50
LN2 = math.log(2)

_LANES = 4
"""It is the same on every processor, since the order of a sum decides its last bits."""
_EXPONENT = 0x7FF << 52
_NO_RATES = (np.broadcast_to(0.0, 1)[:0],) * 4
_ENTRIES = 3, STRETCH + _LANES

overload(fermion_rates.choose)(
    lambda condition, a, b: lambda condition, a, b: simd.where(condition, a, b)
)
for _formula in (couplings, interaction):
    register_jitable(forceinline=True)(_formula)


def scan(ring: Recipe | Sequence[Floats], bonds: int, unit: float, arrays: Any) -> Any:
    """Fill in the diagonals and couplings, and those of the halved recurrence if there is one.

    The four rates of the `ring` are given as arrays, or are made on the way by a recipe. A `unit`
    of 0 stands for the one that suits bond 0. Returns whether the rates are sound and free-fermion,
    the unit, and the summary that `Channels` keeps.
    """
    if isinstance(ring, Recipe):
        return _scan_all(ring, _NO_RATES, bonds, unit, arrays)
    return _scan_all(
        Recipe.of_numbers([rate[0] for rate in ring]), tuple(ring), bonds, unit, arrays
    )


@kernel
def _scan_all(recipe: Recipe, rates: Any, bonds: int, unit: float, arrays: Any) -> Any:
    diagonals, products, halved_diagonals, halved_products = arrays
    registers, entries = new_registers(recipe), np.zeros(_ENTRIES)
    if not unit:
        run(recipe, registers, 0, 0, 1)
        unit = _unit_of(max(registers[0, 0], registers[1, 0], registers[2, 0], registers[3, 0]))
    source = recipe, registers, rates
    is_free, summary = _scan(source, entries, bonds, unit, diagonals, products)
    if summary[-1]:
        _halve(products, bonds, halved_diagonals, halved_products)
    return is_free, unit, summary


def unit_of(largest: float) -> float:
    """The power of two that takes a rate to about 1."""
    return math.ldexp(1.0, min(1 - math.frexp(largest)[1], 1000)) if largest else 1.0


_unit_of = tight(unit_of)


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


@tight
def _make_rates(source: Any, first: int, count: int) -> bool:
    """Put the rates of a stretch into the first four registers, and return whether that worked.

    A stretch that is cut short is padded with its last rate.
    """
    recipe, registers, rates = source
    is_sound = run(recipe, registers, 0, first, count) == SOUND
    for k in range(4):
        rate, register = rates[k][first:], registers[k]
        for i in range(np.uint64(count if len(rates[k]) > 1 else 0)):
            register[i] = rate[i]
        for i in range(count, STRETCH):
            register[i] = register[count - 1]
    return is_sound


@tight
def _bits(vector: Any) -> Any:
    return simd.reinterpret(vector, np.int64)


@tight
def _fill_entries(p: Floats, q: Floats, e: Floats, f: Floats, unit: float, entries: Floats) -> Any:
    """Write a stretch's lower entries, its upper ones a place later, and its diagonal.

    Returns whether a rate is bad or breaks the free-fermion condition, and whether any entry
    is so small that it may be what rounding has left of 0.
    """
    lowers, uppers, diagonals = entries[0], entries[1, 1:], entries[2]
    least, signs = simd.splat(np.inf, LANES), simd.splat(0, LANES)
    for l in range(0, STRETCH, LANES):
        right, left = simd.load(p, l, LANES) * unit, simd.load(q, l, LANES) * unit
        fills, empties = simd.load(e, l, LANES) * unit, simd.load(f, l, LANES) * unit
        lower, upper = couplings(right, left, fills, empties)
        # A rate that is not finite makes the interaction NaN.
        is_bad = ~(interaction(right, left, fills, empties) <= 0.0)
        signs |= _bits(right) | _bits(left) | _bits(fills) | _bits(empties)
        signs |= simd.where(is_bad, simd.splat(-1, LANES), 0)
        least = smaller(smaller(abs(lower), abs(upper)), least)
        simd.store(lowers, l, lower)
        simd.store(uppers, l, upper)
        simd.store(diagonals, l, right + left)
    return simd.to_bits(signs < 0) != 0, simd.to_bits(least <= 8 * ROUNDING) != 0


@tight
def _round_to_zero(entries: Floats, diagonals: Floats) -> bool:
    """Set to zero what rounding has left of an entry such as p - e at p = e.

    True if there is a zero.
    """
    found = False
    for l in range(STRETCH):
        if abs(entries[l]) <= diagonals[l] * ROUNDING:
            entries[l], found = 0.0, True
    return found


@tight
def _multiply(running: Any, factors: Floats, are_small: bool) -> Any:
    """Multiply a running product by a stretch of factors.

    Sixteen factors in a row cannot underflow, unless they `are_small`.
    """
    if are_small:
        for l in range(0, STRETCH, _LANES):
            running = _rescaled((running[0] * simd.load(factors, l, _LANES), running[1]))
        return running
    like = running[0], running[0], running[0], running[0]
    for first in range(0, STRETCH, 16 * _LANES):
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
def _scan(source: Any, entries: Floats, bonds: int, unit: float, d: Floats, c: Floats) -> Any:
    largest = worst = total = simd.splat(0.0, _LANES)
    uppers = lowers = (total + 1.0, simd.splat(0, _LANES))
    least, first_lower, last_upper = total + np.inf, 0.0, 0.0
    no_lower = no_upper = is_broken = False
    (recipe, r, rates), lower, upper, diagonal = source, entries[0], entries[1, 1:], entries[2]
    hops_vary = len(rates[0]) > 1 or len(rates[1]) > 1
    for step in range(len(recipe.steps)):
        hops_vary |= recipe.steps[step, 1] < 2
    for first in range(0, bonds, STRETCH):
        count, entries[1, 0] = min(STRETCH, bonds - first), last_upper
        is_broken |= not _make_rates(source, first, count)
        breaks, are_small = _fill_entries(r[0], r[1], r[2], r[3], unit, entries)
        is_broken |= breaks
        if are_small:
            no_lower |= _round_to_zero(lower, diagonal)
            no_upper |= _round_to_zero(upper, diagonal)
        if not first or hops_vary:
            least, largest = _copy_diagonal(diagonal, count, d[first:], least, largest)
        first_lower, last_upper = first_lower if first else lower[0], upper[count - 1]
        for l in range(count, STRETCH):
            lower[l] = 0.0
        worst, total = _couple(entries, count, c[first:], worst, total)
        for l in range(count, STRETCH):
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
