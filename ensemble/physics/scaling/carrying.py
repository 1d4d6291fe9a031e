"""Carrying a vector round a ring by the recurrence of its determinants, for many cells at once."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import by_type, kernel, tight
from ensemble.physics.scaling.arithmetic import (
    LANES,
    Complex,
    is_complex,
    lifted,
    magnitude,
    mul_add,
    normalizer,
    scaled,
    zeros,
)
from ensemble.physics.scaling.channel import vector_end
from ensemble.physics.scaling.rings import Indices

STREAMS = 4
"""How many vectors are carried at once, to hide the latency of a multiply-add."""

ROWS = 8
"""A stream's state has up to six rows for omega, the vector and the sign changes, then one for the
exponent, and one that marks the lanes which left the safe range."""

_SAFE = 2.0**600

Span = tuple[int, int, int]
"""The first step, the end of the ring, and the steps between rescalings."""


class Cells(NamedTuple):
    """D_l = (diagonal_l - omega) D_(l-1) - coupling_l D_(l-2), over `steps` values of l.

    Each cell has its ring in `rows`, and its frequency in `omega`. A vector is expected to stay in
    range for a `stride` of steps.
    """

    diagonal: Floats
    coupling: Floats
    steps: int
    stride: int
    is_real: bool
    rows: Indices
    omega: Complexes

    def where(self, chosen: Any) -> "Cells":
        return self._replace(rows=self.rows[chosen], omega=self.omega[chosen])


class Carried(NamedTuple):
    """(D_l, D_(l-1)) is `vector` * 2**`exponent`. On the way, D changed sign `changes` times."""

    vector: Complexes
    exponent: Floats
    changes: Any


def carry(cells: Cells, vector: Complexes, first: int = 0, counting: bool = False) -> Carried:
    """Carry `vector` from step `first` to the ring's end, and count sign changes if asked.

    Cells that come near under- or overflow between two rescalings go again, at a shorter stride.
    """
    run = _carry_counting if counting else _carry_real if cells.is_real else _carry_complex
    result, span = np.array(vector, order="C"), (first, cells.steps, cells.stride)
    count = len(cells.rows)
    exponent, changes, unsafe = np.empty(count), np.empty(count, np.int64), np.empty(count, bool)
    room = np.zeros((STREAMS, ROWS, LANES)), np.empty((STREAMS, LANES), np.intp)
    run(*cells[:2], cells.rows, cells.omega, (result, exponent, changes, unsafe, *room), span)
    if cells.stride > 1 and unsafe.any():
        shorter = cells.where(unsafe)._replace(stride=-(-cells.stride // 12))
        again = carry(shorter, vector[:, unsafe], first, counting)
        result[:, unsafe], exponent[unsafe], changes[unsafe] = again
    return Carried(result, exponent, changes)


@tight
def _count_change(changes: Any, before: Any, now: Any) -> Any:
    return changes + (
        (simd.reinterpret(before, np.uint64) ^ simd.reinterpret(now, np.uint64)) >> 63
    )


@tight
def _count_nothing(changes: Any, before: Any, now: Any) -> Any:
    return changes


_counted = by_type(lambda kind: _count_change if isinstance(kind, simd.Vector) else _count_nothing)


@tight
def _of_one_ring(tables: Any, row: int, l: int) -> Any:
    return simd.splat(tables[0][row, l], LANES), simd.splat(tables[1][row, l], LANES)


@tight
def _of_rings_abreast(tables: Any, row: int, l: int) -> Any:
    index = l * np.uint64(LANES)
    return simd.load(tables[0], index, LANES), simd.load(tables[1], index, LANES)


@tight
def _halved_abreast(tables: Any, row: int, l: int) -> Any:
    like = zeros(), zeros(), zeros()
    before, one, other = simd.load_like(tables[0], l * np.uint64(2 * LANES), like)
    return one + other, one * before


_diagonal_and_coupling = by_type(
    lambda tables: (
        _halved_abreast
        if len(tables) == 1
        else (_of_rings_abreast if tables[0].ndim == 1 else _of_one_ring)
    )
)


@tight
def _step(stream: Any, tables: Any, row: int, l: int) -> Any:
    """Advance a stream, which is (omega, D_l, D_(l-1), sign changes), by one step."""
    (omega, now, before, changes), (diagonal, coupling) = (
        stream,
        _diagonal_and_coupling(tables, row, l),
    )
    new = mul_add(lifted(omega, diagonal) - omega, now, -scaled(before, coupling))
    return omega, new, now, _counted(changes, now, new)


@tight
def _rescaled(stream: Any, state: Floats, k: int) -> Any:
    """Move the size of a stream into its exponent, and mark the lanes that left the safe range."""
    omega, now, before, changes = stream
    size = magnitude(now) + magnitude(before)
    factor, shift = normalizer(size)
    exponent, unsafe = simd.load_like(state, (k * ROWS + 6) * LANES, (size, size))
    unsafe = simd.where((size > 1 / _SAFE) & (size < _SAFE), unsafe, 1.0)
    simd.store(state, (k * ROWS + 6) * LANES, (exponent + shift, unsafe))
    return omega, scaled(now, factor), scaled(before, factor), changes


@tight
def advance(tables: Any, rows: Any, state: Floats, span: Span, like: Any) -> None:
    """Carry the four streams in `state` over a span of their rings.

    The `tables` are diagonals and couplings, with a row for each ring or else with rings abreast.
    Or they are only the couplings of rings abreast, from one bond early, to be halved on the way.
    """
    first, steps, stride = span
    r0, r1, r2, r3 = rows
    size = ROWS * LANES
    s0, s1 = simd.load_like(state, 0, like), simd.load_like(state, size, like)
    s2, s3 = simd.load_like(state, 2 * size, like), simd.load_like(state, 3 * size, like)
    for start in range(first, steps, stride):
        for l in range(np.uint64(start), np.uint64(min(start + stride, steps))):
            s0, s1 = _step(s0, tables, r0, l), _step(s1, tables, r1, l)
            s2, s3 = _step(s2, tables, r2, l), _step(s3, tables, r3, l)
        s0, s1 = _rescaled(s0, state, 0), _rescaled(s1, state, 1)
        s2, s3 = _rescaled(s2, state, 2), _rescaled(s3, state, 3)
    simd.store(state, 0, s0)
    simd.store(state, size, s1)
    simd.store(state, 2 * size, s2)
    simd.store(state, 3 * size, s3)


@tight
def _carry_all(
    d: Floats, c: Floats, rows: Indices, omega: Complexes, arrays: Any, span: Span, like: Any
) -> None:
    """Deal the cells into streams, each of one ring, and carry `vector` in place.

    `like` has the type of a stream.
    """
    count, parts = len(rows), 1 + is_complex(like[0])
    (vector, exponent, changes, unsafe, state, cells), end = arrays, 0
    while end < count:
        for k in range(STREAMS):
            first = min(end, count - 1)
            end = vector_end(rows, first)
            for i in range(LANES):
                cell = cells[k, i] = min(first + i, end - 1)
                state[k, 3, i] = 0.0
                for j, number in enumerate((omega[cell], vector[0, cell], vector[1, cell])):
                    state[k, parts * j + parts - 1, i] = number.imag
                    state[k, parts * j, i] = number.real
                state[k, 6, i] = state[k, 7, i] = 0.0
        r0, r1, r2, r3 = rows[cells[0, 0]], rows[cells[1, 0]], rows[cells[2, 0]], rows[cells[3, 0]]
        # Streams on one ring get a loop of their own, which loads each site once.
        if r0 == r3:
            advance((d, c), (r0, r0, r0, r0), state, span, like)
        else:
            advance((d, c), (r0, r1, r2, r3), state, span, like)
        for n in range(STREAMS * LANES):
            k, i = n // LANES, n % LANES
            cell = cells[k, i]
            for j in range(2):
                imaginary = state[k, 2 * j + 3, i] if parts == 2 else 0.0
                vector[j, cell] = complex(state[k, parts * (j + 1), i], imaginary)
            exponent[cell], unsafe[cell] = state[k, 6, i], state[k, 7, i] != 0
            changes[cell] = np.float64(state[k, 3, i]).view(np.int64)


@kernel
def _carry_real(d: Floats, c: Floats, rows: Indices, omega: Any, arrays: Any, span: Span) -> None:
    _carry_all(d, c, rows, omega, arrays, span, (zeros(), zeros(), zeros(), ()))


@kernel
def _carry_complex(
    d: Floats, c: Floats, rows: Indices, omega: Any, arrays: Any, span: Span
) -> None:
    zero = Complex(zeros(), zeros())
    _carry_all(d, c, rows, omega, arrays, span, (zero, zero, zero, ()))


@kernel
def _carry_counting(
    d: Floats, c: Floats, rows: Indices, omega: Any, arrays: Any, span: Span
) -> None:
    like = zeros(), zeros(), zeros(), simd.splat(np.uint64(0), LANES)
    _carry_all(d, c, rows, omega, arrays, span, like)
