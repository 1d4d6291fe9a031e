"""The initial state of each lane. It depends on the seed and the realization alone."""

from typing import Any

import numpy as np

from ensemble.physics.model.initial import Filling, Initial, occupation_probabilities, spread_out
from ensemble.physics.model.moves import Shape
from ensemble.physics.streams import key, uniforms

_STRETCH = 2**15
"""The number of sites that are drawn at a time, so that they stay in the cache."""


def put_in(planes: Any, initial: Initial, shape: Shape, lanes: dict[int, int], seed: int) -> None:
    """Set the bits of the `lanes` in empty planes, which are over (species, site)."""
    streams = {lane: key(seed, r, "initial state") for r, lane in lanes.items()}
    if isinstance(initial, Filling):
        for lane, stream in streams.items() if initial.particles(shape.sites) else ():
            for plane, sites in zip(planes, _placed(initial, shape, stream), strict=True):
                plane[sites] |= 1 << lane
        return
    chances = occupation_probabilities(initial, shape.sites)
    if not ((chances > 0) & (chances < 1)).any():
        planes[0, chances > 0] = sum(1 << lane for lane in streams)
        return
    for first in range(0, shape.sites, _STRETCH):
        part, limit = planes[0, first : first + _STRETCH], chances[first : first + _STRETCH]
        for lane, stream in streams.items():
            part |= (uniforms(stream, first, len(part)) < limit).astype(planes.dtype) << lane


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
