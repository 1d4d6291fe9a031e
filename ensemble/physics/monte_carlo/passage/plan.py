"""Whether passage times suit a chain, and how a run by them is paced."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo.attempts.clocks import NANOSECONDS, pace_of
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.moves import rates_by_state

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


def directions(chain: Chain) -> set[int]:
    """Those of 1 (right) and -1 (left) along which the chain does nothing but hop."""
    e, q, p, f, ends = rates_by_state(chain)
    if e.any() or f.any() or chain.has_monomers:
        return set()
    (left_in, *_, left_out), (right_in, *_, right_out) = ends if len(ends) else np.zeros((2, 2))
    against = {1: q.any() or left_out or right_in, -1: p.any() or right_out or left_in}
    return {direction for direction, is_barred in against.items() if not is_barred}


def rates_along(chain: Chain, direction: int) -> Floats:
    """The entry rate, then the rate of the hop out of each site, in the order of the flow."""
    bonds, ends = chain.p if direction > 0 else chain.q[::-1], chain.boundary
    if ends is None:
        return np.concatenate([[0.0], bonds if direction > 0 else np.roll(bonds, -1)])
    if direction > 0:
        return np.concatenate([[ends.left_in], bonds, [ends.right_out]])
    return np.concatenate([[ends.right_in], bonds, [ends.left_out]])


def moments_per_leg(sites: int) -> int:
    return max(RECORD_WORDS // (sites + 3 * LANES), 2)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How all realizations of a point are run. `nanoseconds` is a guess at the cost of each."""

    direction: int
    cadence: Cadence
    nanoseconds: float


def plan_for(chain: Chain, protocol: Protocol, others: Iterable[Chain] = ()) -> Plan | None:
    """The plan that follows from a point's first chain, or None if other kernels suit it better.

    They do if the run is short against the time that a particle takes to pass the chain. A few
    `others` help to set the pace, since a defect in the first would make checkpoints too rare.
    """
    if not (possible := directions(chain)):
        return None
    pace, direction = pace_of(chain), max(possible)

    def at(current: float) -> Plan:
        cadence = _cadence(chain.sites, current, pace.fastest, protocol)
        return Plan(direction, cadence, _nanoseconds(chain.sites, protocol, cadence))

    rival = min(
        _INFLATION * NANOSECONDS[Method.SLICED] * pace.fastest,
        NANOSECONDS[Method.EVENTS] * pace.activity,
    )
    if not is_quicker(at(_current(chain, direction)), rival * chain.sites * protocol.end):
        return None
    return at(max(_current(some, direction) for some in itertools.chain([chain], others)))


def is_quicker(plan: Plan, rival_nanoseconds: float) -> bool:
    return plan.nanoseconds <= rival_nanoseconds + _HANDLING_NANOSECONDS


def _current(chain: Chain, direction: int) -> float:
    """A guess at the current, as if there were no bonds of rate zero."""
    rates = rates_along(chain, direction)
    if not len(rates := rates[rates > 0]):
        return 0.0
    # All the current passes the slowest bond, and a pure chain carries a quarter of its rate.
    return float(rates.min() / max(4 * np.mean(rates.min() / rates), 1))


def _cadence(sites: int, current: float, sweeps: float, protocol: Protocol) -> Cadence:
    hops = min(max(_ROWS_PER_SITE * sites**2, _EPOCH_HOPS[0]), _EPOCH_HOPS[1])
    samples = max(current, min(sweeps, _ENOUGH_SAMPLES / protocol.duration))
    epoch = hops / sites / current if current else math.inf
    return Cadence(current, sweeps, samples, epoch, is_integrated=True)


def _nanoseconds(sites: int, protocol: Protocol, cadence: Cadence) -> float:
    schedule, particles = Schedule(protocol, cadence, 0.0), sites / 2
    legs = schedule.epochs + protocol.measurement.is_steady
    legs += schedule.moments // moments_per_leg(sites)
    rows = protocol.end * cadence.steps + legs * particles
    return _HOP_NANOSECONDS * rows * sites + _SEARCH_NANOSECONDS * schedule.moments * particles
