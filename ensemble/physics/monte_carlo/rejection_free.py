"""Events chosen by the present rates, for chains on which most attempts would fail.

A *spot* is one family at one of its places, and its rate is that of the move that fits there, if
any does. Spots are kept in classes by the power of two of that rate. A class is chosen by its size
and its top rate, then one of its spots, which fires with a chance of more than a half (Slepoy,
Thompson and Plimpton, 2008). The cost of an event does not grow with the chain.
"""

import collections
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.monte_carlo import programs
from ensemble.physics.monte_carlo.attempts.picks import generator, next_bits
from ensemble.physics.monte_carlo.families import COLUMNS, Family, families_of
from ensemble.physics.monte_carlo.measuring.crossings import Counter, count_made, counter_for
from ensemble.physics.monte_carlo.measuring.tally import Scratch, Stops, Tally, observe
from ensemble.physics.monte_carlo.programs import Programs, agreeing

_EXPONENTS = 2048
_DRAWN = 64
"""So many uniform numbers are drawn at a time."""
_FIELD = 16
"""The bits that each column has in a spot's words."""
UNMET, CLASSES = range(2)
_ONES, _NUMBERS = np.uint64(0x0001000100010001), np.uint64(0x0000000100020003)


class Effects(NamedTuple):
    """What each move does. Moves are numbered by their columns, on through all families.

    Move m has the `rows` from edges[2 m] on for the words that it flips, and from edges[2 m + 1] on
    for the spots that it affects. A row has the distance from the move's place, then the first
    word of the plane or the first spot of the family, their number, and what is added to a spot's
    UNMET. `made` counts each move since the last stop.
    """

    edges: Any
    rows: Any
    made: Any


class Classes(NamedTuple):
    """Class c has `count[c]` spots, listed in `members` from `start[c]`; class 0 has rate 0.

    `table` has the rates over (spot, column). A row of `words` has a field for each column in its
    UNMET, which counts the conditions that now fail, and in its CLASSES, which has the class of the
    rate. `home` and `place` say in which class, and where in `members`, a spot now is. `family` has
    that of each spot. A row of `origins` has a family's first spot, its anchor, and 1 in the UNMET
    of each column that has no move. `uniforms` is room for random numbers.
    """

    table: Floats
    words: Any
    top: Floats
    start: Any
    count: Any
    members: Any
    home: Any
    place: Any
    family: Any
    origins: Any
    programs: Programs
    effects: Effects
    uniforms: Floats
    counter: Counter


def classes(model: MoveList, bonds: range) -> Classes:
    """The tables, with which the hops over some `bonds` can be told apart."""
    families = families_of(model)
    table = np.concatenate([np.zeros((0, COLUMNS)), *(_table(f, model) for f in families)])
    counts, size = [len(family.places) for family in families], len(table)
    top, room = np.zeros(_EXPONENTS), np.zeros(_EXPONENTS, np.int64)
    exponents = np.empty((size, COLUMNS), np.uint16)
    _count_exponents(table.ravel(), top, room, exponents.ravel())
    used = np.append(0, np.flatnonzero(room[1:])[::-1] + 1)
    class_of, words = np.zeros(_EXPONENTS, np.uint16), np.empty((size, 2), np.int64)
    class_of[used], room[0] = np.arange(len(used)), size
    words[:, CLASSES] = class_of[exponents].view(np.int64).ravel()
    room = np.minimum(room[used], size)
    idle = [sum(1 << _FIELD * k for k in range(COLUMNS) if k not in f.rules) for f in families]
    origins = np.cumsum([0, *counts])[:-1], [*map(programs.anchor, families)], idle
    made = np.zeros(COLUMNS * len(families), np.int64)
    return Classes(
        table=table,
        words=words,
        top=top[used],
        start=np.cumsum(room) - room,
        count=np.zeros_like(room),
        members=np.empty(room.sum(), np.uint32),
        home=np.empty(size, np.uint16),
        place=np.empty(size, np.uint32),
        family=np.repeat(np.arange(len(families), dtype=np.uint16), counts),
        origins=np.column_stack(origins).astype(np.int64),
        programs=programs.programs_of(families, model.shape),
        effects=Effects(*_effects(families, model.shape), made),
        uniforms=np.empty(_DRAWN),
        counter=counter_for(families, model.shape, bonds, 1),
    )


