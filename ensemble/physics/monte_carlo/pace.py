"""How fast things happen on a chain, as far as its rates tell."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.families import COLUMNS, Family, Rates, families_of


class Largest(NamedTuple):
    """A family's largest rate at a place: its `peak` over all places, and its `mean`."""

    peak: float
    mean: float


class Pace(NamedTuple):
    """Figures of one chain. The first three are rates per site.

    `fastest` is the sum over all families and places of the largest rate there. `activity` is a
    guess at the rate of events, and `exchange` bounds that of those that change the number of
    particles. `slowness` is the longest mean wait of a site for an attempt, of those that have any.
    """

    fastest: float
    activity: float
    exchange: float
    slowness: float
    largest: dict[Family, Largest]


def pace_of(model: MoveList, attempts: Floats | None = None) -> Pace:
    """The `Pace` of a chain. `attempts` gains the rate of those that could change each site."""
    attempts = np.zeros(model.shape.sites) if attempts is None else attempts
    found = {
        family: _measure(family.rates(model), _traits(family), attempts)
        for family in families_of(model)
    }
    in_bulk = sum(sums[0] for family, sums in found.items() if not family.is_at_end)
    fastest = events = exchange = 0.0
    largest = {}
    for family, (total, undone, passed_on, exchanged, peak) in found.items():
        # A move happens again once it is undone, or as its neighbours or other moves let it.
        others = in_bulk - total * (not family.is_at_end)
        events += undone + min(total, passed_on + others * len(family.places) / len(attempts))
        fastest, exchange = fastest + total, exchange + exchanged
        largest[family] = Largest(peak, total * len(attempts) / len(family.places))
    return Pace(fastest, events / 2, exchange, _longest_wait(attempts), largest)


class _Traits(NamedTuple):
    """What a family does, whatever its rates, at its number of `places`.

    `undoes` is 1 for each pair of columns that undo one another, and `exchanges` for each column
    that changes the number of particles. `changed` has the sites that can change at its
    first place.
    """

    places: int
    has_neighbours: bool
    undoes: tuple[float, ...]
    exchanges: tuple[float, ...]
    changed: Any


@functools.lru_cache(64)
def _traits(family: Family) -> _Traits:
    rules, count = family.rules, len(family.places)
    undoes = [
        a in rules and b in rules and rules[a][:2] == rules[b][1::-1]
        for a, b in itertools.combinations(range(COLUMNS), 2)
    ]
    exchanges = tuple(float(column in family.exchanging) for column in range(COLUMNS))
    changed = {family.places.start + site for rule in rules.values() for site in rule.changed}
    has_neighbours = count > 1 and len(changed) > 1
    return _Traits(
        count, has_neighbours, tuple(map(float, undoes)), exchanges, np.array([*changed])
    )


@tight
def _at(rates: Rates, place: int) -> Any:
    a, b, c, d = rates
    return (
        a[np.uint64(min(place, len(a) - 1))],
        b[np.uint64(min(place, len(b) - 1))],
        c[np.uint64(min(place, len(c) - 1))],
        d[np.uint64(min(place, len(d) - 1))],
    )


@tight
def _add_up(rates: Rates, t: _Traits, attempts: Floats) -> Any:
    total = undone = passed_on = exchanged = peak = 0.0
    share, u, x = 1 / len(attempts), t.undoes, t.exchanges
    before = max(_at(rates, t.places - 1))
    a, b, c, d = _at(rates, 0)
    for place in range(t.places):
        after, fastest = _at(rates, place + 1 if place + 1 < t.places else 0), max(a, b, c, d)
        total, peak = total + fastest * share, max(peak, fastest)
        with_first = u[0] * min(a, b) + u[1] * min(a, c) + u[2] * min(a, d)
        undone += (with_first + u[3] * min(b, c) + u[4] * min(b, d) + u[5] * min(c, d)) * share
        passed_on += min(fastest, before, max(after)) * share
        exchanged += max(x[0] * a, x[1] * b, x[2] * c, x[3] * d) * share
        for k in range(len(t.changed)):
            site = place + t.changed[k]
            attempts[np.uint64(site - len(attempts) * (site >= len(attempts)))] += fastest
        before = fastest
        a, b, c, d = after
    return total, undone, passed_on * t.has_neighbours, exchanged, peak


@kernel
def _measure(rates: Rates, traits: _Traits, attempts: Floats) -> Any:
    return _add_up(rates, traits, attempts)


def _longest_wait(attempts: Floats) -> float:
    return 1 / float(attempts.min() or attempts.min(where=attempts > 0, initial=np.inf))
