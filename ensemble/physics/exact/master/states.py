"""The configurations that a chain can reach from its start, and the rates between them."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ensemble.physics.chain import Floats
from ensemble.physics.exact.master import search, starts
from ensemble.physics.model.initial import Filling, Initial, occupation_probabilities
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.model.rules import ANY, Rule

MOST_STATES = 2**18
_MOST_SITES = 2**25
"""All configurations together may have this many sites, which limits chains of over 128."""


class TooMany(Exception):
    """More configurations can be reached than are solved. Its text is a clause that says so."""


class Space(NamedTuple):
    """The `states` over (configuration, site), and the probability of each at the `start`.

    Each transition goes from a `source` to a `target`, at a `place` in the row of all places of all
    moves.
    """

    states: Any
    start: Floats
    source: Any
    target: Any
    place: Any

    def rates(self, model: MoveList) -> Floats:
        """The rate of each transition."""
        return _in_one_row(model)[self.place]

    def matrix(self, model: MoveList) -> scipy.sparse.csr_array:
        """The rate from each configuration (column) into each other one (row)."""
        entries = self.rates(model), (self.target, self.source)
        return scipy.sparse.csr_array(entries, (len(self.states),) * 2)

    def currents(self, model: MoveList, bond: int | None = None) -> Floats:
        """The net hops per unit of time over (species, configuration), as `steps` counts them."""
        flows = self.rates(model) * self.steps(model, bond)
        return np.array([np.bincount(self.source, row, len(self.states)) for row in flows], float)

    def steps(self, model: MoveList, bond: int | None = None) -> Floats:
        """The net hops to the right over one bond or all bonds, over (species, transition)."""
        counted = (
            np.ones(model.shape.bonds) if bond is None else np.arange(model.shape.bonds) == bond
        )
        return np.array([(table @ counted)[self.place] for table in _crossings(model)])

    def bond_currents(self, model: MoveList, chances: Floats) -> Floats:
        """The current over (species, bond), when the configurations have these probabilities."""
        flows = self._flows(model, chances)
        return np.array([flows @ table for table in _crossings(model)])

    def firings(self, model: MoveList, chances: Floats) -> dict[str, float]:
        """The same for how often each move is made."""
        ends = np.cumsum([len(move.places) for move in model], dtype=int)
        parts = np.split(self._flows(model, chances), ends)
        return {name: part.sum() for name, part in zip(model.moves, parts, strict=False)}

    def _flows(self, model: MoveList, chances: Floats) -> Floats:
        rates = _in_one_row(model)
        return rates * np.bincount(self.place, chances[self.source], len(rates))


def _crossings(model: MoveList) -> Iterator[scipy.sparse.csr_array]:
    """For each species, the net hops to the right over (place in the row of all places, bond)."""
    shape = model.shape
    for species in range(1, shape.species + 1):
        entries, row = [np.zeros((3, 0), np.int64)], 0
        for move in model:
            index = np.arange(len(move.places))
            for offset, hops in move.rule.crossings(species).items():
                bonds = (move.places.start + index + offset) % shape.sites
                entries.append(np.array([row + index, bonds, np.full(len(index), hops)]))
            row += len(index)
        places, bonds, counts = np.concatenate(entries, axis=1)
        yield scipy.sparse.csr_array((1.0 * counts, (places, bonds)), (row, shape.bonds))


def _in_one_row(model: MoveList) -> Floats:
    return np.concatenate([[], *(np.broadcast_to(move.rate, len(move.places)) for move in model)])


def _most(shape: Shape) -> int:
    return min(MOST_STATES, _MOST_SITES // shape.sites)


def _all(shape: Shape) -> int:
    """The number of all configurations, or some number over the limit."""
    return (shape.species + 1) ** min(shape.sites, MOST_STATES.bit_length())


def count(model: MoveList, initial: Initial) -> int:
    """How many configurations can be reached. On a short chain it is the number of all."""
    is_short = _all(model.shape) <= _most(model.shape)
    return _all(model.shape) if is_short else len(reachable(model, initial).states)


@dataclasses.dataclass(frozen=True)
class _Problem:
    """All that decides what can be reached. The samples of a disordered model mostly share it."""

    shape: Shape
    moves: tuple[tuple[Rule, range], ...]
    has_rate: bytes
    start: Filling | bytes


def reachable(model: MoveList, initial: Initial) -> Space:
    shape, moves = model.shape, tuple((move.rule, move.places) for move in model)
    start: Filling | bytes
    if isinstance(initial, Filling):
        start = initial
    else:
        start = occupation_probabilities(initial, shape.sites).tobytes()
    problem = _Problem(shape, moves, (_in_one_row(model) > 0).tobytes(), start)
    if (space := _space_of(problem)) is None:
        raise TooMany(f"it has more than the {_most(shape):,} states that can be solved")
    return space


@functools.lru_cache(1)
def _space_of(problem: _Problem) -> Space | None:
    shape, most = problem.shape, min(_most(problem.shape), _all(problem.shape))
    start = problem.start if isinstance(problem.start, Filling) else np.frombuffer(problem.start)
    if starts.count(start, shape, most) > most:
        return None
    first, chances = starts.listed(start, shape)
    has_rate = np.frombuffer(problem.has_rate, bool)
    if (found := search.explore(problem.moves, has_rate, first, not shape.ends, most)) is None:
        return None
    states, transitions = found
    # In this order every hop to the right leads to a later state, which suits Gauss-Seidel sweeps.
    order = np.argsort(np.ascontiguousarray(states[:, ::-1]).view(f"S{shape.sites}").ravel())
    rank = np.argsort(order).astype(np.int32)
    source, target, place = transitions.T
    chances = np.pad(chances, (0, len(states) - len(chances)))
    return Space(states[order], chances[order], rank[source], rank[target], place.copy())


def among_all_states(model: MoveList) -> scipy.sparse.csr_array:
    """The rates between all configurations, in each of whose numbers site i is digit i."""
    sites, base = model.shape.sites, model.shape.species + 1
    numbers = np.arange(base**sites, dtype=np.int32).reshape((base,) * sites).T

    def with_pattern(pattern: str, first: int) -> Any:
        states = {(first + k) % sites: int(s) for k, s in enumerate(pattern) if s != ANY}
        return np.ravel(numbers[tuple(states.get(i, slice(None)) for i in range(sites))], "F")

    sources, targets, rates = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for move in model:
        for first, rate in zip(move.places, np.resize(move.rate, len(move.places)), strict=True):
            if rate:
                sources.append(with_pattern(move.rule.before, first))
                targets.append(with_pattern(move.rule.after, first))
                rates.append(np.broadcast_to(rate, len(sources[-1])))
    entries = np.concatenate(rates), (np.concatenate(targets), np.concatenate(sources))
    del sources, targets
    return scipy.sparse.csr_array(entries, (numbers.size,) * 2)
