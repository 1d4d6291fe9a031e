"""Whether passage times suit a chain, and how a run by them is paced."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.monte_carlo.attempts.clocks import NANOSECONDS
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.pace import pace_of

RECORD_WORDS = 2**22
"""The most words that the record of one leg takes."""

_HOP_NANOSECONDS, _SEARCH_NANOSECONDS = 0.7, 11.0
_HANDLING_NANOSECONDS = 1e5
"""A realization takes about this long to draw and to store, so less than this is no cost."""
_INFLATION = 3.0
"""It takes about this many realizations on shared clocks to equal an independent one."""
_EPOCH_HOPS = 2**22, 2**32
_ROWS_PER_SITE = 8
"""A leg starts with a row for each particle on the chain, so it should have many more rows."""
_ENOUGH_SAMPLES = 1024

_ONE_WAY = {1: ("left_in", "p", "right_out"), -1: ("right_in", "q", "left_out")}
"""The entry, the hop and the exit of a flow to the right, and of one to the left."""


def directions(model: MoveList) -> set[int]:
    """Those of 1 (right) and -1 (left) along which one species does nothing but hop."""
    is_plain = model.shape.species == 1
    return {way for way, names in _ONE_WAY.items() if is_plain and model.has_only(*names)}


def rates_along(model: MoveList, direction: int) -> Floats:
    """The entry rate, then the rate of the hop out of each site, in the order of the flow."""
    shape, (entry, hops, leaving) = model.shape, map(model.rate, _ONE_WAY[direction])
    hops = np.broadcast_to(hops, shape.bonds)[::direction]
    if shape.ends:
        return np.concatenate([entry, hops, leaving])
    # The pattern of a hop to the left starts `size` sites before the particle that makes it.
    return np.concatenate([entry, hops if direction > 0 else np.roll(hops, -shape.size)])


def moments_per_leg(sites: int) -> int:
    return max(RECORD_WORDS // (sites + 3 * LANES), 2)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How all realizations of a point are run. `nanoseconds` is a guess at the cost of each."""

    direction: int
    cadence: Cadence
    nanoseconds: float


def plan_for(chain: MoveList, protocol: Protocol, others: Iterable[MoveList] = ()) -> Plan | None:
    """The plan that follows from a point's first chain, or None if other kernels suit it better.

    They do if the run is short against the time that a particle takes to pass the chain. A few
    `others` help to set the pace, since a defect in the first would make checkpoints too rare.
    """
    if not (possible := directions(chain)):
        return None
    pace, direction = pace_of(chain), max(possible)

    def at(current: float) -> Plan:
        cadence = _cadence(chain.shape.sites, current, pace.fastest, protocol)
        return Plan(direction, cadence, _nanoseconds(chain.shape, protocol, cadence))

    rival = min(
        _INFLATION * NANOSECONDS[Method.SLICED] * pace.fastest,
        NANOSECONDS[Method.EVENTS] * pace.activity,
    )
    if not is_quicker(at(_current(chain, direction)), rival * chain.shape.sites * protocol.end):
        return None
    distinct = (some for some, _ in itertools.groupby(itertools.chain([chain], others)))
    return at(max(_current(some, direction) for some in distinct))


def is_quicker(plan: Plan, rival_nanoseconds: float) -> bool:
    return plan.nanoseconds <= rival_nanoseconds + _HANDLING_NANOSECONDS


def _current(chain: MoveList, direction: int) -> float:
    """A guess at the current, as if there were no bonds of rate zero."""
    rates = rates_along(chain, direction)
    if not len(rates := rates[rates > 0]):
        return 0.0
    # All the current passes the slowest bond, and a pure chain carries a quarter of its rate, or
    # less if its particles are large.
    resistance = (1 + math.sqrt(chain.shape.size)) ** 2
    return float(rates.min() / max(resistance * np.mean(rates.min() / rates), 1))


def _cadence(sites: int, current: float, sweeps: float, protocol: Protocol) -> Cadence:
    hops = min(max(_ROWS_PER_SITE * sites**2, _EPOCH_HOPS[0]), _EPOCH_HOPS[1])
    samples = max(current, min(sweeps, _ENOUGH_SAMPLES / protocol.duration))
    epoch = hops / sites / current if current else math.inf
    cadence = Cadence(current, sweeps, samples, epoch, is_integrated=True)
    return cadence.with_snapshots(Method.PASSAGE, sites)


def _nanoseconds(shape: Shape, protocol: Protocol, cadence: Cadence) -> float:
    schedule, sites = Schedule(protocol, cadence, 0.0), shape.sites
    particles = sites / (shape.size + math.sqrt(shape.size))
    legs = schedule.epochs + protocol.measurement.is_steady
    legs += schedule.moments // moments_per_leg(sites)
    rows = protocol.end * cadence.steps + legs * particles
    return _HOP_NANOSECONDS * rows * sites + _SEARCH_NANOSECONDS * schedule.moments * particles
