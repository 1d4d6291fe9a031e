"""Events chosen by the present rates, for chains on which most attempts would fail.

A *spot* is one family at one of its places, and has a *candidate* for each column: that move there.
The candidates that fit are listed in classes, by the power of two of their rates. A class is chosen
by its size and its top rate, then one of its members, which fires with a chance of more than a half
(Slepoy, Thompson and Plimpton, 2008). The cost of an event does not grow with the chain.

A candidate that no longer fits stays listed until it is next chosen, which then changes nothing.
That saves keeping track of where each is listed.

Between two calls, the tables are those of an empty chain, with nothing listed. Each call enters the
particles and takes them out again, so it costs nothing for the empty sites either.
"""

import collections
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.monte_carlo import programs, waits
from ensemble.physics.monte_carlo.families import COLUMNS, Family, families_of
from ensemble.physics.monte_carlo.generators import GENERATOR_WORDS, generator, next_bits, seed
from ensemble.physics.monte_carlo.measuring.counter import Counter, count_made, counter_for
from ensemble.physics.monte_carlo.measuring.schedule import Counted
from ensemble.physics.monte_carlo.measuring.tally import (
    Pages,
    Scratch,
    Stops,
    Tally,
    observe,
    page_of,
)

_PAGE_BITS = 9
PAGE = 2**_PAGE_BITS
"""The sites in a page of the chain, which is measured only once a particle has been on it."""

_EXPONENTS = 2048
_DRAWN = 64
"""So many uniform numbers are drawn at a time, and half as many exponential ones."""
_FIELD = 16
"""The bits that each column has in a spot's word."""
_LISTED = 14
"""This bit of a field is set if its candidate is listed, or has the rate 0 and so never is."""
_ONES, _NUMBERS = np.uint64(0x0001000100010001), np.uint64(0x0000000100020003)


class Effects(NamedTuple):
    """What each move does. Moves are numbered by their columns, on through all families.

    Move m has the `rows` from edges[2 m] on for the words that it flips, and from edges[2 m + 1] on
    for the spots that it affects. A row has the distance from the move's place, then the first
    word of the plane or the first spot of the family, their number, and what is added to a spot's
    word. After the moves come two for each species, which put a particle on a site and take it
    off. `made` counts each move since the last stop, and `displacement` is over (move, species).
    """

    edges: Any
    rows: Any
    made: Any
    displacement: Any


class Classes(NamedTuple):
    """Class c has `count[c]` candidates, listed in `members` from `start[c]`.

    Candidates are numbered by their columns, on through all spots. Each has its `rate` and its
    class, or `home`. The `words` have a field for each column of a spot, which counts the
    conditions that now fail. `family` has that of each spot, and a row of `origins` has a family's
    first spot and its anchor. The spots that can fire on an empty chain are `waiting`. A ring has
    the length `lap`. The rest is room for random numbers.
    """

    rate: Floats
    home: Any
    words: Any
    top: Floats
    start: Any
    count: Any
    members: Any
    family: Any
    origins: Any
    waiting: Any
    lap: int
    effects: Effects
    counter: Counter
    generators: Any
    uniforms: Floats
    exponentials: Any


