"""The growth rate g(omega) of the scalar chain, by carrying a vector round the ring."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.scaling.carrying import Cells, carry
from ensemble.physics.scaling.channel import Channels, Indices
from ensemble.physics.scaling.scanning import LN2

_SMALL_PIVOT = 1e-3


def growth(channels: Channels, rows: Indices, omega: Complexes) -> Floats:
    """g for each cell (ring, frequency). The frequencies are all real, or none is."""
    g = np.empty(len(rows))
    for chosen, cells in recurrences(channels, rows, omega):
        g[chosen] = Lap(channels, cells).growth()
    return g


def recurrences(channels: Channels, rows: Indices, omega: Complexes) -> Iterator[tuple[Any, Cells]]:
    """Yield the cells that can take two sites in a step, and then the others, each with their mask.

    Where p + q is the same on every bond, every other D obeys a recurrence of the same form in
    (diagonal - omega)**2. It is not used for a very small pivot, which squaring would blur.
    """
    sites, is_real = channels.sites, bool(omega[0].imag == 0)
    pivot = channels.first_diagonal[rows] - omega
    halves = channels.is_level[rows] & (np.abs(pivot) > _SMALL_PIVOT) & (sites % 2 == 0)
    if halves.any():
        diagonal, coupling = channels.halved
        yield halves, Cells(diagonal, coupling, sites // 2, is_real, rows, pivot**2).where(halves)
    if not halves.all():
        cells = Cells(channels.diagonal, channels.coupling, sites, is_real, rows, omega)
        yield ~halves, cells.where(~halves)


class Lap:
    """A vector `start` for each cell, and what it has become at the `end` of one lap.

    A warm-up over the last sites turns it onto the ring's leading eigenvector, so that the lap
    gives the eigenvalue with no end effect. It is `ratio` times 2**end.exponent. Where the vector
    has `turned` all the same, a second vector is needed.
    """

    def __init__(self, channels: Channels, cells: Cells, counting: bool = False) -> None:
        self.channels, self.cells, steps = channels, cells, cells.steps
        warm_up = min(steps // 4, max(256, steps // 32))
        x = carry(cells, unit_vectors(np.zeros(len(cells.rows), int)), steps - warm_up, counting)[0]
        # A zero pivot at a zero coupling can wipe the vector out.
        x[0] += (x[0] == 0) & (x[1] == 0)
        self.start, self.end = x, carry(cells, x, 0, counting)
        u, each, self._major = self.end.vector, np.arange(x.shape[1]), np.abs(x).argmax(axis=0)
        self.ratio = u[self._major, each] / x[self._major, each]
        one, other = x[0] * u[1], x[1] * u[0]
        self.turned = ~u.any(axis=0) | (np.abs(one - other) > 1e-9 * np.abs(one + other))

    def growth(self) -> Floats:
        channels, rows = self.channels, self.cells.rows
        with np.errstate(invalid="ignore", divide="ignore"):
            g = (np.log(np.abs(self.ratio)) + LN2 * self.end.exponent) / channels.sites
            g = np.maximum(g, (channels.log_upper + channels.log_lower)[rows] - g)
        if self.turned.any():
            g[self.turned] = channels.growth_from_trace(rows[self.turned], *self._trace())
        return g

    def _trace(self) -> tuple[Complexes, Floats]:
        """The trace of the transfer matrix, for the cells whose vector turned.

        It takes a second lap, from the unit vector that is least like the first.
        """
        x, major = self.start[:, self.turned], self._major[self.turned]
        each, minor = np.arange(len(major)), 1 - major
        v, exponent, _ = carry(self.cells.where(self.turned), unit_vectors(minor))
        second = v[minor, each] - v[major, each] * (x[minor, each] / x[major, each])
        return added(self.ratio[self.turned], self.end.exponent[self.turned], second, exponent)


def unit_vectors(directions: Any) -> Complexes:
    return np.eye(2, dtype=complex)[:, directions]


def added(one: Complexes, exponent: Floats, other: Complexes, second: Floats) -> tuple[Any, Floats]:
    """one * 2**exponent + other * 2**second, as a mantissa and an exponent."""
    exponent, second = np.where(one != 0, exponent, -1e18), np.where(other != 0, second, -1e18)
    top = np.maximum(exponent, second)
    return one * np.exp2(exponent - top) + other * np.exp2(second - top), top
