"""States that lie as far apart as a chain's own moves can take it, such as empty and full.

A state is *pushed* by making only those moves that lead one way, however small their rates are. So
it keeps all that the model conserves, and in the long run it must lead to the same steady state.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.model.rules import ANY, Rule, species_in

_NEVER, _BY_CHANCE, _ALWAYS, _PROGRESS = range(4)
"""When a move is made in a push. One that changes no place or number might undo another."""
_PATIENCE = 6
"""A push ends after so many sweeps without progress."""


class _Patterns(NamedTuple):
    """Move m has the `terms` from edges[m] on: a site, its state before, and its state after.

    Sites count from the first that the move changes, which is its anchor. The last that it changes
    is `reach` further on.
    """

    edges: Any
    terms: Any
    reach: Any


class _Sweeps(NamedTuple):
    """Sweeps along a `direction`, in which each move has a `role`. None may pass a `seam` >= 0."""

    role: Any
    direction: int
    seam: int


class Opposites:
    """The pushes of one chain."""

    def __init__(self, model: MoveList) -> None:
        self.shape, sites = model.shape, model.shape.sites
        self.has_rate = np.zeros((len(model.moves), sites), bool)
        for row, move in zip(self.has_rate, model, strict=True):
            first = move.places.start + move.rule.changed[0]
            row[: len(move.places)] = move.rate > 0
            row[:] = np.roll(row, first) if first else row
        rules = tuple(move.rule for move in model)
        is_even = tuple(bool(move.rate.all()) for move in model)
        self.patterns, self.pushes = _patterns(rules), _pushes(rules, is_even, self.shape)
        self.breeding = _breeding(rules, self.shape.species)

    def pushed(self, states: Any, number: int, sweeps: int) -> Any:
        """The states after one of the `pushes`, of at most so many sweeps in each direction."""
        states = np.array(states, np.uint8)
        for part in self.pushes[number]:
            _push(self.patterns, self.has_rate, part, not self.shape.ends, sweeps, states)
        return states

    def has_died_out(self, states: Any, before: Any) -> bool:
        """Whether a species is gone that was there `before`, and that only its own kind makes."""
        return any(k in before and k not in states for k in self.breeding)


def _gain(rule: Rule, states: str) -> int:
    return sum(rule.after.count(state) - rule.before.count(state) for state in states)


@functools.lru_cache(64)
def _breeding(rules: tuple[Rule, ...], species: int) -> list[int]:
    makers = {k: [rule for rule in rules if _gain(rule, str(k)) > 0] for k in range(1, species + 1)}
    return [k for k, some in makers.items() if some and all(str(k) in r.before for r in some)]


@functools.lru_cache(64)
def _patterns(rules: tuple[Rule, ...]) -> _Patterns:
    edges, terms = [0], list[tuple[int, int, int]]()
    for rule in rules:
        sites = enumerate(zip(rule.before, rule.after, strict=True), -rule.changed[0])
        terms += [(k, int(before), int(after)) for k, (before, after) in sites if before != ANY]
        edges.append(len(terms))
    reach = np.array([rule.changed[-1] - rule.changed[0] for rule in rules], np.int64)
    return _Patterns(np.array(edges), np.array(terms, np.int64).reshape(-1, 3), reach)


@functools.lru_cache(64)
def _pushes(
    rules: tuple[Rule, ...], is_even: tuple[bool, ...], shape: Shape
) -> list[list[_Sweeps]]:
    """Fill and empty the chain, or else pack its particles to either side; and favour each species.

    A move `is_even` if it has a rate at all its places.
    """
    species = "123"[: shape.species]
    # Where two species swap, the lower one counts.
    drift = np.sign([sum((4 - k) * rule.displacement(k) for k in (1, 2, 3)) for rule in rules])
    ways = [way for way in (1, -1) if way in drift]
    aims = [species, "0", *species[: len(species) * (len(species) > 1)]]
    found = [[*_towards(aim, rules, is_even, drift, ways)] for aim in aims]
    if not any(_gain(rule, "0") for rule in rules):
        sides = [(way, 0) for way in ways]
        sides += [(ways[0], shape.sites // 2)] if len(ways) == 1 and not shape.ends else []
        roles = np.array([_NEVER, _BY_CHANCE, _PROGRESS])
        found += [[_Sweeps(roles[way * drift + 1], way, seam)] for way, seam in sides]
    return [push for push in found if push]


def _towards(
    aim: str, rules: tuple[Rule, ...], is_even: tuple[bool, ...], drift: Any, ways: list[int]
) -> Iterator[_Sweeps]:
    """The sweeps that raise the number of sites whose states are among the `aim`."""
    gain = np.array([_gain(rule, aim) for rule in rules])
    if not (gain > 0).any():
        return
    # A move that works wherever there is something to gain needs no help from hops.
    is_enough = species_in(rules) == 1 and any(
        gains > 0 and even and not rule.side and {*rule.before}.isdisjoint(aim)
        for rule, even, gains in zip(rules, is_even, gain, strict=True)
    )
    for way in [1] if is_enough else ways or [1]:
        helping = np.array([_NEVER, _BY_CHANCE, _ALWAYS])[way * drift + 1] * (not is_enough)
        yield _Sweeps(np.where(gain > 0, _PROGRESS, np.where(gain, _NEVER, helping)), way, -1)


@tight
def _make(p: _Patterns, move: int, anchor: int, is_ring: bool, states: Any) -> bool:
    """Make a move if its pattern fits. Sites beyond the ends of an open chain are empty."""
    sites = len(states)
    for is_writing in (False, True):
        for term in range(p.edges[move], p.edges[move + 1]):
            site = anchor + p.terms[term, 0]
            if is_ring and not 0 <= site < sites:
                site %= sites
            is_inside = 0 <= site < sites
            if not is_writing:
                if (states[site] if is_inside else 0) != p.terms[term, 1]:
                    return False
            elif p.terms[term, 1] != p.terms[term, 2]:
                states[site] = p.terms[term, 2]
    return True


@tight
def _sweep(p: _Patterns, has_rate: Any, s: _Sweeps, is_ring: bool, coins: Any, states: Any) -> bool:
    sites, first, has_progress = len(states), max(s.seam, 0), False
    for step in range(sites):
        along = step if s.direction > 0 else sites - 1 - step
        anchor = first + along - sites * (first + along >= sites)
        for move in range(len(s.role)):
            role = s.role[move]
            if role == _NEVER or not has_rate[move, anchor]:
                continue
            if role == _BY_CHANCE:
                coins = coins * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                if coins >> np.uint64(63):
                    continue
            if s.seam < 0 or along + p.reach[move] < sites:
                has_progress |= _make(p, move, anchor, is_ring, states) and role == _PROGRESS
    return has_progress


@kernel
def _push(p: _Patterns, has_rate: Any, s: _Sweeps, is_ring: bool, sweeps: int, states: Any) -> None:
    patience, idle = _PATIENCE if ((s.role == _BY_CHANCE) | (s.role == _ALWAYS)).any() else 1, 0
    for number in range(sweeps):
        idle = 0 if _sweep(p, has_rate, s, is_ring, np.uint64(number), states) else idle + 1
        if idle == patience:
            break
