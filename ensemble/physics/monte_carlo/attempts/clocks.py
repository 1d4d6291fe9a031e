"""How often each move is attempted, and which kernel suits a group's rates.

A group's clocks are set by its first members, whether or not they are asked for. That is why a
realization has the same trajectory in a run of 100 as in a run of 1,000.
"""

import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.monte_carlo.attempts import own_noise as families
from ensemble.physics.monte_carlo.attempts.blocks import NEARLY_EVEN
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.moves import (
    Rates,
    Shape,
    monomers_by_state,
    rates_by_state,
    rates_of,
)

FIRST_MEMBERS = 16
HIGHEST_CHANCE = 63 / 64
"""The highest chance of acceptance.

A lane that accepted every attempt would have no noise of its own.
"""

_LEAST_MARGIN, _MOST_MARGIN = 1.005, 1.25
_CHANCE_IF_ALIKE = 0.8
"""The highest chance where lanes have the same rates and few dimers.

With a higher one, their trajectories would fall into step.
"""
_FEW_MONOMERS = 0.03
"""Monomer attempts cost little while they are no more than this share of those on the bonds."""
_MOST_MONOMER_MARGIN = 3.0


NANOSECONDS = {Method.SLICED: 0.55, Method.ALONE: 3.6, Method.EVENTS: 30.0}
"""The cost of an attempt or an event, for one of 100 realizations."""


class Pace(NamedTuple):
    """Figures of one chain, as rates per move.

    `fastest` is the mean of each move's largest rate, with the monomers added, and `peak` the
    largest rate in the row of moves. `activity` is a guess at the rate of events, and `exchange`
    bounds that of those that change the number of particles. `slowness` is the longest mean wait
    of a site for an attempt, of those that have any. `tasep` is p if the bonds are those of the
    pure TASEP, and else 0.
    """

    fastest: float
    peak: float
    activity: float
    exchange: float
    slowness: float
    tasep: float


def pace_of(chain: Chain, clock: Floats | None = None) -> Pace:
    """The `Pace` of a chain.

    If `clock` is given, it is raised in place to each move's largest rate.
    """
    clock = np.empty(0) if clock is None else clock
    return Pace(*_measure(rates_by_state(chain), monomers_by_state(chain), Shape.of(chain), clock))


class Clocks:
    """The largest rate of each move in any of some chains, and what follows from it.

    `on_sites` is the same for the monomers, with one element if they are alike on all sites.
    `tasep` is the hopping rate if all have the bonds of one pure TASEP, and else 0.
    """

    def __init__(self, chains: Iterable[Chain], shape: Shape) -> None:
        self.shape, self.largest, paces = shape, np.zeros(shape.moves), []
        self._exchange = families.Exchange(shape)
        for chain in chains:
            paces.append(pace_of(chain, self.largest))
            self._exchange.include(chain)
            del chain
        self.on_sites = self._exchange.monomers
        self.pace = Pace(*(sum(column) / len(paces) for column in zip(*paces, strict=True)))
        self.peak = max(pace.peak for pace in paces)
        self.typical_peak = statistics.median(pace.peak for pace in paces)
        self._on_bonds = float(self.largest.mean())
        self.mean = self._on_bonds + float(self.on_sites.mean())
        self.is_even = self.peak <= NEARLY_EVEN * self._on_bonds
        is_tasep = len({pace.tasep for pace in paces}) == 1
        fits = self.peak <= 2 * paces[0].tasep * HIGHEST_CHANCE
        self.tasep = paces[0].tasep if is_tasep and fits else 0.0

    def steps(self, method: Method) -> float:
        """Attempts or events for each move and unit of time."""
        if method is Method.SLICED:
            return self.mean
        return self.pace.fastest if method is Method.ALONE else self.pace.activity

    def cheapest(self, may_share: bool) -> Method:
        methods = list(NANOSECONDS) if may_share else [Method.ALONE, Method.EVENTS]
        return min(methods, key=lambda method: NANOSECONDS[method] * self.steps(method))

    def own(self) -> Floats:
        """The clocks of a realization that runs alone. They overwrite `largest`, to save memory."""
        if self.is_even:
            self.largest[:] = self.peak
        return self.largest

    def shared(self) -> tuple[Floats, list[families.Family]]:
        """The clocks of a group's row of moves, and the families that are attempted apart."""
        attempts = self.shape.moves * (self.peak if self.is_even else self._on_bonds)
        listed = families.of_group(self._exchange, self.largest, self._shared_on_sites(), attempts)
        return self._shared_on_row(), listed

    def _shared_on_row(self) -> Floats:
        """These clocks leave room for the group's later members, and for each lane's own noise."""
        if self.tasep or not self.peak:
            return np.full_like(self.largest, 2 * self.tasep)
        clock, pace = self.own(), self.pace
        # Later members may outdo the fastest so far by about as much as it outdoes the others.
        margin = 2 - self.typical_peak / self.peak if self.is_even else 1
        factor = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN) / HIGHEST_CHANCE
        if pace.fastest > 0.99 * self.mean and pace.exchange < 0.1 * pace.fastest:
            factor = max(factor, pace.fastest / (_CHANCE_IF_ALIKE * clock.mean()))
        clock *= factor
        return clock

    def _shared_on_sites(self) -> Floats:
        """The clocks of a group's monomers.

        Where those are rare, a wide margin for later members costs little.
        """
        clock, peak, cheap = self.on_sites, self.on_sites.max(), _FEW_MONOMERS * self._on_bonds
        if not peak:
            return clock
        is_even = peak <= NEARLY_EVEN * clock.mean()
        clock = np.maximum(clock, peak if is_even else min(peak, cheap / _MOST_MONOMER_MARGIN))
        most = _MOST_MONOMER_MARGIN if self._exchange.monomers_differ else _MOST_MARGIN
        return clock * min(max(cheap / clock.mean(), _MOST_MARGIN), most)


@kernel
def _measure(rates: Rates, monomers: Rates, shape: Shape, clock: Floats) -> Any:
    return _measure_moves(rates, monomers, shape, clock)


@tight
def _measure_moves(rates: Rates, monomers: Rates, shape: Shape, clock: Floats) -> Any:
    total = peak = activity = exchange = 0.0
    moves = shape.sites + shape.ends
    share, least = 1 / moves, np.inf
    before = max(rates_of(rates, moves - 1, moves))
    e, q, p, f = rates_of(rates, 0, moves)
    for move in range(moves):
        after = rates_of(rates, move + 1 if move + 1 < moves else 0, moves)
        fastest = max(e, q, p, f)
        if len(clock):
            clock[move] = max(clock[move], fastest)
        adsorption, _, _, desorption = rates_of(monomers, max(move - shape.ends, 0), shape.sites)
        on_site = max(adsorption, desorption)
        total, peak = total + (fastest + on_site) * share, max(peak, fastest)
        # A move happens when it can undo its own last event, or as its neighbours let it.
        events = min(p, q) + min(e, f) + min(fastest, before, max(after))
        activity += (events + (2 * min(adsorption, desorption) + min(on_site, fastest))) * share
        exchange += (max(e, f) + on_site) * share
        attempts = before + fastest + on_site
        least = min(least, attempts if attempts else np.inf)
        before = fastest
        e, q, p, f = after
    return total, peak, activity / 2, exchange, 1 / least, _tasep_rate(rates)


@tight
def _tasep_rate(rates: Rates) -> float:
    e, q, p, f, _ = rates
    for rate, value in ((e, 0.0), (q, 0.0), (f, 0.0), (p, p[0])):
        for bond in range(len(rate)):
            if rate[bond] != value:
                return 0.0
    return p[0]
