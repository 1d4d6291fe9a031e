"""The chains that passage times can take, how a run by them is paced, and what it costs."""

import math

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import ONE_WAY, MoveList
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.starts import Start

RECORD_WORDS = 2**22
"""The most words that the record of one leg takes."""

_HOP_NANOSECONDS, _SEARCH_NANOSECONDS = 0.7, 11.0
_HOPS_PER_SNAPSHOT = 12
_EPOCH_HOPS = 2**22, 2**32
_ROWS_PER_SITE = 8
"""A leg starts with a row for each particle on the chain, so it should have many more rows."""
_ENOUGH_SAMPLES = 1024


def rates_along(model: MoveList, direction: int) -> Floats:
    """The entry rate, then the rate of the hop out of each site, in the order of the flow."""
    shape, (entry, hops, leaving) = model.shape, map(model.rate, ONE_WAY[direction])
    hops = np.broadcast_to(hops, shape.bonds)[::direction]
    if shape.ends:
        return np.concatenate([entry, hops, leaving])
    # The pattern of a hop to the left starts `size` sites before the particle that makes it.
    return np.concatenate([entry, hops if direction > 0 else np.roll(hops, -shape.size)])


def moments_per_leg(sites: int) -> int:
    return max(RECORD_WORDS // (sites + 3 * LANES), 2)


def likely_current(chain: MoveList, direction: int) -> float:
    """A guess at the current, as if there were no bonds of rate zero."""
    rates = rates_along(chain, direction)
    if not len(rates := rates[rates > 0]):
        return 0.0
    # All the current passes the slowest bond, and a pure chain carries a quarter of its rate, or
    # less if its particles are large.
    resistance = (1 + math.sqrt(chain.shape.size)) ** 2
    return float(rates.min() / max(resistance * np.mean(rates.min() / rates), 1))


def cadence_for(sites: int, current: float, sweeps: float, protocol: Protocol) -> Cadence:
    hops = min(max(_ROWS_PER_SITE * sites**2, _EPOCH_HOPS[0]), _EPOCH_HOPS[1])
    samples = max(current, min(sweeps, _ENOUGH_SAMPLES / protocol.duration))
    epoch = hops / sites / current if current else math.inf
    cadence = Cadence(current, sweeps, samples, epoch, is_integrated=True)
    return cadence.with_snapshots(_HOPS_PER_SNAPSHOT, sites)


def likely_use(model: MoveList, direction: int, start: Start, time: float) -> tuple[float, float]:
    """A guess at the sites that the particles can reach in a time, and at their number."""
    shape, rates = model.shape, rates_along(model, direction)
    reach, entering = float(shape.sites), math.inf
    if shape.ends and 2 * time * rates.mean() < shape.sites:
        reach = min(start.front(direction) + 2 * time * rates.mean(), reach)
        entering = start.particles + rates[0] * time
    return reach, min(reach / (shape.size + math.sqrt(shape.size)), entering)


def nanoseconds(
    sites: int, reach: float, particles: float, protocol: Protocol, cadence: Cadence
) -> float:
    """A guess at the cost of one realization."""
    schedule = Schedule(protocol, cadence)
    legs = schedule.epochs + protocol.measurement.is_steady
    legs += schedule.moments // moments_per_leg(sites)
    rows = protocol.end * cadence.steps + legs * particles
    return _HOP_NANOSECONDS * rows * reach + _SEARCH_NANOSECONDS * schedule.moments * particles
