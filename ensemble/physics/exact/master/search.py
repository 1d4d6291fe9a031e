"""A breadth-first search for the configurations that a list of moves can reach."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.model.rules import ANY, Rule
from ensemble.physics.streams import mix

_TRANSITIONS = 2**20
"""So many transitions are found in one call of the kernel."""


class _Moves(NamedTuple):
    """Move k has the `terms` from edges[k, 0] up to edges[k + 1, 0], and starts at `first[k]`.

    A term is a site of the pattern, with its state before and after. The places of all moves are
    numbered in one row, in which those of move k begin at edges[k, 1].
    """

    edges: Any
    first: Any
    terms: Any
    has_rate: Any
    sites: int
    is_ring: bool


class _Known(NamedTuple):
    """The first `count[0]` rows of `states` are the configurations, with a byte for each site.

    `words` is the same memory, and `table` is a hash table of their numbers.
    """

    states: Any
    words: Any
    table: Any
    count: Any


def explore(
    moves: Sequence[tuple[Rule, range]], has_rate: Any, starts: Any, is_ring: bool, most: int
) -> tuple[Any, Any] | None:
    """The configurations, with the `starts` first, and the transitions; or None if over `most`.

    A transition is a row with its source, its target, and the number of its place in the row of
    all places, which is also its index in `has_rate`.
    """
    sites = starts.shape[1]
    tables = _tables(moves, has_rate, sites, is_ring)
    states = np.zeros((most + 1, -(-sites // 8) * 8), np.uint8)
    states[: len(starts), :sites] = starts
    table = np.full(2 << most.bit_length(), -1, np.int32)
    known = _Known(states, states.view(np.uint64), table, np.zeros(1, np.int64))
    room = np.empty((min(most * len(has_rate), _TRANSITIONS) + len(has_rate), 3), np.int32)
    done, parts = 0, []
    while done < max(known.count[0], 1):
        done, found = _search(tables, known, len(starts), done, room)
        if known.count[0] > most:
            return None
        parts.append(room[:found].copy())
    return states[:done, :sites], np.concatenate(parts)


def _tables(moves: Sequence[tuple[Rule, range]], has_rate: Any, sites: int, is_ring: bool) -> Any:
    edges, terms = [(0, 0)], list[tuple[int, int, int]]()
    for rule, places in moves:
        read = [k for k in range(rule.span) if rule.before[k] != ANY]
        # Large particles are few, so a pattern fails soonest on the sites that it needs occupied.
        for k in sorted(read, key=rule.before.__getitem__, reverse=True):
            terms.append((k % sites if is_ring else k, int(rule.before[k]), int(rule.after[k])))
        edges.append((len(terms), edges[-1][1] + len(places)))
    first = np.array([places.start for _, places in moves], np.int64)
    as_array = np.array(terms, np.int64).reshape(-1, 3)
    return _Moves(np.array(edges, np.int64), first, as_array, has_rate.copy(), sites, is_ring)


@tight_call
def _number_of_next(words: Any, table: Any, count: Any) -> Any:
    """The number of the configuration in the first free row, which it keeps if it is new."""
    new, code = count[0], np.uint64(0)
    for k in range(words.shape[1]):
        code = mix(code + words[new, k] + np.uint64(1))
    slot = np.int64(code >> np.uint64(1)) & (len(table) - 1)
    while table[slot] >= 0:
        difference = np.uint64(0)
        for k in range(words.shape[1]):
            difference |= words[table[slot], k] ^ words[new, k]
        if not difference:
            return np.int64(table[slot])
        slot = (slot + 1) & (len(table) - 1)
    table[slot] = new
    count[0] += 1
    return new


@tight
def _site(m: _Moves, first: int, term: int) -> int:
    site = first + m.terms[term, 0]
    return site - m.sites * (m.is_ring and site >= m.sites)


@tight
def _fits(m: _Moves, move: int, first: int, states: Any, source: int) -> bool:
    for term in range(m.edges[move, 0], m.edges[move + 1, 0]):
        site = _site(m, first, term)
        if 0 <= site < m.sites and states[source, site] != m.terms[term, 1]:
            return False
    return True


@tight
def _target(m: _Moves, move: int, first: int, known: _Known, source: int) -> int:
    new = known.count[0]
    for k in range(known.words.shape[1]):
        known.words[new, k] = known.words[source, k]
    for term in range(m.edges[move, 0], m.edges[move + 1, 0]):
        if m.terms[term, 1] != m.terms[term, 2]:
            known.states[new, _site(m, first, term)] = m.terms[term, 2]
    return _number_of_next(known.words, known.table, known.count)


@tight
def _follow(m: _Moves, known: _Known, source: int, room: Any, found: int) -> int:
    """Enter the transitions out of a configuration after the `found` ones, and count them all."""
    for move in range(len(m.first)):
        for place in range(m.edges[move, 1], m.edges[move + 1, 1]):
            first = m.first[move] + place - m.edges[move, 1]
            if m.has_rate[place] and _fits(m, move, first, known.states, source):
                if known.count[0] == len(known.states):
                    return found
                room[found, 0], room[found, 2] = source, place
                room[found, 1] = _target(m, move, first, known, source)
                found += 1
    return found


@kernel
def _search(m: _Moves, known: _Known, starts: int, done: int, room: Any) -> Any:
    """Go on from the `done` configurations while there is room. Count them, and the transitions."""
    for _ in range(known.count[0], starts):
        _number_of_next(known.words, known.table, known.count)
    found = 0
    while done < known.count[0] < len(known.states) and found + len(m.has_rate) <= len(room):
        found = _follow(m, known, done, room, found)
        done += 1
    return done, found
