"""One pass over a ring's rates, which gives its recurrence and all that is needed of its bonds."""

import math
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from ensemble.physics import fermion_rates, simd
from ensemble.physics.chain import Floats
from ensemble.physics.fermion_rates import couplings, interaction
from ensemble.physics.jit import kernel, tight
from ensemble.physics.scaling.arithmetic import larger, smaller

ROUNDING = 2.0**-50
LN2 = math.log(2)

_LANES = 4
"""The same on every processor, since the order of the sums decides their last bits."""
_EXPONENT = 0x7FF << 52
_RESCALE_BONDS = 16 * _LANES
"""A running product cannot underflow over this many bonds, unless a factor is below `ROUNDING`."""

overload(fermion_rates.choose)(
    lambda condition, a, b: lambda condition, a, b: simd.where(condition, a, b)
)
for _formula in (couplings, interaction):
    register_jitable(forceinline=True)(_formula)


@kernel
def scan(rates: Any, bonds: int, unit: float, arrays: Any) -> Any:
    """Fill in the diagonals and couplings, and those of the halved recurrence if there is one.

    Returns whether the rates are free-fermion, and the summary that `Channels` keeps.
    """
    tail = np.empty((len(rates), _LANES))
    for k, rate in enumerate(rates):
        for i in range(_LANES):
            tail[k, i] = rate[min(bonds // _LANES * _LANES + i, len(rate) - 1)]
    diagonals, products, halved_diagonals, halved_products = arrays
    is_free, summary = _scan(rates, tail, bonds, unit, diagonals, products)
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
    """A running product is a signed mantissa and an exponent. This moves its size to the second."""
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
    """The least, the largest and the sum."""
    least, largest, total = np.inf, -np.inf, 0.0
    for i in range(_LANES):
        value = simd.lane(vector, i)
        least, largest, total = min(least, value), max(largest, value), total + value
    return least, largest, total


@tight
def _next(rate: Floats, l: int, tail: Floats, k: int, is_tail: bool) -> Any:
    if is_tail or len(rate) == 1:
        return simd.load(tail, k * _LANES, _LANES)
    return simd.load(rate, l, _LANES)


@tight
def _scan(rates: Any, tail: Floats, bonds: int, unit: float, diagonals: Floats, out: Floats) -> Any:
    zero = simd.splat(0.0, _LANES)
    uppers = lowers = (zero + 1.0, simd.splat(0, _LANES))
    upper_before = largest = worst = total = zero
    least, first_lower, zero_lower, zero_upper, broken = zero + np.inf, 0.0, 0, 0, 0
    all_p, all_q, all_e, all_f = rates
    hops_evenly = len(all_p) == len(all_q) == 1
    for l in range(0, bonds, _LANES):
        is_tail = l + _LANES > bonds
        p, q = _next(all_p, l, tail, 0, is_tail) * unit, _next(all_q, l, tail, 1, is_tail) * unit
        e, f = _next(all_e, l, tail, 2, is_tail) * unit, _next(all_f, l, tail, 3, is_tail) * unit
        (lower, upper), diagonal = couplings(p, q, e, f), p + q
        if l == 0 or not hops_evenly:
            least, largest = smaller(diagonal, least), larger(diagonal, largest)
            simd.store(diagonals, l, diagonal)
        is_small = smaller(abs(lower), abs(upper)) <= 8 * ROUNDING
        if simd.to_bits(is_small | (interaction(p, q, e, f) > 0.0)) or not l % _RESCALE_BONDS:
            broken |= simd.to_bits(interaction(p, q, e, f) > 0.0) != 0
            # What is left of p = e after rounding is a zero, not a small coupling.
            no_lower, no_upper = (
                abs(lower) <= diagonal * ROUNDING,
                abs(upper) <= diagonal * ROUNDING,
            )
            lower, upper = simd.where(no_lower, 0.0, lower), simd.where(no_upper, 0.0, upper)
            zero_lower |= simd.to_bits(no_lower) != 0
            zero_upper |= simd.to_bits(no_upper) != 0
            first_lower = first_lower if l else simd.lane(lower, 0)
            uppers, lowers = _rescaled(uppers), _rescaled(lowers)
        coupling = lower * simd.shift_in(upper_before, upper)
        simd.store(out, l, coupling)
        upper_before = upper
        if is_tail:
            real = simd.from_bits((1 << (bonds - l)) - 1, _LANES)
            lower, upper = simd.where(real, lower, 1.0), simd.where(real, upper, 1.0)
            coupling = simd.where(real, coupling, 0.0)
        worst, total = larger(abs(coupling), worst), total + abs(coupling)
        uppers, lowers = (uppers[0] * upper, uppers[1]), (lowers[0] * lower, lowers[1])
        if simd.to_bits(is_small):
            uppers, lowers = _rescaled(uppers), _rescaled(lowers)
    out[0] = first_lower * simd.lane(upper_before, _LANES - 1)
    (U, upper_sign), (W, lower_sign) = _mean_log(uppers, bonds), _mean_log(lowers, bonds)
    low, high = _over_lanes(least)[0], _over_lanes(largest)[1]
    return not broken, (
        low,
        high,
        max(_over_lanes(worst)[1], abs(out[0])),
        (_over_lanes(total)[2] + abs(out[0])) / bonds,
        -np.inf if zero_upper else U,
        -np.inf if zero_lower else W,
        upper_sign,
        lower_sign,
        1.0 if high - low <= high * ROUNDING else 0.0,
    )
