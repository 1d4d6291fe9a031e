"""The growth rate g(omega) of the scalar chain, by b = 2 decimation.

Eliminating every other site joins the stretches between kept sites in pairs. A stretch acts on
its two ends through a coupling and two self-energies, all with one denominator: the determinant
of the eliminated sites. Keeping that denominator apart leaves four polynomials that join like a
2 x 2 matrix, so that nothing is divided and a zero pivot is harmless.
"""

from typing import Any

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline, kernel
from ensemble.physics.scaling.arithmetic import LANES, Complex, lifted, normalized, product, zeros
from ensemble.physics.scaling.channel import Channels, vector_end
from ensemble.physics.scaling.rings import Indices

_STRETCH = 9 * LANES
"""The number of doubles that one complex matrix and its exponent take."""


def growth(channels: Channels, rows: Indices, omega: Complexes) -> Floats:
    """g for each cell (ring, frequency). The frequencies are all real, or none is."""
    decimate = _decimate_real if omega[0].imag == 0 else _decimate_complex
    trace, exponent = decimate(channels.diagonal, channels.coupling, channels.sites, rows, omega)
    return channels.growth_from_trace(rows, trace, exponent)


@inline
def _site(diagonal: float, coupling: float, omega: Any) -> Any:
    pivot = lifted(omega, simd.splat(diagonal, LANES)) - omega
    across = lifted(omega, simd.splat(-coupling, LANES))
    one, zero = lifted(omega, simd.splat(1.0, LANES)), lifted(omega, zeros())
    return normalized((pivot, across, one, zero), zeros())


@inline
def _joined(left: Any, right: Any) -> Any:
    return normalized(product(right[0], left[0]), left[1] + right[1])


@inline
def _ring(d: Floats, c: Floats, sites: int, omega: Any, waiting: Floats) -> Any:
    """Join the whole ring into one stretch.

    That is done depth first, so at most one unpaired stretch waits at each level.
    """
    stretch, depth = _site(0.0, 0.0, omega), 0
    for l in range(sites):
        stretch = _site(d[l], c[l], omega)
        unpaired = l if l + 1 < sites else -1
        while unpaired & 1 and depth:
            depth -= 1
            unpaired >>= 1
            stretch = _joined(simd.load_like(waiting, depth * _STRETCH, stretch), stretch)
        simd.store(waiting, depth * _STRETCH, stretch)
        depth += 1
    return stretch


@inline
def _decimate(d: Floats, c: Floats, sites: int, rows: Indices, omega: Complexes, zero: Any) -> Any:
    """Each cell's trace, as a mantissa and an exponent."""
    trace, exponent = np.empty(len(rows), np.complex128), np.empty(len(rows))
    waiting, lanes, first = np.empty(64 * _STRETCH), np.zeros((2, LANES)), 0
    while first < len(rows):
        end, row = vector_end(rows, first), rows[first]
        for i in range(end - first):
            lanes[0, i], lanes[1, i] = omega[first + i].real, omega[first + i].imag
        matrix, shift = _ring(d[row], c[row], sites, simd.load_like(lanes, 0, zero), waiting)
        simd.store(lanes, 0, matrix[0] + matrix[3])
        for i in range(end - first):
            trace[first + i] = complex(lanes[0, i], lanes[1, i])
            exponent[first + i] = simd.lane(shift, i)
        first = end
    return trace, exponent


@kernel
def _decimate_real(d: Floats, c: Floats, sites: int, rows: Indices, omega: Complexes) -> Any:
    return _decimate(d, c, sites, rows, omega, zeros())


@kernel
def _decimate_complex(d: Floats, c: Floats, sites: int, rows: Indices, omega: Complexes) -> Any:
    return _decimate(d, c, sites, rows, omega, Complex(zeros(), zeros()))