def _table(family: Family, model: MoveList) -> Floats:
    rates = np.column_stack(np.broadcast_arrays(*family.rates(model)))
    return np.ascontiguousarray(np.broadcast_to(rates, (len(family.places), COLUMNS)))


@functools.lru_cache(4)
def _effects(families: tuple[Family, ...], shape: Shape) -> tuple[Any, Any]:
    def wrapped(distance: int) -> int:
        return distance if shape.ends else distance % shape.sites

    readers, first = collections.defaultdict(list), 0
    for other in families:
        for column, rule in other.rules.items():
            for (plane, site), needed in programs.conditions(rule, shape.species).items():
                spots = first, len(other.places)
                readers[plane].append((other.places.start + site, spots, column, needed))
        first += len(other.places)
    edges, rows = [0], list[tuple[int, ...]]()
    for family, own in itertools.product(families, range(COLUMNS)):
        steps: dict[Any, int] = collections.defaultdict(int)
        changed = programs.changes(family.rules[own]) if own in family.rules else {}
        for plane, site in changed:
            rows.append((wrapped(family.places.start + site), plane * shape.sites, shape.sites, 0))
        edges.append(len(rows))
        for (plane, site), bit in changed.items():
            for read, spots, column, needed in readers[plane]:
                distance = wrapped(family.places.start + site - read)
                steps[distance, *spots] += (-1 if bit == needed else 1) << _FIELD * column
        rows += [(*spots, step) for spots, step in steps.items() if step]
        edges.append(len(rows))
    return np.array(edges, np.uint64), np.array(rows, np.int64).reshape(-1, 4)


@kernel
def _count_exponents(rates: Floats, top: Floats, room: Any, exponents: Any) -> None:
    for k in range(len(rates)):
        exponents[k] = exponent = np.float64(rates[k]).view(np.uint64) >> np.uint64(52)
        top[exponent] = max(top[exponent], rates[k])
        room[exponent] += 1


@tight
def _fitting(unmet: int) -> Any:
    """A word with 1 in the field of the column that fails no condition, if there is one."""
    # Only a count of 0 stays below 2**15 when 2**15 - 1 is added.
    return (~(np.uint64(unmet) + _ONES * np.uint64(2**15 - 1)) >> np.uint64(15)) & _ONES


@tight
def _top_field(word: Any) -> Any:
    return word >> np.uint64(64 - _FIELD)


@tight
def _enter(c: Classes, spot: int, unmet: int, classes: int) -> None:
    at, field = np.uint64(spot), _fitting(unmet) * np.uint64(2**_FIELD - 1)
    # The product adds up all fields in the top one.
    home = _top_field((np.uint64(classes) & field) * _ONES)
    place = np.uint64(c.start[home] + c.count[home])
    c.members[place], c.home[at], c.place[at] = spot, home, place
    c.count[home] += 1


@tight
def _refile(c: Classes, spot: int, step: int) -> None:
    """Add a step to a spot's UNMET, and file it anew. The last of its old class fills the gap."""
    unmet, classes = simd.load_like(c.words, 2 * spot, (step, step))
    simd.store(c.words, 2 * spot, unmet + step)
    home, place = c.home[np.uint64(spot)], c.place[np.uint64(spot)]
    c.count[home] -= 1
    last = c.members[np.uint64(c.start[home] + c.count[home])]
    c.members[place], c.place[last] = last, place
    _enter(c, spot, unmet + step, classes)


@tight
def _effect(c: Classes, k: Any, place: int, lap: int) -> Any:
    """A row of the effects, with its distance turned into a place. A ring has the length `lap`."""
    like = place, place, place, place
    distance, first, count, step = simd.load_like(c.effects.rows, np.uint64(4) * k, like)
    there = place + distance
    return np.uint64(there - lap if there >= lap else there), first, np.uint64(count), step


