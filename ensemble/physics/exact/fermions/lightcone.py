"""Time evolution of a long chain, within the distance that signals are shown to travel.

Time passes in Poisson steps of T = 1 - M/rate, whose rows have absolute sums of at most 1, so
an error never grows. The rows of the powers of T say how far and how long anything matters.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline, kernel
from ensemble.physics.exact.evolution import most_steps, poisson_weights
from ensemble.physics.exact.fermions.quadrature import SteadyLine
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.exact.fermions.starts import Start

_STRETCH, _BUNCH, _LANES = 2048, 32, 8
_WIDEST, _LONGEST = 3000, 100_000
_NEGLIGIBLE, _SETTLED = 1e-16, 1e-12


@dataclasses.dataclass(frozen=True)
class _Cone:
    """In `steps` steps, the sites from `start` to `stop` feel `left` and `right` more spins."""

    start: int
    stop: int
    left: int
    right: int
    steps: int


@inline
def _spread(step: Floats, rows: Floats, low: int, high: int) -> bool:
    """Multiply eight rows, which are 0 outside low to high, by T. True if all that is left of
    them rests on frozen spins."""
    before = moving = simd.splat(0.0, _LANES)
    here = before
    for k in range(low - 1, high + 2):
        after = simd.load(rows, (k + 1) * _LANES, _LANES)
        new = here * step[0, k] + after * step[1, k + 1] + before * step[2, k - 1]
        simd.store(rows, k * _LANES, new)
        moving += abs(new) * step[3, k]
        before, here = here, after
    return simd.to_bits(moving > _SETTLED) == 0


@inline
def _trim(rows: Floats, k: int) -> bool:
    if simd.to_bits(abs(simd.load(rows, k * _LANES, _LANES)) > _NEGLIGIBLE):
        return False
    simd.store(rows, k * _LANES, simd.splat(0.0, _LANES))
    return True


@kernel
def _extent(
    step: Floats, first: int, count: int, steps: int, widest: int, work_limit: float
) -> tuple[int, int, int]:
    """How far the rows of the powers of T extend, and when they settle, or -1 beyond the limits."""
    rows = np.zeros(step.shape[1] * _LANES)
    left = right = needed = 0
    for start in range(first, first + count, _LANES):
        low, high = start, start + _LANES - 1
        for lane in range(_LANES):
            rows[(start + lane) * _LANES + lane] = 1.0
        for n in range(1, steps + 1):
            settled = _spread(step, rows, low, high)
            low, high = low - 1, high + 1
            while low < high and _trim(rows, low):
                low += 1
            while low < high and _trim(rows, high):
                high -= 1
            left, right = max(left, start + _LANES - 1 - low), max(right, high - start)
            needed = max(needed, n)
            if left + right > widest or n > _LONGEST or n * (left + right) > work_limit:
                return left, right, -1
            if settled:
                break
        rows[low * _LANES : (high + 1) * _LANES] = 0.0
    return left, right, needed


@inline
def _accumulate(weights: Floats, values: Floats, out: Floats) -> None:
    for t in range(len(weights)):
        weight, row = weights[t], out[t]
        if weight != 0:
            for i in range(len(row)):
                row[i] += weight * values[i]


@inline
def _at(array: Floats, row: int, column: int) -> Any:
    return simd.load(array, row * array.shape[1] + column, _LANES)


@inline
def _step_pairs(step: Floats, old: Floats, new: Floats) -> None:
    """One step of the pair correlations, where old[r, i] is <s_i s_(i+r)>.

    Either of the two spins takes the step, with the chance 1/2.
    """
    size = old.shape[1]
    for r in range(1, len(old) - 1):
        for i in range(1, size - r - _LANES, _LANES):
            j = i + r
            stays = (_at(step, 0, i) + _at(step, 0, j)) * _at(old, r, i)
            nearer = _at(step, 2, i) * _at(old, r - 1, i + 1) + _at(step, 1, j) * _at(old, r - 1, i)
            apart = _at(step, 1, i) * _at(old, r + 1, i - 1) + _at(step, 2, j) * _at(old, r + 1, i)
            simd.store(new, r * size + i, 0.5 * (stays + nearer + apart))


@inline
def _step_columns(step: Floats, start: int, old: Floats, new: Floats) -> None:
    """Multiply many vectors by T, where old[k, i] is entry start + i + k of vector i."""
    for k in range(1, len(old) - 1):
        for i in range(0, _BUNCH, _LANES):
            j = start + i + k
            moved = _at(step, 1, j) * _at(old, k - 1, i) + _at(step, 2, j) * _at(old, k + 1, i)
            simd.store(new, k * _BUNCH + i, _at(step, 0, j) * _at(old, k, i) + moved)


@kernel
def _evolve_pairs(
    step: Floats, old: Floats, new: Floats, weights: Floats, first: int, out: Floats
) -> None:
    """Sum the pair correlations over steps with `weights`.

    The result `out` is over (distance less 1, time, spin from `first`).
    """
    for n in range(len(weights)):
        if n:
            _step_pairs(step, old, new)
            old, new = new, old
        for r in range(len(out)):
            _accumulate(weights[n], old[r + 1, first:], out[r])


@kernel
def _evolve_columns(
    step: Floats, bunches: Floats, spare: Floats, weights: Floats, first: int, out: Floats
) -> None:
    """Sum the entries `first` and `first` + 1 of the vectors over steps, with `weights`."""
    for bunch in range(len(bunches)):
        old, new = bunches[bunch], spare[bunch]
        for n in range(len(weights)):
            if n:
                _step_columns(step, bunch * _BUNCH, old, new)
                old, new = new, old
            for k in range(2):
                _accumulate(weights[n], old[first + k], out[bunch, k])


class LightCone:
    """Evolves a chain stretch by stretch. Each site may cost `work_limit` steps times spins."""

    def __init__(self, spins: Spins, work_limit: float) -> None:
        self.spins, self.work_limit = spins, work_limit
        # Some chance of resting in each step makes the powers of T settle when the chain does.
        self.rate = 1.25 * max(0.5, spins.diagonal.max())

    def _step(self, start: int, stop: int) -> Floats:
        """T's diagonal, lower and upper entries, and 1 for each spin that is not frozen."""
        rows = self.spins.window(start, stop) / self.rate
        return np.array([1 - np.abs(rows).sum(axis=0), -rows[0], -rows[1], rows.any(axis=0)])

    def _cones(self, time: float, extra: int = 0) -> Iterator[_Cone]:
        """The cones of successive stretches, with room for `extra` spins beyond each."""
        sites, steps = self.spins.sites, min(most_steps(self.rate * time), _LONGEST + 1)
        widest = min(_WIDEST, sites - 3 - extra) if self.spins.is_ring else _WIDEST
        margin = max(0, min(steps, widest)) + 2 * _LANES
        for start in range(0, sites, _STRETCH):
            stop = min(start + _STRETCH, sites)
            step = self._step(start - margin, stop + margin + extra)
            cone = _extent(
                step, margin, stop - start + 1 + extra, steps, widest, float(self.work_limit)
            )
            if cone[2] < 0:
                raise OutOfReach("the chain is still relaxing, over long distances, at that time")
            yield _Cone(start, stop, *cone)

    def profiles(self, initial: Start, times: Floats) -> Iterator[Floats]:
        """<n> by time and site, for successive stretches."""
        return ((1 - pairs[0]) / 2 for pairs in self._pairs(initial, times, averaged=False))

    def mean_pairs(self, initial: Start, times: Floats) -> Iterator[Floats]:
        """<s_i s_(i+1)> and <s_i s_(i+2)>, averaged from time 0 up to each time.

        They are over (distance, time, i), for successive stretches, each with one more i.
        """
        return self._pairs(initial, times, averaged=True)

    def _pairs(self, initial: Start, times: Floats, averaged: bool) -> Iterator[Floats]:
        extra = int(averaged)
        for cone in self._cones(times.max(), extra):
            start, stop = cone.start - cone.left - 1, cone.stop + cone.right + 2 + _LANES + extra
            band = initial.band(start, stop, cone.left + cone.right + 3 + extra)
            band[-1] = 0
            # Once two spins have taken this many steps together, each of them has taken enough to
            # settle.
            enough = math.ceil((4 + math.sqrt(16 + 2 * cone.steps)) ** 2)
            means = 2 * self.rate * times
            weights = poisson_weights(means, min(enough, most_steps(means.max())), averaged)
            out = np.zeros((1 + extra, len(times), cone.stop - cone.start + extra))
            step = self._step(start, stop)
            _evolve_pairs(step, band, band.copy(), weights.T.copy(), cone.left + 1, out)
            yield out

    def covariance(self, steady: SteadyLine, lags: Floats) -> Floats:
        """The mean over sites of <n(lag) n(0)> - <n>² in the steady state."""
        total = np.zeros(len(lags))
        for cone in self._cones(lags.max()):
            reach = max(cone.left, cone.right) + 1
            band = steady.band(cone.start - reach, cone.stop + 1, reach)
            weights = poisson_weights(self.rate * lags, cone.steps).T.copy()
            step = self._step(cone.start - cone.left - 1, cone.stop + cone.right + 2 + _BUNCH)
            count = cone.stop - cone.start
            spin = reach + np.minimum(np.arange(count + -count % _BUNCH), count - 1)
            u, v = (_evolved(step, band, spin, side, cone, weights)[..., :count] for side in (0, 1))
            total += (v[0] * u[1] - u[0] * v[1]).sum(axis=1)
        return total / (4 * self.spins.sites)


def _evolved(
    step: Floats, band: Floats, spin: NDArray[np.int64], side: int, cone: _Cone, weights: Floats
) -> Floats:
    """Each site's vector u (`side` 0) or v (`side` 1), evolved and read at its two spins."""
    offset = np.arange(-cone.left, cone.right + 2)[:, None]
    columns = np.zeros((len(offset) + 2, len(spin)))
    columns[1:-1] = band[spin + np.minimum(offset, side), np.abs(offset - side)]
    columns[cone.left + 2 :] *= -1
    # A few sites are taken at a time, so that their whole evolution stays in the fastest cache.
    bunches = columns.reshape(len(columns), -1, _BUNCH).transpose(1, 0, 2).copy()
    out = np.zeros((len(bunches), 2, weights.shape[1], _BUNCH))
    _evolve_columns(step, bunches, bunches.copy(), weights, cone.left + 1, out)
    return out.transpose(1, 2, 0, 3).reshape(2, weights.shape[1], -1)
