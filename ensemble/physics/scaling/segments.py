"""Block elimination in the paper's equations of motion, for the flow of its ten parameters.

The equations at site j are D_j x_j + P_j x_(j-1) + Q_j x_(j+1) = 0 for x = (Gamma, gamma), with

    D = | E - omega         0        |    P = |    p       -eps   |    Q = |       q         eps~ |
        |     0       E~ + omega     |        |  -eps'      q~    |        |     eps'~        p~  |

A segment is what is left of the sites between two kept ones. The ring is cut into equal pieces,
one to a lane; each is joined block by block, and then the lanes are joined.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import helper, inline, kernel
from ensemble.physics.model.recipes import aligned_rows
from ensemble.physics.scaling.arithmetic import (
    LANES,
    Complex,
    has_exponent,
    is_extended,
    lifted,
    magnitude,
    matrix_magnitude,
    matrix_scaled,
    matrix_sum,
    mul_add,
    normalized,
    power_of_two,
    product,
    product_added,
    reciprocal,
    scaled,
    scaled_add,
    zeros,
)
from ensemble.physics.scaling.extended import Double, Wide
from ensemble.physics.scaling.pieces import Layout

_SEGMENT = 100 * LANES
"""The number of doubles that one segment takes in any arithmetic, with a little spare room."""

_LEVELS = 40
_FAINT = 2.0**-400
_JOINS = ((1, 0x55), (2, 0x11), (4, 0x01))[: LANES.bit_length() - 1]
"""To join the lanes: how far apart the partners are, and a mask of the lanes that matter."""


class _Segment(NamedTuple):
    """Its shares of D at both ends, and its couplings Q * 2**q_exponent and P * 2**p_exponent.

    The shares leave out omega, which would round away an E that is far smaller.
    """

    left: Any
    right: Any
    q: Any
    p: Any
    q_exponent: Any
    p_exponent: Any


@inline
def _bond(rates: Floats, l: int, omega: Any) -> _Segment:
    """The segment of one bond, in the arithmetic of `omega`."""
    plain = zeros()
    p, q, e, f = simd.load_like(rates, 4 * LANES * l, (plain, plain, plain, plain))
    p, q, e, f = lifted(omega, p), lifted(omega, q), lifted(omega, e), lifted(omega, f)
    zero = lifted(omega, plain)
    left, right = (e - p, zero, zero, e - p), (p - f, zero, zero, p - f)
    return _Segment(left, right, (q, e, f, p), (p, -e, -f, q), plain, plain)


@inline
def _with_omega(d: Any, omega: Any) -> Any:
    return d[0] - omega, d[1], d[2], d[3] + omega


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
def _joined(a: _Segment, b: _Segment, omega: Any, limit: float, has_factors: bool) -> Any:
    """Eliminate the site between two segments. Also gives the lanes that lose accuracy.

    Unless it `has_factors`, all exponents are taken to be 0.
    """
    g = _minus_inverse(_with_omega(matrix_sum(a.right, b.left), omega))
    from_left, from_right = product(a.q, g), product(b.p, g)
    q, p = product(from_left, b.q), product(from_right, a.p)
    if has_factors:
        from_left = matrix_scaled(from_left, power_of_two(a.q_exponent + a.p_exponent))
        from_right = matrix_scaled(from_right, power_of_two(b.q_exponent + b.p_exponent))
    left, right = product_added(from_left, a.p, a.left), product_added(from_right, b.q, b.right)
    segment = _Segment(left, right, q, p, a.q_exponent + b.q_exponent, a.p_exponent + b.p_exponent)
    return segment, simd.to_bits(_doubtful(matrix_magnitude(g), limit))


@inline
def _normalized(a: _Segment) -> Any:
    """The segment with the sizes of its couplings in its exponents, and the lanes that fade."""
    if has_exponent(a.q[0]):
        return a, np.uint64(0)
    (q, q_exponent), (p, p_exponent) = normalized(a.q, a.q_exponent), normalized(a.p, a.p_exponent)
    segment = _Segment(a.left, a.right, q, p, q_exponent, p_exponent)
    return segment, simd.to_bits(_fades(q) | _fades(p))


@helper
def _joined_with_care(a: _Segment, b: _Segment, omega: Any, limit: float) -> Any:
    """`_joined` for segments of any length. A call is cheaper than compiling a copy."""
    segment, doubt = _joined(a, b, omega, limit, not has_exponent(a.q[0]))
    segment, fades = _normalized(segment)
    return segment, doubt | fades


@inline
def _columns_scaled(a: Any, g: Any) -> Any:
    """The product of a plain matrix and a diagonal one."""
    return scaled(g[0], a[0]), scaled(g[1], a[1]), scaled(g[0], a[2]), scaled(g[1], a[3])


@inline
def _times_plain(a: Any, b: Any) -> Any:
    return (
        scaled_add(a[0], b[0], scaled(a[1], b[2])),
        scaled_add(a[0], b[1], scaled(a[1], b[3])),
        scaled_add(a[2], b[0], scaled(a[3], b[2])),
        scaled_add(a[2], b[1], scaled(a[3], b[3])),
    )


@inline
def _with_diagonal(a: Any, d: Any) -> Any:
    return a[0] + d[0], a[1], a[2], a[3] + d[3]


@inline
def _first_step(rates: Floats, l: int, omega: Any, limit: float) -> Any:
    """Join bonds l and l + 1. This is half of all the joins, and its pivot is still diagonal."""
    a, b = _bond(rates, l, omega), _bond(rates, l + 1, omega)
    x, y = _bond(rates, l, zeros()), _bond(rates, l + 1, zeros())
    upper, _, _, lower = _with_omega(matrix_sum(a.right, b.left), omega)
    factor = -reciprocal(upper * lower)
    g = lower * factor, upper * factor
    from_left, from_right = _columns_scaled(x.q, g), _columns_scaled(y.p, g)
    left = _with_diagonal(_times_plain(from_left, x.p), a.left)
    right = _with_diagonal(_times_plain(from_right, y.q), b.right)
    q, p = _times_plain(from_left, y.q), _times_plain(from_right, x.p)
    size = magnitude(g[0]) + magnitude(g[1])
    return _Segment(left, right, q, p, zeros(), zeros()), simd.to_bits(_doubtful(size, limit))


@inline
def _block(rates: Floats, start: int, bonds: int, omega: Any, limit: float, room: Any) -> Any:
    """Join some bonds level by level, so that the joins need not wait for each other.

    They must be so few that their couplings cannot underflow.
    """
    (first, last, row), count, level, doubt = room, bonds // 2, 1, np.uint64(0)
    like = _bond(rates, 0, omega)
    for k in range(count):
        segment, lanes = _first_step(rates, start + 2 * k, omega, limit)
        simd.store(row, k * _SEGMENT, segment)
        doubt |= lanes
    while True:
        if start == 0:
            simd.store(first, level * _SEGMENT, simd.load_like(row, 0, like))
        if start + bonds == len(rates):
            final = simd.load_like(row, (count - 1) * _SEGMENT, like)
            simd.store(last, level * _SEGMENT + 1, final)
        if count == 1:
            segment, lanes = _normalized(simd.load_like(row, 0, like))
            return segment, level, doubt | lanes
        count, level = count // 2, level + 1
        for k in range(count):
            a = simd.load_like(row, 2 * k * _SEGMENT, like)
            b = simd.load_like(row, (2 * k + 1) * _SEGMENT, like)
            if is_extended(omega):
                segment, lanes = _joined_with_care(a, b, omega, limit)
            else:
                segment, lanes = _joined(a, b, omega, limit, False)
            simd.store(row, k * _SEGMENT, segment)
            doubt |= lanes


@helper
def _ends(rates: Floats, omega: Any, limit: float, block: int, room: Any) -> int:
    """Keep the first and the last segment of every level, each readable in lane 0."""
    (first, last, row, waiting), length, block = room, len(rates), min(block, len(rates))
    segment, level, doubt = _bond(rates, 0, omega), 0, np.uint64(0)
    for start in range(0, length, block):
        segment, level, lanes = _block(rates, start, block, omega, limit, (first, last, row))
        doubt |= lanes
        while (start >> level) & 1:
            before = simd.load_like(waiting, level * _SEGMENT, segment)
            segment, lanes = _joined_with_care(before, segment, omega, limit)
            doubt, level = doubt | lanes, level + 1
            if start + block == 1 << level:
                simd.store(first, level * _SEGMENT, segment)
            if start + block == length:
                simd.store(last, level * _SEGMENT + 1, segment)
        simd.store(waiting, level * _SEGMENT, segment)
    simd.store(first, level * _SEGMENT, segment)
    for step, live in _JOINS:
        after = simd.load_like(first, level * _SEGMENT + step, segment)
        segment, lanes = _joined_with_care(segment, after, omega, limit)
        doubt |= lanes & np.uint64(live)
        level += 1
        simd.store(first, level * _SEGMENT, segment)
        simd.store(last, level * _SEGMENT + 2 * step, segment)
    return doubt != 0


@helper
def _flow(layout: Layout, omega: Any, limit: float, out: Floats) -> bool:
    """Site 0's E, E~, P, Q and the two exponents at each iteration; true if in doubt.

    The paper mixes the two equations of a site after each step, so that D is diagonal again.
    `mixing` is the product of those steps, and E and E~ gain the mixed change in D.
    """
    (ahead, behind, block), room = layout, aligned_rows(5, _LEVELS * _SEGMENT)
    first, last, unused, row, waiting = room[0], room[1], room[2], room[3], room[4]
    doubt = _ends(ahead, omega, limit, block, (first, last, row, waiting))
    if len(behind):
        doubt |= _ends(behind, omega, limit, block, (unused, last, row, waiting))
    like = _bond(ahead, 0, omega)
    one, zero = lifted(omega, zeros() + 1.0), lifted(omega, zeros())
    mixing, before, energies = (one, zero, zero, one), (zero, zero, zero, zero), (zero, zero)
    for level in range(1, len(out)):
        right = simd.load_like(first, level * _SEGMENT, like)
        left = simd.load_like(last, level * _SEGMENT + LANES, like)
        shares = matrix_sum(left.right, right.left)
        gain = product(mixing, matrix_sum(shares, (-before[0], -before[1], -before[2], -before[3])))
        energies, before = (energies[0] + gain[0], energies[1] + gain[3]), shares
        d = _with_omega(shares, omega)
        mixed, g = product(mixing, d), _minus_inverse(d)
        doubt |= simd.lane(_doubtful(matrix_magnitude(g), limit), 0)
        mixing = product((-mixed[0], zero, zero, -mixed[3]), g)
        couplings = product(mixing, left.p), product(mixing, right.q)
        simd.store(out[level], 0, (left.p_exponent, right.q_exponent, energies, couplings))
    return doubt


@inline
def _real(like: Any, value: float) -> Any:
    return lifted(like, simd.splat(value, LANES))


@inline
def _complex(like: Any, value: complex) -> Complex:
    return Complex(_real(like, value.real), _real(like, value.imag))


@inline
def _double() -> Double:
    return Double(zeros(), zeros())


@kernel
def plain_real(layout: Layout, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(layout, _real(zeros(), omega.real), limit, out)


@kernel
def plain_complex(layout: Layout, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(layout, _complex(zeros(), omega), limit, out)


@kernel
def double_real(layout: Layout, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(layout, _real(_double(), omega.real), limit, out)


@kernel
def wide_real(layout: Layout, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(layout, _real(Wide(_double(), zeros()), omega.real), limit, out)


@kernel
def wide_complex(layout: Layout, omega: complex, limit: float, out: Floats) -> bool:
    return _flow(layout, _complex(Wide(_double(), zeros()), omega), limit, out)
