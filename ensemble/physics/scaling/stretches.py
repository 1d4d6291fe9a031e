"""From the rates on a stretch of bonds to its diagonals and couplings, with a tally on the way.

A stretch is of one ring, or of as many rings abreast as a vector has lanes. Both ways give the same
bits, since the factors of U and W are multiplied in an order that only their bonds decide.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import helper, tight, tight_call
from ensemble.physics.model import fermion_rates
from ensemble.physics.model.fermion_rates import TOLERANCE, couplings
from ensemble.physics.model.recipes import STRETCH, Registers, aligned_rows
from ensemble.physics.scaling.arithmetic import LANES, LN2, ROUNDING, larger, smaller, zeros

STRANDS = 4
"""The product over a ring is taken as this many, each over every fourth bond."""

_BLOCK = 4 * STRANDS
"""A stretch is padded to a multiple of this many bonds."""
_EXPONENT = 0x7FF << 52
_BELOW_TWO = 2**62 - 1
"""The bits of a positive number below 2. This mask makes a finite number of NaN."""
_LEAST, _LARGEST, _NO_LOWER, _NO_UPPER, _SUSPECT = range(5)

overload(fermion_rates.lesser)(lambda a, b: lambda a, b: smaller(a, b))
register_jitable(forceinline=True)(couplings)


class Work(NamedTuple):
    """The entries of M on a stretch, and what has been gathered from the stretches so far.

    `uppers` starts one vector late, after the last entries of the stretch before. `products` has
    mantissas and exponents for the uppers and then the lowers. `tally` has a vector for each of the
    least and the largest diagonal, zeros among the lowers and among the uppers, and suspect rates.
    """

    lowers: Floats
    uppers: Floats
    products: Floats
    tally: Floats


@helper
def new_work() -> Work:
    rows = aligned_rows(4, STRETCH + 24)
    simd.store(rows[1], 0, zeros())
    return Work(rows[0], rows[1], rows[2], rows[3])


@tight
def restart(work: Work, strands: Any) -> None:
    """Forget the stretches so far. `strands` is a vector of ones, `STRANDS` for each ring."""
    none = _bits(strands - strands)
    simd.store(work.products, 0, ((strands, none), (strands, none)))
    simd.store(work.tally, 0, (zeros() + np.inf, zeros(), zeros(), zeros(), zeros()))


@tight
def suspect(work: Work) -> None:
    simd.store(work.tally, _SUSPECT * LANES, zeros() + 1.0)


@tight
def hops_vary(registers: Registers) -> bool:
    return (registers.masks[0] | registers.masks[1]) != 0


@tight
def take_stretch(
    registers: Registers, work: Work, count: int, unit: Any, strands: Any, is_first: bool, out: Any
) -> None:
    """Take in `count` bonds, whose rates are in the first registers.

    `out` gets their diagonals and couplings. Where p and q are constant, the diagonals are written
    only for the stretch that `is_first`, and the others read them there.
    """
    abreast, (lowers, uppers, products, _), (d, c) = len(strands) // STRANDS, work, out
    size, end = count * abreast, -(-count // _BLOCK) * _BLOCK * abreast
    for k in range(4):
        for i in range(size, end & registers.masks[k]):
            registers.values[k, i] = registers.values[k, i - abreast]
    if is_first or hops_vary(registers):
        are_small = _entries(registers, work, end, unit, out, abreast, True)
    else:
        are_small = _entries(registers, work, end, unit, out, abreast, False)
    if are_small:
        _round_to_zero(lowers, d, end, work.tally, _NO_LOWER)
        _round_to_zero(uppers[LANES:], d, end, work.tally, _NO_UPPER)
        for i in range(0, end, LANES):
            before = simd.load(uppers, LANES - abreast + i, LANES)
            simd.store(c, i, simd.load(lowers, i, LANES) * before)
    simd.store(uppers, 0, simd.load(uppers, size, LANES))
    for i in range(size, end):
        c[i], lowers[i], uppers[LANES + i] = 0.0, 1.0, 1.0
    one = strands, _bits(strands)
    of_uppers, of_lowers = simd.load_like(products, 0, (one, one))
    of_uppers = _multiplied(of_uppers, uppers[LANES:], end, abreast, are_small)
    simd.store(products, 0, (of_uppers, _multiplied(of_lowers, lowers, end, abreast, are_small)))


@tight
def _rate(registers: Registers, k: int, i: int, mask: int, unit: Any) -> Any:
    return simd.load(registers.values[k], i & mask, LANES) * unit


@tight
def _bits(vector: Any) -> Any:
    return simd.reinterpret(vector, np.int64)


@tight
def _words(vector: Any) -> Any:
    return simd.reinterpret(abs(vector), np.int32)


@tight
def _entries(
    registers: Registers, work: Work, end: int, unit: Any, out: Any, abreast: int, with_hops: bool
) -> bool:
    """Write the entries of M, and return whether any is so small that products may underflow.

    Rates are suspect if they are negative, not numbers, or not well within the free-fermion
    condition. Sizes are compared by their bits, since the floating-point adders are the bottleneck.
    """
    masks, (lowers, uppers, _, tally), (d, c) = registers.masks, work, out
    p_mask, q_mask, e_mask, f_mask = masks[0], masks[1], masks[2], masks[3]
    p, q = _rate(registers, 0, 0, 0, unit), _rate(registers, 1, 0, 0, unit)
    low, high = simd.load_like(tally, _LEAST * LANES, (unit, unit))
    least, signs, before = _words(zeros() + 1.0), _bits(zeros()), simd.load(uppers, 0, LANES)
    for i in range(0, end, LANES):
        if with_hops:
            p, q = _rate(registers, 0, i, p_mask, unit), _rate(registers, 1, i, q_mask, unit)
            low, high = smaller(p + q, low), larger(p + q, high)
            simd.store(d, i, p + q)
        e, f = _rate(registers, 2, i, e_mask, unit), _rate(registers, 3, i, f_mask, unit)
        lower, upper = couplings(p, q, e, f)
        margin = (_bits((p + q) * TOLERANCE) & _BELOW_TWO) - _bits(abs((p + q) - (e + f)))
        signs |= margin | _bits(smaller(q, e)) | _bits(smaller(p, f))
        least = smaller(smaller(_words(lower), _words(upper)), least)
        simd.store(c, i, lower * (simd.shift_in(before, upper) if abreast == 1 else before))
        simd.store(lowers, i, lower)
        simd.store(uppers, LANES + i, upper)
        before = upper
        if abreast == 1:
            simd.prefetch(c, i + STRETCH)
            simd.prefetch(d, i + STRETCH * with_hops)
    simd.store(tally, _LEAST * LANES, (low, high))
    _mark(tally, _SUSPECT, signs < 0)
    return simd.to_bits(simd.reinterpret(least, np.float64) <= 8 * ROUNDING) != 0


@tight
def _mark(tally: Floats, row: int, lanes: Any) -> None:
    simd.store(tally, row * LANES, simd.where(lanes, 1.0, simd.load(tally, row * LANES, LANES)))


@tight
def _round_to_zero(entries: Floats, diagonals: Floats, end: int, tally: Floats, row: int) -> None:
    """Set to zero what rounding has left of an entry such as p - e at p = e, and tally that."""
    found = zeros()
    for i in range(0, end, LANES):
        entry = simd.load(entries, i, LANES)
        is_zero = abs(entry) <= simd.load(diagonals, i, LANES) * ROUNDING
        simd.store(entries, i, simd.where(is_zero, 0.0, entry))
        found = simd.where(is_zero, 1.0, found)
    _mark(tally, row, found > 0.0)


@tight
def _split(value: Any, exponent: Any) -> Any:
    """The signed mantissa of a value, and its exponent added to another."""
    bits = _bits(value)
    mantissa = simd.reinterpret((bits & ~_EXPONENT) | (1023 << 52), np.float64)
    return mantissa, exponent + (((bits & _EXPONENT) >> 52) - 1023)


@tight
def _multiplied(running: Any, factors: Floats, end: int, abreast: int, are_small: bool) -> Any:
    """A mantissa and an exponent times the factors, of which 16 underflow only if `are_small`."""
    (mantissa, exponent), block = running, _BLOCK * abreast
    like = mantissa, mantissa, mantissa, mantissa
    if are_small:
        for i in range(0, end, block):
            a, b, c, d = simd.load_like(factors, i, like)
            (a, of_a), (b, of_b) = _split(a, exponent), _split(b, exponent ^ exponent)
            (c, of_c), (d, of_d) = _split(c, of_a), _split(d, of_b)
            mantissa, exponent = _split(mantissa * ((a * b) * (c * d)), of_c + of_d)
        return mantissa, exponent
    for first in range(0, end, 4 * block):
        for i in range(first, min(first + 4 * block, end), block):
            a, b, c, d = simd.load_like(factors, i, like)
            mantissa *= (a * b) * (c * d)
        mantissa, exponent = _split(mantissa, exponent)
    return mantissa, exponent


@tight
def _tallied(work: Work, row: int, abreast: int, ring: int) -> Any:
    """The least and the largest of the values in a row of the tally that belong to one ring."""
    least, largest = np.inf, -np.inf
    for i in range(row * LANES + ring, (row + 1) * LANES, abreast):
        least, largest = min(least, work.tally[i]), max(largest, work.tally[i])
    return least, largest


@tight_call
def summarize(work: Work, abreast: int, ring: int, bonds: int, out: Floats) -> None:
    """Write the columns of a `Summary` from `least_diagonal` to `is_suspect`, for one ring."""
    out[0] = _tallied(work, _LEAST, abreast, ring)[0]
    out[1] = _tallied(work, _LARGEST, abreast, ring)[1]
    lanes = STRANDS * abreast
    for k in range(2):
        mantissa, exponent = 1.0, 0
        for i in range(2 * k * lanes + ring, (2 * k + 1) * lanes, abreast):
            mantissa *= work.products[i]
            exponent += int(np.float64(work.products[lanes + i]).view(np.int64))
        mean = (math.log(abs(mantissa)) + LN2 * exponent) / bonds
        out[2 + k] = -np.inf if _tallied(work, _NO_UPPER - k, abreast, ring)[1] else mean
        out[4 + k] = math.copysign(1.0, mantissa)
    out[6] = _tallied(work, _SUSPECT, abreast, ring)[1]
