"""Random numbers that are a function of a key and a position, and of nothing else."""

import hashlib
from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def key(*parts: int | str) -> int:
    """64 bits that name a stream."""
    text = "/".join(map(str, parts)).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def uniforms(stream: int, first: int, count: int, low: float = 0.0, high: float = 1.0) -> Floats:
    """low + (high - low) u at `count` positions from `first`, for u strictly between 0 and 1."""
    values = np.empty(-(-count // 8) * 8)
    _uniforms(np.uint64(stream), first, float(low), float(high - low), values)
    return values[:count]


def mixed(z: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), for 64-bit words."""
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


mix = tight(mixed)


@tight
def fractions(counter: Any) -> Any:
    """The uniform numbers of a vector of counters, which go up by `GOLDEN` for each position."""
    # 52 random bits make a number in [1, 2); the subtraction centres it in its interval.
    return simd.reinterpret((mix(counter) >> 12) | (1023 << 52), np.float64) - (1 - 2.0**-53)


@kernel
def _uniforms(stream: np.uint64, first: int, low: float, width: float, out: Floats) -> None:
    counter = simd.splat(stream, 8)
    for i in range(8):
        position = stream + np.uint64(first + i) * GOLDEN
        counter = simd.where(simd.from_bits(1 << i, 8), position, counter)
    for k in range(0, len(out), 8):
        simd.store(out, k, low + width * fractions(counter))
        counter += np.uint64(8) * GOLDEN
