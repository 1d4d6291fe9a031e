"""The growth rate g(omega) of the scalar chain, by carrying a vector round the ring."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.scaling.arithmetic import LN2
from ensemble.physics.scaling.carrying import Carried, Cells, carry
from ensemble.physics.scaling.channel import Channels
from ensemble.physics.scaling.rings import Indices
from ensemble.physics.scaling.summary import Summary

_SMALL_PIVOT = 1e-3


def growth(channels: Channels, rows: Indices, omega: Complexes) -> Floats:
    """g for each cell (ring, frequency). The frequencies are all real, or none is."""
    g = np.empty(len(rows))
    for chosen, cells in recurrences(channels, rows, omega):
        lap = lap_of(cells, channels.sites)
        second = functools.partial(carry, cells.where(lap.turned))
        g[chosen] = lap.growth(channels, cells.rows, second)
    return g


def halving(diagonal: Floats, is_level: Any, sites: int, omega: Complexes) -> tuple[Any, Complexes]:
    """Which cells can take two sites in a step, and what takes the place of omega if they do.

    Where p + q is the same on every bond, every other D obeys a recurrence of the same form in
    (diagonal - omega)**2. It is not used for a very small pivot, which squaring would blur.
    """
    pivot = diagonal - omega
    square = (pivot.real**2 - pivot.imag**2) + 2j * (pivot.real * pivot.imag)
    return is_level & (np.abs(square) > _SMALL_PIVOT**2) & (sites % 2 == 0), square


def recurrences(channels: Channels, rows: Indices, omega: Complexes) -> Iterator[tuple[Any, Cells]]:
    """Yield the cells that take two sites in a step, and then the others, each with their mask."""
    sites, is_real = channels.sites, bool(omega[0].imag == 0)
    halves, square = halving(channels.first_diagonal[rows], channels.is_level[rows], sites, omega)
    stride = _stride(channels, omega)
    if halves.any():
        diagonal, coupling = channels.halved
        cells = Cells(diagonal, coupling, sites // 2, stride // 2, is_real, rows, square)
        yield halves, cells.where(halves)
    if not halves.all():
        cells = Cells(channels.diagonal, channels.coupling, sites, stride, is_real, rows, omega)
        yield ~halves, cells.where(~halves)


def _stride(summary: Summary, omega: Complexes) -> int:
    """Over how many sites a vector is unlikely to grow or shrink by more than a factor e**350."""
    shrinking = np.nan_to_num(-(summary.log_upper + summary.log_lower) / 2, posinf=3.5).max()
    growing = np.log(summary.largest_diagonal.max() + np.abs(omega).max() + 1)
    return max(2, int(350 / max(shrinking, growing, 1)))


def warm_up(sites: int) -> int:
    """Over how many sites at the ring's end a vector is carried before its lap. It is even."""
    return 2 * min(sites // 8, max(256, sites // 64))


def lap_of(cells: Cells, sites: int, counting: bool = False) -> "Lap":
    first = cells.steps - warm_up(sites) * cells.steps // sites
    x = carry(cells, unit_vectors(np.zeros(len(cells.rows), int)), first, counting).vector
    # A zero pivot at a zero coupling can wipe the vector out.
    x[0] += (x[0] == 0) & (x[1] == 0)
    return Lap(x, carry(cells, x, 0, counting))


class Lap:
    """A vector `start` for each cell, and what it has become at the `end` of one lap.

    A warm-up has turned it onto the ring's leading eigenvector, so that the lap gives the
    eigenvalue with no end effect. It is `ratio` times 2**end.exponent. Where the vector has
    `turned` all the same, a second vector is needed.
    """

    def __init__(self, start: Complexes, end: Carried) -> None:
        self.start, self.end, self._major = start, end, major_axis(start)
        x, u, each = start, end.vector, np.arange(start.shape[1])
        self.ratio = u[self._major, each] / x[self._major, each]
        one, other = x[0] * u[1], x[1] * u[0]
        self.turned = ~u.any(axis=0) | (np.abs(one - other) > 1e-9 * np.abs(one + other))

    def growth(
        self, summary: Summary, rows: Indices, second_lap: Callable[[Complexes], Carried]
    ) -> Floats:
        """g for each cell. `second_lap` takes a vector round for each cell that has turned."""
        with np.errstate(invalid="ignore", divide="ignore"):
            g = (np.log(np.abs(self.ratio)) + LN2 * self.end.exponent) / summary.sites
            g = np.maximum(g, (summary.log_upper + summary.log_lower)[rows] - g)
        if self.turned.any():
            g[self.turned] = summary.growth_from_trace(rows[self.turned], *self._trace(second_lap))
        return g

    def _trace(self, second_lap: Callable[[Complexes], Carried]) -> tuple[Complexes, Floats]:
        """The trace of the transfer matrix, by a lap of the unit vector least like the first."""
        x, major = self.start[:, self.turned], self._major[self.turned]
        each, minor = np.arange(len(major)), 1 - major
        v, exponent, _ = second_lap(unit_vectors(minor))
        second = v[minor, each] - v[major, each] * (x[minor, each] / x[major, each])
        return added(self.ratio[self.turned], self.end.exponent[self.turned], second, exponent)


def major_axis(vectors: Complexes) -> Any:
    """Which of its two components is the larger, for each vector."""
    sizes = np.abs(vectors)
    return (sizes[1] > sizes[0]).astype(np.intp)


def unit_vectors(directions: Any) -> Complexes:
    return np.eye(2, dtype=complex)[:, directions]


def added(one: Complexes, exponent: Floats, other: Complexes, second: Floats) -> tuple[Any, Floats]:
    """one * 2**exponent + other * 2**second, as a mantissa and an exponent."""
    exponent, second = np.where(one != 0, exponent, -1e18), np.where(other != 0, second, -1e18)
    top = np.maximum(exponent, second)
    return one * np.exp2(exponent - top) + other * np.exp2(second - top), top
