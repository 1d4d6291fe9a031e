import numba
import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline


@inline
def larger(a, b):
    return simd.where(a > b, a, b)


def test_float_lanes_match_numpy():
    @numba.njit
    def work(x, out):
        a, b = simd.load(x, 0, 8), simd.load(x, 8, 8)
        a += 1
        simd.store(out, 0, larger(abs(-a) * 2.0 - b / a, simd.fma(a, 2.0, simd.splat(x[0], 8))))
        simd.prefetch(x, 1000)
        return simd.to_bits(~(a < b)), simd.lane(simd.part(b, 4, 4), 1), simd.fma(x[0], 2.0, x[1])

    x, out = np.random.default_rng(0).normal(size=16), np.empty(8)
    a, b = x[:8] + 1, x[8:]
    assert work(x, out) == (np.packbits(a >= b, bitorder="little")[0], b[5], 2 * x[0] + x[1])
    assert np.array_equal(out, np.maximum(abs(a) * 2 - b / a, 2 * a + x[0]))


def test_integer_lanes_match_numpy():
    @numba.njit
    def work(x, out):
        a = simd.load(x, 0, 4)
        short = simd.reinterpret((a << 3) ^ (a >> 7) * a, np.uint16)
        kept = simd.where(simd.from_bits(0x00FF, 16), short, 0)
        simd.store(out, 0, simd.convert(kept, np.float64))

    x, out = np.random.default_rng(0).integers(2**64, size=4, dtype=np.uint64), np.empty(16)
    work(x, out)
    assert np.array_equal(out, ((x << 3) ^ (x >> 7) * x).view(np.uint16) * (np.arange(16) < 8))


def test_floats_are_cut_to_integers_and_added_up():
    @numba.njit
    def work(x):
        total = simd.total(simd.convert(simd.load(x, 0, 8), np.int32))
        return total, simd.seldom(total > 0)

    x = np.random.default_rng(0).normal(3, 10, 8).astype(np.float32)
    assert work(x) == (np.trunc(x).sum(), np.trunc(x).sum() > 0)
