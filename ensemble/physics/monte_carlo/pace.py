"""How fast things happen on a chain, as far as its rates tell."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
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
def _eight(rate: Floats, first: int, places: int) -> Any:
    """A rate at eight places, with 0 beyond the last."""
    if first + 8 <= places:
        return simd.load(rate, first, 8) if len(rate) > 1 else simd.splat(rate[0], 8)
    values = simd.splat(0.0, 8)
    for k in range(places - first):
        values = simd.where(simd.from_bits(1 << k, 8), rate[min(first + k, len(rate) - 1)], values)
    return values


@tight
def _min(a: Any, b: Any) -> Any:
    return simd.where(a < b, a, b)


@tight
def _max(a: Any, b: Any) -> Any:
    return simd.where(a > b, a, b)


@tight
def _add_up(rates: Rates, t: _Traits, largest: Floats, share: float) -> Any:
    """The sums over places, eight at a time. `largest` gets the largest rate, from index 1."""
    total = undone = passed_on = exchanged = peak = simd.splat(0.0, 8)
    u, x, places = t.undoes, t.exchanges, t.places
    for first in range(0, places, 8):
        a, b = _eight(rates[0], first, places), _eight(rates[1], first, places)
        c, d = _eight(rates[2], first, places), _eight(rates[3], first, places)
        fastest = _max(_max(a, b), _max(c, d))
        simd.store(largest, first + 1, fastest)
        total, peak = total + fastest * share, _max(peak, fastest)
        with_first = u[0] * _min(a, b) + u[1] * _min(a, c) + u[2] * _min(a, d)
        undone += (with_first + u[3] * _min(b, c) + u[4] * _min(b, d) + u[5] * _min(c, d)) * share
        exchanged += _max(_max(x[0] * a, x[1] * b), _max(x[2] * c, x[3] * d)) * share
    largest[0], largest[places + 1] = largest[places], largest[1]
    for first in range(0, places * t.has_neighbours, 8):
        around = _min(simd.load(largest, first, 8), simd.load(largest, first + 2, 8))
        passed_on += _min(around, simd.load(largest, first + 1, 8)) * share
    return total, undone, passed_on, exchanged, peak


@tight
def _add_to(attempts: Floats, largest: Floats) -> None:
    for k in range(np.uint64(min(len(attempts), len(largest)))):
        attempts[k] += largest[k]


@kernel
def _measure(rates: Rates, traits: _Traits, attempts: Floats) -> Any:
    largest, found = np.zeros(traits.places + 10), np.zeros(5)
    sums = _add_up(rates, traits, largest, 1 / len(attempts))
    for k in range(8):
        for which in range(4):
            found[which] += simd.lane(sums[which], k)
        found[4] = max(found[4], simd.lane(sums[4], k))
    for site in traits.changed:
        own = largest[1 : traits.places + 1]
        _add_to(attempts[site:], own)
        _add_to(attempts, own[len(attempts) - site :])
    return found[0], found[1], found[2], found[3], found[4]


def _longest_wait(attempts: Floats) -> float:
    return 1 / float(attempts.min() or attempts.min(where=attempts > 0, initial=np.inf))
