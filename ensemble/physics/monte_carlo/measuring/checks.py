"""Whether a trajectory has relaxed, as far as it can tell itself.

It is looked at up to 128 times, over the window of the averages or the later half of the run,
whichever is longer. The looks follow everything that is averaged: the density, the current, the
pairs of neighbours, the longest wave of the profile, and the sites changed since the last look.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.initial import Filling, Initial
from ensemble.physics.model.moves import MoveList
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.estimates import along_species
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, Protocol
from ensemble.physics.monte_carlo.measuring.snapshots import BATCHES
from ensemble.physics.monte_carlo.measuring.tally import HOPS, KEPT, PAIRS, QUARTERS
from ensemble.physics.monte_carlo.pace import Pace, pace_of

DRIFTS = {
    "check_density": "density",
    "check_current": "current",
    "check_pair": "pair correlation",
    "check_wave": "longest wave of the profile",
    "check_autocorrelation": "autocorrelation",
}
"""Each check is the mean over the first quarter of the looks less that over the last quarter.

It is given in units of its own thermal error, and for each species if there are several.
"""

TIME, STUCK, ABSORBED = "check_time", "check_stuck", "check_absorbed"
CHECKS = {
    name: Variable(long_name, role="check")
    for name, long_name in {
        **{name: f"drift of the {what}, in thermal errors" for name, what in DRIFTS.items()},
        TIME: "longest correlation time seen",
        STUCK: "share of the sites that have hardly moved",
        ABSORBED: "1 if the run has come to a state that no move leaves",
    }.items()
}

CEILING, UNRELAXED = "check_ceiling", "unrelaxed"
OF_AUTO = {
    "burn_in": Variable("time before the averages start", role="diagnostic"),
    "duration": Variable("time that the averages cover", role="diagnostic"),
    CEILING: Variable('the ceiling that a time that is "auto" has met, or else 0', role="check"),
    UNRELAXED: Variable("1 if the cell has not relaxed by that ceiling", role="check"),
}
"""These come with times that are chosen by a pilot run."""

PASSAGES = "check_passages"
OF_PASSAGE_TIME = {PASSAGES: Variable("particles that passed during the averages", role="check")}

BYTES_PER_LANE = 60_000
"""The memory for the looks, for the batch means of the density, and for the work on both."""

_FEW_CHANGES = 10
_MANY_EVENTS = 20
_FAR_SLOWER = 5
"""A site counts as slow if it is this many times slower than the rest.

Sites that are less slow show in the correlation time and in the drifts.
"""
_SHORTEST_SEEN = 1.5
"""Noise alone gives correlation times up to this many intervals between looks."""


def drifts(functions: Iterable[str]) -> dict[str, str]:
    """The `DRIFTS`, and the same for the user's functions of these names."""
    return DRIFTS | {_drift_of(name): f"observable {name}" for name in functions}


def declared(functions: Iterable[str]) -> dict[str, Variable]:
    """The checks that the user's functions add."""
    return {
        _drift_of(name): Variable(f"drift of {name}, in thermal errors", role="check")
        for name in functions
    }


def _drift_of(function: str) -> str:
    return f"check_drift_of_{function}"


