"""The long-time limit and the time evolution of any finite Markov process."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ensemble.physics.chain import Floats
from ensemble.physics.exact import evolution
from ensemble.physics.exact.evolution import product
from ensemble.physics.exact.fermions.spins import OutOfReach
from ensemble.physics.exact.master import krylov

DENSE_STATES = 4096
SMALL = 128
_ROUNDS = 8
_TOLERANCE, _ARRIVED = 1e-12, 2e-11
_MOST_WORK, _MOST_STEPS = 2e11, 200_000


class Process:
    """A Markov process, whose `rates` lead from each state (column) into each other state (row)."""

    def __init__(self, rates: scipy.sparse.csr_array) -> None:
        self.size = rates.shape[0]
        exits = rates.sum(axis=0)
        self.exponent = math.frexp(exits.max())[1]
        self.rates, self.exits = rates, np.ldexp(exits, -self.exponent)
        rates.data = np.ldexp(rates.data, -self.exponent)
        count, self.group = csgraph.connected_components(rates, connection="strong")
        origins = self.group[rates.indices]
        is_closed = np.ones(count, dtype=bool)
        is_closed[origins[origins != np.repeat(self.group, np.diff(rates.indptr))]] = False
        self.closed_groups, self.recurs = int(is_closed.sum()), is_closed[self.group]

    def limit(self, start: Floats) -> Floats:
        """The distribution after a long time."""
        if self.size > SMALL:
            try:
                return self._spread(self._absorbed(start))
            except OutOfReach:
                if self.size > DENSE_STATES:
                    raise
        return (deque(self._levels(), maxlen=1)[0] * start).sum(axis=1)

    def group_sums(self, x: Floats) -> Floats:
        """For each state, the sum of x over the states that it communicates with."""
        return self.over_groups(np.add, x)

    def over_groups(self, operation: np.ufunc, x: Floats) -> Floats:
        order, starts = self._by_group
        return operation.reduceat(x[order], starts)[self.group]

    @functools.cached_property
    def _by_group(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.group, kind="stable")
        return order, np.flatnonzero(np.diff(self.group[order], prepend=-1))

    def _balance(self, among: np.ndarray) -> krylov.Balance:
        rates = self.rates if among.all() else self.rates[among][:, among]
        return krylov.Balance(rates, self.exits[among])

    def _absorbed(self, start: Floats) -> Floats:
        """The distribution `start`, after it has drained out of the transient states."""
        if self.closed_groups == 1:
            return self.recurs / self.recurs.sum()
        passing, mass = ~self.recurs, start
        for _ in range(_ROUNDS):
            if np.abs(mass[passing]).sum() <= _TOLERANCE:
                return mass * self.recurs
            stay = np.zeros(self.size)
            stay[passing] = self._balance(passing).solve(mass[passing], 1e-5)
            mass = mass + krylov.net_inflow(self.rates, stay)
        raise OutOfReach(krylov.TOO_STIFF)

    def _spread(self, mass: Floats) -> Floats:
        """Spread the mass of each closed group of states over its stationary distribution."""
        moving = self.recurs & (self.exits > 0)
        x = 1 / self.group_sums(np.ones(self.size))
        if not moving.any():
            return mass
        balance = self._balance(moving)
        self._probe(balance, moving, x)
        x *= self.recurs
        for _ in range(_ROUNDS):
            before = x.copy()
            x[moving] += balance.solve(krylov.net_inflow(self.rates, x)[moving])
            x[moving] /= self.group_sums(x)[moving]
            if self.group_sums(np.abs(x - before)).max() <= _TOLERANCE:
                return x * self.group_sums(mass)
        raise OutOfReach(krylov.TOO_STIFF)

    def _probe(self, balance: krylov.Balance, moving: np.ndarray, uniform: Floats) -> None:
        """Refuse a process with a mode too slow to show in a residual.

        Noise excites all modes to test it.
        """
        noise = np.random.default_rng(0).standard_normal(self.size)
        noise = (noise - self.group_sums(noise) * uniform)[moving]
        response = balance.solve(noise, 1e-3 / math.sqrt(self.size))
        if krylov.norm(response) > 1e8 * krylov.norm(noise):
            raise OutOfReach(krylov.TOO_STIFF)

    def limit_within_groups(self, columns: Floats, steady: Floats) -> Floats:
        """The long-time limit of columns that are nowhere larger than the stationary `steady`."""
        mass = self.group_sums(steady)
        shape = np.divide(steady, mass, out=np.zeros(self.size), where=mass > 0)
        return self.group_sums(columns) * shape[:, None]

    def _step(self, rate: float) -> scipy.sparse.csr_array:
        return (self.rates / rate + scipy.sparse.diags_array(1 - self.exits / rate)).tocsr()

    def _levels(self) -> Iterator[Floats]:
        """Dense propagators over 1, 2, 4, ... units of time, until only closed groups last."""
        (level,) = evolution.poisson_mixtures(self._step(1).dot, np.eye(self.size), np.ones(1))
        yield level
        for _ in range(evolution.MOST_DOUBLINGS):
            before, level = level, product(level, level)
            # Restoring the sums keeps rounding errors from doubling along with the time.
            level /= level.sum(axis=0)
            yield level
            change = np.abs(level - before).sum(axis=0).max()
            if change < 1e-9 and level.trace() < self.closed_groups + 0.5:
                return
        raise OutOfReach("its slowest relaxation takes over 1e130 times as long as its fastest")

    def evolve(
        self,
        columns: Floats,
        limit: Callable[[], Floats],
        times: Sequence[float],
        observe: Callable[[Floats], Floats],
        averaged: bool = False,
    ) -> Floats:
        """A linear function of the columns at each time, or `averaged` over the time up to it.

        `limit` gives where the columns end up.
        """
        scaled = evolution.scaled_times(times, self.exponent)
        try:
            return self._by_steps(columns, limit, scaled, observe, averaged)
        except OutOfReach:
            if self.size > DENSE_STATES:
                raise
        seen: list[Floats] = []
        early = functools.partial(
            evolution.poisson_mixtures, self._step(1).dot, columns, averaged=averaged
        )
        for batch in evolution.batches(scaled, columns.size):
            if averaged:
                states = evolution.time_averages(early, batch, self._levels(), product)
            else:
                states = evolution.advance(early(batch % 1), batch, self._levels(), product)
            seen += map(observe, states)
        return np.array(seen)

    def _by_steps(
        self,
        columns: Floats,
        limit: Callable[[], Floats],
        times: Floats,
        observe: Callable[[Floats], Floats],
        averaged: bool,
    ) -> Floats:
        # Some chance of resting in each step keeps the steps from oscillating for ever.
        rate = 1.05 * max(0.5, self.exits.max())
        step, steps = self._step(rate), evolution.most_steps(rate * times.max())
        work = step.nnz * (1 + columns.shape[1] / 2) + 2e4
        budget = _MOST_WORK if self.size > DENSE_STATES else self.size**3 + 1e6
        allowed = min(_MOST_STEPS, budget / work)
        end = _attempt(limit) if steps > min(1000, allowed) else None
        seen = [observe(columns)]
        for n in range(steps):
            # The distance from the limit never grows again.
            if end is not None and n % 16 == 0 and _distance(columns, end) <= _ARRIVED:
                seen.append(observe(end))
                break
            if n > allowed or (end is None and steps > allowed):
                raise OutOfReach("it relaxes too slowly to be followed to so late a time")
            columns = step @ columns
            seen.append(observe(columns))
        weights = evolution.poisson_weights(rate * times, len(seen) - 1, averaged)
        return np.einsum("tn,n...->t...", weights, seen)


def _distance(a: Floats, b: Floats) -> float:
    return float(np.abs(a - b).sum(axis=0).max())


def _attempt(limit: Callable[[], Floats]) -> Floats | None:
    """The limit, or None if it cannot be found.

    It is only a short cut, so early times do without it.
    """
    try:
        return limit()
    except OutOfReach:
        return None
