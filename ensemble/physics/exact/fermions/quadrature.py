"""Steady spin correlations as an integral over frequency, one stretch of the chain at a time."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.exact.fermions import frozen_spins, resolvent
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins

TOLERANCE = 1e-11
"""The largest change from one rule to the next, and the largest defect of the sum rule."""

_NODES = (24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
_MOST_WORK = 4e9
_FAINT = 1e-14**2
# Given this loss, a frozen spin is a peak in frequency so narrow that one node at 0 holds it all.
_FROZEN_LOSS = 1e-100
_FROZEN_RULE = np.zeros((2, resolvent.LANES))
_FROZEN_RULE[1, 0] = _FROZEN_LOSS / 2


@functools.cache
def rule(nodes: int) -> Floats:
    """Frequencies and weights for (1/π) ∫ dω over ω > 0.

    This is the midpoint rule in the mean of arctan(ω/c) over scales c, which converges
    geometrically for relaxation rates among those scales. Longer rules reach slower ones.
    """
    octaves = 0.37 * nodes**0.75
    count = math.ceil(octaves)
    scales = 2.0 ** (0.75 - octaves * (np.arange(count) + 0.5) / count)
    angles = (np.arange(nodes) + 0.5) * (np.pi / 2 / nodes)
    omega, factor = np.full(nodes, 2.0 ** (-octaves / 2)), octaves + 32
    while factor > 0.25:
        factor /= 2
        omega *= 2.0 ** (factor * np.sign(angles - np.arctan(omega[:, None] / scales).mean(axis=1)))
    for _ in range(7):
        slope = (scales / (omega[:, None] ** 2 + scales**2)).mean(axis=1)
        omega += (angles - np.arctan(omega[:, None] / scales).mean(axis=1)) / slope
    return np.array([omega, 1 / (2 * nodes * slope)])


@kernel
def _range(carry: Floats, first: int, stop: int) -> float:
    """How far along `carry` signals from the given spins go, or inf if one leaves the window."""
    end, power, farthest = first, 1.0, 0
    for start in range(first, stop):
        while power > _FAINT:
            if end == len(carry):
                return math.inf
            power *= max(carry[end], _FAINT)
            end += 1
        farthest = max(farthest, end - start)
        power /= max(carry[start], _FAINT)
    return float(farthest)


class SteadyLine:
    """The steady state of an open chain, or of a ring that no signal goes round.

    `signs` are the initial means of 1 - 2n. The margin around each stretch only ever grows.
    """

    def __init__(self, spins: Spins, signs: Floats) -> None:
        self.spins, self.signs, self.margin = spins, signs, 128

    @functools.cached_property
    def _has_absorbing_stretch(self) -> bool:
        return self.spins.zero_modes() > int((self.spins.diagonal == 0).sum())

    def bands(self, width: int) -> Iterator[Floats]:
        """The bands of successive stretches of sites, each with the row of its last spin too."""
        start = 0
        while start < self.spins.sites:
            size = min(max(4096, 8 * self.margin), max(16, 2**23 // width))
            stop = min(start + size, self.spins.sites)
            yield self.band(start, stop + 1, width)
            start = stop

    def band(self, start: int, stop: int, width: int) -> Floats:
        """<s_i s_(i+r)> for i from `start` to `stop` and r from 0 to `width`."""
        before = None
        for nodes in _NODES:
            # No rule converges for an absorbing stretch. Checking sooner would slow the usual case.
            if nodes > 64 and self._has_absorbing_stretch:
                raise OutOfReach("part of the chain ends in an absorbing state")
            band, rows, first = self._estimate(start, stop, width, nodes)
            if not np.isfinite(band).all():
                break
            if before is not None:
                before[:, 0] = 1
                if np.abs(band - before).max() <= TOLERANCE:
                    return self._finished(band, rows, start, first)
            before = band
        raise OutOfReach("the chain has modes too slow, or too weakly damped, to integrate over")

    def _finished(self, band: Floats, rows: Floats, start: int, first: int) -> Floats:
        np.negative(band, out=band)
        band[:, 0] = 1
        if not rows.any(axis=0).all():
            signs = self.signs.take(start - first + np.arange(rows.shape[1]), mode="wrap")
            frozen_spins.add_memory(rows, signs, first, band)
        return band

    def _estimate(
        self, start: int, stop: int, width: int, nodes: int
    ) -> tuple[Floats, Floats, int]:
        """One rule's sums, the window that proves wide enough, and the place of `start` in it."""
        sites, span = self.spins.sites, stop - start + width
        while True:
            before = after = self.margin
            if not self.spins.is_ring:
                before = min(before, max(0, start) + 1)
                after = min(after, max(0, sites - start - span) + 2)
            rows = self.spins.window(start - before, start + span + after)
            if nodes * (rows.shape[1] + (stop - start) * width / 6) > _MOST_WORK:
                raise OutOfReach("the chain's correlations reach too far to integrate over")
            sums, carry = _integrate(rows, nodes, before, stop - start, width)
            reach = _range(carry[0, ::-1].copy(), after, after + span)
            reach += _range(carry[1], before, before + span)
            if reach + width <= sites or (reach < math.inf and not self.spins.is_ring):
                return sums, rows, before
            if reach < math.inf or self.margin > sites:
                raise OutOfReach("the chain's correlations reach all the way round the ring")
            self.margin *= 3


def _integrate(rows: Floats, nodes: int, *where: int) -> tuple[Floats, Floats]:
    is_frozen, frequencies = ~rows.any(axis=0), rule(nodes)
    if is_frozen.any():
        rows = rows.copy()
        rows[2, is_frozen] = _FROZEN_LOSS
        frequencies = np.hstack([frequencies, _FROZEN_RULE])
    return resolvent.integrate(rows, frequencies, *where)
