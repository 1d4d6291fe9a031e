"""Events chosen by the present rates, for chains on which most attempts would fail.

Moves are kept in classes by the power of two of their present rate. A class is chosen by its
size and its top rate, then one of its moves, which happens with a chance of more than a half
(Slepoy, Thompson and Plimpton, 2008). The cost of an event does not grow with the chain.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.monte_carlo.measuring.tally import Scratch, Stops, Tally, observe
from ensemble.physics.monte_carlo.moves import (
    Rates,
    Shape,
    monomers_by_state,
    rates_by_state,
    rates_of,
    sites_of,
)

_EXPONENTS = 2048


class Classes(NamedTuple):
    """Class c has `count[c]` moves, listed in `members` from `start[c]`; the last has rate 0.

    `table` has each move's rate in each state, and `class_of` the class of each exponent.
    `home` and `place` say in which class, and where in `members`, a move now is. If there are
    monomers, a move for each site follows the row of moves.
    """

    table: Floats
    class_of: Any
    top: Floats
    start: Any
    count: Any
    members: Any
    home: Any
    place: Any
    shape: Shape


def classes(chain: Chain) -> Classes:
    shape = Shape.of(chain)
    size = shape.moves + shape.sites * chain.has_monomers
    table, top, room = np.empty((size, 4)), np.zeros(_EXPONENTS), np.zeros(_EXPONENTS, np.int64)
    _tabulate(rates_by_state(chain), table[: shape.moves], top, room)
    _tabulate(monomers_by_state(chain), table[shape.moves :], top, room)
    used = np.append(np.flatnonzero(room[1:])[::-1] + 1, 0)
    class_of = np.zeros(_EXPONENTS, np.uint16)
    class_of[used] = np.arange(len(used))
    room = np.minimum(room[used], size)
    lists = np.empty(room.sum(), np.uint32), np.empty(size, np.uint16), np.empty(size, np.uint32)
    start = np.cumsum(room) - room
    return Classes(table, class_of, top[used], start, np.zeros_like(start), *lists, shape)


@tight
def _exponent(rate: float) -> Any:
    return np.float64(rate).view(np.uint64) >> np.uint64(52)


@kernel
def _tabulate(rates: Rates, table: Floats, top: Floats, room: Any) -> None:
    for l in range(len(table)):
        for state, rate in enumerate(rates_of(rates, l, len(table))):
            table[l, state] = rate
            top[_exponent(rate)] = max(top[_exponent(rate)], rate)
            room[_exponent(rate)] += 1


@tight
def _sites_of(c: Classes, l: Any) -> Any:
    site = np.int64(l) - c.shape.sites - c.shape.ends
    return sites_of(c.shape, l) if site < 0 else (np.uint64(site), np.uint64(site))


@tight
def _rate(c: Classes, sites: Any, l: Any) -> float:
    left, right = _sites_of(c, l)
    return c.table[np.uint64(l), np.uint64(2 * sites[left] + sites[right])]


@tight
def _enter(c: Classes, sites: Any, l: int) -> None:
    home = c.class_of[_exponent(_rate(c, sites, l))]
    place = np.uint64(c.start[home] + c.count[home])
    c.members[place], c.home[np.uint64(l)], c.place[np.uint64(l)] = l, home, place
    c.count[home] += 1


@tight
def _refile(c: Classes, sites: Any, l: int) -> None:
    """File move l under the class of its present rate.

    The last move of its old class fills the gap.
    """
    home, place = c.home[np.uint64(l)], c.place[np.uint64(l)]
    c.count[home] -= 1
    last = c.members[np.uint64(c.start[home] + c.count[home])]
    c.members[place], c.place[last] = last, place
    _enter(c, sites, l)


@tight
def _fire(c: Classes, tally: Tally, l: int) -> None:
    """Make a move, and file again all those that share a site with it."""
    sites, moves = tally.sites, c.shape.sites + c.shape.ends
    left, right = _sites_of(c, l)
    a, b = np.int64(sites[left]), np.int64(sites[right])
    sites[left], sites[right] = a ^ 1, b ^ 1
    tally.hops[0] += a - b
    if len(c.table) > moves:
        for site in (left, right):
            _refile(c, sites, moves + np.int64(site))
        l = l if l < moves else l - c.shape.sites
    _refile(c, sites, l - 1 if l else moves - 1)
    _refile(c, sites, l)
    _refile(c, sites, l + 1 if l + 1 < moves else 0)


@tight
def _choose(c: Classes, target: float) -> int:
    """The class in which the running total passes `target`, counted without a branch."""
    running, chosen = 0.0, 0
    for k in range(len(c.top) - 1):
        running += c.count[k] * c.top[k]
        chosen += running <= target
    return chosen


@tight
def _advance(c: Classes, tally: Tally, rng: Any, span: float) -> None:
    while True:
        total = 0.0
        for k in range(len(c.top) - 1):
            total += c.count[k] * c.top[k]
        span -= rng.standard_exponential() / total
        if not span > 0:
            return
        home = min(_choose(c, rng.random() * total), len(c.top) - 2)
        # The whole part picks the move, and the fraction decides whether it fires.
        pick = rng.random() * c.count[home]
        if pick < c.count[home]:
            l = np.int64(c.members[np.uint64(c.start[home] + int(pick))])
            if (pick - int(pick)) * c.top[home] < _rate(c, tally.sites, l):
                _fire(c, tally, l)


@tight
def _run(c: Classes, tally: Tally, scratch: Scratch, rng: Any, stops: Stops) -> None:
    # Sorting afresh makes the order in a class depend on nothing that a checkpoint lacks.
    for k in range(len(c.count)):
        c.count[k] = 0
    for l in range(len(c.table)):
        _enter(c, tally.sites, l)
    for k in range(len(stops.wait)):
        _advance(c, tally, rng, stops.wait[k])
        observe(tally, scratch, tally.sites, stops.action[k], stops.slot[k])


@kernel
def run(c: Classes, tally: Tally, scratch: Scratch, words: Any, rng: Any, stops: Stops) -> None:
    """Carry one trajectory through the stops. It takes its random numbers from `rng` alone."""
    _run(c, tally, scratch, rng, stops)
