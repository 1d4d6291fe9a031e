"""Block elimination in the paper's equations of motion, for the flow of its ten parameters.

The equations at site j are D_j x_j + P_j x_(j-1) + Q_j x_(j+1) = 0 for x = (Gamma, gamma), with

    D = | E - omega         0        |    P = |    p       -eps   |    Q = |       q         eps~ |
        |     0       E~ + omega     |        |  -eps'      q~    |        |     eps'~        p~  |

A segment is what is left of the sites between two kept ones. The ring is cut into equal pieces,
one to a lane; each is joined depth first, and then the lanes are joined.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import helper, inline, kernel
from ensemble.physics.scaling.arithmetic import (
    LANES,
    Complex,
    Wide,
    has_exponent,
    lifted,
    magnitude,
    matrix_magnitude,
    matrix_scaled,
    matrix_sum,
    mul_add,
    normalized,
    power_of_two,
    product,
    reciprocal,
    scaled_add,
    zeros,
)

_SEGMENT = 100 * LANES
"""The number of doubles that one segment takes in any arithmetic, with a little spare room."""

_LEVELS = 40
_FAINT = 2.0**-400
_JOINS = ((1, 0x55), (2, 0x11), (4, 0x01))[: LANES.bit_length() - 1]
"""To join the lanes: how far apart the partners are, and a mask of the lanes that matter."""


class _Segment(NamedTuple):
    """Its shares of D at both ends, and its couplings Q * 2**q_exponent and P * 2**p_exponent."""

    left: Any
    right: Any
    q: Any
    p: Any
    q_exponent: Any
    p_exponent: Any


@inline
def _bond(rates: Floats, l: int, omega: Any) -> _Segment:
    """The segment of one bond. Its left end takes all of omega, and each end its share of E."""
    plain = zeros()
    p, q, e, f = simd.load_like(rates, 4 * LANES * l, (plain, plain, plain, plain))
    p, q, e, f = lifted(omega, p), lifted(omega, q), lifted(omega, e), lifted(omega, f)
    zero = lifted(omega, plain)
    left, right = (e - p - omega, zero, zero, e - p + omega), (p - f, zero, zero, p - f)
    return _Segment(left, right, (q, e, f, p), (p, -e, -f, q), plain, plain)


@inline
def _minus_inverse(d: Any) -> Any:
    factor = reciprocal(mul_add(d[1], d[2], -(d[0] * d[3])))
    return d[3] * factor, -(d[1] * factor), -(d[2] * factor), d[0] * factor


@inline
def _fades(matrix: Any) -> Any:
    """Lanes where an entry is about to underflow against the others."""
    a, b = magnitude(matrix[0]), magnitude(matrix[3])
    return ((a < _FAINT) & (a > 0.0)) | ((b < _FAINT) & (b > 0.0))


@inline
def _doubtful(size: Any, limit: float) -> Any:
    """Lanes where the inverse of a pivot is too large."""
    # A pivot of exactly zero gives NaN, which has no size in extended arithmetic.
    return ~((size < limit) & (size > 0.0))


@inline
def _joined(a: _Segment, b: _Segment, limit: float) -> Any:
    """Eliminate the site between two segments. Also gives the lanes that lose accuracy."""
    g = _minus_inverse(matrix_sum(a.right, b.left))
    doubt = _doubtful(matrix_magnitude(g), limit)
    from_left, from_right = product(a.q, g), product(b.p, g)
    left, right = product(from_left, a.p), product(from_right, b.q)
    q, p = product(from_left, b.q), product(from_right, a.p)
    q_exponent, p_exponent = a.q_exponent + b.q_exponent, a.p_exponent + b.p_exponent
    if not has_exponent(g[0]):
        left = matrix_scaled(left, power_of_two(a.q_exponent + a.p_exponent))
        right = matrix_scaled(right, power_of_two(b.q_exponent + b.p_exponent))
        (q, q_exponent), (p, p_exponent) = normalized(q, q_exponent), normalized(p, p_exponent)
        doubt |= _fades(q) | _fades(p)
    left, right = matrix_sum(a.left, left), matrix_sum(b.right, right)
    return _Segment(left, right, q, p, q_exponent, p_exponent), simd.to_bits(doubt)


@inline
def _through(a: Any, g: Any, b: Any, x: Any) -> Any:
    """x + a g b, for plain matrices a and b and a diagonal g."""
    return (
        scaled_add(g[0], a[0] * b[0], scaled_add(g[1], a[1] * b[2], x[0])),
        scaled_add(g[0], a[0] * b[1], scaled_add(g[1], a[1] * b[3], x[1])),
        scaled_add(g[0], a[2] * b[0], scaled_add(g[1], a[3] * b[2], x[2])),
        scaled_add(g[0], a[2] * b[1], scaled_add(g[1], a[3] * b[3], x[3])),
    )


@inline
def _first_step(rates: Floats, l: int, omega: Any, limit: float) -> Any:
    """Join bonds l and l + 1. This is half of all the work, and its pivot is still diagonal."""
    a, b = _bond(rates, l, omega), _bond(rates, l + 1, omega)
    if has_exponent(omega):
        return _joined_apart(a, b, limit)
    x, y, zero = _bond(rates, l, zeros()), _bond(rates, l + 1, zeros()), a.left[1]
    upper, lower = a.right[0] + b.left[0], a.right[3] + b.left[3]
    factor = -reciprocal(upper * lower)
    g, none = (lower * factor, upper * factor), (zero, zero, zero, zero)
    left, right = _through(x.q, g, x.p, a.left), _through(y.p, g, y.q, b.right)
    q, p = _through(x.q, g, y.q, none), _through(y.p, g, x.p, none)
    size = magnitude(g[0]) + magnitude(g[1])
    return _Segment(left, right, q, p, zeros(), zeros()), simd.to_bits(_doubtful(size, limit))


@helper
def _joined_apart(a: _Segment, b: _Segment, limit: float) -> Any:
    """`_joined` outside the inner loop, where a call is cheaper than compiling a copy."""
    return _joined(a, b, limit)


@helper
def _ends(rates: Floats, omega: Any, limit: float, first: Floats, last: Floats) -> int:
    """Keep the first and the last segment of every level, each readable in lane 0."""
    length, waiting = len(rates), np.zeros((_LEVELS + 1) * _SEGMENT)
    segment, level, doubt = _bond(rates, 0, omega), 0, np.uint64(0)
    for l in range(1, length, 2):
        segment, doubt_here = _first_step(rates, l - 1, omega, limit)
        level, doubt = 1, doubt | doubt_here
        while True:
            if l + 1 == 1 << level:
                simd.store(first, level * _SEGMENT, segment)
            if l + 1 == length:
                simd.store(last, level * _SEGMENT + 1, segment)
            if not (l >> level) & 1:
                break
            before = simd.load_like(waiting, level * _SEGMENT, segment)
            if has_exponent(omega):
                segment, lanes = _joined_apart(before, segment, limit)
            else:
                segment, lanes = _joined(before, segment, limit)
            doubt |= lanes
            level += 1
        simd.store(waiting, level * _SEGMENT, segment)
    for step, live in _JOINS:
        after = simd.load_like(first, level * _SEGMENT + step, segment)
        segment, lanes = _joined_apart(segment, after, limit)
        doubt |= lanes & np.uint64(live)
        level += 1
        simd.store(first, level * _SEGMENT, segment)
        simd.store(last, level * _SEGMENT + 2 * step, segment)
    return doubt != 0


@helper
def _flow(ahead: Floats, behind: Floats, omega: Any, limit: float, out: Floats) -> bool:
    """Site 0's E, E~, P, Q and the two exponents at each iteration; true if in doubt.

    The paper mixes the two equations of a site after each step, so that D is diagonal again.
    `mixing` is the product of those steps.
    """
    first, last, unused = np.zeros((3, _LEVELS * _SEGMENT))
    doubt = _ends(ahead, omega, limit, first, last)
    if len(behind):
        doubt |= _ends(behind, omega, limit, unused, last)
    like = _bond(ahead, 0, omega)
    one, zero = lifted(omega, zeros() + 1.0), lifted(omega, zeros())
    mixing = (one, zero, zero, one)
    for level in range(1, len(out)):
        right = simd.load_like(first, level * _SEGMENT, like)
        left = simd.load_like(last, level * _SEGMENT + LANES, like)
        d = matrix_sum(left.right, right.left)
        mixed, g = product(mixing, d), _minus_inverse(d)
        doubt |= simd.lane(_doubtful(matrix_magnitude(g), limit), 0)
        mixing = product((-mixed[0], zero, zero, -mixed[3]), g)
        energies = mixed[0] + omega, mixed[3] - omega
        couplings = product(mixing, left.p), product(mixing, right.q)
        simd.store(out[level], 0, (left.p_exponent, right.q_exponent, energies, couplings))
    return doubt


@kernel
def plain_real(ahead: Floats, behind: Floats, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(ahead, behind, simd.splat(omega.real, LANES), limit, out)


@kernel
def plain_complex(ahead: Floats, behind: Floats, omega: complex, limit: float, out: Floats) -> bool:
    number = Complex(simd.splat(omega.real, LANES), simd.splat(omega.imag, LANES))
    return _flow(ahead, behind, number, limit, out)


@kernel
def wide_real(ahead: Floats, behind: Floats, omega: complex, limit: float, out: Floats) -> bool:
    number = lifted(Wide(zeros(), zeros(), zeros()), simd.splat(omega.real, LANES))
    return _flow(ahead, behind, number, limit, out)


@kernel
def wide_complex(ahead: Floats, behind: Floats, omega: complex, limit: float, out: Floats) -> bool:
    wide = Wide(zeros(), zeros(), zeros())
    real, imaginary = simd.splat(omega.real, LANES), simd.splat(omega.imag, LANES)
    return _flow(ahead, behind, Complex(lifted(wide, real), lifted(wide, imaginary)), limit, out)