def _classes(model: MoveList, counted: Counted) -> Classes:
    """The tables, with which the hops over some `bonds` can be told apart."""
    families, shape = families_of(model), model.shape
    rate = np.concatenate([np.zeros((0, COLUMNS)), *(_table(f, model) for f in families)]).ravel()
    top, room = np.zeros(_EXPONENTS), np.zeros(_EXPONENTS, np.int64)
    exponents = np.empty(len(rate), np.uint16)
    _count_exponents(rate, top, room, exponents)
    used = np.flatnonzero(top)[::-1] if top.any() else [0]
    class_of, room = np.zeros(_EXPONENTS, np.uint16), room[used] + 1
    class_of[used] = np.arange(len(used))
    counts = [len(family.places) for family in families]
    unmet = np.array([*map(_unmet_if_empty, families)], np.uint16).reshape(-1, COLUMNS)
    fields = np.repeat(unmet, counts, axis=0).ravel() | (rate == 0).astype(np.uint16) << _LISTED
    origins = np.cumsum([0, *counts])[:-1], [*map(programs.anchor, families)]
    steps = programs.programs_of(families, shape).displacement.swapaxes(1, 2)
    steps = np.ascontiguousarray(steps).reshape(-1, shape.species)
    return Classes(
        rate=rate,
        home=class_of[exponents],
        words=fields.view(np.int64),
        top=top[used],
        start=np.cumsum(room) - room,
        count=np.zeros_like(room),
        members=np.empty(room.sum(), np.uint32),
        family=np.repeat(np.arange(len(families), dtype=np.uint8), counts),
        origins=np.column_stack(origins).astype(np.int64),
        waiting=np.flatnonzero(fields == 0) // COLUMNS,
        lap=2**62 if shape.ends else shape.sites,
        effects=Effects(*_effects(families, shape), np.zeros(len(steps), np.int64), steps),
        counter=counter_for(families, shape, counted, 1),
        generators=np.empty(GENERATOR_WORDS, np.uint64),
        uniforms=np.empty(_DRAWN),
        exponentials=np.empty(_DRAWN // 2, np.float32),
    )


def _unmet_if_empty(family: Family) -> list[int]:
    """For each column, the number of particles that its move needs."""
    needed = {k: sum(state in "123" for state in rule.before) for k, rule in family.rules.items()}
    return [needed.get(column, 0) for column in range(COLUMNS)]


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
    moves = [
        (family.places.start, programs.changes(family.rules[own]) if own in family.rules else {})
        for family, own in itertools.product(families, range(COLUMNS))
    ]
    moves += [(0, {(plane, 0): bit}) for plane in range(shape.species) for bit in (True, False)]
    edges, rows = [0], list[tuple[int, ...]]()
    for start, changed in moves:
        steps: dict[Any, int] = collections.defaultdict(int)
        for plane, site in changed:
            rows.append((wrapped(start + site), plane * shape.sites, shape.sites, 0))
        edges.append(len(rows))
        for (plane, site), bit in changed.items():
            for read, spots, column, needed in readers[plane]:
                distance = wrapped(start + site - read)
                steps[distance, *spots] += (-1 if bit == needed else 1) << _FIELD * column
        rows += [(*spots, step) for spots, step in steps.items() if step]
        edges.append(len(rows))
    return np.array(edges, np.uint64), np.array(rows, np.int64).reshape(-1, 4)


@kernel
def _count_exponents(rates: Floats, top: Floats, room: Any, exponents: Any) -> None:
    for k in range(len(rates)):
        exponents[k] = exponent = np.float64(rates[k]).view(np.uint64) >> np.uint64(52)
        top[exponent] = max(top[exponent], rates[k])
        room[exponent] += rates[k] > 0


@tight
def _refile(c: Classes, spot: int, step: int) -> None:
    """Add a step to a spot's word, and list its candidate if one now fits and is not yet listed."""
    word = np.uint64(c.words[np.uint64(spot)] + step)
    # Only a field of 0 stays below 2**15 when 2**15 - 1 is added. There is at most one.
    new = (~(word + _ONES * np.uint64(2**15 - 1)) >> np.uint64(15)) & _ONES
    c.words[np.uint64(spot)] = word + (new << np.uint64(_LISTED))
    candidate = np.uint64(COLUMNS * spot) + (new * _NUMBERS >> np.uint64(64 - _FIELD))
    home = c.home[candidate]
    c.members[np.uint64(c.start[home] + c.count[home])] = candidate
    c.count[home] += new != 0


@tight
def _field(candidate: Any) -> Any:
    """A candidate's spot, and the first bit of its field."""
    return candidate >> np.uint64(2), _FIELD * np.int64(candidate & np.uint64(3))


@tight
def _effect(c: Classes, k: Any, place: int) -> Any:
    """A row of the effects, with its distance turned into a place."""
    like = place, place, place, place
    distance, first, count, step = simd.load_like(c.effects.rows, np.uint64(4) * k, like)
    there = place + distance
    return np.uint64(there - c.lap if there >= c.lap else there), first, np.uint64(count), step


@tight
def _refile_around(c: Classes, move: Any, place: int) -> None:
    """File again all the spots that a move at a place affects."""
    spots, stop = simd.load_like(c.effects.edges, move + move + np.uint64(1), (move, move))
    for k in range(spots, stop):
        there, first, count, step = _effect(c, k, place)
        if there < count:
            _refile(c, first + np.int64(there), step)


@tight
def _fire(c: Classes, sites: Any, pages: Pages, spot: int, column: Any) -> None:
    """Make a column's move at a spot."""
    family = c.family[np.uint64(spot)]
    place, move = spot - c.origins[family, 0], np.uint64(COLUMNS * family) + column
    _refile_around(c, move, place)
    flips, stop = simd.load_like(c.effects.edges, move + move, (move, move))
    for k in range(flips, stop):
        site, plane, _, _ = _effect(c, k, place)
        sites[np.uint64(plane) + site] ^= 1
        page = site >> np.uint64(_PAGE_BITS)
        if not pages.is_listed[page]:
            pages.is_listed[page], pages.listed[pages.count[0]] = True, page
            pages.count[0] += 1
    c.effects.made[move] += 1
    if c.counter.is_used:
        simd.store(c.counter.made, 0, simd.splat(np.uint64(0), COLUMNS))
        c.counter.made[column] = 1
        count_made(c.counter, np.int64(family), place + c.origins[family, 1])


@tight
def _count_hops(effects: Effects, hops: Any) -> None:
    for move in range(len(effects.made)):
        for species in range(len(hops)):
            hops[species, 0] += effects.displacement[move, species] * effects.made[move]
        effects.made[move] = 0


@tight_call
def _draw(words: Any, uniforms: Floats, exponentials: Any) -> None:
    state = generator(words)
    for k in range(0, _DRAWN, 8):
        state, bits = next_bits(state)
        simd.store(uniforms, k, simd.reinterpret((bits >> 12) | (1023 << 52), np.float64) - 1)
    for k in range(0, _DRAWN // 2, 16):
        state, bits = next_bits(state)
        fraction = waits.reduced(simd.reinterpret(bits, np.uint32))
        simd.store(exponentials, k, waits.exponential(fraction))
    simd.store(words, 0, state)


@tight
def _choose(c: Classes, target: float) -> int:
    """The class in which the running total passes `target`, counted without a branch."""
    running, chosen = 0.0, 0
    for k in range(np.uint64(len(c.top) - 1)):
        running += c.count[k] * c.top[k]
        chosen += running <= target
    return chosen


@tight
def _advance(c: Classes, sites: Any, pages: Pages, span: float, used: int) -> int:
    """Let some time pass. `used` counts the uniform numbers in hand that are spent."""
    while True:
        if used == _DRAWN:
            _draw(c.generators, c.uniforms, c.exponentials)
            used = 0
        total = 0.0
        for k in range(np.uint64(len(c.top))):
            total += c.count[k] * c.top[k]
        span -= c.exponentials[np.uint64(used >> 1)] / total
        share, pick = simd.load_like(c.uniforms, used, (span, span))
        used += 2
        if not span > 0:
            return used
        home = np.uint64(_choose(c, share * total))
        # The whole part picks the member, and the fraction decides whether it fires.
        pick *= c.count[home]
        if pick < c.count[home]:
            place = np.uint64(c.start[home] + int(pick))
            candidate = np.uint64(c.members[place])
            spot, bit = _field(candidate)
            fits = (c.words[spot] >> bit) & (2**_LISTED - 1) == 0
            if fits & ((pick - int(pick)) * c.top[home] >= c.rate[candidate]):
                continue
            c.count[home] -= 1
            c.members[place] = c.members[np.uint64(c.start[home] + c.count[home])]
            c.words[spot] -= 2**_LISTED << bit
            if fits:
                _fire(c, sites, pages, np.int64(spot), candidate & np.uint64(3))


@tight_call
def _file_particles(c: Classes, sites: Any, pages: Pages, species: int, is_leaving: bool) -> None:
    """Bring the tables from an empty chain to these sites, or back."""
    length = (len(sites) - 1) // species
    for plane in range(species):
        move = np.uint64(len(c.effects.made) + 2 * plane + is_leaving)
        for number in range(pages.count[0]):
            first, stop = page_of(pages, number, length)
            for site in range(first, stop):
                if sites[np.uint64(plane * length + site)]:
                    _refile_around(c, move, site)


@tight
def _run(c: Classes, tally: Tally, scratch: Scratch, stops: Stops, stream: Any) -> None:
    seed(c.generators, stream)
    for k in range(len(c.waiting)):
        _refile(c, c.waiting[k], 0)
    _file_particles(c, tally.sites, tally.pages, len(tally.hops), np.bool_(False))
    used = _DRAWN
    for k in range(len(stops.wait)):
        used = _advance(c, tally.sites, tally.pages, stops.wait[k], used)
        _count_hops(c.effects, tally.hops)
        observe(tally, scratch, tally.sites, stops.action[k], stops.slot[k])
    _file_particles(c, tally.sites, tally.pages, len(tally.hops), np.bool_(True))
    for home in range(len(c.top)):
        for place in range(c.start[home], c.start[home] + c.count[home]):
            spot, bit = _field(np.uint64(c.members[place]))
            c.words[spot] -= 2**_LISTED << bit
        c.count[home] = 0


@kernel
def _carry(c: Classes, tally: Tally, scratch: Scratch, stops: Stops, stream: Any) -> None:
    _run(c, tally, scratch, stops, stream)


class Runner:
    """Carries one trajectory after another through its stops, on the same chain."""

    def __init__(self, model: MoveList, counted: Counted) -> None:
        self.classes = _classes(model, counted)
        self.counter = self.classes.counter

    def __call__(self, tally: Tally, scratch: Scratch, stops: Stops, stream: int) -> None:
        _carry(self.classes, tally, scratch, stops, np.uint64(stream))