def of(sums: Arrays, cells: Sequence[Cell], paces: Sequence[Pace]) -> dict[str, Floats]:
    """The `CHECKS` of each of a batch of cells, from their sums and their paces.

    The check for being stuck is 1 if almost nothing has moved although something could. Otherwise
    it is the share of sites that slow bonds hold in their initial state. The correlation time is 0
    if the chain is known to be steady, because it started so or because nothing can move.
    """
    protocol, shape, looks = cells[0].protocol, cells[0].point.start.shape, sums["looks"]
    of_species, times, changed = zip(
        *(_from_looks(one, protocol.watched) for one in looks), strict=True
    )
    changes = np.sum(changed, axis=0)
    # Particles can pass a nearly empty chain between two looks, each changing its ends twice.
    passed = abs(np.diff(looks[:, :, HOPS], axis=1)).sum(axis=(0, 1)) / shape.bonds
    time, found = np.max([*times, [*map(_least_time, paces)]], axis=0), along_species([*of_species])
    for name in (function.name for function in protocol.measurement.functions):
        series = sums[BATCHES + name]
        found[_drift_of(name)], seen = _drift_and_time(series)
        # The fewer the snapshots, the longer are the times that their noise gives.
        is_seen = seen > _SHORTEST_SEEN * (LOOKS / len(series)) ** 0.5
        time = np.maximum(time, is_seen * seen * protocol.duration / len(series))
    stuck = 1.0 * (np.maximum(changes.sum(axis=0), 2 * passed) < _FEW_CHANGES)
    absorbed = np.zeros(len(paces))
    for k, (cell, pace) in enumerate(zip(cells, paces, strict=True)):
        may_start_steady = not (pace.exchange or shape.ends or protocol.is_pilot)
        has_slow_sites = pace.slowness * _MANY_EVENTS > protocol.burn_in and not protocol.is_pilot
        has_slow_sites &= pace.slowness * pace.fastest > _FAR_SLOWER
        may_be_at_rest, states = stuck[k] or not changes[-1, k], sums["states"][:, k]
        if may_be_at_rest and not cell.model.can_leave(states):
            time[k] = stuck[k] = 0.0
            absorbed[k] = (states != cell.point.start.states(cell.seed, cell.realization)).any()
        elif may_start_steady and starts_steady(cell.model, cell.point.initial):
            time[k] = 0.0
        elif has_slow_sites and not stuck[k]:
            stuck[k] = _untouched(cell.model, protocol)
    return found | {TIME: time, STUCK: stuck, ABSORBED: absorbed}


def _untouched(model: MoveList, protocol: Protocol) -> float:
    """The mean share of sites, during the window, that no move has yet been attempted on."""
    pace_of(model, rate := np.zeros(model.shape.sites))
    rate = rate[(rate > 0) & (rate * protocol.burn_in < _MANY_EVENTS)]
    in_window = -np.expm1(-rate * protocol.duration) / (rate * protocol.duration)
    return float((np.exp(-rate * protocol.burn_in) * in_window).sum() / model.shape.sites)


def _from_looks(looks: Floats, watched: float) -> tuple[dict[str, Floats], Floats, Floats]:
    """Each lane's drifts, its longest correlation time, and the sites changed after each look."""
    first, second, third, fourth = looks[:, QUARTERS:].swapaxes(0, 1)
    number = first + second + third + fourth
    cosine, sine = first - second - third + fourth, first + second - third - fourth
    changes = number[1:] + number[:-1] - 2 * looks[1:, KEPT]
    # A travelling wave shows its slow decay only in its amplitude.
    wave = np.sqrt(cosine**2 + sine**2)
    hops = np.diff(looks[:, HOPS], axis=0)
    series = np.stack(
        [number[:-1], hops, looks[:-1, PAIRS], wave[:-1], changes, cosine[:-1], sine[:-1]], axis=1
    )
    drift, time = _drift_and_time(series)
    time = time.max(axis=0)
    time = np.where(time > _SHORTEST_SEEN, time * watched / len(series), 0.0)
    return dict(zip(DRIFTS, drift, strict=False)), time, changes


def _drift_and_time(series: Floats) -> tuple[Floats, Floats]:
    """The drift along the first axis, and the correlation time in steps along it."""
    count, quarter = len(series), len(series) // 4
    error_squared, variance = noise.squared_error(series)
    change = noise.mean_of(series[:quarter] - series[-quarter:])
    drift = change / np.sqrt(np.where(variance > 0, error_squared * 2 * count / quarter, 1.0))
    return drift, noise.correlation_time(error_squared, variance, count)


def _least_time(pace: Pace) -> float:
    """A lower bound on the relaxation time, from how fast density or particles can change."""
    rate = pace.exchange or pace.fastest
    return 1 / (4 * rate) if rate else 0.0


def starts_steady(model: MoveList, initial: Initial) -> bool:
    """Whether the initial state is already steady.

    Particles placed at random are so on a ring that has only hops, with the same bias on all bonds.
    If they are large, the rates themselves must be the same.
    """
    is_random = isinstance(initial, Filling) or not (isinstance(initial, str) or np.ptp(initial))
    is_plain_ring = model.shape.species == 1 and not model.shape.ends
    if not (is_random and is_plain_ring and model.has_only("p", "q")):
        return False
    p, q = model.rate("p"), model.rate("q")
    return not (np.ptp(p - q) if model.shape.size == 1 else np.ptp(p) or np.ptp(q))
