"""What the rates alone say of how long a chain takes to relax."""

import numpy as np

from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.pace import pace_of

_FEW_SITES = 1e-4
"""This share of the sites may be slower than the time that is found."""


def least_time(model: MoveList, longest: float = np.inf) -> float:
    """A time that the correlation time is taken to reach, whatever a run seems to show.

    A run cannot see a process that has not happened yet. So this is the longest mean wait for any
    kind of move, for a hop over the slowest bond, and for a move on the slowest sites. A kind of
    move whose wait is over the `longest` is left to the pilots from opposite states to judge.
    """
    pace = pace_of(model, attempts := np.zeros(model.shape.sites))
    if not pace.fastest:
        return 0.0
    rates = [rate for move in model if (rate := _total(model, move.name)) * longest >= 1]
    rates += [2 * pace.fastest, 3 * np.quantile(attempts[attempts > 0], _FEW_SITES, method="lower")]
    # Without any gain or loss of particles, a wave must at least travel across the chain.
    rates += [4 * pace.exchange or pace.fastest / model.shape.sites, _bottleneck(model)]
    return 1 / float(min(rates))


def likely_time(model: MoveList) -> float:
    """A rough guess at the correlation time, for planning. It has the TASEP's exponent of 3/2."""
    if not (fastest := pace_of(model).fastest):
        return 0.0
    diffusion = 4 * fastest / model.shape.sites**1.5
    return max(least_time(model), 1 / (diffusion + _exchange_in_bulk(model)))


def _total(model: MoveList, name: str) -> float:
    return float(model.rate(name).mean()) * len(model.moves[name].places)


def _exchange_in_bulk(model: MoveList) -> float:
    changing = (move for move in model if not (move.rule.side or move.rule.only_rearranges))
    return sum(_total(model, move.name) for move in changing) / model.shape.sites


def _bottleneck(model: MoveList) -> float:
    """The rate at which the two sides of the slowest bond that is not cut can come to agree."""
    sites = model.shape.sites
    across = np.zeros(sites)
    for move in model:
        for bond in range(move.rule.changed[0], move.rule.changed[-1]):
            across[(np.arange(len(move.places)) + move.places.start + bond) % sites] += move.rate
    return float(across.min(where=across > 0, initial=np.inf)) + _exchange_in_bulk(model)
