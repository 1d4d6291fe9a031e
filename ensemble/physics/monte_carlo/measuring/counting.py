"""How many of a row of words have each of their 64 bits set: a count for every lane."""

from typing import Any

import numpy as np
from numba import types

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import by_type, tight, tight_call

LANES = 64
BUFFER_WORDS = 2048
"""The most words that `add_bits` takes at a time."""

_ROUND, _BYTES = 64, 32


@tight
def _add(total: Any, a: Any, b: Any) -> Any:
    """The sum of three bits, as its low digit and its carry, in every bit of the words."""
    odd = total ^ a
    return odd ^ b, (total & a) | (odd & b)


@tight
def _add_four(rows: Any, k: int, mask: Any, ones: Any, twos: Any) -> Any:
    like = mask, mask, mask, mask
    (a, b, c, d), (e, f, g, h) = simd.load_like(rows[0], k, like), simd.load_like(rows[1], k, like)
    ones, first = _add(ones, (a & e) ^ mask, (b & f) ^ mask)
    ones, second = _add(ones, (c & g) ^ mask, (d & h) ^ mask)
    return (ones, *_add(twos, first, second))


@tight
def _add_eight(rows: Any, k: int, mask: Any, ones: Any, twos: Any, fours: Any) -> Any:
    ones, twos, first = _add_four(rows, k, mask, ones, twos)
    ones, twos, second = _add_four(rows, k + 16, mask, ones, twos)
    return (ones, twos, *_add(fours, first, second))


@tight
def _carried(digits: Any, carry: Any) -> Any:
    """Add a bit to a number of six binary digits, in every bit of the words."""
    a, b, c, d, e, f = digits
    to_b = a & carry
    to_c = b & to_b
    to_d = c & to_c
    to_e = d & to_d
    return a ^ carry, b ^ to_b, c ^ to_c, d ^ to_d, e ^ to_e, f ^ (e & to_e)


@tight
def _spread(counts: Any, vector: Any) -> Any:
    """Add the bits of four words to 64 counters of one byte."""
    for k in range(4):
        counts += simd.convert(simd.from_bits(simd.lane(vector, k), LANES), np.uint8)
    return counts


@tight
def _add_both(a: Any, b: Any, last: Any, count: int, weights: Any, totals: Any) -> None:
    """As `add_bits`, for the words of `a` and `b` joined by "and", with a `last` round to fill."""
    (factor, plus, minus), whole = weights, count - count % _ROUND
    if whole < count:
        simd.store(last, 0, simd.splat(np.uint64(0), _ROUND))
        for k in range(np.uint64(count - whole)):
            last[k] = a[np.uint64(whole) + k] & b[np.uint64(whole) + k]
    ones = twos = fours = eights = simd.splat(np.uint64(0), 4)
    # To count a bit b as -b, count its inverse 1 - b, and take the ones off afterwards.
    mask = simd.where(simd.from_bits(minus, 4), ~ones, ones)
    counted = simd.where(simd.from_bits(plus | minus, 4), ~ones, ones)
    higher, rounds = (ones, ones, ones, ones, ones, ones), -(-count // _ROUND)
    for k in range(0, count, _ROUND):
        rows, first = ((a, b), k) if k < whole else ((last, last), 0)
        ones, twos, fours, some = _add_eight(rows, first, mask, ones, twos, fours)
        ones, twos, fours, more = _add_eight(rows, first + 32, mask, ones, twos, fours)
        eights, carry = _add(eights, some, more)
        higher = _carried(higher, carry)
    sixteens = rest = simd.splat(np.uint8(0), LANES)
    for place in range(len(higher) - 1, -1, -1):
        if rounds >> place:
            sixteens = _spread(sixteens + sixteens, higher[place] & counted)
    for digit in (eights, fours, twos, ones):
        rest = _spread(rest + rest, digit & counted)
    counts = 16 * simd.convert(sixteens, np.uint16) + simd.convert(rest, np.uint16)
    inverted = (minus & 1) + (minus >> 1 & 1) + (minus >> 2 & 1) + (minus >> 3)
    net = (simd.reinterpret(counts, np.int16) - rounds * (_ROUND // 4) * inverted) * factor
    simd.store(totals, 0, simd.load(totals, 0, LANES) + simd.convert(net, np.int64))


@tight_call
def add_bits(words: Any, count: int, weights: Any, totals: Any) -> None:
    """Add to each lane's total the number of the first `count` words that have its bit set.

    The words are taken in fours. `weights` is a factor, then a bit for each of the four that counts
    as plus that factor, and then one for each that counts as minus. The words are padded in place
    to a multiple of 64. What one call adds must fit in 16 bits. The adders are those of Harley and
    Seal.
    """
    padded = -(-count // _ROUND) * _ROUND
    for k in range(count, padded):
        words[k] = 0
    _add_both(words, words, words, padded, weights, totals)


@tight_call
def _count_in_words(a: Any, b: Any, buffer: Any, counts: Any) -> None:
    for start in range(0, len(a), BUFFER_WORDS):
        size, weights = min(BUFFER_WORDS, len(a) - start), (np.int64(1), np.int64(15), np.int64(0))
        _add_both(a[start:], b[start:], buffer, size, weights, counts)


@tight
def _count_in_bytes(a: Any, b: Any, buffer: Any, counts: Any) -> None:
    whole = len(a) - len(a) % _BYTES
    # A byte can count to 255.
    for start in range(0, whole, 255 * _BYTES):
        sums = simd.splat(np.uint8(0), _BYTES)
        for k in range(start, min(start + 255 * _BYTES, whole), _BYTES):
            sums += simd.load(a, k, _BYTES) & simd.load(b, k, _BYTES)
        counts[0] += simd.total(simd.convert(sums, np.uint16))
    total = np.uint8(0)
    for k in range(np.uint64(whole), np.uint64(len(a))):
        total = np.uint8(total + (a[k] & b[k]))
    counts[0] += total


count_both = by_type(lambda a: _count_in_bytes if a.dtype == types.uint8 else _count_in_words)
"""Add to `counts` how many of the sites of `a` are occupied in `b` too, for each lane."""
