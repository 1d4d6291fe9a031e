"""How many of a row of words have each of their 64 bits set: a count for every lane."""

from typing import Any

import numpy as np
from numba import types

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import by_type, tight, tight_call

LANES = 64
BUFFER_WORDS = 2048
"""The most words that `add_bits` takes at a time."""

_ROUND = 64


@tight
def _add(total: Any, a: Any, b: Any) -> Any:
    """The sum of three bits, as its low digit and its carry, in every bit of the words."""
    odd = total ^ a
    return odd ^ b, (total & a) | (odd & b)


@tight
def _add_four(words: Any, k: int, mask: Any, ones: Any, twos: Any) -> Any:
    a, b, c, d = simd.load_like(words, k, (mask, mask, mask, mask))
    ones, first = _add(ones, a ^ mask, b ^ mask)
    ones, second = _add(ones, c ^ mask, d ^ mask)
    return (ones, *_add(twos, first, second))


@tight
def _add_eight(words: Any, k: int, mask: Any, ones: Any, twos: Any, fours: Any) -> Any:
    ones, twos, first = _add_four(words, k, mask, ones, twos)
    ones, twos, second = _add_four(words, k + 16, mask, ones, twos)
    return (ones, twos, *_add(fours, first, second))


@tight
def _spread(counts: Any, vector: Any) -> Any:
    """Add the bits of four words to 64 counters of one byte."""
    for k in range(4):
        counts += simd.convert(simd.from_bits(simd.lane(vector, k), LANES), np.uint8)
    return counts


@tight_call
def add_bits(words: Any, count: int, weights: Any, totals: Any) -> None:
    """Add to each lane's total the number of the first `count` words that have its bit set.

    The words are taken in fours. `weights` is a factor, then a bit for each of the four that counts
    as plus that factor, and then one for each that counts as minus. The words are padded in place
    to a multiple of 64. What one call adds must fit in 16 bits. The adders are those of Harley and
    Seal.
    """
    factor, plus, minus = weights
    padded = -(-count // _ROUND) * _ROUND
    for k in range(count, padded):
        words[k] = 0
    ones = twos = fours = eights = simd.splat(np.uint64(0), 4)
    # To count a bit b as -b, count its inverse 1 - b, and take the ones off afterwards.
    mask = simd.where(simd.from_bits(minus, 4), ~ones, ones)
    counted = simd.where(simd.from_bits(plus | minus, 4), ~ones, ones)
    sixteens = rest = simd.splat(np.uint8(0), LANES)
    for k in range(0, count, _ROUND):
        ones, twos, fours, first = _add_eight(words, k, mask, ones, twos, fours)
        ones, twos, fours, second = _add_eight(words, k + 32, mask, ones, twos, fours)
        eights, carry = _add(eights, first, second)
        sixteens = _spread(sixteens, carry & counted)
    for digit in (eights, fours, twos, ones):
        rest = _spread(rest + rest, digit & counted)
    counts = 16 * simd.convert(sixteens, np.uint16) + simd.convert(rest, np.uint16)
    inverted = (minus & 1) + (minus >> 1 & 1) + (minus >> 2 & 1) + (minus >> 3)
    net = (simd.reinterpret(counts, np.int16) - padded // 4 * inverted) * factor
    simd.store(totals, 0, simd.load(totals, 0, LANES) + simd.convert(net, np.int64))


@tight
def _count_in_words(a: Any, b: Any, buffer: Any, counts: Any) -> None:
    for start in range(0, len(a), BUFFER_WORDS):
        size = min(BUFFER_WORDS, len(a) - start)
        for k in range(0, size - 15, 16):
            simd.store(buffer, k, simd.load(a, start + k, 16) & simd.load(b, start + k, 16))
        for k in range(size - size % 16, size):
            buffer[k] = a[start + k] & b[start + k]
        add_bits(buffer, size, (np.int64(1), np.int64(0b1111), np.int64(0)), counts)


@tight
def _count_in_bytes(a: Any, b: Any, buffer: Any, counts: Any) -> None:
    total = np.uint32(0)
    for k in range(len(a)):
        total = np.uint32(total + (a[k] & b[k]))
    counts[0] += total


count_both = by_type(lambda a: _count_in_bytes if a.dtype == types.uint8 else _count_in_words)
"""Add to `counts` how many of the sites of `a` are occupied in `b` too, for each lane."""
