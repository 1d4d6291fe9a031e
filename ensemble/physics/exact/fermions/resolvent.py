"""The integrand of the steady state, X = G S G† with G = 1/(M + iω), near its diagonal.

Two sweeps along a window give it exactly, for eight frequencies at once. Complex vectors are
pairs of real ones. docs/exact.md names the quantities.
"""

from typing import Any, TypeAlias

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline, kernel

Vector: TypeAlias = Any
Pair: TypeAlias = tuple[Vector, Vector]

LANES = 8
# The offsets at which the leftward sweep keeps each spin's 1/t^R, feed of X, escape and P.
_INVERSE, _FEED, _ESCAPE, _FLUX, _STRIDE = 0, 16, 32, 48, 56


@inline
def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _load_pair(work: Floats, index: int) -> Pair:
    return simd.load(work, index, LANES), simd.load(work, index + LANES, LANES)


@inline
def _total(v: Vector) -> float:
    half = simd.part(v, 0, 4) + simd.part(v, 4, 4)
    quarter = simd.part(half, 0, 2) + simd.part(half, 2, 2)
    return simd.lane(quarter, 0) + simd.lane(quarter, 1)


@inline
def _larger(a: Vector, b: Vector) -> Vector:
    return simd.where(a > b, a, b)


@inline
def _largest(v: Vector) -> float:
    half = _larger(simd.part(v, 0, 4), simd.part(v, 4, 4))
    quarter = _larger(simd.part(half, 0, 2), simd.part(half, 2, 2))
    return max(simd.lane(quarter, 0), simd.lane(quarter, 1))


@inline
def _eliminate(escape: Pair, loss: float, omega: Vector, onward: float, back: float) -> Any:
    """Eliminate a spin whose entry towards the next is `onward`, and from the next `back`.

    Returns 1/pivot, its squared modulus, and the next spin's escape, |back| - back onward / pivot.
    The escape is a sum of positive terms: that difference would lose the slow rates.
    """
    excess = escape[0] + loss
    real, imaginary = excess + abs(onward), escape[1] + omega
    norm = 1.0 / (real * real + imaginary * imaginary)
    frustration = 2 * abs(onward) if (onward < 0) != (back < 0) else 0.0
    escape = (
        abs(back) * (((excess + frustration) * real + imaginary * imaginary) * norm),
        back * (onward * (imaginary * norm)),
    )
    return (real * norm, -imaginary * norm), norm, escape


@inline
def _sweep_left(rows: Floats, omega: Vector, work: Floats, carry: Floats) -> None:
    lower, upper, loss = rows[0], rows[1], rows[2]
    flux = simd.splat(0.0, LANES)
    escape = (flux + abs(upper[-1]), flux)
    for j in range(len(lower) - 1, -1, -1):
        back = upper[j - 1] if j else 0.0
        source, at = back + lower[j], j * _STRIDE
        simd.store(work, at + _ESCAPE, escape)
        simd.store(work, at + _FLUX, flux)
        inverse, norm, escape = _eliminate(escape, loss[j], omega, lower[j], back)
        push = 2 * back * flux
        feed = _times((source - push * inverse[1], push * inverse[0]), (inverse[0], -inverse[1]))
        simd.store(work, at + _INVERSE, inverse)
        simd.store(work, at + _FEED, feed)
        flux = back * (back * norm * flux - source * inverse[1])
        carry[j] = max(carry[j], lower[j] * lower[j] * _largest(norm))


@inline
def _add_row(rows: Floats, work: Floats, i: int, g: Pair, x: Pair, out: Floats) -> None:
    """Add X_(i,i+r), summed over lanes, to out[r], starting from G_ii and X_ii."""
    for r in range(1, len(out)):
        j = i + r
        inverse = _load_pair(work, j * _STRIDE + _INVERSE)
        kept = _times(x, (inverse[0], -inverse[1]))
        fed = _times(g, _load_pair(work, j * _STRIDE + _FEED))
        x = (fed[0] - rows[0, j] * kept[0], fed[1] - rows[0, j] * kept[1])
        out[r] += _total(x[0])
        g = _times(g, inverse)
        g = (-rows[1, j - 1] * g[0], -rows[1, j - 1] * g[1])
        if r % 16 == 0 and _total(abs(x[0]) + abs(x[1]) + abs(g[0]) + abs(g[1])) < 1e-200:
            return


@inline
def _sweep_right(
    rows: Floats,
    omega: Vector,
    weight: Vector,
    work: Floats,
    carry: Floats,
    first: int,
    out: Floats,
) -> None:
    lower, upper, loss = rows[0], rows[1], rows[2]
    flux = simd.splat(0.0, LANES)
    escape = (flux + abs(lower[0]), flux)
    for i in range(len(lower)):
        if first <= i < first + len(out):
            right = _load_pair(work, i * _STRIDE + _ESCAPE)
            real, imaginary = loss[i] + escape[0] + right[0], omega + escape[1] + right[1]
            size = weight / (real * real + imaginary * imaginary)
            g = (real * size, -imaginary * size)
            net = flux - simd.load(work, i * _STRIDE + _FLUX, LANES)
            out[i - first, 0] += 2 * _total(g[0])
            _add_row(rows, work, i, g, (simd.splat(0.0, LANES), 2.0 * net * size), out[i - first])
        back = lower[i + 1] if i + 1 < len(lower) else 0.0
        inverse, norm, escape = _eliminate(escape, loss[i], omega, upper[i], back)
        flux = back * (back * norm * flux - (back + upper[i]) * inverse[1])
        carry[i] = max(carry[i], upper[i] * upper[i] * _largest(norm))


@kernel
def _integrate(
    rows: Floats, rule: Floats, work: Floats, carry: Floats, first: int, out: Floats
) -> None:
    for node in range(0, rule.shape[1], LANES):
        omega, weight = simd.load(rule[0], node, LANES), simd.load(rule[1], node, LANES)
        _sweep_left(rows, omega, work, carry[0])
        _sweep_right(rows, omega, weight, work, carry[1], first, out)


def integrate(
    rows: Floats, rule: Floats, first: int, count: int, width: int
) -> tuple[Floats, Floats]:
    """Sum over a rule's frequencies and weights, for `count` spins i from `first` of a window.

    Column 0 of the first result holds 2 Re G_ii, and column r holds Re X_(i,i+r). The second is
    the largest squared amplitude with which each spin passes a signal to the left and the right.
    """
    sums, carry = np.zeros((count, width + 1)), np.zeros((2, rows.shape[1]))
    _integrate(rows, rule, np.empty(rows.shape[1] * _STRIDE), carry, first, sums)
    return sums, carry
