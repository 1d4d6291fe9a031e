"""The initial state of a cell. It depends on the seed and the realization alone."""

from typing import Any

import numpy as np

from ensemble.physics.model.initial import (
    Filling,
    Initial,
    check_start,
    occupation_probabilities,
    spread_out,
)
from ensemble.physics.model.moves import Shape
from ensemble.physics.streams import key, uniforms

_STRETCH = 2**15
"""The number of sites that are drawn at a time, so that they stay in the cache."""


class Start:
    """An `initial` state on a chain, with its mean number of `particles`.

    If it leaves nothing to chance, `certain` has the occupied sites.
    """

    def __init__(self, initial: Initial, shape: Shape) -> None:
        check_start(initial, shape)
        self.initial, self.shape, self.certain = initial, shape, None
        if isinstance(initial, Filling):
            self.particles = float(initial.particles(shape.sites))
            self.certain = None if self.particles else np.zeros(0, np.int64)
            return
        self._chances = occupation_probabilities(initial, shape.sites)
        self.particles, possible = float(self._chances.sum()), np.flatnonzero(self._chances)
        self.certain = possible if (self._chances[possible] == 1).all() else None

    def front(self, direction: int) -> int:
        """How many sites may be occupied, from the end where a flow in this direction enters."""
        if self.certain is None:
            return self.shape.sites
        ahead = self.certain if direction > 0 else self.shape.sites - 1 - self.certain
        return int(ahead.max(initial=-1)) + 1

    def put_in(self, planes: Any, lanes: dict[int, tuple[int, int]]) -> None:
        """Set the bits of some lanes in planes over (species, site).

        Each lane has its seed and its realization.
        """
        if self.certain is not None:
            if self.particles:
                planes[0, self.certain] |= sum(1 << lane for lane in lanes)
            return
        streams = {lane: key(*cell, "initial state") for lane, cell in lanes.items()}
        if isinstance(self.initial, Filling):
            for lane, stream in streams.items():
                placed = _placed(self.initial, self.shape, stream)
                for plane, sites in zip(planes, placed, strict=True):
                    plane[sites] |= 1 << lane
            return
        for first in range(0, self.shape.sites, _STRETCH):
            part, limit = (row[first : first + _STRETCH] for row in (planes[0], self._chances))
            for lane, stream in streams.items():
                part |= (uniforms(stream, first, len(part)) < limit).astype(planes.dtype) << lane

    def states(self, seed: int, realization: int) -> Any:
        """The state of each site in one realization: 0 if it is empty, or its species."""
        planes = np.zeros((self.shape.species, self.shape.sites), np.uint8)
        self.put_in(planes, {0: (seed, realization)})
        return np.arange(1, len(planes) + 1, dtype=np.uint8) @ planes


def typical_states(shape: Shape, initial: Initial, count: int = 5) -> Any:
    """Some random configurations over (snapshot, site), to try a user's function on.

    They have the numbers of particles of the `initial` state, if that fixes them.
    """
    half_full = Filling((0.5 / shape.size / shape.species,) * shape.species)
    filling = initial if isinstance(initial, Filling) else half_full
    # A function that sums over the wrong axis must not get the right shape by chance.
    count += shape.sites == count
    states = np.zeros((count, shape.sites), np.uint8)
    for number, row in enumerate(states if filling.particles(shape.sites) else ()):
        for species, sites in enumerate(_placed(filling, shape, key(number, "trial")), 1):
            row[sites] = species
    return states


def _placed(filling: Filling, shape: Shape, stream: int) -> list[Any]:
    """The sites of each species. Particles take the slots whose random numbers are least."""
    totals, slots = np.cumsum(filling.numbers(shape.sites)), filling.slots(shape)
    order = np.argpartition(uniforms(stream, 0, slots), totals[totals > 0] - 1)
    if shape.size == 1:
        return np.split(order, totals)[:-1]
    # Turning a ring by a random number of sites lets a particle lie across its seam.
    turn = 0 if shape.ends else int(uniforms(stream, slots, 1)[0] * shape.sites)
    return [(spread_out(np.sort(order[: totals[0]]), shape.size) + turn) % shape.sites]
