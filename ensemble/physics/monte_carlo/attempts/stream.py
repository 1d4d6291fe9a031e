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


@tight_call
def _draw(edges: Any, lines: Any, words: Any, batch: Batch, count: int) -> bool:
    """Prepare attempts on the spots between two edges. Return whether any may need a late digit.

    The row of such an attempt lies beyond those of the part. Attempts are drawn sixteen at a time,
    and those that are left over are dropped.
    """
    (first, stop), state = edges, generator(words)
    size, least = stop - first, simd.splat(np.int32(2 * _BIAS), 16)
    slope, intercept = lines[0, 0], lines[0, 1]
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        bits32 = simd.reinterpret(bits, np.uint32)
        number = _as_floats(bits32 >> DIGITS)
        line = simd.fma(number, slope, intercept)
        for tier in range(1, len(lines)):
            other = simd.fma(number, lines[tier, 0], lines[tier, 1])
            line = simd.where(line > other, line, other)
        spot = simd.convert(line, np.int32)
        spot = simd.where(spot < size - 1, spot, size - 1)
        # The place of the first 1 is read off the exponent of a float.
        exponent = simd.reinterpret(_as_floats(bits32 & (2**DIGITS - 1)), np.int32) >> 23
        least = simd.where(least < exponent, least, exponent)
        simd.store(batch.spot, k, spot + first)
        simd.store(
            batch.row, k, spot + (DIGITS * first + (_BIAS + DIGITS - 1) * size) - exponent * size
        )
    simd.store(words, 0, state)
    return simd.to_bits(least == 0) != 0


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


@tight
def draw_in(spots: Spots, part: int, words: Any, batch: Batch, count: int) -> bool:
    """The same in a part, which has a row of `words` for its generators."""
    edges, lines = (spots.edges[part], spots.edges[part + 1]), spots.lines[part]
    return _draw(edges, lines[: spots.tiers[part]], words[part], batch, count)
