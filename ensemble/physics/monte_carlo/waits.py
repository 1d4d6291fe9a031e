"""Exponential waiting times in single precision, with one generator for each lane.

Their distribution is right to 1e-7, and lacks only the last 5e-10 of its tail.
"""

from typing import Any

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight

WIDTH = 2 * simd.register_lanes()
"""The number of lanes that run together, as a *bundle*. No result depends on it."""

_SQRT_HALF_BITS = 0x3F3504F3
_LN_2 = 0.6931471805599453
_SERIES = (
    0.500003234,
    -0.333347149,
    0.249712285,
    -0.199068832,
    0.172432249,
    -0.161805009,
    0.100823773,
)
"""A minimax fit of (x - ln(1 + x)) / x², which gives the logarithm to 2e-7 of its value."""
_LEAST = 2.0**-27
"""This is added to every wait, so that one times an infinite mean is infinite and never NaN."""


@tight
def next_bits(state: Any) -> Any:
    """32 bits for each lane, from Doty-Humphrey's SFC32 generator."""
    a, b, c, counter = state
    bits = a + b + counter
    return (b ^ (b >> 9), c + (c << 3), ((c << 21) | (c >> 11)) + bits, counter + 1), bits


@tight
def spawn(words: Any) -> Any:
    """The state of a new generator, seeded by the one in `words`."""
    like = simd.load(words, 0, WIDTH)
    state, a = next_bits(simd.load_like(words, 0, (like, like, like, like)))
    state, b = next_bits(state)
    state, c = next_bits(state)
    simd.store(words, 0, state)
    return a, b, c, state[3]


@tight
def reduced(bits: Any) -> Any:
    """Write the high 31 bits as a fraction (1 + x) / 2^n with a small x, and return x and -n."""
    number = simd.convert(simd.reinterpret((bits >> 1) | 1, np.int32), np.float32)
    offset = simd.reinterpret(number, np.int32) - (_SQRT_HALF_BITS + (31 << 23))
    x = simd.reinterpret((offset & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32) - 1
    return x, simd.convert(offset >> 23, np.float32)


@tight
def exponential(fraction: Any) -> Any:
    """Minus the logarithm of a `reduced` fraction. The largest value is 21.5."""
    (x, exponent), c = fraction, _SERIES
    # The series is summed in pairs of terms, which the processor can work on at the same time.
    square, whole = x * x, simd.fma(exponent, -_LN_2, _LEAST - x)
    low = simd.fma(square, simd.fma(x, c[3], c[2]), simd.fma(x, c[1], c[0]))
    high = simd.fma(square, c[6], simd.fma(x, c[5], c[4]))
    return simd.fma(square, simd.fma(square * square, high, low), whole)


@tight
def draw(state: Any) -> Any:
    """The generators' next state, and a `reduced` fraction."""
    state, bits = next_bits(state)
    return state, reduced(bits)
