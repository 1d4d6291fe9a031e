"""A realization's stream of attempts in one part of the chain.

Each attempt takes 32 random bits. The high 20 pick its spot. The number of zeros before the first 1
in the other 12 picks its digit, and if all are 0, the count goes on in a further word.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight, tight_call
from ensemble.physics.monte_carlo.attempts.digits import ALL_DIGITS, DIGITS
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.generators import generator, next_bits, next_word

BATCH = 512
"""The most attempts that are prepared at a time. No result depends on it."""

_WIDTH = 2 * simd.register_lanes()
_BIAS = 127
"""What a number in single precision adds to its exponent."""


class Batch(NamedTuple):
    """The `spot` of each attempt in hand, and its `row` in the table of digits."""

    spot: Any
    row: Any

    @classmethod
    def empty(cls) -> "Batch":
        return cls(*simd.aligned((2, BATCH), np.uint32))


@tight
def _as_floats(numbers: Any) -> Any:
    return simd.convert(simd.reinterpret(numbers, np.int32), np.float32)


@tight
def _draw_bits(words: Any, bits: Any, count: int) -> None:
    state = generator(words)
    for k in range(0, count, 16):
        state, new = next_bits(state)
        simd.store(bits, k, new)
    simd.store(words, 0, state)


@tight
def _decode(edges: Any, lines: Any, tiers: int, batch: Batch, count: int) -> bool:
    """Turn the random bits that wait in `batch.row` into spots and rows."""
    (first, stop), least = edges, simd.splat(np.int32(2 * _BIAS), _WIDTH)
    size, (slope, intercept) = stop - first, simd.load_like(lines, 0, (lines[0], lines[0]))
    for k in range(0, count, _WIDTH):
        bits = simd.load(batch.row, k, _WIDTH)
        number = _as_floats(bits >> DIGITS)
        line = simd.fma(number, slope, intercept)
        for at in range(np.uint64(2), np.uint64(2 * tiers), np.uint64(2)):
            other = simd.fma(number, lines[at], lines[at + np.uint64(1)])
            line = simd.where(line > other, line, other)
        spot = simd.convert(line, np.int32)
        spot = simd.where(spot < size - 1, spot, size - 1)
        # The place of the first 1 is read off the exponent of a float.
        exponent = simd.reinterpret(_as_floats(bits & (2**DIGITS - 1)), np.int32) >> 23
        least = simd.where(least < exponent, least, exponent)
        simd.store(batch.spot, k, spot + first)
        last_row = DIGITS * first + (_BIAS + DIGITS - 1) * size
        simd.store(batch.row, k, spot + last_row - exponent * size)
    return simd.to_bits(least == 0) != 0


@tight_call
def _draw(edges: Any, lines: Any, tiers: int, words: Any, batch: Batch, count: int) -> bool:
    _draw_bits(words, batch.row, count)
    # The usual numbers of tiers are compiled to loops of their own.
    if tiers == 1:
        return _decode(edges, lines, np.int64(1), batch, count)
    if tiers == 2:
        return _decode(edges, lines, np.int64(2), batch, count)
    return _decode(edges, lines, tiers, batch, count)


@tight
def draw(spots: Spots, part: int, words: Any, batch: Batch, count: int) -> bool:
    """Prepare attempts in a part, and return whether any of them may need a late digit.

    The row of such an attempt lies beyond those of the part. Attempts are drawn sixteen at a time,
    and those that are left over are dropped.
    """
    edges = spots.edges[part], spots.edges[part + 1]
    return _draw(edges, spots.lines[part], spots.tiers[part], words[part], batch, count)


@tight
def is_late(spots: Spots, part: int, row: Any) -> bool:
    return row >= DIGITS * spots.edges[part + 1]


@tight
def late_digit(counters: Any, part: int) -> Any:
    """A mask for one of the digits that are not tabled, or 0 if it lies beyond them all."""
    bits, mask = next_word(counters, part), np.uint64(2 ** (ALL_DIGITS - DIGITS - 1))
    while mask and not bits & mask:
        mask >>= np.uint64(1)
    return mask
