"""The configurations that a chain can start in, listed with their probabilities."""

import itertools
import math
from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.initial import Filling, spread_out
from ensemble.physics.model.moves import Shape


def count(start: Filling | Floats, shape: Shape, most: int) -> float:
    """How many there are, or infinity if that is far over `most`.

    A start that is no `Filling` is the chance that each site is occupied.
    """
    if not isinstance(start, Filling):
        uncertain = int(np.count_nonzero((start > 0) & (start < 1)))
        return 2**uncertain if uncertain <= most.bit_length() else math.inf
    ways, free = 1, start.slots(shape)
    for number in start.numbers(shape.sites):
        if min(number, free - number) > most.bit_length():
            return math.inf
        ways, free = ways * math.comb(free, number), free - number
    return ways if shape.ends else ways * shape.sites // start.slots(shape)


def listed(start: Filling | Floats, shape: Shape) -> tuple[Any, Floats]:
    """The state of each site over (configuration, site), and the probability of each."""
    if isinstance(start, Filling):
        rows = _of_large_particles(start, shape) if shape.size > 1 else _of_species(start, shape)
        return rows, np.full(len(rows), 1 / len(rows))
    rows, chances = (start == 1).astype(np.uint8)[None], np.ones(1)
    for site in np.flatnonzero((start > 0) & (start < 1)):
        rows = np.concatenate([rows, rows])
        rows[len(chances) :, site] = 1
        chances = np.concatenate([chances * (1 - start[site]), chances * start[site]])
    return rows, chances


def _choices(slots: int, number: int) -> Any:
    """Every way to choose a number of slots, with one in each row."""
    ways = math.comb(slots, number)
    chosen = itertools.chain.from_iterable(itertools.combinations(range(slots), number))
    return np.fromiter(chosen, np.int32, ways * number).reshape(ways, number)


def _of_species(start: Filling, shape: Shape) -> Any:
    rows = np.zeros((1, shape.sites), np.uint8)
    for species, number in enumerate(start.numbers(shape.sites), 1):
        free = np.nonzero(rows == 0)[1].reshape(len(rows), -1)
        choices = _choices(free.shape[1], number)
        rows = np.repeat(rows, len(choices), axis=0)
        np.put_along_axis(rows, free[:, choices].reshape(len(rows), number), species, axis=1)
    return rows


def _of_large_particles(start: Filling, shape: Shape) -> Any:
    places = spread_out(_choices(start.slots(shape), start.particles(shape.sites)), shape.size)
    if not shape.ends:
        # In the others, the last particle lies across the seam of the ring.
        at_seam = places[(places == shape.sites - shape.size).any(axis=1)]
        places = np.concatenate([places, *(at_seam + shift for shift in range(1, shape.size))])
    rows = np.zeros((len(places), shape.sites), np.uint8)
    np.put_along_axis(rows, places, 1, axis=1)
    return rows