@tight
def _fire(c: Classes, sites: Any, spot: int, column: Any, lap: int) -> None:
    """Make a column's move at a spot, and file again all the spots that this affects."""
    family, edges = c.family[np.uint64(spot)], c.effects.edges
    place, move = spot - c.origins[family, 0], np.uint64(COLUMNS * family) + column
    flips, spots, stop = simd.load_like(edges, move + move, (move, move, move))
    for k in range(spots, stop):
        there, first, count, step = _effect(c, k, place, lap)
        if there < count:
            _refile(c, first + np.int64(there), step)
    for k in range(flips, spots):
        site, plane, _, _ = _effect(c, k, place, lap)
        sites[np.uint64(plane) + site] ^= 1
    c.effects.made[move] += 1
    if c.counter.bonds:
        simd.store(c.counter.made, 0, simd.splat(np.uint64(0), COLUMNS))
        c.counter.made[column] = 1
        count_made(c.counter, np.int64(family), place + c.origins[family, 1])


@tight
def _count_hops(c: Classes, hops: Any) -> None:
    for move in range(len(c.effects.made)):
        for species in range(len(hops)):
            step = c.programs.displacement[move // COLUMNS, species, move % COLUMNS]
            hops[species, 0] += step * c.effects.made[move]
        c.effects.made[move] = 0


@tight
def _draw(words: Any, uniforms: Floats) -> None:
    state = generator(words)
    for k in range(0, _DRAWN, 8):
        state, bits = next_bits(state)
        simd.store(uniforms, k, simd.reinterpret((bits >> 12) | (1023 << 52), np.float64) - 1)
    simd.store(words, 0, state)


@tight
def _choose(c: Classes, target: float) -> int:
    """The class in which the running total passes `target`, counted without a branch."""
    running, chosen = 0.0, 1
    for k in range(1, len(c.top) - 1):
        running += c.count[k] * c.top[k]
        chosen += running <= target
    return chosen


@tight
def _advance(c: Classes, sites: Any, words: Any, rng: Any, span: float) -> None:
    lap, used = c.programs.sites if c.programs.is_ring else 2**62, _DRAWN
    while True:
        if used == _DRAWN:
            _draw(words, c.uniforms)
            used = 0
        total = 0.0
        for k in range(1, len(c.top)):
            total += c.count[k] * c.top[k]
        span -= rng.standard_exponential() / total
        if not span > 0:
            return
        share, pick = simd.load_like(c.uniforms, used, (span, span))
        home, used = np.uint64(_choose(c, share * total)), used + 2
        # The whole part picks the spot, and the fraction decides whether it fires.
        pick *= c.count[home]
        if pick < c.count[home]:
            spot = np.int64(c.members[np.uint64(c.start[home] + int(pick))])
            column = _top_field(_fitting(c.words[np.uint64(spot), UNMET]) * _NUMBERS)
            if (pick - int(pick)) * c.top[home] < c.table[np.uint64(spot), column]:
                _fire(c, sites, spot, column, lap)


@tight
def _count_unmet(c: Classes, sites: Any, spot: int) -> None:
    family, unmet = c.family[spot], simd.splat(np.uint64(0), COLUMNS)
    site = spot - c.origins[family, 0] + c.origins[family, 1]
    for term in range(c.programs.edges[family, 0], c.programs.edges[family, 1]):
        unmet += ~agreeing(c.programs, sites, term, site, np.bool_(False)) & 1
    fields = simd.reinterpret(simd.convert(unmet, np.uint16), np.int64)
    c.words[spot, UNMET] = simd.lane(fields, 0) + c.origins[family, 2]


@tight
def _run(c: Classes, tally: Tally, scratch: Scratch, words: Any, rng: Any, stops: Stops) -> None:
    # Sorting afresh makes the order in a class depend on nothing that a checkpoint lacks.
    for k in range(len(c.count)):
        c.count[k] = 0
    for spot in range(len(c.table)):
        _count_unmet(c, tally.sites, spot)
        _enter(c, spot, c.words[spot, UNMET], c.words[spot, CLASSES])
    for k in range(len(stops.wait)):
        _advance(c, tally.sites, words, rng, stops.wait[k])
        _count_hops(c, tally.hops)
        observe(tally, scratch, tally.sites, stops.action[k], stops.slot[k])


@kernel
def run(c: Classes, tally: Tally, scratch: Scratch, words: Any, rng: Any, stops: Stops) -> None:
    """Carry one trajectory through the stops."""
    _run(c, tally, scratch, words, rng, stops)
