"""The random bits of the kernels: one word at a time, or eight words at once."""

from typing import Any

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.streams import GOLDEN, mix

GENERATOR_WORDS = 32
"""The number of words that hold the states of the eight generators."""


@tight
def next_word(counters: Any, stream: int) -> Any:
    """64 bits from one of several SplitMix64 streams, whose states are the `counters`."""
    counters[np.uint64(stream)] += GOLDEN
    return mix(counters[np.uint64(stream)])


@tight
def next_uniform(counters: Any, stream: int) -> float:
    """The same as a number strictly between 0 and 1."""
    return (np.int64(next_word(counters, stream) >> np.uint64(12)) + 0.5) * 2.0**-52


@tight
def seed(words: Any, key: Any) -> None:
    """Fill some words with the SplitMix64 stream that starts from a key."""
    for k in range(len(words)):
        words[k] = mix(key + np.uint64(k + 1) * GOLDEN)


@tight
def generator(words: Any) -> Any:
    """Load the state of the eight generators into registers.

    It must be stored back into `words` after use.
    """
    like = simd.load(words, 0, 8)
    return simd.load_like(words, 0, (like, like, like, like))


@tight
def next_bits(state: Any) -> Any:
    """512 bits from eight SFC64 generators (Doty-Humphrey), which need no multiplication."""
    a, b, c, counter = state
    bits = a + b + counter
    return (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + bits, counter + 1), bits
