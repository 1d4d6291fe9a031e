"""Any free-fermion chain of moderate length, by doubling its dense propagator in time.

With A the antisymmetric matrix of correlations, A(t) = B + E A(0) E^T and E = exp(-M t). Neither
a gap nor a unique steady state is needed, and slow rates keep their relative accuracy.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ensemble.physics.chain import Floats
from ensemble.physics.exact import evolution
from ensemble.physics.exact.evolution import flush, product
from ensemble.physics.exact.fermions.spins import OutOfReach, Spins
from ensemble.physics.exact.fermions.starts import Start

_ONE = np.ones(1)

Propagator = tuple[Floats, Floats]
"""The propagator E, and for each of its rows, 1 less the sum of the absolute values."""


def sectors(spins: Spins, initial: Start) -> Iterator[tuple[float, "Sector"]]:
    """The chance of each parity that a ring can start with, and its sector.

    An open chain has one sector.
    """
    if not spins.is_ring:
        yield 1.0, Sector(spins, 0, np.triu(initial.inside(spins.sites + 1), 1))
        return
    inside, outside = initial.inside(spins.sites), initial.outside()
    for parity in (1, -1):
        # Dividing by a smaller chance would only magnify rounding.
        if (chance := (1 + parity * initial.signs.prod()) / 2) > 1e-14:
            start = np.triu(inside + parity * outside, 1) / (2 * chance)
            yield chance, Sector(spins, parity, start)


class Sector:
    """A ring of one parity, or an open chain, with the upper triangle of its initial A."""

    def __init__(self, spins: Spins, parity: int, start: Floats) -> None:
        self.spins, self.parity, self.start = spins, parity, start - start.T
        self.size = len(start)
        self.site = np.arange(spins.sites)
        self.next = (self.site + 1) % self.size
        self.twist = np.where(self.next == 0, -parity, 1)
        lower, upper, _ = spins.rows
        self.links = (
            np.r_[self.site, self.next],
            np.r_[self.next, self.site],
            -np.r_[self.twist * upper[self.site], self.twist * lower[self.next]],
        )
        self.stay = 1 - spins.diagonal
        self.step = self._sparse(*self.links, self.stay)
        self.source = np.zeros_like(start)
        self.source[self.site, self.next] = self.twist * (upper[self.site] + lower[self.next])
        self.source = self.source - self.source.T
        self._furthest: tuple[Floats, Floats, Floats] | None = None

    @staticmethod
    def _sparse(i: Floats, j: Floats, values: Floats, diagonal: Floats) -> scipy.sparse.csr_array:
        k = np.arange(len(diagonal))
        places = np.concatenate([i, k]), np.concatenate([j, k])
        return scipy.sparse.csr_array((np.concatenate([values, diagonal]), places))

    def _step_pairs(self, a: Floats) -> Floats:
        moved = self.step @ a
        return (moved - moved.T - self.source) / 2

    def _first_walk(self) -> tuple[Floats, Floats, Floats]:
        """The chances, after a unit of time, that spin i is a copy of spin j, that it is the
        opposite, and that it is neither."""
        (i, j, values), n = self.links, self.size
        flip = n * (values < 0)
        k, lost = np.arange(2 * n), np.full(2 * n, 2 * n)
        walk = self._sparse(
            np.concatenate([i, i + n, k]),
            np.concatenate([j + flip, j + n - flip, lost]),
            np.concatenate([np.abs(values), np.abs(values), *[self.spins.rows[2]] * 2]),
            np.concatenate([self.stay, self.stay, _ONE]),
        )
        ends = np.eye(2 * n + 1, n + 1)
        ends[n, n], ends[-1, n] = 0, 1
        (chances,) = evolution.poisson_mixtures(walk.dot, ends, _ONE)
        return chances[:n, :n], chances[n:-1, :n], chances[:n, n]

    def _propagators(self, start: Propagator | None = None) -> Iterator[Propagator]:
        """E over 1, 2, 4, ... units of time, until no pair of modes is left to decay."""
        lasting = max(1, self.spins.zero_modes())
        e, lost = start or _cancelled(*self._first_walk())
        yield e, lost
        for _ in range(evolution.MOST_DOUBLINGS):
            before, (e, lost) = e, _squared(e, lost)
            yield e, lost
            if e.trace() < lasting + 0.5 and np.abs(e - before).sum(axis=1).max() < 1e-9:
                return
        raise OutOfReach("the slowest relaxation takes over 1e130 times as long as the fastest")

    def _levels(self, resume: bool = False) -> Iterator[tuple[Floats, Floats]]:
        """E and B over 1, 2, 4, ...

        units of time. With `resume`, it goes on from the last one reached.
        """
        if resume and self._furthest:
            start, b = self._furthest[:2], self._furthest[2]
        else:
            start, zero = None, np.zeros_like(self.start)
            (b,) = evolution.poisson_mixtures(self._step_pairs, zero, 2 * _ONE)
        level = None
        for e, lost in self._propagators(start):
            level = e, (b if level is None else _apply(level, level[1]))
            self._furthest = e, lost, level[1]
            yield level

    def steady(self) -> Floats:
        """The matrix A of correlations in the limit of long times."""
        return _apply(deque(self._levels(resume=True), maxlen=1)[0], self.start)

    def steady_with_response(self, weights: Floats) -> tuple[Floats, Floats]:
        """The steady A, and the integral of E^T V E over all time for antisymmetric `weights` V.

        The integral tells how the sum of V_ij A_ij responds to a small source in A's equation.
        """

        def step(v: Floats) -> Floats:
            moved = self.step.T @ v
            return (moved - moved.T) / 2

        (total,) = evolution.poisson_mixtures(step, weights, 2 * _ONE, averaged=True)
        for level in self._levels():
            total = _apply((level[0].T, total), flush(total))
        return _apply(level, self.start), total

    def band(self, a: Floats, width: int) -> Floats:
        """<s_i s_(i+r)> for i from 0 to the number of sites, and r from 0 to `width`."""
        i = np.arange(self.spins.sites + 1)[:, None] % self.size
        j = i + np.arange(width + 1)
        band = np.where(j < self.size, 1, -self.parity) * a[i, j % self.size]
        band[:, 0] = 1
        band[:, self.size :] = self.parity
        return band

    def profiles(self, times: Floats) -> Floats:
        """<n> by time and site."""
        signs = []
        for batch in evolution.batches(times, self.start.size):
            states = evolution.poisson_mixtures(self._step_pairs, self.start, 2 * (batch % 1))
            states = evolution.advance(states, batch, self._levels(), _apply)
            signs += [self.twist * a[self.site, self.next] for a in states]
        return (1 - np.array(signs)) / 2

    def mean_bands(self, times: Floats) -> Iterator[Floats]:
        """The band of width 2, averaged from time 0 up to each time."""

        def early(spans: Floats) -> list[Floats]:
            return evolution.poisson_mixtures(
                self._step_pairs, self.start, 2 * spans, averaged=True
            )

        for batch in evolution.batches(times, self.start.size):
            means = evolution.time_averages(early, batch, self._levels(), _apply)
            yield from (self.band(mean, 2) for mean in means)

    def covariance(self, a: Floats, lags: Floats) -> Floats:
        """The mean over sites of <n(lag) n(0)> - <n>² in the steady state `a`."""
        c, d, identity = self.site, self.next, np.eye(self.size)
        u, v = (a + identity).T[c], (a - identity).T[d]
        means = []
        for batch in evolution.batches(lags, a.size):
            states = evolution.poisson_mixtures(self.step.dot, identity, batch % 1)
            for e in evolution.advance(states, batch, (e for e, _ in self._propagators()), product):
                (u_c, v_c), (u_d, v_d) = ([(e[k] * w).sum(axis=1) for w in (u, v)] for k in (c, d))
                means.append((v_c * u_d - u_c * v_d).mean() / 4)
        return np.array(means)


def _apply(level: tuple[Floats, Floats], a: Floats) -> Floats:
    e, b = level
    moved = product(product(e, a), e.T)
    return b + (moved - moved.T) / 2


def _cancelled(same: Floats, opposite: Floats, lost: Floats) -> tuple[Floats, Floats]:
    """E, and what its rows' absolute sums lack of 1, found without subtracting from 1.

    Restoring those sums keeps rounding errors from doubling along with the time.
    """
    e = flush(same - opposite)
    lost = lost + 2 * np.minimum(same, opposite).sum(axis=1)
    total = np.abs(e).sum(axis=1) + lost
    return e / total[:, None], lost / total


def _squared(e: Floats, lost: Floats) -> tuple[Floats, Floats]:
    plus, minus = np.maximum(e, 0), np.maximum(-e, 0)
    same = product(plus, plus) + product(minus, minus)
    opposite = product(plus, minus) + product(minus, plus)
    return _cancelled(same, opposite, lost + (np.abs(e) * lost).sum(axis=1))
